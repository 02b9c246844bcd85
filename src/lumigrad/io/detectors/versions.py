"""The format versions of a stored detector, which the TOML and the HDF5 group share.

A detector is written in the oldest version that can hold it, so that older releases read all that
they can.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np

from lumigrad.errors import InputError

ADDED_IN_2 = {
    "sensors/time_walk_ns": 0.0,
    "sensors/saturation_pe": None,
    "sensors/gain_scale": 1.0,
    "sensors/dark_scale": 1.0,
    "sensors/trigger_window_ns": 200.0,
    "medium/density_g_per_cm3": 1.0,
}
"""Fields that version 1 lacks, and the values that a file without them stands for."""
_OPTIONAL_IN_2 = {
    *("reflectivity_by_wavelength", "reflectivity_by_angle", "acceptance_map", "delay_map_ns"),
    *("outlines", "bulb_height_m", "dome_radius_m", "dome_height_m", "type_2", "type_3"),
    *("charge_spectrum", "threshold_curve", "jitter_ns", "walk_curve_ns", "integration_ns"),
    *("late_pulses", "after_pulses", "trigger", "trigger_hits"),
    *("inner", "tail_ns", "tail_share", "reemission", "reemission_ns"),
    *("layers", "field", "mie_liu_share", "enlargement", "coincidences_hz"),
}
"""The names of the others that it lacks. A detector need not have these at all."""


def implied(name: str, value: Any) -> bool:
    """Whether a file leaves the field `section/key` out, because its absence means this value."""
    return name in ADDED_IN_2 and bool(np.all(value == ADDED_IN_2[name]))


def needed_for(names: Iterable[str]) -> int:
    """The version of a file that has these fields."""
    is_new = (name in ADDED_IN_2 or _OPTIONAL_IN_2 & set(name.split("/")) for name in names)
    return 2 if any(is_new) else 1


def require_readable(version: int, place: object) -> None:
    if version not in (1, 2):
        raise InputError(
            f"{place}: found version {version} of the detector format, and this lumigrad reads "
            "1 and 2; upgrade lumigrad"
        )
