"""False alarms and detection rates of the data checks: python benchmarks/data_checks.py

Each sample is fitted clean, and some with each fault. The events are then checked in runs of
several lengths. A cell counts the runs that gave the right warnings and no other.
"""

import argparse
import dataclasses
import time
from collections import Counter
from functools import cache, partial
from unittest.mock import patch

import numpy as np

import lumigrad as lg
from lumigrad.cache import use_cache
from lumigrad.likelihoods import observed
from lumigrad.simulation.gun import Gun, Shot
from lumigrad.tracking import reconstruct
from lumigrad.tracking.checks import event
from lumigrad.tracking.checks.run import RunChecks

TANK = {"radius_m": 5, "height_m": 10, "sensors": 800}
DETECTORS = {
    "tank": ("super-k", TANK),
    "large": ("super-k", {"radius_m": 8, "height_m": 14, "sensors": 2500}),
    "super-k": ("super-k", {}),
    "ideal": ("sk-like", TANK),
    "sphere": ("juno-like", {"radius_m": 6, "sensors": 800}),
    "wcte": ("wcte-like", {"radius_m": 1.6, "height_m": 2.8}),
    "box": ("box", {"size_m": np.array([6, 7, 5]), "sensors": 1500}),
    "array": ("orca-like", {"strings": 19, "string_spacing_m": 6, "modules_per_string": 12, "module_spacing_m": 3}),
}
TWO_RINGS = Gun((Shot("mu", (300, 600)), Shot("e", (100, 400))), apart_deg=30)
BEAM = Gun.single("mu", 1500, (1, 0, 0), position_m=(-3, 0.3, 0.2), contained=False)
SAMPLES = {
    "muons": ("tank", Gun.single("mu", (300, 800)), {"particle": "mu"}),
    "electrons": ("tank", Gun.single("e", (100, 700)), {"particle": "e"}),
    "low-energy": ("tank", Gun.single("e", (8, 30)), {"particle": "e"}),
    "leaving": ("tank", Gun.single("mu", (1500, 3000), contained=False, fiducial=0.95), {"particle": "mu"}),
    "beam": ("tank", BEAM, {"particle": "mu"}),
    "two-rings": ("tank", TWO_RINGS, {"tracks": 2}),
    "two-as-one": ("tank", TWO_RINGS, {"particle": "mu"}),
    "large": ("large", Gun.single("mu", (300, 1200)), {"particle": "mu"}),
    "super-k": ("super-k", Gun.single("mu", 1000), {"particle": "mu"}),
    "super-k-10mev": ("super-k", Gun.single("e", 10), {"particle": "e"}),
    "ideal": ("ideal", Gun.single("mu", (300, 800)), {"particle": "mu"}),
    "scintillator": ("sphere", Gun.single("mu", (200, 600)), {"particle": "mu"}),
    "wcte": ("wcte", Gun.single("mu", (130, 300)), {"particle": "mu"}),
    "box": ("box", Gun.single("e", (100, 500)), {"particle": "e"}),
    "array": ("array", Gun.single("mu", (1000, 3000)), {"particle": "mu"}),
}


def detector(name, size=1.0, light=1.0):
    """As it is described to the fit: too large by `size`, and too bright by `light`."""
    base, geometry = DETECTORS[name]
    scaled = {key: np.multiply(value, size).tolist() for key, value in geometry.items() if key.endswith("_m")}
    return lg.preset(base, geometry=geometry | scaled, sensors={"light_scale": light})


def only(hits, kept):
    return lg.Hits(hits.sensor[kept], hits.charge_pe[kept], hits.time_ns[kept])


def digitised(hits, sensors, rng):
    return lg.Hits(hits.sensor, np.maximum(hits.charge_pe.round(1), 0.1), hits.time_ns.round())


def shifted(by, hits, sensors, rng):
    hits = dataclasses.replace(hits, sensor=hits.sensor + by)
    return only(hits, (hits.sensor >= 0) & (hits.sensor < sensors))


def scaled(factor, hits, sensors, rng):
    return dataclasses.replace(hits, charge_pe=factor * hits.charge_pe)


def clipped(ceiling_pe, hits, sensors, rng):
    return dataclasses.replace(hits, charge_pe=np.minimum(hits.charge_pe, ceiling_pe))


def hot(charge_pe, window_ns, hits, sensors, rng):
    time_ns = np.median(hits.time_ns) + window_ns * rng.uniform(-0.3, 0.7)
    extra = 77, charge_pe * rng.uniform(0.7, 1.3), time_ns
    return lg.Hits(*map(np.append, (hits.sensor, hits.charge_pe, hits.time_ns), extra))


def replaced(field, value, share, hits, sensors, rng):
    values = np.where(rng.random(len(hits)) < share, value, getattr(hits, field))
    return dataclasses.replace(hits, **{field: values})


def dead(share, hits, sensors, rng):
    return only(hits, np.random.default_rng(1).random(sensors)[hits.sensor] > share)


def offset(spread_ns, hits, sensors, rng):
    offset_ns = np.random.default_rng(1).normal(0, spread_ns, sensors)
    return dataclasses.replace(hits, time_ns=hits.time_ns + offset_ns[hits.sensor])


