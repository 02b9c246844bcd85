import json
import subprocess
import sys

import numpy as np
import pytest

from lumigrad.cli.detector import detector as describe
from lumigrad.detector.placement import place
from lumigrad.detector.summary import summarise
from lumigrad.errors import InputError, InputWarning
from lumigrad.geometry import patterns
from lumigrad.io.detectors.file import load_detector, load_settings
from lumigrad.io.tables.table import write_table

POSITION_M = patterns.on_cylinder(60, 0.25, 2, 4)[:, [1, 2, 0]] + [0, 0, -100]


@pytest.fixture
def folder(tmp_path):
    """Holds the sensors of a buried tank that lies along y, numbered from 10."""
    write_table(
        tmp_path / "tubes.csv", {"id": np.arange(10, 70), **dict(zip(("x_m", "y_m", "z_m"), POSITION_M.T, strict=True))}
    )
    return tmp_path


def toml(folder, text, name="tank.toml"):
    (folder / name).parent.mkdir(exist_ok=True)
    (folder / name).write_text(text)
    return folder / name


def test_each_file_is_found_beside_the_toml_that_names_it(folder):
    (folder / "gains.csv").write_text("sensor,efficiency,error,time_offset_ns,masked\n12,0.5,9,-2,0\n11,,,,1\n")
    (folder / "qe.csv").write_text("wavelength_nm,qe_percent\n300,10\n600,10\n")
    keys = 'file = "tubes.csv"\nper_sensor = "gains.csv"\nquantum_efficiency = {file = "qe.csv"}\nmasked = [69]'
    toml(folder, f'base = "sk-like"\n[sensors]\n{keys}\n[medium]\nabsorption_m = 40')
    path = toml(folder, 'base = "../tank.toml"\nmedium.absorption_m.factor = 0.5\nsensors.light_scale = 2', "sub/murky")
    with pytest.warns(InputWarning, match="tubes.csv: .* radius was taken as 0.25 m"):
        detector = load_detector(path)
    sensors = detector.sensors
    np.testing.assert_allclose(detector.frame.point_to_user(detector.geometry.positions_m()), POSITION_M, atol=1e-5)
    np.testing.assert_allclose(detector.medium.absorption_per_m, 1 / 20)
    np.testing.assert_allclose(np.asarray(sensors.quantum_efficiency)[[99, 100, 400, 401]], [0, 0.2, 0.2, 0])
    np.testing.assert_array_equal(np.asarray(sensors.efficiency)[:4], [1, 1, 0.5, 1])
    np.testing.assert_array_equal(np.asarray(sensors.time_offset_ns)[:4], [0, 0, -2, 0])
    assert detector.numbering.numbers[~np.asarray(sensors.live)].tolist() == [11, 69]
    assert load_detector(detector) is detector
    assert load_settings(detector, wall={"specular": 1}).wall.specular == 1


def test_positions_alone_get_the_nearest_real_detectors_settings(folder):
    assert load_settings(folder / "tubes.csv").sensors.dark_rate_hz == 4200
    assert load_settings(toml(folder, '[sensors]\nfile = "tubes.csv"')).sensors.per_incident_photon
    array = toml(folder, "### Metadata ###\nMedium: ice\n### Modules ###\n0 0 0 0 0\n0 0 9 0 1\n", "array.geo")
    assert load_settings(array).medium.base == "ice"
    assert not load_settings(toml(folder, "[wall]\nspecular = 1")).sensors.per_incident_photon


def test_what_the_toml_says_of_the_tank_replaces_what_is_derived(folder):
    text = '[sensors]\nfile = "tubes.csv"\n[geometry]\nshape = "cylinder"\nradius_m = 2.5\nsensor_radius_m = 0.1'
    summary = summarise(load_settings(toml(folder, text)))
    assert (summary["radius_m"], summary["height_m"], summary["sensor_radius_m"]) == pytest.approx((2.5, 4, 0.1))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('base = "sk_like"', "did you mean 'sk-like'"),
        ('base = "tank.toml"', "leads back"),
        ('bse = "box"', "did you mean 'base'"),
        ("base = 3", "base"),
        ("version = 3\nnovelty = 1", "upgrade"),
        ("", "empty"),
        ('[sensors]\nfile = "tank.toml"', "not a list of sensors"),
        ('[sensors]\nfile = "absent.csv"', "absent.csv: no such file"),
        ('[sensors]\nunit = "cm"', "give both"),
        ('[sensors]\nfile = "tubes.csv"\nunit = "cm"', "the name says m"),
        ('[sensors]\nfile = "tubes.csv"\ncolumns = {w = 1}', "unknown key 'w'"),
        ('[sensors]\nper_sensor = "tubes.csv"', "no column"),
        ('[sensors]\nfile = "tubes.csv"\n[geometry]\nsensors = 9', "does not apply"),
        ('[sensors]\nfile = "tubes.csv"\n[geometry]\nsensor_radius_m = 2', "would overlap"),
        ('[sensors]\nfile = "tubes.csv"\n[geometry]\nshape = "cylinder"\nradius_m = 1', "outside the cylinder"),
        ('[medium]\nmie_m = {file = "tubes.csv"}', "wavelength_nm"),
    ],
)
def test_a_bad_toml_is_refused(folder, text, message):
    with pytest.raises(InputError, match=message):
        place(load_settings(toml(folder, text)))


def test_a_missing_efficiency_is_counted_in_a_warning(tmp_path):
    (tmp_path / "gains.csv").write_text("sensor,efficiency,masked\n0,,0\n1,,1\n2,0.9,0\n")
    with pytest.warns(InputWarning, match="1 sensors that are not masked have no efficiency"):
        load_settings("box", sensors={"per_sensor": tmp_path / "gains.csv"})


def test_a_chain_of_bases_has_a_limit(tmp_path):
    for link in range(20):
        toml(tmp_path, f'base = "{link + 1}.toml"' if link < 19 else 'base = "box"', f"{link}.toml")
    assert load_settings(tmp_path / "4.toml").geometry.shape == "box"
    with pytest.raises(InputError, match="limit of 16"):
        load_settings(tmp_path / "3.toml")


def test_the_command_says_what_it_understood_and_assumed(folder, capsys):
    describe(str(folder / "tubes.csv"), as_json=True)
    summary = json.loads(capsys.readouterr().out)
    assert (summary["shape"], summary["sensors"], summary["axis"]) == ("cylinder", 60, [0, 1, 0])
    assert [summary["radius_m"], summary["height_m"], *summary["centre_m"]] == pytest.approx([2, 4, 0, 0, -100])
    describe(str(folder / "tubes.csv"))
    text = capsys.readouterr().out
    assert "cylinder, radius 2 m, height 4 m" in text
    assert "those of super-k" in text


def test_listing_the_presets_does_not_start_jax():
    script = "import sys; from lumigrad.cli.detector import detector; detector(); assert 'jax' not in sys.modules"
    listing = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout
    assert "orca-like" in listing
