"""From the settings of each type of sensor to bulbs and modules on a wall, in NumPy."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from lumigrad.detector.measured import Measured
from lumigrad.detector.tube_settings import OTHER_TYPES, SensorSettings, TubeSettings
from lumigrad.errors import InputError
from lumigrad.geometry.outlines import NO_MODULE, Outlines, SolidTable

_SECTIONS = ("sensors", *(f"sensors.{name}" for name in OTHER_TYPES))

Mounts = Callable[[int, float], tuple[np.ndarray, np.ndarray]]
"""Gives the places and the normals of so many solids that take up such a radius."""


class Mounted(NamedTuple):
    """One row for each sensor."""

    position_m: np.ndarray
    radius_m: np.ndarray
    facing: np.ndarray
    outlines: Outlines
    type_of: np.ndarray


def outlines_of(
    tubes: Sequence[TubeSettings], type_of: np.ndarray, module: np.ndarray, radius_m: np.ndarray
) -> Outlines:
    """`module` tells apart the modules of each type. No bulb stands higher than its radius."""
    dome_m = np.array([tube.dome_radius_m or 0.0 for tube in tubes])[type_of]
    dome_height_m = np.array([tube.dome_height_m or 0.0 for tube in tubes])[type_of]
    bulb_m = np.array([tube.bulb_height_m or 0.0 for tube in tubes])[type_of]
    # Each module is named after its first row, whatever a file called it.
    _, first, member = np.unique(
        module * len(tubes) + type_of, return_index=True, return_inverse=True
    )
    module = first[member]
    height_m = np.where(dome_m > 0, np.minimum(dome_height_m, dome_m), np.minimum(bulb_m, radius_m))
    return Outlines(np.where(dome_m > 0, module, NO_MODULE), dome_m, height_m)


def types_in(measured: Measured, sensors: SensorSettings) -> np.ndarray:
    """Each measured sensor's type. One that the settings do not describe counts as the first."""
    if measured.type_of is None:
        return np.zeros(len(measured.numbers), int)
    return np.where(measured.type_of < len(sensors.tubes), measured.type_of, 0)


def modules_in(
    measured: Measured, sensors: SensorSettings, type_of: np.ndarray, assumptions: list[str]
) -> np.ndarray:
    """Each measured sensor's module. Where a file names none, they follow each other in turn."""
    unnamed = np.full(len(type_of), NO_MODULE)
    module = unnamed if measured.module is None else measured.module.copy()
    for number, tube in enumerate(sensors.tubes):
        rows = np.flatnonzero(type_of == number)
        if not tube.dome_radius_m or not len(rows):
            continue
        if measured.facing is None or (NO_MODULE in module[rows] and not tube.module_rings):
            raise InputError(
                f"{_SECTIONS[number]}.dome_radius_m: {measured.source} must give each tube's "
                'direction and module; add those columns, or set dome_radius_m = "none"'
            )
        if NO_MODULE in module[rows] and tube.module_rings:
            count = int(sum(tube.module_rings.tubes))
            module[rows] = np.arange(len(rows)) // count
            assumptions.append(f"the file names no modules: each {count} tubes in turn make one")
    return module


def require_domes(measured: Measured, table: SolidTable, outlines: Outlines) -> None:
    """Refuse modules whose tubes do not look outward from under one dome."""
    assert measured.facing is not None
    offset_m = measured.position_m - table.centre_m[table.solid]
    along_m = np.sum(offset_m * measured.facing, axis=1)
    aside_m = np.linalg.norm(offset_m - along_m[:, None] * measured.facing, axis=1)
    dome_m = outlines.dome_radius_m
    is_under = (along_m > 0.1 * dome_m) & (along_m < 1.05 * dome_m) & (aside_m < 0.1 * dome_m)
    is_few = np.bincount(table.solid)[table.solid] <= 64
    if (strays := (dome_m > 0) & ~(is_under & is_few)).any():
        raise InputError(
            f"{measured.source}: sensor {measured.numbers[strays][0]} and the rest of its module "
            f"are not up to 64 tubes that look outward from under a dome of "
            f"{dome_m[strays][0]:g} m; "
            'check the modules and dome_radius_m, or set it to "none" for tubes on their own'
        )


