"""The files of KM3NeT, Prometheus and graphnet: made here, and as the experiments wrote them."""

import math
import sqlite3
from contextlib import closing

import made_files
import numpy as np
import pyarrow.csv
import pyarrow.parquet
import pytest
import uproot

import lumigrad as lg
from lumigrad.io.events.foreign.truth import leading_lepton, tracks_of

pytestmark = pytest.mark.filterwarnings("ignore::lumigrad.InputWarning")
NAMES = ["km3net.root", "prometheus.parquet", "graphnet.db"]


def assert_hits(events, made):
    assert len(events) == len(made.sensor)
    for number in [*range(len(events)), 0]:
        hits = events.hits(number)
        np.testing.assert_array_equal(hits.sensor, made.sensor[number])
        np.testing.assert_array_equal(hits.charge_pe, made.charge_pe[number])
        np.testing.assert_array_equal(hits.time_ns, made.time_ns[number])


def change(path, script):
    with closing(sqlite3.connect(path)) as database:
        database.executescript(script)


@pytest.mark.parametrize(
    ("name", "direction", "t0_ns", "run", "event_id"),
    [
        ("km3net.root", (0, 0, -1), 500, 5971, 3),
        ("prometheus.parquet", (1, 0, 0), 0, 853, 2),
        ("graphnet.db", (0, 0, -1), math.nan, 140000, 30),
    ],
)
def test_hits_truth_and_numbers(tmp_path, name, direction, t0_ns, run, event_id):
    made = made_files.MAKERS[name](tmp_path / name, events=45)
    with lg.read_events(made.path, detector=made.detector) as events:
        assert_hits(events, made)
        (muon,) = events.truth(2)
        assert (events.identity(2).run, events.identity(2).event_id) == (run, event_id)
    assert (muon.kind, muon.position_m) == ("mu", (1, 2, 3))
    assert muon.total_energy_mev == pytest.approx(50_000)
    assert (*muon.direction, muon.t0_ns) == pytest.approx((*direction, t0_ns), nan_ok=True)


@pytest.mark.parametrize("name", NAMES)
def test_with_no_geometry_the_sensors_are_those_with_hits(tmp_path, name):
    made = made_files.MAKERS[name](tmp_path / name, hits=3)
    with lg.read_events(made.path) as events:
        with pytest.warns(lg.InputWarning, match=f"just the {len(np.unique(made.sensor))} sensors"):
            detector = events.detector
        position_m = detector.frame.point_to_user(detector.geometry.positions_m())
        true_m = made_files.TUBES_M if name == "km3net.root" else made_files.MODULES_M
        np.testing.assert_allclose(position_m[events.hits(1).sensor], true_m[made.sensor[1]], atol=1e-4)
        events.detector_for(made.detector)
        assert_hits(events, made)


def test_sensors_that_one_file_has_hits_on_do_not_serve_another(tmp_path):
    paths = [made_files.graphnet(tmp_path / f"{hits}.db", hits=hits).path for hits in (3, 20)]
    with lg.read_events(paths, detector="icecube-like") as events, pytest.raises(lg.InputError, match="another file"):
        events.check(events.detector_for("icecube-like"))


def test_raw_hits_get_the_offsets_of_a_detx_and_a_charge(tmp_path):
    made = made_files.km3net(tmp_path / "raw.root", raw=True)
    toml = tmp_path / "orca.toml"
    toml.write_text('[sensors]\nfile = "raw.detx"\ndark_rate_hz = 5000\n')
    for given, dark_rate_hz in ((made.detector, 7000), (toml, 5000)):
        with lg.read_events(made.path, detector=given) as events:
            assert_hits(events, made)
            detector = events.detector_for(given)
        assert (len(detector.geometry), detector.sensors.dark_rate_hz) == (36, dark_rate_hz)
    with lg.read_events(made.path) as events:
        with pytest.warns(lg.InputWarning, match="times are raw"):
            events.hits(0)
        assert events.detector is None
    with lg.read_events(made.path, detector="orca-like") as events, pytest.raises(lg.InputError, match=r"raw.*\.detx"):
        events.detector_for("orca-like")


