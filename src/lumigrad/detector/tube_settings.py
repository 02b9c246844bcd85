"""The keys of [sensors]: the tubes, their electronics, and what differs between sensors."""

from typing import Annotated, Any

import numpy as np
from pydantic import Field, InstanceOf, PlainValidator, ValidationInfo, field_validator

from lumigrad.detector import spectra, values
from lumigrad.detector.measured import Measured
from lumigrad.detector.spectra import Spectral
from lumigrad.detector.values import (
    LARGEST,
    OR_NONE,
    Count,
    DelayKinds,
    Float,
    Knots,
    Length,
    Number,
    PerSensor,
    Rings,
    Section,
    SensorNumber,
    bounds_of,
    knots,
    optional,
)

PER_SENSOR = {"efficiency": 1.0, "time_offset_ns": 0.0, "gain_scale": 1.0, "dark_scale": 1.0}
"""The keys that may have a value for each sensor, and the neutral value of each."""
OTHER_TYPES = ("type_2", "type_3")

Map = tuple[tuple[float, ...], ...]
_EachSensor = Annotated[float | PerSensor, PlainValidator(values.per_sensor)]
_Size = Annotated[Length | None, OR_NONE]
_Duration = Annotated[Float, Field(gt=0, le=1e9)]


def _angular_response(given: Any) -> str | tuple[float, ...]:
    if isinstance(given, str) and given in ("bulb", "isotropic"):
        return given
    return values.factors(
        given,
        'expected "bulb", "isotropic", or factors at evenly spaced cosines from -1 (behind) to 1',
    )


def _by_angle(given: Any) -> tuple[float, ...]:
    return values.factors(given, "expected factors at evenly spaced cosines from 0 (grazing) to 1")


def _coincidences(given: Any) -> tuple[float, ...]:
    expected = "expected up to 8 rates of at most 1e6, for two tubes, three tubes and so on"
    rates_hz = values.numbers(given, 1, expected)
    if len(rates_hz) > 8 or not np.all((rates_hz >= 0) & (rates_hz <= 1e6)):
        raise ValueError(expected)
    return tuple(rates_hz.tolist())


def _spectrum(given: Any) -> Knots:
    """Check a spectrum of charges, which has to be in photoelectrons."""
    found = knots(0, LARGEST, most_pe=20)(given)
    charge_pe = np.linspace(found.charge_pe[0], found.charge_pe[-1], 2000)
    density = np.interp(charge_pe, *found)
    if not density.any() or not 0.5 < np.average(charge_pe, weights=density) < 2:
        raise ValueError("its mean is far from 1; give charge_pe in photoelectrons")
    if np.cov(charge_pe, aweights=density) < 0.05**2:
        raise ValueError("it is narrower than 0.05 photoelectrons; give charge_spread instead")
    return found


class SurfaceSettings(Section):
    reflectivity_by_wavelength: Annotated[Spectral | None, optional(spectra.FACTOR.parse)] = None
    reflectivity_by_angle: Annotated[tuple[float, ...] | None, optional(_by_angle)] = None


