"""The free parameters of a calibration, and the unbounded coordinates in which the optimiser moves
them.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from lumigrad.calibration.inputs import conditions as quantities
from lumigrad.calibration.inputs.conditions import COLUMNS
from lumigrad.calibration.inputs.runs import Run
from lumigrad.detector.model import Detector
from lumigrad.detector.parameters import PARAMETERS, Linear, Logarithm
from lumigrad.inference.gauss_newton import Quadratic

LEASH = 3.0
"""The width of a weak prior about the start, in coordinates.

It holds still what the data leave free.
"""


def label(name: str, wavelength_nm: float | None) -> str:
    """As users write it: `rayleigh_m@405`, `wall_specular`, `photons@laser_337`."""
    return name if wavelength_nm is None else f"{name}@{wavelength_nm:g}"


@dataclass(frozen=True)
class Parameter:
    quantity: str
    """One of `COLUMNS`."""
    runs: tuple[int, ...]
    """The runs whose light depends on it."""
    start: float
    wavelength_nm: float | None = None
    source: str | None = None
    unit: float = 1.0
    """What one coordinate is worth, for a position or a pointing."""
    prior: tuple[float, float] | None = None
    """The mean and the width of a Gaussian in the value."""

    @property
    def name(self) -> str:
        return f"{self.quantity}@{self.source}" if self.source else self.quantity

    @property
    def label(self) -> str:
        return label(self.name, self.wavelength_nm)

    def can_move(self) -> bool:
        """Rays take no path that the start forbids, and so say nothing of a process that is
        switched off.
        """
        return self.at(0.0)[1] not in (0.0, np.inf)

    def at(self, coordinate: float) -> tuple[float, float]:
        """The value and its slope, at a coordinate that is zero at the start: a logarithm, a logit
        or a shift.
        """
        if self.quantity in PARAMETERS:
            transform = PARAMETERS[self.quantity].transform
        else:
            transform = Logarithm() if self.quantity == "photons" else Linear(self.unit)
        value = transform.value(self.start, coordinate)
        return value, transform.slope(value)


@dataclass(frozen=True, eq=False)
class Parameters:
    """The step from a point of the optimiser to the conditions of every run."""

    detector: Detector
    runs: Sequence[Run]
    free: Sequence[Parameter]

    def values(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The values, and their slopes in the coordinates."""
        values, slopes = np.reshape(
            [one.at(x) for one, x in zip(self.free, point, strict=True)], (-1, 2)
        ).T
        return values, slopes

    def conditions(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A row of conditions for each run, and their derivatives, of shape (runs, columns,
        parameters).
        """
        table = np.array([quantities.conditions(self.detector, run) for run in self.runs])
        chain = np.zeros((*table.shape, len(self.free)))
        for place, (one, value, slope) in enumerate(
            zip(self.free, *self.values(point), strict=True)
        ):
            if not one.source and PARAMETERS[one.quantity].inverse:
                value, slope = 1 / value, -slope / value**2
            table[one.runs, COLUMNS.index(one.quantity)] = value
            chain[one.runs, COLUMNS.index(one.quantity), place] = slope
        return table, chain

    def runs_at(self, point: np.ndarray) -> list[Run]:
        return [
            quantities.moved(run, row)
            for run, row in zip(self.runs, self.conditions(point)[0], strict=True)
        ]

    def detector_at(self, point: np.ndarray) -> Detector:
        pairs = zip(self.free, self.values(point)[0], strict=True)
        values = {
            (one.quantity, one.wavelength_nm): value for one, value in pairs if not one.source
        }
        return quantities.adjusted(self.detector, values, self.wavelengths_nm())

    def wavelengths_nm(self) -> list[float]:
        return sorted({run.wavelength_nm for run in self.runs})

    def priors(self, point: np.ndarray) -> Quadratic:
        """The user's priors, and the leash on the parameters that have none."""
        values, slopes = self.values(point)
        pull, steepness = point / LEASH, np.full(len(point), 1 / LEASH)
        for place, one in enumerate(self.free):
            if one.prior:
                pull[place], steepness[place] = (
                    np.array([values[place] - one.prior[0], slopes[place]]) / one.prior[1]
                )
        return Quadratic(pull @ pull / 2, pull * steepness, np.diag(steepness**2))
