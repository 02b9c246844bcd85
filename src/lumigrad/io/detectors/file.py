"""Detectors from whatever names one: a preset, a detector TOML, or a file of sensor positions."""

import re
from collections.abc import Mapping
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from pydantic import BaseModel, ConfigDict, StrictInt, StrictStr

from lumigrad.detector.measured import Measured
from lumigrad.detector.overrides import SPECTRAL_KEYS, override
from lumigrad.detector.placement import shape_of
from lumigrad.detector.presets import PRESETS, preset_settings
from lumigrad.detector.settings import Settings
from lumigrad.errors import InputError, unknown
from lumigrad.io import limits
from lumigrad.io.detectors import versions
from lumigrad.io.detectors.sensor_files import read_sensor_file
from lumigrad.io.detectors.tables import read_per_sensor, read_spectrum
from lumigrad.io.detectors.writer import save_detector
from lumigrad.io.tables.text import container, iter_lines, shown
from lumigrad.io.tables.toml import read_toml, validate

if TYPE_CHECKING:
    from lumigrad.detector.model import Detector

__all__ = ["load_detector", "load_settings", "save_detector"]

BASES = limits.Limit(16, "files that are each other's base", "merge some of them")

_WHOLE_MEDIUM = {"rayleigh_m", "mie_m", "absorption_m", "index"}

_TOML_LINE = re.compile(
    r"""\s*(\[+\s*["']?[A-Za-z][\w.\s"'-]*\]+\s*(#|$)|["']?[A-Za-z][\w."'-]*\s*=)"""
)

_ROW_OF_NUMBERS = re.compile(r"""[\s"]*[-+.]*\d[^=]*""")


class _SensorFiles(BaseModel):
    model_config = ConfigDict(extra="allow")

    file: Path | None = None
    unit: StrictStr | None = None
    columns: dict[str, StrictStr | StrictInt] | None = None
    table: StrictStr | None = None
    per_sensor: Path | None = None


class _Document(BaseModel):
    """The keys that concern files. All others are left to `override`."""

    model_config = ConfigDict(extra="allow")

    version: StrictInt = 1
    base: StrictStr | None = None
    sensors: _SensorFiles = _SensorFiles()


def load_detector(
    source: "str | Path | Settings | Detector", **sections: Mapping[str, Any]
) -> "Detector":
    """The detector of a preset, a TOML or a sensor file.

    `sections` change it as those of a TOML would.
    """
    from lumigrad.detector.build import build_detector
    from lumigrad.detector.model import Detector

    if isinstance(source, Detector) and not sections:
        return source
    settings = load_settings(source, **sections)
    try:
        return build_detector(settings)
    except InputError as error:
        if not isinstance(source, str | Path) or str(error).startswith(str(source)):
            raise
        raise InputError(f"{source}: {error}") from None


def load_settings(
    source: "str | Path | Settings | Detector", **sections: Mapping[str, Any]
) -> Settings:
    """As `load_detector`, but short of building it: for changing settings, or for looking at them."""
    if isinstance(source, str | Path):
        settings = _named(source, Path(), ())
    elif isinstance(source, Settings):
        settings = source
    else:
        from lumigrad.detector.inverse import settings_of

        settings = settings_of(source)
    if not sections:
        return settings
    return override(settings, _with_files(validate(_Document, sections), Path(), ""))


def _named(name: str | Path, folder: Path, chain: tuple[Path, ...]) -> Settings:
    """`chain` holds the TOML files whose `base` has led here.

    A preset's name wins over a file's.
    """
    if isinstance(name, str) and name in PRESETS:
        return preset_settings(name)
    place = f"{chain[-1]}: base" if chain else ""
    path = _beside(folder, str(name), place)
    if re.fullmatch(r"[\w -]{0,100}", str(name)) and not path.is_file():
        raise InputError(f"{unknown('detector', str(name), PRESETS, place)}, or give a file")
    if not _is_toml(path):
        measured = read_sensor_file(path)
        return _layered(None, {"sensors": {"file": measured}}, str(path))
    if path.resolve() in map(Path.resolve, chain):
        raise InputError(f"{place} leads back to {path}; end the chain of bases with a preset")
    BASES.check(len(chain) + 1, path)

    content = read_toml(path)
    if isinstance(content.get("version"), int):
        versions.require_readable(content["version"], path)
    document = validate(_Document, content, path)
    base = None if document.base is None else _named(document.base, path.parent, (*chain, path))
    return _layered(base, _with_files(document, path.parent, f"{path}: "), str(path))


