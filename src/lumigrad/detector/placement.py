"""Where the wall and the sensors of some settings stand.

It is all in NumPy, so that describing a detector needs no JAX.
"""

from dataclasses import dataclass, replace
from functools import lru_cache, partial
from typing import Any

import numpy as np

from lumigrad.detector import mounting, spectra
from lumigrad.detector.measured import Measured
from lumigrad.detector.overrides import SIZE_KEYS
from lumigrad.detector.settings import GeometrySettings, MediumSettings, Settings
from lumigrad.detector.values import MAX_SENSORS, PerSensor
from lumigrad.errors import InputError
from lumigrad.geometry import patterns
from lumigrad.geometry.outlines import NO_MODULE, Outlines, SolidTable
from lumigrad.geometry.survey import clear_bare_faces, enclose, survey
from lumigrad.geometry.tank import Tank
from lumigrad.sensors.tubes import COMMON_RADII_M


@dataclass(frozen=True, eq=False)
class Placement:
    """A tank and its sensors. Positions and directions are (n, 3), in the tank's own frame."""

    tank: Tank
    position_m: np.ndarray
    radius_m: np.ndarray
    numbers: np.ndarray
    ignored: np.ndarray
    outlines: Outlines
    type_of: np.ndarray
    facing: np.ndarray | None = None
    """None stands for the normal of the wall."""
    assumptions: tuple[str, ...] = ()


def place(settings: Settings) -> Placement:
    """Lay the sensors out, and refuse whatever in the settings does not fit them."""
    sensors = settings.sensors
    placed = _regular(settings) if sensors.file is None else _around(sensors.file, settings)
    reach_m = placed.outlines.curvature_m(placed.radius_m)
    hidden = placed.tank.depth_m(placed.position_m) <= -reach_m
    if hidden.any():
        raise InputError(
            f"geometry: sensor {placed.numbers[hidden][0]} is outside the {placed.tank.shape}; "
            "enlarge it, or leave its size out to have it derived from the sensors"
        )
    named = {key: value.sensor for key, value in sensors if isinstance(value, PerSensor)}
    named["masked"] = np.array(sensors.masked, np.int64)
    for key, numbers in named.items():
        strangers = np.setdiff1d(numbers, np.concatenate([placed.numbers, placed.ignored]))
        if len(strangers):
            raise InputError(
                f"sensors.{key}: sensor {strangers[0]} is not in the detector, whose sensors run "
                f"from {placed.numbers.min()} to {placed.numbers.max()}; "
                "check the numbers, and count from 0"
            )
    if placed.facing is None and placed.tank.shape == "strings":
        downward = np.tile([0.0, 0.0, -1.0], (len(placed.numbers), 1))
        return replace(placed, facing=downward)
    return placed


def shape_of(measured: Measured, shape: str | None = None) -> str:
    """The shape that measured positions get, unless the user names one."""
    return shape or ("strings" if measured.medium else _surveyed(measured, None).shape)


def _regular(settings: Settings) -> Placement:
    """Sensors in a regular pattern on the wall, or on strings."""
    geometry: Any = settings.geometry
    tank = Tank(geometry.shape, np.zeros(3))
    if geometry.shape == "strings":
        places_m = _string_array(geometry)
        tank = enclose(tank, places_m, recentre=False)
        tank = _with_open_margin(tank, geometry.sensor_radius_m, settings.medium)
        rings = settings.sensors.dome_radius_m and settings.sensors.module_rings
        count = len(places_m) * int(sum(rings.tubes) if rings else 1)
        if settings.sensors.type_2:
            raise InputError(
                "sensors.type_2: regular strings have one type of sensor; "
                "list the sensors in a file, with the column sensor_type"
            )
    else:
        count = geometry.sensors

    def mounts(solids: int, footprint_m: float) -> tuple[np.ndarray, np.ndarray]:
        if geometry.shape == "strings":
            return places_m, np.tile([0.0, 0.0, -1.0], (solids, 1))
        wall = _sized(tank, geometry)
        foot_m = _on_wall(wall, solids, footprint_m).round(6)
        return foot_m, wall.inward(foot_m)

    made = mounting.mounted(settings.sensors, count, geometry.sensor_radius_m, mounts)
    return Placement(
        tank=_sized(_moved(tank, geometry), geometry),
        position_m=made.position_m.round(6),
        radius_m=made.radius_m,
        numbers=np.arange(len(made.radius_m)),
        ignored=np.zeros(0, int),
        outlines=made.outlines,
        type_of=made.type_of,
        facing=None if made.outlines.is_plain else made.facing.round(7),
    )


