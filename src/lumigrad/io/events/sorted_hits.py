"""Hits in a scratch file, sorted by event a block at a time, so that memory stays flat."""

import tempfile
import threading
from itertools import pairwise
from typing import IO

import numpy as np

from lumigrad.io.events.event_file import BLOCK

ROW = np.dtype(
    [("event", "i4"), ("sensor", "i8"), ("second", "i8"), ("time", "f8"), ("charge", "f8")]
)
"""One hit. Its time is `second` seconds, which only a large clock needs, and `time` ns."""


class SortedHits:
    """First `append` all the hits, then `sort` them, and then read their `rows`."""

    def __init__(self) -> None:
        self._file: IO[bytes] = tempfile.TemporaryFile()  # noqa: SIM115
        self._lock = threading.Lock()
        self._in_order = True
        self._last_event = 0

    def append(self, rows: np.ndarray) -> None:
        self._file.write(rows.tobytes())
        self._in_order &= bool(np.all(np.diff(rows["event"], prepend=self._last_event) >= 0))
        self._last_event = rows["event"].max(initial=self._last_event)

    def sort(self, places: np.ndarray, counts: np.ndarray) -> np.ndarray:
        """Move event N, which has `counts[N]` hits, to `places[N]`, and drop repeated rows.

        Within an event the hits are sorted too, so the order of a table's rows cannot change a
        fit. Return the number of hits that are left at each place.
        """
        at_place = np.bincount(places, counts).astype(np.int64)
        starts = np.cumsum(at_place) - at_place
        # A block is the events that start within one stretch of `BLOCK` rows.
        _, first_places, blocks = np.unique(starts // BLOCK, return_index=True, return_inverse=True)
        bounds = np.append(starts[first_places], counts.sum())
        if not (self._in_order and np.all(np.diff(places) > 0)):
            self._gather(blocks[places], bounds)

        left = np.zeros_like(at_place)
        written = 0
        for start, stop in pairwise(bounds):
            rows = self.rows(start, stop).copy()
            rows["event"] = places[rows["event"]]
            rows = rows[np.lexsort([rows[name] for name in reversed(ROW.names or ())])]
            rows = rows[~_is_repeat(rows)]
            np.add.at(left, rows["event"], 1)
            _write(self._file, written, rows)
            written += len(rows)
        return left

    def _gather(self, blocks: np.ndarray, bounds: np.ndarray) -> None:
        """Copy the rows of event N into block `blocks[N]` of a new file, which has these bounds."""
        target = tempfile.TemporaryFile()  # noqa: SIM115
        next_free = bounds[:-1].copy()
        for start in range(0, bounds[-1], BLOCK):
            rows = self.rows(start, start + BLOCK)
            rows = rows[np.argsort(blocks[rows["event"]])]
            present, firsts = np.unique(blocks[rows["event"]], return_index=True)
            for block, part in zip(present, np.split(rows, firsts[1:]), strict=True):
                _write(target, next_free[block], part)
                next_free[block] += len(part)
        self._file.close()
        self._file = target

    def rows(self, start: int, stop: int) -> np.ndarray:
        with self._lock:
            self._file.seek(start * ROW.itemsize)
            return np.frombuffer(self._file.read((stop - start) * ROW.itemsize), ROW)

    def close(self) -> None:
        self._file.close()


def _write(file: IO[bytes], start: int, rows: np.ndarray) -> None:
    file.seek(start * ROW.itemsize)
    file.write(rows.tobytes())


def _is_repeat(rows: np.ndarray) -> np.ndarray:
    """Which of these sorted rows are second copies of a hit.

    Rows of exactly 1 pe may be single photons that came at one time. They are copies only in an
    event none of whose rows is single.
    """
    same = np.zeros(len(rows) + 1, bool)
    same[1:-1] = rows[1:] == rows[:-1]
    is_single = ~same[:-1] & ~same[1:]
    may_be_photon = (rows["charge"] == 1) & np.isin(rows["event"], rows["event"][is_single])
    return same[:-1] & ~may_be_photon
