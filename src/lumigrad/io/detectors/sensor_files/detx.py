"""KM3NeT's `.detx`, versions 1 to 5. Alone, each optical module becomes one spherical sensor."""

import re
from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from lumigrad.detector.measured import Measured
from lumigrad.errors import InputError
from lumigrad.io import limits
from lumigrad.io.detectors.sensor_files.rows import (
    Row,
    columns_of,
    content,
    directions,
    is_count,
    positions_m,
    unexpected,
)
from lumigrad.io.tables.columns import Column
from lumigrad.io.tables.text import read_lines

_VERSION = re.compile(r"[vV](\d{1,4})", re.A)
_POSE = "x y z qa qb qc qd t0"
_MODULE = {4: f"id string floor {_POSE} tubes", 5: f"id string floor {_POSE} status tubes"}
"""The line that opens a module, in the versions that give its position there."""
FORMAT = "KM3NeT .detx"

Columns = dict[str, Column]


class Tubes(NamedTuple):
    """One row for each tube, in the order of the file. Positions and directions are (n, 3)."""

    module_id: np.ndarray
    channel: np.ndarray
    """Its place in its module, from 0."""
    position_m: np.ndarray
    facing: np.ndarray
    t0_ns: np.ndarray
    """What has to be added to its raw times."""


def matches(top: Sequence[list[str]]) -> bool:
    """Whether the words of a file's first lines are those of a `.detx`."""
    if not top or len(top[0]) != 2 or not is_count(top[0][0].removeprefix("-")):
        return False
    # Version 1 gives a count in place of its version, and then a module and the module's tubes.
    widths = [len(words) for words in top]
    is_version_1 = is_count(top[0][1]) and widths[:2] == [2, 4] and 8 in widths
    return is_version_1 or bool(_VERSION.fullmatch(top[0][1]))


def read(path: Path, unit: str) -> Measured:
    """The optical modules, numbered by their ids. Base modules, with no tubes, are ignored."""
    version, module, tube = _parse(path)
    numbers = module["id"].integers()
    counts = module["tubes"].integers()
    optical = counts > 0
    if version < 4:
        ends = np.cumsum(counts[optical])
        positions = np.split(positions_m(tube, unit), ends)[:-1]
        facings = np.split(directions(tube, "d"), ends)[:-1]
        centres_m = np.reshape(list(map(_centre, positions, facings)), (-1, 3))
    else:
        centres_m = positions_m(module, unit)[optical]
    notes = ["each module is one spherical sensor, numbered by its module id"]
    if not optical.all():
        notes.append(f"{np.count_nonzero(~optical)} base modules have no tubes and take no part")
    named: dict[str, Any] = {"medium": "sea", "format": f"{FORMAT} (version {version})"}
    tubes = Measured(
        positions_m(tube, unit),
        np.arange(counts.sum()),
        facing=directions(tube, "d"),
        module=np.repeat(np.arange(len(counts)), counts),
        notes=("each tube is a sensor, numbered from 0 in the order of the file",),
        **named,
    )
    return Measured(
        centres_m,
        numbers[optical],
        ignored=numbers[~optical],
        notes=tuple(notes),
        tubes=tubes,
        **named,
    )


def read_tubes(path: Path) -> Tubes:
    """The single tubes, for hits that name a module and a channel."""
    _, module, tube = _parse(path)
    counts = module["tubes"].integers()
    first_rows = np.cumsum(counts) - counts
    return Tubes(
        module_id=np.repeat(module["id"].integers(), counts),
        channel=np.arange(counts.sum()) - np.repeat(first_rows, counts),
        position_m=positions_m(tube, "m"),
        facing=directions(tube, "d"),
        t0_ns=tube["t0"].numbers(),
    )


def _parse(path: Path) -> tuple[int, Columns, Columns]:
    """The version, the columns of the modules, and those of all their tubes."""
    rows = content(read_lines(path))
    version, promised = _header(path, rows)
    module_names = _MODULE.get(version, "id string floor tubes")
    tube_names = "id x y z dx dy dz t0" + (" status" if version >= 3 else "")

    modules, tubes = [], []
    for row in rows:
        if len(row.words) != len(module_names.split()) or not is_count(row.words[-1]):
            raise unexpected(path, row, f"a module's {module_names}")
        modules.append(row)
        its_tubes = list(islice(rows, int(row.words[-1])))
        if len(its_tubes) < int(row.words[-1]):
            raise InputError(
                f"{path}, line {row.line}: the file ends among this module's tubes; "
                "copy the whole of it"
            )
        columns_of(path, its_tubes, tube_names)  # A wrong count shows here, at its own line.
        tubes += its_tubes
    if len(modules) != promised:
        raise InputError(
            f"{path}: found {len(modules):,} modules but the header says {promised:,}; "
            "copy the whole file, or correct the header"
        )
    return version, columns_of(path, modules, module_names), columns_of(path, tubes, tube_names)


def _header(path: Path, rows: Iterator[Row]) -> tuple[int, int]:
    """Take the header from `rows`, and return the version and the number of modules."""
    first = next(rows)
    if not (version := _VERSION.fullmatch(first.words[1])):
        return 1, int(first.words[1])
    if not 2 <= int(version[1]) <= 5:
        raise InputError(
            f"{path}, line {first.line}: .detx version {version[1]} is unknown; "
            "save it in a version up to 5"
        )
    count = next(islice(rows, 2, None), None)  # After the times of validity and the UTM reference.
    if count is None:
        raise InputError(f"{path}: the file ends within its header; copy the whole of it")
    if len(count.words) != 1 or not is_count(count.words[0]):
        raise unexpected(
            path, count, "the number of modules, after a line of times and a UTM line,"
        )
    limits.SENSORS.check(int(count.words[0]), path)
    return int(version[1]), int(count.words[0])


def _centre(position_m: np.ndarray, direction: np.ndarray) -> np.ndarray:
    """The point that is nearest to the axes of a module's tubes, by least squares.

    More tubes look down than up, so their mean position is too low. It serves only where the axes
    do not meet near the tubes.
    """
    mean_m = position_m.mean(axis=0)
    if not (np.abs(position_m).max() < 1e9 and np.abs(direction).max() < 1e9):
        return mean_m
    offset_m = position_m - mean_m
    axis = direction / np.maximum(np.linalg.norm(direction, axis=1, keepdims=True), 1e-12)
    across_axis = np.eye(3) - axis[:, :, None] * axis[:, None, :]
    pull_m = np.einsum("tij,tj->i", across_axis, offset_m)
    shift_m = np.linalg.lstsq(across_axis.sum(axis=0), pull_m, rcond=1e-3)[0]
    is_near = np.linalg.norm(shift_m) <= 2 * np.linalg.norm(offset_m, axis=1).max()
    return mean_m + shift_m if is_near else mean_m
