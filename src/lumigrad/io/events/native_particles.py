"""Each event's true particles in our own file: a group of columns, and each event's first row."""

from collections.abc import Sequence

import h5py
import numpy as np

from lumigrad.io.events import hdf5
from lumigrad.particles import Particle

_SHAPES = {"energy_mev": (), "position_m": (3,), "direction": (3,), "t0_ns": ()}
"""The numbers of a `Particle`, each of which is a dataset of the group, and the shape of a row."""


class StoredParticles:
    def __init__(self, file: h5py.File, group: str, events: int) -> None:
        self._kinds = hdf5.dataset(file, f"{group}/particle", "S")
        self._numbers = {
            field: hdf5.dataset(file, f"{group}/{field}", shape=(len(self._kinds), *row))
            for field, row in _SHAPES.items()
        }
        firsts = hdf5.dataset(file, f"events/first_{group}", "iu", (events,))
        self._bounds = np.append(firsts[:], len(self._kinds))

    def __getitem__(self, event: int) -> tuple[Particle, ...]:
        rows = slice(self._bounds[event], self._bounds[event + 1])
        numbers = {field: stored[rows].tolist() for field, stored in self._numbers.items()}
        return tuple(
            Particle(
                kind=kind.decode(),
                energy_mev=numbers["energy_mev"][row],
                position_m=tuple(numbers["position_m"][row]),
                direction=tuple(numbers["direction"][row]),
                t0_ns=numbers["t0_ns"][row],
            )
            for row, kind in enumerate(self._kinds[rows])
        )


def append_particles(file: h5py.File, group: str, by_event: Sequence[Sequence[Particle]]) -> None:
    particles = [particle for own in by_event for particle in own]
    counts = [len(own) for own in by_event]
    arrays = {
        f"events/first_{group}": hdf5.first_rows(file, f"{group}/particle", counts),
        f"{group}/particle": np.array([particle.kind for particle in particles], "S32"),
    }
    for field, row in _SHAPES.items():
        values = np.array([getattr(particle, field) for particle in particles], float)
        arrays[f"{group}/{field}"] = values.reshape(-1, *row)
    hdf5.append(file, arrays)