def _around(measured: Measured, settings: Settings) -> Placement:
    """Sensors from a file, in a tank that is derived from them where the settings are silent."""
    geometry, sensors = settings.geometry, settings.sensors
    assumptions = list(measured.assumptions)
    radius_m = sensor_radii(measured, geometry.sensor_radius_m, assumptions)
    type_of = mounting.types_in(measured, sensors)
    module = mounting.modules_in(measured, sensors, type_of, assumptions)
    outlines = mounting.outlines_of(sensors.tubes, type_of, module, radius_m)
    if (alone := outlines.module == NO_MODULE).any():
        on_their_own = replace(measured, position_m=measured.position_m[alone])
        _check_overlap(on_their_own, radius_m[alone], assumptions)

    shape = shape_of(measured, geometry.shape)
    stated = all(getattr(geometry, key) for key in (*SIZE_KEYS[shape], "centre_m", "axes"))
    tank = Tank(shape, np.zeros(3)) if stated else _derived_tank(measured, radius_m, settings)
    tank = _sized(_moved(tank, geometry), geometry)
    facing = None if measured.facing is None else (measured.facing @ tank.axes.T).round(12)
    if facing is not None and shape != "strings" and not stated:
        facing = _looking_in(tank, measured.position_m, radius_m, facing, assumptions)

    if not outlines.is_plain:
        looking = tank.inward(tank.local(measured.position_m)) if facing is None else facing
        measured = replace(measured, facing=looking @ tank.axes)
        table = SolidTable.of(measured.position_m, radius_m, looking @ tank.axes, outlines)
        mounting.require_domes(measured, table, outlines)
        if shape != "strings" and not stated:
            # The wall is where bulbs and domes stand on it, and not at their centres.
            feet = replace(measured, position_m=table.foot_m)
            shaped = settings.model_copy(
                update={"geometry": geometry.model_copy(update={"shape": shape})}
            )
            tank = _sized(_moved(_derived_tank(feet, table.radius_m, shaped), geometry), geometry)
            facing = None if facing is None else (measured.facing @ tank.axes.T).round(12)

    return Placement(
        tank=tank,
        position_m=tank.local(measured.position_m).round(6),
        radius_m=radius_m,
        numbers=measured.numbers,
        ignored=measured.ignored,
        outlines=outlines,
        type_of=type_of,
        facing=facing,
        assumptions=tuple(assumptions),
    )


def _looking_in(
    tank: Tank, position_m: np.ndarray, radius_m: np.ndarray, facing: np.ndarray, notes: list[str]
) -> np.ndarray:
    """Directions in the tank's frame, with any that point into the wall turned round."""
    local_m = tank.local(position_m)
    on_wall = tank.depth_m(local_m) < radius_m
    outward = on_wall & (np.sum(facing * tank.inward(local_m), axis=1) < -0.5)
    if outward.any():
        notes.append(
            f"{outward.sum():,} normals point outward, into the wall: they were turned inward"
        )
    return np.where(outward[:, None], -facing, facing)


def _derived_tank(measured: Measured, radius_m: np.ndarray, settings: Settings) -> Tank:
    """The tank that just holds the measured sensors, about any centre and axes that are given."""
    geometry = settings.geometry
    tank = _surveyed(measured, geometry.shape or ("strings" if measured.medium else None))
    only_turned = geometry.centre_m is None and geometry.axes is not None
    tank = enclose(_moved(tank, geometry), measured.position_m, recentre=only_turned)
    if tank.shape == "strings":
        return _with_open_margin(tank, radius_m.max(), settings.medium)
    tank = clear_bare_faces(tank, measured.position_m, radius_m)
    return replace(tank, half_size_m=tank.half_size_m.round(6))


def _surveyed(measured: Measured, shape: str | None) -> Tank:
    """`survey`, remembered, because loading one file asks for it several times."""
    return _remembered_survey(np.asarray(measured.position_m, float).tobytes(), shape)


@lru_cache(maxsize=4)
def _remembered_survey(positions: bytes, shape: str | None) -> Tank:
    return survey(np.frombuffer(positions).reshape(-1, 3), shape)


def sensor_radii(measured: Measured, given_m: float | None, assumptions: list[str]) -> np.ndarray:
    """Each sensor's radius: the user's, or else the file's, or else a guess."""
    if given_m is None and measured.radius_m is not None:
        return measured.radius_m
    return np.full(len(measured.numbers), given_m or _guess_radius_m(measured, assumptions))


def _gaps_m(measured: Measured) -> np.ndarray:
    """The distance from each sensor to the nearest one that is not in the very same place."""
    places_m, place = np.unique(measured.position_m.round(5), axis=0, return_inverse=True)
    return patterns.neighbour_distance_m(places_m)[place]