def _layered(base: Settings | None, sections: dict[str, Any], place: str) -> Settings:
    """With no base, measured positions get the nearest real detector's settings, and all else the
    paper's.
    """
    measured = sections["sensors"].get("file")
    if base is not None or measured is None:
        return override(base or preset_settings("sk-like"), sections, place)
    shape = override(Settings(), sections, place).geometry.shape
    name = _nearest_preset(measured, shape)
    if "medium" not in sections:
        medium = preset_settings(name).medium.base
        assumed = f"the medium ({medium}) and the sensors' response are those of {name}; a detector TOML can set them"
        measured = replace(measured, assumptions=(*measured.assumptions, assumed))
    elif sections["medium"].keys() >= _WHOLE_MEDIUM and "base" not in sections["medium"]:
        # This is how a saved detector looks. It must not take the density of the preset's medium.
        sections = sections | {"medium": {"density_g_per_cm3": 1.0, **sections["medium"]}}
    return override(
        preset_settings(name),
        sections | {"sensors": sections["sensors"] | {"file": measured}},
        place,
    )


def _nearest_preset(measured: Measured, shape: str | None) -> str:
    if shape_of(measured, shape) != "strings":
        return "super-k"
    return "icecube-like" if measured.medium == "ice" else "orca-like"


def _is_toml(path: Path) -> bool:
    if container(path):
        return False
    lines = (
        line for line in iter_lines(path) if line.strip() and not line.lstrip().startswith("#")
    )
    top = [line[:1000] for line in islice(lines, 20)]
    if not top:
        raise InputError(
            f"{path}: the file is empty; give a preset, a detector TOML or a sensor file"
        )
    has_rows = any(map(_ROW_OF_NUMBERS.fullmatch, top))
    if path.suffix.lower() == ".toml":
        return any(map(_TOML_LINE.match, top)) or not has_rows
    # A table's title can look like a key, but a TOML has rows of numbers only between brackets.
    return bool(_TOML_LINE.match(top[0])) and (
        not has_rows or any(re.search(r"=\s*\[", line) for line in top)
    )


def _with_files(document: _Document, folder: Path, prefix: str) -> dict[str, Any]:
    """The sections, with each file that they name replaced by what it holds."""
    files = document.sensors
    sections = _with_spectra(
        {**(document.model_extra or {}), "sensors": files.model_extra or {}}, folder, prefix
    )
    sensors = sections["sensors"]
    if files.file is not None:
        path = _beside(folder, files.file, f"{prefix}sensors.file")
        if _is_toml(path):
            raise InputError(
                f"{prefix}sensors.file: {path} is a TOML, not a list of sensors; name it as base instead"
            )
        sensors["file"] = read_sensor_file(path, files.unit, files.columns, files.table)
    elif stray := sorted(files.model_fields_set & {"unit", "columns", "table"}):
        raise InputError(
            f"{prefix}sensors.{stray[0]} says how to read sensors.file, which is missing; give both"
        )
    if files.per_sensor is not None:
        for key, values in read_per_sensor(
            _beside(folder, files.per_sensor, f"{prefix}sensors.per_sensor")
        ).items():
            if key == "masked" and isinstance(sensors.get(key, []), list | tuple | np.ndarray):
                sensors[key] = [*values, *sensors.get(key, [])]
            elif key in sensors:
                raise InputError(
                    f"{prefix}sensors.{key} is also a column of {files.per_sensor}; keep one of them"
                )
            else:
                sensors[key] = values
    calibration = sections.get("calibration")
    if isinstance(calibration, dict) and isinstance(calibration.get("covariance"), str):
        covariance = _beside(folder, calibration["covariance"], f"{prefix}calibration.covariance")
        calibration["covariance"] = covariance.absolute()
    return sections


def _with_spectra(section: Mapping[str, Any], folder: Path, prefix: str) -> dict[str, Any]:
    resolved = dict(section)
    for key, value in section.items():
        if key in SPECTRAL_KEYS and isinstance(value, Mapping) and "file" in value:
            if len(value) > 1 or not isinstance(value["file"], str | Path):
                raise InputError(
                    f'{prefix}{key}: found {shown(value)}; write just {{file = "name.csv"}}'
                )
            resolved[key] = read_spectrum(_beside(folder, value["file"], f"{prefix}{key}"), key)
        elif key in ("medium", "sensors", "scintillator", "calibration") and isinstance(
            value, Mapping
        ):
            resolved[key] = _with_spectra(value, folder, f"{prefix}{key}.")
    return resolved


def _beside(folder: Path, name: str | Path, place: str) -> Path:
    if not str(name).isprintable() or len(str(name)) > 4000:
        raise InputError(
            f"{place + ': ' if place else ''}{shown(str(name))} is no file name; write paths with /"
        )
    return folder / name
