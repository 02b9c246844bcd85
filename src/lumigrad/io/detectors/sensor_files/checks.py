"""What has to hold for the sensors of any file."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from lumigrad.detector.measured import Measured
from lumigrad.detector.values import MAX_SIZE_M
from lumigrad.errors import InputError
from lumigrad.io import limits

_MOST_IN_ONE_PLACE = 8


def checked(found: Measured, path: Path) -> Measured:
    """The same sensors in the order of their numbers, with normals of unit length."""
    numbers = found.numbers
    if not len(numbers):
        raise InputError(
            f"{path}: found no sensors in this {found.format}; "
            "check that it is the right file, and whole"
        )
    limits.SENSORS.check(len(numbers), path)

    def require(good: np.ndarray, complaint: str) -> None:
        if not good.all():
            raise InputError(f"{path}: sensor {numbers[np.argmin(good)]} {complaint}")

    listed, counts = np.unique(np.concatenate([numbers, found.ignored]), return_counts=True)
    if counts.max() > 1:
        raise InputError(
            f"{path}: sensor {listed[counts.argmax()]} is listed {counts.max()} times; "
            "keep one of them"
        )
    require(numbers >= 0, "has a negative number; count from 0")
    from_origin_m = np.abs(found.position_m).max(axis=1)
    require(from_origin_m < 1e9, "has no finite position within 1e9 m; correct it")
    from_middle_m = np.abs(found.position_m - np.median(found.position_m, axis=0)).max(axis=1)
    require(
        from_middle_m < MAX_SIZE_M / 4,
        f"is over {MAX_SIZE_M / 4e3:g} km from the rest; check it, and the unit",
    )
    twins = _twins(found, path)
    if found.radius_m is not None:
        require(
            (found.radius_m >= 1e-4) & (found.radius_m < 1e3),
            "has no radius from 0.1 mm to 1 km; correct it",
        )

    # Directions that are all zero stand for none.
    facing = found.facing if found.facing is not None and found.facing.any() else None
    if facing is not None:
        require(
            np.abs(facing).max(axis=1) < 1e100, "has a direction that is not finite; correct it"
        )
        length = np.linalg.norm(facing, axis=1, keepdims=True)
        require(length[:, 0] > 0, "has a direction of zero length; correct it")
        facing = np.where(np.abs(length - 1) < 1e-5, facing, facing / length)

    order = np.argsort(numbers)
    return replace(
        found,
        source=str(path),
        tubes=found.tubes and replace(found.tubes, source=str(path)),
        numbers=numbers[order],
        position_m=found.position_m[order],
        radius_m=None if found.radius_m is None else found.radius_m[order],
        facing=None if facing is None else facing[order],
        module=None if found.module is None else found.module[order],
        type_of=None if found.type_of is None else found.type_of[order],
        ignored=np.sort(found.ignored),
        assumptions=found.assumptions + twins,
    )


def _twins(found: Measured, path: Path) -> tuple[str, ...]:
    """A note on sensors that share a place, to 10 micrometres, as a few in real tables do.

    Many in one place, or a twin for every sensor, mean placeholders or the wrong columns.
    """
    rounded_m = found.position_m.round(5) + 0.0
    _, place, counts = np.unique(rounded_m, axis=0, return_inverse=True, return_counts=True)
    if counts.max() == 1:
        return ()
    first, second, *_ = np.sort(found.numbers[place == counts.argmax()])
    others = np.count_nonzero(counts[place] > 1) - 2
    twins = f"sensors {first} and {second} are in the same place"
    twins += f", and {others:,} more share a place too" if others else ""
    if counts.max() > _MOST_IN_ONE_PLACE or 2 * len(counts) <= len(place):
        raise InputError(
            f"{path}: {twins}; remove those that do not exist, or name the right columns or table "
            "under [sensors] in a detector TOML"
        )
    return (f"{twins}: all are kept; if one records nothing, list it in [sensors] masked",)
