"""The fit of hit times, for a tube whose transit time is not Gaussian. No ray is traced."""

from dataclasses import replace

import numpy as np
import pytest

from lumigrad.calibration.inputs.runs import HitTimes
from lumigrad.calibration.stages.prompt_peaks import PromptPeaks
from lumigrad.calibration.stages.timing import match_peaks
from lumigrad.detector.presets import preset
from lumigrad.sensors.response import Response

LATE_SHARE, LATE_NS = 0.3, 3.0
WIDTH_NS, DELAY_NS, HITS = 4.5, 40.0, 40_000


class LatePulses(Response):
    def sample_transit(self, rng, count):
        return super().sample_transit(rng, count) + LATE_NS * (rng.random(count) < LATE_SHARE)

    def transit_cdf(self, wait_ns, variance_ns2):
        late = super().transit_cdf(wait_ns - LATE_NS, variance_ns2)
        return (1 - LATE_SHARE) * super().transit_cdf(wait_ns, variance_ns2) + LATE_SHARE * late


@pytest.mark.parametrize("kind", [Response, LatePulses])
def test_the_spread_and_the_delay_are_those_of_the_response(kind):
    """Four fifths of the light is direct, and the rest has a tail of 5 ns."""
    rng = np.random.default_rng(0)
    detector = preset("sk-like", geometry={"radius_m": 3, "height_m": 6, "sensors": 100})
    detector = replace(detector, sensors=replace(detector.sensors, response=kind(2.0)))
    cells = np.ones((1, len(detector.geometry)))

    def arrivals_ns(count):
        return rng.uniform(0, 1, count) + rng.exponential(5, count) * (rng.random(count) < 0.2)

    rays_ns = arrivals_ns(400_000)
    moments = [np.mean(np.exp(-((rays_ns / WIDTH_NS) ** 2) / 2) * rays_ns**power) * cells for power in range(3)]
    peaks = PromptPeaks(WIDTH_NS, cells, np.array(moments), dark_pe=0 * cells, ray_pe=cells / len(rays_ns))

    offset_ns = rng.normal(0, 5, cells.size)
    row = rng.integers(cells.size, size=HITS)
    time_ns = arrivals_ns(HITS) + kind(1.2).sample_transit(rng, HITS) + offset_ns[row] + DELAY_NS
    timing = match_peaks(detector, peaks, HitTimes(np.zeros(HITS, int), row, time_ns), fixed=())

    assert abs(timing.spread_ns - 1.2) < 3.5 * timing.spread_err_ns < 0.1
    pulls = (timing.offset_ns + timing.delay_ns - offset_ns - DELAY_NS) / timing.offset_err_ns
    assert abs(pulls.mean()) < 3.5 / np.sqrt(cells.size)
    assert pulls.std() == pytest.approx(1, abs=3.5 / np.sqrt(2 * cells.size))
