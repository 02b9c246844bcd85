"""What every light source provides, and the random numbers that it is given."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lumigrad.geometry.vector import Vec, stored
from lumigrad.optics.medium import Medium

_GOLDEN = np.uint32(0x9E3779B9)
"""2^32 over the golden ratio."""


def _mix(bits: Array) -> Array:
    """A 32-bit hash with full avalanche (Wellons's lowbias32)."""
    bits = (bits ^ (bits >> 16)) * np.uint32(0x7FEB352D)
    bits = (bits ^ (bits >> 15)) * np.uint32(0x846CA68B)
    return bits ^ (bits >> 16)


def _unit_interval(bits: Array) -> Array:
    """A number strictly between 0 and 1, from the top 23 of 32 bits."""
    return ((bits >> 9).astype(jnp.int32).astype(float) + 0.5) * 2.0**-23


class Draws(eqx.Module):
    """Uniform random numbers for a block of rays.

    Each is a hash of the seed, the ray's index and a stream number. This costs a small fraction of
    JAX's own generator, and a ray's numbers do not depend on its block.
    """

    seed: Array
    """Two 32-bit words."""
    index: Array
    """The place of each ray among all `count` of them."""
    count: Array
    lattice: bool = eqx.field(static=True, default=True)
    """False where the rays stand for single photons, and so have to be independent."""

    @staticmethod
    def from_key(key: Array, count: int, lattice: bool = True) -> "Draws":
        """Draws for `count` rays in one block."""
        seed = jax.random.bits(key, (2,), jnp.uint32)
        return Draws(seed, jnp.arange(count), jnp.asarray(count), lattice)

    def fork(self, branch: int | Array) -> "Draws":
        """Draws for the same rays that are independent of these."""
        seed = _mix(self.seed + _mix(jnp.asarray(branch, jnp.uint32) + _GOLDEN))
        return Draws(seed, self.index, self.count, self.lattice)

    def uniform(self, stream: int) -> Array:
        """One number strictly between 0 and 1 per ray. Different streams are independent."""
        salt = _mix(self.seed[1] + np.uint32(stream))
        bits = _mix(_mix(self.index.astype(jnp.uint32) ^ self.seed[0]) + salt)
        return stored(_unit_interval(bits))

    def even(self) -> tuple[Array, Array]:
        """Two numbers per ray, which together cover the unit square evenly.

        They are the Fibonacci lattice of the paper's Eqs. 8-9, shifted at random to be unbiased.
        Without `lattice` they are independent.
        """
        own = self.fork(0x7FFFFFFF)
        if not self.lattice:
            return own.uniform(0), own.uniform(1)
        along = jnp.minimum((self.index + own.uniform(0)) / self.count, 1 - 2.0**-24)
        turn = _unit_interval(self.index.astype(jnp.uint32) * _GOLDEN + _mix(self.seed[0]))
        return along, turn


class Rays(NamedTuple):
    """Light at birth, in the user's frame. Each field is one value per ray, or one for all."""

    position_m: Vec
    direction: Vec
    time_ns: Array
    wavelength_nm: Array
    photons: Array
    """The source's whole yield as this ray estimates it.

    The mean over rays is the number of photons emitted.
    """


class Source(eqx.Module):
    """Anything that makes light. Subclass it and write `emit`; gradients reach its array fields."""

    @abstractmethod
    def emit(self, draws: Draws, medium: Medium) -> Rays:
        """One ray for each of `draws.index`: the paper's Eq. 1."""


class Part(Source):
    """One of several equal parts of a source's rays. Together they lie on one fine lattice."""

    whole: Source
    number: Any
    parts: Any

    def emit(self, draws: Draws, medium: Medium) -> Rays:
        index, count = self.number * draws.count + draws.index, self.parts * draws.count
        rays = self.whole.emit(Draws(draws.seed, index, count, draws.lattice), medium)
        return rays._replace(photons=rays.photons / self.parts)


@dataclass(frozen=True, eq=False)
class Photons:
    """Single photons at birth, in the user's frame, as NumPy arrays with one row each."""

    position_m: np.ndarray
    direction: np.ndarray
    time_ns: np.ndarray
    wavelength_nm: np.ndarray

    def __len__(self) -> int:
        return len(self.time_ns)