def _check_overlap(measured: Measured, radius_m: np.ndarray, assumptions: list[str]) -> None:
    """Refuse radii with which most sensors overlap, and count the sensors if only some do."""
    gaps_m = _gaps_m(measured)
    if np.mean(gaps_m < 1.5 * radius_m) > 0.5:
        raise InputError(
            f"{measured.source}: sensors of radius {np.median(radius_m):.4g} m would overlap, "
            f"being {np.median(gaps_m):.4g} m apart; "
            "check [sensors] unit and [geometry] sensor_radius_m in a detector TOML"
        )
    if overlapping := np.count_nonzero(gaps_m < 1.9 * radius_m):
        assumptions.append(
            f"{overlapping:,} sensors overlap a neighbour: "
            "light goes to the one that it meets first"
        )


def _guess_radius_m(measured: Measured, assumptions: list[str]) -> float:
    """The base detector's radius if it fits between the neighbours, or else a smaller tube's."""
    room_m = 0.505 * np.quantile(_gaps_m(measured), 0.01, method="lower")
    likely_m = measured.likely_radius_m or COMMON_RADII_M[0]
    fitting_m = (radius_m for radius_m in (likely_m, *COMMON_RADII_M) if radius_m <= room_m)
    guess_m = next(fitting_m, max(0.9 * room_m, 1e-4))
    why = (
        "that of the base detector" if guess_m == likely_m else "the largest common tube that fits"
    )
    assumptions.append(
        f"the file gives no sensor size: the radius was taken as {guess_m:.4g} m, {why}; "
        "set [geometry] sensor_radius_m if it is not"
    )
    return guess_m


def _with_open_margin(tank: Tank, sensor_radius_m: float, medium: MediumSettings) -> Tank:
    """An array's volume, widened by two diffusion lengths of its clearest light, up to 300 m."""
    nm = np.arange(300.0, 601.0, 10.0)
    absorption = spectra.ABSORPTION.evaluate(medium.absorption_m, nm)
    effective_mie = spectra.MIE.evaluate(medium.mie_m, nm) * (1 - medium.mie_asymmetry)
    scattering = spectra.RAYLEIGH.evaluate(medium.rayleigh_m, nm) + effective_mie
    decay_per_m = np.sqrt(3 * absorption * (absorption + scattering)).min()
    margin_m = sensor_radius_m + np.ceil(2 / max(decay_per_m, 2 / 300))
    return replace(tank, half_size_m=np.ceil(tank.half_size_m + margin_m))


def _moved(tank: Tank, geometry: GeometrySettings) -> Tank:
    """The tank, with whatever the settings say of its place."""
    return replace(
        tank,
        centre_m=np.array(geometry.centre_m or tank.centre_m),
        axes=np.array(geometry.axes or tank.axes),
    )


def _sized(tank: Tank, geometry: GeometrySettings) -> Tank:
    """The tank, with whatever the settings say of its size."""
    half_size_m = tank.half_size_m.copy()
    if geometry.size_m is not None:
        half_size_m[:] = np.array(geometry.size_m) / 2
    if geometry.radius_m is not None:
        half_size_m[: 3 if tank.shape == "sphere" else 2] = geometry.radius_m
    if geometry.height_m is not None:
        half_size_m[2] = geometry.height_m / 2
    return replace(tank, half_size_m=half_size_m)


def _on_wall(tank: Tank, count: int, sensor_radius_m: float) -> np.ndarray:
    """The (count, 3) positions of the regular pattern on a tank's wall."""
    if tank.half_size_m.min() < patterns.EDGE_RADII * sensor_radius_m:
        raise InputError(
            f"geometry: a sensor of radius {sensor_radius_m:g} m is too large for a tank that is "
            f"{2 * tank.half_size_m.min():g} m across; "
            "give sensor_radius_m and the tank's size in metres"
        )
    pattern: Any = {
        "cylinder": partial(patterns.on_cylinder, sensor_radius_m=sensor_radius_m),
        "box": partial(patterns.on_box, sensor_radius_m=sensor_radius_m),
        "sphere": patterns.on_sphere,
    }[tank.shape]
    return patterns.without_overlap(partial(pattern, **tank.sizes()), count, sensor_radius_m)


def _string_array(geometry: Any) -> np.ndarray:
    """The (n, 3) positions of the modules of a regular array."""
    count = geometry.strings * geometry.modules_per_string
    if count > MAX_SENSORS:
        raise InputError(
            f"geometry: {count:,} modules are beyond the limit of {MAX_SENSORS:,}; use fewer"
        )
    for key in ("string_spacing_m", "module_spacing_m"):
        if getattr(geometry, key) < 2 * geometry.sensor_radius_m:
            raise InputError(
                f"geometry.{key}: modules of radius {geometry.sensor_radius_m:g} m would overlap; "
                f"space them at least {2 * geometry.sensor_radius_m:g} m apart"
            )
    return patterns.on_strings(
        geometry.strings,
        geometry.string_spacing_m,
        geometry.modules_per_string,
        geometry.module_spacing_m,
    )
