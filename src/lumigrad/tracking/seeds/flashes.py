"""When a readout has more hits than its known flashes and its dark noise explain."""

from typing import NamedTuple

import numpy as np

_SIGNAL_HITS = (12.0, 35.0, 100.0)
"""The sizes of the flashes that are looked for."""
_STEPS = np.arange(-6, 7)
"""Each hit counts at these moments about its own, which are half a width apart."""


class Excess(NamedTuple):
    log_ratio: float
    """Of the likelihoods with a flash and without."""
    time_ns: float


def best_excess(
    time_ns: np.ndarray,
    expected_per_ns: np.ndarray,
    width_ns: float,
    taken_ns: list[tuple[float, float]],
) -> Excess:
    """The likeliest moment for a Gaussian peak of hits, outside the intervals that are taken.

    `expected_per_ns` is the background at each hit, as if every sensor had as much.
    """
    place = 2 * time_ns / width_ns
    moments = np.round(place)[:, None] + _STEPS
    shape = np.exp(-((moments - place[:, None]) ** 2) / 8) / (np.sqrt(2 * np.pi) * width_ns)
    per_hit = (shape / expected_per_ns[:, None]).ravel()
    moments, which = np.unique(moments.ravel(), return_inverse=True)
    log_ratio = np.max([np.bincount(which, np.log1p(n * per_hit)) - n for n in _SIGNAL_HITS], 0)
    moments_ns = moments * width_ns / 2
    for first_ns, last_ns in taken_ns:
        log_ratio[(moments_ns > first_ns) & (moments_ns < last_ns)] = -np.inf
    best = np.argmax(log_ratio)
    return Excess(float(log_ratio[best]), float(moments_ns[best]))
