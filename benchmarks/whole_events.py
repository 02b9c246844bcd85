"""Fits of whole events, for docs/figures.md. With no file, the events come from our own simulation.

python benchmarks/whole_events.py pi0
python benchmarks/whole_events.py hadrons wcsim.root --events wcsim.root --ends ends.csv

A file with no truth of its own takes it from NAME.truth.csv and NAME.decays.csv beside it.
"""

import argparse
import csv
import math
import time
from dataclasses import replace
from itertools import islice
from pathlib import Path

import jax
import numpy as np

import lumigrad as lg
from lumigrad.io.results.track_tables import read_decays
from lumigrad.particles import species
from lumigrad.studies.resolution import angle_deg, percentile_68

EVERYTHING = {"particle": "mu,e,pi,p,pi0", "tracks": "auto", "subevents": "all"}
LEPTON_MEV, PION_MEV = (210, 800), (147, 476)
GUNS = {
    "muons": [lg.Gun.single("mu", 1000)],
    "electrons": [lg.Gun.single("e", (200, 800))],
    "pi0": [lg.Gun.single("pi0", (106, 676))],
    "hadrons": [lg.Gun.single("pi+", (191, 771)), lg.Gun.single("proton", (585, 1092))],
    "pairs": [
        lg.Gun((lg.Shot("mu", LEPTON_MEV), lg.Shot("pi+", PION_MEV))),
        lg.Gun((lg.Shot("e", (300, 900)), lg.Shot("pi+", PION_MEV))),
        lg.Gun.single("mu", LEPTON_MEV),
    ],
    "cosmic": [
        lg.Gun.single("mu", energy_mev, (0.4, 0.3, -0.87), entering=True) for energy_mev in [(1e3, 3e3), (2e4, 6e4)]
    ],
}


def events_of(args, detector):
    if not args.events:
        guns = GUNS[args.sample]
        each = (args.count or 60) // len(guns)
        runs = (lg.simulate(detector, gun, each, seed, decays=True) for seed, gun in enumerate(guns))
        return [event for run in runs for event in run]
    stem = args.events.name.split(".")[0]
    truth_path, decays_path = (args.events.with_name(f"{stem}.{kind}.csv") for kind in ("truth", "decays"))
    truth = lg.read_truth(truth_path) if truth_path.exists() else {}
    decays = read_decays(decays_path) if decays_path.exists() else {}
    with lg.read_events(args.events, detector=detector) as events:
        return [
            replace(one, truth=truth.get(one.number, one.truth), decays=decays.get(one.number, one.decays))
            for one in islice(events, args.count)
        ]


def chosen(args, events):
    """With --ends: the muons that stop inside, or the hadrons that go 0.5 m before they interact."""
    if not args.ends:
        return events
    with args.ends.open() as file:
        ends = {int(row["event"]): row for row in csv.DictReader(file) if row["track"] == "0"}

    def is_kept(event):
        end = ends[event.number]
        if args.sample == "hadrons":
            return math.dist([float(end[f"{axis}_m"]) for axis in "xyz"], event.truth[0].position_m) > 0.5
        return end["inside"] == "1"

    return [event for event in events if is_kept(event)]


def share(what, flags):
    flags = list(flags)
    print(f"{what}: {sum(flags)} of {len(flags)}, {100 * sum(flags) / max(len(flags), 1):.1f} %")


def finds(fit, true, within_deg, as_track=False):
    found = (track.particle for track in fit.tracks)
    allowed = (one for one in found if not (as_track and species(one.kind).showers))
    return any(angle_deg(one.direction, true.direction) < within_deg for one in allowed)


def is_pi0(fit):
    showers = [species(track.particle.kind).showers for track in fit.tracks]
    return showers == [True, True] and 100 < fit.mass_mev < 170


def report(sample, fits, events):
    pairs = [(fit, event.truth) for fit, event in zip(fits, events, strict=True)]
    scores = lg.evaluate(fits, [one.truth for one in events], [one.decays for one in events])
    print(f"particles {scores.particles}, rings {scores.rings}, entering {scores.entering:.1%}")
    print(f"{scores.tagged:.1%} of {scores.decays} decays within 10 ns, to {scores.decay_vertex_cm:.0f} cm;", end=" ")
    print(f"{100 * scores.false_flashes:.1f} false flashes per 100 events")
    if sample == "pi0":
        share("two showers of 100 to 170 MeV", map(is_pi0, fits))
    elif sample == "hadrons":
        share("a track within 10 degrees", (finds(fit, true, 10, as_track=True) for fit, (true,) in pairs))
        print(f"vertex {scores.vertex_cm:.0f} cm")
    elif sample == "pairs":
        both = [(fit, truth) for fit, truth in pairs if truth[1:]]
        share("lepton within 5 degrees", (finds(fit, truth[0], 5) for fit, truth in both))
        share("pion within 15 degrees, as a track", (finds(fit, truth[1], 15, as_track=True) for fit, truth in both))
        share("lone muons with one ring", (len(fit.tracks) == 1 for fit, truth in pairs if not truth[1:]))
    elif sample == "cosmic":
        found = (finds(fit, true, 2) and fit.tracks[0].entering for fit, (true,) in pairs)
        share("entering, and within 2 degrees", found)
        print(f"direction {scores.direction_deg:.2f} degrees, entry {scores.vertex_cm:.0f} cm")
    else:
        share("one ring", (len(fit.tracks) == 1 for fit in fits))
        share(
            "named rightly", (bool(fit.tracks) and fit.tracks[0].particle.kind == true.kind for fit, (true,) in pairs)
        )
    masses_mev = np.array([fit.pi0_mass_mev for fit in fits])
    if sample == "pi0" and np.isfinite(masses_mev).all():
        print(f"the pi0 hypothesis has 68 % of masses within {percentile_68(abs(masses_mev - 135)):.0f} MeV of 135")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("sample", choices=GUNS)
    parser.add_argument("detector", nargs="?", default="wcsim-sk")
    parser.add_argument("--events", type=Path)
    parser.add_argument("--ends", type=Path, help="a table of event, track, x_m, y_m, z_m and inside")
    parser.add_argument("--count", type=int, help="at most so many events")
    parser.add_argument("--output", "-o", type=Path, help="keep the fits")
    for name, default in EVERYTHING.items():
        parser.add_argument(f"--{name}", default=default, type=lambda text: int(text) if text.isdigit() else text)
    args = parser.parse_args()
    jax.config.update("jax_cpu_enable_async_dispatch", False)  # As the command does.
    lg.use_cache()
    detector = lg.load_detector(args.detector)
    events = chosen(args, events_of(args, detector))
    moments = []
    options = {name: getattr(args, name) for name in EVERYTHING}
    fits = lg.reconstruct(detector, events, progress=lambda *_: moments.append(time.perf_counter()), **options)
    if args.output:
        lg.write_fits(args.output, zip(events, fits, strict=True))
    report(args.sample, fits, events)
    later = moments[len(moments) // 4 :]
    print(f"{(later[-1] - later[0]) / max(len(later) - 1, 1):.2f} s per event, after the first quarter")


if __name__ == "__main__":
    main()
