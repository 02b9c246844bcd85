"""The layout of a text table: its delimiter, its header, and the titles and comments around it."""

import csv
import math
import re
import statistics
from collections.abc import Iterable, Iterator
from itertools import chain, islice, zip_longest
from pathlib import Path
from typing import NamedTuple, TypeVar

from lumigrad.errors import InputError, warn
from lumigrad.io import limits
from lumigrad.io.tables import units
from lumigrad.io.tables.columns import Column, decimal_marks, is_number
from lumigrad.io.tables.damage import WrongKind
from lumigrad.io.tables.text import iter_lines, shown

_DELIMITERS = ("\t", ";", ",", "|", " ")
_SAMPLE_LINES = 200
"""How many lines are examined to find the layout."""
_COMMENT = re.compile(r'\s*"?(#(?!N/A|[A-Z/0]+[!?])|//)')
"""The start of a comment line. A spreadsheet's `#N/A` or `#DIV/0!` is a cell."""
_TRAILING_COMMENT = re.compile(r"(?<=\d)\s+#.*")
_OPEN_QUOTE = re.compile(r'(^|[,;\t|])"[^"]*(""[^"]*)*$')
_WORD = re.compile(r'"[^"]*"|\S+(?:\s+[\[(][^\s\])]*[\])])?')
"""A cell between spaces: a quoted text, or a word with any unit in brackets after it."""
_HEADER_WORDS = {"x", "event", "sensor"}
"""Names that show a line to be a header, where it could also be a title or a comment."""

Item = TypeVar("Item")


class Line(NamedTuple):
    number: int
    """Its place in the file, counted from 1."""
    text: str


def batches(items: Iterable[Item], size: int | None) -> Iterator[list[Item]]:
    """Lists of `size` items, or one of them all if `size` is None. No items give one empty list."""
    rest = iter(items)
    yield list(islice(rest, size))
    while batch := list(islice(rest, size)):
        yield batch


