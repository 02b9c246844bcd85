"""The settings of a detector that tracks can measure, as coordinates that are 0 at the detector's
present values.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np

from lumigrad.detector.model import Detector
from lumigrad.errors import InputError, unknown

FACTORS = ("light_scale", "absorption_scale", "rayleigh_scale")
"""On the quantum efficiency, and on the two lengths at every wavelength."""
TIMES = ("rise_ns", "fast_ns", "slow_ns")
NAMES = (*FACTORS, "photons_per_mev", "birks_mm_per_kev", "chou_mm2_per_kev2", *TIMES)
_UNITS = {"birks_mm_per_kev": 1e-4, "chou_mm2_per_kev2": 1e-8, "rise_ns": 1.0}
"""These may be zero, so they move in steps of a typical size.

The coordinate of any other is its logarithm.
"""


def checked(detector: Detector, free: Sequence[str]) -> tuple[str, ...]:
    names = (free,) if isinstance(free, str) else tuple(free)
    if not names or len(set(names)) < len(names):
        raise InputError(
            f"free is {list(names)}; name at least one setting, each once, from: {', '.join(NAMES)}"
        )
    for name in names:
        if name not in NAMES:
            raise unknown("setting", name, NAMES, "free")
        if name not in FACTORS and detector.medium.scintillator is None:
            raise InputError(
                f"free: the medium does not scintillate, so it has no {name}; give it a scintillator"
            )
        if name not in _UNITS and not _present(detector, name) > 0:
            raise InputError(
                f"free: {name} is 0 in the detector, and cannot move from there; start it at a guess"
            )
    return names


def _present(detector: Detector, name: str) -> Any:
    return 1.0 if name in FACTORS else getattr(detector.medium.scintillator, name)


def values_at(detector: Detector, names: tuple[str, ...], point: Any) -> dict[str, Any]:
    return {
        name: _present(detector, name) + _UNITS[name] * x
        if name in _UNITS
        else _present(detector, name) * jnp.exp(x)
        for name, x in zip(names, point, strict=True)
    }


def slopes(values: dict[str, float]) -> np.ndarray:
    """The derivative of each value in its coordinate."""
    return np.array([_UNITS.get(name, value) for name, value in values.items()])


def lowest(detector: Detector, names: tuple[str, ...]) -> np.ndarray:
    """The coordinates below which a value would be negative."""
    return np.array(
        [
            -float(_present(detector, name)) / _UNITS[name] if name in _UNITS else -np.inf
            for name in names
        ]
    )


def with_values(detector: Detector, values: dict[str, Any]) -> Detector:
    """Differentiable in the values."""
    light, absorption, rayleigh = (values.get(name, 1.0) for name in FACTORS)
    medium, sensors = detector.medium, detector.sensors
    if medium.scintillator is not None:
        changed = {name: value for name, value in values.items() if name not in FACTORS}
        medium = replace(medium, scintillator=replace(medium.scintillator, **changed))
    return replace(
        detector,
        medium=replace(
            medium,
            absorption_per_m=medium.absorption_per_m / absorption,
            rayleigh_per_m=medium.rayleigh_per_m / rayleigh,
        ),
        sensors=replace(sensors, quantum_efficiency=sensors.quantum_efficiency * light),
    )
