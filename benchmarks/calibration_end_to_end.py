"""Muons in a tank with murky water, uneven efficiencies and time offsets, before and after calibrating.

    python benchmarks/calibration_end_to_end.py [--events 40] [-o DIR]

The calibration goes through the commands and their files, as a user's would.
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np

from lumigrad.batch.pool import pool, usable_cores
from lumigrad.cache import use_cache
from lumigrad.calibration.inputs.runs import Run
from lumigrad.cli.main import run
from lumigrad.detector.presets import preset
from lumigrad.io.detectors.file import load_detector, save_detector
from lumigrad.io.runs import write_runs
from lumigrad.simulation.gun import Gun
from lumigrad.simulation.run import simulate
from lumigrad.tracking.reconstruct import Reconstructor


def murky():
    """Efficiencies and offsets have a trend with height, as from cable lengths, and a random part."""
    clear, rng = preset("sk-like"), np.random.default_rng(0)
    height, numbers = clear.geometry.positions_m()[:, 2] / 18.1, clear.numbering.numbers
    log_efficiency = 0.1 * height + rng.normal(0, 0.1, len(height))
    offset_ns = 2 * height + rng.normal(0, 1.5, len(height))
    return preset(
        "sk-like",
        medium={"rayleigh_m": {"factor": 0.7}, "absorption_m": {"factor": 0.4}},
        sensors={
            "efficiency": {"sensor": numbers, "value": np.exp(log_efficiency - log_efficiency.mean())},
            "time_offset_ns": {"sensor": numbers, "value": offset_ns - offset_ns.mean()},
            "transit_spread_ns": 2.5,
        },
    )


def calibrated(true, folder):
    sources = [{"source": "laser", "position_m": (0, 0, 17.8), "direction": (0, 0, -1)}]
    sources += [{"source": "isotropic", "position_m": at} for at in ((10, 0, 9), (-10, 0, -9), (0, 0, 0))]
    runs = [
        Run(name=f"source{number}_{nm}", wavelength_nm=nm, photons=1e7, **source)
        for number, source in enumerate(sources)
        for nm in (337, 405, 473)
    ]
    save_detector(true, folder / "true.toml")
    write_runs(folder / "true_runs.toml", "true.toml", runs)
    write_runs(folder / "runs.toml", "sk-like", runs)
    (folder / "runs.toml").write_text(
        'counts = "counts.csv"\ntimes = "times.parquet"\n' + (folder / "runs.toml").read_text()
    )
    sampling = ["--sample", "-o", f"{folder}/counts.csv", "--times", f"{folder}/times.parquet"]
    if not (folder / "counts.csv").exists():
        assert run(["predict", f"{folder}/true_runs.toml", *sampling]) == 0
    assert run(["calibrate", f"{folder}/runs.toml", "-o", f"{folder}/calibrated", "--resume"]) == 0
    return load_detector(folder / "calibrated" / "detector.toml")


def report(name, events, fits):
    pairs = [(fit.tracks[0].particle, event.truth[0]) for event, fit in zip(events, fits, strict=True) if fit.tracks]
    shift_cm = 100 * np.array([np.subtract(fit.position_m, true.position_m) for fit, true in pairs])
    misses = {
        "energy %": np.array([100 * (fit.energy_mev / true.energy_mev - 1) for fit, true in pairs]),
        "z cm": shift_cm[:, 2],
        "along cm": np.sum(shift_cm * [true.direction for _, true in pairs], axis=1),
    }
    means = ", ".join(f"{what} {x.mean():+.2f} +- {x.std(ddof=1) / len(x) ** 0.5:.2f}" for what, x in misses.items())
    vertex_cm = np.percentile(np.linalg.norm(shift_cm, axis=1), 68)
    print(f"{name}: {len(pairs)} of {len(events)} fitted; mean error in {means}; vertex {vertex_cm:.1f} cm", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--events", type=int, default=40)
    parser.add_argument("-o", "--output", type=Path, help="Keep the calibration here, and reuse one that is there.")
    options = parser.parse_args()
    use_cache()
    true = murky()
    with tempfile.TemporaryDirectory() as scratch:
        detectors = {"preset": preset("sk-like"), "calibrated": calibrated(true, options.output or Path(scratch))}
    events = list(simulate(true, Gun.single("mu", 1000.0), options.events))
    with pool(threads=usable_cores()) as map_:
        for name, detector in detectors.items():
            report(name, events, list(map_(Reconstructor(detector, particle="mu"), [event.hits for event in events])))


if __name__ == "__main__":
    main()
