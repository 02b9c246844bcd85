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
from lumigrad.detector.parameters import PARAMETERS
from lumigrad.detector.spectra import Spectral

MAX_SENSORS = 1_000_000
MAX_SIZE_M = 1e5
_LARGEST = 10**12


def _plain(given: Any) -> Any:
    """NumPy and JAX values as Python's own. A boolean is no number."""
    if isinstance(given, bool):
        raise ValueError("expected a number, found true or false")
    return given.tolist() if hasattr(given, "tolist") else given


def _bounds(parameter: str) -> Any:
    """A field within the bounds that the table of parameters gives, and of a sane size."""
    bounds = PARAMETERS[parameter].bounds
    limits: dict[str, Any] = {
        "gt" if bounds.open else "ge": max(bounds.low, -_LARGEST),
        "lt" if bounds.open and bounds.high < np.inf else "le": min(bounds.high, _LARGEST),
    }
    return Field(**limits, allow_inf_nan=False)


Float = Annotated[float, BeforeValidator(_plain)]
Number = Annotated[Float, Field(ge=-_LARGEST, le=_LARGEST, allow_inf_nan=False)]
Amount = Annotated[Float, Field(ge=0, le=_LARGEST, allow_inf_nan=False)]
Length = Annotated[Float, Field(ge=1e-4, le=MAX_SIZE_M, allow_inf_nan=False)]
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
    """Check one number for all sensors, or `{sensor = [...], value = [...]}`."""
    if isinstance(given, PerSensor):
        return given
    if isinstance(given, Real) and not isinstance(given, bool) and abs(float(given)) < _LARGEST:
        return float(given)
    expected = (
        "expected a finite number, or two lists of one length as {sensor = [...], value = [...]}"
    )
    if not isinstance(given, Mapping) or set(given) != {"sensor", "value"}:
        raise ValueError(expected)
    sensor, value = np.asarray(given["sensor"]), np.asarray(given["value"])
    paired = sensor.ndim == 1 and sensor.shape == value.shape
    if not (paired and value.dtype.kind in "if" and all(abs(value) < _LARGEST)):
        raise ValueError(expected)
    if len(sensor) and (sensor.dtype.kind not in "iu" or len(np.unique(sensor)) < len(sensor)):
        raise ValueError("sensor must list whole numbers, each of them once")
    return PerSensor(sensor.astype(np.int64), value.astype(float))


def _angular_response(given: Any) -> str | tuple[float, ...]:
    """Check the name of an angular response, or its list of factors."""
    given = given.tolist() if hasattr(given, "tolist") else given
    if given in ("bulb", "isotropic"):
        return given
    is_list = isinstance(given, list | tuple) and len(given) > 1
    if is_list and all(isinstance(factor, int | float) and 0 <= factor < 100 for factor in given):
        return tuple(map(float, given))
    raise ValueError(
        'expected "bulb", "isotropic", or factors at evenly spaced cosines from -1 (behind) to 1'
    )


class Section(BaseModel):
    """One section of a detector TOML. It cannot be changed, and takes no unknown keys."""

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
        """Axes that were typed with few digits become the nearest exact rotation."""
        if axes is None:
            return None
        flaw = np.abs(np.array(axes) @ np.transpose(axes) - np.eye(3)).max()
        if flaw > 1e-2 or np.linalg.det(axes) < 0:
            raise ValueError("expected three unit vectors at right angles, in right-handed order")
        left, _, right = np.linalg.svd(axes)
        return axes if flaw < 1e-12 else tuple(map(tuple, (left @ right).tolist()))


class ScintillatorSettings(Section):
    photons_per_mev: Annotated[Float, _bounds("photons_per_mev")]
    birks_mm_per_kev: Annotated[Float, _bounds("birks_mm_per_kev")]
    chou_mm2_per_kev2: Annotated[Float, _bounds("chou_mm2_per_kev2")]
    rise_ns: Annotated[Float, _bounds("rise_ns")]
    fast_ns: Annotated[Float, _bounds("fast_ns")]
    slow_ns: Annotated[Float, _bounds("slow_ns")]
    fast_share: Annotated[Float, Field(ge=0, le=1, allow_inf_nan=False)]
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
    mie_asymmetry: Annotated[Float, _bounds("mie_asymmetry")] = 0.95
    index: Index = "water"
    group_index: Annotated[Spectral, PlainValidator(spectra.GROUP_INDEX.parse)] | None = None
    """By default it follows from the dispersion of `index`."""
    cherenkov_index: Index | None = None
    """By default it is `index`."""
    density_g_per_cm3: Annotated[Float, Field(ge=1e-4, le=25, allow_inf_nan=False)] = 1.0
    scintillator: ScintillatorSettings | None = None


class WallSettings(Section):
    reflectivity: Annotated[Float, _bounds("wall_reflectivity")] = 0.05
    specular: Annotated[Float, _bounds("wall_specular")] = 0.55


class SensorSettings(Section):
    """The defaults are those of a 20-inch tube."""

    file: InstanceOf[Measured] | None = None
    """Measured positions, in place of a regular layout. A TOML gives the name of their file."""
    reflectivity: Annotated[Float, _bounds("sensor_reflectivity")] = 0.25
    specular: Annotated[Float, _bounds("sensor_specular")] = 0.90
    quantum_efficiency: Annotated[Spectral, PlainValidator(spectra.EFFICIENCY.parse)] = "r3600"
    light_scale: Annotated[Float, _bounds("light_scale")] = 1.0
    """One factor on the quantum efficiency, for all that is unknown about the amount of light."""
    per_incident_photon: bool = True
    angular_response: Annotated[str | tuple[float, ...], PlainValidator(_angular_response)] = "bulb"
    transit_spread_ns: Annotated[Float, _bounds("transit_spread_ns")] = 2.1
    charge_spread: Annotated[Float, _bounds("charge_spread")] = 0.4
    """The relative width of one photoelectron's charge."""
    threshold_pe: Annotated[Float, _bounds("threshold_pe")] = 0.25
    dark_rate_hz: Annotated[Float, _bounds("dark_rate_hz")] = 4200.0
    time_walk_ns: Annotated[Float, _bounds("time_walk_ns")] = 0.0
    """How much later a hit is stamped for each factor of e in its charge."""
    saturation_pe: Annotated[Float, Field(ge=1, le=_LARGEST, allow_inf_nan=False)] | None = None
    """The largest charge that a hit can report."""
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
        values = efficiency.value if isinstance(efficiency, PerSensor) else efficiency
        if np.any(values < 0):
            raise ValueError("an efficiency cannot be negative")
        return efficiency

    @field_validator("quantum_efficiency", "light_scale")
    @classmethod
    def _a_probability(cls, value: Any, info: ValidationInfo) -> Any:
        """The two keys together may not take the efficiency above 1 at any wavelength."""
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

    def with_sensor_file(self, measured: Measured) -> "Settings":
        """A copy with another account of the same sensors, which leaves the tank as it is."""
        sensors = self.sensors.model_copy(update={"file": measured})
        return self.model_copy(update={"sensors": sensors})
