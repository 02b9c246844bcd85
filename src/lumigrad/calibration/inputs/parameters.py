"""The free parameters of a calibration, and the way from the optimiser's point to their values."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from lumigrad.calibration.inputs.conditions import COLUMNS, adjusted, conditions, moved
from lumigrad.calibration.inputs.runs import Run
from lumigrad.detector.model import Detector
from lumigrad.detector.parameters import PARAMETERS, Transform
from lumigrad.inference.gauss_newton import Quadratic

_WEAK_PRIOR = 3.0
"""The width, in coordinates, of a prior about the start. It holds what the data leave free."""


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
    """Its place in a map or a curve."""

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

    def conditions(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The table of conditions (runs, columns), and its Jacobian (runs, columns, parameters)."""
        table = np.array([conditions(self.detector, run) for run in self.runs])
        jacobian = np.zeros((*table.shape, len(self.free)))
        rows = zip(self.free, self.values(point), self.slopes(point), strict=True)
        for place, (one, value, slope) in enumerate(rows):
            if not one.source and PARAMETERS[one.quantity].inverse:
                value, slope = 1 / value, -slope / value**2
            column = COLUMNS.index(one.quantity)
            table[one.runs, column] = value
            jacobian[one.runs, column, place] = slope
        return table, jacobian

    def runs_at(self, point: np.ndarray) -> list[Run]:
        table, _ = self.conditions(point)
        return list(map(moved, self.runs, table))

    def detector_at(self, point: np.ndarray) -> Detector:
        pairs = zip(self.free, self.values(point), strict=True)
        values = {(one.name, one.wavelength_nm): value for one, value in pairs if not one.source}
        return adjusted(self.detector, values, self.wavelengths_nm())

    def wavelengths_nm(self) -> list[float]:
        return sorted({run.wavelength_nm for run in self.runs})

    def priors(self, point: np.ndarray) -> Quadratic:
        """The loss of the user's priors, and of a weak one on each parameter that has none."""
        values, slopes = self.values(point), self.slopes(point)
        pull = point / _WEAK_PRIOR
        pull_slope = np.full(len(point), 1 / _WEAK_PRIOR)
        for place, one in enumerate(self.free):
            if one.prior:
                mean, width = one.prior
                pull[place] = (values[place] - mean) / width
                pull_slope[place] = slopes[place] / width
        return Quadratic(pull @ pull / 2, pull * pull_slope, np.diag(pull_slope**2))
