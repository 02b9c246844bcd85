"""Detectors by name.

All but `sk-like`, which is the paper's idealised tank, make the physical choices.
"""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from lumigrad.detector import telescopes, wcsim
from lumigrad.detector.overrides import override
from lumigrad.detector.settings import Settings
from lumigrad.errors import unknown

if TYPE_CHECKING:
    from lumigrad.detector.model import Detector


def _cylinder(
    radius_m: float, height_m: float, sensors: int, sensor_radius_m: float
) -> dict[str, Any]:
    return {
        "shape": "cylinder",
        "radius_m": radius_m,
        "height_m": height_m,
        "sensors": sensors,
        "sensor_radius_m": sensor_radius_m,
    }


def _strings(
    strings: int, apart_m: float, modules: int, step_m: float, sensor_radius_m: float
) -> dict[str, Any]:
    return {
        "shape": "strings",
        "strings": strings,
        "string_spacing_m": apart_m,
        "modules_per_string": modules,
        "module_spacing_m": step_m,
        "sensor_radius_m": sensor_radius_m,
    }


_MODULES = {"angular_response": "isotropic", "dark_rate_hz": 0}

# The means of its two makes of tube. Our layout is less dense than JUNO's, so they are a tenth too
# small, and the light scale is what gives the published charge at the centre.
_JUNO_TUBES = {
    "angular_response": "isotropic",
    "light_scale": 1.7,
    "transit_spread_ns": 4.0,
    "charge_spread": 0.32,
    "threshold_pe": 0.25,
    "dark_rate_hz": 20_000,
}

# The dark rates of small tubes are the 4.2 kHz of a 20-inch tube, scaled by area.
PRESETS: dict[str, dict[str, dict[str, Any]]] = {
    "sk-like": {
        "geometry": _cylinder(16.9, 36.2, 10_764, 0.25),
        "medium": {"index": 1.33, "group_index": 1.33, "cherenkov_index": "photonsim"},
        "sensors": {
            "per_incident_photon": False,
            "angular_response": "isotropic",
            "charge_spread": 0,
            "threshold_pe": 0,
            "dark_rate_hz": 0,
        },
    },
    "super-k": {"geometry": _cylinder(16.9, 36.2, 11_146, 0.254)},
    "hyper-k": {"geometry": _cylinder(32.4, 66, 19_746, 0.254)},
    "wcte-like": {"geometry": _cylinder(1.6, 2.8, 2_000, 0.04), "sensors": {"dark_rate_hz": 100}},
    "juno-like": {
        "geometry": {
            "shape": "sphere",
            "radius_m": 17.5,
            "sensors": 10_000,
            "sensor_radius_m": 0.25,
        },
        "medium": {"base": "wbls-10"},
    },
    "juno": {
        "geometry": {
            "shape": "sphere",
            "radius_m": 19.5,
            "sensors": 17_612,
            "sensor_radius_m": 0.225,
        },
        "inner": {"radius_m": 17.7, "medium": {"base": "lab"}, "shell": {"thickness_m": 0.12}},
        "sensors": _JUNO_TUBES,
    },
    "box": {
        "geometry": {
            "shape": "box",
            "size_m": (6, 7, 5),
            "sensors": 9_000,
            "sensor_radius_m": 0.075,
        },
        "sensors": {"dark_rate_hz": 370},
    },
    "icecube-like": {
        "geometry": _strings(78, 125, 60, 17, 0.165),
        "medium": {"base": "ice"},
        "sensors": _MODULES,
    },
    "orca-like": {
        "geometry": _strings(115, 20, 18, 9, 0.216),
        "medium": {"base": "sea"},
        "sensors": _MODULES,
    },
    "km3net": {"geometry": _strings(115, 20, 18, 9, 0.0475), **telescopes.KM3NET},
    "icecube": {"geometry": _strings(78, 125, 60, 17, 0.1651), **telescopes.ICECUBE},
    "wcsim-sk": {"geometry": _cylinder(16.84, 36.2, 11_096, 0.254), **wcsim.SUPER_K},
    "wcsim-hk": {"geometry": _cylinder(32.4, 65.751, 19_746, 0.254), **wcsim.HYPER_K},
    "wcsim-wcte": {"geometry": _cylinder(1.538, 2.714, 2_014, 0.04), **wcsim.WCTE},
}


def preset_settings(name: str, **sections: Mapping[str, Any]) -> Settings:
    """The settings of a preset. `sections` change them as those of a detector TOML would."""
    if name not in PRESETS:
        raise unknown("preset", name, PRESETS)
    return override(override(Settings(), PRESETS[name]), sections)


def preset(name: str, **sections: Mapping[str, Any]) -> "Detector":
    """A detector by name. `sections` change it as those of a detector TOML would.

    An example is `preset("sk-like", geometry={"sensors": 5000}, medium={"rayleigh_m": 50})`.
    """
    from lumigrad.detector.build import build_detector

    return build_detector(preset_settings(name, **sections))
