"""Calibration sources: one wavelength, from one point, at one instant."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from lumigrad.emission.source import Draws, Rays, Source
from lumigrad.geometry.vector import Vec
from lumigrad.optics.medium import Medium
from lumigrad.optics.spectrum import at, floats


class Flash(Source):
    """An isotropic point source, whose rays lie on a Fibonacci lattice: the paper's Eqs. 8-9."""

    position_m: Array = eqx.field(converter=floats)
    wavelength_nm: Array = eqx.field(converter=floats)
    photons: Array = eqx.field(converter=floats)

    def emit(self, draws: Draws, medium: Medium) -> Rays:
        return _fill_cone(self, Vec.of([0, 0, 1]), edge_cosine=jnp.asarray(-1.0), draws=draws)


class Laser(Source):
    """The tip of a fibre, which fills the cone of the paper's Eq. 10 uniformly in solid angle.

    The paper's Eq. 11 is uniform in the squared sine, which is the same for a narrow cone.
    """

    position_m: Array = eqx.field(converter=floats)
    direction: Array = eqx.field(converter=floats)
    wavelength_nm: Array = eqx.field(converter=floats)
    photons: Array = eqx.field(converter=floats)
    numerical_aperture: Array = eqx.field(converter=floats, default=0.22)

    def emit(self, draws: Draws, medium: Medium) -> Rays:
        return _fill_cone(self, Vec.of(self.direction).unit(), self._edge_cosine(medium), draws)

    def _edge_cosine(self, medium: Medium) -> Array:
        edge_sine = self.numerical_aperture / at(medium.index, self.wavelength_nm)
        return jnp.sqrt(1 - edge_sine**2)


class EitherLamp(Laser):
    """A laser, or a flash whose lattice lies about `direction`. One program then traces both."""

    is_flash: Any = eqx.field(kw_only=True)

    def _edge_cosine(self, medium: Medium) -> Array:
        return jnp.where(self.is_flash, -1.0, super()._edge_cosine(medium))


def _fill_cone(lamp: Flash | Laser, axis: Vec, edge_cosine: Array, draws: Draws) -> Rays:
    """The lamp's rays at time 0, spread evenly over the solid angle of a cone."""
    outward, turn = draws.even()
    return Rays(
        position_m=Vec.of(lamp.position_m),
        direction=axis.deflected(1 - outward * (1 - edge_cosine), turn),
        time_ns=jnp.zeros(()),
        wavelength_nm=lamp.wavelength_nm,
        photons=lamp.photons,
    )
