"""What a calibration leaves unknown: loose combinations, and detectors one error away."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag
from scipy.sparse.csgraph import connected_components

from lumigrad.calibration.inputs.bodies import moved
from lumigrad.calibration.inputs.conditions import adjusted, value_of
from lumigrad.detector.model import Detector
from lumigrad.detector.parameters import INNER, PARAMETERS, SPECTRA, TINTS, Parameter
from lumigrad.optics.spectrum import WAVELENGTHS_NM, floats
from lumigrad.tracking.results.systematics import Variations

_NAME = re.compile(r"(\w+)((?:\[\d{1,9}\])*)(?:@type_([23]))?")
"""Of a `FreeParameter` of the detector: its quantity, its entry and its type of sensor."""
_LOOSE = 1.0
"""An error beyond this, in coordinates (a factor of e for a length), is no measurement."""


def located(name: str) -> tuple[Parameter, tuple[int, ...]]:
    """The row and the entry that a name stands for. Raises `LookupError` if there is none."""
    if not (match := _NAME.fullmatch(name)):
        raise KeyError(name)
    quantity, entry, tube = match.groups()
    row = PARAMETERS[quantity].of_type(int(tube or 1) - 1)
    return row, tuple(map(int, re.findall(r"\d+", entry)))


def loose_groups(covariance: np.ndarray) -> list[list[int]]:
    """The places of the parameters that the data do not constrain, in groups.

    A parameter is loose if its variance comes mostly from unconstrained directions. Parameters
    that share such directions form a group.
    """
    variances, directions = np.linalg.eigh(covariance)
    loose = (directions * np.where(variances > _LOOSE**2, variances, 0)) @ directions.T
    least = np.maximum(np.diag(covariance) / 2, 0.01 * _LOOSE**2)
    members = np.flatnonzero(np.diag(loose) > least)
    errors = np.sqrt(np.diag(covariance)[members])
    linked = np.abs(loose[np.ix_(members, members)]) > 0.3 * np.outer(errors, errors)
    count, group = connected_components(linked)
    return [members[group == number].tolist() for number in range(count)]


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """The errors of a calibrated detector, with the sources' parameters integrated out."""

    parameters: Sequence[tuple[str, float | None]]
    """Names and wavelengths."""
    covariance: np.ndarray
    influence: np.ndarray
    """The matrix M for which a change d of the parameters changes the light by √(d M d) of itself.

    That is the root mean square over sensors and sources, of the light summed over wavelengths.
    """
    wavelengths_nm: Sequence[float]
    efficiency_err: np.ndarray
    """Each sensor's own relative error, and zero where nothing was fitted."""
    time_offset_err_ns: np.ndarray
    body: np.ndarray | None = None
    position_err_m: np.ndarray | None = None
    """If positions were fitted: each sensor's rigid body, and the (bodies, 3) errors of those."""

    def variations(self, detector: Detector) -> list[Detector]:
        """Detectors that are off by one error in independent ways, whose effects add in squares.

        The first ones span the `covariance`, from the largest change of the light to
        the least. The last moves every sensor up or down by its own errors, at random.
        """
        errors = np.sqrt(np.diag(self.covariance))
        variances, axes = np.linalg.eigh(self.covariance / np.outer(errors, errors))
        root = errors[:, None] * axes * np.sqrt(np.maximum(variances, 0))
        _, by_rising_effect = np.linalg.eigh(root.T @ self.influence @ root)
        shifts = (root @ by_rising_effect).T[::-1]
        varied = [self._with_shared_shifted(detector, shift) for shift in shifts]
        return Variations([*varied, self._with_sensors_shifted(detector)], self.body)

    def including(self, name: str, error: float) -> "Uncertainty":
        """With one more parameter, which is independent of the others and changes no light."""
        return replace(
            self,
            parameters=[*self.parameters, (name, None)],
            covariance=block_diag(self.covariance, error**2),
            influence=block_diag(self.influence, 0),
        )

    def _with_shared_shifted(self, detector: Detector, shift: np.ndarray) -> Detector:
        spectra: dict[tuple[str, float | None], float] = {}
        others: dict[Parameter, np.ndarray] = {}
        for (name, nm), change in zip(self.parameters, shift, strict=True):
            row, entry = located(name)
            if name in SPECTRA | INNER:
                spectra[name, nm] = row.shifted(value_of(detector, name, nm), change)
                continue
            if row not in others:
                others[row] = np.array(row.value_in(detector), float)
            if name in TINTS:
                is_own = [float(other == nm) for other in self.wavelengths_nm]
                share = np.interp(WAVELENGTHS_NM, self.wavelengths_nm, is_own)
                others[row] = others[row] * np.exp(share * change / value_of(detector, name, nm))
            else:
                others[row][entry] = row.shifted(others[row][entry], change)
        detector = adjusted(detector, spectra, self.wavelengths_nm)
        for row, value in others.items():
            detector = row.with_value(detector, value)
        return detector

    def _with_sensors_shifted(self, detector: Detector) -> Detector:
        sensors = detector.sensors
        rng = np.random.default_rng(0)
        brighter, later = rng.choice([-1, 1], (2, len(self.efficiency_err)))
        efficiency = np.asarray(sensors.efficiency) * np.exp(brighter * self.efficiency_err)
        offset_ns = np.asarray(sensors.time_offset_ns) + later * self.time_offset_err_ns
        sensors = replace(sensors, efficiency=floats(efficiency), time_offset_ns=floats(offset_ns))
        detector = replace(detector, sensors=sensors)
        if self.body is None or self.position_err_m is None:
            return detector
        sides = rng.choice([-1, 1], self.position_err_m.shape)
        return moved(detector, self.body, sides * self.position_err_m)
