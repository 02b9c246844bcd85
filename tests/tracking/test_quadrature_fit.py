"""The quadrature against traced rays and finite differences, and whole fits in a small tank."""

import dataclasses
import logging

import equinox as eqx
import jax
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from lumigrad.detector.presets import preset
from lumigrad.emission.emitter import load_emitter
from lumigrad.emission.profile import ANGLE_LEVELS
from lumigrad.emission.track import TrackSource
from lumigrad.errors import InputError
from lumigrad.geometry.frame import Frame
from lumigrad.likelihoods.anchored import AnchoredLoss
from lumigrad.likelihoods.hypothesis import SHARED_SIZE, Hypothesis
from lumigrad.likelihoods.linearise import linearise
from lumigrad.likelihoods.model import LightModel
from lumigrad.likelihoods.observed import observe
from lumigrad.likelihoods.selection import core_and_rest, select
from lumigrad.particles import Particle
from lumigrad.sensors.hits import Hits, Pulses
from lumigrad.simulation.run import simulate
from lumigrad.tracking.reconstruct import Reconstructor
from lumigrad.tracking.results.uncertainty import direction_err_deg, vertex_errors
from lumigrad.tracking.stages import subevents
from lumigrad.tracking.stages.single import COARSE, flat_indirect
from lumigrad.tracking.stages.stage import fit_stage
from lumigrad.tracking.tuning import unmodelled
from lumigrad.transport.expected import trace
from lumigrad.transport.quadrature import Cones
from lumigrad.transport.sampled import detect, photon_batches

DETECTOR = preset("sk-like", geometry={"radius_m": 5, "height_m": 10, "sensors": 900})
MUON = Particle("mu", 500.0, (-1.0, 0.5, -1.0), (0.6, 0.0, 0.8), 4.0)
ELECTRON = Particle("e", 300.0, MUON.position_m, (-0.48, 0.6, -0.64), 4.0)


def hits_of(*particles, detector=DETECTOR, seed=0):
    return next(iter(simulate(detector, particles, 1, seed, tracks="emitter"))).hits


def errors(found, true):
    """In metres, degrees, and relative."""
    angle = np.degrees(np.arccos(min(np.dot(found.direction, true.direction), 1)))
    return (
        np.linalg.norm(np.subtract(found.position_m, true.position_m)),
        angle,
        abs(found.energy_mev / true.energy_mev - 1),
    )


def assert_near(found, true, limits=(0.25, 3.0, 0.1)):
    assert found.kind == true.kind and np.all(np.less(errors(found, true), limits))


def hypothesis_of(particle, model):
    return Hypothesis.of([particle], model.emitters, Frame(), 0.0)


@pytest.fixture(scope="module")
def model():
    return LightModel(DETECTOR, {kind: load_emitter(kind) for kind in ("mu", "e")})


@pytest.fixture(scope="module")
def fitter():
    return Reconstructor(DETECTOR)


@pytest.fixture(scope="module")
def hits():
    return hits_of(MUON)


@pytest.fixture(scope="module")
def fitted(fitter, hits):
    return fitter(hits)


@pytest.mark.parametrize("particle", [MUON, ELECTRON, Particle("mu", 400.0, (3.0, 0, -1.0), (0, 0, 1.0))])
def test_quadrature_and_indirect_light_match_traced_rays(model, particle):
    hypothesis = hypothesis_of(particle, model)
    (direct,) = model.direct(hypothesis, model.emissions(hypothesis))
    (photons,), _ = model.emitted(hypothesis, model.emissions(hypothesis))
    nothing = observe(Hits([], [], []), DETECTOR)
    charge_pe = direct.charge_pe + photons * model.indirect(hypothesis, nothing).charge_pe
    source = TrackSource.of(particle, DETECTOR.medium)
    rays = np.mean([trace(DETECTOR, source, jax.random.key(seed)).tally for seed in range(10)], axis=0)
    assert charge_pe.sum() == pytest.approx(rays.sum(), rel=0.015)
    assert np.abs(charge_pe - rays).sum() < 0.15 * rays.sum()


