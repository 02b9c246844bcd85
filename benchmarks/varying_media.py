"""Media that vary: flashes in layered ice, and the calibration of a tank with a gradient and a patch.

python benchmarks/varying_media.py ice                      # beside our own single photons
python benchmarks/varying_media.py ice --layers ice.csv --reference FOLDER
python benchmarks/varying_media.py tank

A reference folder has sensors.csv, flashes.csv (name, x_m, y_m, z_m, photons, photons_per_cpu_s) and for each
flash NAME.csv (sensor, crossings, accepted_per_emitted, t50_ns), as PPC gives them at 405 nm.
"""

import argparse
import csv
import time
from pathlib import Path

import jax
import numpy as np

import lumigrad as lg
from lumigrad.batch.pool import pool

CROSSINGS = 400
PILOT_RAYS = 400_000
BINNING = lg.Waveforms(start_ns=0.0, bin_ns=10.0, bins=400)
TANK = {"radius_m": 8, "height_m": 16, "sensors": 1200, "sensor_radius_m": 0.35}
PATCH = (1, 2, 2)


def beside_reference(args):
    sensors = {"file": args.reference / "sensors.csv", "quantum_efficiency": 1.0, "dark_rate_hz": 0}
    detector = lg.load_detector("icecube", medium={"layers": args.layers}, sensors=sensors)
    even = lg.load_detector(detector, sensors={"angular_response": "isotropic"})
    with (args.reference / "flashes.csv").open() as file:
        rows = list(csv.DictReader(file))
    for row in rows:
        flash = lg.Flash([float(row[f"{axis}_m"]) for axis in "xyz"], 405, 1.0)
        theirs = np.genfromtxt(args.reference / f"{row['name']}.csv", delimiter=",", names=True)
        theirs = theirs[theirs["crossings"] >= CROSSINGS]
        lit, tracing = theirs["sensor"].astype(int), lg.suited_tracing(detector, flash, PILOT_RAYS)
        jax.block_until_ready(lg.trace(detector, flash, jax.random.key(99), tracing))
        start = time.process_time()
        batches = np.array([lg.trace(detector, flash, jax.random.key(seed), tracing).tally[lit] for seed in range(8)])
        seconds, their_seconds = time.process_time() - start, float(row["photons"]) / float(row["photons_per_cpu_s"])
        ratio = batches.mean(0) / theirs["accepted_per_emitted"]
        noise = np.sqrt(np.mean(batches.var(0, ddof=1) / 8 / batches.mean(0) ** 2) * seconds / their_seconds)
        their_noise = np.sqrt(np.mean(float(row["variance_over_poisson"]) / theirs["crossings"]))

        waves = np.asarray(
            lg.trace(even, flash, jax.random.key(0), lg.Tracing(1_500_000, thinning=0.75), BINNING).tally
        )
        ends_ns = BINNING.bin_ns * np.arange(1, BINNING.bins + 1)
        late = [np.interp(0.5, np.cumsum(wave) / wave.sum(), ends_ns) for wave in waves[lit]] / theirs["t50_ns"] - 1
        print(f"{row['name']}, {len(lit)} modules: median charge {np.median(ratio) - 1:+.1%},", end=" ")
        print(f"scatter {ratio.std():.1%}; median times {np.median(late):+.1%}, at worst {abs(late).max():.1%};")
        print(f"  {8 * PILOT_RAYS / seconds:,.0f} rays per CPU s; in PPC's {their_seconds:.0f} s", end=" ")
        print(f"our noise is {noise:.1%} and its noise {their_noise:.1%}", flush=True)


def ice(args):
    """With no reference, rays that walk are compared with rays that fly whole legs to true modules."""
    if args.reference:
        return beside_reference(args)
    layers = args.layers or {"z_m": [-20, -10, 0, 10, 20], "absorption": [3, 5, 2, 8, 4], "scattering": [1, 3, 1, 4, 2]}
    array = {"strings": 7, "string_spacing_m": 15, "modules_per_string": 8, "module_spacing_m": 8}
    detector = lg.load_detector("icecube", geometry=array, medium={"layers": layers})
    plain, flash = lg.load_detector(detector, sensors={"enlargement": "none"}), lg.Flash((7, 4, 1), 405, 1.0)
    totals = [
        float(lg.trace(one, flash, jax.random.key(0), lg.suited_tracing(one, flash, 2_000_000)).tally.sum())
        for one in (detector, plain)
    ]
    print(f"the totals differ by {totals[0] / totals[1] - 1:+.1%}")
    return None


