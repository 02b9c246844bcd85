"""The time that rays take in `sk-like`, as one line of JSON. It uses public names only, so older releases run it too.

    python benchmarks/ray_times.py kernel | relaxed | predict | calibration [DATA]

kernel       `trace` of a flash at the centre, on one core; per 1e5 rays
relaxed      `trace` of a 1 GeV muon with a relaxation of 0.1, on one core; per 1e5 rays
predict      `predict` of that flash as one run of 2e7 rays, on every core; per 1e5 rays
calibration  the whole of `calibrate` on the paper's 40 runs, on every core, with its errors and pulls

The first three are medians after compiling. DATA is as for calibration_reference.py; without it the runs are drawn.
"""

import argparse
import json
import os
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

import lumigrad as lg

WAVELENGTHS_NM = (337, 375, 405, 445, 473)


def timed(work):
    """The result, and its wall and CPU seconds."""
    wall, cpu = time.perf_counter(), time.process_time()
    result = work()
    return result, {"wall_s": time.perf_counter() - wall, "cpu_s": time.process_time() - cpu}


def per_1e5_rays(work, rays, repeats):
    work()
    times = [timed(work)[1] for _ in range(repeats)]
    return {name: float(np.median([one[name] for one in times])) * 1e5 / rays for name in times[0]}


def on_one_core(source_of, relaxation):
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    import jax

    arguments = lg.load_detector("sk-like"), source_of(), jax.random.key(0), lg.Tracing(relaxation=relaxation)
    return per_1e5_rays(lambda: jax.block_until_ready(lg.trace(*arguments)), 100_000, repeats=41)


def kernel():
    return on_one_core(lambda: lg.Flash([0, 0, 0], 405, 1e5), 0.0)


def relaxed():
    return on_one_core(lambda: lg.TrackSource(1000, [1, 2, 3], [1, 0.3, 0.2], 0, lg.load_emitter("mu")), 0.1)


def predict(rays=20_000_000):
    detector = lg.load_detector("sk-like")
    run = lg.Run(name="centre", source="isotropic", position_m=(0, 0, 0), wavelength_nm=405, photons=1e8)
    return per_1e5_rays(lambda: lg.predict(detector, [run], rays=rays), rays, repeats=3)


def given(folder):
    """The starting detector, runs and counts, then the true values by label and the true efficiencies."""
    job = lg.read_runs(folder / "runs.toml")
    table, sensors = (
        np.genfromtxt(folder / f"true_{name}.csv", delimiter=",", names=True, dtype=None, encoding="utf-8")
        for name in ("parameters", "efficiencies")
    )
    labels = [row["name"] + (f"@{row['wavelength_nm']:g}" if row["wavelength_nm"] > 0 else "") for row in table]
    counts = lg.read_counts(job.counts_path, job.detector, job.runs)
    efficiency = sensors["efficiency"][np.argsort(sensors["sensor"])]
    return job.detector, job.runs, counts, dict(zip(labels, table["value"], strict=True)), efficiency


def drawn(map_, photons=1e8):
    """As `given`, for runs that are drawn photon by photon in other water and with other surfaces."""
    sources = [{"source": "laser", "position_m": (0, 0, 17.8), "direction": (0, 0, -1)}]
    sources += [{"source": "isotropic", "position_m": at} for at in (np.zeros(3), *10 * np.eye(3), *-10 * np.eye(3))]
    runs = [
        lg.Run(name=f"source{number}_{nm}", wavelength_nm=nm, photons=photons, **source)
        for number, source in enumerate(sources)
        for nm in WAVELENGTHS_NM
    ]
    truth = {"wall_reflectivity": 0.06, "wall_specular": 0.5, "sensor_reflectivity": 0.22, "sensor_specular": 0.85}
    spectra = {"rayleigh_m": 160.0, "absorption_m": 300.0, "quantum_efficiency": 0.2}
    true = lg.load_detector(
        "sk-like",
        medium={name: spectra[name] for name in ("rayleigh_m", "absorption_m")},
        wall={name: truth[f"wall_{name}"] for name in ("reflectivity", "specular")},
        sensors={name: truth[f"sensor_{name}"] for name in ("reflectivity", "specular")}
        | {"quantum_efficiency": spectra["quantum_efficiency"]},
    )
    truth |= {f"{name}@{nm}": value for name, value in spectra.items() for nm in WAVELENGTHS_NM}
    counts = lg.sample_runs(true, runs, map_=map_).counts
    return lg.load_detector("sk-like"), runs, counts, truth, np.ones(counts.shape[1])


def calibration(folder=None):
    with ThreadPoolExecutor(len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else None) as threads:
        detector, runs, counts, truth, efficiency = given(folder) if folder else drawn(threads.map)
        result, times = timed(lambda: lg.calibrate(detector, runs, counts, map_=threads.map))
    errors = {one.label: one.error / truth[one.label] for one in result.estimates}
    pulls = np.array([(one.value - truth[one.label]) / one.error for one in result.estimates])
    miss, (chi2, dof, _) = result.efficiency - efficiency, result.goodness
    return times | {
        "converged": result.converged,
        "steps": len(result.losses),
        "chi2_per_dof": chi2.sum() / dof.sum(),
        "typical_error": np.exp(np.log(list(errors.values())).mean()),
        "pull_rms": np.sqrt(np.mean(pulls**2)),
        "largest_pull": np.abs(pulls).max(),
        "efficiency_rms": np.sqrt(np.mean((miss / efficiency) ** 2)),
        "efficiency_pull_width": np.std(miss / result.efficiency_err),
        "errors": {label: round(error, 6) for label, error in errors.items()},
    }


if __name__ == "__main__":
    studies = {study.__name__: study for study in (kernel, relaxed, predict, calibration)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("study", choices=studies)
    parser.add_argument("data", nargs="?", type=Path)
    options = parser.parse_args()
    lg.use_cache()
    print(json.dumps(calibration(options.data) if options.study == "calibration" else studies[options.study]()))