def test_the_gradient_by_nodes_equals_finite_differences(model, hits):
    observed = observe(hits, DETECTOR)
    near = dataclasses.replace(MUON, position_m=(-1.2, 0.7, -0.9), t0_ns=4.5 - observed.origin_ns)
    start = hypothesis_of(near, model)
    start = start.with_tracks(start.tracks[0].having(kink_at_m=1.0, kink_turn=0.2, stops_m=1.55))
    emissions = model.emissions(start, fluctuating=True)
    selection = select(observed, model.neighbours, COARSE.sensors)
    indirect = flat_indirect(model, observed, start)
    scenes = model.scenes(observed, selection, start, emissions, indirect, 0.1, (0.04, 1.5))

    def loss(vector):
        return linearise(model.nodes(start.at(vector), emissions), vector[:SHARED_SIZE], scenes)

    _, gradient, fisher = (np.asarray(part, float) for part in loss(start.vector()))
    sigma = np.diag(fisher) ** -0.5
    # The angular tables are piecewise linear, so the step is as short as single precision allows.
    for move, slope in zip(np.diag(0.004 * sigma), gradient * sigma, strict=True):
        up, down = (np.sum(np.float64(loss(start.vector() + sign * move)[0])) for sign in (1, -1))
        assert (up - down) / 0.008 == pytest.approx(slope, rel=0.1, abs=0.15)
    assert np.median(np.abs(gradient * sigma)) > 0.5


def test_near_its_anchor_the_cheap_loss_is_the_whole_one(model, hits):
    observed = observe(hits, DETECTOR)
    start = hypothesis_of(dataclasses.replace(MUON, t0_ns=4 - observed.origin_ns), model)
    emissions, indirect = model.emissions(start, fluctuating=True), flat_indirect(model, observed, start)
    core, rest, whole = (
        model.scenes(observed, selection, start, emissions, indirect, 0.02)
        for selection in (*core_and_rest(observed, model.neighbours), select(observed, model.neighbours, None))
    )
    assert rest
    anchored = AnchoredLoss(core, rest)
    for ahead_m, tolerance in ((0.0, 0.01), (0.03, 0.3), (1.0, 0.01)):  # The last is so far that it anchors anew.
        at = start.advanced(ahead_m)
        cheap = anchored(model.nodes(at, emissions), at.vector())
        exact = linearise(model.nodes(at, emissions), at.vector()[:SHARED_SIZE], whole)
        sigma = np.diag(exact.curvature)[:4] ** -0.5
        assert cheap.loss == pytest.approx(exact.loss, abs=tolerance)
        assert cheap.gradient[:4] * sigma == pytest.approx(exact.gradient[:4] * sigma, abs=tolerance)


@pytest.mark.parametrize("energy_mev", [70.0, 1000.0])
def test_cones_interpolate_the_quantiles_of_their_profile(model, energy_mev):
    profile = model.emitters["mu"].average(energy_mev)
    cumulative = jax.jit(Cones.of)(profile).cumulative
    cosines = np.linspace(-1, 1, cumulative.shape[1])
    above = [np.interp(-cosines, -np.cos(angles), ANGLE_LEVELS) for angles in np.float64(profile.angle_rad)]
    np.testing.assert_allclose(1 - cumulative, above, atol=2e-4)


def test_the_noise_of_late_rays_is_not_taken_for_a_decay(monkeypatch):
    fitter, suspected = Reconstructor(DETECTOR, particle="mu"), []
    monkeypatch.setattr(subevents._Search, "confirmed", lambda _, candidate: suspected.append(candidate))
    assert all(fitter(hits_of(MUON, seed=seed)).tracks[0].contained for seed in range(6))
    assert len(suspected) <= 1


def test_a_variation_with_a_part_of_its_own_is_refitted():
    sensors = dataclasses.replace(
        DETECTOR.sensors, efficiency=1.2 * DETECTOR.sensors.efficiency, dark_scale=np.ones(900)
    )
    variations = [dataclasses.replace(DETECTOR, sensors=sensors)]
    (track,) = Reconstructor(DETECTOR, particle="e", variations=variations)(hits_of(ELECTRON)).tracks
    assert track.calibration_err.energy_mev / track.particle.energy_mev == pytest.approx(1 - 1 / 1.2, abs=0.02)


