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


def poisson(expected: Array, observed: Array) -> Terms:
    """The Poisson loss of the paper's Eqs. 16 and 33, less its value for a perfect prediction."""
    ratio = jnp.where(observed > 0, observed, 1) / expected
    loss = expected - observed + observed * jnp.log(ratio)
    return Terms(loss, slope=1 - observed / expected, weight=1 / expected)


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
