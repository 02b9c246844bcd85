"""WatChMaL's HDF5 layout.

Its truth is one particle, in centimetres and total energy, with the polar axis along y.
"""

import math
import warnings
from collections.abc import Iterable
from functools import cached_property
from pathlib import Path

import h5py
import numpy as np

from lumigrad.errors import InputWarning
from lumigrad.io.events import hdf5
from lumigrad.io.events.event_file import blocks
from lumigrad.io.tables.table import damaged
from lumigrad.particles import MASS_MEV, Particle
from lumigrad.simulation.event import Event

HITS = ("event_hits_index", "hit_pmt", "hit_charge", "hit_time")
_KINDS = {0: "gamma", 1: "e", 2: "mu"}
_LABELS = {kind: label for label, kind in _KINDS.items()}
_TRUTH_SIZES = {"labels": 1, "energies": 1, "positions": 3, "angles": 2}
_NO_TRUTH = Particle("", math.nan, (math.nan,) * 3, (math.nan,) * 3)


class WatchmalEvents(hdf5.Hdf5Events):
    def __init__(self, file: h5py.File) -> None:
        super().__init__(file, *HITS)

    @cached_property
    def _truth(self) -> list[h5py.Dataset]:
        found = [self._file.get(name) for name in _TRUTH_SIZES]
        if not all(isinstance(column, h5py.Dataset) for column in found):
            return []
        for column, (name, size) in zip(found, _TRUTH_SIZES.items(), strict=True):
            if column.size != len(self) * size or column.shape[:1] != (len(self),):
                cause = f"{name!r} has shape {column.shape}, not one particle for each of {len(self)} events"
                warnings.warn(
                    f"{self.path}: its truth is left unread, as {cause}", InputWarning, stacklevel=2
                )
                return []
        return found

    def truth(self, number: int) -> tuple[Particle, ...]:
        """Empty for the label "other", whose mass, and so whose kinetic energy, the file does not
        give.
        """
        if not self._truth:
            return ()
        with damaged(self.path, "HDF5"):
            values = np.concatenate(
                [np.ravel(column[number]) for column in self._truth], dtype=float
            )
        label, total_mev, x_cm, y_cm, z_cm, polar, azimuth = values.tolist()
        if label not in _KINDS or not np.isfinite(values).all():
            return ()
        kind = _KINDS[label]
        direction = (
            math.sin(polar) * math.cos(azimuth),
            math.cos(polar),
            math.sin(polar) * math.sin(azimuth),
        )
        return (
            Particle(
                kind,
                total_mev - MASS_MEV[kind],
                (x_cm / 100, y_cm / 100, z_cm / 100),
                direction,
                math.nan,
            ),
        )


def write_watchmal(path: str | Path, events: Iterable[Event]) -> None:
    """Times are float64, where WatChMaL's converter writes float32, so that a large clock keeps its
    fractions.
    """
    several = 0
    with hdf5.create(path) as file:
        for block in blocks(events):
            hdf5.append_hits(file, block, *HITS)
            several += sum(len(event.truth) > 1 for event in block)
            first = [event.truth[0] if event.truth else _NO_TRUTH for event in block]
            x, y, z = np.reshape([p.direction for p in first], (-1, 3)).T
            totals = [p.energy_mev + MASS_MEV.get(p.kind, math.nan) for p in first]
            truth = {
                "event_ids": np.array([event.number for event in block], np.int32),
                "labels": np.array([_LABELS.get(p.kind, -1) for p in first], np.int32),
                "energies": np.reshape(totals, (-1, 1)),
                "positions": 100 * np.reshape([p.position_m for p in first], (-1, 1, 3)),
                "angles": np.stack([np.arctan2(np.hypot(x, z), y), np.arctan2(z, x)], axis=1),
            }
            hdf5.append(file, truth)
    if several:
        loss = f"{several} events have several particles, and the WatChMaL layout keeps the truth of only the first"
        warnings.warn(f"{path}: {loss}", InputWarning, stacklevel=2)
