"""Muons and cascades among the noise of a small KM3NeT."""

from dataclasses import replace

import numpy as np
import pytest

import lumigrad as lg
from lumigrad.likelihoods.telescope import tables
from lumigrad.studies.resolution import angle_deg
from lumigrad.tracking.telescope.noise import as_found

ARRAY = {"strings": 7, "modules_per_string": 8}


@pytest.fixture(scope="module")
def array():
    return lg.preset("km3net", geometry=ARRAY)


def test_a_tube_has_the_published_acceptance(array):
    tube_m2, _ = tables._areas_m2(array)
    np.testing.assert_allclose(tube_m2[[48, 60, 72, 76]] / 0.007077, [0.1276, 0.319, 0.5998, 0.7357], rtol=0.12)


def test_muons_and_a_cascade_are_fitted_and_noise_is_told_from_them(array, monkeypatch, tmp_path):
    monkeypatch.setattr(tables, "_STEPS", 600)
    passing = lg.Particle("mu", 1e5, (-50, -8, 30), (0.8, 0.14, -0.58))
    stopping = lg.Particle("mu", 1.1e4, (6, 5, -28), (-0.1, -0.25, 0.96))
    cascade = lg.Particle("e", 3e4, (8, 6, 0), (0.6, 0, 0.8))
    events = [lg.simulate(array, one).event(0) for one in (passing, stopping, cascade, [])]
    *fits, of_noise = map(lg.Reconstructor(array), (event.hits for event in events))
    through, contained, shower = (fit.tracks[0] for fit in fits)
    assert [one.particle.kind for one in (through, contained, shower)] == ["mu", "mu", "e"]
    assert all(fit.described for fit in fits) and not (of_noise.tracks and of_noise.described)

    assert through.entering and angle_deg(through.particle.direction, passing.direction) < 2
    nearest_m = -np.dot(passing.position_m, passing.direction)
    assert through.particle.position_m == pytest.approx(
        passing.position_m + nearest_m * np.array(passing.direction), abs=2
    )
    assert not contained.entering and angle_deg(contained.particle.direction, stopping.direction) < 4
    assert contained.particle.energy_mev == pytest.approx(1.1e4, rel=0.4)
    assert shower.particle.position_m == pytest.approx(cascade.position_m, abs=1.5)
    assert shower.particle.energy_mev == pytest.approx(3e4, rel=0.35)
    for particles in ([], [through.particle]):
        lg.event_figure(array, events[0].hits, particles).savefig(tmp_path / "event.png")
    assert "mu, " in lg.event_page(array, events[0].hits, [through.particle])


def test_noise_has_its_coincidences_and_shows_dead_and_loud_modules(array):
    module = np.arange(len(array.geometry)) // 31
    sensors = replace(array.sensors, window_ns=(0, 3e5), live=module != 3, dark_scale=np.where(module == 9, 3.0, 1))
    readouts = [event.hits for event in lg.simulate(replace(array, sensors=sensors), [], 6)]
    pairs = 0
    for hits in readouts:
        order = np.lexsort((hits.time_ns, hits.sensor // 31))
        pairs += np.sum((np.abs(np.diff(hits.time_ns[order])) < 10) & (np.diff(hits.sensor[order] // 31) == 0))
    accidental_hz = (31 * 7000) ** 2 * 1e-8 * (54 + 9) / 55
    assert pairs / (6 * 3e-4 * 55) == pytest.approx(700 + 2 * 70 + accidental_hz, rel=0.25)

    with pytest.warns(lg.InputWarning, match="31 sensors never have a hit"):
        found = as_found(array, readouts).sensors
    assert np.array_equal(found.live, module != 3)
    assert found.dark_scale[module == 9].mean() == pytest.approx(3, rel=0.2)
    assert np.median(found.dark_scale) == pytest.approx(1, rel=0.1)


def test_options_of_tanks_are_refused(array):
    with pytest.raises(lg.InputError, match="one muon or one cascade"):
        lg.Reconstructor(array, tracks=2)


@pytest.mark.parametrize("table", ["tot_ns\n0,4,1,40\n0,5,2,100", "tot_ns,charge_pe\n0,4,1,25,3.16\n0,5,2,100,"])
def test_time_over_threshold_stands_in_for_a_charge(tmp_path, table):
    (tmp_path / "hits.csv").write_text(f"event,sensor,time_ns,{table}\n")
    with lg.read_events(tmp_path / "hits.csv") as events:
        assert events[0].hits.charge_pe == pytest.approx([3.16, 13.6])
