import csv
import math

import jax
import numpy as np
import pytest

from lumigrad.batch.run import Batch
from lumigrad.cli.main import run
from lumigrad.detector.presets import preset
from lumigrad.io.detectors.file import load_detector
from lumigrad.io.scan import read_scan, scan_of
from lumigrad.simulation.gun import Gun
from lumigrad.simulation.run import simulate
from lumigrad.studies.design import run_scan
from lumigrad.studies.forecasts import Forecaster
from lumigrad.tracking.forecast.typical import forecast
from lumigrad.tracking.reconstruct import Reconstructor

TINY = {"radius_m": 5, "height_m": 10, "sensors": 900}


@pytest.fixture(autouse=True)
def few_placements(monkeypatch):
    monkeypatch.setattr("lumigrad.studies.forecasts._PLACEMENTS", 3)


def tiny_scan(folder, text):
    (folder / "tank.toml").write_text("[geometry]\n" + "\n".join(f"{key} = {value}" for key, value in TINY.items()))
    (folder / "scan.toml").write_text(f'detector = "tank.toml"\nenergy_mev = 400\n{text}')
    return folder / "scan.toml"


def rows(path):
    with path.open() as file:
        return list(csv.DictReader(file))


def test_a_forecast_matches_the_errors_that_fits_report():
    detector = preset("sk-like", geometry=TINY)
    events = list(simulate(detector, Gun.single("mu", 400.0), 4, tracks="emitter"))
    reconstruct = Reconstructor(detector, particle="mu")

    def errors(tracks):
        return np.array([(math.hypot(*t.position_err_m), t.direction_err_deg, t.energy_err_mev) for t in tracks])

    fitted = errors(reconstruct(event.hits).tracks[0] for event in events)
    ratio = errors(forecast(detector, [event.truth[0] for event in events])) / fitted
    np.testing.assert_allclose(np.median(ratio, axis=0), 1, atol=0.3)


def test_slopes_follow_the_physics_and_new_designs_do_not_compile_the_fisher_matrix(caplog):
    vary = {"geometry.sensors": [600], "sensors.transit_spread_ns": [3], "sensors.quantum_efficiency": [1]}
    scan = scan_of({"energy_mev": 400, "design": [{"geometry": {"radius_m": 5, "height_m": 10}}], "vary": vary})
    forecaster, (design,) = Forecaster(scan), scan.designs()
    forecaster.resolutions(design)
    with jax.log_compiles():
        count, timing, efficiency = (forecaster.slopes(design, name) for name in vary)
    assert "linearise" not in caplog.text
    assert -0.6 < count[0] < -0.35  # Four times the sensors, half the error.
    assert 0.1 < timing[3] < 1
    assert count[0] < efficiency[0] < 0  # One-sided; and a sensor has one first hit, however bright.


@pytest.mark.slow
def test_the_best_design_spends_its_budget_and_beats_the_grid(tmp_path, capsys):
    path = tiny_scan(
        tmp_path,
        """vary = {geometry.sensors = [300, 900], geometry.sensor_radius_m = [0.1, 0.25]}
        cost.limit = 1000
        cost.term = [{price = 1, powers.geometry.sensors = 1},
            {price = 30, powers.geometry = {sensors = 1, sensor_radius_m = 2}}]""",
    )
    command = ["design", str(path), "--fast", "-o", str(tmp_path / "out")]
    assert run(command) == 0
    *grid, best = rows(tmp_path / "out" / "resolutions.csv")
    assert 980 < float(best["cost"]) <= 1000
    affordable = [float(row["forecast_vertex_cm"]) for row in grid if float(row["cost"]) <= 1000]
    assert float(best["forecast_vertex_cm"]) < 0.98 * min(affordable)
    assert len(load_detector(tmp_path / "out" / "best.toml").geometry) == int(best["geometry.sensors"])
    assert run(command) == 2
    assert "--force" in capsys.readouterr().err


@pytest.mark.filterwarnings("ignore::lumigrad.errors.InputWarning")
def test_an_interrupted_scan_resumes_and_every_design_gets_the_same_events(tmp_path):
    path = tiny_scan(tmp_path, "events = 3\nvary.sensors.transit_spread_ns = [1, 6, 1]")

    def stop(done, total):
        if done == 4:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        run_scan(read_scan(path), tmp_path / "out", Batch(progress=stop))
    assert run(["design", str(path), "-o", str(tmp_path / "out")]) == 2
    assert run(["design", str(path), "-o", str(tmp_path / "out"), "--resume"]) == 0
    assert sorted(file.name for file in (tmp_path / "out").iterdir()) == ["resolutions.csv", "resolutions.png"]
    sharp, blunt, again = rows(tmp_path / "out" / "resolutions.csv")
    assert sharp | {"design": "2"} == again
    assert sharp["vertex_cm"] != blunt["vertex_cm"]
    assert float(sharp["low_vertex_cm"]) <= float(sharp["vertex_cm"]) <= float(sharp["high_vertex_cm"]) < 100


@pytest.mark.parametrize("mode", [[], ["--fast"]])
def test_an_energy_beyond_the_emitter_is_refused_before_any_work(tmp_path, capsys, mode):
    path = tiny_scan(tmp_path, "vary.energy_mev = [500, 1e7]")
    assert run(["design", str(path), "-o", str(tmp_path / "out"), *mode]) == 2
    assert "energy_mev = 1e+07" in capsys.readouterr().err
    assert not (tmp_path / "out").exists()
