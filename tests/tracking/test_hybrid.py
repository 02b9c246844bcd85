"""Bulbs and modules in one tank, from the simulation through a file to the fit."""

import numpy as np
import pytest

import lumigrad as lg

MUON = lg.Particle("mu", 400.0, (-1, 0.5, 0), (0.8, 0, 0.6), 0.0)


@pytest.fixture(scope="module")
def tank():
    geometry = {"radius_m": 4, "height_m": 8, "sensors": 300}
    return lg.preset("wcsim-hk", geometry=geometry, sensors={"type_2": {"sensors": 19 * 60}})


def test_each_hit_knows_its_particle(tank, tmp_path):
    backward = lg.Particle("mu", 400.0, MUON.position_m, (-0.8, 0, -0.6), 0.0)
    lg.write_events(tmp_path / "events.h5", lg.simulate(tank, [MUON, backward], tracks="emitter"), tank)
    with lg.read_events(tmp_path / "events.h5") as (event,):
        offset_m = tank.geometry.positions_m()[event.hits.sensor] - MUON.position_m
        cosine = offset_m @ MUON.direction / np.linalg.norm(offset_m, axis=1)
        # Outside both cones there is only indirect light, which may be either muon's.
        is_in_a_ring = (event.hits.charge_pe > 5) & (np.abs(cosine) > 0.75)
        assert np.mean((event.made_by == np.where(cosine > 0, 0, 1))[is_in_a_ring]) > 0.97
        # An early hit is noise, unless a muon's light falls within its 200 ns and outweighs it.
        assert set(event.made_by[event.hits.time_ns < -220]) == {-1}


@pytest.mark.slow
def test_both_types_count_in_one_fit(tank):
    (event,) = lg.simulate(tank, MUON, tracks="emitter")
    (fit,) = lg.reconstruct(tank, event, particle="mu")
    found = fit.tracks[0].particle
    assert np.linalg.norm(np.subtract(found.position_m, MUON.position_m)) < 0.2 and fit.described
    assert found.energy_mev == pytest.approx(400, rel=0.05)

    in_modules = np.asarray(tank.sensors.type_of) == 1
    expected_pe = lg.Inspection(tank, event.hits, [MUON]).light().cherenkov_pe[in_modules].sum()
    seen_pe = event.hits.charge_pe[in_modules[event.hits.sensor]].sum()
    assert 0.6 * seen_pe < expected_pe < 1.1 * seen_pe and seen_pe > 100
