"""A run's conditions, which are all that its light depends on, as one row of numbers."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from lumigrad.calibration.inputs.runs import Run
from lumigrad.detector import spectra
from lumigrad.detector.model import Detector
from lumigrad.detector.parameters import INNER, PARAMETERS, REFLECTION, SCALES, SCATTERING, SPECTRA
from lumigrad.optics.spectrum import WAVELENGTHS_NM, spectrum_at

FACTORS = ("quantum_efficiency", "photons")
"""They only multiply the light, so no ray has to be traced for their derivatives."""
OPTICS = tuple(name for name in SPECTRA | SCATTERING | REFLECTION | INNER if name not in FACTORS)
POSITION = ("x_m", "y_m", "z_m")
DIRECTION = ("dir_x", "dir_y", "dir_z")
COLUMNS = (*OPTICS, *POSITION, *DIRECTION, *FACTORS)
"""The names of a row of conditions. A length enters as its inverse, as the detector holds it."""
Entries = tuple[tuple[str, tuple[int, ...]], ...]
"""Some factors of layers or of a field, each by the name of its array and its place in that."""


def conditions(detector: Detector, run: Run) -> np.ndarray:
    """The row of conditions of a run in a detector."""

    def held(name: str) -> float:
        leaf = PARAMETERS[name].leaf_of(detector)
        return 0.0 if leaf is None else spectrum_at(leaf, run.wavelength_nm)

    source = [*run.position_m, *run.pointing()]
    return np.array([*map(held, OPTICS), *source, held("quantum_efficiency"), run.photons])


def columns(table: np.ndarray, names: Sequence[str]) -> np.ndarray:
    """A copy of the named entries of a row of conditions, or of each row of a table."""
    return table[..., [COLUMNS.index(name) for name in names]]


def with_entries(detector: Detector, entries: Entries, factors: Any) -> Detector:
    """The detector with new values for these. It is differentiable in them."""
    for name in dict.fromkeys(name for name, _ in entries):
        own = [place for place, (other, _) in enumerate(entries) if other == name]
        index = tuple(np.transpose([entries[place][1] for place in own]))
        array = PARAMETERS[name].leaf_of(detector).at[index].set(factors[np.array(own)])
        detector = PARAMETERS[name].with_leaf(detector, array)
    return detector


def main_axis(run: Run) -> int:
    """The largest component of a laser's direction. It follows from the two that are fitted."""
    return int(np.argmax(np.abs(run.pointing())))


def moved(run: Run, row: np.ndarray) -> Run:
    """The run with the position, direction and photons of a row of conditions."""
    changes: dict[str, Any] = {
        "position_m": tuple(columns(row, POSITION).tolist()),
        "photons": float(row[COLUMNS.index("photons")]),
    }
    if run.source == "laser":
        direction = columns(row, DIRECTION)
        axis = main_axis(run)
        across = np.sum(np.delete(direction, axis) ** 2)
        direction[axis] = np.copysign(np.sqrt(max(1 - across, 0)), direction[axis])
        changes["direction"] = tuple(direction.tolist())
    return run.model_copy(update=changes)


def value_of(detector: Detector, name: str, wavelength_nm: float | None) -> float:
    """A detector's parameter as users give it. Only a spectrum needs the wavelength."""
    parameter = PARAMETERS[name]
    if name in SCALES:
        return 1.0
    held = spectrum_at(parameter.leaf_of(detector), wavelength_nm or 0.0)
    if parameter.inverse:
        return 1 / held if held else np.inf
    return held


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
        parameter = PARAMETERS[name]
        if name in SPECTRA | INNER:
            factors = tuple(
                values[name, nm] / value_of(detector, name, nm) if (name, nm) in values else 1.0
                for nm in wavelengths_nm
            )
            knots = spectra.Table(tuple(wavelengths_nm), factors, on=1.0)
            kind = spectra.RAYLEIGH if parameter.inverse else spectra.EFFICIENCY
            leaf = np.asarray(parameter.leaf_of(detector)) * kind.evaluate(knots, WAVELENGTHS_NM)
            detector = parameter.with_leaf(detector, leaf)
        else:
            detector = parameter.with_value(detector, np.asarray(values[name, None]))
    return detector
