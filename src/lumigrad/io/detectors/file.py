"""Detectors from whatever names one: a preset, a TOML, a sensor file or an event file."""

import os
import re
from collections.abc import Mapping
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from pydantic import BaseModel, ConfigDict, StrictInt, StrictStr

from lumigrad.detector.overrides import SPECTRAL_KEYS, override
from lumigrad.detector.presets import PRESETS, preset_settings
from lumigrad.detector.settings import Settings
from lumigrad.detector.tube_settings import OTHER_TYPES
from lumigrad.errors import InputError, unknown
from lumigrad.io import limits
from lumigrad.io.detectors import versions
from lumigrad.io.detectors.bases import layered
from lumigrad.io.detectors.layers import read_layers
from lumigrad.io.detectors.sensor_files import read_sensor_file
from lumigrad.io.detectors.sensor_files.stored import read_stored_settings
from lumigrad.io.detectors.tables import read_per_sensor, read_spectrum
from lumigrad.io.detectors.writer import save_detector
from lumigrad.io.tables.text import container, iter_lines, shown
from lumigrad.io.tables.toml import read_toml, validate

if TYPE_CHECKING:
    from lumigrad.detector.model import Detector

__all__ = ["load_detector", "load_settings", "save_detector"]

BASES = limits.Limit(16, "files that are each other's base", "merge some of them")

_TOML_LINE = re.compile(
    r"""\s*(\[+\s*["']?[A-Za-z][\w.\s"'-]*\]+\s*(#|$)|["']?[A-Za-z][\w."'-]*\s*=)"""
)
"""The start of a line that is a section's heading, or that sets a key."""
_ROW_OF_NUMBERS = re.compile(r"""[\s"]*[-+.]*\d[^=]*""")


class _SensorFiles(BaseModel):
    """The keys of [sensors] that concern files."""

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
    """The detector of a preset, a TOML, a sensor file, or an event file that holds one.

    `sections` change it as those of a TOML would.
    """
    from lumigrad.detector.build import build_detector
    from lumigrad.detector.model import Detector
    from lumigrad.io.detectors.store import detector_in

    if isinstance(source, Detector) and not sections:
        return source
    is_file = isinstance(source, str | Path) and source not in PRESETS and os.path.isfile(source)
    if is_file and not sections and container(str(source)) == "HDF5":
        return detector_in(str(source))  # Exactly as stored, where settings would round it.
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
    """The settings from which `load_detector` would build its detector."""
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
    """The settings of a preset, or else of the file with that name in `folder`.

    `chain` holds the TOML files whose `base` has led here.
    """
    if isinstance(name, str) and name in PRESETS:
        return preset_settings(name)
    place = f"{chain[-1]}: base" if chain else ""
    path = _beside(folder, str(name), place)
    if re.fullmatch(r"[\w -]{0,100}", str(name)) and not path.is_file():
        raise InputError(f"{unknown('detector', str(name), PRESETS, place)}, or give a file")
    if container(path) == "HDF5":
        return read_stored_settings(path)
    if not _is_toml(path):
        measured = read_sensor_file(path)
        return layered(None, {"sensors": {"file": measured}}, str(path))
    if path.resolve() in map(Path.resolve, chain):
        raise InputError(f"{place} leads back to {path}; end the chain of bases with a preset")
    BASES.check(len(chain) + 1, path)

    content = read_toml(path)
    if isinstance(content.get("version"), int):
        versions.require_readable(content["version"], path)
    document = validate(_Document, content, path)
    base = None if document.base is None else _named(document.base, path.parent, (*chain, path))
    return layered(base, _with_files(document, path.parent, f"{path}: "), str(path))


