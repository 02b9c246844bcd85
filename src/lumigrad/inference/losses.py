"""Losses of one measurement each.

All are on the scale of a negative log-likelihood, so they can be added.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array


class Terms(NamedTuple):
    """A loss, its derivative in the prediction, and its weight in the Gauss-Newton matrix."""

    loss: Array
    slope: Array
    weight: Array


def _log_ratio_term(expected: Array, observed: Array) -> Array:
    """observed ln(observed / expected). For an empty sensor it is zero, and so is its gradient."""
    return observed * jnp.log(jnp.where(observed > 0, observed, 1) / expected)


def poisson(expected: Array, observed: Array) -> Terms:
    """The Poisson loss of the paper's Eqs. 16 and 33, less its value for a perfect prediction."""
    loss = expected - observed + _log_ratio_term(expected, observed)
    return Terms(loss, slope=1 - observed / expected, weight=1 / expected)


def overdispersed(expected: Array, observed: Array, excess: Array | float) -> Terms:
    """As `poisson`, for negative-binomial counts of variance expected + `excess` expected²."""
    variance = expected * (1 + excess * expected)
    relative_gap = excess * (expected - observed) / (1 + excess * observed)
    loss = _log_ratio_term(expected, observed) + (observed + 1 / excess) * jnp.log1p(relative_gap)
    return Terms(loss, slope=(expected - observed) / variance, weight=1 / variance)


def neyman(expected: Array, observed: Array) -> Terms:
    """Half of Neyman's chi-square, the paper's Eqs. 17 and 21.

    An empty sensor is weighted like one count. The loss is biased at low counts.
    """
    weight = 1 / jnp.maximum(observed, 1)
    return Terms(weight * (expected - observed) ** 2 / 2, weight * (expected - observed), weight)


def square_root(expected: Array, observed: Array) -> Terms:
    """Least squares in the square root, which makes the variance of counts nearly constant.

    It is biased at low counts.
    """
    residual = jnp.sqrt(expected) - jnp.sqrt(observed)
    return Terms(2 * residual**2, 2 * residual / jnp.sqrt(expected), 1 / expected)


CHARGE_LOSSES: dict[str, Callable[[Array, Array], Terms]] = {
    "poisson": poisson,
    "neyman": neyman,
    "sqrt": square_root,
}


def first_arrival(
    count: Array, later: Array, density: Array, outliers: Array | float = 0.0
) -> Array:
    """The negative log-density of the earliest of `count` arrivals.

    This is the paper's Eq. 18 in the limit of a narrow window. One arrival has the probability
    `density` at the observed time, and the probability `later` to come after it. `outliers` is a
    density of hits that the model does not explain; it caps what one hit can cost.
    """
    count = jnp.maximum(count, 1)
    others_later = jnp.exp((count - 1) * jnp.log(jnp.maximum(later, 1e-6)))
    return -jnp.log(count * density * others_later + outliers + 1e-15)
