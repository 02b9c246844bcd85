"""A calibration's folder of results, and the way back from its detector to its errors."""

import json
from pathlib import Path
from typing import Literal

import numpy as np
from pydantic import FiniteFloat

from lumigrad.calibration.inputs.bodies import AXES
from lumigrad.calibration.results.calibration import Calibration
from lumigrad.calibration.results.uncertainty import Uncertainty, located
from lumigrad.calibration.survey.fit import Positions
from lumigrad.detector.model import Detector
from lumigrad.detector.parameters import INNER, REFLECTION, SCALES, SCATTERING, SPECTRA, TINTS
from lumigrad.detector.values import Section
from lumigrad.errors import InputError
from lumigrad.files import atomic
from lumigrad.io import limits
from lumigrad.io.detectors.file import load_detector, load_settings, save_detector
from lumigrad.io.runs import write_runs
from lumigrad.io.tables.table import write_table
from lumigrad.io.tables.text import read_text

FILES = (
    "efficiencies.csv",
    "time_offsets.csv",
    "positions.csv",
    "correlations.csv",
    "goodness.csv",
    "fitted_runs.toml",
    "covariance.json",
    "detector.toml",
    "detector.sensors.csv",
    "detector.spectra.csv",
    "parameters.csv",
)
_IN_VERSION_1 = SPECTRA | SCATTERING | REFLECTION | SCALES


class _Covariance(Section):
    """The fields of `Uncertainty`."""

    version: Literal[1, 2]
    """Version 2 adds the last two fields, and parameters beyond `_IN_VERSION_1`."""
    parameters: list[tuple[str, FiniteFloat | None]]
    covariance: list[list[FiniteFloat]]
    influence: list[list[FiniteFloat]]
    wavelengths_nm: list[FiniteFloat]
    efficiency_err: list[FiniteFloat]
    time_offset_err_ns: list[FiniteFloat]
    body: list[int] | None = None
    position_err_m: list[tuple[FiniteFloat, FiniteFloat, FiniteFloat]] | None = None

    def uncertainty(self) -> Uncertainty:
        """The same as arrays. Raises `ValueError` if the fields contradict each other."""
        sensors = len(self.efficiency_err)
        square = (len(self.parameters), len(self.parameters))
        covariance = np.reshape(self.covariance, square)
        for name, nm in self.parameters:
            if nm not in (self.wavelengths_nm if name in SPECTRA | INNER | TINTS else [None]):
                raise ValueError
        if not (all(np.diff([0, *self.wavelengths_nm]) > 0) and all(np.diag(covariance) > 0)):
            raise ValueError
        bodies = set(range(len(self.position_err_m or ())))
        if set(self.body or ()) != bodies or (bodies and len(self.body or ()) != sensors):
            raise ValueError
        return Uncertainty(
            parameters=self.parameters,
            covariance=covariance,
            influence=np.reshape(self.influence, square),
            wavelengths_nm=self.wavelengths_nm,
            efficiency_err=np.array(self.efficiency_err),
            time_offset_err_ns=np.array(self.time_offset_err_ns),
            body=np.array(self.body) if bodies else None,
            position_err_m=np.array(self.position_err_m) if bodies else None,
        )


def save_calibration(result: Calibration, folder: str | Path) -> None:
    """Write the tables and the detector.

    `parameters.csv` comes last, so a folder that has it is complete.
    """
    folder = Path(folder)
    for name in reversed(FILES):
        (folder / name).unlink(missing_ok=True)

    sensor = {"sensor": result.detector.numbering.numbers}
    efficiencies = {"efficiency": result.efficiency, "error": result.efficiency_err}
    write_table(folder / "efficiencies.csv", sensor | efficiencies | {"status": result.status})
    goodness = {"run": [run.name for run in result.runs]} | result.goodness._asdict()
    if timing := result.timing:
        offsets = {"time_offset_ns": timing.offset_ns, "error": timing.offset_err_ns}
        write_table(folder / "time_offsets.csv", sensor | offsets)
        goodness["delay_ns"] = timing.delay_ns
    if result.positions:
        write_table(folder / "positions.csv", _position_columns(result.positions))
    write_table(folder / "goodness.csv", goodness)
    labels = [one.label for one in result.estimates]
    correlations = dict(zip(labels, result.correlation, strict=True))
    write_table(folder / "correlations.csv", {"name": labels} | correlations)

    write_runs(folder / "fitted_runs.toml", "detector.toml", result.runs)
    given = {name: value for name, value in vars(result.uncertainty).items() if value is not None}
    is_plain = all(name in _IN_VERSION_1 for name, _ in result.uncertainty.parameters)
    uncertainty = {"version": 1 if is_plain and not result.positions else 2} | given
    with atomic(folder / "covariance.json") as scratch:
        scratch.write_text(json.dumps(uncertainty, default=np.ndarray.tolist))
    save_detector(result.detector, folder / "detector.toml", covariance="covariance.json")

    wavelengths_nm = [one.wavelength_nm for one in result.estimates]
    parameters = {
        "name": [one.name for one in result.estimates],
        "wavelength_nm": ["" if nm is None else f"{nm:.10g}" for nm in wavelengths_nm],
        "value": [one.value for one in result.estimates],
        "error": [one.error for one in result.estimates],
    }
    write_table(folder / "parameters.csv", parameters)


def _position_columns(positions: Positions) -> dict[str, np.ndarray]:
    vectors = {
        "{}_m": positions.position_m,
        "shift_{}_m": positions.shift_m,
        "{}_err_m": positions.error_m,
    }
    columns = {positions.kind: positions.numbers}
    for pattern, rows in vectors.items():
        columns |= dict(zip(map(pattern.format, AXES), rows.round(6).T, strict=True))
    return columns | {"determined": positions.determined.astype(int)}


def load_variations(source: str | Path) -> list[Detector]:
    """Detectors that are each one error away from a calibrated TOML in an independent direction."""
    settings = load_settings(source)
    path = settings.calibration.covariance
    if path is None:
        raise InputError(
            f"{source}: this detector has no calibration errors; "
            "give the detector.toml that calibrate wrote"
        )
    detector = load_detector(settings)
    text = read_text(path, limits.FILE_BYTES)
    try:
        uncertainty = _Covariance.model_validate_json(text).uncertainty()
    except ValueError:
        raise InputError(
            f"{path}: this is damaged, or from another version of lumigrad; calibrate again"
        ) from None
    for errors in (uncertainty.efficiency_err, uncertainty.time_offset_err_ns):
        if len(errors) != len(detector.geometry):
            raise InputError(
                f"{path}: it is for {len(errors)} sensors, and {source} has "
                f"{len(detector.geometry)}; calibrate again"
            )
    for name, nm in uncertainty.parameters:
        if not _has(detector, name, nm):
            raise InputError(
                f"{path}: it has an error of {name}, which {source} lacks; calibrate again"
            )
    return uncertainty.variations(detector)


def _has(detector: Detector, name: str, wavelength_nm: float | None) -> bool:
    try:
        row, entry = located(name)
        if row.leaf_of(detector) is None:
            return False
        return wavelength_nm is not None or np.asarray(row.value_in(detector))[entry].ndim == 0
    except LookupError:
        return False
