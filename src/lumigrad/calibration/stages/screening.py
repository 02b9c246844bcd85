"""Finding dead and hot sensors.

A fault has to show in most runs, so that a misplaced source flags nothing.
"""

import numpy as np
from scipy.special import gammainc, gammaincc

from lumigrad.inference.profiling import ratio

_DEAD_BELOW = 0.2
_HOT_ABOVE = 3.0
"""Both are in units of what a typical sensor would count in the same place."""
_CHANCE = 1e-5
"""A count is significant if half, or 1.5 times, the typical response reaches it this rarely."""
_NOISY_SIGMAS = 6.0
_SIGMAS_PER_MEDIAN = 1.48
"""A Gaussian's standard deviation over its median absolute deviation."""


def screen(
    observed_pe: np.ndarray,
    given: np.ndarray,
    signal_pe: np.ndarray,
    dark_pe: np.ndarray,
    ray_pe: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Which sensors are dead, and which are hot.

    The arguments broadcast to (runs, sensors). `ray_pe` is what one ray carries, which bounds the
    ray noise.
    """
    observed_pe = observed_pe * given
    dark_pe = dark_pe * given
    expected_pe = _typical(observed_pe - dark_pe, signal_pe * given) + dark_pe
    variance = expected_pe * (1 + ray_pe)
    seen_pe, due_pe = observed_pe.sum(0), expected_pe.sum(0)
    # The ray noise makes the sums Poisson counts of a unit that is more than one photoelectron.
    unit_pe = np.maximum(ratio(variance.sum(0), due_pe), 1)

    def in_most_runs(cells: np.ndarray) -> np.ndarray:
        return (cells & given).sum(0) > 2 / 3 * given.sum(0)

    chance_of_so_few = gammaincc(seen_pe / unit_pe + 1, due_pe / 2 / unit_pe)
    too_few = (seen_pe < _DEAD_BELOW * due_pe) & (chance_of_so_few < _CHANCE)
    dead = too_few & in_most_runs(observed_pe < expected_pe / 2)

    chance_of_so_many = gammainc(seen_pe / unit_pe, 1.5 * (due_pe + ray_pe.max()) / unit_pe)
    too_many = (seen_pe > _HOT_ABOVE * due_pe) & (chance_of_so_many < _CHANCE)

    # A noisy tube adds the same to dim runs as to bright ones, which no efficiency can imitate.
    contrast = (ratio(1.0, expected_pe) - ratio(given.sum(0), due_pe)) * given
    contrast_variance = (contrast**2 * variance).sum(0) * ratio(seen_pe, due_pe)
    sigmas = ratio((contrast * observed_pe).sum(0), np.sqrt(contrast_variance))
    median = np.median(np.abs(sigmas[due_pe > 0])) if due_pe.any() else 0.0
    noisy = sigmas > _NOISY_SIGMAS * max(1.0, _SIGMAS_PER_MEDIAN * median)
    return dead, (too_many | noisy) & in_most_runs(observed_pe > 1.2 * expected_pe)


def _typical(net_pe: np.ndarray, signal_pe: np.ndarray) -> np.ndarray:
    """The prediction, scaled in each run to the sensors that are not far from the median."""
    due_pe = signal_pe.sum(0)
    lit = due_pe > 0
    response = ratio(net_pe.sum(0), due_pe)
    median = np.median(response[due_pe >= np.median(due_pe[lit])]) if lit.any() else 0.0
    near_median = (response > _DEAD_BELOW * median) & (response < _HOT_ABOVE * median)
    ordinary = near_median if median > 0 else lit
    scale = np.maximum(ratio(net_pe @ ordinary, signal_pe @ ordinary), 0)
    return signal_pe * scale[:, None]
