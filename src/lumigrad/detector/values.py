"""The kinds of value that settings take, and how what a user wrote is checked against each."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Annotated, Any, NamedTuple

import numpy as np
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, PlainValidator

from lumigrad.detector.parameters import PARAMETERS

MAX_SENSORS = 1_000_000
MAX_SIZE_M = 1e5
LARGEST = 10**12
MOST_KNOTS = 200
MOST_DELAYS = 12
MOST_ON_MAP = 12


class Section(BaseModel):
    """One section of a detector TOML. It cannot be changed, and takes no unknown keys."""

    model_config = ConfigDict(extra="forbid", frozen=True)


def _plain(given: Any) -> Any:
    """NumPy and JAX values as Python's own. A boolean is no number."""
    if isinstance(given, bool):
        raise ValueError("expected a number, found true or false")
    return given.tolist() if hasattr(given, "tolist") else given


def bounds_of(parameter: str) -> Any:
    """A field within the bounds that the table of parameters gives, and of a sane size."""
    bounds = PARAMETERS[parameter].bounds
    limits: dict[str, Any] = {
        "gt" if bounds.open else "ge": max(bounds.low, -LARGEST),
        "lt" if bounds.open and bounds.high < np.inf else "le": min(bounds.high, LARGEST),
    }
    return Field(**limits, allow_inf_nan=False)


Float = Annotated[float, BeforeValidator(_plain)]
Number = Annotated[Float, Field(ge=-LARGEST, le=LARGEST, allow_inf_nan=False)]
Amount = Annotated[Float, Field(ge=0, le=LARGEST, allow_inf_nan=False)]
Length = Annotated[Float, Field(ge=1e-4, le=MAX_SIZE_M, allow_inf_nan=False)]
Count = Annotated[int, BeforeValidator(_plain), Field(ge=1, le=MAX_SENSORS)]
SensorNumber = Annotated[int, BeforeValidator(_plain), Field(ge=0, lt=2**63)]
Triple = tuple[Number, Number, Number]


def _is_none(given: Any) -> bool:
    return given is None or (isinstance(given, str) and given == "none")


OR_NONE = BeforeValidator(lambda given: None if _is_none(given) else given)
"""A TOML has no empty value, so the word "none" switches off what a base has set."""


def optional(check: Callable[[Any], Any]) -> PlainValidator:
    """A check for a setting that may also be "none"."""
    return PlainValidator(lambda given: None if _is_none(given) else check(given))


@dataclass(frozen=True, eq=False)
class PerSensor:
    """Values for the sensors named. The others keep the neutral value."""

    sensor: np.ndarray
    value: np.ndarray


def per_sensor(given: Any) -> float | PerSensor:
    """Check one number for all sensors, or `{sensor = [...], value = [...]}`."""
    if isinstance(given, PerSensor):
        return given
    if isinstance(given, Real) and not isinstance(given, bool) and abs(float(given)) < LARGEST:
        return float(given)
    expected = (
        "expected a finite number, or two lists of one length as {sensor = [...], value = [...]}"
    )
    if not isinstance(given, Mapping) or set(given) != {"sensor", "value"}:
        raise ValueError(expected)
    sensor, value = np.asarray(given["sensor"]), np.asarray(given["value"])
    paired = sensor.ndim == 1 and sensor.shape == value.shape
    if not (paired and value.dtype.kind in "if" and all(abs(value) < LARGEST)):
        raise ValueError(expected)
    if len(sensor) and (sensor.dtype.kind not in "iu" or len(np.unique(sensor)) < len(sensor)):
        raise ValueError("sensor must list whole numbers, each of them once")
    return PerSensor(sensor.astype(np.int64), value.astype(float))


def numbers(given: Any, dimensions: int, expected: str) -> np.ndarray:
    """A list of finite numbers, or a list of such lists, which is not empty."""
    try:
        values = np.asarray(given)
    except ValueError:
        raise ValueError(expected) from None
    is_numeric = values.dtype.kind in "if" and values.ndim == dimensions and values.size
    if not (is_numeric and np.all(np.abs(values) < LARGEST)):
        raise ValueError(expected)
    return values.astype(float)


