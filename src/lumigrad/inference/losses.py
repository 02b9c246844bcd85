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


def _surprise(expected: Array, observed: Array) -> Array:
    """observed ln(observed / expected), which is zero, with a zero gradient, for an empty sensor."""
    return observed * jnp.log(jnp.where(observed > 0, observed, 1) / expected)


def poisson(expected: Array, observed: Array) -> Terms:
    """Half the Poisson deviance: the negative log-likelihood, less its value for a perfect
    prediction.
    """
    return Terms(
        expected - observed + _surprise(expected, observed), 1 - observed / expected, 1 / expected
    )


def overdispersed(expected: Array, observed: Array, excess: Array | float) -> Terms:
    """As `poisson`, for negative-binomial counts whose variance is expected + `excess` expected²."""
    variance = expected * (1 + excess * expected)
    spread = (observed + 1 / excess) * jnp.log1p(
        excess * (expected - observed) / (1 + excess * observed)
    )
    return Terms(
        _surprise(expected, observed) + spread, (expected - observed) / variance, 1 / variance
    )


def neyman(expected: Array, observed: Array) -> Terms:
    """Half of Neyman's chi-square, with an empty sensor weighted like one count.

    It is biased at low counts.
    """
    weight = 1 / jnp.maximum(observed, 1)
    return Terms(weight * (expected - observed) ** 2 / 2, weight * (expected - observed), weight)


def square_root(expected: Array, observed: Array) -> Terms:
    """Least squares in the square root, which makes the variance of counts nearly constant.

    Biased at low counts.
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
    """The negative log-density of the earliest of `count` arrivals: the paper's window in its
    narrow limit.

    One arrival has the probability `density` at the observed time and the probability `later` to
    come after it. `outliers` is a density of hits that the model does not explain; it caps what one
    hit can cost.
    """
    count = jnp.maximum(count, 1)
    return -jnp.log(
        count * density * jnp.exp((count - 1) * jnp.log(jnp.maximum(later, 1e-6)))
        + outliers
        + 1e-15
    )
