"""Event files of every format."""

import math
from pathlib import Path

import h5py
import numpy as np
import pytest
import uproot

from lumigrad.detector.presets import preset
from lumigrad.errors import InputError, InputWarning
from lumigrad.io import limits
from lumigrad.io.detectors.store import fingerprint
from lumigrad.io.events import event_file, sorted_hits
from lumigrad.io.events.formats import read_events, write_events
from lumigrad.io.results.track_tables import read_truth
from lumigrad.io.tables.table import write_table
from lumigrad.particles import Particle
from lumigrad.sensors.hits import Hits
from lumigrad.simulation.event import Event

DATA = Path(__file__).parents[3] / "shared" / "data"
CLOCK_NS = 8_330_867_200.0
OUTPUTS = [("a.h5", "lumigrad"), ("a.h5", "watchmal"), ("a.csv", "lumigrad"), ("a.parquet", "lumigrad")]
pytestmark = pytest.mark.filterwarnings("ignore:.*events with no hits")


@pytest.fixture(scope="module")
def detector():
    return preset("box", geometry={"sensors": 100})


def made(sizes=(0, 3, 0, 0, 1, 40)):
    rng = np.random.default_rng(0)
    return [
        Event(
            number,
            Hits(np.arange(size), rng.uniform(0, 9, size), CLOCK_NS + rng.uniform(0, 99, size)),
            (
                Particle(
                    ("mu", "e", "gamma")[number % 3], 100.0 + number, (1.0, -2.0, 0.5), (0.36, 0.48, -0.8), CLOCK_NS
                ),
            ),
        )
        for number, size in enumerate(sizes)
    ]


def assert_same_hits(found, expected):
    assert [event.number for event in found] == [event.number for event in expected]
    for one, other in zip(found, expected, strict=True):
        for name in ("sensor", "charge_pe", "time_ns"):
            np.testing.assert_array_equal(getattr(one.hits, name), getattr(other.hits, name))


@pytest.mark.parametrize(("name", "layout"), OUTPUTS)
def test_a_large_clock_and_empty_events_survive_every_writer(tmp_path, monkeypatch, name, layout):
    monkeypatch.setattr(event_file, "BLOCK", 150)
    write_events(tmp_path / name, iter(made()), layout=layout)
    with read_events((tmp_path / name).rename(tmp_path / "no_suffix")) as events:
        assert_same_hits(events, made())
        assert_same_hits([*events[1:5:3], events[-1]], [made()[n] for n in (1, 4, 5)])


@pytest.mark.parametrize(("name", "layout"), OUTPUTS)
@pytest.mark.parametrize("count", [0, 2])
def test_no_light_writes_the_whole_schema(tmp_path, name, layout, count):
    write_events(tmp_path / name, made([0] * count), layout=layout)
    with read_events(tmp_path / name) as events:
        assert [len(event.hits) for event in events] == [0] * count * name.endswith(".h5")


def test_our_file_keeps_truth_detector_and_origin(tmp_path, monkeypatch, detector):
    monkeypatch.setattr(event_file, "BLOCK", 150)
    events = made()
    events[1:3] = Event(1, events[1].hits), Event(2, events[2].hits, events[1].truth + events[2].truth)
    write_events(tmp_path / "a.h5", events, detector, seed=7, origin="by hand")
    with read_events(tmp_path / "a.h5") as found:
        assert [event.truth for event in found] == [event.truth for event in events]
        assert (found.seed, found.origin, fingerprint(found.detector)) == (7, "by hand", fingerprint(detector))


def test_watchmal_has_total_energy_centimetres_and_a_polar_y_axis(tmp_path):
    write_events(tmp_path / "a.h5", made(), layout="watchmal")
    with h5py.File(tmp_path / "a.h5") as file:
        assert file["event_hits_index"][:].tolist() == [0, 0, 3, 3, 3, 4]
        assert file["labels"][:3].tolist() == [2, 1, 0]
        assert file["energies"][0] == pytest.approx([205.658], abs=1e-3)
        assert file["positions"][0].tolist() == [[100, -200, 50]]
        assert file["angles"][0] == pytest.approx([math.acos(0.48), math.atan2(-0.8, 0.36)])
    assert [truth[0].energy_mev for truth in read_truth(tmp_path / "a.h5").values()] == pytest.approx(range(100, 106))


