"""The layout of a text table: its delimiter, its header, and the titles and comments around it."""

import csv
import re
import statistics
import warnings
from collections.abc import Iterator
from itertools import chain, islice
from pathlib import Path

from lumigrad.errors import InputError, InputWarning
from lumigrad.io import limits
from lumigrad.io.tables import units
from lumigrad.io.tables.columns import Column, decimal_marks, is_number
from lumigrad.io.tables.text import iter_lines, shown

_DELIMITERS = ("\t", ";", ",", "|", " ")
_SAMPLE_LINES = 200
_COMMENT = re.compile(r'\s*"?(#(?!N/A|[A-Z/0]+[!?])|//)')
_REMARK = re.compile(r"(?<=\d)\s+#.*")
_WORD = re.compile(r'"[^"]*"|\S+(?:\s+[\[(][^\s\])]*[\])])?')
_HEADER_WORDS = {"x", "event", "sensor"}
"""A comment just above the numbers is their header, as `numpy.savetxt` writes it, if it has one of
these.
"""

Line = tuple[int, str]


class TextTable:
    """The top of the file is examined at once; the rest is read by `chunks`."""

    def __init__(self, path: str | Path) -> None:
        self.path = str(path)
        self._comments: dict[int, str] = {}
        self._rest = self._content()
        top = list(islice(self._rest, _SAMPLE_LINES))
        self._delimiter = max(_DELIMITERS, key=lambda delimiter: _merit(top, delimiter))
        rows = [_split(text, self._delimiter) for _, text in top]
        self._width = statistics.mode([len(row) for row in rows if _numeric(row)] or [0])
        limits.COLUMNS.check(max(map(len, rows), default=0), path)
        start, self.header = self._find_header(rows)
        self._top = top[start:]
        first = self._top[0][0] if self._top else float("inf")
        above = {line: text for line, text in self._comments.items() if line < first}
        if not self.header and above:
            self.header = self._commented_header(above[max(above)])
        if not self.header and not self._top:
            raise InputError(
                f"{path}: there is no table in this file; check that it is the right one"
            )
        if not self.header and start:
            title = f"{path}, line {top[start - 1][0]}: {shown(top[start - 1][1])} was skipped as a title"
            warnings.warn(f"{title}; start it with # if it is one", InputWarning, stacklevel=2)
        self.notes = [text for _, text in sorted([*above.items(), *top[:start]])]
        self._width = (
            len(self.header) if self.header else max(map(_filled_width, rows[start : start + 1]))
        )
        self._marks: set[str] = set()

    def _content(self) -> Iterator[Line]:
        lines = enumerate(iter_lines(self.path), 1)
        for number, text in lines:
            if comment := _COMMENT.match(text):
                if len(self._comments) < _SAMPLE_LINES:
                    self._comments[number] = text[comment.end() :].lstrip("# ")
            elif text.strip(' \t,;|"') and not (
                number == 1 and text.lower().lstrip('"').startswith("sep=")
            ):
                while (
                    '"' in text
                    and text.count('"') % 2
                    and re.search(r'(^|[,;\t|])"[^"]*(""[^"]*)*$', text)
                ):
                    following = next(lines, None)  # A quoted cell may hold line breaks.
                    if following is None or following[0] > number + 20:
                        raise InputError(
                            f"{self.path}, line {number}: a quote is never closed; close it"
                        )
                    text += " " + following[1]
                yield number, text

    def _find_header(self, rows: list[list[str]]) -> tuple[int, list[str]]:
        """The place of the first row of data, and the names above it."""
        usual = statistics.median([count for row in rows if (count := _numeric(row))] or [0])
        header: list[str] = []
        for place, row in enumerate(rows):
            count = _numeric(row)
            complete = _filled(header) >= 2 and len(header) >= min(_filled_width(row), self._width)
            if count and complete and (len(row) == self._width or len(header) >= self._width):
                return place, header
            if count and (count == _filled(row) or (len(row) == self._width and 2 * count > usual)):
                below = rows[place + 1 :]
                if row[0].isidentifier() and below and all(is_number(other[0]) for other in below):
                    return place + 1, row  # Names that are numbers, such as wavelengths.
                return place, header if _filled(header) >= min(2, self._width) and self._names(
                    header
                ) else []
            if header and _is_unit_row(row):
                pairs = zip(header, [*map(units.plain, row), *[""] * len(header)], strict=False)
                header = [
                    f"{name} [{unit}]" if unit in units.KNOWN else name for name, unit in pairs
                ]
            elif not count and (
                _filled(row) >= _filled(header) or len(row) == self._width == _filled(row)
            ):
                header = row[: _filled_width(row)]
        return len(rows), header

    def _names(self, row: list[str]) -> bool:
        """Whether words that do not span the table are names all the same, and not a title."""
        return self._delimiter != " " or any(
            units.split_name(cell)[0] in _HEADER_WORDS for cell in row
        )

    def _commented_header(self, comment: str) -> list[str]:
        for delimiter in (self._delimiter, ",", " "):
            row = _split(comment, delimiter)
            if self._width in (0, len(row)) and any(
                units.split_name(cell)[0] in _HEADER_WORDS for cell in row
            ):
                return row
        return []

    def chunks(self, size: int | None) -> Iterator[list[Column]]:
        """The columns, `size` rows at a time. A table with no rows gives one empty chunk."""
        lines = chain(self._top, self._rest)
        block = list(islice(lines, size))
        yield self._columns(block)
        while block := list(islice(lines, size)):
            yield self._columns(block)

    def _columns(self, block: list[Line]) -> list[Column]:
        rows = [_split(text, self._delimiter) for _, text in block]
        for (number, text), row in zip(block, rows, strict=True):
            if len(row) != self._width and (len(row) < self._width or any(row[self._width :])):
                raise InputError(
                    f"{self.path}, line {number}: expected {self._width} values but found {len(row)} in {shown(text)}; "
                    "look for a cut-off line, a missing value or a stray separator"
                )
        columns = list(zip(*rows, strict=False))[: self._width] or [()] * self._width
        names = self.header or [str(place + 1) for place in range(self._width)]
        lines, mark = [number for number, _ in block], self._decimal_mark(columns)
        return [
            Column(self.path, name, cells, lines, "line", mark)
            for name, cells in zip(names, columns, strict=True)
        ]

    def _decimal_mark(self, columns: list[tuple[str, ...]]) -> str | None:
        if (
            self._delimiter != ";"
            and not self._marks
            and not any("," in "".join(cells) for cells in columns)
        ):
            return "."
        self._marks.update(*map(decimal_marks, columns))
        if not self._marks:
            return None if self._delimiter == ";" else "."
        return min(self._marks) if len(self._marks) == 1 else None


