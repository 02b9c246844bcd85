import re

import numpy as np
import pytest

import lumigrad as lg
from lumigrad.calibration.inputs.conditions import adjusted, value_of
from lumigrad.calibration.inputs.freedom import Freedom
from lumigrad.calibration.results.uncertainty import Uncertainty
from lumigrad.cli.main import run
from lumigrad.detector.presets import preset
from lumigrad.errors import InputError, InputWarning
from lumigrad.io.detectors.file import load_detector
from lumigrad.io.runs import read_counts, read_runs, read_times, write_counts, write_times
from lumigrad.io.tables.table import read_table

COUNTS = "sensor,laser,centre,side,corner\n1003,1,2,3,4\n1000,5,6,7,8\n"


def test_counts_may_come_in_any_order_with_sensors_left_out(tank, tmp_path):
    (tmp_path / "counts.csv").write_text("Corner;Sensor;laser;centre;side;note\n4,5;1006;1;2;3;x\n8;1000;5;6;7;y\n")
    counts = read_counts(tmp_path / "counts.csv", tank.start, tank.runs)
    assert counts[:, [0, 2]].T.tolist() == [[5, 6, 7, 8], [1, 2, 3, 4.5]]
    assert np.isnan(np.delete(counts, [0, 2], axis=1)).all()


@pytest.mark.parametrize("suffix", [".csv", ".parquet"])
def test_tables_read_back(tank, tmp_path, suffix):
    path = tmp_path / f"table{suffix}"
    write_counts(path, tank.start, tank.runs, tank.counts)
    assert np.array_equal(read_counts(path, tank.start, tank.runs), tank.counts)
    write_times(path, tank.start, tank.runs, tank.times)
    np.testing.assert_allclose(read_times(path, tank.start, tank.runs), tank.times, atol=1e-3)


