"""Positions from hit times. The times come from closed forms, so that no ray has to be traced."""

from dataclasses import replace

import numpy as np
import pytest

import lumigrad as lg
from lumigrad.calibration.inputs.bodies import Bodies
from lumigrad.calibration.survey.equations import Levels, columns, solve
from lumigrad.calibration.survey.fit import survey
from lumigrad.calibration.survey.prompt import TimedHits
from lumigrad.cli.main import run
from lumigrad.geometry.frame import Frame
from lumigrad.optics.spectrum import spectrum_at

STRINGS = {"strings": 19, "modules_per_string": 6}
FREE = lg.Freedom(free=["string_position_m"])


@pytest.fixture(scope="module")
def array():
    frame = Frame((4e5, -2e6, 30.0), ((0.0, 1.0, 0.0), (-1.0, 0.0, 0.0), (0.0, 0.0, 1.0)))
    return replace(lg.preset("orca-like", geometry=STRINGS), frame=frame)


def runs_in(detector, count=10, reach_m=(50, 50, 25)):
    places_m = np.random.default_rng(1).uniform(-1, 1, (count, 3)) * reach_m + detector.frame.centre_m
    light = {"source": "isotropic", "wavelength_nm": 440, "photons": 1e6}
    return [lg.Run(name=f"run_{number}", position_m=place_m, **light) for number, place_m in enumerate(places_m)]


def times_of(detector, runs, position_m, offset_ns, rng, each=30):
    """Each run has a delay. Light is scattered the more the further it goes, and a tenth of the hits are noise."""
    run, row = np.indices((len(runs), len(position_m), each)).reshape(3, -1)[:2]
    distance_m = np.linalg.norm(position_m[row] - np.array([one.position_m for one in runs])[run], axis=1)
    late_ns = rng.exponential(distance_m / 10) * (rng.random(len(row)) > np.exp(-distance_m / 80))
    late_ns = np.where(rng.random(len(row)) < 0.1, rng.uniform(-300, 300, len(row)), late_ns)
    flight_ns = distance_m * spectrum_at(detector.medium.group_index, 440) / 0.299792458
    return lg.HitTimes(run, row, 1000.0 * run + flight_ns + late_ns + offset_ns[row] + rng.normal(0, 2, len(row)))


def surveyed(detector, runs, times, freedom=FREE):
    return survey(detector, runs, TimedHits.of_table(detector, runs, times), freedom)


def test_displaced_strings_are_found_with_true_errors_despite_offsets(array):
    runs, string, pulls = runs_in(array), np.arange(19 * 6) // 6, []
    for rng in map(np.random.default_rng, range(3)):
        shift_m = rng.normal(0.3, 0.6, (19, 3))
        offset_ns = rng.normal(0, 3, 19)[string] + rng.normal(0, 1, len(string))
        true_m = array.positions_m() + shift_m[string]
        detector, found = surveyed(array, runs, times_of(array, runs, true_m, offset_ns, rng))
        assert found.converged and found.determined.all() and np.median(found.error_m) < 0.06
        assert detector.positions_m() - true_m == pytest.approx((found.shift_m - shift_m)[string], abs=1e-4)
        pulls.append((found.shift_m - shift_m) / found.error_m)
    assert np.mean(np.square(pulls)) ** 0.5 == pytest.approx(1, abs=0.2)


def test_a_narrower_name_decides_and_one_source_leaves_strings_undetermined(array):
    runs, rng = runs_in(array, 1), np.random.default_rng(0)
    times = times_of(array, runs, array.positions_m() + 0.5, rng.normal(0, 3, 19 * 6), rng)
    freedom = lg.Freedom(free=["string_position_m", "string_z_m@2"], fixed=["string_z_m", "string_position_m@0"])
    _, found = surveyed(array, runs, times, freedom)
    assert np.flatnonzero(found.error_m[:, 2]).tolist() == [2] and not found.error_m[0].any()
    assert np.abs(found.shift_m[found.error_m == 0]).max() < 1e-5
    assert found.determined[0] and found.determined.sum() < 5
    assert np.abs(found.shift_m[found.error_m > 2]).max() < 1e-5


@pytest.mark.slow
def test_the_sensors_of_a_tank_move_one_by_one():
    tank = lg.preset("super-k", geometry={"radius_m": 5, "height_m": 10, "sensors": 150})
    runs, rng = runs_in(tank, 12, (3.3, 3.3, 4.5)), np.random.default_rng(0)
    shift_m = rng.normal(0, 0.04, (150, 3))
    times = times_of(tank, runs, tank.positions_m() + shift_m, np.zeros(150), rng, each=100)
    _, found = surveyed(tank, runs, times, lg.Freedom(prior={"sensor_position_m": 0.04}))
    assert np.std(found.shift_m - shift_m) < 0.03
    assert np.std((found.shift_m - shift_m) / found.error_m) == pytest.approx(1, abs=0.15)