@pytest.mark.skipif(not DATA.exists(), reason="the reference data is not here")
@pytest.mark.parametrize("name", ["events/mixed", "wcsim/hyperk_mu_1gev"])
def test_real_watchmal_truth_equals_its_table(name):
    assert_same_truth(DATA / f"{name}.h5", DATA / f"{name}.truth.csv")


def test_watchmal_truth_that_we_did_not_write_equals_its_table(tmp_path):
    """The file has the types and shapes of WatChMaL's converter. Event 2 is labelled "other", and has no truth."""
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["event_hits_index"] = np.arange(4)
        file["hit_pmt"] = np.int32([5, 6, 7, 8])
        file["hit_charge"] = file["hit_time"] = np.float32([1, 2, 3, 4])
        file["labels"] = np.int32([2, 1, 5, 0])
        file["energies"] = np.float32([[1105.658], [300.511], [700], [50]])
        file["positions"] = np.float32([[[100, -250, 30]], [[0, 0, 1200]], [[0, 0, 0]], [[-5, 6, 7]]])
        file["angles"] = np.float32(np.radians([[0, 0], [90, 90], [10, 10], [120, 180]]))
    (tmp_path / "a.csv").write_text(
        "event,particle,energy_mev,x_m,y_m,z_m,dir_x,dir_y,dir_z\n"
        "0,mu,1000,1,-2.5,0.3,0,1,0\n"
        "1,e,300,0,0,12,0,0,1\n"
        "3,gamma,50,-0.05,0.06,0.07,-0.866,-0.5,0\n"
    )
    assert_same_truth(tmp_path / "a.h5", tmp_path / "a.csv")


def assert_same_truth(event_path, table_path):
    found, expected = read_truth(event_path), read_truth(table_path)
    assert found.keys() == expected.keys()
    for (one,), (other,) in zip(found.values(), expected.values(), strict=True):
        assert one.kind == other.kind
        numbers = [[p.energy_mev, *p.position_m, *p.direction] for p in (one, other)]
        assert numbers[0] == pytest.approx(numbers[1], abs=1e-3)


def test_unsorted_rows_in_a_root_tree_with_the_users_names_and_units(tmp_path, monkeypatch):
    monkeypatch.setattr(sorted_hits, "BLOCK", 7)
    order = np.random.default_rng(1).permutation(44)
    sensor, charge, time = (column[order] for column in event_file.joined_hits(made()))
    columns = {"trig": np.repeat([1, 4, 5], [3, 1, 40])[order], "PMT": sensor, "Q": charge, "tdc": time * 1000}
    with uproot.recreate(tmp_path / "a.root") as file:
        file.mktree("hits", columns)
        file.mktree("meta", {"run": np.arange(1)})
    with pytest.raises(InputError, match="found hits, meta; name the tree"):
        read_events(tmp_path / "a.root")
    with pytest.raises(InputError, match="--column event=NAME"):
        read_events(tmp_path / "a.root", tree="hits")
    with pytest.warns(InputWarning, match="reach 5, but 3 of them"):
        events = read_events(
            tmp_path / "a.root", columns={"event": "trig", "time": "tdc"}, units={"time": "ps"}, tree="hits"
        )
    for found, expected in zip(events, made(), strict=True):
        np.testing.assert_array_equal(found.hits.charge_pe, expected.hits.charge_pe)
        np.testing.assert_allclose(found.hits.time_ns, expected.hits.time_ns, rtol=0, atol=1e-5)


