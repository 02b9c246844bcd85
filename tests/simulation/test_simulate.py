import dataclasses
import pickle

import numpy as np
import pytest
from scipy import stats

from lumigrad.detector.presets import preset
from lumigrad.emission.source import Photons
from lumigrad.errors import InputError, InputWarning
from lumigrad.geant4 import session
from lumigrad.particles import Particle
from lumigrad.simulation.gun import Gun, Shot
from lumigrad.simulation.run import replay_bundled, replay_photons, simulate
from lumigrad.simulation.tracks import EmitterTracks, Geant4Tracks


@pytest.fixture(scope="module")
def tank():
    return preset("sk-like")


@pytest.fixture(scope="module")
def geant4():
    if not session.installed():
        pytest.skip("the geant4 extra is not installed")
    tracks = Geant4Tracks()
    yield tracks
    tracks.close()


def same(one, other):
    return one.truth == other.truth and np.array_equal(one.hits.time_ns, other.hits.time_ns)


def test_an_event_depends_on_the_seed_and_its_number_alone(tank, geant4):
    gun = Gun((Shot("mu", (150, 300)), Shot("e", 50)))
    elsewhere = pickle.loads(pickle.dumps(geant4))
    events = list(simulate(tank, gun, 3, seed=4, tracks=geant4))
    (last,) = simulate(tank, gun, range(2, 3), seed=4, tracks=elsewhere)
    elsewhere.close()
    assert last.number == 2
    assert same(events[2], last)
    assert not same(events[2], simulate(tank, gun, seed=5, tracks=geant4).event(2))


def test_a_seed_gives_the_same_tracks_in_any_detector(tank, geant4):
    gun, box = Gun.single("e", (20, 40)), preset("box", geometry={"sensors": 200})
    (one, (steps, _)), (other, (again, _)) = (
        simulate(detector, gun, tracks=geant4).tracks(3)[0] for detector in (tank, box)
    )
    assert len(steps.start_m) > 10 and np.array_equal(steps.start_m, again.start_m)
    assert (one.energy_mev, one.direction, one.t0_ns) == (other.energy_mev, other.direction, other.t0_ns)
    assert one.position_m != other.position_m


def test_geant4_and_the_emitter_give_the_same_ring(tank, geant4):
    muon, sensors_m = Particle("mu", 400.0, (1.0, -2.0, 3.0), (0.6, 0.0, -0.8), 100.0), tank.geometry.positions_m()
    found = []
    for tracks in (geant4, "emitter"):
        hits = [event.hits for event in simulate(tank, muon, 8, tracks=tracks)]
        ahead = sensors_m[np.concatenate([one.sensor for one in hits])] - muon.position_m
        distance_m = np.linalg.norm(ahead, axis=1)
        angle_deg = np.degrees(np.arccos(ahead @ muon.direction / distance_m))
        residual_ns = np.concatenate([one.time_ns for one in hits]) - distance_m * 1.33 / 0.2998
        found.append([np.mean([one.charge_pe.sum() for one in hits]), np.median(angle_deg), np.median(residual_ns)])
    np.testing.assert_allclose(*found, rtol=0.04)
    assert 35 < found[0][1] < 42  # Seen from the vertex, a 40 degree cone from further on is narrower.
    assert found[0][2] == pytest.approx(100, abs=2.5)


def at_density(detector, density):
    return dataclasses.replace(detector, medium=dataclasses.replace(detector.medium, density_g_per_cm3=density))


@pytest.mark.parametrize("tracks", ["geant4", "emitter", "bundled"])
def test_a_lighter_medium_makes_longer_and_brighter_tracks(tank, tracks, request):
    """A muon of 1 GeV goes up the axis, and makes a ring on the cap 18 m ahead."""
    aim, found = {"position_m": (0, 0, 0), "direction": (0, 0, 1)}, []
    tracks = request.getfixturevalue("geant4") if tracks == "geant4" else tracks
    for detector in (tank, at_density(tank, 0.5)):
        if tracks == "bundled":
            hits = replay_bundled(detector, **aim).event(0).hits
        else:
            hits = simulate(detector, Gun.single("mu", 1000, **aim), tracks=tracks).event(0).hits
        across_m = np.hypot(*tank.geometry.positions_m()[hits.sensor, :2].T)
        found.append((hits.charge_pe.sum(), np.median(np.repeat(across_m, np.rint(hits.charge_pe).astype(int)))))
    (usual_pe, usual_m), (light_pe, light_m) = found
    assert light_pe / usual_pe == pytest.approx(2, rel=0.08)
    # The middle of the light is 2.1 m further on, from where a cone of 41 degrees is 1.8 m narrower.
    assert usual_m - light_m == pytest.approx(1.8, abs=0.5)


