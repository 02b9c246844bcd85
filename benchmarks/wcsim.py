"""WCSim's events beside ours, for docs/figures.md. Where no file is given, the events come from our own simulation.

python benchmarks/wcsim.py fit wcsim-sk --particle mu --energy 1000
python benchmarks/wcsim.py fit wcsim.root --events wcsim.root --particle mu --ends ends.csv
python benchmarks/wcsim.py beside wcsim.root --events wcsim.root --runs flashes.toml --picture beside.png
python benchmarks/wcsim.py water --runs flashes.toml -o calibrated
python benchmarks/wcsim.py muons
"""

import argparse
import csv
import time
from contextlib import closing
from dataclasses import replace
from itertools import islice, product
from pathlib import Path

import jax
import numpy as np
from matplotlib.figure import Figure

import lumigrad as lg
from lumigrad.batch.pool import pool
from lumigrad.calibration.inputs.conditions import value_of
from lumigrad.likelihoods.observed import brightest_moment, ns_per_m
from lumigrad.simulation.tracks import choose_tracks

RESIDUAL_EDGES_NS = np.concatenate([[-50], np.arange(-16, 20, 2), np.arange(20, 301, 20)])
CHARGE_EDGES_PE = np.concatenate([np.arange(0, 3, 0.2), np.geomspace(3, 300, 16)])
OTHER_TANK = {
    "medium": {"absorption_m": {"factor": 0.5 / 1.3}, "rayleigh_m": {"factor": 0.5 / 0.75}},
    "wall": {"reflectivity": 0.18},
}
"""WCSim's tuning abwff 0.5, rayff 0.5 and bsrff 4."""
PLACES_M = ((0, 0, 0), (12, 0, 0), (-9, -9, 6), (-6, 8, -12))
WAVELENGTHS_NM = (340, 400, 450)


def read(path, count, detector):
    """Events with their truth, from the file itself or from NAME.truth.csv beside it."""
    table = path.with_suffix(".truth.csv")
    truth = lg.read_truth(table) if table.exists() else {}
    with lg.read_events(path, detector=detector) as events:
        return [replace(one, truth=truth.get(one.number, one.truth)) for one in islice(events, count)]


def fit(args):
    """Resolutions with the particle's type unknown, and the time per event with it known."""
    detector = lg.load_detector(args.detector)
    if args.events:
        events = read(args.events[0], args.count, detector)
    else:
        events = list(lg.simulate(detector, lg.Gun.single(args.particle, args.energy), args.count or 100, seed=1))
    if args.ends:
        with args.ends.open() as file:
            inside = {int(row["event"]) for row in csv.DictReader(file) if row["inside"] in ("1", "True")}
        events = [one for one in events if one.number in inside]
    fits = lg.reconstruct(detector, events)
    if args.output:
        lg.write_fits(args.output, zip(events, fits, strict=True))
    scores = vars(lg.evaluate(fits, [one.truth for one in events]))
    print({name: round(value, 3) for name, value in scores.items() if not isinstance(value, dict)})

    def seconds(count):
        start = time.perf_counter()
        lg.reconstruct(detector, events[:count], particle=args.particle)
        return time.perf_counter() - start

    count = min(len(events), 42)
    print(f"{(seconds(count) - seconds(2)) / (count - 2):.3f} s per event of known type")


def spectra(detector, hits, source_m, t0_ns=None):
    """Hits, charge, and both spectra, of the hits whose time residual is on the plot."""
    position_m = detector.geometry.positions_m()[detector.numbering.rows(hits.sensor)]
    distance_m = np.linalg.norm(position_m - detector.frame.point_to_tank(source_m), axis=1)
    residual_ns = hits.time_ns - distance_m * ns_per_m(detector)
    residual_ns -= brightest_moment(residual_ns, np.ones(len(hits)), 10) if t0_ns is None else t0_ns
    kept = (residual_ns > RESIDUAL_EDGES_NS[0]) & (residual_ns < RESIDUAL_EDGES_NS[-1])
    charge_pe = hits.charge_pe[kept]
    by_charge, by_time = np.histogram(charge_pe, CHARGE_EDGES_PE)[0], np.histogram(residual_ns, RESIDUAL_EDGES_NS)[0]
    return kept.sum(), charge_pe.sum(), by_charge, by_time


def twins_of_tracks(detector, events):
    """Each event's spectra beside those of the same particles simulated by us."""
    with closing(choose_tracks("auto")) as tracks:
        for event in events:
            (true,) = event.truth
            twin = lg.simulate(detector, true, seed=2, tracks=tracks).event(event.number)
            yield [spectra(detector, one.hits, true.position_m, true.t0_ns) for one in (event, twin)]


def twins_of_flashes(detector, flashes):
    for run, events in flashes:
        for pair in zip(events, lg.sample_flashes(detector, run, seed=2), strict=True):
            yield [spectra(detector, hits, run.position_m) for hits in pair]


