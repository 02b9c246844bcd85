"""Any detector as a complete TOML, with its long columns in tables beside it."""

import os
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import tomli_w

from lumigrad.detector.spectra import Table
from lumigrad.detector.tube_settings import PER_SENSOR, SensorSettings
from lumigrad.detector.values import DelayKinds, Knots, PerSensor, Section
from lumigrad.files import atomic
from lumigrad.io.detectors import versions
from lumigrad.io.detectors.sensor_files import npz
from lumigrad.io.tables.table import write_table
from lumigrad.version import __version__

if TYPE_CHECKING:
    from lumigrad.detector.model import Detector


def detector_files(path: Path) -> list[Path]:
    """The files that `save_detector` may write when it is given `path`."""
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
    sensors = _sensor_columns(settings.sensors)
    spectra: dict[str, Any] = {}
    document: dict[str, Any] = {
        name: _keys(getattr(settings, name), name, spectra, spectra_path.name)
        for name in ("geometry", "medium", "wall", "sensors", "inner")
        if getattr(settings, name)
    }
    if settings.inner:  # Without a base, its medium would start from the tank's.
        document["inner"]["medium"]["base"] = "water"
    document["version"] = versions.needed_for(_paths(document))
    document["sensors"]["file"] = sensors_path.name
    for key in sensors.keys() & {*PER_SENSOR, "masked"}:
        del document["sensors"][key]
        document["sensors"]["per_sensor"] = sensors_path.name
    if covariance is not None:
        from_toml = os.path.relpath(path.parent / covariance, path.parent)
        document["calibration"] = {"covariance": Path(from_toml).as_posix()}

    # Nothing is replaced until everything is written, and the TOML comes last.
    with ExitStack() as staged:
        text = f"# A complete detector, written by lumigrad {__version__}.\n{_toml(document)}"
        staged.enter_context(atomic(path)).write_text(text, encoding="utf-8")
        write_table(staged.enter_context(atomic(sensors_path)), sensors)
        if spectra:
            write_table(staged.enter_context(atomic(spectra_path)), spectra)


def _paths(section: dict[str, Any]) -> Iterator[str]:
    """That of every key, as in `medium/scintillator/rise_ns`."""
    for key, value in section.items():
        yield key
        yield from (f"{key}/{path}" for path in (_paths(value) if isinstance(value, dict) else ()))


def _keys(
    section: Section, name: str, spectra: dict[str, Any], spectra_file: str
) -> dict[str, Any]:
    """The keys to write for the section `name`. Tables of wavelength are put into `spectra`."""
    keys: dict[str, Any] = {}
    for key, value in section:
        if isinstance(value, Section):
            keys[key] = _keys(value, f"{name}/{key}", spectra, spectra_file)
        elif isinstance(value, Knots | DelayKinds):
            keys[key] = value._asdict()
        elif isinstance(value, Table) and key in spectra:  # Another section has taken that column.
            keys[key] = {"wavelength_nm": value.wavelength_nm, "value": value.value}
        elif isinstance(value, Table):
            spectra |= {"wavelength_nm": value.wavelength_nm, key: value.value}
            keys[key] = {"file": spectra_file}
        elif value is not None and key != "base" and not versions.implied(f"{name}/{key}", value):
            keys[key] = value
    return keys


def _sensor_columns(sensors: SensorSettings) -> dict[str, np.ndarray]:
    """A row for each sensor, and then one with only a number for each that is ignored."""
    measured: Any = sensors.file
    values = dict(zip(("x_m", "y_m", "z_m"), measured.position_m.T, strict=True))
    values |= dict(zip(("dir_x", "dir_y", "dir_z"), measured.facing.T, strict=True))
    if np.ptp(measured.radius_m):
        values["sensor_radius_m"] = measured.radius_m
    if measured.module is not None:
        values["module"] = np.where(measured.module < 0, np.nan, measured.module)
    if measured.type_of is not None:
        values["sensor_type"] = measured.type_of + 1
    values |= {key: value.value for key, value in sensors if isinstance(value, PerSensor)}

    blank = np.full(len(measured.ignored), np.nan)
    columns = {"sensor": np.append(measured.numbers, measured.ignored)}
    columns |= {name: np.append(column, blank) for name, column in values.items()}
    for name, members in (("masked", sensors.masked), ("ignored", measured.ignored)):
        if len(members):
            columns[name] = np.isin(columns["sensor"], members).astype(int)
    return columns


def _toml(section: dict[str, Any], title: str = "") -> str:
    """TOML with one line per key. `tomli_w` alone would spread lists and small tables out."""
    lines = [f"\n[{title}]\n"] if title else []
    subsections = []
    for key, value in section.items():
        if isinstance(value, dict) and set(value) != {"file"}:
            subsections.append(_toml(value, f"{title}.{key}".lstrip(".")))
        elif isinstance(value, dict):
            lines.append(f"{key} = {{ {tomli_w.dumps(value).strip()} }}\n")
        elif isinstance(value, tuple):
            lines.append(f"{key} = {np.array(value).tolist()}\n")
        else:
            lines.append(tomli_w.dumps({key: value}))
    return "".join(lines + subsections)
