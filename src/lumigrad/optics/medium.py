"""What fills a detector, and its surfaces. Every array field is differentiable.

Transport never reads a medium's rates along a way: it asks for the way's optical depth and travel
time.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lumigrad.geometry.vector import Vec, lookup
from lumigrad.optics.spectrum import WAVELENGTHS_NM, at, floats, floats_or_none
from lumigrad.optics.telescopes import pure_ice_absorption
from lumigrad.optics.variation import Factors, Field, Layers

LIGHT_M_PER_NS = 0.299792458
CHERENKOV_BAND_NM = (1239.842 / 4.51, 1239.842 / 1.84)

_NEWTON_STEPS = 6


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
    """Photons per nanometre, in any normalisation. Rays have no gradient in it."""
    tail_ns: Array | None = eqx.field(converter=floats_or_none, default=None)
    tail_share: Array | None = eqx.field(converter=floats_or_none, default=None)
    """Up to two more decay times, and their shares of all the light. The slow one has the rest."""
    reemission: Array | None = eqx.field(converter=floats_or_none, default=None)
    """A spectrum: the chance that absorbed light comes back, with a longer wavelength."""
    reemission_ns: Array | None = eqx.field(converter=floats_or_none, default=None)
    """The mean delay of that light, or else none."""

    def falls(self) -> list[tuple[Any, Any]]:
        """The share and the decay time of each component. For NumPy or JAX arrays."""
        tails = []
        if self.tail_share is not None and self.tail_ns is not None:
            tails = list(zip(self.tail_share, self.tail_ns, strict=True))
        slow_share = 1 - self.fast_share - sum(share for share, _ in tails)
        return [(self.fast_share, self.fast_ns), (slow_share, self.slow_ns), *tails]


class Surface(eqx.Module):
    """A mirror and a Lambertian reflector, mixed."""

    reflectivity: Array = eqx.field(converter=floats)
    specular: Array = eqx.field(converter=floats)
    """The share of the reflected light that leaves as from a mirror."""
    reflectivity_by_wavelength: Array | None = eqx.field(converter=floats_or_none, default=None)
    """A spectrum of factors on the reflectivity."""
    reflectivity_by_angle: Array | None = eqx.field(converter=floats_or_none, default=None)
    """Factors on it at evenly spaced cosines to the normal, from 0 (grazing) to 1."""

    def reflected(self, wavelength_nm: Array, cosine: Array) -> Array:
        """The chance that light is reflected."""
        chance = self.reflectivity
        if self.reflectivity_by_wavelength is not None:
            chance = jnp.minimum(chance * at(self.reflectivity_by_wavelength, wavelength_nm), 1)
        if (factors := self.reflectivity_by_angle) is not None:
            chance = jnp.minimum(chance * lookup(factors, cosine * (len(factors) - 1)), 1)
        return chance

    def most_reflected(self, cosine: np.ndarray) -> np.ndarray:
        """That chance at the wavelength where it is largest, in NumPy."""
        chance = np.full(cosine.shape, float(self.reflectivity))
        if self.reflectivity_by_wavelength is not None:
            chance *= np.max(np.asarray(self.reflectivity_by_wavelength))
        if (factors := self.reflectivity_by_angle) is not None:
            chance *= np.interp(cosine, np.linspace(0, 1, len(factors)), np.asarray(factors))
        return np.minimum(chance, 1)


class Optics(NamedTuple):
    """A medium's spectra at the wavelength of each ray. They are looked up once, at its birth."""

    rayleigh_per_m: Array
    mie_per_m: Array
    absorption_per_m: Array
    ns_per_m: Array
    pure_per_m: Array | None = None
    """The part of the absorption that is the pure ice's, where layers tell it from the dust's."""

    def scaled(self, factors: Factors) -> "Optics":
        absorption_per_m = self.absorption_per_m * factors.absorption
        if self.pure_per_m is not None and factors.pure is not None:
            absorption_per_m += self.pure_per_m * (factors.pure - factors.absorption)
        return self._replace(
            rayleigh_per_m=self.rayleigh_per_m * factors.scattering,
            mie_per_m=self.mie_per_m * factors.scattering,
            absorption_per_m=absorption_per_m,
        )

    @property
    def scattering_per_m(self) -> Array:
        return self.rayleigh_per_m + self.mie_per_m

    @property
    def extinction_per_m(self) -> Array:
        return self.scattering_per_m + self.absorption_per_m


class Segment(NamedTuple):
    """Straight ways, in the tank's frame: about its centre, with its axis along z."""

    start_m: Vec
    direction: Vec
    length_m: Array

    @property
    def end_m(self) -> Vec:
        return self.start_m + self.direction * self.length_m


