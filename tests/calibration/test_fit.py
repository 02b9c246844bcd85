from dataclasses import replace

import jax
import numpy as np
import pytest

from lumigrad.batch.pool import pool
from lumigrad.calibration.fit import calibrate
from lumigrad.calibration.inputs.conditions import value_of
from lumigrad.calibration.inputs.freedom import Freedom
from lumigrad.calibration.inputs.runs import Run
from lumigrad.calibration.prediction import sample_runs
from lumigrad.detector.parameters import REFLECTION
from lumigrad.detector.presets import preset
from lumigrad.errors import InputError, InputWarning
from lumigrad.io.detectors.file import load_detector
from lumigrad.io.results.calibration import load_variations, save_calibration

DEAD, HOT, NOISY, ABSENT = 5, 60, 200, 333
DELAYS_NS = np.array([0, 950, -30, 8_330_867_200])
FREEDOM = Freedom(fixed=("wall_specular", "sensor_specular", "sensor_reflectivity"))
ONLY_LIGHT = ("rayleigh_m", "absorption_m", *REFLECTION)


@pytest.fixture(scope="module")
def result(tank):
    counts = tank.counts.astype(float)
    counts[:, DEAD], counts[:, ABSENT] = 0, np.nan
    counts[:, HOT] *= 6
    counts[:, NOISY] += 300
    times = tank.times._replace(time_ns=tank.times.time_ns + DELAYS_NS[tank.times.run])
    with pytest.warns(InputWarning, match="dead sensors, masked: 1015|hot sensors, masked: 1180, 1600"):
        return calibrate(tank.start, tank.runs, counts, times=times, freedom=FREEDOM)


def test_the_optics_are_found_within_their_errors(tank, result):
    assert result.converged and not result.unconstrained and len(result.estimates) == 5
    for one in result.estimates:
        true, start = (value_of(detector, one.name, one.wavelength_nm) for detector in (tank.true, tank.start))
        assert abs(one.value - true) < 3.5 * one.error < abs(start - true), one
        assert value_of(result.detector, one.name, one.wavelength_nm) == pytest.approx(one.value, rel=1e-5)
    assert value_of(result.detector, "wall_specular", None) == value_of(tank.start, "wall_specular", None)
    assert np.all(result.goodness.p_value > 1e-3)
    assert np.nanstd(result.pulls) == pytest.approx(1, abs=0.1)


def test_efficiencies_have_unit_geometric_mean_and_honest_errors(tank, result):
    good = result.status == "ok"
    pulls = ((result.efficiency - tank.true.sensors.efficiency) / result.efficiency_err)[good]
    assert np.log(result.efficiency[good]).mean() == pytest.approx(0, abs=1e-9)
    assert pulls.std() == pytest.approx(1, abs=4 / np.sqrt(2 * good.sum()))


def test_faulty_sensors_are_masked_and_absent_ones_left_alone(result):
    flagged = {row: status for row, status in enumerate(result.status) if status != "ok"}
    assert flagged == {DEAD: "dead", HOT: "hot", NOISY: "hot", ABSENT: "absent"}
    assert np.flatnonzero(~np.asarray(result.detector.sensors.live)).tolist() == [DEAD, HOT, NOISY]
    assert result.efficiency[ABSENT] == 1 and np.isnan(result.efficiency_err[ABSENT])


def test_offsets_are_found_whatever_the_clock_of_each_run(tank, result):
    timing = result.timing
    timed = np.isfinite(timing.offset_err_ns)
    miss_ns = (timing.offset_ns - tank.true.sensors.time_offset_ns)[timed]
    pulls = (miss_ns - miss_ns.mean()) / timing.offset_err_ns[timed]
    assert timed.sum() > 390 and miss_ns.std() < 0.7
    assert pulls.std() == pytest.approx(1, abs=4 / np.sqrt(2 * timed.sum()))
    assert timing.delay_ns + miss_ns.mean() == pytest.approx(DELAYS_NS, rel=0, abs=0.5)


def test_the_saved_detector_is_whole_and_keeps_its_errors(result, tmp_path):
    save_calibration(result, tmp_path)
    loaded, variations = load_detector(tmp_path / "detector.toml"), load_variations(tmp_path / "detector.toml")
    for found, fitted in zip(
        *(jax.tree.leaves((d.medium, d.wall, d.sensors)) for d in (loaded, result.detector)), strict=True
    ):
        np.testing.assert_allclose(found, fitted, rtol=1e-5, atol=1e-6)
    assert {jax.tree.structure(varied) for varied in variations} == {jax.tree.structure(loaded)}

    optics = result.estimates[:4]
    shifts = np.array([[np.log(value_of(varied, *one[:2]) / one.value) for one in optics] for varied in variations])
    errors = np.array([one.error / one.value for one in optics])
    np.testing.assert_allclose(shifts.T @ shifts / np.outer(errors, errors), result.correlation[:4, :4], atol=0.08)
    moved_ns = np.abs(variations[-1].sensors.time_offset_ns - loaded.sensors.time_offset_ns)
    np.testing.assert_allclose(moved_ns, np.nan_to_num(result.timing.offset_err_ns), atol=1e-4)

    (tmp_path / "covariance.json").write_text('{"version": 2}')
    with pytest.raises(InputError, match=r"covariance\.json: this is damaged, or from another version"):
        load_variations(tmp_path / "detector.toml")


