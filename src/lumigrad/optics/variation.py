"""Factors on a medium's rates that depend on the place: layers in depth, and a field in 3-D.

Points are in the tank's frame. Every factor is differentiable.
"""

from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from lumigrad.geometry.interpolation import corners_about, interpolated
from lumigrad.geometry.vector import Vec, take
from lumigrad.optics.spectrum import floats, floats_or_none

_PAST_EDGE_M = 2e-3
"""A step goes so far into the next layer, which is more than single precision can miss."""
_STEPS_PER_CELL = 8
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(6)


class Factors(NamedTuple):
    absorption: Any
    scattering: Any
    pure: Any = None
    """On the part of the absorption that is the pure ice's own, if that has a factor of its own."""


class Layers(eqx.Module):
    """Uniform layers of one thickness, from the bottom up. The outermost two go on for ever."""

    up: Array = eqx.field(converter=floats)
    bottom_m: Array = eqx.field(converter=floats)
    """How far along `up` the first one begins."""
    thickness_m: Array = eqx.field(converter=floats)
    absorption: Array = eqx.field(converter=floats)
    scattering: Array = eqx.field(converter=floats)
    pure_absorption: Array | None = eqx.field(converter=floats_or_none, default=None)

    def at(self, point_m: Vec) -> Factors:
        return take(self._factors, self._row(self._place(point_m)))

    def steady_m(self, point_m: Vec, direction: Vec) -> Array:
        """How far each ray goes before the factors change."""
        place, rise = self._place(point_m), direction.dot(Vec.of(self.up))
        left = jnp.where(rise > 0, jnp.floor(place) + 1 - place, place - jnp.floor(place))
        return (left * self.thickness_m + _PAST_EDGE_M) / (jnp.abs(rise) + 1e-6)

    def mean(self, start_m: Vec, end_m: Vec) -> Factors:
        """Over each straight way, exactly."""
        places = self._place(start_m), self._place(end_m)
        low, high = jnp.minimum(*places), jnp.maximum(*places)
        first, last = self._row(low), self._row(high)
        crosses = last > first
        second = jnp.minimum(first + 1, last)

        def mean(factors: Array) -> Array:
            below = jnp.cumsum(factors) - factors
            total = take(below, last) - take(below, second)
            total += take(factors, first) * (second - low) + take(factors, last) * (high - last)
            span = jnp.where(crosses, high - low, 1.0)
            return jnp.where(crosses, total / span, take(factors, first))

        return jax.tree.map(mean, self._factors)

    @property
    def _factors(self) -> Factors:
        return Factors(self.absorption, self.scattering, self.pure_absorption)

    def _place(self, point_m: Vec) -> Array:
        return (point_m.dot(Vec.of(self.up)) - self.bottom_m) / self.thickness_m

    def _row(self, place: Array) -> Array:
        return jnp.clip(place, 0, len(self.absorption) - 1).astype(jnp.int32)


class Field(eqx.Module):
    """Two grids (x, y, z) whose corners are those of the tank's box, and linear between nodes."""

    half_size_m: Array = eqx.field(converter=floats)
    absorption: Array = eqx.field(converter=floats)
    scattering: Array = eqx.field(converter=floats)

    def at(self, point_m: Vec) -> Factors:
        return self._summed(jax.tree.map(lambda part: part[None], point_m), jnp.ones(1))

    def steady_m(self, point_m: Vec, direction: Vec) -> Array:
        """How far they hardly change."""
        nodes = max(*self.absorption.shape, *self.scattering.shape)
        return 2 * self.half_size_m.min() / (_STEPS_PER_CELL * nodes)

    def mean(self, start_m: Vec, end_m: Vec) -> Factors:
        """Over each straight way, by Gauss's quadrature."""
        shape = jnp.broadcast_shapes(*(part.shape for part in jax.tree.leaves((start_m, end_m))))
        shares = floats((_NODES + 1) / 2).reshape(-1, *[1] * len(shape))
        points_m = jax.tree.map(lambda start, end: start + shares * (end - start), start_m, end_m)
        return self._summed(points_m, floats(_WEIGHTS / 2))

    def _summed(self, points_m: Vec, weights: Array) -> Factors:
        coordinates = jnp.broadcast_arrays(points_m.x, points_m.y, points_m.z)
        shares = [(one / self.half_size_m[axis] + 1) / 2 for axis, one in enumerate(coordinates)]
        return Factors(
            *(_sum(grid, shares, weights) for grid in (self.absorption, self.scattering))
        )


@jax.custom_jvp
def _sum(grid: Array, shares: list[Array], weights: Array) -> Array:
    """The weighted sum of a grid's values over the first axis of some points."""
    return jnp.tensordot(weights, _on_grid(grid, shares), 1)


@partial(_sum.defjvp, symbolic_zeros=True)
def _sum_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """A calibration wants the slope in every node at once, and that is fastest as a matrix."""
    (grid, shares, weights), (of_grid, of_shares, _) = primals, tangents
    value = _sum(*primals)
    change = jnp.zeros_like(value)
    if not all(isinstance(one, SymbolicZero) for one in of_shares):
        moves = [
            jnp.zeros(one.shape) if isinstance(one, SymbolicZero) else one for one in of_shares
        ]
        change += jnp.tensordot(weights, jax.jvp(partial(_on_grid, grid), [shares], [moves])[1], 1)
    if not isinstance(of_grid, SymbolicZero):
        hats = [
            jnp.maximum(
                1 - jnp.abs(jnp.clip(share, 0, 1)[..., None] * (count - 1) - np.arange(count)), 0
            )
            for share, count in zip(shares, grid.shape, strict=True)
        ]
        x, y, z = hats
        each = x[..., :, None, None] * y[..., None, :, None] * z[..., None, None, :]
        change += jnp.tensordot(jnp.tensordot(weights, each, 1), of_grid, 3)
    return value, change


def _on_grid(grid: Array, shares: list[Array]) -> Array:
    """Linear interpolation at a share from 0 to 1 of each axis. An axis may have a single node."""
    pairs = zip(shares, grid.shape, strict=True)
    places = [jnp.clip(share, 0, 1) * (count - 1) for share, count in pairs]
    return interpolated(grid, corners_about(places, grid.shape))
