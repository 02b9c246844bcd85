"""A detector is stored in version 1 unless it has one of the fields that need version 2."""

import tomllib
from pathlib import Path

import h5py
import pytest

from lumigrad.detector.presets import PRESETS, preset, preset_settings
from lumigrad.detector.summary import summarise
from lumigrad.errors import InputError
from lumigrad.io.detectors.file import load_detector, save_detector
from lumigrad.io.detectors.store import fingerprint, read_detector, write_detector

FIRST = Path(__file__).parents[1] / "stored" / "1"
TANK = {"radius_m": 2, "height_m": 4, "sensors": 60}
ARRAY = {"strings": 6, "modules_per_string": 10}
ADDED = [
    ("sensors", "time_walk_ns", -0.75),
    ("sensors", "saturation_pe", 25.0),
    ("medium", "density_g_per_cm3", 0.86),
]


def contents(group):
    found = {"attributes": dict(group.attrs)}

    def note(name, item):
        if isinstance(item, h5py.Dataset):
            found[name] = (item.dtype, item[()].tolist())

    group.visititems(note)
    return found


def test_a_detector_of_version_1_is_written_and_fingerprinted_as_it_was(tmp_path):
    with h5py.File(FIRST / "events.h5") as old, h5py.File(tmp_path / "new.h5", "w") as new:
        detector = read_detector(old["detector"])
        write_detector(new, detector)
        assert contents(new) == contents(old["detector"])
    assert fingerprint(detector) == "31e9a6e539d019ca"  # As release 0.2.0 gives it.

    stored = FIRST / "calibrated" / "detector.toml"
    save_detector(load_detector(stored), tmp_path / "detector.toml", covariance="covariance.json")
    assert tomllib.loads((tmp_path / "detector.toml").read_text()) == tomllib.loads(stored.read_text())


@pytest.mark.parametrize(("section", "key", "value"), ADDED)
def test_each_added_field_is_stored_in_version_2(section, key, value, tmp_path):
    changes = {section: {key: value}}
    detector = preset("super-k", geometry=TANK, **changes)
    assert getattr(getattr(detector, section), key) == value
    assert summarise(preset_settings("super-k", geometry=TANK, **changes))["optics"][key] == value
    assert fingerprint(detector) != fingerprint(preset("super-k", geometry=TANK))

    save_detector(detector, tmp_path / "tank.toml")
    document = tomllib.loads((tmp_path / "tank.toml").read_text())
    assert (document["version"], document[section][key]) == (2, value)
    with h5py.File(tmp_path / "events.h5", "w") as file:
        write_detector(file, detector)
        assert (file.attrs["version"], file[section][key][()]) == (2, value)


def test_only_ice_sea_and_wcsim_have_another_density_than_water():
    densities = {name: preset_settings(name).medium.density_g_per_cm3 for name in PRESETS}
    of_wcsim = dict.fromkeys(["wcsim-sk", "wcsim-hk", "wcsim-wcte"], 1.013)
    assert densities == dict.fromkeys(PRESETS, 1) | of_wcsim | {
        "icecube-like": 0.92,
        "icecube": 0.92,
        "orca-like": 1.038,
        "km3net": 1.038,
    }
    assert preset_settings("icecube-like", medium={"base": "water"}).medium.density_g_per_cm3 == 1


def test_a_saved_array_takes_no_density_from_the_nearest_preset(tmp_path):
    """Such a file is also what an older release wrote for an array in ice."""
    array = preset("icecube-like", geometry=ARRAY, medium={"density_g_per_cm3": 1})
    save_detector(array, tmp_path / "array.toml")
    assert "density" not in (tmp_path / "array.toml").read_text()
    assert load_detector(tmp_path / "array.toml").medium.density_g_per_cm3 == 1

    (tmp_path / "murky.toml").write_text('sensors.file = "array.sensors.csv"\nmedium.absorption_m = 20')
    with pytest.warns(match="no sensor size"):
        assert load_detector(tmp_path / "murky.toml").medium.density_g_per_cm3 == 1.038


@pytest.mark.parametrize("density", [0, -1, 920, float("nan"), True])
def test_an_impossible_density_is_refused(density):
    with pytest.raises(InputError, match=r"medium\.density_g_per_cm3"):
        preset_settings("super-k", medium={"density_g_per_cm3": density})


@pytest.mark.parametrize("density", [0.0, [1.0, 2.0]])
def test_a_damaged_density_is_refused(density, tmp_path):
    with h5py.File(tmp_path / "events.h5", "w") as file:
        write_detector(file, preset("super-k", geometry=TANK))
        file["medium/density_g_per_cm3"] = density
        with pytest.raises(InputError, match="density_g_per_cm3"):
            read_detector(file)
