"""Pulls of calibrations at about 2 photoelectrons per sensor and run, over repeated photon-by-photon draws.

    python benchmarks/calibration_pulls.py [--draws 100] [--losses poisson neyman] [--trace-once]

The width of n pulls is only known to 1 / sqrt(2 n), so a test of the errors to a few per cent needs about a thousand
draws. With --trace-once, all draws are fitted to the same million rays per run, which makes that affordable.
"""

import argparse
import time
import warnings
from dataclasses import replace
from functools import partial

import numpy as np

from lumigrad.batch.pool import pool, usable_cores
from lumigrad.cache import use_cache
from lumigrad.calibration.fit import calibrate
from lumigrad.calibration.inputs.conditions import value_of
from lumigrad.calibration.inputs.freedom import Freedom
from lumigrad.calibration.inputs.parameters import Parameters
from lumigrad.calibration.inputs.runs import Run
from lumigrad.calibration.prediction import sample_runs, tracing_for
from lumigrad.calibration.results.conclusion import conclude
from lumigrad.calibration.stages.comparison import Comparison, Counts
from lumigrad.calibration.stages.descent import Solution
from lumigrad.calibration.stages.equations import quadratic
from lumigrad.calibration.stages.light import Light, smoother_for
from lumigrad.calibration.stages.tracing import Task, trace_run
from lumigrad.detector.presets import preset
from lumigrad.errors import InputWarning
from lumigrad.inference.gauss_newton import Schedule, minimise
from lumigrad.inference.losses import CHARGE_LOSSES

TANK = {"radius_m": 3, "height_m": 6, "sensors": 1500, "sensor_radius_m": 0.12}
PLACES_M = ((2, 0, 1.8), (-2, 0, 1.8), (0, 2, -1.8), (0, -2, -1.8), (0, 0, 0))
FREEDOM = Freedom(fixed=("rayleigh_m", "wall_specular", "sensor_specular", "wall_reflectivity", "sensor_reflectivity"))
"""Fifteen thousand counts determine the absorption length, the quantum efficiency and, roughly, the efficiencies."""


def calibrate_anew(start, runs, loss, counts, seed):
    return calibrate(start, runs, counts, freedom=FREEDOM, loss=loss, rays=250_000, seed=seed)


def traced_once(true, runs, loss):
    """A calibration that skips to the polish, on light which is traced here at the true optics."""
    parameters = Parameters(true, runs, FREEDOM.choose(true, runs))
    table, _ = parameters.conditions(np.zeros(len(parameters.free)))
    tracing = replace(tracing_for(true, runs, 4**7), thinning=0.5)
    tasks = [Task(runs[run], table[run], (), 32, tracing, (half, run)) for half, run in np.ndindex(2, len(runs))]
    light = Light.gathered(tasks, [trace_run(true, False, task) for task in tasks])
    smoother = smoother_for(true)

    def fit(observed, seed):
        dark_pe = np.array([[run.dark_pe(true)] for run in runs])
        counts = Counts(
            observed.astype(float), np.ones(observed.shape, bool), dark_pe, np.ones(observed.shape[1]), True
        )

        def compare(point):
            return Comparison.of(counts, light.extrapolated(parameters.conditions(point)[0]), smoother)

        def linearise(point, step):
            return quadratic(compare(point), parameters.conditions(point)[1], CHARGE_LOSSES[loss])

        state = minimise(linearise, np.zeros(len(parameters.free)), Schedule(steps=4, damping=1e-6, tail=1)).state
        return conclude(parameters, Solution(state, compare(state.point), True))

    return fit


def one_draw(fit, true, runs, seed):
    counts = sample_runs(true, runs, seed=seed).counts
    result = fit(counts, seed)
    pulls = {one.label: (one.value - value_of(true, *one[:2])) / one.error for one in result.estimates}
    efficiency = (result.efficiency - np.asarray(true.sensors.efficiency)) / result.efficiency_err
    return counts.mean(), pulls, efficiency


def report(means, pulls, efficiency):
    print(f"  {np.mean(means):.2f} photoelectrons per sensor and run")
    columns = {name: np.array([draw[name] for draw in pulls]) for name in pulls[0]}
    for name, values in (columns | {"efficiencies": np.concatenate(efficiency)}).items():
        values = values[np.isfinite(values)]
        mean, width = values.mean(), values.std(ddof=1)
        error = width / np.sqrt(len(values))
        print(f"  {name:24} mean {mean:6.2f} +- {error:.2f}, width {width:.3f} +- {error / 2**0.5:.3f}", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--draws", type=int, default=100)
    parser.add_argument("--losses", nargs="+", default=["poisson", "neyman"])
    parser.add_argument("--trace-once", action="store_true")
    options = parser.parse_args()
    use_cache()
    warnings.simplefilter("ignore", InputWarning)

    start = preset("sk-like", geometry=TANK, medium={"absorption_m": 8})
    spread = np.random.default_rng(0).normal(0, 0.05, len(start.geometry))
    uneven = {"sensor": start.numbering.numbers, "value": np.exp(spread - spread.mean())}
    true = preset(
        "sk-like", geometry=TANK, medium={"absorption_m": 6}, sensors={"efficiency": uneven, "light_scale": 0.9}
    )
    runs = [
        Run(name=f"flash{number}", source="isotropic", position_m=at, wavelength_nm=405, photons=6e4)
        for number, at in enumerate(PLACES_M)
    ]
    with pool(threads=usable_cores()) as map_:
        for loss in options.losses:
            cpu = time.process_time()
            fit = traced_once(true, runs, loss) if options.trace_once else partial(calibrate_anew, start, runs, loss)
            draws = list(map_(partial(one_draw, fit, true, runs), range(options.draws)))
            print(f"{loss}: {options.draws} draws in {time.process_time() - cpu:.0f} CPU s")
            report(*zip(*draws, strict=True))


if __name__ == "__main__":
    main()