def test_leaning_strings_of_modules_are_told_apart():
    modules = lg.preset("km3net", geometry={"strings": 4, "modules_per_string": 3})
    position_m = modules.positions_m()
    position_m[:, 0] += 0.15 * np.repeat(position_m.reshape(12, 31, 3)[..., 2].mean(1), 31)
    assert np.array_equal(Bodies.of(modules.with_positions(position_m), "string").body, np.arange(372) // 93)
    assert np.array_equal(Bodies.of(modules, "module").body, np.arange(372) // 31)
    with pytest.raises(lg.InputError, match="free module_position_m"):
        Bodies.of(modules, "sensor")


def test_profiling_equals_the_whole_normal_equations():
    rng = np.random.default_rng(0)
    row, weight, residual = rng.integers(12, size=200), rng.random(200), rng.normal(size=200)
    designs = (
        columns(np.ones((200, 1)), row, 12),
        columns(rng.normal(size=(200, 4)), row // 4, 3),
        columns(rng.normal(size=(200, 2)), rng.integers(2, size=200), 2),
    )
    values, precision = (Levels(rng.random(12), rng.random((3, 4)), rng.random(4)) for _ in range(2))
    step = solve(designs, residual, weight, values, precision)
    design = np.hstack([each.toarray() for each in designs])
    value, prior, change = (np.concatenate([*map(np.ravel, each)]) for each in (values, precision, step.change))
    covariance = np.linalg.inv(design.T @ (weight[:, None] * design) + np.diag(prior))
    assert change == pytest.approx(covariance @ (design.T @ (weight * residual) - prior * value))
    assert step.body_covariance[1] == pytest.approx(covariance[16:20, 16:20])


@pytest.mark.parametrize(
    ("fit", "message"),
    [
        ({"free": ["string_positions"]}, "did you mean 'string_position_m'"),
        ({"free": ["string_x_m@19"]}, "names no string; they run from 0 to 18"),
        ({"free": ["string_x_m", "module_z_m"]}, "fit the larger bodies first"),
        ({"free": ["string_position_m", "position_m"]}, "the sources fix the frame"),
        ({"prior": {"string_position_m": "5%"}}, "a width in metres"),
        ({"free": ["string_position_m"]}, "counts alone give no positions"),
    ],
)
def test_what_cannot_be_fitted_is_refused(array, fit, message):
    with pytest.raises(lg.InputError, match=message):
        lg.calibrate(array, runs_in(array, 2), np.ones((2, 19 * 6)), freedom=lg.Freedom(**fit))


@pytest.mark.slow
def test_the_command_moves_strings_and_saves_them_with_their_errors(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    start = lg.preset("km3net", geometry={"strings": 3, "modules_per_string": 4})
    shift_m = np.array([[1.0, 0, 0], [0, -0.7, 0.7], [0, 0, 0]])
    true = start.with_positions(start.positions_m() + np.repeat(shift_m, 4 * 31, axis=0))
    runs = [one.model_copy(update={"photons": 6e7, "flashes": 30}) for one in runs_in(start, 6, (25, 25, 15))]
    lg.save_detector(start, "start.toml")
    text = 'detector = "start.toml"\n[fit]\nfree = ["string_position_m"]\n'
    for one in runs:
        lg.write_events(f"{one.name}.h5", (lg.Event(0, hits) for hits in lg.sample_flashes(true, one)))
        text += f'[[run]]\nname = "{one.name}"\nsource = "isotropic"\nposition_m = {list(one.position_m)}\n'
        text += f'wavelength_nm = 440\nphotons = 6e7\nevents = "{one.name}.h5"\n'
    (tmp_path / "runs.toml").write_text(text)
    assert run(["calibrate", "runs.toml", "-o", "out", "--rays", "200000"]) == 0
    assert "3 strings moved by" in capsys.readouterr().out

    table = np.genfromtxt("out/positions.csv", delimiter=",", names=True)
    found_m, error_m = (
        np.transpose([table[name.format(axis)] for axis in "xyz"]) for name in ("shift_{}_m", "{}_err_m")
    )
    assert np.all(np.abs(found_m - shift_m) < 4 * error_m) and error_m.max() < 0.2
    fitted_m = lg.load_detector("out/detector.toml").positions_m()
    assert fitted_m - start.positions_m() == pytest.approx(np.repeat(found_m, 4 * 31, axis=0), abs=1e-4)
    varied_m = lg.load_variations("out/detector.toml")[-1].positions_m()
    assert np.abs(varied_m - fitted_m)[:: 4 * 31] == pytest.approx(error_m, abs=1e-4)


def test_flashes_in_ice_cannot_be_timed():
    ice = lg.preset("icecube", geometry={"strings": 3, "modules_per_string": 4})
    with pytest.raises(lg.InputError, match="no prompt peak times its flashes; calibrate on a table of counts"):
        lg.calibrate_events(ice, [(runs_in(ice, 1)[0], [])])
