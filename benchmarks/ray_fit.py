"""Resolution and time per event of the fit by rays: python benchmarks/ray_fit.py [EVENTS TRUTH]

Without files it fits 1 GeV particles that it generates. Events share the cores, and compiling is not timed.
"""

import argparse
import time
from functools import partial

import numpy as np

from lumigrad.batch.pool import pool, usable_cores
from lumigrad.cache import use_cache
from lumigrad.cli.common import progress_bar
from lumigrad.emission.emitter import load_emitter
from lumigrad.io.detectors.file import load_detector
from lumigrad.io.events.formats import read_events
from lumigrad.io.results.track_tables import read_truth
from lumigrad.likelihoods.model import LightModel
from lumigrad.likelihoods.observed import observe
from lumigrad.simulation.gun import Gun
from lumigrad.simulation.run import simulate
from lumigrad.studies.resolution import QUANTITIES, evaluate
from lumigrad.tracking.rays.fit import RAYS, STEPS, RayFit
from lumigrad.tracking.results.fits import EventFit


def sample(arguments, detector):
    if arguments.events is None:
        return [(one.hits, one.truth) for one in simulate(detector, Gun.single(arguments.particle, 1e3), arguments.n)]
    with read_events(arguments.events) as file:
        truth = read_truth(arguments.truth) if arguments.truth else None
        return [(one.hits, truth[one.number] if truth else one.truth) for one in file[: arguments.n]]


def clocks():
    return np.array([time.perf_counter(), time.process_time()])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("events", nargs="?")
    parser.add_argument("truth", nargs="?")
    parser.add_argument("-d", "--detector", default="sk-like")
    parser.add_argument("-n", type=int, default=20)
    parser.add_argument("--particle", default="mu")
    parser.add_argument("--rays", type=int, default=RAYS)
    parser.add_argument("--steps", type=int, default=STEPS)
    parser.add_argument("--only-time", action="store_true", help="print just the seconds and CPU seconds per event")
    arguments = parser.parse_args()
    use_cache()
    detector, kind = load_detector(arguments.detector), arguments.particle
    events = sample(arguments, detector)
    emitters = {kind: load_emitter(kind).for_medium(detector.medium)}
    observed = [observe(hits, detector) for hits, _ in events]
    model = LightModel(detector, emitters)
    RayFit(detector, emitters, arguments.rays, steps=2)(model, observed[0])
    fit, start = RayFit(detector, emitters, arguments.rays, steps=arguments.steps), clocks()
    fits = []
    with pool(threads=usable_cores()) as map_, progress_bar("fitting by rays") as progress:
        for one, _ in map_(partial(fit, model), observed):
            fits.append(one or EventFit("no_minimum"))
            progress(len(fits), len(events))
    seconds, cpu_s = (clocks() - start) / len(events)
    if arguments.only_time:
        print(seconds, cpu_s)
        return

    found = evaluate(fits, [truth for _, truth in events])
    print(f"{found.events} events, {found.failed} failed")
    print(f"{seconds:.1f} s each on {usable_cores()} cores, {cpu_s:.1f} CPU s")
    for name in QUANTITIES:
        low, high = found.intervals[name]
        print(f"{name}: {getattr(found, name):.2f} ({low:.2f} to {high:.2f})")
    covers = found.cover_position, found.cover_direction, found.cover_energy
    print("within one error in position, direction and energy:", ", ".join(f"{share:.2f}" for share in covers))


if __name__ == "__main__":
    main()
