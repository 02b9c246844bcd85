"""Events keep their own numbers through `convert`, `reconstruct`, `evaluate` and `display`."""

import csv
import json
from dataclasses import replace

import numpy as np
import pytest

import lumigrad as lg
from lumigrad.cli import display
from lumigrad.cli.main import run
from lumigrad.io.detectors.store import fingerprint
from lumigrad.io.tables.table import read_table
from lumigrad.simulation.event import Identity

MUON = lg.Particle("mu", 1.0, (0.0, 0.0, 0.0), (0.0, 0.0, 1.0))
TRUTH_HEADER = "particle,energy_mev,x_m,y_m,z_m,dir_x,dir_y,dir_z\n"


def fitter(hits):
    """It takes the total charge for the energy, so a fit shows which event it is of."""
    particle = replace(MUON, energy_mev=hits.charge_pe.sum(), t0_ns=hits.time_ns.min())
    return lg.EventFit("ok", (lg.TrackFit(particle, 1.0, (1.0, 1.0, 1.0), 1.0, 1.0),))


def events(energies, identities=None):
    for number, energy in enumerate(energies):
        identity = identities[number] if identities else Identity()
        yield lg.Event(number, lg.Hits([number], [energy], [5.0]), (replace(MUON, energy_mev=energy),), identity)


@pytest.fixture(scope="module")
def tank():
    return lg.preset("box", geometry={"sensors": 100})


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch, tank):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(lg, "Reconstructor", lambda detector, **settings: fitter)
    (tmp_path / "box.toml").write_text('base = "box"\n[geometry]\nsensors = 100\n')
    lg.write_events("in/a.h5", events([10, 20, 30]), tank)
    lg.write_events("in/b.h5", events([40, 50]), tank)


def lumigrad(command, status=0):
    assert run(command.split()) == status


def cells(path, *names):
    return list(zip(*(read_table(path).column(name).words() for name in names), strict=True))


def scored(capsys, arguments):
    """How many events `evaluate` scores and finds failed, after checking that it pairs them rightly."""
    capsys.readouterr()
    lumigrad(f"evaluate {arguments} --json")
    result = json.loads(capsys.readouterr().out)
    assert result["cover_energy"] == pytest.approx(1 - result["failed"] / result["events"])
    return result["events"], result["failed"]


@pytest.mark.parametrize("fits", ["fits.csv", "fits.parquet"])
def test_several_files_make_one_table_that_any_of_them_scores(capsys, fits):
    lumigrad(f"reconstruct in -o {fits} --threads 1")
    assert cells(fits, "event", "file", "event_id", "run")[2:4] == [
        ("2", "in/a.h5", "2", ""),
        ("3", "in/b.h5", "0", ""),
    ]
    assert scored(capsys, f"{fits} in") == scored(capsys, f"{fits} in/b.h5 in/a.h5") == (5, 0)
    assert scored(capsys, f"{fits} in/b.h5") == scored(capsys, f"{fits} in --events 2:4") == (2, 0)
    lumigrad("reconstruct in/b.h5 -o b.csv")
    assert scored(capsys, "b.csv in") == (5, 3)


def test_joining_files_keeps_what_made_each_hit(tank):
    lg.write_events("in/c.h5", [replace(event, made_by=np.array([-1])) for event in events([60])], tank)
    lumigrad("convert in -o joined.h5")
    with lg.read_events("joined.h5") as joined:
        assert joined[0].made_by is None and joined[5].made_by.tolist() == [-1]


def test_each_file_is_fitted_in_its_own_detector(monkeypatch, tank):
    def counting(detector, **settings):
        return lambda hits: replace(fitter(hits), nll=len(detector.numbering.numbers))

    monkeypatch.setattr(lg, "Reconstructor", counting)
    other = lg.preset("box", geometry={"sensors": 200})
    lg.write_events("in/c.h5", events([60, 70]), other)
    lumigrad("reconstruct in -o fits.csv --events 1:6")
    counts = [len(one.numbering.numbers) for one in [tank] * 4 + [other]]
    found = [(fit.tracks[0].particle.energy_mev, fit.nll) for fit in lg.read_fits("fits.csv").values()]
    assert found == list(zip([20, 30, 40, 50, 60], counts, strict=True))


def test_a_run_is_resumed_only_with_the_same_files_in_the_same_order(capsys):
    lumigrad("reconstruct in -o fits.csv")
    lumigrad("reconstruct in/a.h5 in/b.h5 -o fits.csv --resume")
    lumigrad("reconstruct in/b.h5 in/a.h5 -o fits.csv --resume", status=2)
    assert "the event file was" in capsys.readouterr().err


