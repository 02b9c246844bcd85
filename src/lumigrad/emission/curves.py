"""Smooth functions of energy: uniform cubic B-splines in log(E - floor), with array values."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

KNOTS = 32


def basis(place: Any) -> Any:
    """The weights of the knots, on a new last axis, at places from 0 to 1.

    For NumPy or JAX arrays.
    """
    gap = abs(
        place[..., None] * (KNOTS - 3) + 1 - np.arange(KNOTS).reshape((1,) * place.ndim + (KNOTS,))
    )
    return ((2 - gap).clip(0) ** 3 - 4 * (1 - gap).clip(0) ** 3) / 6


def smoother(
    energies_mev: np.ndarray, floor_mev: float, events: np.ndarray, stiffness: float = 1.0
) -> np.ndarray:
    """The (KNOTS, energies) matrix that turns means over `events` events into the knots of a smooth
    curve.

    It is a least-squares fit with a penalty on the third derivative. The penalty grows with energy,
    since every curve straightens far above threshold, which is also where events are few.
    """
    x = np.log(energies_mev - floor_mev)
    design = basis((x - x[0]) / (x[-1] - x[0]))
    step = (x[-1] - x[0]) / (KNOTS - 3)
    third = np.diff(np.eye(KNOTS), 3, axis=0) / step**3
    energy_gev = np.exp(x[0] + step * (np.arange(KNOTS - 3) + 0.5)) / 1e3
    penalty = third.T * (3.0 * stiffness * step * np.maximum(energy_gev, 0.003)) @ third
    return np.linalg.solve(design.T * events @ design + penalty, design.T * events)


def place_of(energy_mev: ArrayLike, range_mev: Array, floor_mev: Array) -> Array:
    """Where an energy lies in a range, from 0 to 1."""
    low, high = jnp.log(range_mev - floor_mev)
    return (jnp.log(energy_mev - floor_mev) - low) / (high - low)


def even_energies_mev(range_mev: Any, floor_mev: Any, count: int) -> np.ndarray:
    """Energies at evenly spaced places, from one end of a range to the other."""
    low, high = np.asarray(range_mev, float) - float(floor_mev)
    return float(floor_mev) + np.geomspace(low, high, count)
