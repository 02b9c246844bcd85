"""What a file of sensor positions leaves open, and takes from a base detector."""

from dataclasses import replace
from typing import Any

import numpy as np

from lumigrad.detector.measured import Measured
from lumigrad.detector.mounting import types_in
from lumigrad.detector.overrides import MODELLED_KEYS, override
from lumigrad.detector.placement import sensor_radii, shape_of
from lumigrad.detector.presets import preset_settings
from lumigrad.detector.settings import Settings
from lumigrad.io.detectors.sensor_files import wcsim_root

_KM3NET_TUBES = 31
_SAME_TUBE = 0.25
"""Tubes whose areas differ by less than this share are taken to have the same dark rate."""


def layered(base: Settings | None, sections: dict[str, Any], place: str) -> Settings:
    """The sections laid over their base.

    With no base, that is the nearest real preset for measured positions, and otherwise `sk-like`.
    """
    measured = sections["sensors"].get("file")
    if measured is None:
        return override(base or preset_settings("sk-like"), sections, place)
    settings = _on_base(base, sections, place) if base else _on_nearest_preset(sections, place)
    for key in measured.per_sensor:
        if key not in sections["sensors"]:
            unread = f"its {key} was not read; name the file as [sensors] per_sensor too"
            settings = _noting(settings, unread)
    return settings


def _on_base(base: Settings, sections: dict[str, Any], place: str) -> Settings:
    settings = override(base, sections, place)
    if _inherits_dark_rate(base, sections) and _differs(_areas(settings, base).max()):
        return _noting(
            settings,
            f"the dark rate of {base.sensors.dark_rate_hz:g} Hz is the base's, whose tubes are of "
            "another size; set [sensors] dark_rate_hz",
        )
    return settings


def _on_nearest_preset(sections: dict[str, Any], place: str) -> Settings:
    shape = override(Settings(), sections, place).geometry.shape
    measured = sections["sensors"]["file"]
    name = _nearest_preset(measured, shape)
    is_alone = sections == {"sensors": {"file": measured}}
    if is_alone and name == "orca-like" and _tubes_per_module(measured) == _KM3NET_TUBES:
        name = "km3net"
    base = preset_settings(name)
    if all(key in sections.get("medium", ()) for key in MODELLED_KEYS):
        # A medium that is stated whole, as a saved one is, must not take the preset's density.
        base = override(base, {"medium": {"density_g_per_cm3": 1.0}})
    settings = override(base, sections, place)
    if "medium" not in sections:
        settings = _noting(
            settings,
            f"the medium ({base.medium.base}) and the sensors' response are those of {name}; "
            "a detector TOML can set them",
        )
    if _inherits_dark_rate(base, sections) and _differs(area := _areas(settings, base).mean()):
        rate_hz = float(f"{area * base.sensors.dark_rate_hz:.3g}")
        settings = _noting(
            override(settings, {"sensors": {"dark_rate_hz": rate_hz}}, place),
            f"the dark rate was taken as {rate_hz:g} Hz, that of {name} scaled by the tubes' area; "
            "set [sensors] dark_rate_hz if it is not",
        )
    return settings


def _nearest_preset(measured: Measured, shape: str | None) -> str:
    if _is_wcsim_root(measured):
        return wcsim_root.nearest_preset(measured)
    if shape_of(measured, shape) != "strings":
        return "super-k"
    return "icecube-like" if measured.medium == "ice" else "orca-like"


def _tubes_per_module(measured: Measured) -> int:
    if measured.module is None or measured.facing is None:
        return 1
    return int(np.unique(measured.module, return_counts=True)[1].max())


def _is_wcsim_root(measured: Measured) -> bool:
    return measured.format.startswith("WCSim ROOT")


def _inherits_dark_rate(base: Settings, sections: dict[str, Any]) -> bool:
    """Whether the sensors get a dark rate from the base that belongs to tubes of a known size."""
    is_known = bool(base.sensors.dark_rate_hz and base.geometry.sensor_radius_m)
    return is_known and "dark_rate_hz" not in sections["sensors"]


def _areas(settings: Settings, base: Settings) -> np.ndarray:
    """The area of each measured sensor of the first type, as a multiple of that in the base."""
    assert settings.sensors.file is not None and base.geometry.sensor_radius_m is not None
    radius_m = sensor_radii(settings.sensors.file, settings.geometry.sensor_radius_m, [])
    radius_m = radius_m[types_in(settings.sensors.file, settings.sensors) == 0]
    return (radius_m / base.geometry.sensor_radius_m) ** 2


def _differs(relative_area: float) -> bool:
    return abs(relative_area - 1) > _SAME_TUBE


def _noting(settings: Settings, text: str) -> Settings:
    """The settings with one more assumption about their sensor file.

    For WCSim's ROOT file it is only a note, since its own presets are what the user expects.
    """
    measured = settings.sensors.file
    assert measured is not None
    if _is_wcsim_root(measured):
        return settings.with_sensor_file(replace(measured, notes=(*measured.notes, text)))
    return settings.with_sensor_file(replace(measured, assumptions=(*measured.assumptions, text)))
