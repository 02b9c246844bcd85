import dataclasses

import jax
import numpy as np
import pytest

from lumigrad.emission import storage
from lumigrad.emission.emitter import SHIPPED, load_emitter, locate, save_emitter
from lumigrad.emission.profile import SHARES
from lumigrad.errors import InputError
from lumigrad.optics.medium import Medium

PHOTONSIM = {
    "mu": {100: 3_113, 200: 19_132, 500: 84_704, 1000: 202_018, 2000: 437_801, 10_000: 2_298_288},
    "e": {10: 2_151, 100: 21_624, 500: 107_478, 1000: 214_841, 2000: 429_778},
}


@jax.jit
def with_slopes(emitter, energy_mev):
    return jax.jvp(emitter.fluctuating, (energy_mev,), (1.0,))


def medium_of(index):
    return Medium(0, 0, 0, 0, index, index, index)


@pytest.mark.parametrize("particle", PHOTONSIM)
def test_yields_match_photonsim(particle):
    for energy_mev, photons in PHOTONSIM[particle].items():
        assert load_emitter(particle).average(float(energy_mev)).photons == pytest.approx(photons, rel=0.01)


def test_a_muon_s_lengths_and_lag_match_photonsim():
    muon = load_emitter("mu").average(1000.0)
    assert SHARES @ muon.centre_m == pytest.approx(2.124, rel=0.02)
    assert muon.s_max_m == pytest.approx(6.122e-3 * 1000**0.97895, rel=0.02)
    lags_ns = np.interp([1, 2, 3, 4], muon.deposit_centre_m, muon.deposit_delay_ns)
    np.testing.assert_allclose(lags_ns, [0.013, 0.045, 0.117, 0.286], atol=0.03)


def test_a_muon_bends_as_highland_s_formula_says():
    muon = load_emitter("mu").fluctuating(3000.0)
    lengths = float(muon.centre_m[5]) / 0.3608
    highland = 13.6 / 2920 * lengths**0.5 * (1 + 0.038 * np.log(lengths))
    assert np.linalg.norm(muon.tilt_modes[:, 5]) == pytest.approx(highland, rel=0.2)
    straight = load_emitter("mu").average(3000.0)
    assert np.ptp(muon.angle_rad[16, 45:80]) < 0.4 * np.ptp(straight.angle_rad[16, 45:80])
    assert not straight.tilt_modes.any()


def test_one_compilation_serves_all_and_stays_finite_at_any_energy():
    for name in SHIPPED:
        for energy_mev in (0.0, 0.3, 30.0, 55.0, 56.0, 777.0, 1e5, 1e7):
            profile, slopes = jax.tree.map(np.asarray, with_slopes(load_emitter(name), energy_mev))
            assert all(np.isfinite(values).all() for values in (*profile, *slopes))
            assert (np.diff(profile.angle_rad) > 0).all()
            assert (np.diff(profile.centre_m) >= 0).all()
            assert (profile.length_m > 0).all()
            assert slopes.photons >= 0
    assert with_slopes._cache_size() == 1


@pytest.mark.parametrize("energy_mev", [55.0, 130.0, 1000.0])
def test_the_yield_s_slope_is_its_finite_difference(energy_mev):
    muon, step = load_emitter("mu"), energy_mev * 2e-3
    above, below = (with_slopes(muon, energy_mev + side * step)[0].photons for side in (1, -1))
    assert with_slopes(muon, energy_mev)[1].photons == pytest.approx(float((above - below) / (2 * step)), rel=0.01)


def test_another_index_moves_a_fast_muon_s_cone_and_yield():
    muon = load_emitter("mu")
    assert muon.for_medium(medium_of(muon.index)) is muon
    ice, sea = (muon.for_medium(medium_of(index)).average(5000.0) for index in (1.31, 1.37))
    for profile, index in ((ice, 1.31), (sea, 1.37)):
        assert np.degrees(profile.angle_rad[0, 64]) == pytest.approx(np.degrees(np.arccos(1 / index)), abs=0.15)
    assert sea.photons / ice.photons == pytest.approx((1 - 1.37**-2) / (1 - 1.31**-2), rel=0.02)
    with pytest.raises(InputError, match="emitter build"):
        muon.for_medium(medium_of(1.5))


def test_only_a_gamma_converts():
    assert load_emitter("gamma").conversion_m(5e4) == pytest.approx(9 / 7 * 0.3608, rel=0.03)
    assert load_emitter("e").conversion_m(1000.0) == 0


def test_a_file_is_read_back_and_read_again_when_it_changes(tmp_path):
    for name in ("mu", "e"):
        save_emitter(load_emitter(name), tmp_path / "emitter.npz", "a test")
        assert load_emitter(tmp_path / "emitter.npz").particle == name
    np.testing.assert_array_equal(
        load_emitter(tmp_path / "emitter.npz").pooled["centre"], load_emitter("e").pooled["centre"]
    )


def test_bad_input_is_refused(tmp_path):
    muon = load_emitter("mu")
    (tmp_path / "short.npz").write_bytes(locate("mu").read_bytes()[:5000])
    storage.write(tmp_path / "newer.npz", {"version": 99}, {})
    save_emitter(dataclasses.replace(muon, modes={}), tmp_path / "part.npz", "a test")
    cases = {"short.npz": "damaged", "part.npz": "damaged", "newer.npz": "version 99", "absent.npz": "no such"}
    for name, message in cases.items():
        with pytest.raises(InputError, match=message):
            load_emitter(tmp_path / name)
    with pytest.raises(InputError, match="did you mean 'mu'"):
        load_emitter("muon")
    for energy_mev in (54.0, 2e5, float("nan")):
        with pytest.raises(InputError, match="from 55 to 100000 MeV"):
            muon.require_energy(energy_mev)
