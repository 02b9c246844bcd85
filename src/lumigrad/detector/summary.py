"""What some settings amount to, as plain values for people and for JSON."""

from typing import Any

import numpy as np

from lumigrad.detector import spectra
from lumigrad.detector.placement import place
from lumigrad.detector.settings import Settings
from lumigrad.geometry.tank import Tank

WAVELENGTH_NM = 400.0
"""Where spectra are quoted."""


def summarise(settings: Settings) -> dict[str, Any]:
    """Positions and directions are in the user's frame. An infinite length is None."""
    placed = place(settings)
    tank, measured = placed.tank, settings.sensors.file
    masked = np.isin(placed.numbers, settings.sensors.masked)
    summary: dict[str, Any] = {"shape": tank.shape, "sensors": int(np.sum(~masked)), **tank.sizes()}
    summary["centre_m"] = tank.centre_m.tolist()
    if tank.shape != "sphere":
        summary |= {"axis": tank.axes[2].tolist()} | (
            {"axes": tank.axes.tolist()} if tank.shape == "box" else {}
        )
    summary |= {
        "masked": int(masked.sum()),
        "ignored": len(placed.ignored),
        "sensor_radius_m": float(np.median(placed.radius_m)),
        "sensor_radius_range_m": [float(placed.radius_m.min()), float(placed.radius_m.max())],
    }
    if tank.shape != "strings":
        summary["coverage"] = float(np.pi * np.sum(placed.radius_m[~masked] ** 2) / _area_m2(tank))
    return summary | {
        "optics": _optics(settings),
        "format": measured.format if measured else None,
        "notes": list(measured.notes) if measured else [],
        "assumptions": list(placed.assumptions),
    }


def _optics(settings: Settings) -> dict[str, Any]:
    medium, sensors = settings.medium, settings.sensors

    def quoted(quantity: spectra.Quantity, spectrum: spectra.Spectral) -> float | None:
        value = float(quantity.evaluate(spectrum, np.array([WAVELENGTH_NM]))[0])
        return (1 / value if value else None) if quantity.is_length else value

    return {
        "wavelength_nm": WAVELENGTH_NM,
        "absorption_m": quoted(spectra.ABSORPTION, medium.absorption_m),
        "rayleigh_m": quoted(spectra.RAYLEIGH, medium.rayleigh_m),
        "mie_m": quoted(spectra.MIE, medium.mie_m),
        "index": quoted(spectra.INDEX, medium.index),
        "quantum_efficiency": sensors.light_scale
        * (quoted(spectra.EFFICIENCY, sensors.quantum_efficiency) or 0.0),
        "photons_per_mev": medium.scintillator.photons_per_mev if medium.scintillator else 0.0,
        "density_g_per_cm3": medium.density_g_per_cm3,
        "transit_spread_ns": sensors.transit_spread_ns,
        "time_walk_ns": sensors.time_walk_ns,
        "dark_rate_hz": sensors.dark_rate_hz,
    }


def _area_m2(tank: Tank) -> float:
    x, y, z = tank.half_size_m
    if tank.shape == "box":
        return 8 * (x * y + y * z + z * x)
    return 4 * np.pi * x**2 if tank.shape == "sphere" else 2 * np.pi * x * (x + 2 * z)