def test_a_muon_at_threshold_has_a_finite_gradient(model, hits):
    observed, energy_mev = observe(hits, DETECTOR), model.emitters["mu"].energy_range_mev[0]
    start = hypothesis_of(dataclasses.replace(MUON, energy_mev=energy_mev, t0_ns=4 - observed.origin_ns), model)
    indirect = flat_indirect(model, observed, start)
    assert fit_stage(model, observed, start, indirect, dataclasses.replace(COARSE, steps=1)).model.is_finite()


def test_names_and_fits_both_particles(fitter, fitted):
    shower = fitter(hits_of(ELECTRON))
    assert_near(fitted.tracks[0].particle, MUON)
    assert_near(shower.tracks[0].particle, ELECTRON, (0.4, 4.0, 0.1))
    assert shower.log_ratio_mu_e < 0 < fitted.log_ratio_mu_e
    assert fitted.described and fitted.tracks[0].contained


def test_the_callers_strict_modes_change_nothing(hits, fitted):
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"), jax.debug_nans(True):
        assert Reconstructor(DETECTOR)(hits).tracks == fitted.tracks
        assert jax.config.jax_numpy_rank_promotion == "raise"


def test_another_event_compiles_nothing(fitter, fitted, caplog):
    other = hits_of(dataclasses.replace(ELECTRON, energy_mev=40.0))
    with jax.log_compiles(), caplog.at_level(logging.WARNING):
        assert fitter(other).status == "ok"
    assert not [record for record in caplog.records if "Compiling" in record.getMessage()]


def test_the_clock_and_the_order_of_hits_do_not_matter(fitter, hits, fitted):
    late = fitter(Hits(hits.sensor[::-1], hits.charge_pe[::-1], hits.time_ns[::-1] + 8_330_867_200)).tracks[0].particle
    assert late.t0_ns - 8_330_867_200 == pytest.approx(fitted.tracks[0].particle.t0_ns, abs=0.01)
    assert_near(late, fitted.tracks[0].particle, (1e-3, 0.01, 1e-4))


def test_turning_and_shifting_the_detector_turns_and_shifts_the_fit(hits, fitted):
    turn, shift = Rotation.from_rotvec([0.7, -1.1, 0.4]), np.array([4e5, -2e6, 30])
    moved = dataclasses.replace(DETECTOR, frame=Frame(tuple(shift), tuple(map(tuple, turn.apply(np.eye(3))))))
    before = fitted.tracks[0].particle
    expected = dataclasses.replace(
        before, position_m=turn.apply(before.position_m) + shift, direction=turn.apply(before.direction)
    )
    assert_near(Reconstructor(moved)(hits).tracks[0].particle, expected, (1e-3, 0.01, 1e-4))


@pytest.mark.parametrize("count", [0, 1, 3])
def test_too_few_hits_get_a_status(fitter, count):
    fit = fitter(Hits(np.arange(count), np.ones(count), np.zeros(count)))
    assert (fit.status, fit.tracks) == ("too_few_hits", ())


def test_survives_the_faults_of_real_data(fitter, hits):
    """Dark noise, after-pulses, charge split over two hits, and hits with broken numbers."""
    rng = np.random.default_rng(0)
    dark, after = rng.integers(900, size=40), rng.choice(hits.sensor, 40)
    sensor = np.concatenate([hits.sensor, hits.sensor, dark, after, [5, 6]])
    charge_pe = np.concatenate([hits.charge_pe / 2, hits.charge_pe / 2, np.ones(40), np.full(40, 8), [1, -2]])
    noise_ns = [rng.uniform(-400, 950, 40), rng.uniform(1000, 6000, 40), [np.nan, 0]]
    fit = fitter(Hits(sensor, charge_pe, np.concatenate([hits.time_ns + 30, hits.time_ns, *noise_ns])))
    assert fit.dropped_hits == 2
    assert_near(fit.tracks[0].particle, MUON)


def test_dead_sensors_are_left_out():
    dead = eqx.tree_at(lambda d: d.sensors.live, DETECTOR, jax.numpy.arange(900) % 4 > 0)
    assert_near(Reconstructor(dead, particle="mu")(hits_of(MUON, detector=dead)).tracks[0].particle, MUON)


