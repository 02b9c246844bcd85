"""The table of a detector's parameters: name, unit, bounds, transform and leaf of each.

Every fit of a detector, and the propagation of its errors, goes through this table. Importing it
does not import JAX.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from operator import attrgetter
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

if TYPE_CHECKING:
    from lumigrad.detector.model import Detector


class Bounds(NamedTuple):
    low: float
    high: float
    open: bool = False
    """Whether the two ends themselves are excluded."""


_ANY = Bounds(-np.inf, np.inf)
_AMOUNT = Bounds(0.0, np.inf)
_POSITIVE = Bounds(0.0, np.inf, open=True)
_SHARE = Bounds(0.0, 1.0)
_COSINE = Bounds(-1.0, 1.0, open=True)
_EFFICIENCY = "sensors.type.quantum_efficiency"


# A transform leads from a coordinate, in which an optimiser moves, to a value. The coordinate is 0
# at the starting value, and 1 is a large step. It may be a NumPy or a JAX scalar.


@dataclass(frozen=True)
class Logarithm:
    """The transform of a positive value: one step is a factor of e."""

    def value(self, start: Any, coordinate: Any) -> Any:
        return start * np.e**coordinate

    def slope(self, value: float) -> float:
        return value


class Logit(NamedTuple):
    """The transform of a value between two ends: one step is a factor of e in its odds."""

    low: float = 0.0
    high: float = 1.0

    def value(self, start: Any, coordinate: Any) -> Any:
        above = (start - self.low) * np.e**coordinate
        below = self.high - start
        return self.low + (self.high - self.low) * above / (above + below)

    def slope(self, value: float) -> float:
        return (value - self.low) * (self.high - value) / (self.high - self.low)


class Linear(NamedTuple):
    """The transform of a value that may be zero: one step is a typical size."""

    step: float

    def value(self, start: Any, coordinate: Any) -> Any:
        return start + self.step * coordinate

    def slope(self, value: float) -> float:
        return self.step


Transform = Logarithm | Logit | Linear


@dataclass(frozen=True)
class Parameter:
    """One row of the table."""

    name: str
    unit: str
    bounds: Bounds
    transform: Transform
    leaf: str
    """The path from the detector to the array that holds the parameter."""
    inverse: bool = False
    """Whether the leaf holds the inverse: a rate per metre, where users speak of a length."""

    def applies_to(self, tube: int) -> bool:
        """Whether the type of sensor at this place has it. The first stands for the whole tank."""
        return tube == 0 or self.leaf.startswith("sensors.")

    def of_type(self, tube: int) -> Parameter:
        """The same parameter of another type of sensor."""
        return (
            replace(self, leaf=self.leaf.replace("sensors.", f"sensors.type_{tube + 1}."))
            if tube
            else self
        )

    def leaf_of(self, detector: Detector) -> Any:
        """It is None for a map or a curve that the detector does not have."""
        node: Any = detector
        for name in self.leaf.split("."):
            node = getattr(node, name, None)
        return node

    def with_leaf(self, detector: Detector, leaf: Any) -> Detector:
        """A new quantum efficiency of the first type changes the others' in proportion."""
        import equinox as eqx

        from lumigrad.optics.spectrum import floats

        if self.leaf == _EFFICIENCY:
            factor = floats(leaf) / (self.leaf_of(detector) + 1e-12)
            for tube in range(1, len(detector.sensors.tubes)):
                other = self.of_type(tube)
                detector = other.with_leaf(detector, other.leaf_of(detector) * factor)
        return eqx.tree_at(self.leaf_of, detector, floats(leaf))

    def started(self, detector: Detector, start: Any) -> Detector:
        """The detector with this map or curve, unless it has one of its own."""
        import equinox as eqx

        if self.leaf_of(detector) is not None:
            return detector
        owner = attrgetter(self.leaf.removesuffix(".value"))
        return eqx.tree_at(owner, detector, start, is_leaf=lambda node: node is None)

    def value_in(self, detector: Detector) -> Any:
        return 1 / self.leaf_of(detector) if self.inverse else self.leaf_of(detector)

    def with_value(self, detector: Detector, value: Any) -> Detector:
        return self.with_leaf(detector, 1 / value if self.inverse else value)

    def shifted(self, value: float, change: float) -> float:
        """A value moved by `change`, to first order, in a way that keeps it possible."""
        if isinstance(self.transform, Logarithm):
            return self.transform.value(value, change / value)
        margin = 1e-3 if self.bounds.open else 0.0
        return np.clip(value + change, self.bounds.low + margin, self.bounds.high - margin)


