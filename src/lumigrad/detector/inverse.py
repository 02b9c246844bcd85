"""From the pytree back to settings, which build the same detector again."""

import dataclasses
from typing import Any

import equinox as eqx
import numpy as np

from lumigrad.detector import spectra
from lumigrad.detector.measured import Measured
from lumigrad.detector.model import Detector
from lumigrad.detector.overrides import override
from lumigrad.detector.settings import Settings
from lumigrad.detector.subclasses import require_built_in
from lumigrad.detector.tube_settings import OTHER_TYPES, PER_SENSOR
from lumigrad.errors import InputError
from lumigrad.geometry.outlines import Outlines
from lumigrad.geometry.vector import Vec
from lumigrad.optics.medium import Medium, Surface
from lumigrad.optics.spectrum import WAVELENGTHS_NM
from lumigrad.sensors.channels import Tube
from lumigrad.sensors.tubes import bulb_response


def settings_of(detector: Detector, place: str = "the detector") -> Settings:
    """Settings that state every value of a detector, and so owe nothing to any preset.

    Unphysical values are refused, and so is any part of a user's own class, in a message that
    `place` opens.
    """
    if not isinstance(detector, Detector):
        raise InputError(
            f"expected a preset's name, a file or a Detector, but found {type(detector).__name__}"
        )
    require_built_in(detector)
    geometry, frame = detector.geometry, detector.frame
    radius_m = _short(geometry.radius_m)
    outlines, type_of = geometry.outlines(), detector.sensors.type_of
    # Rounding undoes the error of the change of frame, and adding 0 turns -0 into 0.
    measured = Measured(
        position_m=frame.point_to_user(_rows(geometry.centre)).round(9) + 0.0,
        numbers=detector.numbering.numbers,
        radius_m=radius_m,
        facing=frame.direction_to_user(_rows(geometry.facing)).round(15) + 0.0,
        ignored=detector.numbering.ignored,
        module=outlines.module if outlines.dome_radius_m.any() else None,
        type_of=None if type_of is None else np.asarray(type_of),
    )
    sections = {
        "geometry": {
            "shape": geometry.shape.name,
            **_plain(geometry.shape),
            **dataclasses.asdict(frame),
            "sensor_radius_m": None if np.ptp(radius_m) else radius_m[0],
        },
        "medium": _medium(detector.medium) | _variation(detector),
        "wall": _surface(detector.wall),
        "sensors": _sensors(detector) | {"file": measured, "enlargement": geometry.enlargement},
    }
    if inner := detector.inner:
        sections["inner"] = _plain(inner.shape) | {"medium": _whole_medium(inner.medium)}
        if shell := inner.shell:
            thickness_m, medium = float(_short(shell.thickness_m)), _whole_medium(shell.medium)
            sections["inner"]["shell"] = {"thickness_m": thickness_m, "medium": medium}
    return override(Settings(), sections, place)


def _variation(detector: Detector) -> dict[str, Any]:
    if layers := detector.medium.layers:
        keys = _plain(layers)
        bottom_m, thickness_m, _ = map(keys.pop, ("bottom_m", "thickness_m", "up"))
        z_m = bottom_m + thickness_m * (np.arange(len(layers.absorption)) + 0.5)
        return {"layers": {"z_m": (z_m + detector.frame.centre_m[2]).round(9), **keys}}
    if field := detector.medium.field:
        keys = _plain(field)
        del keys["half_size_m"]
        return {"field": keys}
    return {}


def _whole_medium(medium: Medium) -> dict[str, Any]:
    """Keys that owe nothing to the medium outside."""
    return {"base": "water", **_medium(medium)}


def _medium(medium: Medium) -> dict[str, Any]:
    keys = {
        "rayleigh_m": _spectrum(medium.rayleigh_per_m, spectra.RAYLEIGH),
        "mie_m": _spectrum(medium.mie_per_m, spectra.MIE),
        "absorption_m": _spectrum(medium.absorption_per_m, spectra.ABSORPTION),
        "mie_asymmetry": _short(medium.mie_asymmetry),
        "index": _spectrum(medium.index, spectra.INDEX),
        "group_index": _spectrum(medium.group_index, spectra.GROUP_INDEX),
        "cherenkov_index": _spectrum(medium.cherenkov_index, spectra.INDEX),
        "density_g_per_cm3": medium.density_g_per_cm3,
    }
    if medium.mie_liu_share is not None:
        keys["mie_liu_share"] = _short(medium.mie_liu_share)
    if medium.scintillator is not None:
        spectrum = _spectrum(medium.scintillator.spectrum, spectra.EMISSION)
        keys["scintillator"] = _plain(medium.scintillator) | {"spectrum": spectrum}
        if (chances := medium.scintillator.reemission) is not None:
            keys["scintillator"]["reemission"] = _spectrum(chances, spectra.REEMISSION)
    return keys


