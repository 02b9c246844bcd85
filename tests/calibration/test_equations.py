"""The derivatives, and the statistics of the fit's equations, on light that is traced once."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

from lumigrad.calibration.inputs.conditions import COLUMNS, OPTICS, conditions
from lumigrad.calibration.inputs.freedom import Freedom
from lumigrad.calibration.inputs.parameters import Parameters
from lumigrad.calibration.prediction import tracing_for
from lumigrad.calibration.stages.comparison import Comparison, Counts
from lumigrad.calibration.stages.equations import quadratic
from lumigrad.calibration.stages.light import Light, smoother_for
from lumigrad.calibration.stages.tracing import Task, trace_run
from lumigrad.detector.parameters import INNER, REFLECTION
from lumigrad.inference.losses import CHARGE_LOSSES

BATCH = 4**7


@pytest.fixture(scope="module")
def traced(tank):
    runs, detector = tank.runs[1:], tank.true
    tracing = replace(tracing_for(detector, tank.runs, BATCH), thinning=0.5)

    def light(seed, batches):
        tasks = [
            Task(run, conditions(detector, run), (), batches, tracing, (seed, half, place))
            for half in (0, 1)
            for place, run in enumerate(runs)
        ]
        return Light.gathered(tasks, [trace_run(detector, False, task) for task in tasks])

    parameters = Parameters(detector, runs, Freedom(fixed=("rayleigh_m", *REFLECTION)).choose(detector, runs))
    return SimpleNamespace(
        tracing=tracing, light=light, fine=light(0, 8), parameters=parameters, smoother=smoother_for(detector)
    )


def pulls_of(traced, light, observed_pe, loss="poisson"):
    """One Gauss-Newton step from the truth, in its own errors."""
    counts = Counts(
        observed_pe, np.ones(observed_pe.shape, bool), np.zeros((3, 1)), np.ones(observed_pe.shape[1]), True
    )
    table, chain = traced.parameters.conditions(np.zeros(2))
    chain[:, -1] *= (light.conditions[:, -1] / table[:, -1])[:, None]
    model = quadratic(Comparison.of(counts, light, traced.smoother), chain, CHARGE_LOSSES[loss])
    covariance = np.linalg.inv(model.curvature)
    return -covariance @ model.gradient / np.sqrt(np.diag(covariance))


def mean_pe(light):
    return light.photons * light.halves[..., 0].sum(2).mean(0)


def test_optical_derivatives_match_finite_differences(tank, traced):
    """The optics are exaggerated, and each derivative is summed with its own pattern, to stand clear of the noise."""
    half_on_a_sensor = {"direction": (-1, 0.035, 0), "numerical_aperture": 0.03}
    run, seeds = tank.runs[0].model_copy(update=half_on_a_sensor), range(5)
    row = conditions(tank.true, run)
    of_one_volume = [name for name in OPTICS if name not in INNER]
    row[: len(of_one_volume)] = 0.05, 0.1, 0.05, 0.5, 0.5, 0.5, 0.6, 0.5

    def light(row, seed, batches=1):
        return trace_run(tank.true, False, Task(run, row, (), batches, traced.tracing, (seed,)))[0].sum(0)

    smoothed = traced.smoother @ light(row, 99, 4)
    patterns = smoothed[:, 1:] / smoothed[:, :1]
    slopes = np.array([(patterns * light(row, seed)[:, 1:]).sum(0) for seed in seeds]).mean(0)
    for column, name in enumerate(of_one_volume):
        step = np.eye(len(row))[column] * row[column] * (0.9 if "specular" in name else 0.3)
        changes = [(light(row + step, seed) - light(row - step, seed))[:, 0] for seed in seeds]
        differences = np.array(changes) @ patterns[:, column] / (2 * step[column])
        allowed = 5 * differences.std(ddof=1) / np.sqrt(len(seeds)) + 0.05 * slopes[column]
        assert abs(differences.mean() - slopes[column]) < allowed < 0.7 * slopes[column], name


def test_poisson_is_unbiased_at_two_counts_where_neyman_is_not(traced):
    table = traced.fine.conditions.copy()
    table[:, -1] *= 2.5 / mean_pe(traced.fine).mean()
    light = replace(traced.fine, conditions=table)
    draws = np.random.default_rng(0).poisson(mean_pe(light), (150, *mean_pe(light).shape)).astype(float)
    poisson = np.array([pulls_of(traced, light, draw) for draw in draws])
    assert np.abs(poisson.mean(0)).max() < 3.5 / np.sqrt(len(draws))
    assert np.abs(poisson.std(0) - 1).max() < 3.5 / np.sqrt(2 * len(draws))
    neyman = np.array([pulls_of(traced, light, draw, "neyman") for draw in draws[:40]])
    assert np.abs(neyman.mean(0)).max() > 3.5 / np.sqrt(40)


def test_the_error_of_the_light_scale_is_exact_at_a_few_counts(tank, traced):
    """One run leaves only the gauge condition, which sets the scale to the mean of ln(count + 1/2).

    So the true error follows from the Poisson law, with no noise of its own. The light is even and has no ray noise.
    """
    runs, mean, sensors = tank.runs[1:2], 7.0, len(tank.true.geometry)
    freedom = Freedom(fixed=("rayleigh_m", "absorption_m", *REFLECTION))
    table, jacobian = Parameters(tank.true, runs, freedom.choose(tank.true, runs)).conditions(np.zeros(1))
    halves = np.zeros((2, 1, 2, sensors, 1 + len(OPTICS)))
    halves[:, :, 0, :, 0] = mean / table[0, -2:].prod()
    light = Light(table, halves, np.zeros((2, 1, 2, sensors)), 2, np.array([[1e12]]))

    variances = []
    for draw in np.random.default_rng(0).poisson(mean, (100, 1, sensors)).astype(float):
        counts = Counts(draw, np.ones(draw.shape, bool), np.zeros((1, 1)), np.ones(sensors), True)
        model = quadratic(Comparison.of(counts, light, traced.smoother), jacobian, CHARGE_LOSSES["poisson"])
        variances.append(1 / model.curvature.item())
    law = stats.poisson(mean)
    true_variance = law.expect(lambda n: np.log(n + 0.5) ** 2) - law.expect(lambda n: np.log(n + 0.5)) ** 2
    assert np.sqrt(np.mean(variances)) == pytest.approx(np.sqrt(true_variance / sensors), rel=0.01)


def test_errors_hold_the_ray_noise_when_it_swamps_the_counting_noise(traced):
    """The counts are a million times too bright to fluctuate, so the spread between seeds is all from rays."""

    def bright(light):
        return replace(light, conditions=light.conditions * np.append(np.ones(len(COLUMNS) - 1), 1e6))

    observed_pe = mean_pe(bright(traced.light(99, 16)))
    pulls = np.array([pulls_of(traced, bright(traced.light(seed, 4)), observed_pe) for seed in range(1, 9)])
    assert 0.35 < pulls.std(0, ddof=1).min() <= pulls.std(0, ddof=1).max() < 1.8


def test_extrapolated_light_equals_light_traced_there(tank, traced):
    table = traced.fine.conditions.copy()
    table[:, :3] *= 1.1
    task = Task(tank.runs[1], table[0], (), 8, traced.tracing, (5,))
    there, here = trace_run(tank.true, False, task)[0][..., 0].sum(), traced.fine.halves[:, 0, ..., 0].sum() / 2
    assert abs(traced.fine.extrapolated(table).halves[:, 0, ..., 0].sum() / 2 - there) < 0.15 * abs(here - there)
