"""Any detector as a complete TOML, with its long columns in tables beside it."""

import os
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import tomli_w

from lumigrad.detector.settings import PerSensor, Section, SensorSettings
from lumigrad.detector.spectra import Table
from lumigrad.files import atomic
from lumigrad.io.detectors import versions
from lumigrad.io.detectors.sensor_files import npz
from lumigrad.io.tables.table import write_table
from lumigrad.version import __version__

if TYPE_CHECKING:
    from lumigrad.detector.model import Detector


def detector_files(path: Path) -> list[Path]:
    """All that `save_detector` may write."""
    beside = () if path.suffix.lower() == ".npz" else ("sensors", "spectra")
    return [path, *(path.with_name(f"{path.stem}.{part}.csv") for part in beside)]


def save_detector(
    detector: "Detector", path: str | Path, covariance: str | Path | None = None
) -> None:
    """Write `NAME.toml`, `NAME.sensors.csv` and, if a spectrum needs it, `NAME.spectra.csv`.

    A path that ends in `.npz` gets WatChMaL's geometry file instead, which holds only the sensors'
    places. `covariance` is the file of a calibration, for the TOML to name; a relative path starts
    at the TOML's folder.
    """
    from lumigrad.detector.inverse import settings_of

    path = Path(path)
    if path.suffix.lower() == ".npz":
        npz.write(path, detector)
        return
    _, sensors_path, spectra_path = detector_files(path)
    settings = settings_of(detector)
    spectra: dict[str, Any] = {}
    document: dict[str, Any] = {}
    written: list[str] = []
    for name in ("geometry", "medium", "wall", "sensors"):
        keys = _keys(getattr(settings, name), spectra, spectra_path.name)
        document[name] = {
            key: value
            for key, value in keys.items()
            if not versions.implied(f"{name}/{key}", value)
        }
        written += [f"{name}/{key}" for key in document[name]]
    document["version"] = versions.needed_for(written)

    sensors = _sensor_columns(settings.sensors)
    document["sensors"]["file"] = sensors_path.name
    if in_table := sensors.keys() & {"efficiency", "time_offset_ns", "masked"}:
        document["sensors"] = {
            key: value for key, value in document["sensors"].items() if key not in in_table
        }
        document["sensors"]["per_sensor"] = sensors_path.name
    if covariance is not None:
        document["calibration"] = {
            "covariance": Path(os.path.relpath(path.parent / covariance, path.parent)).as_posix()
        }

    # Nothing is replaced until everything is written, and the TOML comes last.
    with ExitStack() as staged:
        text = f"# A complete detector, written by lumigrad {__version__}.\n{_toml(document)}"
        staged.enter_context(atomic(path)).write_text(text, encoding="utf-8")
        write_table(staged.enter_context(atomic(sensors_path)), sensors)
        if spectra:
            write_table(staged.enter_context(atomic(spectra_path)), spectra)


def _keys(section: Section, spectra: dict[str, Any], spectra_file: str) -> dict[str, Any]:
    """A section's keys. Those that are tables of wavelength go into `spectra`."""
    keys: dict[str, Any] = {}
    for key, value in section:
        if isinstance(value, Section):
            keys[key] = _keys(value, spectra, spectra_file)
        elif isinstance(value, Table):
            spectra |= {"wavelength_nm": value.wavelength_nm, key: value.value}
            keys[key] = {"file": spectra_file}
        elif value is not None and key != "base":
            keys[key] = value
    return keys


def _sensor_columns(sensors: SensorSettings) -> dict[str, np.ndarray]:
    """A row for each sensor, and then one with only a number for each that is ignored."""
    measured: Any = sensors.file
    columns = dict(zip(("x_m", "y_m", "z_m"), measured.position_m.T, strict=True))
    columns |= dict(zip(("dir_x", "dir_y", "dir_z"), measured.facing.T, strict=True))
    if np.ptp(measured.radius_m):
        columns["sensor_radius_m"] = measured.radius_m
    columns |= {key: value.value for key, value in sensors if isinstance(value, PerSensor)}

    numbers = np.concatenate([measured.numbers, measured.ignored])
    blank = np.full(len(measured.ignored), np.nan)
    columns = {"sensor": numbers} | {
        name: np.concatenate([values, blank]) for name, values in columns.items()
    }
    for name, members in (("masked", sensors.masked), ("ignored", measured.ignored)):
        if len(members):
            columns[name] = np.isin(numbers, members).astype(int)
    return columns


def _toml(section: dict[str, Any], title: str = "") -> str:
    """One line per key, which `tomli_w` alone does not give for lists and small tables."""
    lines, inner = [f"\n[{title}]\n"] if title else [], []
    for key, value in section.items():
        if isinstance(value, dict) and set(value) != {"file"}:
            inner.append(_toml(value, f"{title}.{key}".lstrip(".")))
        elif isinstance(value, dict):
            lines.append(f"{key} = {{ {tomli_w.dumps(value).strip()} }}\n")
        elif isinstance(value, tuple):
            lines.append(f"{key} = {np.array(value).tolist()}\n")
        else:
            lines.append(tomli_w.dumps({key: value}))
    return "".join(lines + inner)
