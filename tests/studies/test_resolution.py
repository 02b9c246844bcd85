import dataclasses
import math

import numpy as np
import pytest

from lumigrad.errors import InputError
from lumigrad.particles import Particle
from lumigrad.studies.resolution import bootstrap_interval, evaluate, percentile_68
from lumigrad.tracking.results.fits import EventFit, TrackFit

MUON = Particle("mu", 100.0, (0.0, 0.0, 0.0), (0.0, 0.0, 1.0))
ELECTRON = Particle("e", 100.0, (0.0, 0.0, 0.0), (1.0, 0.0, 0.0))


def fit(*particles):
    return EventFit("ok", tuple(TrackFit(particle, 1.0, (0.035,) * 3, 1.0, 1.0) for particle in particles))


def test_one_event_by_hand():
    turned = (0.0, 3 * math.sin(math.radians(2)), 3 * math.cos(math.radians(2)))
    result = evaluate([fit(Particle("gamma", 110.0, (0.03, 0.04, 0.0), turned, -0.5))], [[MUON]])
    assert (result.vertex_cm, result.direction_deg, result.t0_ns) == pytest.approx((5, 2, 0.5))
    assert result.momentum_percent == pytest.approx(100 * (188.003 / 176.442 - 1), abs=1e-3)
    assert (result.right_particle, result.cover_position, result.cover_direction, result.lost) == (0, 2 / 3, 0, 0)


@pytest.mark.parametrize(("failed", "expected"), [(0, 7), (3, 10), (4, math.inf)])
def test_bias_stays_in_and_failed_or_missing_fits_are_infinite(failed, expected):
    fits = {n: fit(dataclasses.replace(MUON, position_m=((n + 1) / 100, 0, 0))) for n in range(failed, 10)}
    result = evaluate({0: EventFit("few_hits")} | fits, [[MUON]] * 10)
    assert (result.events, result.failed, result.vertex_cm) == (10, failed, pytest.approx(expected))


def test_tracks_are_matched_by_direction_and_used_once():
    assert evaluate([fit(ELECTRON, MUON)], [[MUON, ELECTRON]]).direction_deg == 0
    assert evaluate([fit(MUON)], [[MUON, ELECTRON]]).lost == 0.5


def test_truth_without_times_or_particles():
    assert math.isnan(evaluate([fit(MUON)], [[dataclasses.replace(MUON, t0_ns=math.nan)]]).t0_ns)
    with pytest.raises(InputError, match="no event has a true particle"):
        evaluate([fit(MUON)], [[]])


def test_the_interval_is_that_of_resampling():
    rng = np.random.default_rng(0)
    errors = np.arange(200.0)
    resampled = [percentile_68(rng.choice(errors, 200)) for _ in range(4000)]
    assert bootstrap_interval(errors) == pytest.approx(np.quantile(resampled, [0.16, 0.84]), abs=1)  # One rank.
