"""Events of a few MeV, in water and in a second volume of scintillator."""

import numpy as np
import pytest

import lumigrad as lg
from lumigrad.likelihoods.points import scintillation
from lumigrad.simulation.captures import gammas_mev
from lumigrad.tracking.points.seeds import by_four_hits


@pytest.fixture(scope="module")
def tank():
    geometry = {"radius_m": 5, "height_m": 10, "sensors": 900}
    return lg.preset("super-k", geometry=geometry, sensors={"dark_rate_hz": 50_000})


def test_four_exact_times_give_the_point_among_as_many_stray_ones(tank):
    rng, true_m = np.random.default_rng(0), np.array([1.0, -2, 3])
    position_m = tank.geometry.positions_m()[rng.choice(900, 24, replace=False)]
    time_ns = 7 + 4.6 * np.linalg.norm(position_m - true_m, axis=1)
    time_ns[12:] = rng.uniform(-200, 200, 12)
    best, *_ = by_four_hits(position_m, time_ns, tank.geometry.shape, 4.6, 1.0)
    assert (*best.position_m, best.t0_ns) == pytest.approx((*true_m, 7), abs=1e-3)


def test_electrons_are_fitted_among_dark_noise_and_noise_alone_is_told_from_them(tank):
    events = list(lg.simulate(tank, lg.Gun.single("e", 10.0), 60, tracks="emitter"))
    late = lg.Particle("e", 8.0, (1, 1, 1), (0, 1, 0), 800.0)
    (double,) = lg.simulate(tank, [events[0].truth[0], late], tracks="emitter")
    *fits, both = lg.reconstruct(tank, [*events, *lg.simulate(tank, [], 40), double], subevents="all")
    scores = lg.evaluate(fits[:60], [one.truth for one in events])
    assert scores.vertex_cm < 50 and scores.direction_deg < 18 and scores.momentum_percent < 18
    assert np.mean([fit.tracks[0].particle.energy_mev for fit in fits[:60]]) == pytest.approx(10, rel=0.07)
    assert 0.55 < scores.cover_position < 0.9
    assert sum(fit.described for fit in fits[:60]) > 55 and sum(fit.goodness < 2 for fit in fits[60:]) <= 1
    assert [one.tracks[0].particle.t0_ns for one in both.subevents] == pytest.approx([800], abs=4)


@pytest.mark.slow
def test_scintillation_is_fitted_on_both_sides_of_the_critical_radius(monkeypatch):
    monkeypatch.setattr(scintillation, "_RAYS", 12_000)
    geometry, inner = {"radius_m": 4, "sensors": 700}, {"radius_m": 3.2}
    detector = lg.preset("juno", geometry=geometry, inner=inner, sensors={"transit_spread_ns": 1.5})
    fitter = lg.Reconstructor(detector)
    for radius_m in (1.0, 3.1):
        true = lg.Particle("e", 1.0, (0, 0.6 * radius_m, -0.8 * radius_m), (1, 0, 0))
        found = [fitter(event.hits).tracks[0] for event in lg.simulate(detector, true, 6, tracks="emitter")]
        assert np.mean([one.particle.position_m for one in found], 0) == pytest.approx(true.position_m, abs=0.08)
        assert np.mean([one.particle.energy_mev for one in found]) == pytest.approx(1, rel=0.05)
    with pytest.raises(lg.InputError, match="fitted as single points"):
        lg.Reconstructor(detector, particle="mu")


def test_captures_release_their_energy(tank):
    rng = np.random.default_rng(0)
    cascades = [gammas_mev("capture-gd", rng) for _ in range(1000)]
    assert np.unique(np.round([sum(one) for one in cascades], 3)).tolist() == [7.937, 8.536]
    assert 3 < np.mean([len(one) for one in cascades]) < 5.5
    (event,) = lg.simulate(tank, lg.Gun.single("capture-h"), tracks="emitter")
    assert [(one.kind, one.energy_mev) for one in event.truth] == [("gamma", 2.2233)]
