"""KM3NeT's `.detx`, versions 1 to 5. Each optical module becomes one spherical sensor."""

import re
from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path

import numpy as np

from lumigrad.detector.measured import Measured
from lumigrad.errors import InputError
from lumigrad.io import limits
from lumigrad.io.detectors.sensor_files.rows import Row, columns_of, content, is_count, unexpected
from lumigrad.io.tables.text import read_lines

_VERSION = re.compile(r"[vV](\d{1,4})", re.A)
_POSE = "x y z qa qb qc qd t0"
_MODULE = {4: f"id string floor {_POSE} tubes", 5: f"id string floor {_POSE} status tubes"}


def matches(top: Sequence[list[str]]) -> bool:
    if not top or len(top[0]) != 2 or not is_count(top[0][0].removeprefix("-")):
        return False
    if _VERSION.fullmatch(top[0][1]):
        return True
    return (
        is_count(top[0][1])
        and len(top) > 1
        and len(top[1]) == 4
        and any(len(words) == 8 for words in top)
    )


def read(path: Path, unit: str) -> Measured:
    rows = content(read_lines(path))
    version, promised = _header(path, rows)
    module_names = _MODULE.get(version, "id string floor tubes")
    tube_names = "id x y z dx dy dz t0" + (" status" if version >= 3 else "")

    modules, centres_m = [], []
    for row in rows:
        if len(row[1]) != len(module_names.split()) or not is_count(row[1][-1]):
            raise unexpected(path, row, f"a module's {module_names}")
        modules.append(row)
        tubes = list(islice(rows, int(row[1][-1])))
        if len(tubes) < int(row[1][-1]):
            raise InputError(
                f"{path}, line {row[0]}: the file ends among this module's tubes; copy the whole of it"
            )
        tube = columns_of(path, tubes, tube_names)
        if tubes and version < 4:
            position_m = np.column_stack([tube[axis].in_unit("m", unit) for axis in "xyz"])
            centres_m.append(
                _centre(position_m, np.column_stack([tube[f"d{axis}"].numbers() for axis in "xyz"]))
            )
    if len(modules) != promised:
        raise InputError(
            f"{path}: found {len(modules):,} modules but the header says {promised:,}; "
            "copy the whole file, or correct the header"
        )

    module = columns_of(path, modules, module_names)
    numbers, optical = module["id"].integers(), module["tubes"].integers() > 0
    if version >= 4:
        centres_m = list(
            np.column_stack([module[axis].in_unit("m", unit) for axis in "xyz"])[optical]
        )
    notes = ["each module is one spherical sensor, numbered by its module id"]
    if not optical.all():
        notes.append(f"{np.count_nonzero(~optical)} base modules have no tubes and take no part")
    return Measured(
        np.reshape(centres_m, (-1, 3)),
        numbers[optical],
        ignored=numbers[~optical],
        medium="sea",
        format=f"KM3NeT .detx (version {version})",
        notes=tuple(notes),
    )


def _header(path: Path, rows: Iterator[Row]) -> tuple[int, int]:
    """The version, and the number of modules."""
    number, (_, second) = next(rows)
    if not (named := _VERSION.fullmatch(second)):
        return 1, int(second)
    if not 2 <= int(named[1]) <= 5:
        raise InputError(
            f"{path}, line {number}: .detx version {named[1]} is unknown; save it in a version up to 5"
        )
    header = list(islice(rows, 3))  # The times of validity, the UTM reference, the count.
    if len(header) < 3:
        raise InputError(f"{path}: the file ends within its header; copy the whole of it")
    if len(header[2][1]) != 1 or not is_count(header[2][1][0]):
        raise unexpected(
            path, header[2], "the number of modules, after a line of times and a UTM line,"
        )
    limits.SENSORS.check(int(header[2][1][0]), path)
    return int(named[1]), int(header[2][1][0])


def _centre(position_m: np.ndarray, direction: np.ndarray) -> np.ndarray:
    """Where the tubes' axes meet.

    More tubes look down than up, so their mean position is too low.
    """
    mean_m = position_m.mean(axis=0)
    if not (np.abs(position_m).max() < 1e9 and np.abs(direction).max() < 1e9):
        return mean_m
    direction = direction / np.maximum(np.linalg.norm(direction, axis=1, keepdims=True), 1e-12)
    across = np.eye(3) - direction[:, :, None] * direction[:, None, :]
    shift_m = np.linalg.lstsq(
        across.sum(axis=0), np.einsum("tij,tj->i", across, position_m - mean_m), rcond=1e-3
    )[0]
    within = np.linalg.norm(shift_m) <= 2 * np.linalg.norm(position_m - mean_m, axis=1).max()
    return mean_m + shift_m if within else mean_m
