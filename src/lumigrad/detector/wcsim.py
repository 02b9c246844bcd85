"""The sections of the presets `wcsim-sk`, `wcsim-hk` and `wcsim-wcte`.

The constants are those of WCSim 1.12.17 (github.com/WCSim/WCSim, MIT licence). Those whose
names end in `CALIBRATED` come from `lumigrad calibrate` on its flashes, with the water fixed:
405 in Super-K, at 5 places and 3 wavelengths, and 968 in WCTE, at 4 places and 4 wavelengths.
"""

from typing import Any

import numpy as np

from lumigrad.sensors.tubes import EFFICIENCIES

_CHARGES_PE = np.array([0.5, 0.7, 1, 1.4, 2, 3, 4.5, 7, 10, 16, 32, 64, 160])


def _curve(charge_pe: Any, value: Any) -> dict[str, Any]:
    return {"charge_pe": charge_pe, "value": np.round(value, 6)}


# The charges include the digitiser's factor of 0.985. The reflectivity's factors follow from
# Fresnel's laws for the glass, with a cathode behind it that absorbs 68 % of the light.
# fmt: off
_EVERY_TUBE = {
    "reflectivity_by_angle": (4.5, 3.24, 2.37, 2.04, 1.92, 1.85, 1.78, 0.76, 0.17, 0.11, 0.10),
    "angular_response": "isotropic",
    "transit_spread_ns": 0.0,
    "integration_ns": 200.0,
    "threshold_pe": 0.0,
    "threshold_curve": _curve(
        (0, 0.05, 0.1, 0.15, 0.2, 0.25, 0.3, 0.35, 0.4, 0.45, 0.6, 0.7, 0.9, 1),
        (0.009, 0.033, 0.118, 0.25, 0.402, 0.547, 0.665, 0.748, 0.796, 0.819, 0.831, 0.863, 0.97,
         1),
    ),
}
_R3600_SPECTRUM = _curve(
    (0, 0.04, 0.09, 0.18, 0.3, 0.5, 0.65, 0.8, 1, 1.2, 1.4, 1.6, 1.8, 2, 2.25, 2.5, 3, 3.5, 4.5, 6,
     8, 11, 15, 19),
    (3.24, 0.434, 1.29, 0.752, 0.467, 0.351, 0.317, 0.457, 0.452, 0.474, 0.418, 0.32, 0.227, 0.152,
     0.0863, 0.05, 0.0183, 0.00986, 0.00392, 0.00199, 0.00103, 0.000324, 0.000057, 0),
)
_BOX_AND_LINE_SPECTRUM = _curve(
    (0, 0.06, 0.2, 0.35, 0.5, 0.65, 0.8, 0.95, 1.1, 1.2, 1.3, 1.45, 1.6, 1.75, 1.9, 2.1, 2.4),
    (0.133, 0.275, 0.297, 0.309, 0.365, 0.477, 0.658, 0.865, 0.985, 0.959, 0.877, 0.638, 0.38,
     0.185, 0.0704, 0.0114, 0),
)
_WCTE_SPECTRUM = _curve(
    (0, 0.06, 0.15, 0.35, 0.5, 0.6, 0.7, 0.8, 0.9, 1, 1.2, 1.4, 1.6, 1.9, 2.2, 2.6, 3.2, 4.2, 6),
    (0, 0.0374, 0.165, 0.191, 0.309, 0.521, 0.859, 1.16, 1.15, 1.05, 0.703, 0.467, 0.301, 0.127,
     0.0456, 0.0133, 0.00344, 0.000724, 0),
)
# fmt: on
_THROUGH_GLASS = [[0.15, 1.35, 0.585, 1.06, 0.856, 0.909]] * 3
"""By the same laws, the share that the cathode absorbs, over the 0.75 that WCSim divides by."""