def test_the_gun_contains_the_longer_tracks_of_a_lighter_medium(tank):
    rng, gun, light = np.random.default_rng(0), Gun.single("mu", 2000), at_density(tank, 0.5)
    muons = [gun.draw(light, rng)[0] for _ in range(50)]
    ends_m = np.array([np.add(one.position_m, 17 * np.array(one.direction)) for one in muons])
    assert (tank.geometry.shape.depth_m(ends_m) > 0).all()


def test_light_born_outside_the_tank_is_lost(tank):
    inward, outward = (
        replay_bundled(tank, position_m=(0, 0, 17.5), direction=(0, 0, way)).event(0).hits.charge_pe.sum()
        for way in (-1, 1)
    )
    assert 0 < outward < 0.35 * inward


def test_given_photons_are_placed_and_turned(tank):
    count, target = 4000, tank.geometry.positions_m()[4000]
    beam = Photons(np.zeros((count, 3)), np.tile([0.0, 0, 1], (count, 1)), np.zeros(count), np.full(count, 400.0))
    aim = {"position_m": tuple(target / 2), "direction": tuple(target), "t0_ns": 1e9}
    (event,) = replay_photons(tank, [beam], "e", [5.0], **aim)
    brightest, flight_m = event.hits.charge_pe.argmax(), np.linalg.norm(target) / 2 - 0.25
    assert event.hits.sensor[brightest] == 4000
    expected = count * 0.75 * float(tank.sensors.quantum_efficiency[200]) * np.exp(-flight_m / 118)
    assert event.hits.charge_pe[brightest] == pytest.approx(expected, abs=4 * expected**0.5)
    assert event.hits.time_ns[brightest] - 1e9 == pytest.approx(flight_m * 1.33 / 0.2998 - 3.1 * 2.1, abs=3)


def test_the_gun_fills_the_fiducial_volume_with_contained_tracks(tank):
    rng, gun = np.random.default_rng(0), Gun((Shot("mu", 2500), Shot("e", (100, 600))), apart_deg=60)
    muons, electrons = zip(*(gun.draw(tank, rng) for _ in range(300)), strict=True)
    starts, aims = np.array([one.position_m for one in muons]), np.array([one.direction for one in muons])
    assert 11 < np.hypot(*starts.T[:2]).max() < 0.7 * 16.9
    assert (tank.geometry.shape.depth_m(starts + 10.5 * aims) > 0).all()
    assert np.einsum("ij,ij->i", aims, [one.direction for one in electrons]).max() <= 0.5
    for values, low, width in (
        (aims[:, 0], -1, 2),
        ([e.energy_mev for e in electrons], 100, 500),
        ([m.t0_ns for m in muons], -15, 30),
    ):
        assert stats.kstest(values, stats.uniform(low, width).cdf).pvalue > 1e-3


def test_without_geant4_a_pi0_is_two_gammas_and_the_user_is_told(tank, monkeypatch):
    monkeypatch.setattr(session, "installed", lambda: False)
    with pytest.warns(InputWarning, match="do not fluctuate"):
        simulation = simulate(tank, Gun.single("pi0", 200))
    assert "do not fluctuate" in simulation.description
    ((_, gammas),) = simulation.tracks(0)
    momentum = sum(float(gamma.energy_mev) * np.asarray(gamma.direction) for gamma in gammas)
    assert sum(gamma.energy_mev for gamma in gammas) == pytest.approx(334.977, rel=1e-5)
    np.testing.assert_allclose(momentum, [0, 0, (334.977**2 - 134.977**2) ** 0.5], atol=0.01)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda d: simulate(d, Gun.single("muon", 500)), "did you mean 'mu'"),
        (lambda d: simulate(d, Gun.single("proton", 500), tracks=EmitterTracks()), "hadron"),
        (lambda d: simulate(d, Gun.single("mu", (10, 500)), tracks="emitter"), "outside the range"),
        (lambda d: simulate(d, Gun.single("mu", 500, position_m=(0, 0, 30))), "outside the detector"),
        (lambda d: simulate(d, Gun.single("mu", 500), 0), "at least one"),
        (lambda d: simulate(d, Gun.single("mu", 500), seed=-1), "seed"),
        (lambda d: simulate(d, Gun.single("mu", 500), tracks="geant"), "did you mean 'geant4'"),
        (lambda d: Gun.single("mu", (500, 200)), "lower first"),
        (lambda d: Gun.single("mu", 500, (0, 0, 0)), "no length"),
        (lambda d: Gun((Shot("e", 5),) * 4, apart_deg=120), "apart"),
        (lambda d: EmitterTracks({"mu": "e"}), "one for 'e'"),
        (lambda d: replay_photons(d, [None], "mu", [5.0], 2), "beyond"),
    ],
)
def test_bad_input_is_refused_at_the_start(tank, call, message):
    with pytest.raises(InputError, match=message):
        call(tank)
