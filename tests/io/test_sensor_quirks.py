"""What experiments' own lists of sensors hold besides positions, and event files in place of such lists."""

import json
import warnings

import numpy as np
import pytest

import lumigrad as lg
from lumigrad.cli.main import run
from lumigrad.detector.summary import summarise
from lumigrad.geometry import patterns
from lumigrad.io.detectors.file import load_settings
from lumigrad.io.detectors.sensor_files import read_sensor_file
from lumigrad.io.detectors.store import fingerprint
from lumigrad.io.tables.table import write_table

WALL_M = patterns.on_cylinder(60, 0.25, 2, 4)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def table(position_m=WALL_M, **more):
    write_table("a.csv", dict(zip(("x_m", "y_m", "z_m"), position_m.T, strict=True)) | more)
    return "a.csv"


def text(content, name="a.txt"):
    with open(name, "w") as file:
        file.write(content)
    return name


def assumed(source):
    return " | ".join(summarise(load_settings(source))["assumptions"])


def marked(usual, odd):
    return [odd if row in (3, 7) else usual for row in range(len(WALL_M))]


@pytest.mark.parametrize(
    ("name", "usual", "odd"),
    [
        ("status", "ON", "off"),
        ("PMT State", "", "Dead"),
        ("HV", "on", "off"),
        ("is_alive", 1.0, 0.0),
        ("enabled", "TRUE", "FALSE"),
        ("bad_channel", "n", "y"),
        ("masked", 0, 1),
    ],
)
def test_a_clear_status_column_masks_its_sensors(name, usual, odd):
    path = table(sensor=np.arange(100, 160), **{name: marked(usual, odd)})
    assert load_settings(path).sensors.masked == (103, 107) and "not read" not in assumed(path)
    assert load_settings(text(f'sensors = {{file = "{path}", masked = [101]}}')).sensors.masked == (101, 103, 107)
    separate = text(f'geometry.sensors = 200\nsensors.per_sensor = "{path}"')
    assert load_settings(separate).sensors.masked == (103, 107)


@pytest.mark.parametrize(
    ("name", "usual", "odd"),
    [("status", 1, 0), ("status", "ON", "tripped"), ("shield", "on", "off"), ("in_run_2", 1, 0), ("efficiency", 1, 0)],
)
def test_an_unclear_column_is_named_and_masks_nothing(name, usual, odd):
    path = table(**{name: marked(usual, odd)})
    assert load_settings(path).sensors.masked == ()
    assert f"{name} was not read" in assumed(path).replace("'", "")


def test_the_user_can_say_what_a_status_means():
    table(status=marked(0, 1))
    toml = 'sensors = {{file = "a.csv", columns = {{{} = "status"}}}}'
    assert load_settings(text(toml.format("masked"))).sensors.masked == (3, 7)
    assert len(load_settings(text(toml.format("live"))).sensors.masked) == 58
    table(status=marked(0, 5))
    with pytest.raises(lg.InputError, match=r"line 5, column 'status'.*neither true nor false"):
        load_settings(text(toml.format("live")))


def test_small_tubes_get_a_dark_rate_for_their_area_unless_it_is_given():
    path = table(sensor_radius_m=np.full(60, 0.0254))
    assert load_settings(path).sensors.dark_rate_hz == 42 and "42 Hz" in assumed(path)
    given = text('sensors = {file = "a.csv", dark_rate_hz = 7}')
    assert load_settings(given).sensors.dark_rate_hz == 7 and "dark" not in assumed(given)
    based = text('base = "super-k"\nsensors.file = "a.csv"')
    assert load_settings(based).sensors.dark_rate_hz == 4200 and "4200 Hz is the base's" in assumed(based)
    assert load_settings(table()).sensors.dark_rate_hz == 4200 and "dark" not in assumed(path)


def test_twin_sensors_are_kept_and_change_neither_the_tank_nor_the_radius():
    alone = summarise(load_settings(table()))
    twins = summarise(load_settings(table(WALL_M[[*range(60), 17, 17, 30]])))
    assert (twins["sensors"], twins["sensor_radius_m"]) == (63, alone["sensor_radius_m"])
    assert twins["radius_m"] == pytest.approx(alone["radius_m"], abs=1e-3)
    assert "sensors 17 and 60 are in the same place, and 3 more" in twins["assumptions"][0]
    with pytest.raises(lg.InputError, match="sensors 60 and 61 are in the same place"):
        load_settings(table(np.vstack([WALL_M, np.zeros((20, 3))])))


