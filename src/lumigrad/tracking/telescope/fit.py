"""From a telescope's readout to its result."""

import jax
import numpy as np

from lumigrad.detector.model import Detector
from lumigrad.likelihoods.observed import Readout
from lumigrad.likelihoods.telescope.light import TelescopeLight
from lumigrad.tracking.results.fits import EventFit
from lumigrad.tracking.telescope.readings import readings_of
from lumigrad.tracking.telescope.result import result_of
from lumigrad.tracking.telescope.scan import scan
from lumigrad.tracking.telescope.search import Search
from lumigrad.tracking.telescope.selection import Layout, bursts_of, event_among

KINDS = ("mu", "e")
"""A muon, and a cascade."""
_FEWEST_HITS = 5
_LINES, _POINTS = 512, 128
_USUAL_SIZE = 128
"""A larger event has fewer minima, and gets fewer guesses."""


class TelescopeFit:
    def __init__(self, detector: Detector, kinds: tuple[str, ...]) -> None:
        self._detector, self._kinds = detector, kinds
        self._light, self._layout = TelescopeLight.of(detector), Layout.of(detector)
        self._reach_m, self._width_ns = self._light.tables.scales()

    def __call__(self, readout: Readout) -> EventFit:
        hits, layout = readout.hits, self._layout
        if len(hits.row) < _FEWEST_HITS:
            return EventFit("too_few_hits")
        walk_ns = readout.sensors.response.walk_ns(hits.charge_pe)
        hits = hits._replace(time_ns=hits.time_ns - walk_ns)
        bursts, before = bursts_of(layout, hits)
        event = event_among(layout, bursts)
        origin_ns = float(event.time_ns[0])
        hits = hits._replace(time_ns=hits.time_ns - origin_ns)
        event = event._replace(time_ns=event.time_ns - origin_ns)

        readings = readings_of(layout, hits, before, event, self._reach_m)
        position_m, weight = layout.centre_m[event.module], np.log1p(event.charge_pe)
        times = self._light.front, position_m, event.time_ns, weight, self._width_ns
        effort = (_USUAL_SIZE / len(readings.lit.count)) ** 0.3
        search = Search(self._light, jax.device_put(readings), position_m, weight, effort)
        cascades = search.cascades(scan(*times, _POINTS, is_line=False))
        found = [search.polished(cascades, 4)] if "e" in self._kinds else []
        if "mu" in self._kinds:
            passing = search.passing(scan(*times, _LINES, is_line=True))
            starting = search.starting(passing, cascades)
            entering = search.entering(passing, starting)
            found += map(search.polished, (passing, entering, starting), (4, 4, 8))
        return result_of(found, self._detector, layout, event, origin_ns)
