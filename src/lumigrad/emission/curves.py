"""Smooth functions of energy: uniform cubic B-splines in log(E - floor), with arrays as values.

The floor lies a little below the threshold for light, so the knots crowd where light sets in. A
place is that logarithm, scaled to run from 0 to 1 over the range of energies.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

KNOTS = 32
_INTERVALS = KNOTS - 3


def basis(place: Any) -> Any:
    """The weight of each knot at each place, on a new last axis. For NumPy or JAX arrays."""
    knot = np.arange(KNOTS).reshape((1,) * place.ndim + (KNOTS,))
    gap = abs(place[..., None] * _INTERVALS + 1 - knot)
    return ((2 - gap).clip(0) ** 3 - 4 * (1 - gap).clip(0) ** 3) / 6


def even_basis(count: int) -> np.ndarray:
    """The (count, KNOTS) matrix that turns knots into the values at `even_energies_mev`."""
    return basis(np.linspace(0, 1, count))


def smoother(
    energies_mev: np.ndarray, floor_mev: Any, events: np.ndarray, stiffness: float = 1.0
) -> np.ndarray:
    """The (KNOTS, energies) matrix that turns measured means into the knots of a smooth curve.

    It is a least-squares fit, weighted by the number of `events` behind each mean, with a penalty
    on the third derivative. The penalty grows with energy, since every curve straightens far above
    threshold, which is also where events are few.
    """
    log_mev = np.log(energies_mev - float(floor_mev))
    span = log_mev[-1] - log_mev[0]
    design = basis((log_mev - log_mev[0]) / span)

    step = span / _INTERVALS
    third_derivative = np.diff(np.eye(KNOTS), 3, axis=0) / step**3
    middles_gev = np.exp(log_mev[0] + step * (np.arange(_INTERVALS) + 0.5)) / 1e3
    strength = 3.0 * stiffness * step * np.maximum(middles_gev, 0.003)
    penalty = third_derivative.T * strength @ third_derivative
    return np.linalg.solve(design.T * events @ design + penalty, design.T * events)


def place_of(energy_mev: ArrayLike, range_mev: Array, floor_mev: Array) -> Array:
    """Where an energy lies in a range, from 0 to 1."""
    low, high = jnp.log(range_mev - floor_mev)
    return (jnp.log(energy_mev - floor_mev) - low) / (high - low)


def even_energies_mev(range_mev: Any, floor_mev: Any, count: int) -> np.ndarray:
    """Energies at evenly spaced places, from one end of a range to the other."""
    low, high = np.asarray(range_mev, float) - float(floor_mev)
    return float(floor_mev) + np.geomspace(low, high, count)
