"""The fit by rays, on events from the mean emitters, which it should describe exactly."""

import dataclasses
from concurrent.futures import ThreadPoolExecutor

import equinox as eqx
import numpy as np
import pytest

from lumigrad.detector.presets import preset
from lumigrad.emission.emitter import load_emitter
from lumigrad.errors import InputError
from lumigrad.geometry.frame import Frame
from lumigrad.particles import Particle
from lumigrad.sensors.hits import Hits
from lumigrad.simulation.run import simulate
from lumigrad.studies.resolution import residuals
from lumigrad.tracking.observed import observe
from lumigrad.tracking.rays.fit import RayFit
from lumigrad.tracking.tuning import unmodelled

MUON = Particle("mu", 500.0, (1.0, -0.5, -2.0), (0.0, 0.0, 1.0), 7.0)
"""Along the tank's axis, where plain polar angles have their pole."""
RAYS = 12_000


@pytest.fixture(scope="module")
def detector():
    return preset("sk-like", geometry={"radius_m": 5, "height_m": 10, "sensors": 900})


def fitter(detector, steps):
    return RayFit(
        detector, {kind: load_emitter(kind).for_medium(detector.medium) for kind in ("mu", "e")}, RAYS, 0, steps
    )


def hits_of(detector):
    return simulate(detector, MUON, tracks="emitter").event(0).hits


def test_finds_and_names_a_muon_among_dark_hits(detector):
    noisy = eqx.tree_at(lambda d: d.sensors.dark_rate_hz, detector, detector.sensors.dark_rate_hz + 3e5)
    fit = fitter(noisy, 50)(observe(hits_of(noisy), noisy), ("mu", "e"))
    (track,), (off,) = fit.tracks, residuals(fit, [MUON])
    assert track.particle.kind == "mu" and track.contained and fit.log_ratio_mu_e > 50
    assert 0.005 < max(track.position_err_m) < 0.15 and track.energy_err_mev < 15
    floor_deg = unmodelled("mu", track.particle.energy_mev, fluctuating=False).direction_deg
    assert floor_deg < track.direction_err_deg < np.hypot(floor_deg, 1.5)
    assert off.vertex_cm < 400 * np.linalg.norm(track.position_err_m)
    assert off.direction_deg < 3 * track.direction_err_deg and off.t0_ns < 4 * track.t0_err_ns
    assert abs(track.particle.energy_mev - MUON.energy_mev) < 4 * track.energy_err_mev
    assert len(fit.history) == 50 and fit.history[-1][0] < fit.history[0][0]


def test_the_result_follows_the_users_frame_and_clock_on_any_thread(detector):
    frame = Frame((100.0, 0.0, 0.0), ((0.0, 1.0, 0.0), (0.0, 0.0, 1.0), (1.0, 0.0, 0.0)))
    moved, hits = dataclasses.replace(detector, frame=frame), hits_of(detector)
    here = fitter(detector, 3)(observe(hits, detector), ("mu",)).tracks[0].particle
    fit, late = fitter(moved, 3), observe(Hits(hits.sensor, hits.charge_pe, hits.time_ns + 1e6), moved)
    with ThreadPoolExecutor(2) as pool:
        first, second = pool.map(lambda _: fit(late, ("mu",)).tracks[0].particle, range(2))
    assert first == second
    np.testing.assert_allclose(first.position_m, frame.point_to_user(here.position_m), atol=1e-6)
    np.testing.assert_allclose(first.direction, frame.direction_to_user(here.direction), atol=1e-6)
    assert first.t0_ns == pytest.approx(here.t0_ns + 1e6, abs=1e-5)


def test_too_few_rays_are_refused(detector):
    with pytest.raises(InputError, match="cannot fit with 10 rays"):
        RayFit(detector, {"mu": load_emitter("mu")}, 10, 0)
