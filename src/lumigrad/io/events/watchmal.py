"""WatChMaL's HDF5 layout.

Its truth is one particle, in centimetres and total energy, with the polar axis along y.
"""

import math
from collections.abc import Iterable
from functools import cached_property
from pathlib import Path

import h5py
import numpy as np

from lumigrad.errors import warn
from lumigrad.io.events import hdf5
from lumigrad.io.events.event_file import blocks
from lumigrad.io.tables.table import damaged
from lumigrad.particles import SPECIES, Particle, species
from lumigrad.simulation.event import Event

HITS = hdf5.HitNames("event_hits_index", "hit_pmt", "hit_charge", "hit_time")
_KINDS = {0: "gamma", 1: "e", 2: "mu"}
"""The species that WatChMaL's labels stand for."""
_LABELS = {kind: label for label, kind in _KINDS.items()}
_TRUTH_SIZES = {"labels": 1, "energies": 1, "positions": 3, "angles": 2}
"""The datasets of the truth, and how many numbers each has for one event."""
_NO_TRUTH = Particle("", math.nan, (math.nan,) * 3, (math.nan,) * 3)


class WatchmalEvents(hdf5.Hdf5Events):
    """A file in WatChMaL's layout, with or without its truth."""

    @cached_property
    def _truth(self) -> dict[str, h5py.Dataset]:
        """The datasets of the truth by name, or none if one is missing or has another shape."""
        found = {name: self._file.get(name) for name in _TRUTH_SIZES}
        if not all(isinstance(stored, h5py.Dataset) for stored in found.values()):
            return {}
        for name, stored in found.items():
            if stored.size != len(self) * _TRUTH_SIZES[name] or stored.shape[:1] != (len(self),):
                warn(
                    f"{self.path}: its truth is left unread, as {name!r} has shape {stored.shape}, "
                    f"not one particle for each of {len(self)} events"
                )
                return {}
        return found

    def truth(self, number: int) -> tuple[Particle, ...]:
        """One event's true particle, which has no start time.

        There is none for the label "other", whose mass and so whose kinetic energy are not known.
        """
        if not self._truth:
            return ()
        with damaged(self.path, "HDF5"):
            row = {name: np.ravel(one[number]).astype(float) for name, one in self._truth.items()}
        kind = _KINDS.get(row["labels"].item())
        if kind is None or not all(np.isfinite(values).all() for values in row.values()):
            return ()
        energy_mev = row["energies"].item() - species(kind).mass_mev
        position_m = tuple((row["positions"] / 100).tolist())
        polar, azimuth = row["angles"]
        direction = (
            math.sin(polar) * math.cos(azimuth),
            math.cos(polar),
            math.sin(polar) * math.sin(azimuth),
        )
        return (Particle(kind, energy_mev, position_m, direction, t0_ns=math.nan),)


def write_watchmal(path: str | Path, events: Iterable[Event]) -> None:
    """Write events in WatChMaL's layout, with the truth of each one's first particle.

    Times are float64, where WatChMaL's converter writes float32, so that a large clock keeps its
    fractions.
    """
    with_several = 0
    with hdf5.create(path) as file:
        for block in blocks(events):
            hdf5.append_hits(file, block, HITS)
            hdf5.append(file, _truth_arrays(block))
            with_several += sum(len(event.truth) > 1 for event in block)
    if with_several:
        warn(
            f"{path}: {with_several} events have several particles, "
            "and the WatChMaL layout keeps the truth of only the first"
        )


def _truth_arrays(events: list[Event]) -> dict[str, np.ndarray]:
    particles = [event.truth[0] if event.truth else _NO_TRUTH for event in events]
    totals_mev = [one.total_energy_mev if one.kind in SPECIES else math.nan for one in particles]
    x, y, z = np.reshape([one.direction for one in particles], (-1, 3)).T
    polar = np.arctan2(np.hypot(x, z), y)
    azimuth = np.arctan2(z, x)
    return {
        "event_ids": np.array([event.number for event in events], np.int32),
        "labels": np.array([_LABELS.get(one.kind, -1) for one in particles], np.int32),
        "energies": np.reshape(totals_mev, (-1, 1)),
        "positions": 100 * np.reshape([one.position_m for one in particles], (-1, 1, 3)),
        "angles": np.stack([polar, azimuth], axis=1),
    }
