"""The spectra of emitted light, as weights on `WAVELENGTHS_NM`, and the Cherenkov angle."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lumigrad.geometry.vector import lookup, stored
from lumigrad.optics.medium import CHERENKOV_BAND_NM, Medium
from lumigrad.optics.spectrum import WAVELENGTHS_NM

FINE_STRUCTURE = 1 / 137.035999
_BIN_EDGES_NM = np.append(WAVELENGTHS_NM - 0.5, WAVELENGTHS_NM[-1] + 0.5)
_PHOTONS_PER_M = -2e9 * np.pi * FINE_STRUCTURE * np.diff(1 / _BIN_EDGES_NM.clip(*CHERENKOV_BAND_NM))
"""Frank and Tamm's yield in each wavelength's bin, but for the squared sine of the cone's angle."""
IN_BAND = _PHOTONS_PER_M > 0
"""The wavelengths at which Cherenkov light is made."""
_SEEN = (WAVELENGTHS_NM >= 320) & (WAVELENGTHS_NM <= 520)
"""Where photocathodes respond, and so where the cone's angle matters."""
_QUANTILES = 2048


def frank_tamm(index: Any, beta: Any = 1.0) -> Any:
    """Cherenkov photons per metre of track in each wavelength's bin. For NumPy or JAX arrays."""
    return _PHOTONS_PER_M * (1 - 1 / (index * beta) ** 2).clip(0)


def cherenkov_angle_rad(medium: Medium, beta: float = 1.0) -> float:
    """The half-angle of the cone that photocathodes see, and 0 below the threshold.

    `beta` is the particle's speed over c. This uses NumPy, and so is not for use in `jit`.
    """
    return float(np.arccos(cone_cosine(seen_index(medium.cherenkov_index), beta)))


def cone_cosine(index: Any, beta: Any = 1.0) -> np.ndarray:
    """The cosine 1 / (n beta) of the Cherenkov angle, and 1 below the threshold."""
    return 1 / np.maximum(index * beta, 1)


def mean_index(index: Any, wavelengths: np.ndarray = IN_BAND) -> float:
    """The mean of a refractive index over the Cherenkov light at the wavelengths of a mask."""
    spectrum = np.broadcast_to(np.asarray(index, float), WAVELENGTHS_NM.shape)
    return np.average(spectrum, weights=_PHOTONS_PER_M * wavelengths)


def seen_index(index: Any) -> float:
    """The mean of a refractive index over the Cherenkov light that photocathodes respond to."""
    return mean_index(index, _SEEN)


@partial(jax.jit, inline=True)
def cherenkov_spectrum(medium: Medium) -> Array:
    """The share of a fast particle's Cherenkov light at each wavelength."""
    photons = frank_tamm(medium.cherenkov_index)
    return photons / photons.sum()


def sample_wavelength(weights: Array, uniform: Array, above_nm: Array | None = None) -> Array:
    """Wavelengths in nm that follow `weights`, in any normalisation. They have no gradient.

    With `above_nm`, each follows only the part of the spectrum beyond its own limit.
    """
    # The spectrum is not fitted, and an inverse distribution has no slope where a weight is zero.
    cumulative = jnp.concatenate([jnp.zeros(1), jnp.cumsum(jax.lax.stop_gradient(weights))])
    if above_nm is not None:
        below = lookup(cumulative / cumulative[-1], above_nm - float(_BIN_EDGES_NM[0]))
        uniform = below + uniform * (1 - below)
    levels = jnp.linspace(1e-6, 1 - 1e-6, _QUANTILES) * cumulative[-1]
    quantiles_nm = stored(jnp.interp(levels, cumulative, _BIN_EDGES_NM))
    return lookup(quantiles_nm, uniform * (_QUANTILES - 1))
