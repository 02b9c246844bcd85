"""Lines of numbers with spaces between, which most sensor formats are made of."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from lumigrad.errors import InputError
from lumigrad.io import limits
from lumigrad.io.tables.columns import Column
from lumigrad.io.tables.text import shown


class Row(NamedTuple):
    line: int
    """Its place in the file, counted from 1."""
    words: list[str]


def content(lines: Iterable[str], first: int = 1) -> Iterator[Row]:
    """The lines that are neither blank nor comments. `first` is the number of the first line."""
    for number, line in enumerate(lines, first):
        if words := line.partition("#")[0].split():
            yield Row(number, words)


def columns_of(path: Path, rows: Sequence[Row], names: str) -> dict[str, Column]:
    """The columns of rows that each have to hold exactly the values in `names`, as in "x y z"."""
    limits.SENSORS.check(len(rows), path)
    keys = names.split()
    for row in rows:
        if len(row.words) != len(keys):
            raise unexpected(path, row, f"the {len(keys)} values {' '.join(keys)}")
    lines = [row.line for row in rows]
    return {
        key: Column(str(path), key, [row.words[at] for row in rows], lines)
        for at, key in enumerate(keys)
    }


def positions_m(columns: Mapping[str, Column], unit: str) -> np.ndarray:
    """The columns x, y and z, which are in `unit`, as an (n, 3) array in metres."""
    return np.column_stack([columns[axis].in_unit("m", unit) for axis in "xyz"])


def directions(columns: Mapping[str, Column], prefix: str) -> np.ndarray:
    """The three columns whose names are `prefix` and x, y or z, as an (n, 3) array."""
    return np.column_stack([columns[prefix + axis].numbers() for axis in "xyz"])


def unexpected(path: Path, row: Row, wanted: str) -> InputError:
    return InputError(
        f"{path}, line {row.line}: expected {wanted} but found {shown(' '.join(row.words))}; "
        "look for a cut-off line or a missing value"
    )


def is_count(word: str) -> bool:
    return word.isascii() and word.isdecimal() and len(word) < 16
