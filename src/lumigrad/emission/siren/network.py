"""A sinusoidal representation network (Sitzmann et al. 2020) for a density on [-1, 1]^3."""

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
    """Random weights, within the bounds that keep the spread of the layers' values constant."""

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
    """The squared output at (n, 3) points, which training compares with `compressed` densities."""
    layers = [network["first"], *network["hidden"]]
    values = points
    for weights, bias in zip(layers, network["biases"], strict=True):
        values = _sine(FREQUENCY * (jnp.dot(values, weights, precision="highest") + bias))
    return (jnp.dot(values, network["last"], precision="highest") + network["last_bias"]) ** 2


def density(network: Network, *coordinates: ArrayLike) -> Array:
    """The density at three coordinates that broadcast together."""
    points = jnp.stack(jnp.broadcast_arrays(*coordinates), axis=-1)
    outputs = output(network, points.reshape(-1, 3)).reshape(points.shape[:-1])
    return EMPTY * jnp.expm1(np.log(10) * _DECADES * outputs)


def compressed(values: np.ndarray) -> np.ndarray:
    """The output that stands for each density: the inverse of the last step of `density`."""
    return np.log10(1 + values / EMPTY) / _DECADES


@jax.custom_jvp
def _sine(angle: Array) -> Array:
    """The sine to 1e-5, from its series. On a CPU it is several times faster than XLA's own."""
    x = angle - 2 * np.pi * jnp.round(angle / (2 * np.pi))
    x = jnp.where(jnp.abs(x) > np.pi / 2, jnp.copysign(np.pi, x) - x, x)
    x2 = x * x
    return x * (1 - x2 * (1 / 6 - x2 * (1 / 120 - x2 * (1 / 5040 - x2 / 362880))))


@_sine.defjvp
def _sine_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return _sine(primals[0]), _sine(primals[0] + np.pi / 2) * tangents[0]
