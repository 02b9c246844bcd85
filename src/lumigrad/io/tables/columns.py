"""One column of a table, and the strict conversion of its cells to numbers."""

import math
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from decimal import Decimal
from functools import cached_property

import numpy as np

from lumigrad.errors import InputError
from lumigrad.io.tables import units
from lumigrad.io.tables.text import shown

BLANKS = frozenset({"", "na", "n/a", "#n/a", "null", "none", "-"})
_NUMBER = re.compile(r"[-+]?((\d+([.,]\d*)?|[.,]\d+)([ed][-+]?\d+)?|inf|infinity|nan)", re.I | re.A)
"""A number with either decimal mark, and with Fortran's `D` or the usual `E` for an exponent."""
_GROUPED = re.compile(
    r"(?P<whole>[-+]?[1-9]\d{0,2}(?P<separator>[.,' \u2019])\d{3}(?:(?P=separator)\d{3})*)"
    r"(?:(?!(?P=separator))[.,](?P<fraction>\d+))?",
    re.A,
)
"""A number with separators between its thousands, such as `1,234.5`."""
_AMBIGUOUS = re.compile(r"[-+]?[1-9]\d{0,2}(?P<mark>[.,])\d{3}", re.A)
"""A number such as `1,234`, whose mark could set off either decimals or thousands."""
_PLAIN = re.compile(r"[-+]?\d+([.,]\d*)?([eE][-+]?\d{1,3})?", re.A)
_TRUE = re.compile(r"true|yes|1([.,]0+)?", re.I)
_FALSE = re.compile(r"false|no|0([.,]0+)?", re.I)


def is_number(cell: str) -> bool:
    """Whether a cell is a number in any of the spellings that `Column.numbers` reads."""
    return bool(_NUMBER.fullmatch(cell) or _GROUPED.fullmatch(cell))


def decimal_marks(cells: Sequence[str]) -> set[str]:
    """The marks that these cells prove to be decimal marks.

    `1,5` proves the comma; `1,500` proves nothing.
    """
    marked = (cell for cell in cells if "." in cell or "," in cell)
    proofs = (cell for cell in filter(_NUMBER.fullmatch, marked) if not _AMBIGUOUS.fullmatch(cell))
    return {"," if "," in cell else "." for cell in proofs}


