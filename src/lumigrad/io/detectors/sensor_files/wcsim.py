"""WCSim's geofile: a labelled or a bare header, then one row of 8 or 10 columns per tube."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from lumigrad.detector.measured import Measured
from lumigrad.errors import InputError
from lumigrad.geometry.patterns import neighbour_distance_m
from lumigrad.io.detectors.sensor_files.rows import Row, columns_of, content, is_count, unexpected
from lumigrad.io.tables import units
from lumigrad.io.tables.columns import is_number
from lumigrad.io.tables.text import read_lines

_KINDS = ("type 1", "type 2", "outer")
_KIND_OF_LOCATION = np.array([0, 0, 0, 2, 2, 2, 1, 1, 1])
_LABELS = {r"type 2\b": 1, r"od\b": 2, r".*\bnumber\b": 0}

Blocks = dict[int, tuple[int, float]]
"""For each kind of tube that the header names, their count and radius."""


def matches(top: Sequence[list[str]]) -> bool:
    if top and " ".join(top[0]).lower().startswith("detector radius"):
        return True
    widths = [len(words) for words in top[:3]]
    return widths in ([4, 3], [4, 3, 8], [4, 3, 10]) and all(map(is_number, top[0] + top[1]))


def read(path: Path, unit: str) -> Measured:
    rows = list(content(read_lines(path)))
    labelled = not is_number(rows[0][1][0])
    start = (
        next((at for at, (_, words) in enumerate(rows) if is_number(words[0])), len(rows))
        if labelled
        else 2
    )
    blocks = (
        _labelled_header(path, rows[:start]) if labelled else {0: _count_and_radius(path, rows[0])}
    )
    body = rows[start:]
    middle = "" if body and len(body[0][1]) == 8 else "module in_module"
    column = columns_of(path, body, f"tube {middle} x y z dx dy dz location".replace("  ", " "))

    tube, location = column["tube"].integers(), column["location"].integers()
    column["tube"].require(tube > 0, "is no tube number, as WCSim counts from 1; correct it")
    column["location"].require(
        (location >= 0) & (location <= 8), "is not a location from 0 to 8; correct it"
    )
    kind = _KIND_OF_LOCATION[location]
    _require_whole(path, blocks, kind, labelled)
    numbers, notes = _numbers(tube, kind)
    inner = kind != 2
    if not inner.all():
        notes.append(
            f"{np.count_nonzero(~inner):,} tubes of the outer detector take no part, nor do their hits"
        )

    position_m = np.column_stack([column[axis].in_unit("m", unit) for axis in "xyz"])[inner]
    radius_m = np.array([blocks.get(k, blocks[0])[1] for k in (0, 1)])[kind[inner]] * units.factor(
        unit, "m"
    )
    assumptions = []
    if (
        len(position_m) > 1
        and np.abs(position_m).max() < 1e9
        and np.median(radius_m - neighbour_distance_m(position_m)) > 0
    ):
        radius_m = radius_m / 10
        assumptions.append(
            f"the tube size of {blocks[0][1]:g} was read as mm: in cm the tubes would overlap"
        )
    return Measured(
        position_m,
        numbers[inner],
        radius_m if radius_m.any() else None,
        facing=np.column_stack([column[axis].numbers() for axis in ("dx", "dy", "dz")])[inner],
        ignored=numbers[~inner],
        format=f"WCSim geofile ({'labelled' if labelled else 'bare'} header, {len(column)} columns)",
        notes=tuple(notes),
        assumptions=tuple(assumptions),
    )


def _labelled_header(path: Path, rows: Sequence[Row]) -> Blocks:
    blocks: Blocks = {}
    for row in rows:
        label = " ".join(row[1]).lower()
        kind = next((kind for pattern, kind in _LABELS.items() if re.match(pattern, label)), None)
        if kind is not None:
            blocks[kind] = _count_and_radius(path, row)
    if 0 not in blocks:
        raise InputError(
            f"{path}: the header has no line 'Type 1 ID PMT number & size'; have WCSim write it again"
        )
    return blocks


def _count_and_radius(path: Path, row: Row) -> tuple[int, float]:
    if len(row[1]) < 2 or not is_count(row[1][-2]):
        raise unexpected(path, row, "the number of tubes and their radius at the end of the line")
    return int(row[1][-2]), columns_of(path, [(row[0], row[1][-1:])], "radius")["radius"].numbers()[
        0
    ]


def _require_whole(path: Path, blocks: Blocks, kind: np.ndarray, labelled: bool) -> None:
    """The counts are the one part of the header that can be trusted, and the only sign of a cut-off
    file.
    """
    for block, (promised, _) in blocks.items():
        found = np.count_nonzero(kind == block)
        if promised != found and (labelled or promised != len(kind)):
            what = f"{found:,} {_KINDS[block]} tubes" if labelled else f"{len(kind):,} tubes"
            raise InputError(
                f"{path}: found {what} but the header says {promised:,}; copy the whole file, or correct the header"
            )


def _numbers(tube: np.ndarray, kind: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """Tube numbers less 1.

    A block that repeats the numbers of an earlier one is counted on from its end.
    """
    numbers, notes = tube - 1, ["a sensor's number is its tube number minus 1"]
    for block in (1, 2):
        earlier = numbers[kind < block]
        if np.isin(numbers[kind == block], earlier).any():
            numbers[kind == block] += earlier.max() + 1
            notes.append(f"{_KINDS[block]} tubes are numbered on from {earlier.max() + 1}")
    return numbers, notes
