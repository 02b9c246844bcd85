"""The commands from end to end, in a small detector."""

import json
from contextlib import nullcontext

import awkward as ak
import numpy as np
import pytest
import uproot

from lumigrad.cli import common
from lumigrad.cli.main import run
from lumigrad.io.events.formats import read_events
from lumigrad.io.results.track_tables import read_fits, read_truth

MUONS = "simulate -d small.toml --particle mu --energy 300:400 --generator emitter"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "small.toml").write_text("[geometry]\nradius_m = 5\nheight_m = 10\nsensors = 900\n")


def lumigrad(command):
    assert run(command.split()) == 0


def test_simulate_reconstruct_evaluate(capsys):
    lumigrad(f"{MUONS} -n 2 --vertex 0,0,0 -o near.h5 --t0 0")
    said = capsys.readouterr().err
    assert "tracks do not fluctuate" in said and "used the default --seed 0; give each job another" in said
    lumigrad(f"{MUONS} -n 3 --vertex 0,0,0 -o far.csv --t0 8330867200")
    lumigrad("reconstruct near.h5 --particle mu -o near.parquet")
    lumigrad("reconstruct far.csv -d small.toml --particle mu --events 1:2 -o fits.csv")
    lumigrad("evaluate near.parquet near.h5 --json")
    scores = json.loads(capsys.readouterr().out)
    assert scores["failed"] == 0 and scores["vertex_cm"] < 30 and scores["direction_deg"] < 5
    assert list(read_fits("fits.csv")) == [1]
    near, far = (read_fits(name)[1].tracks[0].particle for name in ("near.parquet", "fits.csv"))
    assert far.t0_ns - near.t0_ns == pytest.approx(8_330_867_200, abs=0.01, rel=0)
    assert far.position_m == pytest.approx(near.position_m, abs=0.003)


def test_several_particles_go_where_they_are_aimed():
    aims = "--direction 0,0,-2 --direction random --vertex -1,0,1"
    lumigrad(f"{MUONS} --particle mu --energy 250 {aims} -n 2 --seed 4 -o a.h5 --truth truth.csv")
    with read_events("a.h5") as events:
        assert events.seed == 4 and "do not fluctuate" in events.origin
        assert read_truth("truth.csv") == {event.number: event.truth for event in events}
        (first, second), (third, fourth) = (event.truth for event in events)
    assert first.position_m == fourth.position_m == (-1, 0, 1) and first.direction == third.direction == (0, 0, -1)
    assert 300 < first.energy_mev != third.energy_mev < 400 and second.energy_mev == 250
    assert second.direction != fourth.direction


def write_photonsim(path, counts):
    """Photons along +z from the origin, spread a little."""
    rng = np.random.default_rng(0)
    u, v = rng.uniform(-0.2, 0.2, (2, sum(counts)))
    values = {"DirX": u, "DirY": v, "DirZ": np.sqrt(1 - u**2 - v**2), "Wavelength": 400 + 0 * u}
    values |= dict.fromkeys(["PosX", "PosY", "PosZ", "Time"], 0 * u)
    tree = {"EventID": np.arange(len(counts)), "PrimaryEnergy": np.full(len(counts), 50.0)}
    tree |= {f"Photon{name}": ak.unflatten(value, counts) for name, value in values.items()}
    with uproot.recreate(path) as file:
        file.mktree("OpticalPhotons", tree | {"NOpticalPhotons": np.array(counts)})


def test_photonsim_light_lands_where_it_is_aimed(capsys):
    write_photonsim("photons.root", [0, 20_000])
    lumigrad("simulate -d small.toml --particle e --photons photons.root --vertex 0,0,0 --direction -1,0,0 -o a.h5")
    assert "no light was detected in 1 of the 2 events" in capsys.readouterr().err
    with read_events("a.h5") as events:
        hits, (truth,), detector = events[1].hits, events[1].truth, events.detector
    brightest = detector.geometry.positions_m()[hits.sensor[hits.charge_pe.argmax()]]
    assert brightest == pytest.approx([-5, 0, 0], abs=1.1) and (truth.kind, truth.energy_mev) == ("e", 50)


def test_no_light_writes_the_empty_schema_and_says_so(capsys, tmp_path):
    write_photonsim("photons.root", [0, 0])
    lumigrad("simulate -d small.toml --particle mu --photons photons.root --vertex 0,0,0 -o hits.csv")
    assert "no light was detected, so" in capsys.readouterr().err
    assert (tmp_path / "hits.csv").read_text() == "event,sensor,charge_pe,time_ns\n"


def test_an_interrupted_simulation_resumes_to_the_same_file_and_only_with_its_settings(capsys, tmp_path, monkeypatch):
    def stop_after_one(done, total):
        if done:
            raise KeyboardInterrupt

    lumigrad(f"{MUONS} -n 2 -o whole.csv")
    with monkeypatch.context() as patch:
        patch.setattr(common, "progress_bar", lambda label: nullcontext(stop_after_one))
        assert run(f"{MUONS} -n 2 -o hits.csv".split()) == 1
    assert run(f"{MUONS} -n 2 -o hits.csv --resume --t0 5".split()) == 2
    assert "cannot resume, as the t0_ns was None" in capsys.readouterr().err
    lumigrad(f"{MUONS} -n 2 -o hits.csv --resume")
    lumigrad(f"{MUONS} -n 2 -o hits.csv --resume")
    assert "hits.csv is finished and was kept\n" in capsys.readouterr().err
    assert run(f"{MUONS} -n 3 -o hits.csv --resume".split()) == 2
    assert "cannot resume, as the count was 2 and is now 3" in capsys.readouterr().err
    assert (tmp_path / "hits.csv").read_text() == (tmp_path / "whole.csv").read_text()
