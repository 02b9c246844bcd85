"""Where light goes after a scatter or a reflection. Samplers are smooth in their arguments."""

import jax.numpy as jnp
from jax import Array

from lumigrad.geometry.vector import Vec


def rayleigh_cosine(uniform: Array) -> Array:
    """A draw from 3/8 (1 + cos²), by Cardano's solution of a cubic: the paper's Eqs. 26 and 27."""
    q = 4 * uniform - 2
    root = jnp.exp(jnp.log(q + jnp.sqrt(q * q + 1)) / 3)
    return root - 1 / root


def mie_density(asymmetry: Array, cosine: Array) -> Array:
    """The Henyey-Greenstein phase function, per unit cosine: the paper's Eq. 29."""
    g = asymmetry
    distance2 = (1 - g) ** 2 + 2 * g * (1 - cosine)
    return (1 - g * g) / (2 * distance2 * jnp.sqrt(distance2))


def mie_cosine(asymmetry: Array, uniform: Array) -> Array:
    """A draw from `mie_density`: the paper's Eq. 30, in a form that holds at zero asymmetry too."""
    g = asymmetry
    centred = 2 * uniform - 1
    base = (centred + g) / (1 + g * centred)
    return jnp.clip(base + g * (1 - base * base) / 2, -1, 1)


def lambertian_cosine(uniform: Array) -> Array:
    """A draw of the cosine to the normal, in proportion to that cosine: the paper's Eq. 28."""
    return jnp.sqrt(uniform)


def mirrored(direction: Vec, normal: Vec) -> Vec:
    return direction - normal * (2 * direction.dot(normal))
