"""The sections of the presets `km3net` and `icecube`, from the experiments' published constants.

KM3NeT's are those of M. de Jong's Jpp, and IceCube's those of C. Kopper's clsim.
"""

from typing import Any

# fmt: off
_KM3NET_ANGULAR = (
    0, 0, 0, 0, 0, 0, 0, 0, 1, 1, 0.88, 0.73, 0.64, 0.61, 0.61, 0.64, 0.66, 0.70, 0.75, 0.80, 0.97,
)
"""The published acceptance of a tube, over the area that its patch of the sphere shows."""
_ICECUBE_ANGULAR = (
    0.005, 0.005, 0.006, 0.011, 0.020, 0.034, 0.050, 0.068, 0.086, 0.103, 0.119, 0.133, 0.147,
    0.162, 0.178, 0.196, 0.217, 0.241, 0.267, 0.297, 0.328, 0.360, 0.393, 0.425, 0.455, 0.485,
    0.513, 0.541, 0.569, 0.599, 0.630, 0.661, 0.691, 0.717, 0.732, 0.729, 0.699, 0.634, 0.527,
    0.379, 0.200,
)
"""It includes the bubbly ice of the drill hole."""
# fmt: on

_EVERY_MODULE = {"reflectivity": 0.0, "enlargement": 20.0, "threshold_pe": 0.24}

KM3NET: dict[str, dict[str, Any]] = {
    "medium": {"base": "deep-sea"},
    "sensors": _EVERY_MODULE
    | {
        "dome_radius_m": 0.216,
        "module_rings": {"angle_deg": (0, 32, 56, 73, 107, 124), "tubes": (1, 6, 6, 6, 6, 6)},
        "quantum_efficiency": "km3net",
        "angular_response": _KM3NET_ANGULAR,
        "transit_spread_ns": 2.0,
        "charge_spread": 0.4,
        "integration_ns": 25.0,
        "saturation_pe": 304.0,
        "dark_rate_hz": 7000.0,
        "coincidences_hz": (700.0, 70.0, 7.0),
        "window_ns": (-700.0, 700.0),
    },
}
ICECUBE: dict[str, dict[str, Any]] = {
    "medium": {"base": "deep-ice"},
    "sensors": _EVERY_MODULE
    | {
        "quantum_efficiency": "icecube",
        "angular_response": _ICECUBE_ANGULAR,
        "transit_spread_ns": 2.0,
        "charge_spread": 0.3,
        "integration_ns": 10.0,
        "dark_rate_hz": 560.0,
        "window_ns": (-4000.0, 4000.0),
    },
}
