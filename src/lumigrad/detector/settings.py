"""A detector as plain, checked values: the keys of a detector TOML. Nothing here imports JAX."""

from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field, PlainValidator, ValidationInfo, field_validator

from lumigrad.detector import spectra
from lumigrad.detector.measured import Measured
from lumigrad.detector.spectra import Spectral
from lumigrad.detector.tube_settings import SensorSettings, SurfaceSettings
from lumigrad.detector.values import OR_NONE, Count, Float, Length, Section, Triple, bounds_of
from lumigrad.detector.variation import FieldSettings, LayerSettings

Index = Annotated[Spectral, PlainValidator(spectra.INDEX.parse)]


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
    photons_per_mev: Annotated[Float, bounds_of("photons_per_mev")]
    birks_mm_per_kev: Annotated[Float, bounds_of("birks_mm_per_kev")]
    chou_mm2_per_kev2: Annotated[Float, bounds_of("chou_mm2_per_kev2")]
    rise_ns: Annotated[Float, bounds_of("rise_ns")]
    fast_ns: Annotated[Float, bounds_of("fast_ns")]
    slow_ns: Annotated[Float, bounds_of("slow_ns")]
    fast_share: Annotated[Float, Field(ge=0, le=1, allow_inf_nan=False)]
    spectrum: Annotated[Spectral, PlainValidator(spectra.EMISSION.parse)] = "wbls"
    """Photons per nanometre, in any normalisation."""
    tail_ns: (
        Annotated[tuple[Annotated[Float, bounds_of("slow_ns")], ...], Field(max_length=2)] | None
    ) = None
    tail_share: tuple[Annotated[Float, Field(ge=0, le=1, allow_inf_nan=False)], ...] | None = Field(
        None, validate_default=True
    )
    reemission: Annotated[Spectral, PlainValidator(spectra.REEMISSION.parse)] | None = None
    reemission_ns: Annotated[Float, bounds_of("rise_ns")] | None = None

    @field_validator("tail_share")
    @classmethod
    def _one_for_each_tail(cls, shares: Any, info: ValidationInfo) -> Any:
        if len(shares or ()) != len(info.data.get("tail_ns") or ()):
            raise ValueError("give one share for each entry of tail_ns")
        if sum(shares or ()) + info.data.get("fast_share", 0) > 1 + 1e-6:
            raise ValueError("with fast_share these add up to more than 1; lower them")
        return shares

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
    mie_asymmetry: Annotated[Float, bounds_of("mie_asymmetry")] = 0.95
    index: Index = "water"
    group_index: Annotated[Spectral, PlainValidator(spectra.GROUP_INDEX.parse)] | None = None
    """By default it follows from the dispersion of `index`."""
    cherenkov_index: Index | None = None
    """By default it is `index`."""
    density_g_per_cm3: Annotated[Float, Field(ge=1e-4, le=25, allow_inf_nan=False)] = 1.0
    scintillator: ScintillatorSettings | None = None
    mie_liu_share: Annotated[Annotated[Float, Field(ge=0, le=1)] | None, OR_NONE] = None
    layers: Annotated[LayerSettings | None, OR_NONE] = None
    field: Annotated[FieldSettings | None, OR_NONE] = None

    @field_validator("field")
    @classmethod
    def _not_with_layers(cls, field: Any, info: ValidationInfo) -> Any:
        if field and info.data.get("layers"):
            raise ValueError('the medium has layers too; set one of the two to "none"')
        return field


class ShellSettings(Section):
    thickness_m: Length
    medium: MediumSettings


class InnerSettings(Section):
    """A second volume, which is concentric with the tank and of its shape."""

    radius_m: Length
    height_m: Length | None = None
    """Of a cylinder. By default its caps are as far from the tank's as its barrel is."""
    medium: MediumSettings
    shell: ShellSettings | None = None


class WallSettings(SurfaceSettings):
    reflectivity: Annotated[Float, bounds_of("wall_reflectivity")] = 0.05
    specular: Annotated[Float, bounds_of("wall_specular")] = 0.55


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
    inner: InnerSettings | None = None

    def with_sensor_file(self, measured: Measured) -> "Settings":
        """A copy with another account of the same sensors, which leaves the tank as it is."""
        sensors = self.sensors.model_copy(update={"file": measured})
        return self.model_copy(update={"sensors": sensors})
