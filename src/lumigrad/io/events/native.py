"""Our own event file: HDF5 with the hits, the truth, the detector and where they came from."""

import os
from collections.abc import Iterable
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

import h5py
import numpy as np

from lumigrad.errors import InputError
from lumigrad.io.events import hdf5
from lumigrad.io.events.event_file import blocks
from lumigrad.io.hdf5 import create_hdf5
from lumigrad.io.tables.damage import damaged
from lumigrad.particles import Particle
from lumigrad.simulation.event import Event, Identity
from lumigrad.version import __version__

if TYPE_CHECKING:
    from lumigrad.detector.model import Detector

FORMAT = "lumigrad events"
FORMAT_VERSION = 2
"""Version 2 adds the group `identity`. A file that does not need it is written as version 1."""
_HITS = hdf5.HitNames("events/first_hit", "hits/sensor", "hits/charge_pe", "hits/time_ns")
_TRUTH_SHAPES = {"energy_mev": (), "position_m": (3,), "direction": (3,), "t0_ns": ()}
"""The numbers of a `Particle`, each of which is a dataset in `truth/`, and the shape of a row."""
_NUMBERS = Identity._fields[1:]
"""The whole numbers of an `Identity`, each of which is a dataset in `identity/`."""
_MADE_BY = "hits/made_by"
"""It is left out if no event has it. Readers that do not know it lose nothing else."""
_UNKNOWN_MAKER = -2
_UNSTATED = np.iinfo(np.int64).min


class NativeEvents(hdf5.Hdf5Events):
    """A file in our own layout, which `docs/formats.md` describes."""

    def __init__(self, file: h5py.File) -> None:
        if file.attrs["format_version"] > FORMAT_VERSION:
            raise InputError(
                f"{file.filename}: it has format version {file.attrs['format_version']}, "
                f"and this lumigrad reads up to {FORMAT_VERSION}; upgrade lumigrad"
            )
        super().__init__(file, _HITS)
        self.seed = int(file.attrs["seed"]) if "seed" in file.attrs else None
        self.origin = str(file.attrs.get("origin", ""))
        self._kinds = hdf5.dataset(file, "truth/particle", "S")
        self._truth = {
            field: hdf5.dataset(file, f"truth/{field}", shape=(len(self._kinds), *row))
            for field, row in _TRUTH_SHAPES.items()
        }
        first_truths = hdf5.dataset(file, "events/first_truth", "iu", (len(self),))
        self._truth_bounds = np.append(first_truths[:], len(self._kinds))
        self._made_by = None
        if _MADE_BY in file:
            self._made_by = hdf5.dataset(file, _MADE_BY, "i", file[_HITS.sensor].shape)
        self._identity = {}
        if "identity" in file:
            kinds = {"file": "O"} | dict.fromkeys(_NUMBERS, "iu")
            self._identity = {
                field: hdf5.dataset(file, f"identity/{field}", kind, (len(self),))
                for field, kind in kinds.items()
            }

    @cached_property
    def detector(self) -> "Detector | None":
        if "detector" not in self._file:
            return None
        from lumigrad.io.detectors.store import read_detector

        with damaged(self.path, "HDF5"):
            return read_detector(self._file["detector"])

    def identity(self, number: int) -> Identity:
        """What the event was called in the file that it was converted from, if there was one."""
        with damaged(self.path, "HDF5"):
            row = {field: stored[number] for field, stored in self._identity.items()}
            source = os.fsdecode(row.pop("file", b""))
        stated = {field: int(value) for field, value in row.items() if value != _UNSTATED}
        if not source and not stated:
            return super().identity(number)
        return Identity(source or str(self.path), **stated)

    def made_by(self, number: int) -> np.ndarray | None:
        if self._made_by is None:
            return None
        with damaged(self.path, "HDF5"):
            made_by = self._made_by[self._bounds[number] : self._bounds[number + 1]].astype(int)
        return None if _UNKNOWN_MAKER in made_by else made_by

    def truth(self, number: int) -> tuple[Particle, ...]:
        rows = slice(self._truth_bounds[number], self._truth_bounds[number + 1])
        with damaged(self.path, "HDF5"):
            numbers = {field: stored[rows].tolist() for field, stored in self._truth.items()}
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


def write_native(
    path: str | Path,
    events: Iterable[Event],
    detector: "Detector | None",
    seed: int | None,
    origin: str,
) -> None:
    """Write events in our own layout. The detector and the seed are left out if they are None."""
    with create_hdf5(path) as file:
        file.attrs.update(format=FORMAT, lumigrad_version=__version__, origin=origin)
        if seed is not None:
            file.attrs["seed"] = seed
        if detector is not None:
            from lumigrad.io.detectors.store import write_detector

            write_detector(file.create_group("detector"), detector)
        identified = attributed = False
        for block in blocks(events):
            hdf5.append_hits(file, block, _HITS)
            _append_truth(file, block)
            _append_identities(file, block)
            hdf5.append(file, {_MADE_BY: _makers(block)})
            attributed |= any(event.made_by is not None for event in block)
            identified |= any(event.identity != Identity() for event in block)
        if not attributed:
            del file[_MADE_BY]
        if not identified:
            del file["identity"]
        file.attrs["format_version"] = FORMAT_VERSION if identified else 1


def _makers(events: list[Event]) -> np.ndarray:
    """An event whose hits have been changed since it was simulated no longer knows them."""
    parts = [np.zeros(0)]
    for event in events:
        if event.made_by is not None and len(event.made_by) == len(event.hits):
            parts.append(event.made_by)
        else:
            parts.append(np.full(len(event.hits), _UNKNOWN_MAKER))
    return np.concatenate(parts).astype(np.int16)


def _append_identities(file: h5py.File, events: list[Event]) -> None:
    arrays = {"identity/file": hdf5.file_names(events)}
    for field in _NUMBERS:
        values = (getattr(event.identity, field) for event in events)
        stored = [_UNSTATED if value is None else value for value in values]
        arrays[f"identity/{field}"] = np.array(stored, np.int64)
    hdf5.append(file, arrays)


def _append_truth(file: h5py.File, events: list[Event]) -> None:
    particles = [particle for event in events for particle in event.truth]
    counts = [len(event.truth) for event in events]
    arrays = {
        "events/first_truth": hdf5.first_rows(file, "truth/particle", counts),
        "truth/particle": np.array([particle.kind for particle in particles], "S32"),
    }
    for field, row in _TRUTH_SHAPES.items():
        values = np.array([getattr(particle, field) for particle in particles], float)
        arrays[f"truth/{field}"] = values.reshape(-1, *row)
    hdf5.append(file, arrays)
