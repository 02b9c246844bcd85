"""The optical properties of the bulk and of surfaces. Every array field is differentiable."""

import equinox as eqx
from jax import Array

from lumigrad.optics.spectrum import floats

LIGHT_M_PER_NS = 0.299792458
CHERENKOV_BAND_NM = (1239.842 / 4.51, 1239.842 / 1.84)


class Scintillator(eqx.Module):
    """Light yield with Chou's quenching law, the de-excitation times, and the emission spectrum."""

    photons_per_mev: Array = eqx.field(converter=floats)
    birks_mm_per_kev: Array = eqx.field(converter=floats)
    chou_mm2_per_kev2: Array = eqx.field(converter=floats)
    rise_ns: Array = eqx.field(converter=floats)
    fast_ns: Array = eqx.field(converter=floats)
    slow_ns: Array = eqx.field(converter=floats)
    fast_share: Array = eqx.field(converter=floats)
    spectrum: Array = eqx.field(converter=floats)
    """Photons per nanometre, in any normalisation. It has no gradient."""


class Medium(eqx.Module):
    """What fills the detector. All but `mie_asymmetry` and `scintillator` are spectra."""

    rayleigh_per_m: Array = eqx.field(converter=floats)
    mie_per_m: Array = eqx.field(converter=floats)
    absorption_per_m: Array = eqx.field(converter=floats)
    mie_asymmetry: Array = eqx.field(converter=floats)
    index: Array = eqx.field(converter=floats)
    """The phase index, which sets a fibre's opening angle."""
    group_index: Array = eqx.field(converter=floats)
    """Light travels at c over this."""
    cherenkov_index: Array = eqx.field(converter=floats)
    """The phase index for Cherenkov emission. Only idealised media have one that differs from `index`."""
    scintillator: Scintillator | None = None


class Surface(eqx.Module):
    """A mirror and a Lambertian reflector, mixed. Neither depends on wavelength."""

    reflectivity: Array = eqx.field(converter=floats)
    specular: Array = eqx.field(converter=floats)
    """The share of the reflected light that leaves as from a mirror."""