class TubeSettings(SurfaceSettings):
    """One type of sensor. The defaults are those of a 20-inch tube."""

    bulb_height_m: _Size = None
    """How far the bulb stands out of the wall. By default it is a whole sphere."""
    dome_radius_m: _Size = None
    """With this, the sensors are the tubes of modules."""
    dome_height_m: _Size = None
    module_rings: Annotated[Rings | None, optional(values.rings)] = None
    """How a regular layout arranges the tubes of each module."""

    reflectivity: Annotated[Float, bounds_of("sensor_reflectivity")] = 0.25
    specular: Annotated[Float, bounds_of("sensor_specular")] = 0.90
    quantum_efficiency: Annotated[Spectral, PlainValidator(spectra.EFFICIENCY.parse)] = "r3600"
    light_scale: Annotated[Float, bounds_of("light_scale")] = 1.0
    """One factor on the quantum efficiency, for all that is unknown about the amount of light."""
    per_incident_photon: bool = True
    angular_response: Annotated[str | tuple[float, ...], PlainValidator(_angular_response)] = "bulb"
    acceptance_map: Annotated[Map | None, optional(values.grid(0, 100))] = None
    delay_map_ns: Annotated[Map | None, optional(values.grid(-1000, 1000))] = None

    transit_spread_ns: Annotated[Float, bounds_of("transit_spread_ns")] = 2.1
    late_pulses: Annotated[DelayKinds | None, optional(values.delay_kinds)] = None
    after_pulses: Annotated[DelayKinds | None, optional(values.delay_kinds)] = None
    charge_spread: Annotated[Float, bounds_of("charge_spread")] = 0.4
    """The relative width of one photoelectron's charge."""
    charge_spectrum: Annotated[Knots | None, optional(_spectrum)] = None
    dark_rate_hz: Annotated[Float, bounds_of("dark_rate_hz")] = 4200.0
    coincidences_hz: Annotated[tuple[float, ...] | None, optional(_coincidences)] = None
    """How often two, three and more tubes of a module see one decay in the water."""

    integration_ns: Annotated[_Duration | None, OR_NONE] = None
    threshold_pe: Annotated[Float, bounds_of("threshold_pe")] = 0.25
    threshold_curve: Annotated[Knots | None, optional(knots(0, 1, most_pe=5))] = None
    jitter_ns: Annotated[Knots | None, optional(knots(0, 1000))] = None
    time_walk_ns: Annotated[Float, bounds_of("time_walk_ns")] = 0.0
    """How much later a hit is stamped for each factor of e in its charge."""
    walk_curve_ns: Annotated[Knots | None, optional(knots(-1000, 1000))] = None
    saturation_pe: Annotated[Annotated[Float, Field(ge=1, le=LARGEST)] | None, OR_NONE] = None
    """The largest charge that a hit can report."""

    @field_validator("threshold_curve")
    @classmethod
    def _ends_at_one(cls, curve: Knots | None) -> Knots | None:
        if curve and curve.value[-1] != 1:
            raise ValueError("the last value must be 1; go on to a charge that always makes a hit")
        return curve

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


class OtherTubeSettings(TubeSettings):
    """A further type. Only a regular layout needs its number and its size."""

    sensors: Count | None = None
    sensor_radius_m: Length | None = None


class SensorSettings(TubeSettings):
    """The first type of sensor, and all that the types share."""

    file: InstanceOf[Measured] | None = None
    """Measured positions, in place of a regular layout. A TOML gives the name of their file."""
    window_ns: tuple[Number, Number] = (-400.0, 950.0)
    trigger_hits: Annotated[Count | None, OR_NONE] = None
    """With this, only the hits in `window_ns` about each trigger are read out."""
    trigger_window_ns: _Duration = 200.0
    enlargement: Annotated[Annotated[Float, Field(gt=1, le=100)] | None, OR_NONE] = None
    """This makes an open array a telescope. Rays enlarge its modules by up to this factor."""
    efficiency: _EachSensor = 1.0
    time_offset_ns: _EachSensor = 0.0
    gain_scale: _EachSensor = 1.0
    dark_scale: _EachSensor = 1.0
    masked: tuple[SensorNumber, ...] = ()
    type_2: Annotated[OtherTubeSettings | None, OR_NONE] = None
    type_3: Annotated[OtherTubeSettings | None, OR_NONE] = None

    @property
    def tubes(self) -> tuple[TubeSettings, ...]:
        return self, *(tube for tube in (self.type_2, self.type_3) if tube)

    @field_validator("window_ns")
    @classmethod
    def _ascending(cls, window_ns: tuple[float, float]) -> tuple[float, float]:
        if window_ns[0] >= window_ns[1]:
            raise ValueError("expected [start, end] with the start before the end")
        return window_ns

    @field_validator("efficiency", "gain_scale", "dark_scale")
    @classmethod
    def _not_negative(cls, given: float | PerSensor, info: ValidationInfo) -> float | PerSensor:
        factors = given.value if isinstance(given, PerSensor) else given
        if np.any(factors < 0):
            what = "an efficiency" if info.field_name == "efficiency" else "a factor"
            raise ValueError(f"{what} cannot be negative")
        if info.field_name == "gain_scale" and np.any((factors < 0.01) | (factors > 100)):
            raise ValueError("expected factors from 0.01 to 100; divide gains by the nominal one")
        return given

    @field_validator("type_3")
    @classmethod
    def _after_type_2(cls, tube: Any, info: ValidationInfo) -> Any:
        if tube and not info.data.get("type_2"):
            raise ValueError("there is no type_2; call this one [sensors.type_2]")
        return tube
