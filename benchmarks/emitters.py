"""The shipped emitters against published yields and against fresh Geant4 events: python benchmarks/emitters.py

None of the energies is one that the tables were made from. `--steps DIR` keeps the events for another run.
"""

import argparse
from pathlib import Path

import numpy as np

from lumigrad.detector.presets import preset
from lumigrad.emission.emitter import load_emitter
from lumigrad.emission.scintillation import scintillation_photons
from lumigrad.geant4.check import compare, fresh_events, table
from lumigrad.geant4.light import Scintillation
from lumigrad.geant4.session import Geant4
from lumigrad.geant4.steps import Steps

PHOTONSIM_YIELDS = {
    "mu": {100: 3_113, 200: 19_132, 500: 84_704, 1000: 202_018, 2000: 437_801, 10_000: 2_298_288},
    "e": {10: 2_151, 100: 21_624, 500: 107_478, 1000: 214_841, 2000: 429_778},
}
EVENTS = {
    "mu": {75: 2000, 130: 1000, 330: 400, 750: 200, 1500: 150, 6000: 60, 40_000: 12},
    "e": {4: 4000, 25: 4000, 130: 2500, 330: 1500, 1000: 600, 10_000: 40},
    "gamma": {70: 3000, 300: 1000},
}
EMITTERS = {"mu": ("mu", "mu-siren"), "e": ("e", "e-siren"), "gamma": ("gamma",)}


def events_at(geant4, particle, energy_mev, count, folder):
    """Fresh events, or those that an earlier run left in `folder`."""
    path = folder and folder / f"{particle}-{energy_mev}-{count}.npz"
    if path and path.exists():
        ends, *columns = np.load(path).values()
        every = Steps(*columns)
        return [every[rows] for rows in np.split(np.arange(len(every)), ends[:-1])]
    events = fresh_events(geant4, particle, energy_mev, count)
    if path:
        folder.mkdir(parents=True, exist_ok=True)
        ends = np.cumsum([len(steps) for steps in events])
        np.savez(path, ends, *vars(Steps.join(events)).values())
    return events


def print_published_yields():
    for particle, yields in PHOTONSIM_YIELDS.items():
        emitter = load_emitter(particle)
        cells = []
        for energy_mev, photons in yields.items():
            off_percent = 100 * (emitter.average(energy_mev).photons / photons - 1)
            cells.append(f"{energy_mev} MeV {off_percent:+.2f}")
        print(f"{particle}, yield against PhotonSim's, %:", ", ".join(cells))


def print_comparison(name, samples, scintillator):
    """`samples` has Geant4's events by their energy."""
    emitter = load_emitter(name)
    comparisons = [compare(emitter, energy_mev, events) for energy_mev, events in samples.items()]
    print(f"\n{name}\n{table(comparisons)}")
    cells = []
    for energy_mev, events in samples.items():
        stepwise = Scintillation(scintillator).mean(Steps.join(events)).sum() / len(events)
        tabulated = scintillation_photons(emitter.average(energy_mev), scintillator).sum()
        cells.append(f"{100 * (tabulated / stepwise - 1):+.2f}")
    print("scintillation, off by %:", *cells, flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("particles", nargs="*", default=list(EVENTS))
    parser.add_argument("--steps", type=Path)
    arguments = parser.parse_args()
    scintillator = preset("juno-like").medium.scintillator

    print_published_yields()
    with Geant4() as geant4:
        for particle in arguments.particles:
            samples = {
                energy_mev: events_at(geant4, particle, energy_mev, count, arguments.steps)
                for energy_mev, count in EVENTS[particle].items()
            }
            for name in EMITTERS[particle]:
                print_comparison(name, samples, scintillator)


if __name__ == "__main__":
    main()
