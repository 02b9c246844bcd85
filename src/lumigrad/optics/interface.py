"""Unpolarised light at a smooth boundary between two media: the laws of Snell and Fresnel."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from lumigrad.geometry.vector import Vec, safe_sqrt
from lumigrad.optics.scattering import mirrored


class Interface(NamedTuple):
    reflectance: Array
    """It is 1 beyond the critical angle."""
    reflected: Vec
    refracted: Vec

    @staticmethod
    def met(direction: Vec, normal: Vec, index_ratio: Array) -> "Interface":
        """The normal may point either way. The ratio is the index before over the index beyond."""
        along = direction.dot(normal)
        onward = normal * jnp.where(along < 0, -1.0, 1.0)
        cosine = jnp.abs(along) + 1e-7
        cosine_beyond = safe_sqrt(1 - index_ratio**2 * (1 - cosine**2))
        s_wave = (index_ratio * cosine - cosine_beyond) / (index_ratio * cosine + cosine_beyond)
        p_wave = (cosine - index_ratio * cosine_beyond) / (cosine + index_ratio * cosine_beyond)
        refracted = direction * index_ratio + onward * (cosine_beyond - index_ratio * cosine)
        return Interface((s_wave**2 + p_wave**2) / 2, mirrored(direction, onward), refracted)