class TextTable:
    """A table in a text file. Its top is examined at once, and the rest is read by `chunks`."""

    def __init__(self, path: str | Path) -> None:
        self.path = str(path)
        self._comments: list[Line] = []
        self._proven_marks: set[str] = set()
        lines = self._content()
        top = list(islice(lines, _SAMPLE_LINES))
        self._delimiter = _find_delimiter(top)
        rows = [_split(line.text, self._delimiter) for line in top]
        limits.COLUMNS.check(max(map(len, rows), default=0), path)
        usual_width = statistics.mode([len(row) for row in rows if _count_numbers(row)] or [0])

        start, self.header = self._find_header(rows, usual_width)
        data_start = top[start].number if start < len(top) else math.inf
        comments = [line for line in self._comments if line.number < data_start]
        if not self.header and comments:
            self.header = self._commented_header(comments[-1].text, usual_width)
        if not self.header and start == len(top):
            raise WrongKind(
                f"{path}: there is no table in this file; check that it is the right one"
            )
        if not self.header and start:
            title = top[start - 1]
            warn(
                f"{path}, line {title.number}: {shown(title.text)} was skipped as a title; "
                "start it with # if it is one"
            )
        self.notes = [line.text for line in sorted(comments + top[:start])]
        self.names = self.header or [str(place + 1) for place in range(len(_trimmed(rows[start])))]
        self._data = chain(top[start:], lines)

    def chunks(self, size: int | None) -> Iterator[list[Column]]:
        """The columns, `size` rows at a time. A table with no rows gives one empty chunk."""
        return map(self._columns, batches(self._data, size))

    def _content(self) -> Iterator[Line]:
        """The lines that hold cells. The first comments are set aside as they pass."""
        lines = enumerate(iter_lines(self.path), 1)
        for number, text in lines:
            if comment := _COMMENT.match(text):
                if len(self._comments) < _SAMPLE_LINES:
                    self._comments.append(Line(number, text[comment.end() :].lstrip("# ")))
                continue
            is_excel_hint = number == 1 and text.lower().lstrip('"').startswith("sep=")
            if is_excel_hint or not text.strip(' \t,;|"'):
                continue
            # A quoted cell may hold line breaks.
            while '"' in text and text.count('"') % 2 and _OPEN_QUOTE.search(text):
                next_number, next_text = next(lines, (math.inf, ""))
                if next_number > number + 20:
                    raise InputError(
                        f"{self.path}, line {number}: a quote is never closed; close it"
                    )
                text += " " + next_text
            yield Line(number, text)

    def _find_header(self, rows: list[list[str]], width: int) -> tuple[int, list[str]]:
        """The place of the first row of data, and the names above it, if there are any.

        `width` is the usual number of cells in a row that has numbers. Going down, the fullest row
        of words so far is taken for the header, until a row looks like data.
        """
        usual_numbers = statistics.median(list(filter(None, map(_count_numbers, rows))) or [0])
        header: list[str] = []
        for place, row in enumerate(rows):
            numbers = _count_numbers(row)
            names = _count_filled(header)
            has_usual_width = len(row) == width
            spans_row = has_usual_width and len(header) >= len(_trimmed(row))
            if numbers and names >= 2 and (spans_row or len(header) >= width):
                return place, header

            mostly_numbers = has_usual_width and 2 * numbers > usual_numbers
            if numbers and (numbers == _count_filled(row) or mostly_numbers):
                if _has_numbers_for_names(row, rows[place + 1 :]):
                    return place + 1, row
                # Between spaces, the words of a title look like cells too.
                is_title = self._delimiter == " " and not _has_header_word(header)
                return place, [] if is_title or names < min(2, width) else header

            is_full = has_usual_width and all(row)
            if header and _is_unit_row(row, header):
                header = _with_units(header, row)
            elif not numbers and (is_full or _count_filled(row) >= names):
                header = _trimmed(row)
        return len(rows), header

    def _commented_header(self, comment: str, width: int) -> list[str]:
        """The names in the comment just above the data, where `numpy.savetxt` writes them."""
        for delimiter in (self._delimiter, ",", " "):
            row = _split(comment, delimiter)
            if width in (0, len(row)) and _has_header_word(row):
                return row
        return []

    def _columns(self, lines: list[Line]) -> list[Column]:
        """Split lines into columns. Empty cells beyond the table's width are dropped."""
        width = len(self.names)
        rows = [_split(line.text, self._delimiter) for line in lines]
        for line, row in zip(lines, rows, strict=True):
            if len(row) != width and (len(row) < width or any(row[width:])):
                raise InputError(
                    f"{self.path}, line {line.number}: "
                    f"expected {width} values but found {len(row)} in {shown(line.text)}; "
                    "look for a cut-off line, a missing value or a stray separator"
                )
        columns = list(zip(*rows, strict=False))[:width] or [()] * width
        line_numbers = [line.number for line in lines]
        decimal_mark = self._decimal_mark(columns)
        return [
            Column(self.path, name, cells, line_numbers, decimal_mark=decimal_mark)
            for name, cells in zip(self.names, columns, strict=True)
        ]

    def _decimal_mark(self, columns: list[tuple[str, ...]]) -> str | None:
        """The decimal mark that the file has used so far, or None if that is in doubt."""
        # Semicolons are the delimiter of the countries that write decimal commas.
        assumed = None if self._delimiter == ";" else "."
        has_commas = any("," in "".join(cells) for cells in columns)
        if has_commas or self._proven_marks or assumed is None:
            self._proven_marks.update(*map(decimal_marks, columns))
        if len(self._proven_marks) > 1:
            return None
        return next(iter(self._proven_marks), assumed)


def _split(text: str, delimiter: str) -> list[str]:
    """A line's cells, without their quotes and the spaces around them."""
    if '"' not in text:
        text = _TRAILING_COMMENT.sub("", text) if "#" in text else text
        if delimiter != " ":
            return [cell.strip() for cell in text.split(delimiter)]
        if "[" not in text and "(" not in text:
            return text.split()
    if delimiter == " ":
        return [word.strip('"') for word in _WORD.findall(text)]
    try:
        (cells,) = csv.reader([text], delimiter=delimiter, skipinitialspace=True)
    except csv.Error:  # A cell has over 128 kB. The row then fails for its width.
        return [text]
    return [cell.strip() for cell in cells]


