"""Quantities that depend on wavelength.

A spectrum is a scalar, or one value for each of `WAVELENGTHS_NM`.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from lumigrad.geometry.vector import lookup

WAVELENGTHS_NM = np.arange(200.0, 801.0)


def floats(values: Any) -> Array:
    """The converter for differentiable fields."""
    if isinstance(values, np.ndarray | np.generic | float | int) or _is_plain_list(values):
        # JAX would compile a conversion for each new shape.
        return jax.device_put(np.array(values, jax.dtypes.canonicalize_dtype(float)))
    return jnp.asarray(values, dtype=float)


def _is_plain_list(values: Any) -> bool:
    is_list = isinstance(values, tuple | list)
    return is_list and all(isinstance(leaf, float | int) for leaf in jax.tree.leaves(values))


def floats_or_none(values: Any) -> Array | None:
    """The converter for those that may be left out."""
    return None if values is None else floats(values)


def at(spectrum: ArrayLike, wavelength_nm: ArrayLike) -> Array:
    """The value of a spectrum at the given wavelengths."""
    spectrum = floats(spectrum)
    if spectrum.ndim == 0:
        return jnp.broadcast_to(spectrum, jnp.shape(wavelength_nm))
    return lookup(spectrum, floats(wavelength_nm) - float(WAVELENGTHS_NM[0]))


def spectrum_on(spectrum: Any, wavelength_nm: Any) -> np.ndarray:
    """As `at`, in NumPy."""
    values = np.broadcast_to(np.asarray(spectrum), WAVELENGTHS_NM.shape)
    return np.interp(wavelength_nm, WAVELENGTHS_NM, values)


def spectrum_at(spectrum: Any, wavelength_nm: float) -> float:
    """As `spectrum_on`, for one wavelength."""
    return float(spectrum_on(spectrum, wavelength_nm))