def mounted(sensors: SensorSettings, count: int, radius_m: float, mounts: Mounts) -> Mounted:
    """A regular layout with `count` sensors of the first type, and the others spread among them.

    Each type's sensors are rounded down to whole modules.
    """
    counts, radii_m = [count], [radius_m]
    for name in OTHER_TYPES:
        if tube := getattr(sensors, name):
            if not (tube.sensors and tube.sensor_radius_m):
                raise InputError(
                    f"sensors.{name}: a regular layout needs its sensors and sensor_radius_m; "
                    "give both, or a file of sensors with the column sensor_type"
                )
            counts.append(tube.sensors)
            radii_m.append(tube.sensor_radius_m)
    tubes = sensors.tubes
    facings = list(map(_facings, tubes, _SECTIONS))
    solids = [max(count // len(own), 1) for count, own in zip(counts, facings, strict=True)]
    foot_m, normal = mounts(sum(solids), max(map(_footprint_m, tubes, radii_m)))
    solid_type = _spread(solids)

    parts = []
    for number, own in enumerate(facings):
        places = np.flatnonzero(solid_type == number)
        facing = normal[places] if len(own) == 1 else _turned(own, normal[places])
        parts.append((np.repeat(places, len(own)), facing))
    solid, facing = map(np.concatenate, zip(*parts, strict=True))
    type_of = solid_type[solid]
    sensor_radius_m = np.array(radii_m)[type_of]
    outlines = outlines_of(tubes, type_of, solid, sensor_radius_m)
    centre_m = foot_m[solid] - outlines.sunk_m(sensor_radius_m)[:, None] * normal[solid]
    position_m = centre_m + outlines.dome_radius_m[:, None] * facing
    return Mounted(position_m, sensor_radius_m, facing, outlines, type_of)


def _facings(tube: TubeSettings, section: str) -> np.ndarray:
    """Where the tubes of one solid look, with its axis as the first coordinate."""
    if not tube.dome_radius_m:
        return np.eye(3)[:1]
    if not tube.module_rings:
        raise InputError(
            f"{section}.module_rings is missing; a regular layout of modules needs it, "
            "as in {angle_deg = [0, 18, 36], tubes = [1, 6, 12]}"
        )
    counts = np.array(tube.module_rings.tubes, int)
    polar = np.radians(np.repeat(tube.module_rings.angle_deg, counts))
    turns = [np.arange(count) / count for count in counts]
    if polar.max() > np.pi / 2:  # The rings of a whole sphere are close, and so are staggered.
        turns = [turn + ring % 2 / (2 * len(turn)) for ring, turn in enumerate(turns)]
    azimuth = 2 * np.pi * np.concatenate(turns)
    across = np.sin(polar) * [np.cos(azimuth), np.sin(azimuth)]
    return np.vstack([np.cos(polar), across]).T


def _turned(facings: np.ndarray, normals: np.ndarray) -> np.ndarray:
    """The same about each of some normals, one module after another."""
    second = np.cross(normals, np.eye(3)[np.abs(normals).argmin(axis=1)])
    second /= np.linalg.norm(second, axis=1, keepdims=True)
    axes = np.stack([normals, second, np.cross(normals, second)], axis=1)
    return (facings @ axes).reshape(-1, 3)


def _footprint_m(tube: TubeSettings, radius_m: float) -> float:
    """The radius that one solid takes up on the wall."""
    if not tube.dome_radius_m:
        return radius_m
    height_m = min(tube.dome_height_m or np.inf, tube.dome_radius_m)
    return float(np.sqrt(height_m * (2 * tube.dome_radius_m - height_m)))


def _spread(counts: list[int]) -> np.ndarray:
    """A type for each of some places in turn, so that every type is spread evenly."""
    turns = np.concatenate([(np.arange(count) + 0.5) / count for count in counts])
    return np.repeat(np.arange(len(counts)), counts)[np.argsort(turns, kind="stable")]