def beside(args):
    """With no file both sides are ours, which shows the noise of the comparison."""
    detector = lg.load_detector(args.detector)
    samples = {"flashes": twins_of_flashes(detector, lg.read_runs(args.runs).read_flashes())} if args.runs else {}
    made = [read(path, args.count, detector) for path in args.events]
    if not made and not samples:
        made = [list(lg.simulate(detector, lg.Gun.single(args.particle, args.energy), args.count or 100, seed=1))]
    for events in made:
        true = events[0].truth[0]
        samples[f"{true.kind}, {true.energy_mev:.0f} MeV"] = twins_of_tracks(detector, events)

    figure = Figure((3.6 * len(samples), 5), layout="constrained")
    for (name, pairs), column in zip(samples.items(), figure.subplots(2, len(samples), squeeze=False).T, strict=True):
        theirs, ours = ([np.array(part) for part in zip(*side, strict=True)] for side in zip(*pairs, strict=True))
        words = [f"{name}, {len(ours[0])} events:"]
        for what, their, our in zip(("hits", "charge"), theirs, ours, strict=False):
            ratio = our.sum() / their.sum()
            error = np.linalg.norm(our - ratio * their) / their.sum()
            words.append(f"{what} {100 * (ratio - 1):+.1f} +- {100 * error:.1f} %,")
        plots = zip(("charge (pe)", "time residual (ns)"), (CHARGE_EDGES_PE, RESIDUAL_EDGES_NS), column, strict=True)
        for (label, edges, axes), their, our in zip(plots, theirs[2:], ours[2:], strict=True):
            variation = np.abs(our.sum(0) / our.sum() - their.sum(0) / their.sum()).sum() / 2
            words.append(f"variation in {label} {100 * variation:.1f} %,")
            axes.stairs(their.mean(0) / np.diff(edges), edges, fill=True, alpha=0.4, label="WCSim")
            axes.stairs(our.mean(0) / np.diff(edges), edges, color="black", label="lumigrad")
            axes.set(xlabel=label, ylabel="hits per event and unit", yscale="log")
            axes.set_xscale("symlog", linthresh=3 if edges[0] == 0 else 20)
            axes.set_xlim(edges[0], edges[-1])
        column[0].set_title(name)
        column[0].legend()
        print(*words, flush=True)
    if args.picture:
        figure.savefig(args.picture, dpi=80)


def water(args):
    """Calibrate from the nominal tank on 300 dim and 5 bright flashes of the other one."""
    if args.runs:
        job = lg.read_runs(args.runs)
        start, flashes = job.detector, job.read_flashes()
    else:
        start = lg.preset("wcsim-sk")
    true = lg.load_detector(start, **OTHER_TANK)
    if not args.runs:
        plans = [(place, nm, 9000, 25) for place, nm in product(PLACES_M, WAVELENGTHS_NM)]
        plans += [(PLACES_M[number % 4], WAVELENGTHS_NM[number % 3], 450_000, 1) for number in range(5)]
        runs = [
            lg.Run(name=f"run{at}", source="isotropic", position_m=place, wavelength_nm=nm, photons=n * k, flashes=k)
            for at, (place, nm, n, k) in enumerate(plans)
        ]
        flashes = [(run, list(lg.sample_flashes(true, run))) for run in runs]
    began = time.perf_counter()
    with pool(None, None, 2) as map_:
        result = lg.calibrate_events(start, flashes, map_=map_)
    print(f"{time.perf_counter() - began:.0f} s")
    for one in result.estimates:
        truth = value_of(true, one.name, one.wavelength_nm)
        print(f"{one.label:28} {one.value:.4g} +- {one.error / one.value:.1%}, true {truth:.4g},", end=" ")
        print(f"pull {np.log(one.value / truth) * one.value / one.error:+.1f}")
    if args.output:
        lg.save_calibration(result, args.output)


def muons(args):
    """A tank with 10 % less light and 0.6 of the absorption length, from muons of unknown energy alone."""
    start = lg.load_detector(args.detector)
    true = lg.load_detector(start, medium={"absorption_m": {"factor": 0.6}}, sensors={"light_scale": 0.9})
    events = lg.simulate(true, lg.Gun.single("mu", (400, 1500)), args.count or 200, seed=args.seed)
    sample = lg.Sample([one.hits for one in events], "mu")
    began = time.perf_counter()
    with pool(None, None, 2) as map_:
        result = lg.calibrate_events(start, samples=[sample], map_=map_)
    print(f"{time.perf_counter() - began:.0f} s")
    for one, truth in zip(result.estimates, (0.9, 0.6), strict=True):
        print(f"{one.label} {one.value:.4f} +- {one.error:.4f}, true {truth}")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    studies = {study.__name__: study for study in (fit, beside, water, muons)}
    parser.add_argument("study", choices=studies)
    parser.add_argument("detector", nargs="?", default="wcsim-sk")
    parser.add_argument("--events", type=Path, nargs="+", default=[], help="files of single tracks")
    parser.add_argument("--ends", type=Path, help="a table of event and inside: only those inside are fitted")
    parser.add_argument("--runs", type=Path, help="a runs file of flashes")
    parser.add_argument("--particle", default="mu")
    parser.add_argument("--energy", type=float, default=1000, help="of generated events, in MeV")
    parser.add_argument("--count", type=int, help="at most so many events")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--picture", type=Path)
    parser.add_argument("--output", "-o", type=Path, help="keep the fits or the calibration")
    args = parser.parse_args()
    if args.study == "fit":
        jax.config.update("jax_cpu_enable_async_dispatch", False)  # As the command does.
    lg.use_cache()
    studies[args.study](args)


if __name__ == "__main__":
    main()
