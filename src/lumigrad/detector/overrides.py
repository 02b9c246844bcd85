"""Laying changes over settings, as a TOML does over its `base`."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, TypeVar

from pydantic import ValidationError

from lumigrad.detector import settings as schema
from lumigrad.detector import spectra
from lumigrad.detector.settings import Settings
from lumigrad.errors import InputError, unknown
from lumigrad.optics.media import MEDIA

S = TypeVar("S", bound=schema.Section)

SIZE_KEYS = {
    "cylinder": ("radius_m", "height_m"),
    "sphere": ("radius_m",),
    "box": ("size_m",),
    "strings": ("radius_m", "height_m"),
}
STRING_KEYS = ("strings", "string_spacing_m", "modules_per_string", "module_spacing_m")
FILE_KEYS = ("unit", "columns", "table", "per_sensor")
"""Keys of [sensors] that the reader of a TOML uses up."""

_COMMON_KEYS = ("shape", "sensor_radius_m", "centre_m", "axes")
SPECTRAL_KEYS = {"rayleigh_m", "mie_m", "absorption_m", "index", "group_index", "cherenkov_index"}
SPECTRAL_KEYS |= {"quantum_efficiency", "spectrum"}


def override(base: Settings, sections: Mapping[str, Any], place: str = "") -> Settings:
    """`base` with the keys in `sections` changed. `place` opens any error message."""
    try:
        for name, changes in sections.items():
            if name not in Settings.model_fields:
                raise _misplaced(name)
            _require_section(name, changes)
        given = {name: sections.get(name, {}) for name in Settings.model_fields}
        sensors = _sensors(base, given["sensors"])
        # Positions from a new file owe nothing to the tank of the base.
        tank = schema.GeometrySettings() if "file" in given["sensors"] else base.geometry
        return Settings(
            geometry=_geometry(tank, given["geometry"], measured=sensors.file is not None),
            medium=_medium(base.medium, given["medium"]),
            wall=_changed(schema.WallSettings, dict(base.wall), given["wall"], "wall"),
            sensors=sensors,
            calibration=_changed(
                schema.CalibrationSettings,
                dict(base.calibration),
                given["calibration"],
                "calibration",
            ),
        )
    except InputError as error:
        raise InputError(f"{place}: {error}" if place else str(error)) from None


def vary(base: Settings, changes: Mapping[str, Any], place: str = "") -> Settings:
    """`override` by dotted names, as in `vary(settings, {"geometry.sensors": 5000})`."""
    sections: dict[str, Any] = {}
    for name, value in changes.items():
        *path, key = name.split(".")
        section = sections
        for part in path:
            section[part] = dict(_require_section(part, section.get(part, {})))
            section = section[part]
        section[key] = value
    return override(base, sections, place)


def _geometry(
    base: schema.GeometrySettings, changes: Mapping[str, Any], measured: bool
) -> schema.GeometrySettings:
    inherited = dict(base)
    if (changes.get("shape", base.shape) == "strings") != (base.shape == "strings"):
        inherited |= {"radius_m": None, "height_m": None}
    geometry = _changed(schema.GeometrySettings, inherited, changes, "geometry")

    sizes = SIZE_KEYS[geometry.shape] if geometry.shape else ()
    if measured:
        needed: tuple[str, ...] = ()
    elif geometry.shape == "strings":
        needed = (*STRING_KEYS, "sensor_radius_m")
    else:
        needed = ("shape", *sizes, "sensors", "sensor_radius_m")
    allowed = dict.fromkeys((*needed, *sizes, *_COMMON_KEYS))
    what = f"the shape {geometry.shape!r}" if geometry.shape else "a tank whose shape is not given"
    for key in needed:
        if getattr(geometry, key) is None:
            raise InputError(f"geometry.{key} is missing; {what} needs {', '.join(needed)}")
    for key in changes:
        if key not in allowed and changes[key] is not None:
            source = " with positions from a file" if measured else ""
            raise InputError(
                f"geometry.{key} does not apply to {what}{source}, which takes {', '.join(allowed)}"
            )
    return schema.GeometrySettings(**{key: getattr(geometry, key) for key in allowed})


def _medium(base: schema.MediumSettings, changes: Mapping[str, Any]) -> schema.MediumSettings:
    inherited, changes = dict(base), dict(changes)
    if "base" in changes:
        name = changes["base"]
        if not isinstance(name, str) or name not in MEDIA:
            raise unknown("medium", name, MEDIA, "medium.base")
        inherited = dict.fromkeys(("rayleigh_m", "mie_m", "absorption_m", "index"), name)
        inherited |= {
            "mie_asymmetry": MEDIA[name].mie_asymmetry,
            "density_g_per_cm3": MEDIA[name].density_g_per_cm3,
            "scintillator": MEDIA[name].scintillator,
        }
    if "index" in changes:
        inherited |= {"group_index": None, "cherenkov_index": None}
    if changes.get("scintillator") is not None:
        start = {
            "spectrum": "wbls",
            **dict(inherited["scintillator"] or MEDIA["wbls-5"].scintillator or {}),
        }
        if inherited["scintillator"] is None:
            del start["photons_per_mev"]
        section = _require_section("medium.scintillator", changes["scintillator"])
        changes["scintillator"] = _changed(
            schema.ScintillatorSettings, start, section, "medium.scintillator"
        )
    return _changed(schema.MediumSettings, inherited, changes, "medium")


def _sensors(base: Settings, changes: Mapping[str, Any]) -> schema.SensorSettings:
    for key in changes:
        if key in FILE_KEYS or (key == "file" and not isinstance(changes[key], schema.Measured)):
            raise InputError(
                f"sensors.{key} concerns a file; set it in a detector TOML, or through load_detector"
            )
    if "file" in changes:
        changes = {
            **changes,
            "file": replace(changes["file"], likely_radius_m=base.geometry.sensor_radius_m),
        }
    return _changed(schema.SensorSettings, dict(base.sensors), changes, "sensors")


def _changed(
    model: type[S], inherited: Mapping[str, Any], changes: Mapping[str, Any], section: str
) -> S:
    values = dict(inherited)
    for key, value in changes.items():
        if key not in model.model_fields:
            raise unknown(
                "key",
                key,
                [*model.model_fields, *(FILE_KEYS if section == "sensors" else ())],
                section,
            )
        if key in SPECTRAL_KEYS and isinstance(value, Mapping) and "factor" in value:
            try:
                if inherited.get(key) is None:
                    raise ValueError(
                        "it follows from index, so there is nothing to scale; give values, not factors"
                    )
                value = spectra.scaled(inherited[key], value)
            except ValueError as error:
                raise InputError(f"{section}.{key}: {error}") from None
        values[key] = value
    try:
        return model(**values)
    except ValidationError as error:
        first = error.errors()[0]
        cause = first["msg"].removeprefix("Value error, ")
        if first["type"] not in ("value_error", "missing"):
            cause = f"found {first['input']!r:.60}, but {cause[0].lower()}{cause[1:]}".replace(
                "input should", "it must"
            )
        elif first["type"] == "missing":
            cause = (
                "too few values; add the rest"
                if len(first["loc"]) > 1
                else "missing; give it a value"
            )
        raise InputError(f"{section}.{first['loc'][0]}: {cause}") from None


def _require_section(name: str, changes: Any) -> Mapping[str, Any]:
    if not isinstance(changes, Mapping):
        raise InputError(
            f"{name} is a section; write [{name}] with its keys below it, not {name} = {changes!r:.40}"
        )
    return changes


def _misplaced(name: str) -> InputError:
    homes = [f"[{section}]" for section, values in Settings() if name in type(values).model_fields]
    if homes and name != "base":
        return InputError(f"{name} is outside any section; put it under {' or '.join(homes)}")
    return unknown("key or section", name, ["base", "version", *Settings.model_fields])
