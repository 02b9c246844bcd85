"""From the pytree back to settings, which build the same detector again."""

import dataclasses
from typing import Any

import numpy as np

from lumigrad.detector import spectra
from lumigrad.detector.measured import Measured
from lumigrad.detector.model import Detector
from lumigrad.detector.overrides import override
from lumigrad.detector.settings import Settings
from lumigrad.detector.subclasses import require_built_in
from lumigrad.errors import InputError
from lumigrad.geometry.vector import Vec
from lumigrad.optics.medium import Medium
from lumigrad.optics.spectrum import WAVELENGTHS_NM
from lumigrad.sensors.tubes import bulb_response


def settings_of(detector: Detector) -> Settings:
    """Settings that state every value, so they owe nothing to any preset.

    Unphysical values are refused.
    """
    if not isinstance(detector, Detector):
        raise InputError(
            f"expected a preset's name, a file or a Detector, but found {type(detector).__name__}"
        )
    require_built_in(detector)
    shape, frame = detector.geometry.shape, detector.frame
    geometry = {
        "shape": shape.name,
        **_plain(shape),
        "centre_m": frame.centre_m,
        "axes": frame.axes,
    }
    radius_m = _short(detector.geometry.radius_m)
    if not np.ptp(radius_m):
        geometry["sensor_radius_m"] = radius_m[0]
    measured = Measured(
        frame.point_to_user(_rows(detector.geometry.centre)).round(9) + 0.0,
        detector.numbering.numbers,
        radius_m,
        facing=frame.direction_to_user(_rows(detector.geometry.facing)).round(15) + 0.0,
        ignored=detector.numbering.ignored,
    )
    sections = {
        "geometry": geometry,
        "medium": _medium(detector.medium),
        "wall": _plain(detector.wall),
    }
    return override(
        Settings(), sections | {"sensors": _sensors(detector) | {"file": measured}}, "the detector"
    )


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
    if medium.scintillator is not None:
        spectrum = _spectrum(medium.scintillator.spectrum, spectra.EMISSION)
        keys["scintillator"] = _plain(medium.scintillator) | {"spectrum": spectrum}
    return keys


def _sensors(detector: Detector) -> dict[str, Any]:
    sensors, numbers = detector.sensors, detector.numbering.numbers
    keys = _plain(sensors.surface) | {
        "quantum_efficiency": _spectrum(sensors.quantum_efficiency, spectra.EFFICIENCY),
        "per_incident_photon": sensors.per_incident_photon,
        "window_ns": sensors.window_ns,
        "masked": numbers[~np.broadcast_to(np.asarray(sensors.live, bool), numbers.shape)].tolist(),
    }
    for key in (
        "transit_spread_ns",
        "charge_spread",
        "threshold_pe",
        "dark_rate_hz",
        "time_walk_ns",
    ):
        keys[key] = _short(getattr(sensors, key))
    for key in ("efficiency", "time_offset_ns"):
        values = np.broadcast_to(_short(getattr(sensors, key)), numbers.shape)
        keys[key] = {"sensor": numbers, "value": values} if np.ptp(values) else float(values[0])
    if sensors.angular_response is None:
        return keys | {"angular_response": "isotropic"}
    response = np.asarray(sensors.angular_response)
    return keys | {
        "angular_response": "bulb" if _same(bulb_response(), response) else _short(response)
    }


def _spectrum(values: Any, quantity: spectra.Quantity) -> Any:
    """The shortest description that is exact: a number, a model's name, or a table at every
    nanometre.
    """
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
    return np.array_equal(exact.astype(stored.dtype), stored)


def _short(values: Any) -> np.ndarray:
    """As doubles with no more digits than the values need: 0.05 rather than 0.05000000074505806."""
    return np.asarray(values).astype(str).astype(float)


def _rows(vectors: Vec) -> np.ndarray:
    return _short(np.column_stack([vectors.x, vectors.y, vectors.z]))


def _plain(module: Any) -> dict[str, Any]:
    return {
        field.name: _short(getattr(module, field.name)).tolist()
        for field in dataclasses.fields(module)
    }