def test_bad_hits_reach_the_fit_and_an_assumed_unit_is_said(tmp_path):
    (tmp_path / "a.csv").write_text("event,sensor,charge,time\n0,1,-1,5\n0,2,1,\n0,3,1,nan\n")
    with pytest.warns(InputWarning, match="ns is assumed"):
        hits = read_events(tmp_path / "a.csv")[0].hits
    assert hits.charge_pe.tolist() == [-1, 1, 1] and np.isnan(hits.time_ns).tolist() == [False, True, True]


def test_a_clock_too_large_for_its_float32_is_said(tmp_path):
    write_table(tmp_path / "a.parquet", {"event": [0], "sensor": [0], "q": [1], "time_ns": np.float32([CLOCK_NS])})
    with pytest.warns(InputWarning, match="steps of 512 ns"):
        read_events(tmp_path / "a.parquet")


@pytest.mark.parametrize(("name", "layout"), OUTPUTS)
def test_a_sensor_beyond_the_detector_is_refused_with_its_event(tmp_path, detector, name, layout):
    write_events(tmp_path / name, made([2, 0, 500, 1]), layout=layout)
    with read_events(tmp_path / name) as events:
        events.check(detector, range(2))
        with pytest.raises(InputError, match=r"event 2: sensor \d+ is not in the detector"):
            events.check(detector)


@pytest.mark.parametrize(("name", "layout"), [*OUTPUTS, ("a.root", None)])
def test_a_truncated_file_is_refused_on_opening(tmp_path, name, layout):
    path = tmp_path / name
    if layout:
        write_events(path, made(), layout=layout)
    else:
        with uproot.recreate(path) as file:
            file.mktree("hits", dict.fromkeys(["event", "sensor", "charge_pe", "time_ns"], np.arange(9)))
    path.write_bytes(path.read_bytes()[:-25])
    with pytest.raises(InputError, match="cut"):
        read_events(path)


def test_damage_inside_the_hits_is_found_by_the_check(tmp_path, detector):
    write_events(tmp_path / "a.h5", made())
    with h5py.File(tmp_path / "a.h5") as file:
        offset = file["hits/time_ns"].id.get_chunk_info(0).byte_offset
    with open(tmp_path / "a.h5", "r+b") as raw:
        raw.seek(offset + 30)
        raw.write(b"damage")
    with read_events(tmp_path / "a.h5") as events, pytest.raises(InputError, match="damaged"):
        events.check(detector)


@pytest.mark.parametrize(
    ("name", "values", "message"),
    [
        ("event_hits_index", [0, 3, 2], "event 1: the index of hits"),
        ("event_hits_index", [0, 99], "event 1: the index of hits"),
        ("event_hits_index", [1, 4], "event 0: the index of hits"),
        ("hit_time", [1.0], r"'hit_time' is float64 of shape \(1,\)"),
        ("hit_pmt", [0.5] * 44, "should be whole numbers"),
        ("hit_charge", None, "'hit_charge' is missing"),
    ],
)
def test_inconsistent_hdf5_is_refused(tmp_path, name, values, message):
    write_events(tmp_path / "a.h5", made(), layout="watchmal")
    with h5py.File(tmp_path / "a.h5", "r+") as file:
        del file[name]
        if values:
            file[name] = values
    with pytest.raises(InputError, match=message):
        read_events(tmp_path / "a.h5")


def test_a_newer_format_is_refused(tmp_path):
    write_events(tmp_path / "a.h5", made())
    with h5py.File(tmp_path / "a.h5", "r+") as file:
        file.attrs["format_version"] = 99
    with pytest.raises(InputError, match="upgrade lumigrad"):
        read_events(tmp_path / "a.h5")


def test_limits(tmp_path, monkeypatch):
    write_events(tmp_path / "a.h5", made())
    monkeypatch.setattr(limits, "HITS_PER_EVENT", limits.HITS_PER_EVENT._replace(most=39))
    with pytest.raises(InputError, match="event 5: 40 hits in one event is more than the limit of 39"):
        read_events(tmp_path / "a.h5")
