"""One tiny tank for all tests, so that they share compiled programs. It is tilted, off centre, and numbered oddly."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from lumigrad.calibration.inputs.runs import Run
from lumigrad.calibration.prediction import sample_runs
from lumigrad.detector.model import Numbering
from lumigrad.detector.presets import preset
from lumigrad.io.detectors.file import load_detector, save_detector
from lumigrad.io.runs import write_runs

CENTRE_M = np.array([100.0, -20.0, 7.0])
TANK = {"radius_m": 3, "height_m": 6, "sensors": 400, "sensor_radius_m": 0.22}
PLACED = {"centre_m": tuple(CENTRE_M), "axes": ((0, 1, 0), (0, 0, 1), (1, 0, 0))}


@pytest.fixture(scope="session")
def tank(tmp_path_factory):
    """The starting detector and its file, the true one, the runs, and one draw of them."""
    folder = tmp_path_factory.mktemp("tank")
    built = preset(
        "sk-like",
        geometry=TANK | PLACED,
        medium={"rayleigh_m": 20, "absorption_m": 9, "mie_m": 60, "mie_asymmetry": 0.7},
        wall={"reflectivity": 0.2},
        sensors={"dark_rate_hz": 4000},
    )
    numbers = 1000 + 3 * np.arange(len(built.geometry))
    save_detector(replace(built, numbering=Numbering(numbers)), folder / "start.toml")

    rng = np.random.default_rng(0)
    log_efficiency, offset_ns = rng.normal(0, 0.1, len(numbers)), rng.normal(0, 8, len(numbers))
    true = load_detector(
        folder / "start.toml",
        medium={"rayleigh_m": 12, "absorption_m": 14},
        wall={"reflectivity": 0.3},
        sensors={
            "light_scale": 0.9,
            "transit_spread_ns": 1.5,
            "efficiency": {"sensor": numbers, "value": np.exp(log_efficiency - log_efficiency.mean())},
            "time_offset_ns": {"sensor": numbers, "value": offset_ns - offset_ns.mean()},
        },
    )
    light = {"wavelength_nm": 405, "photons": 1.5e6, "flashes": 3000}
    runs = [
        Run(name="laser", source="laser", position_m=CENTRE_M + np.array([2.4, 0, 0]), direction=(-1, 0.1, 0), **light)
    ]
    for name, at in (("centre", (0, 0, 0)), ("side", (1, 2.1, 0)), ("corner", (-2, -1.4, 1.4))):
        runs.append(Run(name=name, source="isotropic", position_m=CENTRE_M + at, **light))
    start, draw = load_detector(folder / "start.toml"), sample_runs(true, runs)
    return SimpleNamespace(start=start, file=folder / "start.toml", true=true, runs=runs, **draw._asdict())


@pytest.fixture
def runs_file(tank, tmp_path):
    """Write a runs TOML for the starting detector, with any keys above it and any sections below."""

    def write(above="", below=""):
        path = tmp_path / "runs.toml"
        write_runs(path, tank.file.as_posix(), tank.runs)
        path.write_text(f"{above}\n{path.read_text()}\n{below}")
        return path

    return write
