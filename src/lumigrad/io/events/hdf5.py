"""What the two HDF5 layouts share: checked reading, and writing in blocks."""

import os
from collections.abc import Mapping
from typing import NamedTuple

import h5py
import numpy as np

from lumigrad.errors import InputError
from lumigrad.io import limits
from lumigrad.io.events.event_file import FlatEvents, HitArrays, joined_hits
from lumigrad.io.hdf5 import COMPRESSION, find_dataset
from lumigrad.io.tables.damage import damaged
from lumigrad.simulation.event import Event


class HitNames(NamedTuple):
    """What a layout calls its four datasets of hits."""

    first_hit: str
    """The dataset with the place of each event's first hit in the other three."""
    sensor: str
    charge: str
    time: str


def dataset(
    file: h5py.File, name: str, kinds: str = "iuf", shape: tuple[int | None, ...] = (None,)
) -> h5py.Dataset:
    """A dataset that has to be there, with one of NumPy's `kinds` of dtype and this `shape`.

    None in the shape stands for any length.
    """
    found = find_dataset(file, name)
    if found is None:
        raise InputError(f"{file.filename}: the dataset {name!r} is missing; write the file again")
    lengths = zip(shape, found.shape or (), strict=False)
    has_shape = found.ndim == len(shape) and all(want in (None, have) for want, have in lengths)
    if not has_shape or found.dtype.kind not in kinds:
        wanted = {"iu": "whole numbers", "S": "text", "O": "text"}.get(kinds, "numbers")
        raise InputError(
            f"{file.filename}: the dataset {name!r} is {found.dtype} of shape {found.shape}, "
            f"but should be {wanted} of shape {str(shape).replace('None', 'any')}; "
            "write the file again"
        )
    return found


class Hdf5Events(FlatEvents):
    """Three flat datasets of hits, and a fourth with the place of each event's first hit."""

    def __init__(self, file: h5py.File, names: HitNames) -> None:
        self._file = file
        sensors = dataset(file, names.sensor, "iu")
        first_hits = dataset(file, names.first_hit, "iu")
        self._datasets = HitArrays(
            sensor=sensors,
            charge_pe=dataset(file, names.charge, shape=sensors.shape),
            time_ns=dataset(file, names.time, shape=sensors.shape),
        )
        limits.EVENTS.check(len(first_hits), file.filename)
        super().__init__(file.filename, np.append(first_hits[:].astype(np.int64), len(sensors)))

    def _hits(self, start: int, stop: int) -> HitArrays:
        if not self._file:
            raise ValueError(f"{self.path} has been closed")
        with damaged(self.path, "HDF5"):
            return HitArrays._make(stored[start:stop] for stored in self._datasets)

    def close(self) -> None:
        self._file.close()


def append(file: h5py.File, arrays: Mapping[str, np.ndarray]) -> None:
    """Lengthen each named dataset, making it first if need be."""
    for name, array in arrays.items():
        if name not in file:
            row = array.shape[1:]
            shapes = {"shape": (0, *row), "maxshape": (None, *row), "chunks": (4096, *row)}
            # HDF5 keeps texts of any length apart from the chunks, and has no checksum for them.
            filters = COMPRESSION | {"compression_opts": 1, "fletcher32": not array.dtype.hasobject}
            file.create_dataset(name, dtype=array.dtype, **shapes, **filters)
        stored = file[name]
        start = len(stored)
        stored.resize(start + len(array), axis=0)
        stored[start:] = array


def file_names(events: list[Event]) -> np.ndarray:
    """The name of the file that each event came from, or an empty one, as HDF5 stores text."""
    names = [os.fsencode(event.identity.file or "") for event in events]
    return np.array(names, h5py.string_dtype())


def append_hits(file: h5py.File, events: list[Event], names: HitNames) -> None:
    """Add the hits of more events to a file."""
    hits = joined_hits(events)
    if (largest := np.abs(hits.sensor).max(initial=0)) >= 2**31:
        raise InputError(
            f"sensor {largest} does not fit the 32 bits of an event file; number from 0"
        )
    arrays = {
        names.first_hit: first_rows(file, names.sensor, [len(event.hits) for event in events]),
        names.sensor: hits.sensor.astype(np.int32),
        names.charge: hits.charge_pe,
        names.time: hits.time_ns,
    }
    append(file, arrays)


def first_rows(file: h5py.File, name: str, counts: list[int]) -> np.ndarray:
    """Where each event will start, once events with these counts of rows join a dataset."""
    rows_so_far = len(file.get(name, ()))
    return np.cumsum([rows_so_far, *counts], dtype=np.int64)[:-1]
