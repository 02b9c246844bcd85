"""A detector as plain, checked values: the keys of a detector TOML. Nothing here imports JAX."""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    InstanceOf,
    PlainValidator,
    ValidationInfo,
    field_validator,
)

from lumigrad.detector import spectra
from lumigrad.detector.measured import Measured
from lumigrad.detector.spectra import Spectral

MAX_SENSORS = 1_000_000
MAX_SIZE_M = 1e5


def _plain(given: Any) -> Any:
    """NumPy and JAX values as Python's own. A boolean is no number."""
    if isinstance(given, bool):
        raise ValueError("expected a number, found true or false")
    return given.tolist() if hasattr(given, "tolist") else given


Number = Annotated[float, BeforeValidator(_plain), Field(ge=-1e12, le=1e12, allow_inf_nan=False)]
Amount = Annotated[float, BeforeValidator(_plain), Field(ge=0, le=1e12, allow_inf_nan=False)]
Share = Annotated[float, BeforeValidator(_plain), Field(ge=0, le=1, allow_inf_nan=False)]
Length = Annotated[
    float, BeforeValidator(_plain), Field(ge=1e-4, le=MAX_SIZE_M, allow_inf_nan=False)
]
Count = Annotated[int, BeforeValidator(_plain), Field(ge=1, le=MAX_SENSORS)]
SensorNumber = Annotated[int, BeforeValidator(_plain), Field(ge=0, lt=2**63)]
Triple = tuple[Number, Number, Number]
Index = Annotated[Spectral, PlainValidator(spectra.INDEX.parse)]


@dataclass(frozen=True, eq=False)
class PerSensor:
    """Values for the sensors named. The others keep the neutral value."""

    sensor: np.ndarray
    value: np.ndarray


def _per_sensor(given: Any) -> float | PerSensor:
    if isinstance(given, PerSensor):
        return given
    if isinstance(given, Real) and not isinstance(given, bool) and abs(float(given)) < 1e12:
        return float(given)
    expected = (
        "expected a finite number, or two lists of one length as {sensor = [...], value = [...]}"
    )
    if not isinstance(given, Mapping) or set(given) != {"sensor", "value"}:
        raise ValueError(expected)
    sensor, value = np.asarray(given["sensor"]), np.asarray(given["value"])
    if (
        sensor.ndim != 1
        or sensor.shape != value.shape
        or value.dtype.kind not in "if"
        or not all(abs(value) < 1e12)
    ):
        raise ValueError(expected)
    if len(sensor) and (sensor.dtype.kind not in "iu" or len(np.unique(sensor)) < len(sensor)):
        raise ValueError("sensor must list whole numbers, each of them once")
    return PerSensor(sensor.astype(np.int64), value.astype(float))


def _angular_response(given: Any) -> str | tuple[float, ...]:
    given = given.tolist() if hasattr(given, "tolist") else given
    if given in ("bulb", "isotropic"):
        return given
    if (
        isinstance(given, list | tuple)
        and len(given) > 1
        and all(isinstance(v, int | float) and 0 <= v < 100 for v in given)
    ):
        return tuple(map(float, given))
    raise ValueError(
        'expected "bulb", "isotropic", or factors at evenly spaced cosines from -1 (behind) to 1'
    )


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)


class GeometrySettings(Section):
    """With measured positions every key is optional, and replaces what is derived from them."""

    shape: Literal["cylinder", "sphere", "box", "strings"] | None = None
    radius_m: Length | None = None
    height_m: Length | None = None
    size_m: tuple[Length, Length, Length] | None = None
    sensors: Count | None = None
    sensor_radius_m: Length | None = None
    strings: Count | None = None
    string_spacing_m: Length | None = None
    modules_per_string: Count | None = None
    module_spacing_m: Length | None = None
    centre_m: Triple | None = None
    axes: tuple[Triple, Triple, Triple] | None = None
    """The tank's own x, y and z in the user's coordinates. A cylinder stands along its z."""

    @field_validator("axes")
    @classmethod
    def _rotation(cls, axes: Any) -> Any:
        if axes is None:
            return None
        flaw = np.abs(np.array(axes) @ np.transpose(axes) - np.eye(3)).max()
        if flaw > 1e-2 or np.linalg.det(axes) < 0:
            raise ValueError("expected three unit vectors at right angles, in right-handed order")
        left, _, right = np.linalg.svd(axes)
        return axes if flaw < 1e-12 else tuple(map(tuple, (left @ right).tolist()))


