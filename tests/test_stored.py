"""What a release wrote or read opens in every later one. `stored/N` is in format N: never remake it."""

from pathlib import Path

import numpy as np
import pytest

import lumigrad as lg
from lumigrad.io.results.track_tables import read_named_fits

FIRST = Path(__file__).parent / "stored" / "1"
SECOND = FIRST.with_name("2")


def test_events_keep_their_hits_truth_and_detector():
    described = lg.load_detector(FIRST / "tank.toml")
    with lg.read_events(FIRST / "events.h5") as events:
        assert sum(len(event.hits) for event in events) == 78
        assert {event.number: event.truth for event in events} == lg.read_truth(FIRST / "truth.csv")
        assert events[1].truth[0].t0_ns == -13.241545195519368
        carried = events.detector
    assert carried.frame.centre_m == (1, 0, 0) and np.flatnonzero(~carried.sensors.live).tolist() == [7]
    np.testing.assert_allclose(carried.geometry.positions_m(), described.geometry.positions_m(), atol=1e-6)


@pytest.mark.parametrize("name", ["fits.csv", "fits.parquet"])
def test_fit_tables_keep_their_numbers(name):
    fit = lg.read_fits(FIRST / name)[1]
    (track,) = fit.tracks
    assert (fit.nll, track.particle.energy_mev) == (93.95250417318893, 294.9262632563177)
    assert track.direction_err_deg == 18.02281491571372 and track.contained


def test_runs_and_their_calibration_keep_their_values_and_errors():
    job = lg.read_runs(FIRST / "runs.toml")
    assert lg.read_counts(job.counts_path, job.detector, job.runs).sum() == 81_981
    fitted = lg.read_runs(FIRST / "calibrated" / "fitted_runs.toml")
    assert fitted.runs == job.runs and fitted.detector.wall.reflectivity == pytest.approx(0.0618418, rel=1e-5)
    variations = lg.load_variations(FIRST / "calibrated" / "detector.toml")
    shifts = [float(one.wall.reflectivity - fitted.detector.wall.reflectivity) for one in variations]
    assert np.linalg.norm(shifts) == pytest.approx(0.0069145, rel=1e-3)


def test_a_detector_of_version_2_keeps_its_time_walk_and_density():
    with lg.read_events(SECOND / "events.h5") as events:
        assert events[0].hits.charge_pe.tolist() == [1.5, 2.0]
        carried = events.detector
    for detector in (carried, lg.load_detector(SECOND / "detector.toml")):
        assert detector.sensors.time_walk_ns == -0.75
        assert detector.medium.density_g_per_cm3 == 0.92


def test_events_of_version_2_keep_what_they_were_called():
    with lg.read_events(SECOND / "converted.h5") as events:
        assert events[0].identity == ("run7.csv", 7, None, 5000203, -1, 1_700_000_000_000_000_001)
        assert events[0].hits.time_ns.tolist() == [10, 11.25]


def test_a_fit_table_of_version_2_keeps_where_its_events_came_from():
    fits, identities = read_named_fits(SECOND / "fits.csv", from_origin=True)
    assert identities[0] == ("run 12.csv", 12, None, 1_000_017, 1, 17 * 10**17)
    assert fits[0].tracks[0].particle.t0_ns == 21.5


def test_real_sensors_of_version_2_keep_their_shapes_and_curves():
    with lg.read_events(SECOND / "hybrid.h5") as events:
        assert events[0].made_by.tolist() == [0, -1]
        carried = events.detector
    for detector in (carried, lg.load_detector(SECOND / "hybrid.toml")):
        sensors = detector.sensors
        assert np.bincount(sensors.type_of).tolist() == [20, 38] and sensors.trigger == (41, 200)
        assert np.unique(detector.geometry.solid_table().radius_m.round(3)) == pytest.approx([0.269, 0.342])
        assert sensors.late_pulses.delay_ns.tolist() == pytest.approx([1.9, 5.2])
        assert sensors.type_2.response.jitter_ns.value.tolist() == pytest.approx([0.6, 0.6])


def test_whole_events_of_version_2_keep_their_decays_and_their_inner_volume():
    with lg.read_events(SECOND / "interaction.h5") as events:
        event, carried = events[0], events.detector
    assert (event.neutrino.kind, event.decays[0].t0_ns, len(event.hits.outer_time_ns)) == ("nu_mu", 2001, 3)
    for detector in (carried, lg.load_detector(SECOND / "nested.toml")):
        assert detector.inner.shell.thickness_m == pytest.approx(0.1)
        assert detector.target.scintillator.tail_ns.tolist() == pytest.approx([76.1, 397])
    fit = lg.read_fits(SECOND / "flashes.csv")[0]
    assert (fit.tracks[0].stops_m, fit.log_ratios, fit.outer_hits) == (0.75, {"mu_pi": -8.5}, 3)
    assert fit.subevents[0].tracks[0].particle == event.decays[0]


@pytest.mark.parametrize("table", ["fits.csv", "fits.parquet"])
def test_what_the_commands_of_release_0_3_wrote_still_fits_together(table):
    folder = SECOND / "0.3.0"
    with lg.read_events(folder / "events.h5") as events:
        assert [len(event.hits) for event in events] == [50, 46]
        assert {event.number: event.truth for event in events} == lg.read_truth(folder / "truth.csv")
        carried = events.detector
    for detector in (carried, lg.load_detector(folder / "detector.toml")):
        assert len(detector.geometry) == 60 and detector.sensors.jitter_ns is not None
    (track,) = lg.read_fits(folder / table)[1].tracks
    assert (track.particle.kind, track.particle.energy_mev) == ("mu", 295.02876648270745)


def test_a_calibration_of_version_2_keeps_its_strings_and_their_errors():
    folder = SECOND / "0.3.0" / "survey"
    job = lg.read_runs(folder / "runs.toml")
    assert len(job.runs) == len(job.flashes) == 6
    fitted_m = lg.load_detector(folder / "calibrated" / "detector.toml").positions_m()
    assert (fitted_m - job.detector.positions_m())[0] == pytest.approx([1.01023, -0.027668, 0.087137], abs=1e-5)
    *of_values, of_sensors = lg.load_variations(folder / "calibrated" / "detector.toml")
    assert np.abs(of_sensors.positions_m() - fitted_m)[0] == pytest.approx([0.092594, 0.079707, 0.067664], abs=1e-5)
    spreads_ns = [float(one.sensors.transit_spread_ns) - 1.94772 for one in of_values]
    assert np.linalg.norm(spreads_ns) == pytest.approx(0.04, abs=0.002)
