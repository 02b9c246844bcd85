"""`lumigrad scale` on events from a detector that sees less light than its file says."""

import numpy as np
import pytest

from lumigrad.cli.main import run
from lumigrad.detector.parameters import with_values
from lumigrad.detector.presets import preset
from lumigrad.io.detectors.file import load_detector
from lumigrad.io.events.formats import write_events
from lumigrad.simulation.gun import Gun
from lumigrad.simulation.run import simulate
from lumigrad.tracking.reconstruct import Reconstructor

SCALE = 0.6


@pytest.fixture(scope="module")
def sample(tmp_path_factory):
    detector = preset("sk-like", geometry={"radius_m": 5, "height_m": 10, "sensors": 900})
    gun, path = Gun.single("mu", (400, 600), fiducial=0.4), tmp_path_factory.mktemp("scale") / "events.h5"
    events = list(simulate(with_values(detector, {"light_scale": SCALE}), gun, 6, tracks="emitter"))
    write_events(path, events, detector)
    return path, events


@pytest.mark.slow
def test_other_events_get_their_momentum_with_the_scaled_detector(sample, tmp_path, capsys):
    path, events = sample
    assert run(f"scale {path} --particle mu --events 0:3 -o {tmp_path}/scaled.toml".split()) == 0
    name, _, value, _, error = capsys.readouterr().out.split()
    assert name == "light_scale" and abs(float(value) - SCALE) < 3.5 * float(error) < 0.1 * SCALE
    reconstruct = Reconstructor(load_detector(tmp_path / "scaled.toml"), particle="mu")
    ratios = [reconstruct(one.hits).tracks[0].particle.momentum_mev / one.truth[0].momentum_mev for one in events[3:]]
    assert np.mean(ratios) == pytest.approx(1, abs=3.5 * 2**0.5 * float(error) / SCALE)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--particle e -o new.toml", "event 0: its truth has mu, not one e"),
        ("--particle mu --energy 1 -o new.toml", "outside the range"),
        ("--particle pi0 --energy 500 -o new.toml", "unknown particle"),
        ("--particle mu -o new.csv", "suffix .toml"),
        ("--particle mu -o old.toml", "old.sensors.csv: it already exists"),
    ],
)
def test_bad_input_is_refused(sample, tmp_path, monkeypatch, capsys, options, message):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "old.sensors.csv").touch()
    assert run(["scale", str(sample[0]), *options.split()]) == 2
    assert message in capsys.readouterr().err
    assert [path.name for path in tmp_path.iterdir()] == ["old.sensors.csv"]
