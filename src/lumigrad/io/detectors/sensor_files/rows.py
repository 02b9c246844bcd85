"""Lines of numbers with spaces between, which most sensor formats are made of."""

from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from lumigrad.errors import InputError
from lumigrad.io import limits
from lumigrad.io.tables.columns import Column
from lumigrad.io.tables.text import shown

Row = tuple[int, list[str]]
"""A line's number, and its words."""


def content(lines: Iterable[str], first: int = 1) -> Iterator[Row]:
    """The lines that are neither blank nor comments."""
    for number, line in enumerate(lines, first):
        if words := line.partition("#")[0].split():
            yield number, words


def columns_of(path: Path, rows: Sequence[Row], names: str) -> dict[str, Column]:
    """Rows that each have to hold exactly the values in `names`, as columns."""
    limits.SENSORS.check(len(rows), path)
    keys = names.split()
    for row in rows:
        if len(row[1]) != len(keys):
            raise unexpected(path, row, f"the {len(keys)} values {names}")
    lines = [number for number, _ in rows]
    return {
        key: Column(str(path), key, [words[at] for _, words in rows], lines)
        for at, key in enumerate(keys)
    }


def unexpected(path: Path, row: Row, wanted: str) -> InputError:
    return InputError(
        f"{path}, line {row[0]}: expected {wanted} but found {shown(' '.join(row[1]))}; "
        "look for a cut-off line or a missing value"
    )


def is_count(word: str) -> bool:
    return word.isascii() and word.isdecimal() and len(word) < 16
