"""Measured properties of a tube, each as a few numbers that a calibration can move."""

from math import comb
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax import Array

from lumigrad.optics.spectrum import floats


class ChargeCurve(eqx.Module):
    """Values at some ascending charges, joined by straight lines and constant beyond them."""

    charge_pe: Any = eqx.field(converter=floats)
    value: Any = eqx.field(converter=floats)

    def __call__(self, charge_pe: Any) -> Any:
        """For NumPy or JAX arrays."""
        xp = charge_pe.__array_namespace__()
        knots_pe, values = xp.asarray(self.charge_pe), xp.asarray(self.value)
        column = (-1, *[1] * charge_pe.ndim)
        starts_pe, widths_pe = knots_pe[:-1].reshape(column), xp.diff(knots_pe).reshape(column)
        # A sum of ramps needs no search, and so fuses with the arithmetic around it.
        ramps = xp.clip((charge_pe[None] - starts_pe) / widths_pe, 0, 1)
        return values[0] + xp.sum(xp.diff(values).reshape(column) * ramps, axis=0)


class Delays(eqx.Module):
    """Rare delays: each of a few kinds has a chance, and a Gaussian law."""

    chance: Array = eqx.field(converter=floats)
    delay_ns: Array = eqx.field(converter=floats)
    spread_ns: Array = eqx.field(converter=floats)

    def sample(self, rng: np.random.Generator, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Which of `count` photoelectrons have such a delay, and the delays of those."""
        kind = np.searchsorted(np.cumsum(np.asarray(self.chance)), rng.random(count))
        chosen = np.flatnonzero(kind < len(self.chance))
        mean_ns, spread_ns = np.asarray(self.delay_ns), np.asarray(self.spread_ns)
        return chosen, rng.normal(mean_ns[kind[chosen]], spread_ns[kind[chosen]])

    def cdf(self, wait_ns: Array, variance_ns2: Any) -> Array:
        """The chance of having a delay, and of its being below `wait_ns`: that of `sample`."""
        kinds = zip(self.chance, self.delay_ns, self.spread_ns, strict=True)
        parts = [
            chance * gaussian_cdf(wait_ns - delay_ns, variance_ns2 + spread_ns**2)
            for chance, delay_ns, spread_ns in kinds
        ]
        return sum(parts[1:], parts[0])


def gaussian_cdf(wait_ns: Array, variance_ns2: Any) -> Array:
    return (1 + jax.lax.erf(wait_ns * jax.lax.rsqrt(2 * variance_ns2))) / 2


def on_map(grid: Any, place: Any, angle: Any) -> Any:
    """A smooth function of two cosines from 0 to 1: the Bézier surface of a grid of values.

    The rows of the grid run over `place` and its columns over `angle`. The function has the
    grid's values at the corners, follows them in between, and never leaves their range. For NumPy
    or JAX arrays.
    """
    rows, columns = _bernstein(len(grid), place), _bernstein(grid.shape[1], angle)
    total = 0 * place * angle
    for row, weight in enumerate(rows):
        total = total + weight * sum(
            grid[row, column] * term for column, term in enumerate(columns)
        )
    return total


def _bernstein(count: int, cosine: Array) -> list[Array]:
    x, degree = cosine.clip(0, 1), count - 1
    return [comb(degree, k) * x**k * (1 - x) ** (degree - k) for k in range(count)]
