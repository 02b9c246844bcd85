"""The statistics of photoelectron counts, in forms that hold in single precision at any count.

Factorials would cancel to nothing there, so each law is written as a deviance and Stirling's
remainder.
"""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from scipy.special import log_ndtr

from lumigrad.geometry.vector import lookup

_COUNTS = 12
"""How many counts a sum over them has. Thresholds up to about 8 photoelectrons are then exact."""
_LEAST_EXCESS = 1e-9
_LOG_COUNT_STEP = 0.125


def few_counts(like: Array) -> Array:
    """The counts 1, 2, 3..., on a new axis before those of `like`."""
    return jnp.arange(1.0, _COUNTS + 1).reshape(-1, *[1] * like.ndim)


def counts_near(charge_pe: Array, spread: Array) -> tuple[Array, Array]:
    """Whole counts that span 3 standard deviations on each side of a charge, and their stride."""
    # The counts are the nodes of a sum, and stay where they are.
    charge_pe, spread = jax.lax.stop_gradient((charge_pe, spread))
    reach = 3.4 * spread * jnp.sqrt(charge_pe)
    span = charge_pe + reach - jnp.maximum(charge_pe - reach, 1)
    stride = jnp.maximum(jnp.ceil(span / (_COUNTS - 1)), 1)
    lowest = jnp.maximum(jnp.round(charge_pe - stride * (_COUNTS - 1) / 2), 1.0)
    return lowest[None] + stride[None] * (few_counts(charge_pe) - 1), stride


def log_chance_of_none(mean: Array, excess: ArrayLike) -> Array:
    """`log_pmf` at a count of zero."""
    excess = jnp.maximum(excess, _LEAST_EXCESS)
    return -jnp.log1p(excess * mean) / excess


def log_pmf(count: Array, mean: Array, excess: ArrayLike) -> Array:
    """The negative binomial with the variance mean + `excess` mean², for counts above zero.

    Eq. 16 at no excess.
    """
    excess = jnp.maximum(excess, _LEAST_EXCESS)
    widening = 1 + excess * count
    spread = widening / excess * jnp.log1p(excess * (mean - count) / widening)
    deviance = count * jnp.log(count / mean) + spread
    whole = jnp.maximum(count, 1)  # An ideal tube's charge stands for its count, and may be less.
    remainder = (1 / whole + excess - excess / widening) / 12
    return -deviance - jnp.log(2 * jnp.pi * whole * widening) / 2 - remainder


def gamma_log_density(charge_pe: Array, count: Array, variance: Array) -> Array:
    """Of the sum of `count` gamma-distributed charges, each of mean 1 and the given variance."""
    shape = count / variance
    deviance = charge_pe - count + count * jnp.log(count / charge_pe)
    return (
        jnp.log(shape / (2 * jnp.pi)) / 2
        - jnp.log(charge_pe)
        - deviance / variance
        - 1 / (12 * shape)
    )


def gamma_cdf(charge_pe: Array, count: Array, variance: Array) -> Array:
    """The chance that this sum is below `charge_pe`, to 0.005 (Wilson and Hilferty 1931)."""
    root_variance = variance / (9 * count)
    root = jnp.cbrt(jnp.maximum(charge_pe, 1e-9) / count)
    below = jax.scipy.special.ndtr((root - 1 + root_variance) / jnp.sqrt(root_variance))
    return jnp.where(charge_pe > 0, below, 0.0)


def first_arrival_density(count: Array, later: Array, density: Array) -> Array:
    """The density of the earliest of `count` arrivals: the paper's Eq. 18, for a narrow window.

    One arrival has the probability `density` at the observed time, and the probability `later` to
    come after it.
    """
    count = jnp.maximum(count, 1)
    return count * density * jnp.exp((count - 1) * jnp.log(jnp.maximum(later, 1e-6)))


def earliest_of(count: Array) -> tuple[Array, Array]:
    """How far the least of `count` standard Gaussians is below zero, and its variance."""
    place = jnp.log(jnp.maximum(count, 1)) / _LOG_COUNT_STEP
    leads, variances = jnp.asarray(_earliest_table(), float)
    return lookup(leads, place), lookup(variances, place)


@cache
def _earliest_table() -> np.ndarray:
    count = np.exp(_LOG_COUNT_STEP * np.arange(100))[:, None]
    x = np.linspace(-8, 8, 801)
    density = np.exp((count - 1) * log_ndtr(-x) - x**2 / 2)
    density /= density.sum(1, keepdims=True)
    return np.array([-density @ x, density @ x**2 - (density @ x) ** 2])