def tank(args):
    start = lg.preset("super-k", geometry=TANK, medium={"absorption_m": 40})
    grid = np.ones((4, 4, 1)) * np.linspace(1.5, 0.5, 4)
    grid[PATCH] *= 3
    true = lg.load_detector(start, medium={"field": {"absorption": grid}})
    ring = [(5 * np.cos(turn), 5 * np.sin(turn)) for turn in np.arange(4) * np.pi / 2 + 0.6]
    places_m = [(x, y, z) for z in (-5.5, 0, 5.5) for x, y in [(0, 0), *ring]]
    light = {"source": "isotropic", "wavelength_nm": 400, "photons": 2e6}
    runs = [lg.Run(name=f"run{at}", position_m=place_m, **light) for at, place_m in enumerate(places_m)]
    counts = lg.sample_runs(true, runs).counts
    freedom = lg.Freedom(free=["absorption_field"], fixed=["wall_specular", "sensor_specular"])
    began = time.perf_counter()
    with pool(None, None, 2) as map_:
        result = lg.calibrate(start, runs, counts, freedom=freedom, rays=args.rays, map_=map_)
    print(f"{time.perf_counter() - began:.0f} s", *result.problems())

    # Only the product of the spectrum and the field is a rate, so that is what is compared.
    names = ["absorption_m@400", *("absorption_field" + "".join(f"[{at}]" for at in e) for e in np.ndindex(grid.shape))]
    places = [[one.label for one in result.estimates].index(name) for name in names]
    values, errors = np.array([result[name][2:] for name in names]).T
    covariance = result.correlation[np.ix_(places, places)] * np.outer(errors / values, errors / values)
    offsets = np.log(values / [40, *grid.ravel()])
    inner, patch = np.zeros((2, *grid.shape))
    inner[1:3, 1:3, 1:3], patch[PATCH] = np.array([1, -1]) / 4, 1
    for what, spectrum, weights in (("the patch", -1, patch), ("the gradient", 0, inner)):
        weights = np.append(spectrum, weights)
        moved = weights[1:] @ np.log(grid.ravel())
        error = (weights @ covariance @ weights) ** 0.5
        print(f"{what}: {moved + weights @ offsets:.3f} +- {error:.3f}, true {moved:.3f}")
    pulls = (offsets[1:] - offsets[0]) / np.sqrt(np.diag(covariance)[1:] + covariance[0, 0] - 2 * covariance[0, 1:])
    print(f"all nodes: pulls of rms {np.sqrt(np.mean(pulls**2)):.2f}")

    guns = [lg.Gun.single("e", 500, (1, 0.3, 0), position_m=(-2, 0, z_m)) for z_m in (5, -5)]
    events = [list(lg.simulate(true, gun, args.count, tracks="emitter")) for gun in guns]
    for name, detector in (("uniform", start), ("calibrated", result.detector), ("true", true)):
        fits = [lg.reconstruct(detector, some, particle="e") for some in events]
        top, bottom = (np.log([fit.tracks[0].particle.energy_mev for fit in some]) for some in fits)
        error = np.hypot(top.std(), bottom.std()) / args.count**0.5
        print(f"{name}: energy at the top over that at the bottom {top.mean() - bottom.mean():+.2%} +- {error:.2%}")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    studies = {study.__name__: study for study in (ice, tank)}
    parser.add_argument("study", choices=studies)
    parser.add_argument("--layers", type=Path)
    parser.add_argument("--reference", type=Path)
    parser.add_argument("--rays", type=int, default=250_000)
    parser.add_argument("--count", type=int, default=60, help="electrons at each height")
    args = parser.parse_args()
    lg.use_cache()
    studies[args.study](args)


if __name__ == "__main__":
    main()
