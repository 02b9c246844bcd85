"""Finding dead and hot sensors.

A fault has to show in most runs, so that a misplaced source flags nothing.
"""

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import gammainc, gammaincc

DEAD_BELOW, HOT_ABOVE = 0.2, 3.0
"""In units of what a typical sensor would count in the same place."""
_CHANCE = 1e-5
_NOISY_SIGMAS = 6.0


def ratio(above: ArrayLike, below: ArrayLike) -> np.ndarray:
    """`above / below`, and zero where `below` is not positive."""
    positive = np.greater(below, 0)
    return np.where(positive, np.divide(above, np.where(positive, below, 1.0)), 0.0)


def screen(
    observed_pe: np.ndarray,
    given: np.ndarray,
    signal_pe: np.ndarray,
    dark_pe: np.ndarray,
    ray_pe: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Which sensors are dead, and which are hot.

    `ray_pe` is what one ray carries, which bounds the ray noise.
    """
    observed_pe, dark_pe = observed_pe * given, dark_pe * given
    expected_pe = _typical(observed_pe - dark_pe, signal_pe * given) + dark_pe
    variance = expected_pe * (1 + ray_pe)
    seen, due = observed_pe.sum(0), expected_pe.sum(0)
    per_count = np.maximum(ratio(variance.sum(0), due), 1)

    def mostly(cells: np.ndarray) -> np.ndarray:
        return (cells & given).sum(0) > 2 / 3 * given.sum(0)

    too_few = gammaincc(seen / per_count + 1, due / 2 / per_count) < _CHANCE
    dead = (seen < DEAD_BELOW * due) & too_few & mostly(observed_pe < expected_pe / 2)

    # A noisy tube adds the same to dim runs as to bright ones, which no efficiency can imitate.
    contrast = (ratio(1.0, expected_pe) - ratio(given.sum(0), due)) * given
    excess = ratio(
        (contrast * observed_pe).sum(0), np.sqrt((contrast**2 * variance).sum(0) * ratio(seen, due))
    )
    noisy = excess > _NOISY_SIGMAS * max(
        1.0, 1.48 * float(np.median(np.abs(excess[due > 0]))) if due.any() else 1.0
    )
    too_many = gammainc(seen / per_count, 1.5 * (due + ray_pe.max()) / per_count) < _CHANCE
    hot = (noisy | ((seen > HOT_ABOVE * due) & too_many)) & mostly(observed_pe > 1.2 * expected_pe)
    return dead, hot


def _typical(net_pe: np.ndarray, signal_pe: np.ndarray) -> np.ndarray:
    """The prediction, scaled in each run to the sensors that are not far from the median."""
    due = signal_pe.sum(0)
    response = ratio(net_pe.sum(0), due)
    median = np.median(response[due >= np.median(due[due > 0])]) if due.any() else 0.0
    ordinary = (
        (response > DEAD_BELOW * median) & (response < HOT_ABOVE * median)
        if median > 0
        else due > 0
    )
    return signal_pe * np.maximum(ratio(net_pe @ ordinary, signal_pe @ ordinary), 0)[:, None]
