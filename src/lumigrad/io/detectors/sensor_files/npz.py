"""WatChMaL's geometry `.npz`: `position`, `orientation` and `tube_no`.

An event's `hit_pmt` is the row.
"""

import zipfile
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from numpy.lib import format as npy

from lumigrad.detector.measured import Measured
from lumigrad.errors import InputError
from lumigrad.files import atomic
from lumigrad.io import limits
from lumigrad.io.tables import units
from lumigrad.io.tables.damage import damaged

if TYPE_CHECKING:
    from lumigrad.detector.model import Detector


def read(path: Path, unit: str) -> Measured:
    """The sensors of a geometry file, numbered by their rows."""
    with damaged(path, ".npz"), zipfile.ZipFile(path) as archive:
        position, facing, tube = (
            _array(path, archive, name) for name in ("position", "orientation", "tube_no")
        )
    if position is None:
        raise InputError(
            f"{path}: this zip file has no array 'position'; "
            "give a WatChMaL geometry .npz, or a CSV"
        )
    if position.ndim != 2 or position.shape[1] != 3:
        raise InputError(
            f"{path}: position has the shape {position.shape}; give one row of x, y, z per sensor"
        )
    if facing is not None and facing.shape != position.shape:
        raise InputError(
            f"{path}: orientation has the shape {facing.shape}; give it that of position"
        )
    rows = np.arange(len(position))
    in_order = tube is None or any(np.array_equal(tube, rows + first) for first in (0, 1))
    assumption = "tube_no does not follow the rows: hits were taken to give the row"
    return Measured(
        position * units.factor(unit, "m", str(path)),
        rows,
        facing=facing,
        format="WatChMaL .npz",
        notes=("a sensor's number is its row",),
        assumptions=() if in_order else (assumption,),
    )


def write(path: str | Path, detector: "Detector") -> None:
    """Write a detector's sensors in the user's frame.

    The row is the number, so the numbers can have no gaps.
    """
    numbers, geometry = detector.numbering.numbers, detector.geometry
    order = np.argsort(numbers)
    if not np.array_equal(numbers[order], np.arange(len(numbers))):
        raise InputError(
            f"{path}: WatChMaL numbers sensors by row, but these {len(numbers):,} run from "
            f"{numbers.min()} to {numbers.max()}; use the experiment's own geometry file, or save "
            "the detector as a TOML"
        )
    with atomic(path) as scratch, scratch.open("wb") as file:
        np.savez_compressed(
            file,
            position=100 * detector.positions_m()[order],
            orientation=detector.frame.direction_to_user(geometry.facing.rows())[order],
            tube_no=numbers[order] + 1,
        )


def _array(path: Path, archive: zipfile.ZipFile, name: str) -> np.ndarray | None:
    """One array, if it is there. Its type and size are checked before any of it is unpacked."""
    if f"{name}.npy" not in archive.namelist():
        return None
    with archive.open(f"{name}.npy") as member:
        is_old = npy.read_magic(member) == (1, 0)
        read_header = npy.read_array_header_1_0 if is_old else npy.read_array_header_2_0
        shape, _, dtype = read_header(member)
        if dtype.kind not in "iuf":
            raise InputError(
                f"{path}: {name} holds {dtype} values, and pickles are never opened; "
                "save it as numbers"
            )
        limits.SENSORS.check(int(np.prod(shape, dtype=float)) // 3, path)
        member.seek(0)
        return npy.read_array(member, allow_pickle=False).astype(float)