class ScintillatorSettings(Section):
    photons_per_mev: Amount
    birks_mm_per_kev: Amount
    chou_mm2_per_kev2: Amount
    rise_ns: Amount
    fast_ns: Annotated[Amount, Field(gt=0)]
    slow_ns: Annotated[Amount, Field(gt=0)]
    fast_share: Share
    spectrum: Annotated[Spectral, PlainValidator(spectra.EMISSION.parse)] = "wbls"
    """Photons per nanometre, in any normalisation."""

    @field_validator("spectrum")
    @classmethod
    def _not_dark(cls, spectrum: Spectral) -> Spectral:
        if not spectra.EMISSION.peak(spectrum) > 0:
            raise ValueError("it is zero at every nanometre from 200 to 800; give it some light")
        return spectrum


class MediumSettings(Section):
    base: str = "water"
    """The named medium that the other keys start from."""
    rayleigh_m: Annotated[Spectral, PlainValidator(spectra.RAYLEIGH.parse)] = "water"
    mie_m: Annotated[Spectral, PlainValidator(spectra.MIE.parse)] = "water"
    absorption_m: Annotated[Spectral, PlainValidator(spectra.ABSORPTION.parse)] = "water"
    mie_asymmetry: Annotated[float, BeforeValidator(_plain), Field(gt=-1, lt=1)] = 0.95
    index: Index = "water"
    group_index: Annotated[Spectral, PlainValidator(spectra.GROUP_INDEX.parse)] | None = None
    """By default it follows from the dispersion of `index`."""
    cherenkov_index: Index | None = None
    """By default it is `index`."""
    density_g_per_cm3: Annotated[float, BeforeValidator(_plain), Field(ge=1e-4, le=25)] = 1.0
    scintillator: ScintillatorSettings | None = None


class WallSettings(Section):
    reflectivity: Share = 0.05
    specular: Share = 0.55


class SensorSettings(Section):
    """The defaults are those of a 20-inch tube."""

    file: InstanceOf[Measured] | None = None
    """Measured positions, in place of a regular layout. A TOML gives the name of their file."""
    reflectivity: Share = 0.25
    specular: Share = 0.90
    quantum_efficiency: Annotated[Spectral, PlainValidator(spectra.EFFICIENCY.parse)] = "r3600"
    light_scale: Annotated[Amount, Field(gt=0)] = 1.0
    """One factor on the quantum efficiency, for all that is unknown about the amount of light."""
    per_incident_photon: bool = True
    angular_response: Annotated[str | tuple[float, ...], PlainValidator(_angular_response)] = "bulb"
    transit_spread_ns: Amount = 2.1
    charge_spread: Amount = 0.4
    """The relative width of one photoelectron's charge."""
    threshold_pe: Amount = 0.25
    dark_rate_hz: Amount = 4200.0
    time_walk_ns: Number = 0.0
    """How much later a hit is stamped for each factor of e in its charge."""
    window_ns: tuple[Number, Number] = (-400.0, 950.0)
    efficiency: Annotated[float | PerSensor, PlainValidator(_per_sensor)] = 1.0
    time_offset_ns: Annotated[float | PerSensor, PlainValidator(_per_sensor)] = 0.0
    masked: tuple[SensorNumber, ...] = ()

    @field_validator("window_ns")
    @classmethod
    def _ascending(cls, window_ns: tuple[float, float]) -> tuple[float, float]:
        if window_ns[0] >= window_ns[1]:
            raise ValueError("expected [start, end] with the start before the end")
        return window_ns

    @field_validator("efficiency")
    @classmethod
    def _not_negative(cls, efficiency: float | PerSensor) -> float | PerSensor:
        if np.any(
            np.less(efficiency.value if isinstance(efficiency, PerSensor) else efficiency, 0)
        ):
            raise ValueError("an efficiency cannot be negative")
        return efficiency

    @field_validator("quantum_efficiency", "light_scale")
    @classmethod
    def _a_probability(cls, value: Any, info: ValidationInfo) -> Any:
        known = {"light_scale": 1.0, **info.data, str(info.field_name): value}
        if "quantum_efficiency" in known:
            peak = known["light_scale"] * spectra.EFFICIENCY.peak(known["quantum_efficiency"])
            if peak > 1 + 1e-6:
                raise ValueError(
                    f"this takes the quantum efficiency to {peak:.3g}; keep it within 1"
                )
        return value


class CalibrationSettings(Section):
    covariance: Path | None = None
    """The file in which a calibration left the covariance of what it fitted."""


class Settings(Section):
    """All that `build_detector` needs. `override` and `vary` make changed copies."""

    geometry: GeometrySettings = GeometrySettings()
    medium: MediumSettings = MediumSettings()
    wall: WallSettings = WallSettings()
    sensors: SensorSettings = SensorSettings()
    calibration: CalibrationSettings = CalibrationSettings()
