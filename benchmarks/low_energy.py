"""Fits of events of a few MeV, for docs/figures.md. With no file, the events come from our own simulation.

python benchmarks/low_energy.py water
python benchmarks/low_energy.py water detector.toml --events lowe.h5 --bonsai lowe.bonsai.csv
python benchmarks/low_energy.py juno
"""

import argparse
import csv
import math
import time
from contextlib import closing
from pathlib import Path

import jax
import numpy as np
from wcsim import read

import lumigrad as lg
from lumigrad.simulation.tracks import choose_tracks
from lumigrad.studies.resolution import angle_deg, percentile_68

ENERGIES_MEV = (5, 10, 20, 50)
RADII_M = (0, 6, 10, 13, 15, 15.7, 16.2, 16.7, 17.2)


def timed(detector, events):
    """The fits, and the seconds per event once the first quarter has set everything up."""
    moments = []
    fits = lg.reconstruct(detector, events, progress=lambda *_: moments.append(time.perf_counter()))
    later = moments[len(moments) // 4 :]
    return fits, (later[-1] - later[0]) / (len(later) - 1)


def scores_of(fits, events):
    """With a text of the errors' coverage, and the relative errors of the energies."""
    scores = lg.evaluate(fits, [one.truth for one in events])
    found_mev = np.array([fit.tracks[0].particle.energy_mev if fit.tracks else np.inf for fit in fits])
    covers = f"cover {scores.cover_position:.2f}, {scores.cover_direction:.2f}, {scores.cover_energy:.2f}"
    return scores, covers, found_mev / [one.truth[0].energy_mev for one in events] - 1


def bonsai_errors(path, events):
    with path.open() as file:
        rows = {int(row["event"]): row for row in csv.DictReader(file)}
    pairs = [(rows[one.number], one.truth[0]) for one in events]
    misses_cm = [100 * math.dist([float(row[f"{x}_m"]) for x in "xyz"], true.position_m) for row, true in pairs]
    misses_deg = [angle_deg([float(row[f"d{x}"]) for x in "xyz"], true.direction) for row, true in pairs]
    return percentile_68(np.array(misses_cm)), percentile_68(np.array(misses_deg))


def water(args):
    detector = lg.load_detector(args.detector)
    if args.events:
        events = read(args.events, None, detector)
    else:
        guns = [lg.Gun.single("e", energy_mev, fiducial=0.88) for energy_mev in ENERGIES_MEV]
        events = [one for seed, gun in enumerate(guns) for one in lg.simulate(detector, gun, args.count, seed)]
        events = [one for one in events if len(one.hits)]
    cut = None
    for energy_mev in ENERGIES_MEV:
        some = [one for one in events if round(one.truth[0].energy_mev) == energy_mev]
        fits, seconds = timed(detector, some)
        scores, covers, misses = scores_of(fits, some)
        print(
            f"{energy_mev} MeV, {len(some)} events: {scores.vertex_cm:.0f} cm, {scores.direction_deg:.1f} deg,", end=" "
        )
        print(f"{100 * percentile_68(abs(misses)):.1f} % (median {100 * np.median(misses):+.1f}), {covers},", end=" ")
        print(f"{scores.right_particle:.0%} named e, {seconds:.3f} s")
        if args.bonsai:
            vertex_cm, direction_deg = bonsai_errors(args.bonsai, some)
            print(f"  over BONSAI's: {scores.vertex_cm / vertex_cm:.2f}, {scores.direction_deg / direction_deg:.2f}")
        cut = cut or np.percentile(np.nan_to_num([fit.goodness for fit in fits], nan=np.inf), 80, method="higher")
    noise = lg.reconstruct(detector, lg.simulate(detector, [], 5 * args.count))
    passing, described = sum(fit.goodness <= cut for fit in noise), sum(fit.goodness < 2 for fit in noise)
    print(f"of {len(noise)} readouts of noise, {passing} have a goodness under {cut:.2f}, and {described} under 2")


def juno(args):
    detector, rng = lg.preset("juno"), np.random.default_rng(0)
    for seed, radius_m in enumerate(RADII_M):
        ways = rng.standard_normal((10, 3))
        places_m = radius_m * ways / np.linalg.norm(ways, axis=1, keepdims=True)
        with closing(choose_tracks("auto")) as tracks:
            guns = [lg.Gun.single("e", 1.0, position_m=tuple(place_m)) for place_m in places_m]
            runs = (lg.simulate(detector, gun, args.count // 10, 10 * seed + at, tracks) for at, gun in enumerate(guns))
            events = [one for run in runs for one in run]
        fits, seconds = timed(detector, events)
        scores, covers, misses = scores_of(fits, events)
        bias = f"{100 * misses.mean():+.2f} +- {100 * misses.std() / len(misses) ** 0.5:.2f} %"
        print(f"{radius_m} m: {scores.vertex_cm:.1f} cm, {100 * percentile_68(abs(misses)):.2f} %,", end=" ")
        print(f"bias {bias}, {covers}, {seconds:.3f} s", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    studies = {study.__name__: study for study in (water, juno)}
    parser.add_argument("study", choices=studies)
    parser.add_argument("detector", nargs="?", default="wcsim-sk")
    parser.add_argument("--events", type=Path, help="electrons of 5, 10, 20 and 50 MeV")
    parser.add_argument("--bonsai", type=Path, help="its fits: event, x_m, y_m, z_m, dx, dy, dz")
    parser.add_argument("--count", type=int, default=100, help="of generated events, for each energy or radius")
    args = parser.parse_args()
    jax.config.update("jax_cpu_enable_async_dispatch", False)  # As the command does.
    lg.use_cache()
    studies[args.study](args)


if __name__ == "__main__":
    main()
