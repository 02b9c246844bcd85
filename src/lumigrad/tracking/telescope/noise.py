"""Each tube's noise, and which modules are dead, from a telescope's own readouts."""

from collections.abc import Iterable
from dataclasses import replace
from itertools import islice

import numpy as np

from lumigrad.detector.model import Detector
from lumigrad.errors import warn
from lumigrad.likelihoods.observed import Readout
from lumigrad.optics.spectrum import floats
from lumigrad.sensors.hits import Hits
from lumigrad.tracking.telescope.selection import Layout, bursts_of, event_among

MOST_READOUTS = 300
_BEFORE_NS = 150.0
"""Hits that come this long before an event are noise. Later ones may be its after-pulses."""
_PRIOR_HITS = 8.0
"""A rate stays near that of its module, or of all modules, until it rests on about so many hits."""
_SILENT_HITS = 12.0
"""A module or a tube that has no hit, where noise alone should give it this many, is dead."""


def as_found(detector: Detector, readouts: Iterable[Hits]) -> Detector:
    """A telescope with the noise of its first readouts. Any other detector stays as it is."""
    if not detector.geometry.is_telescope:
        return detector
    layout = Layout.of(detector)
    quiet_hits, all_hits = np.zeros((2, len(layout.module)))
    quiet_ns = all_ns = 0.0
    for readout in islice(readouts, MOST_READOUTS):
        hits = Readout.of(readout, detector).hits
        if len(hits.row) < 2:
            continue
        event = event_among(layout, bursts_of(layout, hits)[0])
        opens_ns, closes_ns = hits.time_ns.min(), event.time_ns.min() - _BEFORE_NS
        np.add.at(quiet_hits, hits.row[(hits.time_ns > opens_ns) & (hits.time_ns < closes_ns)], 1)
        np.add.at(all_hits, hits.row, 1)
        quiet_ns += max(closes_ns - opens_ns, 0)
        all_ns += 2 * (np.median(hits.time_ns) - opens_ns)

    def of_module(values: np.ndarray) -> np.ndarray:
        return np.bincount(layout.module, values)[layout.module]

    sensors, live = detector.sensors, np.asarray(detector.sensors.live)
    expected = layout.noise_per_ns * live * quiet_ns
    factor = _shrunk(quiet_hits.sum(), expected.sum(), 1.0)
    # Readouts that have been cleaned of noise cannot show a dead tube.
    due = factor * layout.noise_per_ns * live * min(all_ns, 3 * quiet_ns)
    is_dead = (of_module(all_hits) == 0) & (of_module(due) > _SILENT_HITS)
    is_dead |= (all_hits == 0) & (due > _SILENT_HITS)
    if dead := np.count_nonzero(is_dead & live):
        warn(f"{dead:,} sensors never have a hit, not even of noise, and are taken to be dead")
    factor = _shrunk(of_module(quiet_hits), of_module(expected), factor)
    factor = _shrunk(quiet_hits, expected, factor)
    scale = factor if sensors.dark_scale is None else factor * np.asarray(sensors.dark_scale)
    sensors = replace(sensors, dark_scale=floats(scale), live=sensors.live & ~is_dead)
    return replace(detector, sensors=sensors)


def _shrunk(hits: np.ndarray, expected: np.ndarray, usual: np.ndarray | float) -> np.ndarray:
    return usual * (hits + _PRIOR_HITS) / (usual * expected + _PRIOR_HITS)
