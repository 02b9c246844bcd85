import pickle

import numpy as np
import pytest

from lumigrad.detector import spectra
from lumigrad.detector.overrides import override, vary
from lumigrad.detector.placement import place
from lumigrad.detector.presets import preset_settings
from lumigrad.errors import InputError
from lumigrad.optics.media import water_rayleigh

NM = np.arange(200.0, 801.0)
SK = preset_settings("sk-like")


def test_a_dotted_name_changes_that_setting_alone():
    varied = vary(SK, {"geometry.sensors": np.int64(5000), "wall.reflectivity": np.float32(0.5)})
    assert (varied.geometry.sensors, varied.wall.reflectivity) == (5000, 0.5)
    assert vary(varied, {"geometry.sensors": 10_764, "wall.reflectivity": 0.05}) == SK


def test_settings_can_be_sent_to_workers():
    settings = vary(SK, {"medium.rayleigh_m": {"factor": 2}})
    assert pickle.loads(pickle.dumps(settings)) == settings


def test_another_shape_keeps_the_keys_that_it_shares():
    geometry = vary(SK, {"geometry.shape": "sphere"}).geometry
    assert (geometry.radius_m, geometry.height_m, geometry.sensors) == (16.9, None, 10_764)


def test_a_named_medium_replaces_the_whole_medium():
    medium = vary(SK, {"medium.base": "wbls-5", "medium.scintillator.rise_ns": 1}).medium
    assert (medium.scintillator.photons_per_mev, medium.scintillator.rise_ns) == (748, 1)
    assert (medium.index, medium.group_index, medium.cherenkov_index) == ("wbls-5", None, None)
    assert vary(preset_settings("juno-like"), {"medium.base": "water"}).medium.scintillator is None


def test_a_new_index_takes_the_speed_and_the_cherenkov_angle_with_it():
    medium = vary(SK, {"medium.index": 1.5}).medium
    assert medium.group_index is medium.cherenkov_index is None


def test_a_table_of_lengths_keeps_a_power_law_and_is_constant_beyond():
    table = spectra.RAYLEIGH.parse({"wavelength_nm": [600, 300], "value": [1600, 100]})
    np.testing.assert_allclose(1 / spectra.RAYLEIGH.evaluate(table, NM), 100 * (NM.clip(300, 600) / 300) ** 4)


def test_a_table_of_efficiencies_never_overshoots_and_is_dark_beyond():
    table = spectra.EFFICIENCY.parse({"wavelength_nm": [300, 310, 500, 510], "value": [0.1, 1, 1, 0.1]})
    efficiency = spectra.EFFICIENCY.evaluate(table, NM)
    assert efficiency.max() == 1
    assert NM[efficiency > 0][[0, -1]].tolist() == [300, 510]


def test_factors_scale_the_base_smoothly_and_pile_up():
    once = vary(SK, {"medium.rayleigh_m": {"wavelength_nm": [350, 400, 450], "factor": [1, 1.2, 0.9]}})
    twice = vary(once, {"medium.rayleigh_m": {"factor": 2}})
    factor = water_rayleigh(NM) / spectra.RAYLEIGH.evaluate(twice.medium.rayleigh_m, NM)
    np.testing.assert_allclose(np.interp([250, 350, 400, 450, 700], NM, factor), [2, 2, 2.4, 1.8, 1.8])
    assert np.abs(np.diff(factor[160:240], 2)).max() < 2e-3


@pytest.mark.parametrize(
    ("sections", "message"),
    [
        ({"medium": {"raleigh_m": 1}}, "did you mean 'rayleigh_m'"),
        ({"mediun": {}}, "did you mean 'medium'"),
        ({"rayleigh_m": 1}, r"put it under \[medium\]"),
        ({"medium": "ice"}, "is a section"),
        ({"medium": {"base": "lava"}}, "unknown medium"),
        ({"medium": {"rayleigh_m": 0}}, "medium.rayleigh_m: found 0"),
        ({"medium": {"rayleigh_m": float("nan")}}, "medium.rayleigh_m: found nan"),
        ({"medium": {"mie_m": True}}, "expected a number"),
        ({"medium": {"index": "glass"}}, "unknown model"),
        ({"medium": {"mie_m": {"wavelength_nm": [0.4, 0.5], "value": [1, 2]}}}, "in nanometres"),
        ({"medium": {"mie_m": {"wavelength_nm": [400, 400], "value": [1, 2]}}}, "appears twice"),
        ({"medium": {"mie_m": {"wavelength_nm": [400, 500], "value": [1]}}}, "one length"),
        ({"medium": {"mie_m": {"factor": -1}}}, "positive"),
        ({"medium": {"index": {"factor": 0.5}}}, "medium.index"),
        ({"medium": {"scintillator": {"fast_ns": 2}}}, "photons_per_mev: missing"),
        ({"sensors": {"quantum_efficiency": 22}}, "from 0 to 1"),
        ({"sensors": {"light_scale": 5}}, "within 1"),
        ({"sensors": {"efficiency": {"sensor": [1, 1], "value": [1, 1]}}}, "once"),
        ({"sensors": {"masked": [10_764]}}, "sensor 10764 is not in the detector"),
        ({"sensors": {"window_ns": [5, 1]}}, "start before"),
        ({"geometry": {"sensors": 10**9}}, "1000000"),
        ({"geometry": {"sensors": 30_000}}, "would fit"),
        ({"geometry": {"sensor_radius_m": 25}}, "too large"),
        ({"geometry": {"shape": "box"}}, "size_m is missing"),
        ({"geometry": {"size_m": [1, 2, 3]}}, "does not apply"),
        ({"geometry": {"axes": [[1, 0, 0], [0, 0, 1], [0, 1, 0]]}}, "right-handed"),
    ],
)
def test_a_bad_setting_gets_one_line(sections, message):
    with pytest.raises(InputError, match=message) as refusal:
        place(override(SK, sections))
    assert "\n" not in str(refusal.value)
