"""WCSim's ROOT files: made here in several versions, and as WCSim wrote them."""

import json
import math

import made_files
import numpy as np
import pytest
from made_wcsim import CLASSES, EARLY_CLASSES, NO_TRIGGER, trigger, tubes, write_wcsim

import lumigrad as lg
from lumigrad.io.detectors.sensor_files import read_sensor_file
from lumigrad.io.events.foreign.wcsim import OUTER

POSITION_M, FACING = made_files.sphere_of_tubes(60, 3.0)
ONE_TYPE = {"fWCNumPMT": 60, "fWCPMTRadius": 25.4, "fPMTArray": tubes(POSITION_M, FACING)}
HYBRID = {
    **{"fWCNumPMT": 40, "fWCPMTRadius": 25.4, "fPMTArray": tubes(POSITION_M[:40], FACING[:40])},
    **{"fWCNumPMT2": 20, "fWCPMTRadius2": 4, "fPMTArray2": tubes(POSITION_M[40:], FACING[40:], 7)},
    "fODWCNumPMT": 5,
}
TRACKS = {  # The beam, a proton, a decay electron, a neutrino, a mu+, a copy of it, and a neutron at rest.
    "fIpnu": [14, 2212, 11, 14, -13, -13, 2112],
    "fFlag": [-1, 0, 0, 0, 0, 0, 0],
    "fId": [0, 3, 9, 2, 1, 0, 4],
    "fParenttype": [0, 0, -13, 0, 0, 0, 0],
    "fE": [900, 1038.272, 30, 50, 605.6584, 605.6584, 939.565],
    "fDir": [[0, 0, 1]] * 7,
    "fStart": [[10, 20, 30]] * 7,
    "fTime": [0, 2, 2000, 0, 2, 2, 0],
}
TWO_TRIGGERS = [
    trigger(25.75, [1, 40], [1.5, 2], [951, 960], event=17, fTracks=TRACKS),
    trigger(2025.25, [7], [3], [955], event=17),
]


def only_event(tmp_path, event, geometry=ONE_TYPE, **how):
    with lg.read_events(write_wcsim(tmp_path / "wcsim.root", geometry, [event], **how)) as events:
        (found,) = events
    return found


@pytest.mark.parametrize("member_by_member", [False, True])
def test_all_triggers_and_both_tube_types_are_on_the_first_triggers_clock(tmp_path, member_by_member):
    event = {
        "wcsimrootevent": TWO_TRIGGERS,
        "wcsimrootevent2": [trigger(30.75, [1, 20], [1, 1], [950, 951])],
        "wcsimrootevent_OD": [trigger(20.75, [2], [4], [950])],
    }
    options = {"DetectorName": "Hybrid", "TriggerOffset": 950}
    path = write_wcsim(tmp_path / "a.root", HYBRID, [event], options, member_by_member=member_by_member)
    with lg.read_events(path) as events:
        hits = events.hits(0)
        assert hits.sensor.tolist() == [0, 39, 6, 40, 59]
        assert hits.charge_pe.tolist() == [1.5, 2, 3, 1, 1]
        assert hits.time_ns.tolist() == [951, 960, 2954.5, 955, 956]
        assert [one.time_ns for one in events.triggers(0)] == [950, 2949.5]
        (outer,) = events.triggers(0, OUTER)
        assert (outer.hits.sensor.tolist(), outer.hits.time_ns.tolist()) == ([61], [945])
        assert (events.identity(0).run, events.identity(0).event_id) == (3, 17)
        assert events.origin == "WCSim Hybrid"


def test_the_truth_is_the_primaries_that_we_know_in_the_generators_order(tmp_path):
    options = {"DetectorName": "", "TriggerOffset": 500}
    muon, proton = only_event(tmp_path, {"wcsimrootevent": TWO_TRIGGERS}, options=options).truth
    assert (muon.kind, proton.kind) == ("mu", "proton")
    assert [muon.energy_mev, proton.energy_mev] == pytest.approx([500, 100], abs=1e-3)
    assert muon.position_m == pytest.approx((0.1, 0.2, 0.3))
    assert muon.t0_ns == 2 + 500 - 25.75
    assert lg.evaluate({}, [(muon, proton)]).failed == 1


def test_an_early_version_is_read_by_its_own_description(tmp_path):
    event = only_event(tmp_path, {"wcsimrootevent": TWO_TRIGGERS}, classes=EARLY_CLASSES, member_by_member=True)
    assert event.hits.time_ns.tolist() == [951, 960, 2955]  # Its triggers' times are whole.
    assert event.truth[0].t0_ns == 2 + 950 - 25


def test_members_may_move_and_be_added(tmp_path):
    digit = "TObject, int fTubeId, double[2] fNew, double fQ, float fT, vector<int> fPhotonIds"
    event = only_event(
        tmp_path, {"wcsimrootevent": TWO_TRIGGERS}, classes=CLASSES | {"WCSimRootCherenkovDigiHit": digit}
    )
    assert (event.hits.sensor.tolist(), event.hits.charge_pe.tolist()) == ([0, 39, 6], [1.5, 2, 3])