def test_a_muon_that_leaves_is_flagged_with_a_wide_energy_error():
    leaving = Particle("mu", 2000.0, (2.0, 0, 0), (1.0, 0, 0))
    reconstruct = Reconstructor(DETECTOR, particle="mu")
    tracks = [reconstruct(hits_of(leaving, seed=seed)).tracks[0] for seed in range(5)]
    assert all(not track.contained and track.energy_err_mev > 0.2 * track.particle.energy_mev for track in tracks)
    # Its ring covers few sensors, so one event in five is off by more than 3 degrees.
    vertex_m, direction_deg, _ = np.median([errors(track.particle, leaving) for track in tracks], axis=0)
    assert vertex_m < 0.4 and direction_deg < 3


def test_counts_rings_and_flags_the_single_track_fit(fitter, hits):
    both, counting = hits_of(MUON, ELECTRON), Reconstructor(DETECTOR, tracks="auto")
    fit = counting(both)
    assert len(fit.tracks) == 2 and len(counting(hits).tracks) == 1
    for track, true in zip(fit.tracks, (MUON, ELECTRON), strict=True):
        assert_near(track.particle, true, (0.25, 5.0, 0.15))
    momentum = sum(particle.momentum_mev * np.array(particle.direction) for particle in (MUON, ELECTRON))
    assert fit.mass_mev == pytest.approx(np.sqrt(906.17**2 - momentum @ momentum), rel=0.08)
    assert fit.described and not fitter(both).described


def test_finds_a_hard_kink():
    straight, bend = Particle("mu", 800.0, (0, 0, -2.0), (0, 0, 1.0)), Rotation.from_rotvec([0, 0.7, 0])
    (photons,) = photon_batches(TrackSource.of(straight, DETECTOR.medium), DETECTOR.medium, jax.random.key(0))
    past = photons.position_m[:, 2] > -0.5
    photons.position_m[past] = bend.apply(photons.position_m[past] + [0, 0, 0.5]) - [0, 0, 0.5]
    photons.direction[past] = bend.apply(photons.direction[past])
    made = Pulses.ideal(*detect(DETECTOR, photons, jax.random.key(1)))
    hits = Hits(*DETECTOR.sensors.digitise(made, np.random.default_rng(0))[:3])
    (track,) = Reconstructor(DETECTOR, particle="mu", kink=True)(hits).tracks
    assert_near(track.particle, straight, (0.3, 4.0, 0.1))
    assert track.kink.distance_m == pytest.approx(1.5, abs=0.3)
    assert np.dot(track.kink.direction, bend.apply([0, 0, 1])) > np.cos(np.radians(5))


@pytest.mark.slow
def test_an_uncertain_light_scale_is_an_energy_error(hits):
    brighter = eqx.tree_at(lambda d: d.sensors.quantum_efficiency, DETECTOR, replace_fn=lambda qe: qe * 1.02)
    (track,) = Reconstructor(DETECTOR, particle="e", variations=[brighter])(hits_of(ELECTRON)).tracks
    assert track.calibration_err.energy_mev / track.particle.energy_mev == pytest.approx(0.02, rel=0.15)
    assert max(track.calibration_err.position_m) < 0.02


@pytest.mark.parametrize(
    "settings", [{"particle": "muon"}, {"tracks": 0}, {"method": "ray"}, {"kink": True, "tracks": 2}]
)
def test_bad_settings_are_refused(settings):
    with pytest.raises(InputError):
        Reconstructor(DETECTOR, **settings)


def test_a_perfect_detector_still_has_the_errors_of_the_particles_own_wandering():
    turned = Frame(axes=((0.0, 1.0, 0.0), (0.0, 0.0, 1.0), (1.0, 0.0, 0.0)))
    floors = unmodelled("mu", fluctuating=True, charge_dispersion=1)
    slow, fast = (direction_err_deg(np.zeros(2), energy_mev, 1.0, floors) for energy_mev in (300, 2000))
    position_err_m, t0_err_ns = vertex_errors(np.zeros((4, 4)), np.array([1.0, 0, 0]), floors.along_m, turned)
    assert position_err_m == (0, floors.along_m, 0) and t0_err_ns == pytest.approx(floors.along_m / 0.299792458)
    assert slow > 2 * fast > 0