@pytest.mark.parametrize(
    ("file", "old", "new", "message"),
    [
        ("counts.csv", "side,", "flank,", "counts.csv: found no column 'side'"),
        ("counts.csv", ",6,", ",-6,", "line 3, column 'centre': '-6' is negative"),
        ("counts.csv", ",6,", ",six,", "line 3, column 'centre': 'six' is not a number"),
        ("counts.csv", ",6,", ",,", "line 3, column 'centre': '' is not a finite number"),
        ("counts.csv", "1000", "1001", "line 3, column 'sensor': '1001' is not in the detector"),
        ("counts.csv", "1000", "1003", "line 3, column 'sensor': '1003' is listed twice"),
        ("counts.csv", "4\n1000,5,6,7,8", "0", "column 'corner': no live sensor has a count"),
        ("runs.toml", "405.0", "700", "runs.toml: run 'laser': the sensors have no sensitivity at 700 nm"),
        ("runs.toml", "102.4", "110", "the source of run 'laser' at .* is outside the detector"),
        ("runs.toml", '"side"', '"centre"', "2 runs are called 'centre'"),
        ("runs.toml", '"side"', '"Centre"', "found no column 'Centre', as 'centre' also matches run 'centre'"),
        ("runs.toml", "direction", "#", r"run\[0\]: a laser needs a direction"),
        ("runs.toml", "photons", "photon", "did you mean 'photons'"),
        ("runs.toml", "counts =", "#", "the key 'counts' is missing"),
        ("runs.toml", "version = 1", "version = 2", "version: found 2"),
        ("runs.toml", "[fit]", '[fit]\nfree = ["mie"]', "fit.free: unknown parameter 'mie'; did you mean 'mie_m'"),
        ("runs.toml", "[fit]", '[fit]\nfixed = ["mie_m@400"]', "choose from: mie_m@405"),
        ("runs.toml", "[fit]", '[fit]\nfixed = ["mie_m"]\nfree = ["mie_m"]', "under both free and fixed"),
        ("runs.toml", "[fit]", "[fit.prior]\nmie_m = -1", "fit.prior.mie_m: expected a positive error"),
    ],
)
def test_bad_input_is_named_before_any_work(runs_file, tmp_path, capsys, file, old, new, message):
    path = runs_file('counts = "counts.csv"', "[fit]")
    (tmp_path / "counts.csv").write_text(COUNTS)
    (tmp_path / file).write_text((tmp_path / file).read_text().replace(old, new))
    assert run(["calibrate", str(path), "-o", str(tmp_path / "out")]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert re.search(message, line) and not (tmp_path / "out").exists()


def test_the_narrower_name_decides(tank):
    runs = [*tank.runs, tank.runs[1].model_copy(update={"name": "blue", "wavelength_nm": 450})]
    freedom = Freedom(
        free=("absorption_m@450", "position_m@blue"),
        fixed=("absorption_m", "rayleigh_m@405", "z_m@centre", "wall_specular", "sensor_specular"),
        prior={"mie_asymmetry": 0.1, "rayleigh_m": "10%"},
    )
    chosen = {one.label: one for one in freedom.choose(tank.start, runs)}
    assert list(chosen) == [
        *("rayleigh_m@450", "absorption_m@450", "quantum_efficiency@405", "quantum_efficiency@450", "mie_asymmetry"),
        *("wall_reflectivity", "sensor_reflectivity", "x_m@centre", "y_m@centre"),
    ]
    assert chosen["rayleigh_m@450"].prior == pytest.approx((20, 2)) and chosen["x_m@centre"].runs == (1, 4)


def test_a_process_that_is_switched_off_cannot_be_fitted(tank):
    off = load_detector(tank.file, medium={"mie_m": np.inf}, wall={"reflectivity": 0})
    with pytest.warns(InputWarning, match="wall_reflectivity cannot be fitted from a start of 0"):
        assert "wall_reflectivity" not in [one.name for one in Freedom().choose(off, tank.runs)]
    with pytest.raises(InputError, match="mie_m@405 cannot be fitted from a start of inf"):
        Freedom(free=("mie_m",)).choose(off, tank.runs)


def test_spectra_pass_smoothly_through_the_fitted_wavelengths():
    start = preset("sk-like", geometry={"sensors": 50})
    fitted = adjusted(start, {("rayleigh_m", 337): 60, ("rayleigh_m", 473): 500}, [337, 405, 473])
    found = [value_of(fitted, "rayleigh_m", nm) for nm in (337, 405, 473)]
    assert found == pytest.approx([60, value_of(start, "rayleigh_m", 405), 500], rel=1e-5)
    steps = np.diff(np.log(fitted.medium.rayleigh_per_m))
    assert steps.max() < 0 and np.abs(np.diff(steps)).max() < 0.005


def test_predict_gives_the_mean_of_its_samples(tank, runs_file, tmp_path):
    path, rays = runs_file(), 2_000_000
    path.write_text(re.sub(r"\[\[run]]\nname = \"laser\".*?\n\n", "", path.read_text(), flags=re.S))
    runs = read_runs(path).runs
    assert run(["predict", str(path), "--rays", str(rays), "-o", str(tmp_path / "mean.csv")]) == 0
    assert (
        run(["predict", str(path), "--sample", "-o", str(tmp_path / "draw.csv"), "--times", str(tmp_path / "t.csv")])
        == 0
    )
    mean, draw = (read_counts(tmp_path / name, tank.start, runs) for name in ("mean.csv", "draw.csv"))
    assert draw.sum(1) == pytest.approx(mean.sum(1), abs=4 * np.sqrt(mean.sum(1).max()))
    assert np.mean((draw - mean) ** 2 / mean) == pytest.approx(1.03, abs=4 * np.sqrt(2 / mean.size))
    hits = read_times(tmp_path / "t.csv", tank.start, runs)
    assert np.array_equal(np.bincount(hits.run * mean.shape[1] + hits.row), np.minimum(draw, 10).ravel())
    assert np.mean(hits.time_ns < -20) == pytest.approx(np.mean(16.2 / mean) * 380 / 1350, rel=0.25)
    assert run(["predict", str(path), "-o", str(tmp_path / "mean.csv")]) == 2


def test_calibrate_writes_its_folder(tank, runs_file, tmp_path, capsys):
    name, out = "<b>$\\x$", tmp_path / "out"
    fit = '[fit]\nfixed = ["wall_specular", "sensor_specular", "sensor_reflectivity"]'
    path = runs_file('counts = "counts.csv"\ntimes = "times.csv"', fit)
    path.write_text(path.read_text().replace('"side"', f"'{name}'"))
    runs = read_runs(path).runs
    write_counts(tmp_path / "counts.csv", tank.start, runs, tank.counts)
    write_times(tmp_path / "times.csv", tank.start, runs, tank.times)
    command = ["calibrate", str(path), "-o", str(out)]
    assert run(command) == 0
    assert "rayleigh_m@405" in capsys.readouterr().out and not (out / "checkpoint.npz").exists()

    assert read_table(out / "parameters.csv").names == ["name", "wavelength_nm", "value", "error"]
    assert (
        read_table(out / "efficiencies.csv").column("sensor").integers().tolist()
        == tank.start.numbering.numbers.tolist()
    )
    assert [one.name for one in read_runs(out / "fitted_runs.toml").runs] == [one.name for one in runs]
    report = (out / "report.html").read_text()
    assert report.count("<img") == 6 and "&lt;b&gt;" in report and name not in report

    assert (run(command), run([*command, "--resume"])) == (2, 0)
    assert run([*command, "--resume", "--seed", "1"]) == 2 and "seed was 0 and is now 1" in capsys.readouterr().err
    (out / "checkpoint.npz").write_text("cut short")
    assert (run(command), run([*command, "--resume"])) == (2, 2)
    assert re.search("add --resume.*\n.*checkpoint is damaged", capsys.readouterr().err)


def test_variations_span_the_covariance_of_entries_and_of_the_response():
    layers = {"z_m": [-1, 0, 1], "absorption": [1.0, 2.0, 3.0]}
    detector = lg.preset("super-k", geometry={"radius_m": 2, "height_m": 4, "sensors": 60}, medium={"layers": layers})
    names = [("absorption_layers[2]", None), ("time_walk_ns", None), ("absorption_m", 400.0)]
    covariance = np.array([[4.0, 1.0, 0.0], [1.0, 1.0, 0.5], [0.0, 0.5, 9.0]]) * 1e-4
    uncertainty = Uncertainty(names, covariance, np.eye(3), [400.0], np.zeros(60), np.zeros(60))

    def values(one):
        return [one.medium.layers.absorption[2], one.sensors.time_walk_ns, value_of(one, "absorption_m", 400)]

    shifts = np.array([*map(values, uncertainty.variations(detector))]) - np.array(values(detector))
    assert shifts.T @ shifts == pytest.approx(covariance, abs=1e-5)
