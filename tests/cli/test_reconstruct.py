"""The options of `reconstruct` that fill extra columns of the fit table."""

import json
import math

import numpy as np
import pytest

import lumigrad as lg
from lumigrad.cli.main import run

FIT = "reconstruct events.h5 --particle e -o fits.csv"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    """An electron, in a detector whose quantum efficiency is known to 5 %, and all else exactly."""
    monkeypatch.chdir(tmp_path)
    tank = lg.preset("sk-like", geometry={"radius_m": 5, "height_m": 10, "sensors": 900})
    lg.write_events(
        "events.h5", lg.simulate(tank, lg.Particle("e", 500, (-1, 0, 0), (1, 0, 0)), tracks="emitter"), tank
    )
    lg.save_detector(tank, "tank.toml", covariance="covariance.json")
    variance = (0.05 * float(np.asarray(tank.sensors.quantum_efficiency)[205])) ** 2
    optics = {"parameters": [["quantum_efficiency", 405]], "covariance": [[variance]], "influence": [[1]]}
    sensors = dict.fromkeys(["efficiency_err", "time_offset_err_ns"], [0] * 900)
    (tmp_path / "covariance.json").write_text(json.dumps({"version": 1, "wavelengths_nm": [405]} | optics | sensors))


@pytest.mark.slow
def test_an_error_in_the_light_is_as_large_an_error_in_a_showers_energy(capsys):
    assert run(f"{FIT} --calibration-error".split()) == run(f"{FIT} --calibration-error -d sk-like".split()) == 2
    assert capsys.readouterr().err.count("the detector.toml that calibrate wrote") == 2
    assert run(f"{FIT} --calibration-error -d tank.toml".split()) == 0
    (track,) = lg.read_fits("fits.csv")[0].tracks
    assert track.calibration_err.energy_mev == pytest.approx(0.05 * 500, rel=0.15) and track.kink is None


def test_a_kink_reaches_the_table():
    assert run(f"{FIT} --kink".split()) == 0
    (track,) = lg.read_fits("fits.csv")[0].tracks
    assert math.hypot(*track.kink.direction) == pytest.approx(1) and track.calibration_err is None
