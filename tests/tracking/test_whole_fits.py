"""Whole fits of every kind, through the public names alone, against the truth of simulated events."""

from importlib.util import find_spec

import numpy as np
import pytest

import lumigrad as lg

TANK = {"radius_m": 5, "height_m": 10, "sensors": 900}
MUON = lg.Particle("mu", 500.0, (-1.0, 0.5, -1.0), (0.6, 0.0, 0.8), 4.0)
SCINTILLATORS = {
    "water-based": lg.preset("sk-like", geometry=TANK, medium={"base": "wbls-10"}),
    "juno-like": lg.preset("juno-like", geometry={"radius_m": 5, "sensors": 900}),
}


def fitted(detector, particles, count, **options):
    """The fits of `count` events of the mean emitters, and each event's truth."""
    events = list(lg.simulate(detector, particles, count, seed=3, tracks="emitter"))
    return lg.reconstruct(detector, events, **options), [event.truth for event in events]


def t0_errors_ns(fits, truth):
    return np.array([fit.tracks[0].particle.t0_ns - true[0].t0_ns for fit, true in zip(fits, truth, strict=True)])


@pytest.fixture(scope="module")
def tank():
    return lg.preset("sk-like", geometry=TANK)


@pytest.fixture(scope="module")
def plain_fits(tank):
    return fitted(tank, lg.Gun.single("mu", 500.0, fiducial=0.5), 16, particle="mu", model="plain")


def test_the_plain_model_fits_the_average_track(plain_fits):
    resolution = lg.evaluate(*plain_fits)
    assert resolution.lost == 0
    assert resolution.vertex_cm < 15
    assert resolution.direction_deg < 1.5
    assert resolution.momentum_percent < 3


def test_the_start_time_is_the_true_one(plain_fits):
    errors_ns = t0_errors_ns(*plain_fits)
    assert abs(errors_ns.mean()) < 0.35
    assert errors_ns.std() < 0.3


@pytest.mark.skipif(not find_spec("geant4_pybind"), reason="needs the geant4 extra")
@pytest.mark.slow
def test_errors_cover_the_truth_of_geant4_muons(tank):
    events = list(lg.simulate(tank, lg.Gun.single("mu", 500.0, fiducial=0.5), 40, seed=3, tracks="geant4"))
    resolution = lg.evaluate(lg.reconstruct(tank, events, particle="mu"), [event.truth for event in events])
    binomial_error = (0.68 * 0.32 / len(events)) ** 0.5
    for share in (resolution.cover_position, resolution.cover_direction, resolution.cover_energy):
        assert share == pytest.approx(0.68, abs=3 * binomial_error)


@pytest.mark.slow
def test_the_start_time_in_a_scintillator_is_not_early():
    """Every sensor is bright here, so the default model's free time walk would hide a bias."""
    errors_ns = t0_errors_ns(*fitted(SCINTILLATORS["juno-like"], MUON, 8, particle="mu", model="plain"))
    assert abs(errors_ns.mean()) < 0.25


@pytest.mark.parametrize("detector", SCINTILLATORS.values(), ids=SCINTILLATORS)
@pytest.mark.slow
def test_a_muon_in_a_scintillator(detector):
    fits, truth = fitted(detector, MUON, 3, particle="mu")
    assert np.all(np.abs(t0_errors_ns(fits, truth)) < [2 * fit.tracks[0].t0_err_ns for fit in fits])
    resolution = lg.evaluate(fits, truth)
    assert resolution.vertex_cm < 15
    assert resolution.direction_deg < 3
    assert resolution.momentum_percent < 2


@pytest.mark.slow
def test_a_muon_in_an_open_array():
    strings = {"strings": 19, "string_spacing_m": 8, "modules_per_string": 12, "module_spacing_m": 4}
    detector = lg.preset("orca-like", geometry=strings)
    muon = lg.Particle("mu", 5000.0, (-7.0, 2.0, -8.0), (0.6, 0.0, 0.8), 4.0)
    resolution = lg.evaluate(*fitted(detector, muon, 3, particle="mu"))
    assert resolution.vertex_cm < 200
    assert resolution.direction_deg < 4
    assert resolution.momentum_percent < 25


def test_a_gamma_is_found_on_its_line(tank):
    gamma = lg.Particle("gamma", 400.0, MUON.position_m, MUON.direction, 4.0)
    fits, truth = fitted(tank, gamma, 4, particle="gamma")
    offsets_m = [np.subtract(fit.tracks[0].particle.position_m, gamma.position_m) for fit in fits]
    assert np.linalg.norm(np.cross(offsets_m, gamma.direction), axis=1).max() < 0.2
    resolution = lg.evaluate(fits, truth)
    assert resolution.direction_deg < 3
    assert resolution.momentum_percent < 6


def test_two_gammas_have_the_mass_of_their_pi0(tank):
    pi0 = lg.Particle("pi0", 150.0, (0.0, 0.0, -1.0), MUON.direction, 4.0)
    fits, _ = fitted(tank, pi0, 3, particle="gamma", tracks=2)
    assert np.median([fit.mass_mev for fit in fits]) == pytest.approx(135, abs=20)


@pytest.mark.slow
def test_the_ray_method_finds_a_muon(tank):
    resolution = lg.evaluate(*fitted(tank, MUON, 1, particle="mu", method="rays", rays=12_000))
    assert resolution.vertex_cm < 30
    assert resolution.direction_deg < 2
    assert resolution.momentum_percent < 3


def test_a_fit_reads_the_threshold():
    """Dim light on tubes with a high threshold, which a fit that is not told of it takes for less energy."""
    electron = lg.Particle("e", 120.0, MUON.position_m, MUON.direction, 4.0)
    detector, unaware = (lg.preset("super-k", geometry=TANK, sensors={"threshold_pe": pe}) for pe in (1.2, 0))
    events = list(lg.simulate(detector, electron, 8, seed=3, tracks="emitter"))

    def mean_mev(assumed):
        return np.mean([fit.tracks[0].particle.energy_mev for fit in lg.reconstruct(assumed, events, particle="e")])

    assert mean_mev(detector) == pytest.approx(120, rel=0.05)
    with pytest.warns(lg.InputWarning, match="does not fit the charges"):
        assert mean_mev(unaware) < 0.95 * 120


def test_a_time_walk_is_simulated_and_taken_off_again():
    walking, still = (lg.preset("super-k", geometry=TANK, sensors={"time_walk_ns": ns}) for ns in (-2.0, 0))
    (early,), (hits,) = ([event.hits for event in lg.simulate(one, MUON, tracks="emitter")] for one in (walking, still))
    assert early.time_ns - hits.time_ns == pytest.approx(-2 * np.log(np.maximum(hits.charge_pe, 1)), abs=1e-3)
    (fit,), (expected,) = lg.reconstruct(walking, early, particle="mu"), lg.reconstruct(still, hits, particle="mu")
    assert fit.tracks[0].particle.position_m == pytest.approx(expected.tracks[0].particle.position_m, abs=0.01)


@pytest.mark.skipif(not find_spec("geant4_pybind"), reason="needs the geant4 extra")
def test_muons_that_leave_are_flagged_and_their_direction_errors_cover(tank):
    muon = lg.Particle("mu", 1200.0, (1.5, 0.5, -1.0), (0.8, 0.0, 0.6), 4.0)
    events = list(lg.simulate(tank, muon, 24, seed=3, tracks="geant4"))
    fits = lg.reconstruct(tank, events, particle="mu")
    assert np.mean([fit.tracks[0].contained for fit in fits]) < 0.3
    assert lg.evaluate(fits, [event.truth for event in events]).cover_direction > 0.5
