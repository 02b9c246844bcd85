"""Quantities that depend on wavelength. A spectrum is a scalar, or one value for each of `WAVELENGTHS_NM`."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from lumigrad.geometry.vector import take

WAVELENGTHS_NM = np.arange(200.0, 801.0)


def floats(values: Any) -> Array:
    """The converter for differentiable fields."""
    return jnp.asarray(values, dtype=float)


def lookup(table: Array, position: ArrayLike) -> Array:
    """Linear interpolation at a fractional row number, constant beyond both ends."""
    position = jnp.clip(position, 0, len(table) - 1)
    row = jnp.clip(position.astype(jnp.int32), 0, len(table) - 2)
    low, high = take(table, row), take(table, row + 1)
    return low + (position - row) * (high - low)


def at(spectrum: ArrayLike, wavelength_nm: ArrayLike) -> Array:
    """The value of a spectrum at the given wavelengths."""
    spectrum = floats(spectrum)
    if spectrum.ndim == 0:
        return jnp.broadcast_to(spectrum, jnp.shape(wavelength_nm))
    return lookup(spectrum, floats(wavelength_nm) - float(WAVELENGTHS_NM[0]))