class OpticalDepth(NamedTuple):
    """The integrals of the two rates along a segment.

    Light passes it with the chance exp(-total).
    """

    absorption: Array
    scattering: Array

    @property
    def total(self) -> Array:
        return self.absorption + self.scattering


class Medium(eqx.Module):
    """A medium that is uniform, but for its `layers` or its `field`.

    For one that varies in another way, subclass it and override `optical_depth`.

    The rates and the indices are spectra.
    """

    rayleigh_per_m: Array = eqx.field(converter=floats)
    mie_per_m: Array = eqx.field(converter=floats)
    absorption_per_m: Array = eqx.field(converter=floats)
    mie_asymmetry: Array = eqx.field(converter=floats)
    index: Array = eqx.field(converter=floats)
    """The phase index, which sets a fibre's opening angle."""
    group_index: Array = eqx.field(converter=floats)
    """Light travels at c over this."""
    cherenkov_index: Array = eqx.field(converter=floats)
    """The phase index for Cherenkov emission.

    Only idealised media have one that differs from `index`.
    """
    scintillator: Scintillator | None = None
    density_g_per_cm3: float = eqx.field(static=True, default=1.0, kw_only=True, converter=float)
    """Tracks are longer in a lighter medium. It is part of the emitters, and so has no gradient."""
    mie_liu_share: Array | None = eqx.field(converter=floats_or_none, default=None, kw_only=True)
    """The share of Mie scatters that follow the simplified Liu law, not Henyey and Greenstein's."""
    layers: Layers | None = eqx.field(default=None, kw_only=True)
    field: Field | None = eqx.field(default=None, kw_only=True)

    def optics(self, wavelength_nm: Array) -> Optics:
        pure_per_m = None
        if self.layers and self.layers.pure_absorption is not None:
            pure = jnp.minimum(floats(pure_ice_absorption(WAVELENGTHS_NM)), self.absorption_per_m)
            pure_per_m = at(pure, wavelength_nm)
        return Optics(
            rayleigh_per_m=at(self.rayleigh_per_m, wavelength_nm),
            mie_per_m=at(self.mie_per_m, wavelength_nm),
            absorption_per_m=at(self.absorption_per_m, wavelength_nm),
            ns_per_m=at(self.group_index, wavelength_nm) / LIGHT_M_PER_NS,
            pure_per_m=pure_per_m,
        )

    def optical_depth(self, optics: Optics, segment: Segment) -> OpticalDepth:
        """Of each segment, for light with the given `optics`.

        It has to be differentiable in the length.
        """
        if self.variation:
            optics = optics.scaled(self.variation.mean(segment.start_m, segment.end_m))
        return OpticalDepth(
            absorption=optics.absorption_per_m * segment.length_m,
            scattering=optics.scattering_per_m * segment.length_m,
        )

    def travel_time_ns(self, optics: Optics, segment: Segment) -> Array:
        return optics.ns_per_m * segment.length_m

    def depth_and_rates(
        self, optics: Optics, segment: Segment
    ) -> tuple[OpticalDepth, OpticalDepth]:
        """The optical depth of each segment, and the rates per metre at its end."""
        if self.variation and not self.has_own_depth:
            there = optics.scaled(self.variation.at(segment.end_m))
            rates = OpticalDepth(there.absorption_per_m, there.scattering_per_m)
            return self.optical_depth(optics, segment), rates

        def depth(length_m: Array) -> OpticalDepth:
            return self.optical_depth(optics, segment._replace(length_m=length_m))

        return jax.jvp(depth, (segment.length_m,), (jnp.ones_like(segment.length_m),))

    def free_path_m(self, optics: Optics, segment: Segment, uniform: Array) -> Array:
        """Where light that does not pass a segment is stopped: a draw from the paper's Eq. 25."""
        whole = self.optical_depth(optics, segment).total + 1e-12
        wanted = -jnp.log1p(uniform * jnp.expm1(-whole))
        path_m = segment.length_m * wanted / whole
        for _ in range(0 if self.is_uniform else _NEWTON_STEPS):
            depth, rates = self.depth_and_rates(optics, segment._replace(length_m=path_m))
            step_m = (wanted - depth.total) / (rates.total + 1e-9)
            path_m = jnp.clip(path_m + step_m, path_m / 4, (path_m + 3 * segment.length_m) / 4)
        return path_m

    @property
    def reemits(self) -> bool:
        return self.scintillator is not None and self.scintillator.reemission is not None

    @property
    def variation(self) -> Layers | Field | None:
        return self.layers or self.field

    @property
    def has_own_depth(self) -> bool:
        """Whether a subclass has replaced `optical_depth`."""
        return type(self).optical_depth is not Medium.optical_depth

    @property
    def is_uniform(self) -> bool:
        return not (self.variation or self.has_own_depth)
