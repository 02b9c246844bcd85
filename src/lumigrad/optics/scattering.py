"""Where light scatters and where it goes next.

Each sampler is a smooth function of uniform numbers.
"""

import jax.numpy as jnp
from jax import Array

from lumigrad.geometry.vector import Vec


def free_path_m(rate_per_m: Array, limit_m: Array, uniform: Array) -> Array:
    """A draw from the exponential distribution, cut off at `limit_m`."""
    return -jnp.log1p(uniform * jnp.expm1(-rate_per_m * limit_m)) / rate_per_m


def rayleigh_cosine(uniform: Array) -> Array:
    """A draw from 3/8 (1 + cos²), by Cardano's solution of the cubic that its cumulative gives."""
    q = 4 * uniform - 2
    root = jnp.exp(jnp.log(q + jnp.sqrt(q * q + 1)) / 3)
    return root - 1 / root


def mie_cosine(asymmetry: Array, uniform: Array) -> Array:
    """A draw from `mie_density`, in a form that holds at an asymmetry of zero too."""
    g, v = asymmetry, 2 * uniform - 1
    base = (v + g) / (1 + g * v)
    return jnp.clip(base + g * (1 - base * base) / 2, -1, 1)


def mie_density(asymmetry: Array, cosine: Array) -> Array:
    """The Henyey-Greenstein phase function, per unit cosine."""
    g = asymmetry
    distance2 = (1 - g) ** 2 + 2 * g * (1 - cosine)
    return (1 - g * g) / (2 * distance2 * jnp.sqrt(distance2))


def lambertian_cosine(uniform: Array) -> Array:
    """A draw of the cosine to the normal, in proportion to that cosine."""
    return jnp.sqrt(uniform)


def mirrored(direction: Vec, normal: Vec) -> Vec:
    return direction - normal * (2 * direction.dot(normal))