def _find_delimiter(lines: list[Line]) -> str:
    """The delimiter of the highest merit, unless that only takes apart the words within cells."""
    ranked = sorted(_DELIMITERS, key=lambda delimiter: _merit(lines, delimiter), reverse=True)
    rows = {one: [_split(line.text[:10_000], one) for line in lines] for one in _DELIMITERS}
    headed = [one for one in ranked if _has_matching_header(rows[one])]
    if ranked[0] != " ":
        return "\t" if "\t" in headed and ranked[0] not in headed else ranked[0]
    rivals = [one for one in headed if one != " "] or ["\t"] * _is_grid(rows["\t"])
    if not rivals:
        return " "
    # Spaces may still be right, where they and tabs both serve to align the numbers.
    cells = (cell for row in rows[rivals[0]] for cell in row)
    is_mixed = any(_count_numbers(cell.split()) > 1 for cell in cells)
    return " " if is_mixed and (" " in headed or not headed) else rivals[0]


def _is_grid(rows: list[list[str]]) -> bool:
    """Whether most rows have numbers, and one width of several cells."""
    widths = [len(row) for row in rows if len(row) > 1 and _count_numbers(row)]
    return 2 * widths.count(statistics.mode(widths or [0])) > len(rows)


def _has_matching_header(rows: list[list[str]]) -> bool:
    """Whether there is a row of several words, as wide as the usual row with numbers."""
    width = statistics.mode([len(row) for row in rows if _count_numbers(row)] or [0])
    headers = (row for row in rows if len(row) == width and not _count_numbers(row))
    return any(_count_filled(row) > 1 for row in headers)


def _merit(lines: list[Line], delimiter: str) -> tuple[int, float, bool, bool]:
    """How well a delimiter suits these lines, as scores in falling order of importance.

    The right one frees the most numbers, and leaves the fewest other cells beside them. In a file
    with only a header, it splits the line and is not a space.
    """
    rows = [row for line in lines if len(row := _split(line.text[:10_000], delimiter)) > 1]
    numbers = sum(map(_count_numbers, rows))
    cells = sum(_count_filled(row) for row in rows if _count_numbers(row))
    return numbers, numbers / max(cells, 1), bool(rows), bool(rows) and delimiter != " "


def _count_numbers(row: list[str]) -> int:
    return sum(map(is_number, row))


def _count_filled(row: list[str]) -> int:
    return sum(map(bool, row))


def _trimmed(row: list[str]) -> list[str]:
    """A row without the empty cells at its end."""
    return row[: max((place + 1 for place, cell in enumerate(row) if cell), default=0)]


def _has_header_word(row: list[str]) -> bool:
    return any(units.split_name(cell)[0] in _HEADER_WORDS for cell in row)


def _has_numbers_for_names(row: list[str], below: list[list[str]]) -> bool:
    """Whether a row is a header such as `sensor, 405, 445`, with a word above numbers."""
    return row[0].isidentifier() and bool(below) and all(is_number(other[0]) for other in below)


def _is_unit_row(row: list[str], header: list[str]) -> bool:
    """Whether a row holds the units of the `header` above it, or is a rule of dashes.

    Beside a unit that is known, or under a header whose first name has none, any word is one.
    """
    found = [_unit(cell) for cell in row]
    if set(found) <= {"", *units.KNOWN}:
        return True
    is_under_header = _has_header_word(header) or len(row) == len(header)
    if not is_under_header or len(_trimmed(row)) > len(header) or _has_header_word(row):
        return False
    has_known = any(unit in units.KNOWN | units.RAW for unit in found)
    return (has_known or not found[0]) and not _count_numbers(row)


def _unit(cell: str) -> str:
    return units.plain(cell.strip("-=:"))


def _with_units(names: list[str], unit_row: list[str]) -> list[str]:
    """The names, each with the unit below it, as in `x [cm]`."""
    pairs = zip_longest(names, unit_row[: len(names)], fillvalue="")
    return [f"{name} [{cell.strip('[]() ')}]" if _unit(cell) else name for name, cell in pairs]
