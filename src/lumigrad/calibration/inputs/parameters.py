"""The free parameters of a calibration, and the way from the optimiser's point to their values."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lumigrad.calibration.inputs.conditions import (
    COLUMNS,
    Entries,
    adjusted,
    conditions,
    moved,
    with_entries,
)
from lumigrad.calibration.inputs.runs import Run
from lumigrad.detector.model import Detector
from lumigrad.detector.parameters import PARAMETERS, VARIATION, Transform
from lumigrad.inference.gauss_newton import Quadratic

_WEAK_PRIOR = 3.0
"""The width, in coordinates, of a prior about the start. It holds what the data leave free."""
_ENTRY_SPREAD = 0.5
_BEND_SPREAD = 0.3
"""The priors of the entries of an array: about its start, and on its second differences."""
_BEND_SPREAD_OF_MEDIA = 1.5
"""Layers and fields may bend more, or a murky patch would be flattened."""


def label(name: str, wavelength_nm: float | None) -> str:
    """As users write it: `rayleigh_m@405`, `wall_specular`, `photons@laser_337`."""
    return name if wavelength_nm is None else f"{name}@{wavelength_nm:g}"


@dataclass(frozen=True)
class FreeParameter:
    """One number to fit: of the detector, at one wavelength or at all, or else of a source."""

    quantity: str
    runs: tuple[int, ...]
    """The runs whose light depends on it."""
    start: float
    transform: Transform
    wavelength_nm: float | None = None
    source: str | None = None
    prior: tuple[float, float] | None = None
    """The mean and the width of a Gaussian in the value."""
    tube: int = 0
    """The place of the type of sensor that it belongs to."""
    entry: tuple[int, ...] = ()
    """Its place in a map, a curve, the layers or a field."""

    @property
    def owner(self) -> str | None:
        """The source or the further type of sensor that it belongs to."""
        return f"type_{self.tube + 1}" if self.tube else self.source

    @property
    def name(self) -> str:
        entry = "".join(f"[{index}]" for index in self.entry)
        return f"{self.quantity}{entry}@{self.owner}" if self.owner else self.quantity + entry

    @property
    def label(self) -> str:
        return label(self.name, self.wavelength_nm)

    @property
    def is_plain(self) -> bool:
        """Whether it is the detector's, and no entry of an array."""
        return not (self.source or self.entry)

    def can_move(self) -> bool:
        """False for a process that the start switches off, since no ray then takes its paths."""
        return self.transform.slope(self.start) not in (0.0, np.inf)


@dataclass(frozen=True, eq=False)
class Parameters:
    """All the free parameters. A point has one coordinate for each, which is 0 at its start."""

    detector: Detector
    runs: Sequence[Run]
    free: Sequence[FreeParameter]

    def values(self, point: np.ndarray) -> np.ndarray:
        pairs = zip(self.free, point, strict=True)
        return np.array([one.transform.value(one.start, coordinate) for one, coordinate in pairs])

    def slopes(self, point: np.ndarray) -> np.ndarray:
        """The derivative of each value in its own coordinate."""
        pairs = zip(self.free, self.values(point), strict=True)
        return np.array([one.transform.slope(value) for one, value in pairs])

    def entries(self) -> Entries:
        """The free factors of layers or of a field, which end each row of conditions."""
        return tuple((one.quantity, one.entry) for one in self.free if one.quantity in VARIATION)

    def conditions(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The table of conditions (runs, columns), and its Jacobian (runs, columns, parameters)."""
        entries = self.entries()
        table = np.array([conditions(self.detector, run) for run in self.runs])
        table = np.pad(table, ((0, 0), (0, len(entries))))
        jacobian = np.zeros((*table.shape, len(self.free)))
        rows = zip(self.free, self.values(point), self.slopes(point), strict=True)
        for place, (one, value, slope) in enumerate(rows):
            if not one.source and PARAMETERS[one.quantity].inverse:
                value, slope = 1 / value, -slope / value**2
            column = [*COLUMNS, *entries].index(
                (one.quantity, one.entry) if one.entry else one.quantity
            )
            table[one.runs, column] = value
            jacobian[one.runs, column, place] = slope
        return table, jacobian

    def runs_at(self, point: np.ndarray) -> list[Run]:
        table, _ = self.conditions(point)
        return list(map(moved, self.runs, table))

    def detector_at(self, point: np.ndarray) -> Detector:
        pairs = list(zip(self.free, self.values(point), strict=True))
        values = {(one.name, one.wavelength_nm): value for one, value in pairs if one.is_plain}
        factors = np.array([value for one, value in pairs if one.quantity in VARIATION])
        varied = with_entries(self.detector, self.entries(), factors)
        return adjusted(varied, values, self.wavelengths_nm())

    def wavelengths_nm(self) -> list[float]:
        return sorted({run.wavelength_nm for run in self.runs})

    def priors(self, point: np.ndarray) -> Quadratic:
        """The loss of the user's priors, of a weak one on each parameter that has none, and of
        those that keep arrays smooth, and near their start where data are few.
        """
        values, slopes = self.values(point), self.slopes(point)
        pull = point / _WEAK_PRIOR
        pull_slope = np.full(len(point), 1 / _WEAK_PRIOR)
        for place, one in enumerate(self.free):
            if one.prior:
                mean, width = one.prior
                pull[place] = (values[place] - mean) / width
                pull_slope[place] = slopes[place] / width
        pulls = np.concatenate([pull, self._smoothness @ point])
        jacobian = np.vstack([np.diag(pull_slope), self._smoothness])
        return Quadratic(pulls @ pulls / 2, pulls @ jacobian, jacobian.T @ jacobian)

    @cached_property
    def _smoothness(self) -> np.ndarray:
        """Rows that turn a point into pulls. Entries that are not free count as unchanged."""
        size = len(self.free)
        rows = [np.zeros((0, size))]
        for name, tube in dict.fromkeys((one.quantity, one.tube) for one in self.free if one.entry):
            shape = np.shape(PARAMETERS[name].of_type(tube).value_in(self.detector))
            grid = np.zeros((*shape, size))
            for place, one in enumerate(self.free):
                if (one.quantity, one.tube) == (name, tube):
                    grid[(*one.entry, place)] = 1
            rows.append(grid.reshape(-1, size) / _ENTRY_SPREAD)
            spread = _BEND_SPREAD_OF_MEDIA if name in VARIATION else _BEND_SPREAD
            for axis in range(len(shape)) if name != "late_pulses" else ():
                rows.append(np.diff(grid, 2, axis).reshape(-1, size) / spread)
        return np.vstack(rows)
