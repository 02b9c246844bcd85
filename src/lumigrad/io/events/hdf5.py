"""What the two HDF5 layouts share: checked reading, and writing in blocks."""

import errno
import os
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

import h5py
import numpy as np

from lumigrad.errors import InputError
from lumigrad.files import atomic
from lumigrad.io import limits
from lumigrad.io.events.event_file import EventFile, joined_hits
from lumigrad.io.tables.table import damaged
from lumigrad.simulation.event import Event


def dataset(
    file: h5py.File, name: str, kinds: str = "iuf", shape: tuple[int | None, ...] = (None,)
) -> h5py.Dataset:
    """A dataset that has to be there, with one of NumPy's `kinds` and this `shape`, in which None
    is any length.
    """
    found = file.get(name)
    if not isinstance(found, h5py.Dataset):
        raise InputError(f"{file.filename}: the dataset {name!r} is missing; write the file again")
    fits = found.ndim == len(shape) and all(
        want in (None, have) for want, have in zip(shape, found.shape, strict=True)
    )
    if not fits or found.dtype.kind not in kinds:
        wanted = {"iu": "whole numbers", "S": "text"}.get(kinds, "numbers")
        raise InputError(
            f"{file.filename}: the dataset {name!r} is {found.dtype} of shape {found.shape}, but should be {wanted} "
            f"of shape {str(shape).replace('None', 'any')}; write the file again"
        )
    return found


class Hdf5Events(EventFile):
    """Three flat datasets of hits, and a fourth with the place of each event's first hit."""

    def __init__(
        self, file: h5py.File, first_hit: str, sensor: str, charge: str, time: str
    ) -> None:
        self._file = file
        sensors, starts = dataset(file, sensor, "iu"), dataset(file, first_hit, "iu")
        self._columns = (
            sensors,
            dataset(file, charge, shape=sensors.shape),
            dataset(file, time, shape=sensors.shape),
        )
        limits.EVENTS.check(len(starts), file.filename)
        super().__init__(file.filename, np.append(starts[:].astype(np.int64), len(sensors)))

    def _hits(self, start: int, stop: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        if not self._file:
            raise ValueError(f"{self.path} has been closed")
        with damaged(self.path, "HDF5"):
            sensors, charges, times = (column[start:stop] for column in self._columns)
        return sensors, charges, times

    def close(self) -> None:
        self._file.close()


@contextmanager
def create(path: str | Path) -> Iterator[h5py.File]:
    """A new file, whole or absent.

    With no chunk cache, a full disk is an error at the write that meets it.
    """
    try:
        with atomic(path) as scratch, h5py.File(scratch, "w", rdcc_nbytes=0) as file:
            yield file
    except RuntimeError as error:  # How h5py reports a failure to flush.
        if not (code := re.search(r"errno = (\d+)", f"{error} {error.__context__}")):
            raise
        number = int(code[1]) or errno.EIO
        raise OSError(number, os.strerror(number), str(path)) from error


def append(file: h5py.File, arrays: Mapping[str, np.ndarray]) -> None:
    """Lengthen each named dataset, making it first if need be."""
    for name, array in arrays.items():
        if name not in file:
            row = array.shape[1:]
            packing = {
                "compression": "gzip",
                "compression_opts": 1,
                "shuffle": True,
                "fletcher32": True,
            }
            file.create_dataset(
                name, (0, *row), array.dtype, maxshape=(None, *row), chunks=(4096, *row), **packing
            )
        stored = file[name]
        start = len(stored)
        stored.resize(start + len(array), axis=0)
        stored[start:] = array


def append_hits(
    file: h5py.File, events: list[Event], first_hit: str, sensor: str, charge: str, time: str
) -> None:
    sensors, charges, times = joined_hits(events)
    if np.any(np.abs(sensors) >= 2**31):
        raise InputError(
            f"sensor {np.abs(sensors).max()} does not fit the 32 bits of an event file; number from 0"
        )
    starts = first_rows([len(event.hits) for event in events], len(file.get(sensor, ())))
    append(
        file, {first_hit: starts, sensor: sensors.astype(np.int32), charge: charges, time: times}
    )


def first_rows(counts: list[int], offset: int) -> np.ndarray:
    return np.cumsum([offset, *counts], dtype=np.int64)[:-1]
