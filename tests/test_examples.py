"""Each example runs, uses only public names, and gets the answer that it is meant to show."""

import re
import runpy
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import lumigrad as lg

EXAMPLES = Path(__file__).parents[1] / "examples"


@pytest.fixture
def example(request, tmp_path, monkeypatch):
    """The variables of the example that the test is named after."""
    monkeypatch.chdir(tmp_path)
    return SimpleNamespace(**runpy.run_path(str(EXAMPLES / f"{request.node.name.removeprefix('test_')}.py")))


def test_every_example_has_a_test_and_imports_nothing_internal():
    paths = list(EXAMPLES.glob("*.py"))
    assert paths
    for path in paths:
        assert f"test_{path.stem}" in globals()
        assert not re.search(r"(from|import) lumigrad\.", path.read_text())


def test_fit_events(example):
    scores = example.scores
    assert (scores.events, scores.failed) == (3, 0)
    assert scores.vertex_cm < 30 and scores.direction_deg < 3 and scores.momentum_percent < 6
    assert lg.read_fits("fits.csv")[2].tracks == example.fits[2].tracks
    assert Path("muon.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_fit_gradient(example):
    """A shower's light is in proportion to its energy, and a few per cent of it are absorbed in this tank."""
    by_absorption, by_efficiency = np.array(example.slopes_mev) / example.energy_mev
    assert by_efficiency == pytest.approx(-1, abs=0.05) and 0.005 < by_absorption < 0.06


def test_custom_source(example):
    """Direct light has its centre at a third of the dipole times the distance to the wall; the rest is nearly even."""
    distance_m = np.linalg.norm(example.sensor_m, axis=1).mean()
    assert np.asarray(example.fitted.dipole) == pytest.approx(3 * example.measured_m / distance_m, rel=0.25, abs=0.02)


def test_custom_shape(example):
    expected, drawn = np.asarray(example.expected_pe).sum(0), example.drawn_pe.sum(0)
    assert example.drawn_pe.shape == example.expected_pe.shape == (90, 40) and expected.sum() > 1000
    assert np.all(np.abs(drawn - expected) < 4 * np.sqrt(expected + 1))


def test_custom_emitter(example):
    assert example.fit.tracks[0].particle.energy_mev == pytest.approx(0.8 * 800, rel=0.07)


def test_custom_response(example):
    assert example.mean_times_ns["late"] - example.mean_times_ns["usual"] == pytest.approx(0.3 * 8, abs=0.15)
    assert example.fit.nll < example.unaware.nll - 20
    found = example.fit.tracks[0].particle
    assert np.linalg.norm(np.subtract(found.position_m, example.electron.position_m)) < 0.4


def test_custom_medium(example):
    expected_pe = float(example.expected_pe)
    assert example.event.hits.charge_pe.sum() == pytest.approx(expected_pe, abs=4 * expected_pe**0.5)
    assert example.fit.tracks[0].particle.energy_mev == pytest.approx(800, rel=0.06)
    assert example.unaware.tracks[0].particle.energy_mev < 700


def test_neutrino_spectrum(real_data, example):
    assert len(example.selected) >= 3, "a fifth of the muons are captured"
    assert example.found_mev == pytest.approx(example.true_mev, rel=0.12)
    assert Path("spectrum.png").exists()