@pytest.mark.parametrize(
    "digit",
    ["TObject, float fCharge, double fT, int fTubeId", "TObject, vector<int> fIds, float fQ, double fT, int fTubeId"],
)
def test_a_version_that_cannot_be_read_is_refused_as_such(tmp_path, digit):
    with pytest.raises(lg.InputError, match=r"version 7 of the class 'WCSimRootCherenkovDigiHit' cannot.*fQ"):
        only_event(tmp_path, {"wcsimrootevent": TWO_TRIGGERS}, classes=CLASSES | {"WCSimRootCherenkovDigiHit": digit})


def test_events_with_no_trigger(tmp_path):
    assert len(only_event(tmp_path, {"wcsimrootevent": [NO_TRIGGER]}).hits) == 0
    late = {"wcsimrootevent": [NO_TRIGGER | {"fTracks": TRACKS}], "wcsimrootevent2": [trigger(9, [1], [1], [952])]}
    event = only_event(tmp_path, late, HYBRID)
    assert (event.hits.time_ns.tolist(), event.truth[0].t0_ns) == ([952], 2 + 950 - 9)
    everything = trigger(0, [1], [1], [12], fTriggerType=3, fTracks=TRACKS)
    event = only_event(tmp_path, {"wcsimrootevent": [everything]})
    assert (event.hits.time_ns.tolist(), event.truth[0].t0_ns) == ([12], 2)


def test_a_digit_never_lands_on_a_tube_of_another_type(tmp_path):
    with pytest.raises(lg.InputError, match=r"event 0.*tube 41.*from 1 to 40"):
        only_event(tmp_path, {"wcsimrootevent": [trigger(0, [41], [1], [950])]}, HYBRID)


def test_the_geometry_is_numbered_as_a_geofile(tmp_path):
    found = read_sensor_file(write_wcsim(tmp_path / "a.root", HYBRID, []))
    np.testing.assert_allclose(found.position_m, POSITION_M, atol=1e-6)
    assert found.numbers.tolist() == list(range(60))
    assert found.ignored.tolist() == list(range(60, 65))
    assert found.radius_m.tolist() == [0.254] * 40 + [0.04] * 20


def test_the_geometry_of_early_versions(tmp_path):
    mixed = ONE_TYPE | {"fWCPMTRadius": 254, "fPMTArray": ONE_TYPE["fPMTArray"] | {"fCylLoc": np.resize([1, 3], 61)}}
    found = read_sensor_file(write_wcsim(tmp_path / "a.root", mixed, [], classes=EARLY_CLASSES))
    assert (found.numbers[:2].tolist(), found.ignored[:2].tolist(), found.radius_m[0]) == ([0, 2], [1, 3], 0.254)
    with pytest.raises(lg.InputError, match="outer tubes over the inner ones"):
        read_sensor_file(write_wcsim(tmp_path / "b.root", mixed | {"fODWCNumPMT": 30}, []))
    with pytest.raises(lg.InputError, match="not numbered from 1 to 61"):
        read_sensor_file(write_wcsim(tmp_path / "c.root", ONE_TYPE | {"fWCNumPMT": 61}, []))


@pytest.mark.filterwarnings("error")
def test_the_file_carries_its_detector(tmp_path):
    with lg.read_events(made_files.wcsim(tmp_path / "a.root").path) as events:
        assert len(events.detector.geometry) == 60
        events.check(events.detector)


@pytest.mark.parametrize(
    ("name", "geofile"),
    [("superk_mu", "superk/geofile_SuperK.txt"), ("wcte_mu", "wcte/geofile_NuPRISMBeamTest_16cShort_mPMT.txt")],
)
def test_real_files_agree_with_wcsims_own_library(samples, name, geofile):
    path = samples / "wcsim" / "root" / f"{name}.root"
    answers = json.loads(path.with_suffix(".json").read_text())
    found, listed = read_sensor_file(path), read_sensor_file(samples / "wcsim" / geofile)
    assert len(found.numbers) == answers["geometry"]["wcsimrootevent"]["tubes"]
    np.testing.assert_array_equal(found.numbers, listed.numbers)
    np.testing.assert_allclose(found.position_m, listed.position_m, atol=1e-4)
    np.testing.assert_allclose(found.facing, listed.facing, atol=1e-3)
    np.testing.assert_allclose(found.radius_m, listed.radius_m)
    with lg.read_events(path) as events:
        for event, answer in zip(events, answers["events"], strict=True):
            expected = answer["triggers"]["wcsimrootevent"]
            first_ns = expected[0]["trigger_time_ns"]
            assert event.identity.event_id == answer["event"]
            assert len(event.hits) == sum(one["digits"] for one in expected)
            for (_, hits), one in zip(events.triggers(event.number), expected, strict=True):
                assert (len(hits), hits.sensor[0] + 1) == (one["digits"], one["first_digit"]["tube"])
                assert hits.charge_pe.sum() == pytest.approx(one["total_charge"], abs=2e-3)
                mean_ns = one["mean_time_ns"] + one["trigger_time_ns"] - first_ns
                assert hits.time_ns.mean() == pytest.approx(mean_ns, abs=2e-3)
            for particle, primary in zip(event.truth, answer["primaries"], strict=True):
                assert particle.energy_mev == pytest.approx(primary["kinetic_mev"], abs=2e-3)
                assert math.dist(particle.position_m, np.divide(primary["start_cm"], 100)) < 1e-5
                assert math.dist(particle.direction, primary["direction"]) < 1e-6
                assert particle.t0_ns == pytest.approx(primary["time_ns"] + 950 - first_ns)
