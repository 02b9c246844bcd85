"""Later flashes, hadrons, pi0s and muons from outside, in a small tank."""

import json
from dataclasses import replace

import numpy as np
import pytest

import lumigrad as lg
from lumigrad.cli.main import run
from lumigrad.studies.resolution import angle_deg

MUON = lg.Particle("mu", 400.0, (-1.0, 0.5, -1.0), (0.6, 0.0, 0.8), 4.0)
END_M = (0.05, 0.5, 0.4)


@pytest.fixture(scope="module")
def tank():
    return lg.preset("sk-like", geometry={"radius_m": 5, "height_m": 10, "sensors": 900})


@pytest.fixture(scope="module")
def fitter(tank):
    return lg.Reconstructor(tank, particle="mu", subevents="all")


def event_of(tank, particles):
    (event,) = lg.simulate(tank, particles, seed=2, tracks="emitter")
    return event


def test_every_flash_is_found_and_goes_through_the_table(tank, fitter, tmp_path, capsys):
    """One is where the muon stops, within its gate. The other is elsewhere, long after."""
    decays = lg.Particle("e", 45.0, END_M, (0, -1, 0), 110.0), lg.Particle("e", 40.0, (1, -2, 2), (-1, 0, 0), 3000.0)
    event = event_of(tank, [MUON, *decays])
    hits = replace(event.hits, outer_time_ns=[-500, -20, 0, 3010])
    fit = fitter(hits)
    assert [one.outer_hits for one in (fit, *fit.subevents)] == [2, 0, 1]
    assert fit.tracks[0].particle.energy_mev == pytest.approx(400, rel=0.04), "their light is not the muon's"
    assert lg.reconstruct(tank, hits, particle="mu")[0].tracks == fit.tracks

    events, fits = str(tmp_path / "events.h5"), str(tmp_path / "fits.csv")
    lg.write_events(events, [lg.Event(0, hits, (MUON,), decays=decays)], tank)
    lg.write_fits(fits, [(0, fit)])
    with lg.read_events(events) as (stored,):
        assert stored.decays == decays and stored.hits.outer_time_ns.tolist() == [-500, -20, 0, 3010]
    assert [one.tracks[0].particle for one in lg.read_fits(fits)[0].subevents] == [
        one.tracks[0].particle for one in fit.subevents
    ]
    assert run(["evaluate", fits, events, "--json"]) == 0
    scores = json.loads(capsys.readouterr().out)
    assert (scores["decays"], scores["tagged"], scores["false_flashes"]) == (2, 1, 0) and scores["decay_vertex_cm"] < 60
    assert run(["display", events, "--fits", fits, "-o", str(tmp_path / "a.html")]) == 0
    assert (tmp_path / "a.html").read_text().count('type="radio" name="flash"') == 3
    assert run(["display", events, "--fits", fits, "--subevent", "3", "-o", str(tmp_path / "a.png")]) != 0


def test_a_lone_muon_has_no_other_flash_and_does_not_enter(tank, fitter):
    fit = fitter(event_of(tank, MUON).hits)
    assert not fit.subevents and not fit.tracks[0].entering and fit.outer_hits is None


@pytest.mark.parametrize("energy_mev", [800, 20_000])
def test_a_muon_from_outside_starts_on_the_wall(tank, fitter, energy_mev):
    event = event_of(tank, lg.Particle("mu", energy_mev, (-1.5, -1, 4.999), (0.3, 0.2, -0.9)))
    (true,), (track,) = event.truth, fitter(event.hits).tracks
    assert track.entering and track.contained == (energy_mev < 1000)
    assert angle_deg(track.particle.direction, true.direction) < 2
    assert np.linalg.norm(np.subtract(track.particle.position_m, true.position_m)) < 0.3
    assert tank.geometry.shape.depth_m(np.array([true.position_m, track.particle.position_m])) == pytest.approx(
        0, abs=0.002
    )


def test_entering_particles_light_the_top_and_the_side_as_their_shadows_say(tank):
    gun, rng = lg.Gun.single("mu", 1000, (0.6, 0, -0.8), entering=True), np.random.default_rng(0)
    on_top = [gun.draw(tank, rng)[0].position_m[2] > 4.99 for _ in range(400)]
    top_m2, side_m2 = 0.8 * np.pi * 5**2, 0.6 * 10 * 10
    assert np.mean(on_top) == pytest.approx(top_m2 / (top_m2 + side_m2), abs=0.08)


class Absorbed(lg.EmitterTracks):
    """Hadrons that vanish after a third of their light."""

    def track(self, kind, energy_mev, seed, medium):
        return [replace(one, share=1 / 3) for one in super().track(kind, energy_mev, seed, medium)]


@pytest.mark.parametrize(("kind", "energy_mev"), [("pi", 600.0), ("p", 1000.0)])
def test_a_hadron_that_stops_early_is_named(tank, kind, energy_mev):
    true = replace(MUON, kind=kind, energy_mev=energy_mev)
    (event,) = lg.simulate(tank, true, tracks=Absorbed())
    (fit,) = lg.reconstruct(tank, event, particle="mu,pi,p")
    (track,) = fit.tracks
    profile = lg.load_emitter(kind).average(energy_mev)
    assert track.particle.kind == kind and fit.log_ratios[f"mu_{kind}"] < 0
    assert track.stops_m == pytest.approx(float(profile.centre_m[10] - profile.length_m[10] / 2), abs=0.2)
    assert track.particle.energy_mev == pytest.approx(energy_mev, rel=0.1 if kind == "p" else 0.5), "by its cone"
    assert sorted(fit.log_ratios) == ["mu_p", "mu_pi", "pi_p"] and track.contained


def test_the_pi0_hypothesis_tells_two_close_gammas_from_an_electron(tank):
    half_rad = np.arcsin(134.977 / 700)
    gammas = [
        lg.Particle("gamma", 350.0, (0, 0, -2.5), (way * np.sin(half_rad), 0, np.cos(half_rad))) for way in (1, -1)
    ]
    events = event_of(tank, gammas), event_of(tank, lg.Particle("e", 700.0, (0, 0, -2.5), (0, 0, 1)))
    pair, electron = lg.reconstruct(tank, events, particle=["e", "pi0"])
    assert [track.particle.kind for track in pair.tracks + electron.tracks] == ["gamma", "gamma", "e"]
    assert pair.mass_mev == pair.pi0_mass_mev == pytest.approx(135, abs=25)
    assert pair.log_ratios["pi0_e"] > electron.log_ratios["pi0_e"] + 20


def test_geant4_s_hadrons_are_simulated_and_scored(real_data, tank):
    gun = lg.Gun((lg.Shot("mu+", 300), lg.Shot("pi-", 400), lg.Shot("neutron", 50), lg.Shot("proton", 100)))
    simulation = lg.simulate(tank, gun, decays=True)
    (event,) = simulation
    assert "PARTICLEXS4.2" in simulation.description and set(event.made_by) >= {0, 1}
    muon, decay = event.truth[0], max(event.decays, key=lambda one: one.t0_ns)
    assert np.subtract(decay.position_m, muon.position_m) == pytest.approx(1.25 * np.array(muon.direction), abs=0.3)
    assert np.count_nonzero(np.abs(event.hits.time_ns - decay.t0_ns - 25) < 25) > decay.energy_mev / 3

    fit = lg.EventFit("ok", (lg.TrackFit(muon, 1, (1, 1, 1), 1, 1),))
    scores = lg.evaluate([fit], [event.truth], [event.decays])
    assert scores.particles == {"mu": {"mu": 1}, "pi-": {"none": 1}} and scores.rings == {2: {1: 1}}
