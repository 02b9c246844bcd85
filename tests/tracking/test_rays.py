"""The fit by rays, on events from the mean emitters, which it should describe exactly."""

import dataclasses
from concurrent.futures import ThreadPoolExecutor

import equinox as eqx
import jax
import numpy as np
import pytest

from lumigrad.detector.presets import preset
from lumigrad.emission.emitter import load_emitter
from lumigrad.errors import InputError
from lumigrad.geometry.frame import Frame
from lumigrad.geometry.vector import axes_along, single
from lumigrad.likelihoods.hypothesis import SHARED_PLACES, Own, Shared
from lumigrad.likelihoods.model import LightModel
from lumigrad.likelihoods.observed import observe
from lumigrad.particles import Particle
from lumigrad.sensors.hits import Hits
from lumigrad.simulation.run import simulate
from lumigrad.studies.resolution import residuals
from lumigrad.tracking.rays.fit import RayFit
from lumigrad.tracking.rays.light import RayEvent, realise
from lumigrad.tracking.tuning import unmodelled
from lumigrad.transport.expected import Tracing

MUON = Particle("mu", 500.0, (1.0, -0.5, -2.0), (0.0, 0.0, 1.0), 7.0)
"""Along the tank's axis, where plain polar angles have their pole."""
RAYS = 12_000


@pytest.fixture(scope="module")
def detector():
    return preset("sk-like", geometry={"radius_m": 5, "height_m": 10, "sensors": 900})


def fitter(detector, steps, kinds=("mu",)):
    emitters = {kind: load_emitter(kind).for_medium(detector.medium) for kind in kinds}
    fit, model = RayFit(detector, emitters, RAYS, steps), LightModel(detector, emitters)
    return lambda hits: fit(model, observe(hits, detector))


def hits_of(detector):
    return simulate(detector, MUON, tracks="emitter").event(0).hits


@pytest.mark.slow
def test_finds_and_names_a_muon_among_dark_hits(detector):
    noisy = eqx.tree_at(lambda d: d.sensors.dark_rate_hz, detector, detector.sensors.dark_rate_hz + 3e5)
    fit, losses = fitter(noisy, 50, ("mu", "e"))(hits_of(noisy))
    (track,), (off,) = fit.tracks, residuals(fit, [MUON])
    assert track.particle.kind == "mu" and track.contained and losses["e"] - losses["mu"] > 50
    assert fit.described and 0 < fit.goodness < 1
    assert 0.005 < max(track.position_err_m) < 0.15 and track.energy_err_mev < 15
    floor_deg = unmodelled("mu", fluctuating=False, charge_dispersion=1).direction_deg_at(track.particle.energy_mev)
    assert floor_deg < track.direction_err_deg < np.hypot(floor_deg, 1.5)
    assert off.vertex_cm < 400 * np.linalg.norm(track.position_err_m)
    assert off.direction_deg < 3 * track.direction_err_deg and off.t0_ns < 4 * track.t0_err_ns
    assert abs(track.particle.energy_mev - MUON.energy_mev) < 4 * track.energy_err_mev
    assert len(fit.history) == 50 and fit.history[-1][0] < fit.history[0][0]


def test_the_result_follows_the_users_frame_and_clock_on_any_thread(detector):
    frame = Frame((100.0, 0.0, 0.0), ((0.0, 1.0, 0.0), (0.0, 0.0, 1.0), (1.0, 0.0, 0.0)))
    moved, hits = dataclasses.replace(detector, frame=frame), hits_of(detector)
    here = fitter(detector, 3)(hits)[0].tracks[0].particle
    fit, late = fitter(moved, 3), Hits(hits.sensor, hits.charge_pe, hits.time_ns + 1e6)
    with ThreadPoolExecutor(2) as pool:
        first, second = pool.map(lambda _: fit(late)[0].tracks[0].particle, range(2))
    assert first == second
    np.testing.assert_allclose(first.position_m, frame.point_to_user(here.position_m), atol=1e-6)
    np.testing.assert_allclose(first.direction, frame.direction_to_user(here.direction), atol=1e-6)
    assert first.t0_ns == pytest.approx(here.t0_ns + 1e6, abs=1e-5)


def test_two_rings_are_not_described_by_one_track(detector):
    electron = Particle("e", 400.0, MUON.position_m, (-1.0, 0.0, 0.0), MUON.t0_ns)
    fit, _ = fitter(detector, 20)(simulate(detector, (MUON, electron), tracks="emitter").event(0).hits)
    assert not fit.described and fit.goodness > 2


@pytest.mark.slow
def test_the_slopes_in_the_start_time_are_finite_differences_in_a_full_tank():
    """The fused sums of JAX 0.10.2 get them wrong, though not in the small tank."""
    detector = preset("sk-like")
    sensors = np.arange(len(detector.geometry))
    flight_ns = 4.6 * np.linalg.norm(detector.geometry.positions_m(), axis=1)
    observed = observe(Hits(sensors, 1.0 + sensors % 3, flight_ns), detector)
    event = RayEvent(detector, load_emitter("mu"), jax.random.key(0), observed, single(0.03))

    def losses_and_slopes(t0_ns):
        track = Shared(t0_ns=t0_ns - observed.origin_ns), Own(np.log(500)), axes_along(np.ones(3))
        light, slopes = realise(*jax.tree.map(single, track), event, np.int32(0), Tracing(2000, 1, relaxation=0.1))
        return event.loss.time(observed.charge_pe, event.with_background(light)), slopes.scores[:, SHARED_PLACES.t0_ns]

    (early, _), (_, slopes), (late, _) = map(losses_and_slopes, (-0.02, 0.0, 0.02))
    assert np.count_nonzero(np.abs(slopes) > 0.2) > 100
    np.testing.assert_allclose(slopes, (late - early) / 0.04, atol=0.05)


def test_too_few_rays_are_refused(detector):
    with pytest.raises(InputError, match="cannot fit with 10 rays"):
        RayFit(detector, {"mu": load_emitter("mu")}, 10)
