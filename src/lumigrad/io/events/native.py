"""Our own event file: HDF5 with the hits, the truth, the detector and where they came from."""

import os
from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

import h5py
import numpy as np

from lumigrad.errors import InputError
from lumigrad.io.events import hdf5
from lumigrad.io.events.event_file import blocks
from lumigrad.io.events.native_particles import StoredParticles, append_particles
from lumigrad.io.hdf5 import create_hdf5
from lumigrad.io.tables.damage import damaged
from lumigrad.particles import Particle
from lumigrad.sensors.hits import Hits
from lumigrad.simulation.event import Event, Identity
from lumigrad.version import __version__

if TYPE_CHECKING:
    from lumigrad.detector.model import Detector

FORMAT = "lumigrad events"
FORMAT_VERSION = 2
"""It adds the groups `identity`, `decay`, `neutrino` and `outer`. Without them, a file is of 1."""
_HITS = hdf5.HitNames("events/first_hit", "hits/sensor", "hits/charge_pe", "hits/time_ns")
_OUTER_TIMES, _OUTER_COUNTS = "outer/time_ns", "outer/hits"
"""An event that has no outer detector counts -1 hits."""
_NUMBERS = Identity._fields[1:]
"""The whole numbers of an `Identity`, each of which is a dataset in `identity/`."""
_MADE_BY = "hits/made_by"
"""It is left out if no event has it. Readers that do not know it lose nothing else."""
_UNKNOWN_MAKER = -2
_UNSTATED = np.iinfo(np.int64).min


class NativeEvents(hdf5.Hdf5Events):
    """A file in our own layout, which `docs/reference/events.md` describes."""

    def __init__(self, file: h5py.File) -> None:
        if file.attrs["format_version"] > FORMAT_VERSION:
            raise InputError(
                f"{file.filename}: it has format version {file.attrs['format_version']}, "
                f"and this lumigrad reads up to {FORMAT_VERSION}; upgrade lumigrad"
            )
        super().__init__(file, _HITS)
        self.seed = int(file.attrs["seed"]) if "seed" in file.attrs else None
        self.origin = str(file.attrs.get("origin", ""))
        groups = ["truth", *(group for group in ("decay", "neutrino") if group in file)]
        self._particles = {group: StoredParticles(file, group, len(self)) for group in groups}
        self._outer_counts = None
        if "outer" in file:
            self._outer_counts = hdf5.dataset(file, _OUTER_COUNTS, "i", (len(self),))[:]
            self._outer_ends = np.cumsum(self._outer_counts.clip(0))
            self._outer_ns = hdf5.dataset(file, _OUTER_TIMES, shape=(self._outer_ends[-1],))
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

    def hits(self, number: int) -> Hits:
        hits = super().hits(number)
        if self._outer_counts is None or (count := self._outer_counts[number]) < 0:
            return hits
        end = self._outer_ends[number]
        with damaged(self.path, "HDF5"):
            return replace(hits, outer_time_ns=self._outer_ns[end - count : end])

    def truth(self, number: int) -> tuple[Particle, ...]:
        return self._stored("truth", number)

    def decays(self, number: int) -> tuple[Particle, ...]:
        return self._stored("decay", number)

    def neutrino(self, number: int) -> Particle | None:
        return next(iter(self._stored("neutrino", number)), None)

    def _stored(self, group: str, number: int) -> tuple[Particle, ...]:
        with damaged(self.path, "HDF5"):
            return self._particles[group][number] if group in self._particles else ()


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
        used = dict.fromkeys([_MADE_BY, "identity", "decay", "neutrino", "outer"], False)
        for block in blocks(events):
            hdf5.append_hits(file, block, _HITS)
            append_particles(file, "truth", [event.truth for event in block])
            append_particles(file, "decay", [event.decays for event in block])
            append_particles(
                file, "neutrino", [[one.neutrino] if one.neutrino else [] for one in block]
            )
            _append_identities(file, block)
            _append_outer_hits(file, block)
            hdf5.append(file, {_MADE_BY: _makers(block)})
            for event in block:
                used[_MADE_BY] |= event.made_by is not None
                used["identity"] |= event.identity != Identity()
                used["decay"] |= bool(event.decays)
                used["neutrino"] |= event.neutrino is not None
                used["outer"] |= event.hits.outer_time_ns is not None
        for name in (name for name in used if not used[name]):
            del file[name]
            file.pop(f"events/first_{name}", None)
        is_new = any(used[name] for name in used if name != _MADE_BY)
        file.attrs["format_version"] = FORMAT_VERSION if is_new else 1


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


def _append_outer_hits(file: h5py.File, events: list[Event]) -> None:
    each = [event.hits.outer_time_ns for event in events]
    counts = np.array([-1 if own is None else len(own) for own in each], np.int64)
    times_ns = np.concatenate([np.zeros(0), *(own for own in each if own is not None)])
    hdf5.append(file, {_OUTER_COUNTS: counts, _OUTER_TIMES: times_ns})
