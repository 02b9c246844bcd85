"""How well flashes find displaced strings: python benchmarks/positions.py

Every string of a small array is moved by 1 m in a random direction, and every string and sensor gets a time offset.
Flashers between the strings are simulated, each flash with a start of its own, and the fit sets out
from the array as it was planned. By default only the positions are fitted, which is the first stage of a calibration.
"""

import argparse
import dataclasses
import time

import numpy as np

import lumigrad as lg
from lumigrad.calibration.events.recorded import lay_out, timed_hits
from lumigrad.calibration.inputs.bodies import Bodies
from lumigrad.calibration.inputs.conditions import value_of
from lumigrad.calibration.survey.fit import survey
from lumigrad.calibration.survey.prompt import TimedHits
from lumigrad.cli.calibrate import summary


def flashers(detector, args):
    """Halfway between neighbouring strings, at heights that differ from one to the next."""
    rng = np.random.default_rng(0)
    position_m = detector.positions_m()
    strings_m = Bodies.of(detector, "string").centres_m(detector)
    outermost_first = strings_m[np.argsort(-np.hypot(*strings_m.T[:2]), kind="stable")]
    places_m = [outermost_first[0]]
    for _ in range(args.sources - 1):
        gaps_m = np.linalg.norm(strings_m[:, None] - np.array(places_m), axis=-1).min(1)
        places_m.append(strings_m[gaps_m.argmax()])
    runs = []
    for number, place_m in enumerate(places_m):
        nearest = np.argsort(np.linalg.norm(strings_m - place_m, axis=1), kind="stable")[:3]
        x_m, y_m, _ = strings_m[nearest].mean(0)
        z_m = rng.uniform(*np.quantile(position_m[:, 2], [0.1, 0.9]))
        light = {"wavelength_nm": 440, "photons": args.photons * args.flashes, "flashes": args.flashes}
        runs.append(lg.Run(name=f"flasher_{number}", source="isotropic", position_m=[x_m, y_m, z_m], **light))
    return runs


def displaced(detector, args, rng):
    """The true detector, and the shift of each string."""
    string = Bodies.of(detector, "string").body
    shift_m = rng.standard_normal((string.max() + 1, 3))
    shift_m *= args.shift / np.linalg.norm(shift_m, axis=1, keepdims=True)
    offset_ns = args.offsets * (rng.standard_normal(len(shift_m))[string] + rng.standard_normal(len(string)))
    true = detector.with_positions(detector.positions_m() + shift_m[string])
    return dataclasses.replace(true, sensors=dataclasses.replace(true.sensors, time_offset_ns=offset_ns)), shift_m


def drawn(true, runs, args, seed, rng):
    """The counts and times of the runs, or their flashes."""
    if not args.exact and not true.geometry.is_telescope:
        true = lg.load_detector(true, sensors={"enlargement": 20})
    if args.table:
        return lg.sample_runs(true, runs, seed=seed)

    def on_own_clock(hits):
        return dataclasses.replace(hits, time_ns=hits.time_ns + rng.uniform(0, 1e6))

    return [(run, list(map(on_own_clock, lg.sample_flashes(true, run, seed=seed)))) for run in runs]


def fitted(detector, runs, data, args):
    freedom = lg.Freedom(free=["string_position_m"])
    if args.whole:
        if args.table:
            result = lg.calibrate(detector, runs, data.counts, times=data.times, freedom=freedom, rays=args.rays)
        else:
            result = lg.calibrate_events(detector, data, freedom=freedom, rays=args.rays)
        print(summary(result))
        for one in result.estimates:
            print(f"true {one.label}: {value_of(detector, one.name, one.wavelength_nm):.4g}")
        return result.positions
    if args.table:
        return survey(detector, runs, TimedHits.of_table(detector, runs, data.times), freedom)[1]
    return survey(detector, runs, timed_hits(detector, [lay_out(detector, *pair)[0] for pair in data]), freedom)[1]


def report(miss_m, error_m):
    distance_cm, pulls = 100 * np.linalg.norm(miss_m, axis=1), miss_m / error_m
    print(
        f"  {len(miss_m)} strings are off by {np.mean(distance_cm**2) ** 0.5:.1f} cm rms in 3-D, "
        f"and at most by {distance_cm.max():.1f} cm; pulls have the rms {np.mean(pulls**2) ** 0.5:.2f}, "
        f"and in x, y and z {np.sqrt(np.mean(pulls**2, axis=0)).round(2)}",
        flush=True,
    )


def arguments():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("preset", nargs="?", default="orca-like")
    parser.add_argument("--strings", type=int, default=19)
    parser.add_argument("--modules", type=int, default=18)
    parser.add_argument("--sources", type=int, default=10)
    parser.add_argument("--flashes", type=int, default=10, help="of each source")
    parser.add_argument("--photons", type=float, default=1e8, help="in each flash")
    parser.add_argument("--shift", type=float, default=1.0, help="of each string, in metres")
    parser.add_argument("--offsets", type=float, default=1.0, help="their spread over strings, and over sensors, in ns")
    parser.add_argument("--table", action="store_true", help="fit a table of times, and not events")
    parser.add_argument("--exact", action="store_true", help="follow every photon, and not a telescope's rays: slow")
    parser.add_argument("--whole", action="store_true", help="go on to calibrate the optics and the sensors")
    parser.add_argument("--rays", type=int, help="for that")
    parser.add_argument("--trials", type=int, default=3)
    parser.add_argument("--seed", type=int, default=0)
    return parser


def main():
    args = arguments().parse_args()
    lg.use_cache()
    detector = lg.preset(args.preset, geometry={"strings": args.strings, "modules_per_string": args.modules})
    runs = flashers(detector, args)
    misses_m, errors_m = [], []
    for seed in range(args.seed, args.seed + args.trials):
        rng = np.random.default_rng(seed)
        true, shift_m = displaced(detector, args, rng)
        data = drawn(true, runs, args, seed, rng)
        hits = len(data.times.row) if args.table else sum(len(one.sensor) for _, each in data for one in each)
        start = time.process_time()
        found = fitted(detector, runs, data, args)
        print(f"{hits:,} hits, fitted in {time.process_time() - start:.1f} s of CPU")
        misses_m.append(found.shift_m - shift_m)
        errors_m.append(found.error_m)
        report(misses_m[-1], errors_m[-1])
    print("in all:")
    report(np.concatenate(misses_m), np.concatenate(errors_m))


if __name__ == "__main__":
    main()
