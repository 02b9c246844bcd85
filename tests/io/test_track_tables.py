import csv
import dataclasses
from pathlib import Path

import pytest

from lumigrad.errors import InputError, InputWarning
from lumigrad.io.results.track_columns import COLUMNS
from lumigrad.io.results.track_tables import FIT_COLUMNS, read_fits, read_truth, write_fits, write_truth
from lumigrad.particles import SPECIES, Particle
from lumigrad.tracking.results.fits import CalibrationError, EventFit, Kink, TrackFit

MUON = Particle("mu", 1000 / 3, (1.0, 2.0, 3.0), (0.6, 0.0, 0.8), 8_330_867_200.0123)
GAMMA = Particle("gamma", 50.0, (1.0, 2.0, 3.5), (0.0, 1.0, 0.0), -1.0)
KINK, CALIBRATION = Kink(1.25, (0.0, 0.6, 0.8)), CalibrationError(7.0, (0.01, 0.02, 0.03), 0.04, 0.05)
TRACKS = (
    TrackFit(MUON, 4.0, (0.1, 0.2, 0.3), 0.5, 0.6, False, kink=KINK),
    TrackFit(GAMMA, 5.0, (0.4, 0.5, 0.6), 0.7, 0.8, calibration_err=CALIBRATION),
)
FITS = {3: EventFit("few_hits", dropped_hits=2), 4: EventFit("ok", TRACKS, 1.5, 135.0, -7.0, 1.1, False, 1)}
HEADER = "event,particle,energy_mev,x_m,y_m,z_m,dir_x,dir_y,dir_z\n"


@pytest.mark.parametrize("name", ["a.csv", "a.parquet"])
def test_every_field_comes_back_exactly(tmp_path, name):
    write_fits(tmp_path / name, FITS.items())
    assert repr(read_fits(tmp_path / name)) == repr(FITS)
    write_truth(tmp_path / name, [(0, ()), (1, (MUON, GAMMA))])
    assert read_truth(tmp_path / name) == {1: (MUON, GAMMA)}
    write_fits(tmp_path / name, [])
    assert read_fits(tmp_path / name) == {}


def test_the_csv_is_plain_and_a_failed_fit_is_empty(tmp_path):
    write_fits(tmp_path / "a.csv", FITS.items())
    with open(tmp_path / "a.csv") as file:
        failed, first, second = csv.DictReader(file)
    assert {failed[name] for name, kind in FIT_COLUMNS.items() if kind == "float64"} == {""}
    expected = {"event": "4", "track": "0", "y_err_m": "0.2", "dir_err_deg": "0.5", "t0_err_ns": "0.6", "nll": "1.5"}
    assert first.items() >= expected.items() and (second["track"], second["format_version"]) == ("1", "2")
    assert (first["kink_dir_y"], first["dir_cal_err_deg"]) == ("0.6", "")
    assert (second["kink_dir_y"], second["dir_cal_err_deg"], second["t0_cal_err_ns"]) == ("", "0.04", "0.05")


def test_every_field_of_a_fit_has_its_columns():
    nested = {"tracks", "particle", "kink", "calibration_err", "history", "evidence", "subevents"}
    for owner in (EventFit, TrackFit, Particle, Kink, CalibrationError):
        fields = {field.name for field in dataclasses.fields(owner)}
        assert {column.field for column in COLUMNS if column.owner is owner} == fields - nested


def test_columns_are_found_by_name_in_any_order(tmp_path):
    write_fits(tmp_path / "a.csv", FITS.items())
    lines = [line.split(",") for line in (tmp_path / "a.csv").read_text().splitlines()]
    (tmp_path / "a.csv").write_text("".join(",".join(cells[::-1]) + "\n" for cells in lines))
    assert repr(read_fits(tmp_path / "a.csv")) == repr(FITS)


def test_a_stored_truth_table_is_written_again_byte_for_byte(tmp_path):
    stored = Path(__file__).parents[1] / "stored" / "1" / "truth.csv"
    write_truth(tmp_path / "a.csv", read_truth(stored).items())
    assert (tmp_path / "a.csv").read_bytes() == stored.read_bytes()


