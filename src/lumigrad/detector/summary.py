"""What some settings amount to, as plain values for people and for JSON."""

from typing import Any

import numpy as np

from lumigrad.detector import spectra
from lumigrad.detector.placement import place
from lumigrad.detector.settings import Settings

WAVELENGTH_NM = 400.0
"""Where spectra are quoted."""

_MEANINGLESS = {
    "cylinder": ("axes",),
    "sphere": ("axis", "axes"),
    "box": (),
    "strings": ("axes", "coverage"),
}
"""The keys that the summary of each shape leaves out."""


def summarise(settings: Settings) -> dict[str, Any]:
    """The tank, its sensors and its optics, and whatever was assumed about a sensor file.

    Positions and directions are in the user's frame. An infinite length is None.
    """
    placed = place(settings)
    tank = placed.tank
    measured = settings.sensors.file
    masked = np.isin(placed.numbers, settings.sensors.masked)
    covered_m2 = np.pi * np.sum(placed.radius_m[~masked] ** 2)
    summary = {
        "shape": tank.shape,
        "sensors": int(np.sum(~masked)),
        **tank.sizes(),
        "centre_m": tank.centre_m.tolist(),
        "axis": tank.axes[2].tolist(),
        "axes": tank.axes.tolist(),
        "masked": int(masked.sum()),
        "ignored": len(placed.ignored),
        "sensor_radius_m": float(np.median(placed.radius_m)),
        "sensor_radius_range_m": [float(placed.radius_m.min()), float(placed.radius_m.max())],
        "coverage": float(covered_m2 / tank.area_m2()),
        "optics": _optics(settings),
        "format": measured.format if measured else None,
        "notes": list(measured.notes) if measured else [],
        "assumptions": list(placed.assumptions),
    }
    if inner := settings.inner:
        summary["inner"] = {"radius_m": inner.radius_m, "medium": inner.medium.base}
    return {key: value for key, value in summary.items() if key not in _MEANINGLESS[tank.shape]}


def _optics(settings: Settings) -> dict[str, Any]:
    medium, sensors = settings.medium, settings.sensors

    def quoted(quantity: spectra.Quantity, spectrum: spectra.Spectral) -> float:
        return float(quantity.evaluate(spectrum, np.array([WAVELENGTH_NM]))[0])

    def length_m(rate_per_m: float) -> float | None:
        return 1 / rate_per_m if rate_per_m else None

    quantum_efficiency = quoted(spectra.EFFICIENCY, sensors.quantum_efficiency)
    return {
        "wavelength_nm": WAVELENGTH_NM,
        "absorption_m": length_m(quoted(spectra.ABSORPTION, medium.absorption_m)),
        "rayleigh_m": length_m(quoted(spectra.RAYLEIGH, medium.rayleigh_m)),
        "mie_m": length_m(quoted(spectra.MIE, medium.mie_m)),
        "index": quoted(spectra.INDEX, medium.index),
        "quantum_efficiency": sensors.light_scale * quantum_efficiency,
        "photons_per_mev": medium.scintillator.photons_per_mev if medium.scintillator else 0.0,
        "density_g_per_cm3": medium.density_g_per_cm3,
        "transit_spread_ns": sensors.transit_spread_ns,
        "jitter_ns": float(np.interp(1, *sensors.jitter_ns)) if sensors.jitter_ns else 0.0,
        "time_walk_ns": sensors.time_walk_ns,
        "saturation_pe": sensors.saturation_pe,
        "dark_rate_hz": sensors.dark_rate_hz,
    }