@pytest.mark.parametrize("label", ["dom_id", "other"])
def test_a_table_of_tubes_is_matched_by_channel_or_else_by_position(tmp_path, label):
    made = made_files.km3net(tmp_path / "a.root")
    tube = np.arange(36)[::-1]
    sway_m = 0.15 if label == "dom_id" else 0
    rows = np.c_[tube + 100, made_files.TUBES_M[tube] + sway_m, made_files.MODULE_IDS[tube // 3], tube % 3]
    np.savetxt(tmp_path / "tubes.csv", rows, "%.12g", ",", header=f"sensor,x_m,y_m,z_m,{label},channel", comments="")
    with lg.read_events(made.path, detector=tmp_path / "tubes.csv") as events:
        assert_hits(events, made._replace(sensor=made.sensor + 100))


def test_the_detx_of_another_run_is_noticed(tmp_path):
    made = made_files.km3net(tmp_path / "a.root")
    text = made.detector.read_text()
    made.detector.write_text(text.replace(" 20.0 ", " 23.0 "))
    with lg.read_events(made.path, detector=made.detector) as events, pytest.warns(lg.InputWarning, match="0.5 m from"):
        assert_hits(events, made)
    made.detector.write_text(text.replace("808000500", "1"))
    with lg.read_events(made.path, detector=made.detector) as events, pytest.raises(lg.InputError, match="808000500"):
        list(events)


def test_an_online_file_is_named_for_what_it_is(tmp_path):
    with uproot.recreate(tmp_path / "online.root") as file:
        file.mktree("KM3NET_EVENT", {"size": "int32"})
    with pytest.raises(lg.InputError, match="give an offline file"):
        lg.read_events(tmp_path / "online.root")


def test_depths_meet_icecubes_own_frame_and_no_other(tmp_path):
    made = made_files.graphnet(tmp_path / "a.db")
    made_files.write_geo(made.detector, depth_m=1948.07)
    with lg.read_events(made.path, detector=made.detector) as events, pytest.warns(lg.InputWarning, match="-1948.07"):
        assert_hits(events, made)
        assert events.truth(0)[0].position_m == pytest.approx((1, 2, 3 - 1948.07))
    made_files.write_geo(made.detector, depth_m=2)
    with lg.read_events(made.path, detector=made.detector) as events, pytest.raises(lg.InputError, match="is 2 m from"):
        events.hits(0)


def test_prometheus_events_without_light(tmp_path):
    def photons(value):
        return dict.fromkeys(("sensor_pos_x", "sensor_pos_y", "sensor_pos_z", "t"), value)

    rows = [photons([5.0]), photons([]), photons([-1.0]), None, photons([5.0]) | {"t": [1.0, 2.0]}]
    pyarrow.parquet.write_table(pyarrow.table({"total": rows}), tmp_path / "a.parquet", row_group_size=2)
    (tmp_path / "a.geo").write_text("Medium: ice\n### Modules ###\n5 5 5 1 1\n5 5 15 1 2\n")
    with lg.read_events(tmp_path / "a.parquet", detector=tmp_path / "a.geo") as events:
        assert [len(event.hits) for event in events[:4]] == [1, 0, 0, 0]
        with pytest.raises(lg.InputError, match="event 4: its lists of photons differ"):
            events.hits(4)


def test_prometheus_photons_stay_on_disk_while_the_truth_is_read(tmp_path):
    made = made_files.prometheus(tmp_path / "a.parquet", events=16, hits=33_000)
    with lg.read_events(made.path, detector=made.detector) as events:
        before = pyarrow.total_allocated_bytes()
        held = [pyarrow.total_allocated_bytes() - before for _ in events]
    assert max(held) < 1.5 * held[0]


def test_a_database_with_several_tables_and_no_index(tmp_path):
    made = made_files.graphnet(tmp_path / "a?#%.db")
    change(made.path, 'CREATE TABLE "cl""ean" AS SELECT * FROM pulses WHERE event_no != 20')
    before = made.path.read_bytes()
    with pytest.raises(lg.InputError, match=r"several tables of pulses.*--tree"):
        lg.read_events(made.path)
    with lg.read_events(made.path, tree='cl"ean', detector=made.detector) as events:
        assert [len(event.hits) for event in events] == [20, 0, 20]
    assert made.path.read_bytes() == before


@pytest.mark.parametrize(
    ("setting", "message"),
    [("dom_x = NULL", "no finite position"), ("charge = 'x'", "no number"), ("event_no = 1.5", "no whole number")],
)
def test_bad_cells_of_a_database(tmp_path, setting, message):
    made = made_files.graphnet(tmp_path / "a.db")
    change(made.path, f"UPDATE pulses SET {setting} WHERE rowid = 30")
    with pytest.raises(lg.InputError, match=message), lg.read_events(made.path) as events:
        list(events)


def test_a_neutrino_stands_for_its_lepton_only_in_a_charged_current():
    place = {"position_x": 0, "position_y": 0, "position_z": 0, "zenith": 1, "azimuth": 2, "energy": 10}

    def kinds(**row):
        return [one.kind for one in leading_lepton(tracks_of(place | row))]

    assert kinds(pid=12, interaction_type=1) == ["e"]
    assert kinds(pid=-13, interaction_type=-1) == ["mu"]
    assert kinds(pid=14, interaction_type=2, energy_track=5) == kinds(pid=16, interaction_type=1) == []
    assert kinds(pid=14, interaction_type=1, energy_track=-1) == kinds(pid=None) == []
    neutrino = dict.fromkeys((f"initial_state_{name}" for name in ("x", "y", "z", "zenith", "azimuth")), 0)
    row = neutrino | {"initial_state_type": 14, "initial_state_energy": 10, "interaction": 1, "bjorken_y": 0.25}
    assert leading_lepton(tracks_of(row))[0].total_energy_mev == pytest.approx(7500)


@pytest.mark.parametrize(
    ("name", "geometry", "converted"),
    [
        ("mcv6.0.*.root", "originals/D_ORCA006_*.detx", "orca6_mc_muons"),
        ("KM3-230213A_allhits.root", "km3_230213a/sensors.csv", "km3_230213a"),
        ("example_photons.parquet", "icecube_mc_cascades/sensors.csv", "icecube_mc_cascades"),
    ],
)
def test_real_files_agree_with_their_conversions(samples, name, geometry, converted):
    folder = samples / "telescopes"
    table = pyarrow.parquet.read_table(folder / converted / "hits.parquet")
    expected = np.column_stack([table[name].to_numpy() for name in ("event", "sensor", "time_ns")])
    with lg.read_events(next(folder.glob(f"originals/{name}")), detector=next(folder.glob(geometry))) as events:
        read = list(events)
    found = np.vstack([np.c_[np.full(len(one.hits), one.number), one.hits.sensor, one.hits.time_ns] for one in read])
    np.testing.assert_allclose(found[np.lexsort(found.T[::-1])], expected[np.lexsort(expected.T[::-1])], 0, 0.006)
    assert all(np.all((one.hits.charge_pe > 0) & (one.hits.charge_pe < 1e3)) for one in read)
    for event, row in zip(read, pyarrow.csv.read_csv(folder / converted / "reference.csv").to_pylist(), strict=True):
        assert len(event.truth) == (row["reference"] == "truth")
        for lepton in event.truth:
            assert lepton.energy_mev == pytest.approx(row["energy_mev"], abs=1)
            place = [row[name] for name in ("x_m", "y_m", "z_m", "t0_ns")]
            assert (*lepton.position_m, lepton.t0_ns) == pytest.approx(place, abs=1e-3)


def test_real_raw_hits_and_databases_have_their_counts(samples):
    def counts(name, detector=None):
        with lg.read_events(next(samples.glob(f"telescopes/originals/{name}")), detector=detector) as events:
            return {event.identity.event_id: len(event.hits) for event in events}

    detx = samples / "telescopes/originals/km3net_offline.detx"
    assert list(counts("km3net_offline.root", detx).values()) == [176, 125, 318, 157, 83, 60, 71, 84, 255, 105]
    assert counts("oscNext_*.db") == dict(enumerate([9, 9, 12, 11, 15]))
    found = counts("prometheus-events.db")
    assert (len(found), sum(found.values()), found[20], found[430]) == (50, 1872, 26, 63)
