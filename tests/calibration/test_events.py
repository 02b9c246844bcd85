"""Calibration on events, in a tiny tank with bulbs and real tubes. The flashes are drawn photon by photon."""

from dataclasses import replace

import numpy as np
import pytest

import lumigrad as lg
from lumigrad.cli.main import run
from lumigrad.inference.shrinkage import SensorTerms, Shrinkage
from lumigrad.plots.calibration import write_report

TANK = """
base = "wcsim-sk"
geometry = { radius_m = 3, height_m = 6, sensors = 400 }
medium = { rayleigh_m = 20, absorption_m = 9 }
sensors = { transit_spread_ns = 1.0, trigger_hits = 10, dark_rate_hz = 30_000 }
"""
FIT = """
[fit]
free = ["dark_rate_hz", "time_walk_ns"]
fixed = ["wall_specular", "sensor_specular", "sensor_reflectivity"]
"""
TRUE = {
    "rayleigh_m@400": 12,
    "absorption_m@400": 14,
    "wall_reflectivity": 0.2,
    "dark_rate_hz": 34_000,
    "time_walk_ns": -1,
}
RUNS = {"centre": ([0, 0, 0], 2000, 90), "corner": ([-1.6, -1.2, 2], 2000, 90), "bright": ([-1.6, -1.2, 2], 20_000, 10)}
DEAD = 17


def runs_toml(detector, events=None):
    text, first = f'detector = "{detector}"\n', 0
    for name, (position_m, photons, flashes) in RUNS.items():
        text += f'[[run]]\nname = "{name}"\nsource = "isotropic"\nposition_m = {position_m}\nwavelength_nm = 400\n'
        text += f"photons = {photons * flashes}\n"
        text += f'events = "{events}"\nselect = "{first}:{first + flashes}"\n' if events else f"flashes = {flashes}\n"
        first += flashes
    return text


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """With the starting and the true detector, and the latter's flashes, each on a clock of its own."""
    folder, rng = tmp_path_factory.mktemp("flashes"), np.random.default_rng(0)
    (folder / "start.toml").write_text(TANK)
    offset_ns, efficiency = rng.normal(0, 2, 400), np.where(np.arange(400) == DEAD, 0.0, 1.0)
    sensors = {"dark_rate_hz": 34_000, "time_walk_ns": -1}
    sensors["time_offset_ns"] = {"sensor": np.arange(400), "value": offset_ns - offset_ns.mean()}
    sensors["efficiency"] = sensors["dark_scale"] = {"sensor": np.arange(400), "value": efficiency}
    medium = {"rayleigh_m": 12, "absorption_m": 14}
    true = lg.load_detector(folder / "start.toml", medium=medium, wall={"reflectivity": 0.2}, sensors=sensors)
    lg.save_detector(true, folder / "true.toml")
    (folder / "plan.toml").write_text(runs_toml("true.toml"))
    assert run(["predict", str(folder / "plan.toml"), "--sample", "-o", str(folder / "drawn.h5")]) == 0
    with lg.read_events(folder / "drawn.h5") as events:
        shifted = [replace(one.hits, time_ns=one.hits.time_ns + rng.uniform(0, 1e9)) for one in events]
    lg.write_events(folder / "flashes.h5", (lg.Event(0, hits) for hits in shifted))
    return folder


def test_flashes_give_the_optics_the_response_and_each_sensor(folder):
    (folder / "runs.toml").write_text(runs_toml("start.toml", "flashes.h5") + FIT)
    assert run(["calibrate", str(folder / "runs.toml"), "-o", str(folder / "out")]) == 0
    rows = (line.split(",") for line in (folder / "out/parameters.csv").read_text().splitlines()[1:])
    found = {f"{name}@{nm}".rstrip("@"): (float(value), float(error)) for name, nm, value, error in rows}
    for name, true in TRUE.items():
        value, error = found[name]
        assert abs(value - true) < 4 * error < abs(true), name

    fitted, true = (lg.load_detector(folder / name).sensors for name in ("out/detector.toml", "true.toml"))
    assert np.flatnonzero(~fitted.live).tolist() == [DEAD]
    assert np.std(fitted.time_offset_ns - true.time_offset_ns) < 0.6  # The true offsets spread by 2 ns.
    assert np.std(np.delete(fitted.efficiency, DEAD)) < 0.05, "their own errors are 0.1, but they do not differ"
    assert "Data beside model" in (folder / "out/report.html").read_text()
    assert len(lg.load_variations(folder / "out/detector.toml")) > 1


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (('"180:190"', '"180:200"'), "it has 190 events"),
        (('events = "flashes.h5"\nselect = "180:190"', ""), "run 'bright' names no events"),
        (("[[run]]", 'counts = "counts.csv"\n[[run]]'), "both events and a table"),
        (("[[run]]", '[[sample]]\nevents = "flashes.h5"\nparticle = "muon"\n[[run]]'), "unknown particle 'muon'"),
    ],
)
def test_a_bad_runs_file_is_refused(folder, change, message):
    (folder / "bad.toml").write_text(runs_toml("start.toml", "flashes.h5").replace(*change, 1))
    with pytest.raises(lg.InputError, match=message):
        lg.read_runs(folder / "bad.toml").read_flashes()


@pytest.mark.parametrize("width", [0.0, 0.1, 1.0])
def test_sensors_shrink_by_as_much_as_their_errors_outweigh_their_spread(width):
    rng, error = np.random.default_rng(0), 0.1
    true = width * rng.standard_normal((20_000, 1))
    measured = true + error * rng.standard_normal(true.shape)
    terms = SensorTerms(-measured / error**2, np.full((len(true), 1, 1), error**-2), np.zeros((len(true), 1, 0)))
    shrinkage = Shrinkage.of(terms, 0 * true)
    assert shrinkage.widths[0] == pytest.approx(width, rel=0.03, abs=0.015)
    best = width * error / np.hypot(width, error)
    assert np.std(shrinkage.step(np.zeros(0)) - true) == pytest.approx(best, rel=0.03, abs=0.002)


@pytest.mark.slow
def test_muons_of_unknown_energy_give_the_light_scale(tmp_path):
    """Their range says how much light they should make."""
    start = lg.preset("sk-like", geometry={"radius_m": 5, "height_m": 10, "sensors": 900})
    true = lg.load_detector(start, sensors={"light_scale": 0.75})
    events = lg.simulate(true, lg.Gun.single("mu", (400, 700), fiducial=0.4), 12)
    sample = lg.Sample([one.hits for one in events], "mu")
    result = lg.calibrate_events(start, samples=[sample], freedom=lg.Freedom(fixed=["absorption_scale"]))
    (found,) = result.estimates
    assert abs(found.value - 0.75) < 3.5 * found.error < 0.2
    write_report(result, start, tmp_path / "report.html")
    lg.save_calibration(result, tmp_path)
    fitted, nominal = (
        np.asarray(one.sensors.quantum_efficiency) for one in (lg.load_detector(tmp_path / "detector.toml"), start)
    )
    np.testing.assert_allclose(fitted, found.value * nominal, rtol=1e-3, atol=1e-6)