def factors(given: Any, expected: str) -> tuple[float, ...]:
    """Check a list of two or more factors."""
    values = numbers(given, 1, expected)
    if len(values) < 2 or not np.all((values >= 0) & (values < 100)):
        raise ValueError(expected)
    return tuple(values.tolist())


def grid(low: float, high: float) -> Callable[[Any], tuple[tuple[float, ...], ...]]:
    """The check of a map whose values lie between two ends."""

    def check(given: Any) -> tuple[tuple[float, ...], ...]:
        expected = (
            f"expected up to {MOST_ON_MAP} rows of equally many, up to {MOST_ON_MAP}, numbers from "
            f"{low:g} to {high:g}, as in [[0.5, 1, 1], [0.6, 1, 1]]"
        )
        values = numbers(given, 2, expected)
        if max(values.shape) > MOST_ON_MAP or values.min() < low or values.max() > high:
            raise ValueError(expected)
        return tuple(map(tuple, values.tolist()))

    return check


def _columns(given: Any, kind: Any, most: int) -> Any:
    """Check a table of lists of one length, with the fields of a named tuple as its keys."""
    given = given._asdict() if isinstance(given, kind) else given
    lists = ", ".join(f"{name} = [...]" for name in kind._fields)
    expected = f"expected {{{lists}}}, with equally many finite numbers in each, up to {most}"
    if not isinstance(given, Mapping) or set(given) != set(kind._fields):
        raise ValueError(expected)
    columns = [numbers(given[name], 1, expected).tolist() for name in kind._fields]
    if len({len(column) for column in columns}) > 1 or len(columns[0]) > most:
        raise ValueError(expected)
    return kind(*map(tuple, columns))


class Knots(NamedTuple):
    """The fields of a `ChargeCurve`."""

    charge_pe: tuple[float, ...]
    value: tuple[float, ...]


def knots(low: float, high: float, most_pe: float = LARGEST) -> Callable[[Any], Knots]:
    """The check of a curve whose values lie between two ends. A number is a flat curve."""

    def check(given: Any) -> Knots:
        if isinstance(given, Real) and not isinstance(given, bool):
            given = Knots((0.0, 1.0), (float(given),) * 2)
        charge_pe, value = np.array(_columns(given, Knots, MOST_KNOTS))
        order = np.argsort(charge_pe)
        charge_pe, value = charge_pe[order], value[order]
        if len(value) < 2 or np.diff(charge_pe).min() < 1e-4:
            raise ValueError("charge_pe must list two or more charges, each of them once")
        if charge_pe[0] < 0 or charge_pe[-1] > most_pe:
            raise ValueError(f"give charge_pe in photoelectrons, from 0 to {most_pe:g}")
        if value.min() < low or value.max() > high:
            raise ValueError(f"expected values from {low:g} to {high:g}")
        return Knots(tuple(charge_pe.tolist()), tuple(value.tolist()))

    return check


class DelayKinds(NamedTuple):
    """The fields of `Delays`."""

    chance: tuple[float, ...]
    delay_ns: tuple[float, ...]
    spread_ns: tuple[float, ...]


def delay_kinds(given: Any) -> DelayKinds:
    kinds = _columns(given, DelayKinds, MOST_DELAYS)
    if min(kinds.chance) < 0 or sum(kinds.chance) > 1 or min(kinds.spread_ns) < 0:
        raise ValueError("no chance or spread may be negative, and the chances add to 1 at most")
    return kinds


class Rings(NamedTuple):
    """The tubes of a module, in rings about its axis."""

    angle_deg: tuple[float, ...]
    tubes: tuple[float, ...]


def rings(given: Any) -> Rings:
    found = _columns(given, Rings, 20)
    is_whole = all(count.is_integer() and count > 0 for count in found.tubes)
    has_angles = min(found.angle_deg) >= 0 and 0 < max(found.angle_deg) <= 180
    if not (is_whole and has_angles and 3 <= sum(found.tubes) <= 64):
        raise ValueError("expected angles from 0 to 180, and from 3 to 64 whole tubes in all")
    return found
