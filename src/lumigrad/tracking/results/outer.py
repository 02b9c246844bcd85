"""How many hits the outer detector has at the time of each flash."""

from dataclasses import replace

import numpy as np

from lumigrad.detector.model import Detector
from lumigrad.likelihoods.observed import crossing_ns
from lumigrad.sensors.hits import Hits
from lumigrad.tracking.results.fits import EventFit

_BEFORE_NS = 100.0
"""A muon may cross the outer detector for this long before it enters."""


def with_outer_hits(fit: EventFit, hits: Hits, detector: Detector) -> EventFit:
    """They count until the light of a flash has had twice the time to cross the detector."""
    if hits.outer_time_ns is None or not fit.tracks:
        return fit
    late_ns = hits.outer_time_ns - fit.tracks[0].particle.t0_ns
    count = np.count_nonzero((late_ns > -_BEFORE_NS) & (late_ns < 2 * crossing_ns(detector)))
    subevents = tuple(with_outer_hits(other, hits, detector) for other in fit.subevents)
    return replace(fit, outer_hits=int(count), subevents=subevents)
