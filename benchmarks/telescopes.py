"""Fits of a telescope's events, for docs/figures.md. With no folder, the events come from our own simulation.

python benchmarks/telescopes.py muons km3net
python benchmarks/telescopes.py muons icecube --layers ice.csv --sample FOLDER
python benchmarks/telescopes.py cascades icecube

A sample's folder has hits.parquet, sensors.csv and reference.csv. The last has a track for each
event, in the columns of a truth table, and may have the experiment's own fit in peer_dir_x, _y and _z.
"""

import argparse
import csv
import math
import time
from pathlib import Path

import jax
import numpy as np
from scipy.spatial import Delaunay

import lumigrad as lg
from lumigrad.studies.resolution import angle_deg

ENERGIES_MEV = {"km3net": (5e4, 5e5), "icecube": (3e5, 1e7)}
FEWEST_HITS = 20


def generated(args, detector):
    """Events that are bright enough to trigger, and their truth as rows of a reference."""
    kind = "mu" if args.study == "muons" else "e"
    gun = lg.Gun.single(kind, ENERGIES_MEV[args.preset], entering=kind == "mu")
    events = [one for one in lg.simulate(detector, gun, args.count, 1) if np.sum(one.made_by >= 0) >= FEWEST_HITS]
    names = "x_m", "y_m", "z_m", "dir_x", "dir_y", "dir_z", "energy_mev", "particle"
    values = ((*true.position_m, *true.direction, true.energy_mev, kind) for (true,) in (one.truth for one in events))
    return events, [dict(zip(names, row, strict=True)) for row in values]


def triple(row, pattern):
    return [float(row.get(pattern.format(axis)) or "nan") for axis in "xyz"]


def miss_deg(direction, row):
    """A failed fit is as far off as can be."""
    return angle_deg(direction, triple(row, "dir_{}")) if np.isfinite(direction).all() else 180.0


def muons(detector, fits, rows):
    pairs = [(fit, row) for fit, row in zip(fits, rows, strict=True) if row["particle"] == "mu"]
    misses = [miss_deg(fit.tracks[0].particle.direction if fit.tracks else math.nan, row) for fit, row in pairs]
    errors = [fit.tracks[0].direction_err_deg if fit.tracks else 0.0 for fit, _ in pairs]
    print(f"{len(pairs)} muons: median {np.median(misses):.2f} deg, cover {np.less(misses, errors).mean():.2f}")
    if "peer_dir_x" in rows[0]:
        print(f"the peer: {np.median([miss_deg(triple(row, 'peer_dir_{}'), row) for _, row in pairs]):.2f} deg")
    if len(pairs) <= 15:
        print("each:", *(f"{miss:.2f} ({error:.2f})" for miss, error in zip(misses, errors, strict=True)))


def cascades(detector, fits, rows):
    array = Delaunay(detector.frame.point_to_user(detector.geometry.positions_m()))
    pairs = [pair for pair in zip(fits, rows, strict=True) if array.find_simplex(triple(pair[1], "{}_m")) >= 0]
    found = [fit.tracks[0].particle if fit.tracks else None for fit, _ in pairs]
    true = [row for _, row in pairs]
    misses_m = [
        math.dist(one.position_m, triple(row, "{}_m")) if one else math.inf
        for one, row in zip(found, true, strict=True)
    ]
    ratios = [one.energy_mev / float(row["energy_mev"]) for one, row in zip(found, true, strict=True) if one]
    print(f"{len(pairs)} start inside: median vertex {np.median(misses_m):.1f} m, energy times {np.median(ratios):.2f}")
    print(f"{sum(one.kind == 'e' for one in found if one)} are called cascades; each:", *np.round(misses_m[:15], 1))


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    studies = {study.__name__: study for study in (muons, cascades)}
    parser.add_argument("study", choices=studies)
    parser.add_argument("preset", choices=ENERGIES_MEV)
    parser.add_argument("--sample", type=Path)
    parser.add_argument("--layers", type=Path)
    parser.add_argument("--count", type=int, default=40, help="of generated events")
    args = parser.parse_args()
    jax.config.update("jax_cpu_enable_async_dispatch", False)  # As the command does.
    lg.use_cache()
    sections = {"medium": {"layers": args.layers}} if args.layers else {}
    if args.sample:
        detector = lg.load_detector(args.preset, sensors={"file": args.sample / "sensors.csv"}, **sections)
        with lg.read_events(args.sample / "hits.parquet") as file, (args.sample / "reference.csv").open() as table:
            rows = list(csv.DictReader(table))
            events = [file[int(row["event"])] for row in rows]
    else:
        detector = lg.load_detector(args.preset, **sections)
        events, rows = generated(args, detector)
    moments = [time.perf_counter()]
    fits = lg.reconstruct(detector, events, progress=lambda *_: moments.append(time.perf_counter()))
    studies[args.study](detector, fits, rows)
    later = moments[len(moments) // 2 :]
    print(f"{moments[-1] - moments[0]:.0f} s in all;", end=" ")
    print(f"{(later[-1] - later[0]) / max(len(later) - 1, 1):.2f} s per event in the second half")


if __name__ == "__main__":
    main()
