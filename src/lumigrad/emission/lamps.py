"""Calibration sources: one wavelength, from one point, at one instant."""

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from lumigrad.emission.source import Draws, Rays, Source
from lumigrad.geometry.vector import Vec
from lumigrad.optics.medium import Medium
from lumigrad.optics.spectrum import at, floats


class Flash(Source):
    """An isotropic point source, whose rays lie on a Fibonacci lattice."""

    position_m: Array = eqx.field(converter=floats)
    wavelength_nm: Array = eqx.field(converter=floats)
    photons: Array = eqx.field(converter=floats)

    def emit(self, draws: Draws, medium: Medium) -> Rays:
        direction = _within_cone(Vec.of([0, 0, 1]), jnp.asarray(-1.0), draws)
        return Rays(
            Vec.of(self.position_m), direction, jnp.zeros(()), self.wavelength_nm, self.photons
        )


class Laser(Source):
    """The tip of a fibre, which fills its cone uniformly in solid angle."""

    position_m: Array = eqx.field(converter=floats)
    direction: Array = eqx.field(converter=floats)
    wavelength_nm: Array = eqx.field(converter=floats)
    photons: Array = eqx.field(converter=floats)
    numerical_aperture: Array = eqx.field(converter=floats, default=0.22)

    def emit(self, draws: Draws, medium: Medium) -> Rays:
        edge_sine = self.numerical_aperture / at(medium.index, self.wavelength_nm)
        direction = _within_cone(Vec.of(self.direction).unit(), jnp.sqrt(1 - edge_sine**2), draws)
        return Rays(
            Vec.of(self.position_m), direction, jnp.zeros(()), self.wavelength_nm, self.photons
        )


def _within_cone(axis: Vec, edge_cosine: Array, draws: Draws) -> Vec:
    outward, turn = draws.even()
    return axis.deflected(1 - outward * (1 - edge_cosine), turn)
