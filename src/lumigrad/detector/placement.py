"""Where the wall and the sensors of some settings stand. In NumPy, so that describing a detector needs no JAX."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from lumigrad.detector import spectra
from lumigrad.detector.settings import MAX_SENSORS, GeometrySettings, MediumSettings, Settings
from lumigrad.errors import InputError
from lumigrad.geometry import patterns
from lumigrad.geometry.tank import Tank


@dataclass(frozen=True, eq=False)
class Placement:
    """Positions and directions are in the tank's own frame."""

    tank: Tank
    position_m: np.ndarray
    radius_m: np.ndarray
    facing: np.ndarray | None
    numbers: np.ndarray
    ignored: np.ndarray
    notes: tuple[str, ...] = ()


def place(settings: Settings) -> Placement:
    geometry: Any = settings.geometry
    if geometry.shape == "strings":
        position_m = _string_array(geometry)
        reach_m = np.hypot(position_m[:, 0], position_m[:, 1]).max()
        margin_m = geometry.sensor_radius_m + open_margin_m(settings.medium)
        half_size_m = np.array([reach_m, reach_m, position_m[:, 2].max()]) + margin_m
        tank = _as_given(Tank("strings", half_size_m), geometry)
    else:
        tank = _as_given(Tank(geometry.shape, np.zeros(3)), geometry)
        position_m = _on_wall(tank, geometry.sensors, geometry.sensor_radius_m)
    count = len(position_m)
    radius_m = np.full(count, geometry.sensor_radius_m)
    return Placement(tank, position_m.round(6), radius_m, None, np.arange(count), np.zeros(0, int))


def open_margin_m(medium: MediumSettings) -> float:
    """How far an array's volume extends beyond its modules: two diffusion lengths of its clearest light."""
    nm = np.arange(300.0, 601.0, 10.0)
    absorption = spectra.ABSORPTION.evaluate(medium.absorption_m, nm)
    scattering = spectra.RAYLEIGH.evaluate(medium.rayleigh_m, nm)
    scattering = scattering + spectra.MIE.evaluate(medium.mie_m, nm) * (1 - medium.mie_asymmetry)
    decay_per_m = np.sqrt(3 * absorption * (absorption + scattering)).min()
    return float(np.ceil(2 / max(decay_per_m, 2 / 300)))


def _as_given(tank: Tank, geometry: GeometrySettings) -> Tank:
    """The tank, with whatever the settings say of its size and place."""
    half_size_m = tank.half_size_m.copy()
    if geometry.size_m is not None:
        half_size_m[:] = np.array(geometry.size_m) / 2
    if geometry.radius_m is not None:
        half_size_m[: 3 if tank.shape == "sphere" else 2] = geometry.radius_m
    if geometry.height_m is not None:
        half_size_m[2] = geometry.height_m / 2
    centre_m, axes = np.array(geometry.centre_m or tank.centre_m), np.array(geometry.axes or tank.axes)
    return replace(tank, half_size_m=half_size_m, centre_m=centre_m, axes=axes)


def _on_wall(tank: Tank, count: int, sensor_radius_m: float) -> np.ndarray:
    if tank.half_size_m.min() < patterns.EDGE_RADII * sensor_radius_m:
        raise InputError(
            f"geometry: a sensor of radius {sensor_radius_m:g} m is too large for a tank that is "
            f"{2 * tank.half_size_m.min():g} m across; give sensor_radius_m and the tank's size in metres"
        )
    sizes: Any = tank.sizes()
    pattern = {
        "cylinder": partial(patterns.on_cylinder, sensor_radius_m=sensor_radius_m),
        "box": partial(patterns.on_box, sensor_radius_m=sensor_radius_m),
        "sphere": partial(patterns.on_sphere),
    }[tank.shape]
    return patterns.without_overlap(partial(pattern, **sizes), count, sensor_radius_m)


def _string_array(geometry: Any) -> np.ndarray:
    count = geometry.strings * geometry.modules_per_string
    if count > MAX_SENSORS:
        raise InputError(f"geometry: {count:,} modules are beyond the limit of {MAX_SENSORS:,}; use fewer")
    for key in ("string_spacing_m", "module_spacing_m"):
        if getattr(geometry, key) < 2 * geometry.sensor_radius_m:
            raise InputError(
                f"geometry.{key}: modules of radius {geometry.sensor_radius_m:g} m would overlap; "
                f"space them at least {2 * geometry.sensor_radius_m:g} m apart"
            )
    return patterns.on_strings(
        geometry.strings, geometry.string_spacing_m, geometry.modules_per_string, geometry.module_spacing_m
    )