@pytest.mark.parametrize("output", ["all.h5", "all.h5 --layout watchmal", "all.csv", "all.parquet"])
def test_converted_events_are_scored_by_their_truth_table_and_by_their_source(capsys, output):
    lumigrad(f"convert in -o {output} --truth truth.csv")
    lumigrad(f"reconstruct {output.split()[0]} -d box.toml -o fits.csv")
    assert [event_id for (event_id,) in cells("fits.csv", "event_id")] == list("01201")
    assert scored(capsys, "fits.csv truth.csv") == scored(capsys, "fits.csv in") == (5, 0)


def test_our_file_keeps_detector_truth_and_numbers_and_a_table_keeps_the_numbers(capsys, tank):
    identities = [Identity("x.root", 7, 1, 2**60, 0, 10**18), Identity("x.root", 3, None, -4)]
    lg.write_events("named.h5", events([10, 20], identities), tank, seed=9)
    lumigrad("convert named.h5 -o copy.h5")
    with lg.read_events("copy.h5") as copy:
        assert (fingerprint(copy.detector), copy.seed) == (fingerprint(tank), 9)
        assert [(one.identity, one.truth[0].energy_mev) for one in copy] == list(zip(identities, [10, 20], strict=True))
    for name in ("copy.csv", "copy.parquet"):
        lumigrad(f"convert named.h5 -o {name}")
        assert "to keep it, add --truth" in capsys.readouterr().err
        with lg.read_events(name) as copy:
            assert [one.identity for one in copy] == [one._replace(file=name) for one in identities]


def test_convert_refuses_two_detectors_and_its_own_input(capsys):
    lumigrad("convert in -o in/a.h5 --force", status=2)
    assert "also an input" in capsys.readouterr().err
    lg.write_events("in/c.h5", events([60]), lg.preset("box", geometry={"sensors": 200}))
    lumigrad("convert in -o all.h5", status=2)
    assert "c.h5: it carries another detector" in capsys.readouterr().err
    lumigrad("convert in -o all.h5 -d box.toml")


@pytest.mark.parametrize(
    "labels",
    [{"event": [9_000_017, 9_000_002, 9_000_950]}, {"event": [1, 2, 3]}, {"run": [13, 12, 12], "event": [0, 1, 0]}],
)
def test_a_users_truth_table_has_the_events_own_numbers(capsys, tmp_path, labels):
    names, rows = ",".join(labels), [",".join(map(str, row)) for row in zip(*labels.values(), strict=True)]
    hits = "".join(f"{row},0,{10 + 10 * place},5\n" for place, row in enumerate(rows))
    truth = [f"{row},mu,{10 + 10 * place},0,0,0,0,0,1\n" for place, row in enumerate(rows)]
    (tmp_path / "hits.csv").write_text(f"{names},sensor,charge_pe,time_ns\n{hits}")
    (tmp_path / "truth.csv").write_text(f"{names},{TRUTH_HEADER}" + "".join(truth))
    (tmp_path / "some.csv").write_text(f"{names},{TRUTH_HEADER}" + "".join(truth[:2]))
    lumigrad("convert hits.csv -d box.toml -o hits.h5")
    for source in ("hits.csv -d box.toml", "hits.h5"):
        lumigrad(f"reconstruct {source} -o fits.csv --force")
        assert scored(capsys, "fits.csv truth.csv") == (3, 0) and scored(capsys, "fits.csv some.csv") == (2, 0)


def test_display_finds_its_event_among_the_fits_of_many_files_and_on_a_large_clock(tmp_path, monkeypatch):
    (tmp_path / "late.csv").write_text("event,sensor,charge_pe,time_ns\n0,1,60,1700000000000000021\n")
    lumigrad("reconstruct in late.csv -d box.toml -o fits.csv")
    with open("fits.csv") as file:
        *_, last = csv.DictReader(file)
    assert (float(last["t0_ns"]), int(last["time_origin_ns"]), last["t0_from_origin_ns"]) == (
        1.7e18,
        17 * 10**17,
        "21.0",
    )
    for name, event, expected in (("in/b.h5", 1, (50, 5)), ("late.csv", 0, (60, 21))):
        with lg.read_events(name) as source:
            ((track,),) = display._fitted_flashes("fits.csv", source, event)
        assert (track.particle.energy_mev, track.particle.t0_ns) == expected


def test_status_1_if_every_fit_raises(capsys, monkeypatch):
    monkeypatch.setattr(lg, "Reconstructor", lambda detector, **settings: lambda hits: 1 / np.size(hits.sensor[1:]))
    lumigrad("reconstruct in/b.h5 -o fits.csv", status=1)
    assert "error: every fit raised" in capsys.readouterr().err
    assert [fit.status for fit in lg.read_fits("fits.csv").values()] == ["error"] * 2