_BULB_CALIBRATED = {"reflectivity": 0.084, "specular": 0.9}
_R3600_CALIBRATED = {"light_scale": 1.02}
_SUPER_K_WALL_CALIBRATED = {"reflectivity": 0.126}
_WCTE_WALL_CALIBRATED = {"reflectivity": 0.131}
_NM = np.arange(280, 661, 10)
_WCTE_CALIBRATED = {
    "reflectivity": 0.221,
    "specular": 0.988,
    "quantum_efficiency": {
        "wavelength_nm": _NM,
        "value": EFFICIENCIES["wcsim-r14374"](_NM)
        * np.interp(_NM, (320, 360, 420, 500), (0.868, 0.928, 1.080, 1.104)),
    },
    "acceptance_map": [
        [0.129, 1.155, 0.514, 1.063, 1.066, 1.228],
        [0.252, 1.105, 0.368, 0.879, 1.231, 1.134],
        [0.518, 0.927, 0.266, 0.749, 1.173, 0.909],
    ],
}

_BULB = _EVERY_TUBE | _BULB_CALIBRATED | {"bulb_height_m": 0.18, "acceptance_map": _THROUGH_GLASS}

_R3600 = _BULB | {
    "quantum_efficiency": "wcsim-r3600",
    "charge_spectrum": _R3600_SPECTRUM,
    "jitter_ns": _curve(_CHARGES_PE, 0.33 + np.sqrt(10 * 0.985 / _CHARGES_PE)),
    "dark_rate_hz": 4200 * 1.367,
}

# Its jitter is a Gaussian and an exponential. The late pulses make that tail for one photoelectron,
# and the two curves complete the width and the mean at every charge.
_TIMED_PE = (0.5, 1, 2, 4, 8, 16, 32, 64, 256)
_BOX_AND_LINE = _BULB | {
    "quantum_efficiency": "wcsim-box-and-line",
    "charge_spectrum": _BOX_AND_LINE_SPECTRUM,
    "transit_spread_ns": 0.4,
    "late_pulses": {"chance": (0.33, 0.12), "delay_ns": (1.9, 5.2), "spread_ns": (1.0, 2.2)},
    "jitter_ns": _curve(_TIMED_PE, (1.4, 1.05, 1.73, 1.54, 1.17, 0.79, 0.49, 0.25, 0.1)),
    "walk_curve_ns": _curve(_TIMED_PE, (0.77, 0.6, 1.3, 1.37, 1.2, 1.0, 0.91, 0.88, 1.04)),
    "dark_rate_hz": 4200 * 1.110,
}

_HYPER_K_MODULE = _EVERY_TUBE | {
    "reflectivity": 0.178,
    "specular": 0.99,
    "dome_radius_m": 0.342,
    "dome_height_m": 0.151,
    "module_rings": {"angle_deg": (0, 18, 36), "tubes": (1, 6, 12)},
    "quantum_efficiency": "wcsim-r14374",
    "charge_spectrum": _BOX_AND_LINE_SPECTRUM,
    "jitter_ns": 0.6,
    "dark_rate_hz": 1000 * 1.110,
    "acceptance_map": _THROUGH_GLASS,
}

_WCTE_MODULE = _HYPER_K_MODULE | {
    "dome_radius_m": 0.347,
    "dome_height_m": 0.0945,
    "module_rings": {"angle_deg": (0, 18.1345, 35.3149), "tubes": (1, 6, 12)},
    "charge_spectrum": _WCTE_SPECTRUM,
    "jitter_ns": _curve((0.5, 1, 2, 4), np.hypot(1.5, (0.5, 0.265, 0.17, 0.132)) / 2.355),
    "dark_rate_hz": 1000 * 1.126,
}


def _tank(wall: dict[str, Any], sensors: dict[str, Any]) -> dict[str, dict[str, Any]]:
    black_sheet = {"reflectivity_by_wavelength": "black-sheet", "specular": 0.01}
    return {"medium": {"base": "wcsim"}, "wall": black_sheet | wall, "sensors": sensors}


_SECOND_TYPE = _HYPER_K_MODULE | {"sensors": 15_504, "sensor_radius_m": 0.04}
SUPER_K = _tank(_SUPER_K_WALL_CALIBRATED, _R3600 | _R3600_CALIBRATED | {"trigger_hits": 30})
HYPER_K = _tank(
    _SUPER_K_WALL_CALIBRATED, _BOX_AND_LINE | {"trigger_hits": 41, "type_2": _SECOND_TYPE}
)
WCTE = _tank(_WCTE_WALL_CALIBRATED, _WCTE_MODULE | _WCTE_CALIBRATED | {"trigger_hits": 21})