def _is_toml(path: Path) -> bool:
    """Whether a file is a TOML rather than a sensor file, to judge by its first lines."""
    if container(path):
        return False
    lines = (line for line in iter_lines(path) if line.strip()[:1] not in ("", "#"))
    top = [line[:1000] for line in islice(lines, 20)]
    if not top:
        raise InputError(
            f"{path}: the file is empty; give a preset, a detector TOML or a sensor file"
        )
    has_rows = any(map(_ROW_OF_NUMBERS.fullmatch, top))
    if path.suffix.lower() == ".toml":
        return any(map(_TOML_LINE.match, top)) or not has_rows
    # A table's title can look like a key, but a TOML has rows of numbers only between brackets.
    has_list = any(re.search(r"=\s*\[", line) for line in top)
    return bool(_TOML_LINE.match(top[0])) and (has_list or not has_rows)


def _with_files(document: _Document, folder: Path, prefix: str) -> dict[str, Any]:
    """The sections, with each file that they name replaced by what it holds.

    Paths start at `folder`, and `prefix` opens any error message.
    """
    files = document.sensors
    given = {**(document.model_extra or {}), "sensors": files.model_extra or {}}
    sections = _with_spectra(given, folder, prefix)
    medium = sections.get("medium")
    name = medium.get("layers") if isinstance(medium, dict) else None
    if isinstance(medium, dict) and isinstance(name, str | Path) and name != "none":
        found = read_layers(_beside(folder, name, f"{prefix}medium.layers"))
        sections["medium"] = found | medium | {"layers": found["layers"]}
    if files.file is not None:
        path = _beside(folder, files.file, f"{prefix}sensors.file")
        if _is_toml(path):
            raise InputError(
                f"{prefix}sensors.file: {path} is a TOML, not a list of sensors; "
                "name it as base instead"
            )
        sections["sensors"]["file"] = read_sensor_file(path, files.unit, files.columns, files.table)
    elif stray := sorted(files.model_fields_set & {"unit", "columns", "table"}):
        raise InputError(
            f"{prefix}sensors.{stray[0]} says how to read sensors.file, which is missing; give both"
        )
    if files.per_sensor is not None:
        _add_per_sensor(sections["sensors"], files.per_sensor, folder, prefix)
    calibration = sections.get("calibration")
    if isinstance(calibration, dict) and isinstance(calibration.get("covariance"), str):
        covariance = _beside(folder, calibration["covariance"], f"{prefix}calibration.covariance")
        calibration["covariance"] = covariance.absolute()
    return sections


def _add_per_sensor(sensors: dict[str, Any], name: Path, folder: Path, prefix: str) -> None:
    """Put a table's columns into [sensors]. Masked sensors may be listed in both places."""
    columns = read_per_sensor(_beside(folder, name, f"{prefix}sensors.per_sensor"))
    for key, values in columns.items():
        if key == "masked" and isinstance(sensors.get(key), list | tuple | np.ndarray):
            values = [*values, *sensors[key]]
        elif key in sensors:
            raise InputError(f"{prefix}sensors.{key} is also a column of {name}; keep one of them")
        sensors[key] = values


def _with_spectra(section: Mapping[str, Any], folder: Path, prefix: str) -> dict[str, Any]:
    """A copy of the section in which each spectrum given as `{file = ...}` is an inline table."""
    resolved = dict(section)
    tables = {key: value for key, value in section.items() if isinstance(value, Mapping)}
    for key, table in tables.items():
        if key in (*Settings.model_fields, "scintillator", "shell", *OTHER_TYPES):
            resolved[key] = _with_spectra(table, folder, f"{prefix}{key}.")
        elif key in SPECTRAL_KEYS and "file" in table:
            if len(table) > 1 or not isinstance(table["file"], str | Path):
                raise InputError(
                    f'{prefix}{key}: found {shown(table)}; write just {{file = "name.csv"}}'
                )
            resolved[key] = read_spectrum(_beside(folder, table["file"], f"{prefix}{key}"), key)
    return resolved


def _beside(folder: Path, name: str | Path, place: str) -> Path:
    """The path of `name` from `folder`, unless a TOML's backslashes have garbled the name."""
    if not str(name).isprintable() or len(str(name)) > 4000:
        raise InputError(
            f"{place + ': ' if place else ''}{shown(str(name))} is no file name; write paths with /"
        )
    return folder / name