def _split(text: str, delimiter: str) -> list[str]:
    if '"' not in text:
        text = _REMARK.sub("", text) if "#" in text else text
        if delimiter != " ":
            return [cell.strip() for cell in text.split(delimiter)]
        if "[" not in text and "(" not in text:
            return text.split()
    if delimiter == " ":
        return [word.strip('"') for word in _WORD.findall(text)]
    try:
        return [
            cell.strip()
            for cell in next(csv.reader([text], delimiter=delimiter, skipinitialspace=True))
        ]
    except csv.Error:  # A cell of over 128 kB: the row then fails for its width.
        return [text]


def _merit(lines: list[Line], delimiter: str) -> tuple[int, float, int]:
    """The right delimiter frees the most numbers and leaves the fewest scraps.

    In a bare header, it is not a space.
    """
    rows = [row for _, text in lines if len(row := _split(text[:10_000], delimiter)) > 1]
    numbers = sum(map(_numeric, rows))
    words = sum(_filled(row) for row in rows if _numeric(row))
    return numbers, numbers / max(words, 1), 0 if not rows else 1 if delimiter == " " else 2


def _numeric(row: list[str]) -> int:
    return sum(map(is_number, row))


def _filled(row: list[str]) -> int:
    return sum(map(bool, row))


def _filled_width(row: list[str]) -> int:
    return max((place + 1 for place, cell in enumerate(row) if cell), default=0)


def _is_unit_row(row: list[str]) -> bool:
    """Units below the names, or a rule of dashes."""
    return {units.plain(cell.strip("-=:")) for cell in row} <= {"", *units.KNOWN}
