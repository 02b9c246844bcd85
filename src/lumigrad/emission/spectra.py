"""The colours of emitted light, as weights on `WAVELENGTHS_NM`."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lumigrad.geometry.vector import lookup
from lumigrad.optics.medium import CHERENKOV_BAND_NM, Medium
from lumigrad.optics.spectrum import WAVELENGTHS_NM

FINE_STRUCTURE = 1 / 137.035999
_BIN_EDGES_NM = np.append(WAVELENGTHS_NM - 0.5, WAVELENGTHS_NM[-1] + 0.5)
_PHOTONS_PER_M = (
    -2e9 * np.pi * FINE_STRUCTURE * np.diff(1 / np.clip(_BIN_EDGES_NM, *CHERENKOV_BAND_NM))
)
_SEEN = (WAVELENGTHS_NM >= 320) & (WAVELENGTHS_NM <= 520)
"""Where photocathodes respond, and so where the cone's angle matters."""
_QUANTILES = 2048


def frank_tamm(index: Any, beta: Any = 1.0) -> Any:
    """Photons per metre of track in each wavelength's bin, within the band.

    For NumPy or JAX arrays.
    """
    return _PHOTONS_PER_M * (1 - 1 / (index * beta) ** 2).clip(0)


def cherenkov_angle_rad(medium: Medium, beta: float = 1.0) -> float:
    """The half-angle of the cone that photocathodes see, and 0 below the threshold.

    `beta` is the particle's speed over c. This uses NumPy, and so is not for use in `jit`.
    """
    return float(np.arccos(cone_cosine(seen_index(medium.cherenkov_index), beta)))


def cone_cosine(index: Any, beta: Any = 1.0) -> np.ndarray:
    """The cosine 1 / (n beta) of the Cherenkov angle, and 1 below the threshold."""
    return 1 / np.maximum(index * beta, 1)


def seen_index(index: Any) -> float:
    """The mean of an index's spectrum over the Cherenkov light that photocathodes respond to."""
    spectrum = np.broadcast_to(np.asarray(index, float), WAVELENGTHS_NM.shape)
    return np.average(spectrum, weights=_PHOTONS_PER_M * _SEEN)


@partial(jax.jit, inline=True)
def cherenkov_spectrum(medium: Medium) -> Array:
    """The share of a fast particle's Cherenkov light at each wavelength."""
    photons = frank_tamm(medium.cherenkov_index)
    return photons / photons.sum()


def sample_wavelength(weights: Array, uniform: Array) -> Array:
    """Wavelengths that follow `weights`, in any normalisation. They have no gradient."""
    # The colour of the light is not fitted, and an inverse distribution has no slope where a weight
    # is zero.
    cumulative = jnp.concatenate([jnp.zeros(1), jnp.cumsum(jax.lax.stop_gradient(weights))])
    levels = jnp.linspace(1e-6, 1 - 1e-6, _QUANTILES) * cumulative[-1]
    quantiles = jax.lax.optimization_barrier(jnp.interp(levels, cumulative, _BIN_EDGES_NM))
    return lookup(quantiles, uniform * (_QUANTILES - 1))