FAULTS = {  # The right finding, what happens to the hits, and what to the detector's description.
    "clean": (None, None, {}),
    "digitised": (None, digitised, {}),
    "shift+1": ("shift", partial(shifted, 1), {}),
    "shift-1": ("shift", partial(shifted, -1), {}),
    "charge*0.5": ("gain", partial(scaled, 0.5), {}),
    "charge*1.6": ("gain", partial(scaled, 1.6), {}),
    "size*1.2": ("size", None, {"size": 1.2}),
    "size*0.85": ("size", None, {"size": 0.85}),
    "light*1.7": ("light", None, {"light": 1.7}),
    "light*0.7": ("light", None, {"light": 0.7}),
    "ceiling-10": ("ceiling", partial(clipped, 10), {}),
    "hot-1000pe": ("hot", partial(hot, 1000, 10), {}),
    "hot-1pe": ("hot", partial(hot, 1, 1350), {}),
    "time=-1": ("dropped", partial(replaced, "time_ns", -1, 0.05), {}),
    "charge=999": ("dropped", partial(replaced, "charge_pe", 999, 0.05), {}),
    "dead-20%": ("dead", partial(dead, 0.2), {}),
    "dead-5%": ("dead", partial(dead, 0.05), {}),
    "offsets-6ns": ("spread", partial(offset, 6), {}),
}


@cache
def events_of(sample, count, seed, tracks):
    name, gun, _ = SAMPLES[sample]
    return [one.hits for one in lg.simulate(detector(name), gun, count, seed, tracks)]


def fitted(sample, fault, events):
    """The detector as described, a fitter that remembers its fits, and each event's hits and fit."""
    name, _, options = SAMPLES[sample]
    _, spoil, errors = FAULTS[fault]
    described, rng = detector(name, **errors), np.random.default_rng(0)
    if spoil:
        events = [spoil(hits, len(described.geometry), rng) for hits in events]
    fit_anew, fits = lg.Reconstructor(described, **options), {}

    def fitter(hits):
        key = hits.sensor.tobytes(), hits.time_ns.tobytes()
        fits[key] = fits.get(key) or fit_anew(hits)
        return fits[key]

    return described, fitter, [(hits, fitter(hits)) for hits in events]


def findings(described, fitter, run):
    checks = RunChecks(described)
    for _, fit in run:
        checks.add(fit.evidence)
    return set(checks.findings(fitter, (hits for hits, _ in run)))


def report(sample, fault, described, fitter, pairs):
    right = {FAULTS[fault][0]} - {None}
    cells, wrong = [], Counter()
    for length in (1, 3, len(pairs)):
        runs = [pairs[first : first + length] for first in range(0, len(pairs) - length + 1, length)]
        found = [findings(described, fitter, run) for run in runs]
        cells.append(f"{found.count(right):3}/{len(runs):<3}")
        wrong.update(name for names in found for name in names - right)
    flagged = sum(not (fit.tracks and fit.described) for _, fit in pairs)
    print(f"{sample:14}{fault:12}", *cells, f"{flagged:9}    ", dict(wrong) or "", flush=True)


def cost(sample, events):
    """The CPU time of the checks, as a share of that of the whole fits."""
    described, fitter, _ = fitted(sample, "clean", events[:1])
    spent = Counter()

    def timed(function, name):
        def wrapped(*arguments):
            start = time.process_time()
            result = function(*arguments)
            spent[name] += time.process_time() - start
            return result

        return wrapped

    checks = RunChecks(described)
    with (
        patch.object(reconstruct, "checked_summary", timed(reconstruct.checked_summary, "checks")),
        patch.object(event, "summarise", timed(event.summarise, "summary")),
        patch.object(event.Values, "of", timed(event.Values.of, "checks")),
        patch.object(observed, "unmeasured", timed(observed.unmeasured, "checks")),
    ):
        for hits in events[1:]:
            timed(checks.add, "checks")(timed(fitter, "fits")(hits).evidence)
    checks_s = (spent["checks"] - spent["summary"]) / len(events[1:])
    print(f"{sample}: the checks take {1e3 * checks_s:.1f} ms of {1e3 * spent['fits'] / len(events[1:]):.0f} ms a fit")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", nargs="+", default=list(SAMPLES), choices=SAMPLES)
    parser.add_argument("--faults", nargs="+", default=["clean"], choices=[*FAULTS, "all"])
    parser.add_argument("--events", type=int, default=30)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--tracks", default="auto", choices=["auto", "geant4", "emitter"])
    parser.add_argument("--cost", action="store_true", help="time the checks instead")
    arguments = parser.parse_args()
    use_cache()
    if not arguments.cost:
        print("sample        fault       1 event 3 events   all  undescribed  wrong warnings")
    for sample in arguments.samples:
        events = events_of(sample, arguments.events, arguments.seed, arguments.tracks)
        if arguments.cost:
            cost(sample, events)
            continue
        for fault in FAULTS if "all" in arguments.faults else arguments.faults:
            report(sample, fault, *fitted(sample, fault, events))
    print(f"{time.process_time():.0f} s of CPU")


if __name__ == "__main__":
    main()