class Scale(Parameter):
    """A factor on a whole spectrum. It is relative to a detector, so there it is always 1."""

    def value_in(self, detector: Detector) -> Any:
        return 1.0

    def with_value(self, detector: Detector, value: Any) -> Detector:
        spectrum = self.leaf_of(detector)
        return self.with_leaf(detector, spectrum / value if self.inverse else spectrum * value)


def _by_name(*rows: Parameter) -> dict[str, Parameter]:
    return {row.name: row for row in rows}


def _field(owner: str, name: str, unit: str, bounds: Bounds, transform: Transform) -> Parameter:
    """A parameter that has the name of its field in `owner`."""
    return Parameter(name, unit, bounds, transform, f"{owner}.{name}")


_LOG = Logarithm()
_SCINTILLATOR = "medium.scintillator"
_RESPONSE = "sensors.response"
_SURFACES = {"wall": "wall", "sensor": "sensors.type.surface"}

SPECTRA = _by_name(
    Parameter("rayleigh_m", "m", _POSITIVE, _LOG, "medium.rayleigh_per_m", inverse=True),
    Parameter("mie_m", "m", _POSITIVE, _LOG, "medium.mie_per_m", inverse=True),
    Parameter("absorption_m", "m", _POSITIVE, _LOG, "medium.absorption_per_m", inverse=True),
    Parameter("quantum_efficiency", "", _SHARE, _LOG, _EFFICIENCY),
)
"""These have a value at each wavelength."""
INNER = _by_name(
    *(
        replace(row, name=f"{volume}_{row.name}", leaf=f"{path}.{row.leaf}")
        for volume, path in (("inner", "inner"), ("shell", "inner.shell"))
        for row in SPECTRA.values()
        if row.name in ("rayleigh_m", "absorption_m")
    )
)
"""The same for the media of a second volume and of its shell, which a detector need not have."""
SCATTERING = _by_name(
    Parameter("mie_asymmetry", "", _COSINE, Logit(-1.0, 1.0), "medium.mie_asymmetry"),
)
REFLECTION = _by_name(
    Parameter("wall_reflectivity", "", _SHARE, Logit(), "wall.reflectivity"),
    Parameter("wall_specular", "", _SHARE, Logit(), "wall.specular"),
    Parameter("sensor_reflectivity", "", _SHARE, Logit(), "sensors.type.surface.reflectivity"),
    Parameter("sensor_specular", "", _SHARE, Logit(), "sensors.type.surface.specular"),
)
SCALES = _by_name(
    Scale("light_scale", "", _POSITIVE, _LOG, _EFFICIENCY),
    Scale("absorption_scale", "", _POSITIVE, _LOG, "medium.absorption_per_m", inverse=True),
    Scale("rayleigh_scale", "", _POSITIVE, _LOG, "medium.rayleigh_per_m", inverse=True),
)
SCINTILLATION = _by_name(
    _field(_SCINTILLATOR, "photons_per_mev", "1/MeV", _AMOUNT, _LOG),
    _field(_SCINTILLATOR, "birks_mm_per_kev", "mm/keV", _AMOUNT, Linear(1e-4)),
    _field(_SCINTILLATOR, "chou_mm2_per_kev2", "mm²/keV²", _AMOUNT, Linear(1e-8)),
    _field(_SCINTILLATOR, "rise_ns", "ns", _AMOUNT, Linear(1.0)),
    _field(_SCINTILLATOR, "fast_ns", "ns", _POSITIVE, _LOG),
    _field(_SCINTILLATOR, "slow_ns", "ns", _POSITIVE, _LOG),
)
RESPONSE = _by_name(
    _field(_RESPONSE, "transit_spread_ns", "ns", _AMOUNT, _LOG),
    _field(_RESPONSE, "charge_spread", "", _AMOUNT, _LOG),
    _field(_RESPONSE, "threshold_pe", "pe", _AMOUNT, Linear(0.1)),
    _field(_RESPONSE, "dark_rate_hz", "Hz", _AMOUNT, Linear(1e3)),
    _field(_RESPONSE, "time_walk_ns", "ns", _ANY, Linear(1.0)),
)
TINTS = _by_name(
    *(
        Parameter(
            f"{name}_reflectivity_by_wavelength",
            "",
            _AMOUNT,
            _LOG,
            f"{owner}.reflectivity_by_wavelength",
        )
        for name, owner in _SURFACES.items()
    )
)
"""Spectra that a detector need not have."""
MAPS = _by_name(
    _field("sensors.type", "acceptance_map", "", _AMOUNT, _LOG),
    _field("sensors.type", "delay_map_ns", "ns", _ANY, Linear(2.0)),
    *(
        Parameter(
            f"{name}_reflectivity_by_angle", "", _AMOUNT, _LOG, f"{owner}.reflectivity_by_angle"
        )
        for name, owner in _SURFACES.items()
    ),
)
CURVES = _by_name(
    Parameter("charge_spectrum", "", _AMOUNT, _LOG, f"{_RESPONSE}.charge_spectrum.value"),
    Parameter("threshold_curve", "", _SHARE, Logit(), f"{_RESPONSE}.threshold_curve.value"),
    Parameter("jitter_ns", "ns", _AMOUNT, _LOG, f"{_RESPONSE}.jitter_ns.value"),
    Parameter("walk_curve_ns", "ns", _ANY, Linear(3.0), f"{_RESPONSE}.walk_curve_ns.value"),
    Parameter("late_pulses", "", _SHARE, Logit(), f"{_RESPONSE}.late_pulses.chance"),
)
"""Like the maps, these are arrays that a detector need not have."""
VARIATION = _by_name(
    *(
        Parameter(f"{rate}_{kind}", "", _POSITIVE, _LOG, f"medium.{kind}.{rate}")
        for kind in ("layers", "field")
        for rate in ("absorption", "scattering")
    )
)
"""And so are these factors on the medium's rates."""
PARAMETERS = SPECTRA | SCATTERING | REFLECTION | SCALES | SCINTILLATION | RESPONSE
PARAMETERS |= INNER | TINTS | MAPS | CURVES | VARIATION