@pytest.mark.parametrize(("strings", "tubes", "scale"), [(6, 31, 1), (1, 24, 1), (4, 16, 100)])
def test_strings_of_modules_with_many_tubes_are_an_open_array(strings, tubes, scale):
    modules_m = patterns.on_strings(strings, 20, 18, 9)
    position_m = (modules_m[:, None] + patterns.on_sphere(tubes, 0.2)).reshape(-1, 3)
    write_table("a.csv", dict(zip("xyz", scale * position_m.T, strict=True)))
    summary = summarise(load_settings("a.csv"))
    assert (summary["shape"], summary["axis"]) == ("strings", [0, 0, 1])
    np.testing.assert_allclose(read_sensor_file("a.csv").position_m, position_m, atol=1e-9)


def test_rat_pac_tubes_are_numbered_by_channel_unless_the_user_says_otherwise():
    ratdb = '{{name: "PMTINFO", x: [0, 1000, 2000], y: [0, 0, 0], z: [0, 0, 0], channel_number: {}}}'
    found = read_sensor_file(text(ratdb.format([16, 4, 9])))
    assert (found.numbers.tolist(), found.position_m[:, 0].tolist()) == ([4, 9, 16], [1, 2, 0])
    assert "hitPMTID" in found.assumptions[0]
    by_id = read_sensor_file("a.txt", columns={"sensor": "pmt_id"})
    assert (by_id.numbers.tolist(), by_id.position_m[:, 0].tolist(), by_id.assumptions) == ([0, 1, 2], [0, 1, 2], ())
    unwired = read_sensor_file(text(ratdb.format([16, -1, 9])))
    assert unwired.numbers.tolist() == [0, 1, 2] and "channel_number was not read" in unwired.assumptions[0]


@pytest.mark.parametrize(("stated", "radius_m"), [("30", 0.165), ("30.0", 0.165), ("21", 0.21)])
def test_the_radius_that_prometheus_writes_by_default_is_not_believed(stated, radius_m):
    geo = text(f"### Metadata ###\nMedium:\tice\nDOM Radius [cm]:\t{stated}\n### Modules ###\n0 0 0 1 1\n0 0 17 1 2\n")
    assert summarise(load_settings(geo))["sensor_radius_m"] == radius_m
    assert ("30 cm" in assumed(geo)) == (stated != "21")


def test_wcsim_veto_tubes_are_of_type_2_and_take_no_part_if_they_look_outward():
    header = "Detector radius & height 1 1\nType 1 ID PMT number & size 1 25.4\nType 2 ID PMT number & size 2 4\n"
    rows = "1 0 1 0 0 500 0 0 1 2\n2 1 1 0 50 900 0 0 1 10\n1 2 1 0 90 510 0 0 1 10\n"
    found = read_sensor_file(text(header + rows))
    assert (found.numbers.tolist(), found.ignored.tolist(), found.radius_m.tolist()) == ([0, 1], [2], [0.254, 0.04])
    with pytest.raises(lg.InputError, match="not a location"):
        read_sensor_file(text(header + rows.replace(" 10\n", " 9\n")))


def test_an_event_file_serves_as_a_detector_and_saturation_survives_every_way(capsys):
    geometry = {"radius_m": 2, "height_m": 4, "sensors": 60, "centre_m": [1, 0, 0]}
    detector = lg.load_detector("super-k", geometry=geometry, sensors={"saturation_pe": 25.5, "masked": [7]})
    lg.write_events("events.h5", [], detector)
    assert run(["detector", "events.h5", "-o", "saved.toml"]) == 0
    assert "saturation at 25.5 pe" in capsys.readouterr().out
    with warnings.catch_warnings(action="error", category=lg.InputWarning):
        for source in ("events.h5", "saved.toml", text('base = "events.h5"')):
            assert fingerprint(lg.load_detector(source)) == fingerprint(detector)
            assert run(["detector", source, "--json"]) == 0
            assert json.loads(capsys.readouterr().out)["optics"]["saturation_pe"] == 25.5
    layout = lg.load_detector(text('base = "sk-like"\nsensors.file = "events.h5"'))
    assert layout.sensors.response.saturation_pe is None and np.flatnonzero(~layout.sensors.live).tolist() == [7]
    found_m, expected_m = (one.frame.point_to_user(one.geometry.positions_m()) for one in (layout, detector))
    np.testing.assert_allclose(found_m, expected_m, atol=1e-5)
    lg.write_events("bare.h5", [])
    with pytest.raises(lg.InputError, match="holds no detector"):
        lg.load_detector("bare.h5")
