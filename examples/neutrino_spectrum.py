"""From a NUANCE file to the energy spectrum of one-ring muon events with one decay electron.

    python examples/neutrino_spectrum.py beam.vec wcsim-sk

With no arguments, it makes up a few interactions in a small tank. It needs Geant4 and its data sets.
"""

import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import lumigrad as lg

MUON_MEV, PROTON_MEV, NEUTRON_MEV = 105.658, 938.272, 939.565
BOUND_NEUTRON_MEV = NEUTRON_MEV - 27  # In oxygen.
BEAM = np.array([0, 0, 1])


def quasi_elastic_mev(muon):
    """The energy of the neutrino that makes this muon and a proton, out of a neutron at rest."""
    total_mev, along_mev = muon.total_energy_mev, muon.momentum_mev * (BEAM @ muon.direction)
    above = PROTON_MEV**2 - BOUND_NEUTRON_MEV**2 - MUON_MEV**2 + 2 * BOUND_NEUTRON_MEV * total_mev
    return above / (2 * (BOUND_NEUTRON_MEV - total_mev + along_mev))


def made_up_file(path, count):
    """Quasi-elastic interactions. Their protons are too slow to shine, and are left out."""
    rng, lines = np.random.default_rng(0), []
    for kinetic_mev, angle_rad in zip(rng.uniform(250, 450, count), rng.uniform(0.3, 0.9, count), strict=True):
        x, z = np.sin(angle_rad), np.cos(angle_rad)
        muon = lg.Particle("mu", kinetic_mev, (0, 0, 0), (x, 0, z))
        lines += ["begin", "nuance 1", "vertex 0 0 0 0", f"track 14 {quasi_elastic_mev(muon)} 0 0 1 -1"]
        lines += [f"track 13 {muon.total_energy_mev} {x} 0 {z} 0", "end"]
    path.write_text("".join(f"$ {line}\n" for line in lines))
    return path


def is_selected(fit):
    is_one_muon = [track.particle.kind for track in fit.tracks] == ["mu"]
    return is_one_muon and fit.tracks[0].contained and len(fit.subevents) == 1


lg.use_cache()
if __name__ == "__main__" and sys.argv[1:]:
    path, detector = sys.argv[1], lg.load_detector(sys.argv[2] if sys.argv[2:] else "wcsim-sk")
else:
    path = made_up_file(Path("beam.vec"), 6)
    detector = lg.preset("sk-like", geometry={"radius_m": 5, "height_m": 10, "sensors": 900})

interactions = lg.read_interactions(path, vertex="random", fiducial=0.5, skip_unknown=True)
events = list(lg.simulate(detector, interactions, min(len(interactions), 200), decays=True))
fits = lg.reconstruct(
    detector, events, tracks="auto", subevents="all", progress=lambda done, total: print(f"fitted {done} of {total}")
)

selected = [(event, fit) for event, fit in zip(events, fits, strict=True) if is_selected(fit)]
true_mev = [event.neutrino.energy_mev for event, _ in selected]
found_mev = [quasi_elastic_mev(fit.tracks[0].particle) for _, fit in selected]
print(f"{len(selected)} of {len(events)} events have one contained muon ring and one decay electron")

figure = Figure(layout="constrained")
axes = figure.subplots()
axes.hist([true_mev, found_mev], 15, histtype="step", label=["true", "reconstructed"])
axes.set(xlabel="neutrino energy (MeV)", ylabel="events")
axes.legend()
figure.savefig("spectrum.png")
