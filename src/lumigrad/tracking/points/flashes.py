"""The other flashes of a readout whose main one is a point, such as a neutron's capture."""

from lumigrad.detector.model import Detector
from lumigrad.likelihoods.observed import Observed, Readout
from lumigrad.tracking.points.fit import PointFit
from lumigrad.tracking.results.fits import EventFit
from lumigrad.tracking.tuning import NOISE_LOG_RATIO

_MOST_FLASHES = 12
_FEWEST_HITS = 5


def other_points(
    fit: PointFit, readout: Readout, main: Observed, detector: Detector
) -> tuple[EventFit, ...]:
    """In time order. Each is the brightest outside the gates of those found before it."""
    found: list[EventFit] = []
    observed = main
    while len(found) < _MOST_FLASHES:
        late_ns = readout.hits.time_ns - observed.origin_ns
        is_outside = (late_ns < observed.gate.opens_ns) | (late_ns > observed.gate.closes_ns)
        readout = readout._replace(hits=readout.hits.at(is_outside))
        observed = readout.main_flash(detector)
        result = fit(observed) if len(observed.lit) >= _FEWEST_HITS else None
        if not (result and result.log_ratio_noise > NOISE_LOG_RATIO):
            break
        found.append(result)
    return tuple(sorted(found, key=lambda one: one.tracks[0].particle.t0_ns))
