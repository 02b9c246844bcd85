"""The paper's 40 runs: accuracy, honesty of the errors, time and memory, from the preset and from distant starts.

    python benchmarks/calibration_reference.py [DATA] [--starts 0 1 2] [--rays N]

DATA holds runs.toml, its counts, true_parameters.csv and true_efficiencies.csv. Without it, such runs are drawn
photon by photon from a detector that is moved off the preset. Start 0 is the preset; the others are distant.
"""

import argparse
import resource
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
from ray_times import given

from lumigrad.batch.pool import pool, usable_cores
from lumigrad.cache import use_cache
from lumigrad.calibration.fit import calibrate
from lumigrad.calibration.inputs.freedom import Freedom
from lumigrad.calibration.inputs.parameters import Parameters
from lumigrad.calibration.inputs.runs import Run
from lumigrad.calibration.prediction import sample_runs
from lumigrad.detector.presets import preset
from lumigrad.optics.spectrum import floats

WAVELENGTHS_NM = (337, 375, 405, 445, 473)


def drawn(map_, photons=1e8):
    detector, rng = preset("sk-like"), np.random.default_rng(1)
    sources = [{"source": "laser", "position_m": (0, 0, 17.8), "direction": (0, 0, -1)}]
    sources += [{"source": "isotropic", "position_m": at} for at in (np.zeros(3), *10 * np.eye(3), *-10 * np.eye(3))]
    runs = [
        Run(name=f"source{number}_{nm}", wavelength_nm=nm, photons=photons, **source)
        for number, source in enumerate(sources)
        for nm in WAVELENGTHS_NM
    ]
    parameters = Parameters(detector, runs, Freedom().choose(detector, runs))
    point, spread = rng.uniform(-0.2, 0.2, len(parameters.free)), rng.normal(0, 0.05, len(detector.geometry))
    true, efficiency = parameters.detector_at(point), np.exp(spread - spread.mean())
    true = replace(true, sensors=replace(true.sensors, efficiency=floats(efficiency)))
    truth = dict(zip((one.label for one in parameters.free), parameters.values(point), strict=True))
    return detector, runs, sample_runs(true, runs, map_=map_).counts, truth, efficiency


def distant(detector, runs, seed):
    """Every Rayleigh length off by a factor of 7, up or down, and the rest anywhere within the paper's ranges."""
    parameters, rng = Parameters(detector, runs, Freedom().choose(detector, runs)), np.random.default_rng(seed)
    names = np.array([one.quantity for one in parameters.free])
    point = rng.uniform(-1, 1, len(names)) * np.where([one.wavelength_nm for one in parameters.free], 0.4, 1.2)
    point[names == "rayleigh_m"] = np.log(7) * (-1.0) ** (seed + np.arange(np.sum(names == "rayleigh_m")))
    return parameters.detector_at(point)


def report(result, truth, efficiency):
    print(f"{'':26}{'off by %':>9}{'error %':>9}{'pull':>7}")
    for one in result.estimates:
        true = truth[one.label]
        off, error = 100 * (one.value / true - 1), 100 * one.error / true
        print(f"{one.label:26}{off:9.2f}{error:9.2f}{off / error:7.2f}")
    miss, (chi2, dof, _) = result.efficiency - efficiency, result.goodness
    rms, width = np.sqrt(np.mean((miss / efficiency) ** 2)), np.std(miss / result.efficiency_err)
    print(f"efficiencies: {rms:.3%} RMS, pulls of width {width:.3f}")
    print(f"chi-square / dof {chi2.sum() / dof.sum():.4f}; converged: {result.converged}")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", nargs="?", type=Path)
    parser.add_argument("--starts", nargs="+", type=int, default=[0, 1, 2])
    parser.add_argument("--rays", type=int)
    options = parser.parse_args()
    use_cache()
    with pool(threads=usable_cores()) as map_:
        detector, runs, counts, truth, efficiency = given(options.data) if options.data else drawn(map_)
        for start in options.starts:
            began, cpu = time.perf_counter(), time.process_time()
            first = distant(detector, runs, start) if start else detector
            result = calibrate(first, runs, counts, rays=options.rays, seed=start, map_=map_)
            print(f"\nstart {start}: {len(result.losses)} steps, {result.rays:,} rays per run")
            report(result, truth, efficiency)
            memory_gb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
            print(
                f"{time.perf_counter() - began:.0f} s, {time.process_time() - cpu:.0f} CPU s, {memory_gb:.2f} GB",
                flush=True,
            )


if __name__ == "__main__":
    main()