def _surface(surface: Surface) -> dict[str, Any]:
    keys = _plain(surface)
    if (factors := surface.reflectivity_by_wavelength) is not None:
        keys["reflectivity_by_wavelength"] = _spectrum(factors, spectra.FACTOR)
    return keys


def _sensors(detector: Detector) -> dict[str, Any]:
    sensors, numbers = detector.sensors, detector.numbering.numbers
    outlines = detector.geometry.outlines()
    type_of = np.zeros(len(numbers)) if sensors.type_of is None else np.asarray(sensors.type_of)
    keys, *others = (
        _tube(tube) | _outline(outlines, type_of == number)
        for number, tube in enumerate(sensors.tubes)
    )
    keys |= dict(zip(OTHER_TYPES, others, strict=False))
    for key in PER_SENSOR:
        if (values := getattr(sensors, key)) is not None:
            keys[key] = _per_sensor(values, numbers)
    if sensors.trigger:
        keys["trigger_hits"], keys["trigger_window_ns"] = sensors.trigger
    live = np.broadcast_to(np.asarray(sensors.live, bool), numbers.shape)
    return keys | {"window_ns": sensors.response.window_ns, "masked": numbers[~live].tolist()}


def _tube(tube: Tube) -> dict[str, Any]:
    response = _plain(tube.response)
    del response["window_ns"]
    maps = {name: getattr(tube.type, name) for name in ("acceptance_map", "delay_map_ns")}
    return {
        **_surface(tube.type.surface),
        **response,
        **{name: _short(grid) for name, grid in maps.items() if grid is not None},
        "quantum_efficiency": _spectrum(tube.type.quantum_efficiency, spectra.EFFICIENCY),
        "per_incident_photon": tube.type.per_incident_photon,
        "angular_response": _angular_response(tube.type.angular_response),
    }


def _outline(outlines: Outlines, members: np.ndarray) -> dict[str, float | None]:
    dome_m, height_m = (float(_short(each[members].max(initial=0))) for each in outlines[1:])
    if dome_m:
        return {"dome_radius_m": dome_m, "dome_height_m": height_m or None}
    return {"bulb_height_m": height_m or None}


def _angular_response(factors: Any) -> str | np.ndarray:
    if factors is None:
        return "isotropic"
    return "bulb" if _same(bulb_response(), np.asarray(factors)) else _short(factors)


def _per_sensor(values: Any, numbers: np.ndarray) -> float | dict[str, np.ndarray]:
    """One number if all sensors have the same value, and otherwise a value for each."""
    values = np.broadcast_to(_short(values), numbers.shape)
    return {"sensor": numbers, "value": values} if np.ptp(values) else float(values[0])


def _spectrum(values: Any, quantity: spectra.Quantity) -> Any:
    """The shortest setting that is exact: a number, a model's name, or a full table."""
    values = np.broadcast_to(values, WAVELENGTHS_NM.shape)
    written = _lengths(values) if quantity.is_length else _short(values)
    if np.all(values == values[0]):
        return float(written[0])
    for name, model in quantity.models.items():
        if _same(model(WAVELENGTHS_NM), values):
            return name
    return {"wavelength_nm": WAVELENGTHS_NM, "value": written}


def _lengths(rates: np.ndarray) -> np.ndarray:
    """The inverse of each rate, in the fewest digits that give the rate back."""
    with np.errstate(divide="ignore"):
        lengths = exact = 1 / (rates.astype(float) + 0.0)
        for digits in range(9, 3, -1):
            rounded = np.array([float(f"{length:.{digits}g}") for length in exact])
            lengths = np.where((1 / rounded).astype(rates.dtype) == rates, rounded, lengths)
    return lengths


def _same(exact: np.ndarray, stored: np.ndarray) -> bool:
    """Whether `stored` is `exact`, rounded to the precision in which it is stored."""
    return np.array_equal(exact.astype(stored.dtype), stored)


def _short(values: Any) -> np.ndarray:
    """Doubles with no more digits than the values need: 0.05 rather than 0.05000000074505806."""
    return np.asarray(values).astype(str).astype(float)


def _rows(vectors: Vec) -> np.ndarray:
    return _short(np.column_stack([vectors.x, vectors.y, vectors.z]))


def _plain(module: Any) -> dict[str, Any]:
    """The fields of a module that holds only numbers, as Python's floats, lists and dicts."""
    values = {field.name: getattr(module, field.name) for field in dataclasses.fields(module)}
    return {
        name: _plain(value) if isinstance(value, eqx.Module) else _short(value).tolist()
        for name, value in values.items()
        if value is not None
    }
