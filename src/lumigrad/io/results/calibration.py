"""A calibration's folder of results, and the way back from its detector to its errors."""

import json
from pathlib import Path
from typing import Literal

import numpy as np
from pydantic import FiniteFloat

from lumigrad.calibration.results.calibration import Calibration
from lumigrad.calibration.results.uncertainty import Uncertainty
from lumigrad.detector.model import Detector
from lumigrad.detector.parameters import REFLECTION, SCATTERING, SPECTRA
from lumigrad.detector.settings import Section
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
    "correlations.csv",
    "goodness.csv",
    "fitted_runs.toml",
    "covariance.json",
    "detector.toml",
    "detector.sensors.csv",
    "detector.spectra.csv",
    "parameters.csv",
)


class _Covariance(Section):
    """The fields of `Uncertainty`."""

    version: Literal[1]
    parameters: list[tuple[str, FiniteFloat | None]]
    covariance: list[list[FiniteFloat]]
    influence: list[list[FiniteFloat]]
    wavelengths_nm: list[FiniteFloat]
    efficiency_err: list[FiniteFloat]
    time_offset_err_ns: list[FiniteFloat]


def save_calibration(result: Calibration, folder: str | Path) -> None:
    """Write the tables and the detector.

    `parameters.csv` comes last, so a folder that has it is complete.
    """
    folder, timing = Path(folder), result.timing
    for name in reversed(FILES):
        (folder / name).unlink(missing_ok=True)
    sensor = {"sensor": result.detector.numbering.numbers}
    efficiencies = {
        "efficiency": result.efficiency,
        "error": result.efficiency_err,
        "status": result.status,
    }
    write_table(folder / "efficiencies.csv", sensor | efficiencies)
    if timing:
        write_table(
            folder / "time_offsets.csv",
            sensor | {"time_offset_ns": timing.offset_ns, "error": timing.offset_err_ns},
        )
    labels = [estimate.label for estimate in result.estimates]
    write_table(
        folder / "correlations.csv",
        {"name": labels} | dict(zip(labels, result.correlation, strict=True)),
    )
    delays = {"delay_ns": timing.delay_ns} if timing else {}
    write_table(
        folder / "goodness.csv",
        {"run": [run.name for run in result.runs]} | result.goodness._asdict() | delays,
    )
    write_runs(folder / "fitted_runs.toml", "detector.toml", result.runs)

    with atomic(folder / "covariance.json") as scratch:
        scratch.write_text(
            json.dumps({"version": 1} | vars(result.uncertainty), default=np.ndarray.tolist)
        )
    save_detector(result.detector, folder / "detector.toml", covariance="covariance.json")
    estimates = result.estimates
    write_table(
        folder / "parameters.csv",
        {
            "name": [one.name for one in estimates],
            "wavelength_nm": [
                "" if one.wavelength_nm is None else f"{one.wavelength_nm:.10g}"
                for one in estimates
            ],
            "value": [one.value for one in estimates],
            "error": [one.error for one in estimates],
        },
    )


def load_variations(source: str | Path) -> list[Detector]:
    """For a calibrated detector's TOML: a few detectors, each off by one error in an independent
    direction.
    """
    settings = load_settings(source)
    path = settings.calibration.covariance
    if path is None:
        raise InputError(
            f"{source}: this detector has no calibration errors; give the detector.toml that calibrate wrote"
        )
    detector, text = load_detector(settings), read_text(path, limits.FILE_BYTES)
    try:
        stored = _Covariance.model_validate_json(text)
        square = (len(stored.parameters),) * 2
        covariance, influence = (
            np.reshape(stored.covariance, square),
            np.reshape(stored.influence, square),
        )
        known = all(
            name in (SPECTRA | SCATTERING | REFLECTION)
            and (name in SPECTRA) == (nm in stored.wavelengths_nm)
            for name, nm in stored.parameters
        )
        if not (
            known and all(np.diag(covariance) > 0) and all(np.diff([0, *stored.wavelengths_nm]) > 0)
        ):
            raise ValueError
    except ValueError:
        raise InputError(
            f"{path}: this is damaged, or from another version of lumigrad; calibrate again"
        ) from None
    errors = np.array(stored.efficiency_err), np.array(stored.time_offset_err_ns)
    if any(len(column) != len(detector.geometry) for column in errors):
        raise InputError(
            f"{path}: it is for {len(errors[0])} sensors, and {source} has {len(detector.geometry)}; calibrate again"
        )
    return Uncertainty(
        stored.parameters, covariance, influence, stored.wavelengths_nm, *errors
    ).variations(detector)
