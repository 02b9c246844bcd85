"""A sinusoidal representation network (Sitzmann et al. 2020) that stands for a density on the cube
[-1, 1]^3.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

FREQUENCY = 30.0
EMPTY = 1e-3
"""The offset under the logarithm, for a density whose mean is 1.

A bin with less counts as empty.
"""
_DECADES = 7.0
"""The span of log10(density + EMPTY) that the network's output maps to 0 to 1."""

Network = dict[str, Array]


def initial(rng: np.random.Generator, width: int, hidden_layers: int) -> Network:
    def uniform(bound: float, *shape: int) -> Array:
        return jnp.asarray(rng.uniform(-bound, bound, shape).astype(np.float32))

    bound = np.sqrt(6 / width) / FREQUENCY
    return {
        "first": uniform(1 / 3, 3, width),
        "hidden": uniform(bound, hidden_layers, width, width),
        "biases": uniform(np.pi / FREQUENCY, hidden_layers + 1, 1, width),
        "last": uniform(bound, width),
        "last_bias": jnp.asarray(np.float32(0.5)),
    }


def output(network: Network, points: Array) -> Array:
    """The squared output at (n, 3) points, which is what training compares with `compressed`
    densities.
    """
    for weights, bias in zip(
        [network["first"], *network["hidden"]], network["biases"], strict=True
    ):
        points = _sine(FREQUENCY * (jnp.dot(points, weights, precision="highest") + bias))
    return (jnp.dot(points, network["last"], precision="highest") + network["last_bias"]) ** 2


def density(network: Network, *coordinates: ArrayLike) -> Array:
    """At three coordinates that broadcast together."""
    points = jnp.stack(jnp.broadcast_arrays(*coordinates), axis=-1)
    return EMPTY * jnp.expm1(
        np.log(10) * _DECADES * output(network, points.reshape(-1, 3))
    ).reshape(points.shape[:-1])


def compressed(values: np.ndarray) -> np.ndarray:
    return np.log10(1 + values / EMPTY) / _DECADES


@jax.custom_jvp
def _sine(angle: Array) -> Array:
    """To 1e-5, and several times faster than XLA's own on a CPU."""
    x = angle - 2 * np.pi * jnp.round(angle / (2 * np.pi))
    x = jnp.where(jnp.abs(x) > np.pi / 2, jnp.copysign(np.pi, x) - x, x)
    x2 = x * x
    return x * (1 - x2 * (1 / 6 - x2 * (1 / 120 - x2 * (1 / 5040 - x2 / 362880))))


@_sine.defjvp
def _sine_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return _sine(primals[0]), _sine(primals[0] + np.pi / 2) * tangents[0]
