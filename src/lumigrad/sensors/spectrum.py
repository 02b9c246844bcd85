"""The charge of a few photoelectrons, from the measured spectrum of one."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from lumigrad.geometry.vector import lookup
from lumigrad.sensors.curves import ChargeCurve

MOST_CHARGE_PE = 20.0
"""No spectrum reaches further, and no sum is tabulated beyond."""
MOST_FOLDED = 8
"""The sum of more photoelectrons than this is near enough to a gamma distribution."""
_STEP_PE = 0.025
_CHARGES_PE = _STEP_PE * np.arange(2048, dtype=np.float32)
"""So far beyond the spectrum that no sum wraps round in the Fourier transform."""
_LEAST_DENSITY = 1e-6


def chances(spectrum: ChargeCurve) -> Array:
    """The chance that one photoelectron's charge is nearest to each of the tabulated ones."""
    density = jnp.interp(_CHARGES_PE, spectrum.charge_pe, spectrum.value, left=0.0, right=0.0)
    density = density.at[0].multiply(0.5)  # No charge is below zero.
    return density / density.sum()


def moments(spectrum: ChargeCurve) -> tuple[Array, Array]:
    """The mean and the variance of one photoelectron's charge."""
    chance = chances(spectrum)
    mean_pe = jnp.sum(chance * _CHARGES_PE)
    return mean_pe, jnp.sum(chance * (_CHARGES_PE - mean_pe) ** 2)


def sample(spectrum: ChargeCurve, rng: np.random.Generator, count: int) -> np.ndarray:
    """The charges of `count` photoelectrons."""
    knots_pe, values = np.asarray(spectrum.charge_pe), np.asarray(spectrum.value)
    edges_pe = np.linspace(knots_pe[0], knots_pe[-1], 8192)
    density = np.interp((edges_pe[1:] + edges_pe[:-1]) / 2, knots_pe, values)
    below = np.append(0, np.cumsum(density))
    return np.interp(rng.random(count) * below[-1], below, edges_pe)


def density(spectrum: ChargeCurve, charge_pe: Array, count: Array) -> Array:
    """Of the summed charge of a whole `count` of photoelectrons, up to `MOST_FOLDED`."""
    table = (_folded(spectrum) / _STEP_PE).at[:, 0].multiply(2)
    return jnp.maximum(_look_up(table, charge_pe, count), _LEAST_DENSITY)


def cdf(spectrum: ChargeCurve, charge_pe: Array, count: Array) -> Array:
    """The chance that this sum is below `charge_pe`."""
    folded = _folded(spectrum)
    table = (jnp.cumsum(folded, axis=1) - folded / 2).at[:, 0].set(0)
    return _look_up(table, charge_pe, count)


def _folded(spectrum: ChargeCurve) -> Array:
    """`chances` for the sum of 1, 2, 3... photoelectrons, with a row for each count."""
    one = jnp.fft.rfft(chances(spectrum))
    powers = [one]
    while len(powers) < MOST_FOLDED:
        powers.append(powers[-1] * one)
    return jnp.fft.irfft(jnp.stack(powers))[:, : round(MOST_CHARGE_PE / _STEP_PE) + 1]


def _look_up(table: Array, charge_pe: Array, count: Array) -> Array:
    columns = table.shape[1]
    row = jnp.clip(jnp.round(count), 1, MOST_FOLDED) - 1
    return lookup(table.ravel(), row * columns + jnp.clip(charge_pe / _STEP_PE, 0, columns - 1))
