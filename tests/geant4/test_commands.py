"""`lumigrad emitter build` and `check`, from Geant4 to a file and back."""

import dataclasses

import numpy as np
import pytest
from typer.testing import CliRunner

from lumigrad.cli.emitter import app
from lumigrad.emission.emitter import load_emitter, made_from
from lumigrad.errors import InputError
from lumigrad.geant4 import session
from lumigrad.geant4.build import build_emitter
from lumigrad.geant4.check import compare, fresh_events
from lumigrad.geant4.sample import Sample
from lumigrad.io.detectors.file import load_detector


def run(*arguments):
    return CliRunner().invoke(app, [str(argument) for argument in arguments], catch_exceptions=False)


def test_a_build_for_another_index_matches_the_adapted_emitter(geant4, tmp_path, monkeypatch):
    tank = tmp_path / "tank.toml"
    tank.write_text('base = "sk-like"\n[geometry]\nsensors = 100\n[medium]\ncherenkov_index = 1.37\n')
    options = "--particle", "mu", "-d", tank, "--energy", "110:140", "--effort", 0.02, "--steps", tmp_path / "steps"
    run("build", *options, "-o", tmp_path / "mu.npz")
    assert made_from(tmp_path / "mu.npz") == geant4.description

    built = load_emitter(tmp_path / "mu.npz").average(125.0)
    adapted = load_emitter("mu").for_medium(load_detector(tank).medium).average(125.0)
    assert built.photons > 1.15 * load_emitter("mu").average(125.0).photons
    assert built.photons == pytest.approx(float(adapted.photons), rel=0.01)
    # The cone moves by 2 degrees. It is adapted at the colours that tubes see, 0.1 degrees from the band's median.
    assert np.degrees(built.angle_rad[0, 64] - adapted.angle_rad[0, 64]) == pytest.approx(0, abs=0.2)

    monkeypatch.setattr(session, "installed", lambda: False)
    run("build", *options, "-o", tmp_path / "again.npz")
    np.testing.assert_array_equal(load_emitter(tmp_path / "again.npz").average(125.0).angle_rad, built.angle_rad)

    light = dataclasses.replace(load_detector(tank).medium, density_g_per_cm3=0.8)
    longer = build_emitter(Sample.plan("mu", tmp_path / "steps", (110, 140), 0.02), light).average(125.0)
    np.testing.assert_allclose(longer.centre_m, built.centre_m / 0.8, rtol=1e-4)


def test_check_scales_geant4_s_events_to_the_emitter_s_density(geant4):
    events, usual = fresh_events(geant4, "mu", 180.0, 60), load_emitter("mu")
    in_water, found = (compare(dataclasses.replace(usual, density_g_per_cm3=d), 180.0, events) for d in (1.0, 0.8))
    assert found.photons.geant4 == pytest.approx(in_water.photons.geant4 / 0.8, rel=1e-4)
    for pair in (found.photons, found.distance_m):
        assert pair.emitter == pytest.approx(pair.geant4, abs=4 * pair.error)


def test_check_passes_the_right_emitter_and_fails_a_wrong_one(geant4):
    events = fresh_events(geant4, "mu", 180.0, 60)
    right, wrong = (compare(load_emitter(name), 180.0, events) for name in ("mu", "e"))
    for figure in ("photons", "ring_deg", "distance_m"):
        good, bad = getattr(right, figure), getattr(wrong, figure)
        assert abs(good.emitter - good.geant4) < 4 * good.error < abs(bad.emitter - bad.geant4)


def test_check_prints_and_plots(geant4, tmp_path):
    result = run("check", "e", "--energy", 20, "-n", 20, "-o", tmp_path / "check.png")
    assert float(result.stdout.splitlines()[-1].split()[2]) == pytest.approx(20 * 217, rel=0.06)
    assert (tmp_path / "check.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("build", "--particle", "tau"), "unknown particle"),
        (("build", "--particle", "mu", "--energy", "10:100"), "within 55 to"),
        (("build", "--particle", "mu", "--energy", "100"), "two numbers"),
        (("build", "--particle", "mu", "--effort", "0"), "effort"),
        (("train", "mu", "--width", "0"), "width 0"),
        (("check", "mu"), "cannot tell which format"),
    ],
)
def test_bad_input_is_refused_before_any_work(tmp_path, arguments, message):
    with pytest.raises(InputError, match=message):
        run(*arguments, "-o", tmp_path / "out.npz")
    assert not list(tmp_path.iterdir())
