"""Laying changes over settings, as a TOML does over its `base`."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, TypeVar

from pydantic import ValidationError

from lumigrad.detector import settings as schema
from lumigrad.detector import spectra
from lumigrad.detector.measured import Measured
from lumigrad.detector.settings import Settings
from lumigrad.detector.tube_settings import OTHER_TYPES, OtherTubeSettings, SensorSettings
from lumigrad.detector.values import Section
from lumigrad.errors import InputError, unknown
from lumigrad.optics.media import MEDIA

S = TypeVar("S", bound=Section)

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
MODELLED_KEYS = ("rayleigh_m", "mie_m", "absorption_m", "index")
"""The spectra for which every named medium has a model."""
SPECTRAL_KEYS = {*MODELLED_KEYS, "group_index", "cherenkov_index", "quantum_efficiency", "spectrum"}
SPECTRAL_KEYS |= {"reflectivity_by_wavelength", "reemission"}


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
        medium = _medium(base.medium, given["medium"], "medium")
        return Settings(
            geometry=_geometry(tank, given["geometry"], measured=sensors.file is not None),
            medium=medium,
            inner=_inner(base.inner, given["inner"], medium) if given["inner"] else base.inner,
            wall=_changed(base.wall, given["wall"], "wall"),
            sensors=sensors,
            calibration=_changed(base.calibration, given["calibration"], "calibration"),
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
    """The changed geometry, with all the keys that its shape needs and none that do not apply."""
    # The size of a tank means nothing to an open array, nor the reverse.
    if (changes.get("shape", base.shape) == "strings") != (base.shape == "strings"):
        base = base.model_copy(update={"radius_m": None, "height_m": None})
    geometry = _changed(base, changes, "geometry")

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


def _inner(
    base: schema.InnerSettings | None, changes: Mapping[str, Any], outside: schema.MediumSettings
) -> schema.InnerSettings:
    """A new inner volume starts with the tank's medium, and a new shell with acrylic."""

    def with_medium(section: S, changes: Mapping[str, Any], name: str) -> S:
        given = _require_section(f"{name}.medium", changes.get("medium", {}))
        medium = _medium(dict(section)["medium"], given, f"{name}.medium")
        return _changed(section, {**changes, "medium": medium}, name)

    base = base or schema.InnerSettings.model_construct(medium=outside)
    if changes.get("shell") not in (None, "none"):
        shell = base.shell or schema.ShellSettings.model_construct(medium=_named_medium("acrylic"))
        given = _require_section("inner.shell", changes["shell"])
        changes = {**changes, "shell": with_medium(shell, given, "inner.shell")}
    elif "shell" in changes:
        changes = {**changes, "shell": None}
    return with_medium(base, changes, "inner")


def _medium(
    base: schema.MediumSettings, changes: Mapping[str, Any], name: str
) -> schema.MediumSettings:
    """The changed medium. The key `base` replaces all of it before the other keys apply."""
    if "base" in changes:
        base = _named_medium(changes["base"], name)
    if "index" in changes:
        base = base.model_copy(update={"group_index": None, "cherenkov_index": None})
    if changes.get("scintillator") is not None:
        section = f"{name}.scintillator"
        given = _require_section(section, changes["scintillator"])
        scintillator = _changed(base.scintillator or _without_yield(), given, section)
        changes = {**changes, "scintillator": scintillator}
    return _changed(base, changes, name)


def _named_medium(name: Any, section: str = "medium") -> schema.MediumSettings:
    if not isinstance(name, str) or name not in MEDIA:
        raise unknown("medium", name, MEDIA, f"{section}.base")
    keys = ("mie_asymmetry", "mie_liu_share", "density_g_per_cm3", "scintillator")
    values = {key: getattr(MEDIA[name], key) for key in keys}
    values["group_index"] = name if MEDIA[name].group_index else None
    return schema.MediumSettings.model_validate(dict.fromkeys(MODELLED_KEYS, name) | values)


