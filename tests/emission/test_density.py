"""Emitters in media that are lighter or heavier than water."""

import dataclasses

import equinox as eqx
import jax
import numpy as np
import pytest

from lumigrad.emission.emitter import load_emitter, load_surrogate, save_emitter
from lumigrad.emission.profile import SHARES
from lumigrad.emission.scintillation import scintillation_photons
from lumigrad.emission.siren.source import SirenSource
from lumigrad.emission.siren.training import Training, train
from lumigrad.emission.source import Draws
from lumigrad.emission.track import TrackSource
from lumigrad.errors import InputError
from lumigrad.geant4.bundled import bundled_tracks
from lumigrad.optics.medium import Medium, Scintillator
from lumigrad.particles import Particle

WATER = Medium(0, 0, 0, 0, 1.33, 1.33, load_emitter("mu").index)


def water_of(density):
    return dataclasses.replace(WATER, density_g_per_cm3=density)


@pytest.mark.parametrize("density", [0.8, 0.92, 1.2])
def test_a_muon_s_range_and_lag_follow_bethe_s_formula(density):
    kinetic_mev = np.linspace(150, 0.5, 2000)
    boost2 = (1 + kinetic_mev / 105.658) ** 2 - 1
    beta2 = boost2 / (1 + boost2)
    mev_per_m = density * 30.71 * 0.5551 / beta2 * (np.log(1.022 * boost2 / 78e-6) - beta2)
    steps_m = (kinetic_mev[0] - kinetic_mev[1]) / mev_per_m
    lags_ns = np.cumsum(steps_m * (beta2**-0.5 - 1)) / 0.2998

    muon = load_emitter("mu").for_medium(water_of(density)).fluctuating(150.0)
    assert muon.deposit_centre_m[-1] == pytest.approx(steps_m.sum(), rel=0.04)
    halfway_ns = np.interp(muon.deposit_centre_m[12], np.cumsum(steps_m), lags_ns)
    assert muon.deposit_delay_ns[12] == pytest.approx(halfway_ns, rel=0.04)


def test_a_gamma_converts_after_nine_sevenths_of_a_radiation_length():
    gamma = load_emitter("gamma").for_medium(water_of(0.8))
    assert gamma.conversion_m(5e4) == pytest.approx(9 / 7 * 0.3608 / 0.8, rel=0.03)


def test_a_track_keeps_its_shape():
    muon = load_emitter("mu")
    usual, long = (muon.for_medium(water_of(density)).fluctuating(700.0) for density in (1, 0.5))
    unchanged = ("yield_spread", "angle_rad", "tilt_modes", "deposit_mev")
    for name in set(usual._fields) - {"loss_shares"}:
        factor = 1 if name in unchanged else 2
        np.testing.assert_allclose(getattr(long, name), factor * getattr(usual, name), 1e-4, 1e-6, err_msg=name)


@pytest.mark.parametrize("density", [0.86, 1.3])
def test_quenching_follows_the_density(density):
    scintillator = Scintillator(500, 3e-4, 0, 0.5, 3.0, 20.0, 0.9, 1)
    _, energy_mev, steps = bundled_tracks()[1]

    def stepwise(density):
        return np.sum(steps.deposit_mev / (1 + 3e-4 * density * steps.loss_kev_per_mm()), dtype=float)

    def tabulated(density):
        profile = load_emitter("e").for_medium(water_of(density)).average(energy_mev)
        return float(scintillation_photons(profile, scintillator).sum())

    assert tabulated(density) / tabulated(1) - 1 == pytest.approx(stepwise(density) / stepwise(1) - 1, rel=0.05)


def test_adapting_is_idempotent_and_the_way_does_not_matter():
    ice = dataclasses.replace(water_of(0.92), cherenkov_index=1.31)
    muon = load_emitter("mu")
    in_ice = muon.for_medium(ice)
    assert in_ice.for_medium(ice) is in_ice
    assert eqx.tree_equal(muon.for_medium(water_of(1.5)).for_medium(ice), in_ice)
    assert eqx.tree_equal(muon.for_medium(water_of(0.5)).for_medium(WATER), muon)


def test_files_and_networks_keep_their_density(tmp_path):
    light = load_emitter("mu").for_medium(water_of(0.8))
    save_emitter(light, tmp_path / "tables.npz", "a test")
    assert eqx.tree_equal(load_emitter(tmp_path / "tables.npz"), light)

    networks, _ = train(light, Training(8, 1, 50, 128))
    save_emitter(networks, tmp_path / "networks.npz", "a test")
    assert load_emitter(tmp_path / "networks.npz").average(500.0).photons == light.average(500.0).photons
    reach_m = load_surrogate("mu-siren").reach_m("light", 500.0)
    assert networks.reach_m("light", 500.0) == pytest.approx(float(reach_m), rel=1e-3)

    save_emitter(light.for_medium(water_of(-1)), tmp_path / "wrong.npz", "a test")
    with pytest.raises(InputError, match="damaged"):
        load_emitter(tmp_path / "wrong.npz")


@pytest.mark.parametrize("source_of", [TrackSource.of, SirenSource.trained])
def test_rays_come_from_a_longer_track(source_of):
    medium, usual = water_of(0.8), load_emitter("mu").average(600.0)
    source = source_of(Particle("mu", 600.0, (0, 0, 0), (0, 0, 1)), medium)
    rays = eqx.filter_jit(type(source).emit)(source, Draws.from_key(jax.random.key(0), 20_000), medium)
    photons = np.broadcast_to(rays.photons, 20_000)
    assert photons.mean() == pytest.approx(float(usual.photons) / 0.8, rel=0.01)
    assert np.average(rays.position_m.z, weights=photons) == pytest.approx(
        float(SHARES @ usual.centre_m) / 0.8, rel=0.02
    )


@pytest.mark.parametrize(
    ("particle", "energy_mev", "photons", "distance_m", "distance_error"),
    [("mu", 330.0, 50_260, 0.6226, 0.0027), ("mu", 1500.0, 347_742, 3.519, 0.0063), ("e", 130.0, 30_506, 0.459, 0.027)],
)
def test_emitters_match_geant4_in_lighter_water(particle, energy_mev, photons, distance_m, distance_error):
    """The figures are from a Geant4 whose water had 0.92 g/cm³. Their yields are good to 0.12 %."""
    profile = load_emitter(particle).for_medium(water_of(0.92)).average(energy_mev)
    assert profile.photons == pytest.approx(photons, rel=0.005)
    assert SHARES @ profile.centre_m == pytest.approx(distance_m, rel=3 * distance_error)
