from pathlib import Path

import jax
import numpy as np
import pytest

from lumigrad.detector.placement import place
from lumigrad.detector.presets import PRESETS, preset, preset_settings
from lumigrad.optics import media
from lumigrad.optics.medium import CHERENKOV_BAND_NM, LIGHT_M_PER_NS
from lumigrad.optics.spectrum import WAVELENGTHS_NM
from lumigrad.sensors.tubes import bulb_response, r3600_efficiency

LAYOUT = Path(__file__).parents[3] / "shared/data/sk_like_sensors.csv"
TINY = {"radius_m": 2, "height_m": 4, "sensors": 60}
SENSORS = {
    "sk-like": 10_764,
    "super-k": 11_146,
    "hyper-k": 19_746,
    "wcte-like": 2_000,
    "juno-like": 10_000,
    "juno": 17_612,
    "box": 9_000,
    "km3net": 64_170,
    "icecube": 4_680,
    "icecube-like": 4_680,
    "orca-like": 2_070,
    "wcsim-sk": 11_096,
    "wcsim-hk": 19_746 + 816 * 19,
    "wcsim-wcte": 106 * 19,
}


def at(spectrum, nm):
    return np.interp(nm, WAVELENGTHS_NM, np.asarray(spectrum))


@pytest.mark.parametrize("name", PRESETS)
def test_each_preset_has_its_sensors(name):
    assert len(place(preset_settings(name)).position_m) == SENSORS[name]


@pytest.mark.skipif(not LAYOUT.exists(), reason="the reference data is absent")
def test_sk_like_is_laid_out_as_the_reference_data():
    expected_m = np.loadtxt(LAYOUT, delimiter=",", skiprows=1)[:, 1:]
    np.testing.assert_allclose(place(preset_settings("sk-like")).position_m, expected_m, atol=1e-5)


def test_sk_like_has_its_rows_and_circles_in_their_order():
    """The barrel has 50 rows of 149. Each cap has a centre, and 6k sensors on circle k of 23."""

    def ring(count, radius_m, z_m):
        points = radius_m * np.exp(2j * np.pi * np.arange(count) / count)
        return np.column_stack([points.real, points.imag, np.full(count, z_m)])

    rings = [ring(149, 16.9, z_m) for z_m in np.linspace(-17.725, 17.725, 50)]
    for z_m in (18.1, -18.1):
        rings += [ring(6 * k or 1, 16.525 * k / 23, z_m) for k in range(24)]
    np.testing.assert_allclose(place(preset_settings("sk-like")).position_m, np.vstack(rings), atol=1e-5)


def test_sk_like_has_super_k_water_and_the_papers_idealisations():
    detector = preset("sk-like", geometry=TINY)
    medium, sensors, nm = detector.medium, detector.sensors, [337, 375, 405, 445, 473]
    np.testing.assert_allclose(1 / at(medium.absorption_per_m, nm), [586.1, 551.6, 367.7, 162.7, 86.2], atol=0.06)
    np.testing.assert_allclose(1 / at(medium.rayleigh_per_m, nm), [75.6, 128.3, 186.5, 292.4, 389.6], atol=0.06)
    np.testing.assert_allclose(medium.group_index, 1.33)
    np.testing.assert_allclose(at(medium.cherenkov_index, CHERENKOV_BAND_NM), [1.345, 1.333], atol=1e-4)
    assert not sensors.per_incident_photon
    assert sensors.angular_response is None
    assert sensors.dark_rate_hz == sensors.charge_spread == sensors.threshold_pe == 0


def test_real_presets_make_the_physical_choices():
    detector = preset("super-k", geometry=TINY)
    assert LIGHT_M_PER_NS / at(detector.medium.group_index, 405) == pytest.approx(0.2172, abs=1e-4)
    assert detector.sensors.per_incident_photon
    assert detector.sensors.dark_rate_hz == 4200


def test_the_quantum_efficiency_has_its_cherenkov_weighted_mean():
    nm = np.linspace(*CHERENKOV_BAND_NM, 4000)
    assert np.average(r3600_efficiency(nm), weights=nm**-2) == pytest.approx(0.1103, abs=1e-4)


def test_a_sphere_on_the_wall_shows_the_area_of_a_real_bulb():
    cosine, response = np.cos(np.radians([0, 30, 60, 75, 90])), bulb_response()
    shown = (1 + cosine) / 2 * np.interp(cosine, np.linspace(-1, 1, len(response)), response)
    np.testing.assert_allclose(shown, [1, 0.907, 0.656, 0.508, 0.369], atol=1e-3)


@pytest.mark.parametrize(
    ("name", "nm", "expected"),
    [("ice", 400.0, (1.32, 100, 30)), ("sea", 473.0, (1.35, 60, 265)), ("sea", 375.0, (1.36, 26, 122))],
)
def test_ice_and_sea_pass_through_their_round_values(name, nm, expected):
    material, nm = media.MEDIA[name], np.array(nm)
    effective_m = 1 / (material.mie_per_m(nm) * (1 - material.mie_asymmetry))
    np.testing.assert_allclose((material.index(nm), 1 / material.absorption_per_m(nm), effective_m), expected, 3e-4)


def test_an_array_has_more_room_round_it_in_a_clearer_medium():
    murky, clear = (place(preset_settings("orca-like", medium={"absorption_m": length})) for length in (10, 100))
    assert 5 < murky.tank.depth_m(murky.position_m).min() < 20
    assert clear.tank.depth_m(clear.position_m).min() > 80


def test_new_values_keep_the_shapes_that_code_is_compiled_for():
    sensors = {"quantum_efficiency": 1, "efficiency": {"sensor": [3], "value": [0.5]}, "masked": [7], "dark_rate_hz": 9}
    usual = preset("sk-like", geometry=TINY)
    changed = preset("sk-like", geometry=TINY, medium={"rayleigh_m": 50, "mie_m": np.inf}, sensors=sensors)
    assert jax.tree.structure(usual) == jax.tree.structure(changed)
    assert list(map(jax.typeof, jax.tree.leaves(usual))) == list(map(jax.typeof, jax.tree.leaves(changed)))
    np.testing.assert_array_equal(np.asarray(changed.sensors.efficiency)[2:5], [1, 0.5, 1])
    assert np.flatnonzero(~np.asarray(changed.sensors.live)).tolist() == [7]
    assert not np.any(changed.medium.mie_per_m)
