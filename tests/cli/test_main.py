"""The shell of the command: statuses, one-line errors, and checks that come before the work."""

import json
import os
import subprocess
import sys

import pytest

from lumigrad.cli import common
from lumigrad.cli.main import run
from lumigrad.io.events.formats import write_events
from lumigrad.io.results.track_tables import write_fits, write_truth
from lumigrad.particles import Particle
from lumigrad.sensors.hits import Hits
from lumigrad.simulation.event import Event
from lumigrad.tracking.results.fits import EventFit, TrackFit
from lumigrad.version import __version__

MUON = Particle("mu", 500.0, (0.0, 0.0, 0.0), (0.0, 0.0, 1.0))
SIMULATE = "simulate -d box -o new.h5 --particle mu"


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_events("events.h5", [Event(n, Hits([10**6], [1], [0]), (MUON,)) for n in range(3)], layout="watchmal")
    track = TrackFit(Particle("mu", 500.0, (0.0, 0.1, 0.0), (0.0, 0.0, 1.0)), 1.0, (1.0, 1.0, 1.0), 1.0, 1.0)
    write_fits("fits.csv", [(0, EventFit("few_hits")), (1, EventFit("ok", (track,)))])
    (tmp_path / "small.toml").write_text('base = "box"\n[geometry]\nsensors = 100\n')


def test_help_imports_nothing_heavy():
    script = (
        "import sys; from lumigrad.cli.main import run; assert run(['--help']) == run(['simulate', '-h']) == 0;"
        "sys.exit(sorted({'jax', 'numpy', 'h5py', 'matplotlib'} & set(sys.modules)) or 0)"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "") and "reconstruct" in done.stdout


def test_version(capsys):
    assert run(["--version"]) == 0
    assert capsys.readouterr().out == f"lumigrad {__version__}\n"


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("evaluate [red]a[/red].csv events.h5", "[red]a[/red].csv: no such file"),
        ("evaluate fits.csv", "TRUTH"),
        ("evaluate events.h5 fits.csv", "HDF5"),
        ("reconstruct events.h5 -o fits.csv", "add --force"),
        ("reconstruct fits.csv -o fits.csv --force", "also an input"),
        ("reconstruct events.h5 -o fits.csv/new.csv", "cannot write in"),
        ("reconstruct events.h5 -o new.xlsx", "end the name with .csv or .parquet"),
        ("reconstruct events.h5 -o new.csv", "carries no detector"),
        ("reconstruct events.h5 -o new.csv --events 5", "START:STOP"),
        ("reconstruct events.h5 -o new.csv --events 3:9", "it has 3 events"),
        ("reconstruct events.h5 -o new.csv --tracks two", "whole number, or auto"),
        ("reconstruct events.h5 -o new.csv --unit us", "--unit time=us"),
        ("reconstruct events.h5 -o new.csv -d small.toml", "event 0: sensor 1000000 is not in the detector"),
        ("reconstruct events.h5 -o new.csv -d small.toml --particle tau", "'tau'"),
        (SIMULATE, "--energy"),
        (f"{SIMULATE} --energy 1GeV", "such as 1000 or 200:2000"),
        (f"{SIMULATE} --energy 1 --energy 2", "once for each --particle"),
        (f"{SIMULATE} --energy 500 --vertex 1,2", "three numbers"),
        (f"{SIMULATE} --energy 500 -n 0", "--count"),
        (f"{SIMULATE} --energy 500 --layout wcsim", "choose from: lumigrad, watchmal"),
        (f"{SIMULATE} --energy 500 --photons fits.csv", "--photons sets"),
        (f"{SIMULATE} --photons fits.csv -d small.toml", "not a ROOT file"),
    ],
)
def test_bad_input_is_one_line_and_status_2_and_writes_nothing(capsys, tmp_path, command, message):
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    assert run(command.split()) == 2
    printed = capsys.readouterr()
    assert printed.out == "" and printed.err.startswith("error: ") and printed.err.count("\n") == 1
    assert message in printed.err
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_resuming_a_finished_run_of_unknown_settings_keeps_it(capsys, tmp_path):
    before = (tmp_path / "fits.csv").read_bytes()
    write_events("empty.h5", [])
    assert run(["reconstruct", "empty.h5", "-d", "small.toml", "-o", "fits.csv", "--resume"]) == 0
    assert "no record of its settings" in capsys.readouterr().err and (tmp_path / "fits.csv").read_bytes() == before


def test_a_detector_is_converted_and_never_overwritten(capsys):
    assert run(["detector", "small.toml", "-o", "geometry.npz"]) == run(["detector", "small.toml", "-o", "a.toml"]) == 0
    capsys.readouterr()
    described = []
    for name in ("small.toml", "geometry.npz", "a.toml"):
        assert run(["detector", name, "--json"]) == 0
        described.append(json.loads(capsys.readouterr().out)["sensors"])
    assert described[0] == described[1] == described[2]
    for name, message in (("a.toml", "--force"), ("small.toml", "also an input"), ("a.txt", ".toml or .npz")):
        assert run(["detector", "small.toml", "-o", name]) == 2 and message in capsys.readouterr().err


def test_evaluate(capsys):
    assert run(["evaluate", "fits.csv", "events.h5", "--json"]) == 0
    printed = capsys.readouterr()
    assert json.loads(printed.out).items() >= {"events": 3, "failed": 2, "vertex_cm": None}.items()
    assert "lacks 1 of the 3 true events" in printed.err
    assert run(["evaluate", "fits.csv", "events.h5", "--events", "1:2"]) == 0
    printed = capsys.readouterr()
    assert "10.00 cm" in printed.out and printed.err == ""


def test_evaluate_takes_a_hadrons_truth(capsys):
    write_truth("truth.csv", [(1, [Particle("proton", 400.0, (0.0, 0.0, 0.0), (0.0, 0.0, 1.0))])])
    assert run(["evaluate", "fits.csv", "truth.csv", "--json", "--events", "1:2"]) == 0
    result = json.loads(capsys.readouterr().out)
    # Protons of 500 and 400 MeV have momenta of 1090.08 and 954.26 MeV.
    assert result["momentum_percent"] == pytest.approx(100 * (1090.08 / 954.26 - 1), abs=0.01)


def test_progress_in_a_log_is_a_few_plain_lines(capsys):
    with common.progress_bar("fitting") as progress:
        for done in range(1001):
            progress(done, 1000)
    assert capsys.readouterr().err.startswith("fitting: 1000/1000 after")


def test_progress_on_a_terminal_shows_its_label_as_it_is(capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    with common.progress_bar("[/odd]") as progress:
        progress(2, 4)
    shown = capsys.readouterr().err
    assert "[/odd]" in shown and "2/4" in shown


def test_a_command_ignores_the_shells_jax_modes(tmp_path):
    modes = {"JAX_ENABLE_X64": "1", "JAX_NUMPY_DTYPE_PROMOTION": "strict", "JAX_TRANSFER_GUARD": "disallow"}
    (tmp_path / "tank.toml").write_text('base = "sk-like"\ngeometry = {radius_m = 5, height_m = 10, sensors = 900}')
    command = [sys.executable, "-m", "lumigrad", "simulate", "-d", "tank.toml", "--particle", "e", "--energy", "50"]
    for name, shell in (("usual.csv", {}), ("strict.csv", modes)):
        subprocess.run(
            [*command, "--generator", "emitter", "-o", name], cwd=tmp_path, env=os.environ | shell, check=True
        )
    assert (tmp_path / "usual.csv").read_text() == (tmp_path / "strict.csv").read_text()
