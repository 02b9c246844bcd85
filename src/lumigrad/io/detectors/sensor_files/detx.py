"""KM3NeT's `.detx`, versions 1 to 5. Each optical module becomes one spherical sensor."""

import re
from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path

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
from lumigrad.io.tables.text import read_lines

_VERSION = re.compile(r"[vV](\d{1,4})", re.A)
_POSE = "x y z qa qb qc qd t0"
_MODULE = {4: f"id string floor {_POSE} tubes", 5: f"id string floor {_POSE} status tubes"}
"""The line that opens a module, in the versions that give its position there."""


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
    rows = content(read_lines(path))
    version, promised = _header(path, rows)
    module_names = _MODULE.get(version, "id string floor tubes")
    tube_names = "id x y z dx dy dz t0" + (" status" if version >= 3 else "")

    modules, centres_m = [], []
    for row in rows:
        if len(row.words) != len(module_names.split()) or not is_count(row.words[-1]):
            raise unexpected(path, row, f"a module's {module_names}")
        modules.append(row)
        tubes = list(islice(rows, int(row.words[-1])))
        if len(tubes) < int(row.words[-1]):
            raise InputError(
                f"{path}, line {row.line}: the file ends among this module's tubes; "
                "copy the whole of it"
            )
        tube = columns_of(path, tubes, tube_names)
        if tubes and version < 4:
            centres_m.append(_centre(positions_m(tube, unit), directions(tube, "d")))
    if len(modules) != promised:
        raise InputError(
            f"{path}: found {len(modules):,} modules but the header says {promised:,}; "
            "copy the whole file, or correct the header"
        )

    module = columns_of(path, modules, module_names)
    numbers = module["id"].integers()
    optical = module["tubes"].integers() > 0
    notes = ["each module is one spherical sensor, numbered by its module id"]
    if not optical.all():
        notes.append(f"{np.count_nonzero(~optical)} base modules have no tubes and take no part")
    return Measured(
        np.reshape(centres_m, (-1, 3)) if version < 4 else positions_m(module, unit)[optical],
        numbers[optical],
        ignored=numbers[~optical],
        medium="sea",
        format=f"KM3NeT .detx (version {version})",
        notes=tuple(notes),
    )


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