@dataclass(frozen=True, eq=False)
class Column:
    """A column's cells, with what a message needs to point at one of them."""

    path: str
    name: str
    """As the file spells it. Without a header, the column's place counted from 1."""
    cells: Sequence[str] | np.ndarray
    """Text, or the numbers of a binary file."""
    lines: Sequence[int] | np.ndarray
    """Where each cell is: its line in a text file, or its row in a binary one."""
    counted: str = "line"
    """What a message calls those places: `line` or `row`."""
    decimal_mark: str | None = "."
    """What the rest of the file uses, which settles `1,500` and `1.500`.

    None if the file leaves it open.
    """
    counts: np.ndarray | None = None
    """How many of the cells are in each row, if the column holds lists."""
    padded: bool = False
    """Whether all of those lists have to be of one length, so that their ends may be unused."""
    first_row: int = 0
    """The row of a binary table at which these cells start."""

    @cached_property
    def key(self) -> str:
        """The name without its unit, case, spaces and punctuation."""
        return units.split_name(self.name)[0]

    @cached_property
    def unit(self) -> str | None:
        """The unit that the name states, as in `x_cm` or `x [cm]`."""
        return units.split_name(self.name)[1]

    def error(self, row: int, complaint: str) -> InputError:
        """The error for one cell.

        `complaint` follows its value, as in "is negative; give a count".
        """
        cell = self.cells[row]
        value = shown(cell.item() if isinstance(cell, np.generic) else cell)
        place = f"{self.path}, {self.counted} {self.lines[row]}, column {shown(self.name)}"
        return InputError(f"{place}: {value} {complaint}")

    def require(self, good: np.ndarray, complaint: str) -> None:
        """Refuse the first cell for which `good` is false."""
        if not np.all(good):
            raise self.error(int(np.argmin(good)), complaint)

    def require_distinct(self) -> None:
        """Refuse the first whole number that repeats an earlier one."""
        _, first_rows = np.unique(self.integers(), return_index=True)
        is_first = np.isin(np.arange(len(self.cells)), first_rows)
        self.require(is_first, "is listed twice; keep one of its rows")

    def trimmed(self, lengths: "Column") -> "Column":
        """Padded lists, each cut to the length that the other column gives for its row."""
        assert self.counts is not None
        counts = lengths.integers()
        fits = (counts >= 0) & (counts <= self.counts)
        lengths.require(fits, f"is not a number of hits that {shown(self.name)} has room for")
        stops = self.counts.cumsum() - self.counts + counts
        used = np.arange(len(self.cells)) < np.repeat(stops, self.counts)
        cells, lines = np.asarray(self.cells)[used], np.asarray(self.lines)[used]
        return replace(self, cells=cells, lines=lines, counts=counts)

    def words(self) -> list[str]:
        """The cells as text."""
        return [str(cell) for cell in self.cells]

    def flags(self, blank: bool = False) -> np.ndarray:
        """The cells as booleans. An empty one is `blank`."""
        words = self.words()
        true = np.array([bool(_TRUE.fullmatch(word)) if word else blank for word in words], bool)
        false = np.array([not word or bool(_FALSE.fullmatch(word)) for word in words], bool)
        self.require(true | false, "is neither true nor false; correct it")
        return true

    def numbers(self, finite: bool = True) -> np.ndarray:
        """The cells as float64. Unless `finite`, NaN and infinities pass, and a blank is NaN."""
        values = self._floats()
        if finite:
            self.require(np.isfinite(values), "is not a finite number; fill it in")
        return values

    def integers(self) -> np.ndarray:
        """The cells as int64, with every digit. A whole number may be written as `3.0`."""
        if isinstance(self.cells, np.ndarray):
            if self.cells.dtype.kind in "iu":
                self.require(self.cells < 2**63, "is too large; correct it")
                return self.cells.astype(np.int64)
        elif "_" not in "".join(self.cells):
            with suppress(ValueError, OverflowError):
                return np.fromiter(map(int, self.cells), np.int64, len(self.cells))
        values = self.numbers()
        self.require(values == np.round(values), "is not a whole number; correct it")
        self.require(np.abs(values) < 2.0**53, "is too large; correct it")
        return values.astype(np.int64)

    def decimals(self) -> list[Decimal]:
        """The cells with every digit, for numbers too long for a float. A blank is NaN."""
        pairs = zip(self.words(), self._floats().tolist(), strict=True)
        return [
            Decimal(word.replace(",", ".") if _PLAIN.fullmatch(word) else value)
            for word, value in pairs
        ]

    def factor(self, wanted: str, given: str | None = None) -> float:
        """What turns the numbers into the unit `wanted`.

        They are in the unit that the name states or the user has `given`, or else in `wanted`.
        """
        place = f"{self.path}, column {shown(self.name)}"
        if given and self.unit in units.KNOWN and units.plain(given) != self.unit:
            raise InputError(
                f"{place}: the name says {self.unit} but the unit was given as {given}; change one"
            )
        return units.factor(given or self.unit or wanted, wanted, place)

    def in_unit(self, wanted: str, given: str | None = None, finite: bool = True) -> np.ndarray:
        """The numbers, converted to the unit `wanted` by `factor`."""
        with np.errstate(over="ignore"):
            values = self.factor(wanted, given) * self.numbers(finite)
        if finite:
            self.require(np.isfinite(values), "is too large; correct it")
        return values

    def _floats(self) -> np.ndarray:
        if isinstance(self.cells, np.ndarray):
            return self.cells.astype(np.float64)
        # Python's own parser is far quicker, but it would accept `1_0` and an ambiguous `1.234`.
        joined = "".join(self.cells)
        if "_" not in joined and (self.decimal_mark == "." or "." not in joined):
            with suppress(ValueError):
                return np.fromiter(map(float, self.cells), np.float64, len(self.cells))
        return np.array([self._float(row, cell) for row, cell in enumerate(self.cells)], np.float64)

    def _float(self, row: int, cell: str) -> float:
        if cell.lower() in BLANKS:
            return math.nan
        if (ambiguous := _AMBIGUOUS.fullmatch(cell)) and ambiguous["mark"] != self.decimal_mark:
            as_decimal = Decimal(cell.replace(",", ".")).normalize()
            as_thousands = cell.replace(ambiguous["mark"], "")
            raise self.error(
                row,
                f"could be {as_decimal:f} or {as_thousands}; "
                "save with decimal points and no thousands separator",
            )
        if _NUMBER.fullmatch(cell):
            return float(cell.lower().replace(",", ".").replace("d", "e"))
        if grouped := _GROUPED.fullmatch(cell):
            whole = grouped["whole"].replace(grouped["separator"], "")
            return float(f"{whole}.{grouped['fraction'] or 0}")
        raise self.error(row, "is not a number; correct it, or start the line with # to skip it")