def _without_yield() -> schema.ScintillatorSettings:
    """What a medium that does not scintillate starts from: `wbls-5`, with its yield still open."""
    values: dict[str, Any] = dict(MEDIA["wbls-5"].scintillator or {})
    del values["photons_per_mev"]
    return schema.ScintillatorSettings.model_construct(**values)


def _sensors(base: Settings, changes: Mapping[str, Any]) -> SensorSettings:
    for key in changes:
        if key in FILE_KEYS or (key == "file" and not isinstance(changes[key], Measured)):
            raise InputError(
                f"sensors.{key} concerns a file; "
                "set it in a detector TOML, or through load_detector"
            )
    if "file" in changes:
        measured = changes["file"]
        if measured.tubes and changes.get("dome_radius_m", base.sensors.dome_radius_m) not in (
            None,
            "none",
        ):
            measured = measured.tubes
        measured = replace(measured, likely_radius_m=base.geometry.sensor_radius_m)
        changes = {**changes, "file": measured}
    for name in OTHER_TYPES:
        if changes.get(name) not in (None, "none"):
            section = f"sensors.{name}"
            tube = getattr(base.sensors, name) or OtherTubeSettings()
            given = _require_section(section, changes[name])
            changes = {**changes, name: _changed(tube, _replacing(given), section)}
    sensors = _changed(base.sensors, _replacing(changes), "sensors")
    if "file" in changes and measured.masked:
        masked = tuple(sorted({*sensors.masked, *measured.masked}))
        return sensors.model_copy(update={"masked": masked})
    return sensors


def _replacing(changes: Mapping[str, Any]) -> Mapping[str, Any]:
    """A spread of charge that is given alone replaces the base's spectrum, which would hide it."""
    return {"charge_spectrum": None, **changes} if "charge_spread" in changes else changes


def _changed(base: S, changes: Mapping[str, Any], section: str) -> S:
    """A section with some keys changed, and checked. `section` names it in error messages."""
    model = type(base)
    values = dict(base)
    for key, value in changes.items():
        if key not in model.model_fields:
            file_keys = FILE_KEYS if section == "sensors" else ()
            raise unknown("key", key, [*model.model_fields, *file_keys], section)
        if key in SPECTRAL_KEYS and isinstance(value, Mapping) and "factor" in value:
            try:
                unset = 1.0 if key == "reflectivity_by_wavelength" else None
                value = spectra.scaled(unset if values[key] is None else values[key], value)
            except ValueError as error:
                raise InputError(f"{section}.{key}: {error}") from None
        values[key] = value
    try:
        return model(**values)
    except ValidationError as error:
        first = error.errors()[0]
        key = ".".join(map(str, first["loc"][: 1 + (first["loc"][0] in ("layers", "field"))]))
        raise InputError(f"{section}.{key}: {_cause(first)}") from None


def _cause(error: Mapping[str, Any]) -> str:
    """One of pydantic's errors, in the words of our other messages."""
    message = error["msg"].removeprefix("Value error, ")
    if error["type"] == "value_error":
        return message
    if error["type"] == "missing":
        in_list = isinstance(error["loc"][-1], int)
        return "too few values; add the rest" if in_list else "missing; give it a value"
    rule = (message[0].lower() + message[1:]).replace("input should", "it must")
    return f"found {error['input']!r:.60}, but {rule}"


def _require_section(name: str, changes: Any) -> Mapping[str, Any]:
    if not isinstance(changes, Mapping):
        raise InputError(
            f"{name} is a section; write [{name}] with its keys below it, "
            f"not {name} = {changes!r:.40}"
        )
    return changes


def _misplaced(name: str) -> InputError:
    """The error for a name at the top of a TOML that is not a section."""
    sections = ((section, values) for section, values in Settings() if values)
    homes = [f"[{section}]" for section, values in sections if name in type(values).model_fields]
    if homes and name != "base":
        return InputError(f"{name} is outside any section; put it under {' or '.join(homes)}")
    return unknown("key or section", name, ["base", "version", *Settings.model_fields])