def with_values(detector: Detector, values: Mapping[str, Any]) -> Detector:
    """The detector with new values, given by name. It is differentiable in them."""
    for name, value in values.items():
        detector = PARAMETERS[name].with_value(detector, value)
    return detector


class Coordinates(NamedTuple):
    """Some parameters as a point for an optimiser, which is 0 at the detector's present values.

    `names` are single numbers of the table, so a spectrum moves through its scale. A point has one
    coordinate for each name. `values` and `detector_at` are differentiable in it.
    """

    detector: Detector
    names: tuple[str, ...]

    def values(self, point: Any) -> dict[str, Any]:
        values = {}
        for name, coordinate in zip(self.names, point, strict=True):
            row = PARAMETERS[name]
            values[name] = row.transform.value(row.value_in(self.detector), coordinate)
        return values

    def slopes(self, point: np.ndarray) -> np.ndarray:
        """The derivative of each value in its own coordinate."""
        values = self.values(point)
        return np.array([PARAMETERS[name].transform.slope(float(values[name])) for name in values])

    def lowest(self) -> np.ndarray:
        """The coordinates of the lower bounds, and -inf where a transform never gets there."""
        lowest = np.full(len(self.names), -np.inf)
        for place, name in enumerate(self.names):
            row = PARAMETERS[name]
            if isinstance(row.transform, Linear):
                room = float(row.value_in(self.detector)) - row.bounds.low
                lowest[place] = -room / row.transform.step
        return lowest

    def detector_at(self, point: Any) -> Detector:
        return with_values(self.detector, self.values(point))