def test_a_degenerate_combination_is_named_and_a_prior_resolves_it(tank):
    runs, counts = tank.runs[1:3], tank.counts[1:3]
    with pytest.warns(InputWarning, match="a combination of quantum_efficiency@405, photons@centre, photons@side"):
        loose = calibrate(tank.true, runs, counts, freedom=Freedom(free=("photons",), fixed=ONLY_LIGHT))
    assert all(np.isinf(one.error) for one in loose.estimates)

    prior = {"photons@centre": {"value": 3e6, "error": "2%"}}
    held = calibrate(tank.true, runs, counts, freedom=Freedom(free=("photons",), fixed=ONLY_LIGHT, prior=prior))
    efficiency = held["quantum_efficiency@405"]
    assert efficiency.value == pytest.approx(value_of(tank.true, "quantum_efficiency", 405) / 2, rel=0.015)
    assert efficiency.error / efficiency.value == pytest.approx(0.02, rel=0.05)
    assert held.runs[1].photons == pytest.approx(3e6, rel=0.02)


def test_a_misplaced_flash_and_a_mispointed_laser_are_found(tank):
    laser, centre, side = tank.runs[:3]
    wrong_m = tuple(np.add(side.position_m, [0.2, -0.15, 0.1]))
    runs = [
        laser.model_copy(update={"direction": (-1, 0.13, 0.02)}),
        centre,
        side.model_copy(update={"position_m": wrong_m}),
    ]
    freedom = Freedom(free=("direction", "position_m@side"), fixed=ONLY_LIGHT)
    found = calibrate(tank.true, runs, tank.counts[:3], freedom=freedom)
    truth = dict(zip(("x_m@side", "y_m@side", "z_m@side"), side.position_m, strict=True))
    for name, value in (truth | {"dir_y@laser": laser.pointing()[1], "dir_z@laser": 0}).items():
        assert abs(found[name].value - value) < 4 * found[name].error < (0.005 if "dir" in name else 0.09), found[name]
    assert found.converged and set(found.status) == {"ok"}


@pytest.mark.parametrize("calls", [6, 27])
def test_an_interrupted_fit_resumes_to_the_same_result_on_other_workers(tank, tmp_path, calls):
    job = (tank.true, tank.runs[1:3], tank.counts[1:3])
    settings = {"freedom": Freedom(fixed=("rayleigh_m", *REFLECTION)), "checkpoint": tmp_path / "step.npz"}
    unbroken, before, after = [], [], []
    whole = calibrate(*job, freedom=settings["freedom"], progress=lambda *state: unbroken.append(state))

    def interrupt(*state):
        before.append(state)
        if len(before) == min(calls, len(unbroken) - 1):
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        calibrate(*job, **settings, progress=interrupt)
    with pytest.raises(InputError, match="other inputs or settings"):
        calibrate(*job, **settings, seed=1)
    with pool(threads=2) as map_:
        resumed = calibrate(*job, **settings, map_=map_, progress=lambda *state: after.append(state))
    assert resumed.estimates == whole.estimates and np.array_equal(resumed.efficiency, whole.efficiency)
    assert len(before) + len(after) <= len(unbroken) + 4 and after[-1] == unbroken[-1]


def test_a_wrong_model_shows_in_the_goodness_of_its_run(tank):
    runs = [*tank.runs[1:3], tank.runs[3].model_copy(update={"photons": 1.7e6})]
    with pytest.warns(InputWarning, match="fits .*corner badly"):
        found = calibrate(
            tank.true, runs, tank.counts[1:], freedom=Freedom(fixed=(*ONLY_LIGHT, "quantum_efficiency", "efficiency"))
        )
    assert not found.estimates and (found.goodness.p_value < 1e-4).tolist() == [False, False, True]


@pytest.mark.slow
def test_strings_are_calibrated_without_a_wall():
    array = {
        "strings": 7,
        "string_spacing_m": 4,
        "modules_per_string": 10,
        "module_spacing_m": 1.5,
        "sensor_radius_m": 0.4,
    }
    start = preset("orca-like", geometry=array, medium={"absorption_m": 15})
    true = replace(start, medium=replace(start.medium, absorption_per_m=start.medium.absorption_per_m * 1.5))
    places_m = ((2, 1, 4), (-2, 1, -4), (0, -2, 0))
    runs = [Run(name=f"led{at}", source="isotropic", position_m=at, wavelength_nm=470, photons=2e6) for at in places_m]
    freedom = Freedom(fixed=("rayleigh_m", "sensor_reflectivity", "sensor_specular"))
    found = calibrate(start, runs, sample_runs(true, runs).counts, freedom=freedom, rays=250_000)
    assert [one.name for one in found.estimates] == ["absorption_m", "quantum_efficiency"]
    assert abs(found.estimates[0].value - 10) < 3.5 * found.estimates[0].error < 4
