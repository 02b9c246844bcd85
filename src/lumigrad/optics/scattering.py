"""Where light goes after a scatter or a reflection. Samplers are smooth in their arguments."""

import jax.numpy as jnp
from jax import Array

from lumigrad.geometry.vector import Vec


def rayleigh_cosine(uniform: Array) -> Array:
    """A draw from 3/8 (1 + cos²), by Cardano's solution of a cubic: the paper's Eqs. 26 and 27."""
    q = 4 * uniform - 2
    root = jnp.exp(jnp.log(q + jnp.sqrt(q * q + 1)) / 3)
    return root - 1 / root


def mie_density(asymmetry: Array, cosine: Array, liu_share: Array | None = None) -> Array:
    """The Henyey-Greenstein phase function, per unit cosine: the paper's Eq. 29.

    A share of the scatters may follow the simplified Liu law instead, with the same mean cosine.
    """
    g = asymmetry
    distance2 = (1 - g) ** 2 + 2 * g * (1 - cosine)
    density = (1 - g * g) / (2 * distance2 * jnp.sqrt(distance2))
    if liu_share is None:
        return density
    power = (1 + g) / (1 - g)
    liu = power / 2 * jnp.exp((power - 1) * jnp.log((1 + cosine) / 2 + 1e-12))
    return density + liu_share * (liu - density)


def mie_cosine(asymmetry: Array, uniform: Array, liu_share: Array | None = None) -> Array:
    """A draw from `mie_density`: the paper's Eq. 30, in a form that holds at zero asymmetry too."""
    g = asymmetry
    if liu_share is not None:
        # What is left of the number once it has chosen the law is uniform again.
        liu = 2 * jnp.exp((1 - g) / (1 + g) * jnp.log(uniform / (liu_share + 1e-12))) - 1
        other = mie_cosine(g, jnp.maximum(uniform - liu_share, 0) / (1 - liu_share + 1e-12))
        return jnp.where(uniform < liu_share, liu, other)
    centred = 2 * uniform - 1
    base = (centred + g) / (1 + g * centred)
    return jnp.clip(base + g * (1 - base * base) / 2, -1, 1)


def lambertian_cosine(uniform: Array) -> Array:
    """A draw of the cosine to the normal, in proportion to that cosine: the paper's Eq. 28."""
    return jnp.sqrt(uniform)


def mirrored(direction: Vec, normal: Vec) -> Vec:
    return direction - normal * (2 * direction.dot(normal))
