"""What a calibration leaves unknown: combinations that the data cannot fix, and detectors one error
away.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import equinox as eqx
import numpy as np
from scipy.sparse.csgraph import connected_components

from lumigrad.calibration.inputs.conditions import adjusted, value_of
from lumigrad.detector.model import Detector
from lumigrad.detector.parameters import PARAMETERS, SPECTRA
from lumigrad.optics.spectrum import floats

_LOOSE = 1.0
"""An error beyond this, in coordinates (a factor of e for a length), is no measurement."""
_DIRECTIONS = 8


def loose_groups(covariance: np.ndarray) -> list[list[int]]:
    """The parameters whose variance comes mostly from unconstrained directions, grouped by those
    that they share.
    """
    variances, directions = np.linalg.eigh(covariance)
    loose = (directions * np.where(variances > _LOOSE**2, variances, 0)) @ directions.T
    members = np.flatnonzero(
        (np.diag(loose) > np.diag(covariance) / 2) & (np.diag(loose) > 0.01 * _LOOSE**2)
    )
    errors = np.sqrt(np.diag(covariance)[members])
    count, group = connected_components(
        np.abs(loose[np.ix_(members, members)]) > 0.3 * np.outer(errors, errors)
    )
    return [members[group == number].tolist() for number in range(count)]


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """The errors of a calibrated detector, with the sources' parameters integrated out."""

    parameters: Sequence[tuple[str, float | None]]
    """Names and wavelengths."""
    covariance: np.ndarray
    influence: np.ndarray
    """A change d of the parameters changes the light, summed over wavelengths, by √(d · influence ·
    d) of itself.
    """
    wavelengths_nm: Sequence[float]
    efficiency_err: np.ndarray
    """Each sensor's own relative error, and zero where nothing was fitted."""
    time_offset_err_ns: np.ndarray

    def variations(self, detector: Detector) -> list[Detector]:
        """Detectors that are off by one error in independent ways, so that their effects add in
        quadrature.

        Up to eight move the optics, in the ways that change the light most. The last moves every
        sensor up or down by its own errors, at random.
        """
        errors = np.sqrt(np.diag(self.covariance))
        variances, axes = np.linalg.eigh(self.covariance / np.outer(errors, errors))
        root = errors[:, None] * axes * np.sqrt(np.maximum(variances, 0))
        shifts = (root @ np.linalg.eigh(root.T @ self.influence @ root)[1]).T[::-1][:_DIRECTIONS]
        varied = [
            adjusted(detector, self._shifted(detector, shift), self.wavelengths_nm)
            for shift in shifts
        ]

        signs, sensors = (
            np.random.default_rng(0).choice([-1, 1], (2, len(self.efficiency_err))),
            detector.sensors,
        )
        efficiency = np.asarray(sensors.efficiency) * np.exp(signs[0] * self.efficiency_err)
        offset_ns = np.asarray(sensors.time_offset_ns) + signs[1] * self.time_offset_err_ns
        shaken = (floats(efficiency), floats(offset_ns))
        return [
            *varied,
            eqx.tree_at(
                lambda d: (d.sensors.efficiency, d.sensors.time_offset_ns), detector, shaken
            ),
        ]

    def _shifted(
        self, detector: Detector, shift: np.ndarray
    ) -> dict[tuple[str, float | None], float]:
        values = {}
        for (name, nm), change in zip(self.parameters, shift, strict=True):
            value = value_of(detector, name, nm)
            low, high, is_open = PARAMETERS[name].bounds
            margin = 1e-3 if is_open else 0.0
            values[name, nm] = (
                value * np.exp(change / value)
                if name in SPECTRA
                else np.clip(value + change, low + margin, high - margin)
            )
        return values
