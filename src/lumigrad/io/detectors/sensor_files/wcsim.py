"""WCSim's geofile: a labelled or a bare header, then one row of 8 or 10 columns per tube."""

import re
from collections.abc import Sequence
from itertools import takewhile
from pathlib import Path
from typing import NamedTuple

import numpy as np

from lumigrad.detector.measured import Measured
from lumigrad.errors import InputError
from lumigrad.geometry.outlines import NO_MODULE
from lumigrad.geometry.patterns import neighbour_distance_m
from lumigrad.io.detectors.sensor_files.rows import (
    Row,
    columns_of,
    content,
    directions,
    is_count,
    positions_m,
    unexpected,
)
from lumigrad.io.tables import units
from lumigrad.io.tables.columns import is_number
from lumigrad.io.tables.text import read_lines

_TYPE_1, _TYPE_2, _OUTER = range(3)
_KIND_NAMES = ("type 1", "type 2", "outer")
_VETO = 10
"""The location code of a tube of type 2 that looks away from the origin."""
_KIND_OF_LOCATION = np.array([*np.repeat([_TYPE_1, _OUTER, _TYPE_2], 3), -1, _TYPE_2])
"""Each kind of tube has three of WCSim's location codes: for the two caps and the barrel."""
_KIND_OF_LABEL = {r"type 2\b": _TYPE_2, r"od\b": _OUTER, r".*\bnumber\b": _TYPE_1}


class _Block(NamedTuple):
    """What the header says of one kind of tube. The radius is in the file's unit."""

    tubes: int
    radius: float


def matches(top: Sequence[list[str]]) -> bool:
    """Whether the words of a file's first lines are those of a geofile."""
    if top and " ".join(top[0]).lower().startswith("detector radius"):
        return True
    widths = [len(words) for words in top[:3]]
    return widths in ([4, 3], [4, 3, 8], [4, 3, 10]) and all(map(is_number, top[0] + top[1]))


def read(path: Path, unit: str) -> Measured:
    """The tubes of the inner detector. Those of the outer one are ignored."""
    rows = list(content(read_lines(path)))
    labelled = list(takewhile(lambda row: not is_number(row.words[0]), rows))
    blocks = _labelled_header(path, labelled) if labelled else {_TYPE_1: _block(path, rows[0])}
    body = rows[len(labelled) or 2 :]
    modules = "" if body and len(body[0].words) == 8 else "module in_module"
    column = columns_of(path, body, f"tube {modules} x y z dx dy dz location")

    tube, location = column["tube"].integers(), column["location"].integers()
    column["tube"].require(tube > 0, "is no tube number, as WCSim counts from 1; correct it")
    is_code = np.isin(location, np.flatnonzero(_KIND_OF_LOCATION >= 0))
    column["location"].require(is_code, "is not a location from 0 to 8, or 10; correct it")
    kind = _KIND_OF_LOCATION[location]
    _require_whole(path, blocks, kind, bool(labelled))
    numbers, notes = _numbers(tube, kind)
    position_m, facing = positions_m(column, unit), directions(column, "d")
    inner = (kind != _OUTER) & ~is_veto(location, position_m, facing)
    if outer := np.count_nonzero(~inner):
        notes.append(f"{outer:,} tubes of the outer detector take no part, nor do their hits")

    position_m = position_m[inner]
    first, second = blocks[_TYPE_1], blocks.get(_TYPE_2, blocks[_TYPE_1])
    radius = np.where(kind[inner] == _TYPE_1, first.radius, second.radius)
    radius_m = radius * units.factor(unit, "m")
    assumptions = []
    measurable = len(position_m) > 1 and np.abs(position_m).max() < 1e9
    if measurable and np.median(radius_m - neighbour_distance_m(position_m)) > 0:
        radius_m /= 10
        assumptions.append(
            f"the tube size of {first.radius:g} was read as mm: in cm the tubes would overlap"
        )
    if modules:
        module = modules_of(column["module"].numbers(), column["in_module"].numbers())
    header = "labelled" if labelled else "bare"
    return Measured(
        position_m,
        numbers[inner],
        radius_m=radius_m if radius_m.any() else None,
        facing=facing[inner],
        ignored=numbers[~inner],
        module=module[inner] if modules else None,
        type_of=kind[inner],
        format=f"WCSim geofile ({header} header, {len(column)} columns)",
        notes=tuple(notes),
        assumptions=tuple(assumptions),
    )


def modules_of(module: np.ndarray, in_module: np.ndarray) -> np.ndarray:
    """WCSim makes a tube on its own a module too, in which it has the number 0."""
    return np.where(in_module > 0, np.unique(module, return_inverse=True)[1], NO_MODULE)


def is_veto(location: np.ndarray, position: np.ndarray, facing: np.ndarray) -> np.ndarray:
    """Which tubes of type 2 look out of the tank, and so belong to the outer detector.

    WCSim judges that from the origin, so in a tank that stands elsewhere it marks inner tubes too.
    """
    if not np.any(marked := location == _VETO):
        return marked
    with np.errstate(all="ignore"):  # Positions that are out of range are refused later.
        middle = (position.min(axis=0) + position.max(axis=0)) / 2
        return marked & (np.sum((position - middle) * facing, axis=1) > 0)


def _labelled_header(path: Path, rows: Sequence[Row]) -> dict[int, _Block]:
    """A block for each kind of tube that the header names."""
    blocks = {}
    for row in rows:
        label = " ".join(row.words).lower()
        if kinds := [kind for pattern, kind in _KIND_OF_LABEL.items() if re.match(pattern, label)]:
            blocks[kinds[0]] = _block(path, row)
    if _TYPE_1 not in blocks:
        raise InputError(
            f"{path}: the header has no line 'Type 1 ID PMT number & size'; "
            "have WCSim write it again"
        )
    return blocks


def _block(path: Path, row: Row) -> _Block:
    if len(row.words) < 2 or not is_count(row.words[-2]):
        raise unexpected(path, row, "the number of tubes and their radius at the end of the line")
    radius = columns_of(path, [Row(row.line, row.words[-1:])], "radius")["radius"]
    return _Block(int(row.words[-2]), radius.numbers()[0])


def _require_whole(path: Path, blocks: dict[int, _Block], kind: np.ndarray, labelled: bool) -> None:
    """Refuse a file that has other counts of tubes than its header gives.

    They are the one part of the header that can be trusted, and the only sign of a cut-off file.
    A bare header may count either the tubes of type 1, or all of them.
    """
    for one_kind, block in blocks.items():
        found = np.count_nonzero(kind == one_kind)
        if block.tubes != found and (labelled or block.tubes != len(kind)):
            what = f"{found:,} {_KIND_NAMES[one_kind]}" if labelled else f"{len(kind):,}"
            raise InputError(
                f"{path}: found {what} tubes but the header says {block.tubes:,}; "
                "copy the whole file, or correct the header"
            )


def _numbers(tube: np.ndarray, kind: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """The sensors' numbers, which are the tube numbers less 1, and notes that say so.

    A kind of tube that repeats the numbers of an earlier kind is counted on from their end.
    """
    numbers = tube - 1
    notes = ["a sensor's number is its tube number minus 1"]
    for later in (_TYPE_2, _OUTER):
        earlier = numbers[kind < later]
        if np.isin(numbers[kind == later], earlier).any():
            numbers[kind == later] += earlier.max() + 1
            notes.append(f"{_KIND_NAMES[later]} tubes are numbered on from {earlier.max() + 1}")
    return numbers, notes
