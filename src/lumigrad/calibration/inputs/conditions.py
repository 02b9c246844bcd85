"""The quantities that a calibration can fit, and where each of them sits in a detector or a run."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from lumigrad.calibration.inputs.runs import Run
from lumigrad.detector import spectra
from lumigrad.detector.model import Detector
from lumigrad.detector.parameters import PARAMETERS, REFLECTION, SCATTERING, SPECTRA
from lumigrad.optics.spectrum import WAVELENGTHS_NM, spectrum_at

OPTICS = tuple(name for name in SPECTRA | SCATTERING | REFLECTION if name != "quantum_efficiency")
POSITION, DIRECTION = ("x_m", "y_m", "z_m"), ("dir_x", "dir_y", "dir_z")
FACTORS = ("quantum_efficiency", "photons")
"""They only multiply the light, so no ray has to be traced for them."""
COLUMNS = (*OPTICS, *POSITION, *DIRECTION, *FACTORS)
"""A run's conditions: all that its light depends on, as one row of numbers.

Lengths enter as their inverses.
"""
PLACE = slice(len(OPTICS), -len(FACTORS))


def conditions(detector: Detector, run: Run) -> np.ndarray:
    *optics, efficiency = (
        spectrum_at(PARAMETERS[name].leaf_of(detector), run.wavelength_nm)
        for name in (*OPTICS, FACTORS[0])
    )
    return np.array([*optics, *run.position_m, *run.pointing(), efficiency, run.photons])


def brightness(table: np.ndarray) -> np.ndarray:
    """Photons times quantum efficiency, for each row of conditions."""
    return table[..., -len(FACTORS) :].prod(-1)


def main_axis(run: Run) -> int:
    """A laser's pointing is fitted by its two smaller components.

    This is the third, which follows from them.
    """
    return int(np.argmax(np.abs(run.pointing())))


def moved(run: Run, row: np.ndarray) -> Run:
    """The run with the place, pointing and brightness of a row of conditions."""
    position_m, direction = row[PLACE].reshape(2, 3).copy()
    changes: dict[str, Any] = {"position_m": tuple(position_m.tolist()), "photons": float(row[-1])}
    if run.source == "laser":
        axis = main_axis(run)
        direction[axis] = np.copysign(
            np.sqrt(max(1 - np.sum(np.delete(direction, axis) ** 2), 0)), direction[axis]
        )
        changes["direction"] = tuple(direction.tolist())
    return run.model_copy(update=changes)


def value_of(detector: Detector, name: str, wavelength_nm: float | None) -> float:
    held = spectrum_at(PARAMETERS[name].leaf_of(detector), wavelength_nm or 0.0)
    return (1 / held if held else np.inf) if PARAMETERS[name].inverse else held


def adjusted(
    detector: Detector,
    values: Mapping[tuple[str, float | None], float],
    wavelengths_nm: Sequence[float],
) -> Detector:
    """The detector with new values, given by name and wavelength.

    A spectrum keeps its shape: it is multiplied by a smooth curve through the changes at
    `wavelengths_nm`.
    """
    for name in dict.fromkeys(name for name, _ in values):
        if name in SPECTRA:
            factors = [
                values[name, nm] / value_of(detector, name, nm) if (name, nm) in values else 1.0
                for nm in wavelengths_nm
            ]
            kind = spectra.RAYLEIGH if PARAMETERS[name].inverse else spectra.EFFICIENCY
            curve = kind.evaluate(
                spectra.Table(tuple(wavelengths_nm), tuple(factors), on=1.0), WAVELENGTHS_NM
            )
            new = np.asarray(PARAMETERS[name].leaf_of(detector)) * curve
        else:
            new = np.asarray(values[name, None])
        detector = PARAMETERS[name].with_leaf(detector, new)
    return detector