def test_the_truth_of_every_species_comes_back(tmp_path):
    truth = {0: tuple(dataclasses.replace(MUON, kind=one.truth_name) for one in SPECIES.values())}
    write_truth(tmp_path / "a.csv", truth.items())
    assert read_truth(tmp_path / "a.csv") == truth


def test_a_sign_counts_only_where_it_tells_species_apart(tmp_path):
    kinds = {"MU+": "mu", "Muon-": "mu", "e+": "e", "positron": "e", "Photon": "gamma", "Pi+": "pi+", "PI-": "pi-"}
    rows = "".join(f"{event},{spelling},1.5,0,0,0,0,0,1\n" for event, spelling in enumerate(kinds))
    (tmp_path / "a.csv").write_text(HEADER + rows)
    assert [particle.kind for (particle,) in read_truth(tmp_path / "a.csv").values()] == list(kinds.values())


def test_flags_may_be_floats_as_after_a_pass_through_a_dataframe(tmp_path):
    rows = "".join(f"{flag},{event},mu,1.5,0,0,0,0,0,1\n" for event, flag in enumerate(["1.0", "0.0", "", "No"]))
    (tmp_path / "a.csv").write_text("described," + HEADER + rows)
    assert [fit.described for fit in read_fits(tmp_path / "a.csv").values()] == [True, False, True, False]
    (tmp_path / "a.csv").write_text("described," + HEADER + rows.replace("0.0", "0.5"))
    with pytest.raises(InputError, match="neither true nor false"):
        read_fits(tmp_path / "a.csv")


def test_truth_in_other_units_and_spellings(tmp_path):
    (tmp_path / "a.csv").write_text(HEADER.replace("_mev", " [GeV]").replace("_m", "_cm") + "5,Mu-,1.5,100,0,0,0,0,2\n")
    ((muon,),) = read_truth(tmp_path / "a.csv").values()
    assert (muon.kind, muon.energy_mev, muon.position_m) == ("mu", 1500, (1, 0, 0))


def test_a_missing_unit_and_a_garbled_status_do_not_pass_in_silence(tmp_path):
    (tmp_path / "a.csv").write_text("status," + HEADER.replace("x_m", "x") + "ok.,5,mu,1.5,100,0,0,0,0,2\n")
    with pytest.warns(InputWarning, match="'x' states no unit, so it is read as x_m"):
        read_truth(tmp_path / "a.csv")
    with pytest.raises(InputError, match="is not a status"):
        read_fits(tmp_path / "a.csv")


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("0,kaon,1,0,0,0,0,0,1", "'kaon' is not one of mu, e"),
        ("0,mu,0,0,0,0,0,0,1", "is not positive"),
        ("0,mu,1,,0,0,0,0,1", "column 'x_m'"),
        ("0,mu,1,0,0,0,0,0,0", "direction of length 0"),
        ("0,mu,1,0,0,0,0,0,1\n0,mu,1,0,0,0,0,0,1", "line 3.*appears twice"),
    ],
)
@pytest.mark.parametrize("read", [read_truth, read_fits])
def test_bad_rows_are_refused(tmp_path, read, rows, message):
    (tmp_path / "a.csv").write_text(HEADER + rows)
    with pytest.raises(InputError, match=message):
        read(tmp_path / "a.csv")


def test_fits_are_not_taken_for_truth_nor_a_newer_format_for_this_one(tmp_path):
    write_fits(tmp_path / "a.csv", FITS.items())
    with pytest.raises(InputError, match="this is a fit table"):
        read_truth(tmp_path / "a.csv")
    header, *rows = (line.split(",") for line in (tmp_path / "a.csv").read_text().splitlines())
    for row in rows:
        row[header.index("format_version")] = "3"
    (tmp_path / "a.csv").write_text("\n".join(map(",".join, [header, *rows])))
    with pytest.raises(InputError, match="newer format"):
        read_fits(tmp_path / "a.csv")
