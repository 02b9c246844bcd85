"""Events as a table with one row per hit.

The rows are sorted into a scratch file, so memory stays flat.
"""

import tempfile
import threading
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import IO

import numpy as np

from lumigrad.errors import InputError, unknown, warn
from lumigrad.io import limits
from lumigrad.io.events.event_file import (
    BLOCK,
    FlatEvents,
    HitArrays,
    blocks,
    joined_hits,
    time_step,
    warn_if_coarse,
)
from lumigrad.io.tables import units as unit_names
from lumigrad.io.tables.columns import Column
from lumigrad.io.tables.table import Table, read_chunks, write_chunks
from lumigrad.sensors.hits import Hits
from lumigrad.simulation.event import Event

ALIASES = {
    "event": ("event_id", "event_number", "event_no", "evt", "evt_id"),
    "sensor": ("sensor_id", "pmt", "pmt_id", "hit_pmt", "channel"),
    "charge": ("q", "pe", "npe", "hit_charge"),
    "time": ("t", "hit_time"),
}
"""The quantities of a hits table, and the other names by which their columns are found.

`tube` is not one: WCSim's tubes count from 1, so they would be misread with no sign of it.
"""
_ROW = np.dtype([("event", "i8"), ("sensor", "i8"), ("charge", "f8"), ("time", "f8")])
"""One hit in the scratch file."""
_MOST_GAPS = 1_000_000
"""So many event numbers without rows suggest numbers that do not count from 0, such as dates."""


class TableEvents(FlatEvents):
    """Event N is the rows whose `event` is N. A number with no rows is an event with no hits."""

    def __init__(
        self,
        path: str | Path,
        columns: Mapping[str, str],
        units: Mapping[str, str],
        tree: str | None,
    ) -> None:
        for given, choices in ((columns, list(ALIASES)), (units, ["charge", "time"])):
            if strangers := [name for name in given if name not in choices]:
                raise unknown("quantity", strangers[0], choices)
        self._lock = threading.Lock()
        self._scratch: IO[bytes] = tempfile.TemporaryFile()  # noqa: SIM115
        try:
            counts, ordered = self._copy(path, _chunks(path, columns, units, tree))
            super().__init__(path, np.concatenate([[0], np.cumsum(counts)]))
            if not ordered:
                self._sort()
        except BaseException:
            self.close()
            raise

    def _copy(self, path: str | Path, chunks: Iterator[np.ndarray]) -> tuple[np.ndarray, bool]:
        """Copy the rows to the scratch file.

        Return the number of hits in each event, and whether the events came in order.
        """
        tallies = []
        ordered = True
        highest = 0
        for rows in chunks:
            self._scratch.write(rows.tobytes())
            tallies.append(np.unique_counts(rows["event"]))
            ordered &= bool(np.all(np.diff(rows["event"], prepend=highest) >= 0))
            highest = rows["event"].max(initial=highest)
        limits.EVENTS.check(highest, path)
        numbers = np.concatenate([tally.values for tally in tallies])
        counts = np.concatenate([tally.counts for tally in tallies])
        present = len(np.unique(numbers))
        gaps = highest + 1 - present if present else 0
        summary = f"{path}: event numbers reach {highest}, but {gaps} of them from 0 have no rows"
        if gaps > max(_MOST_GAPS, present):
            raise InputError(f"{summary}; number the events from 0")
        if gaps:
            warn(f"{summary}, and are read as events with no hits")
        return np.bincount(numbers, counts).astype(np.int64), ordered

    def _sort(self) -> None:
        """Sort the rows by event, with a counting sort from one scratch file into another."""
        total = int(self._bounds[-1])
        next_free = self._bounds[:-1].copy()
        target = tempfile.TemporaryFile()  # noqa: SIM115
        # The space is claimed first, because a full disk under a memory map is a crash.
        for start in range(0, total, BLOCK):
            target.write(bytes(min(BLOCK, total - start) * _ROW.itemsize))
        target.flush()
        for start in range(0, total, BLOCK):
            rows = self._rows(start, start + BLOCK)
            rows = rows[np.argsort(rows["event"])]
            numbers, first, counts = np.unique(rows["event"], return_index=True, return_counts=True)
            places = np.repeat(next_free[numbers] - first, counts) + np.arange(len(rows))
            np.memmap(target, _ROW, "r+", shape=total)[places] = rows
            next_free[numbers] += counts
        self._scratch.close()
        self._scratch = target

    def _rows(self, start: int, stop: int) -> np.ndarray:
        with self._lock:
            self._scratch.seek(start * _ROW.itemsize)
            return np.frombuffer(self._scratch.read((stop - start) * _ROW.itemsize), _ROW)

    def _hits(self, start: int, stop: int) -> HitArrays:
        rows = self._rows(start, stop)
        return HitArrays(rows["sensor"], rows["charge"], rows["time"])

    def hits(self, number: int) -> Hits:
        """One event's hits, sorted so that the order of the rows cannot change a fit at all."""
        hits = super().hits(number)
        order = np.lexsort((hits.charge_pe, hits.time_ns, hits.sensor))
        return Hits(hits.sensor[order], hits.charge_pe[order], hits.time_ns[order])

    def close(self) -> None:
        self._scratch.close()


def _chunks(
    path: str | Path, columns: Mapping[str, str], units: Mapping[str, str], tree: str | None
) -> Iterator[np.ndarray]:
    """A table's hits as arrays of `_ROW`, in photoelectrons and nanoseconds."""
    for place, table in enumerate(read_chunks(path, 50_000, tree)):
        found = _find(table, columns)
        rows = np.empty(len(table), _ROW)
        for name in ("event", "sensor"):
            rows[name] = found[name].integers()
            found[name].require(rows[name] >= 0, f"is negative; count {name}s from 0")
        rows["charge"] = found["charge"].in_unit("pe", units.get("charge"), finite=False)
        rows["time"] = found["time"].in_unit("ns", units.get("time"), finite=False)
        if place == 0:
            _check_times(found["time"], units.get("time"))
        yield rows


def _find(table: Table, named: Mapping[str, str]) -> dict[str, Column]:
    """The column of each quantity. `named` holds the user's own choices."""
    found: dict[str, Column] = {}
    for name, aliases in ALIASES.items():
        try:
            column = table.column(name, *aliases, named=named.get(name))
        except InputError as error:
            raise InputError(f"{error}, or say which it is with --column {name}=NAME") from None
        if taken := [other for other in found if found[other] is column]:
            raise InputError(
                f"{table.path}: the column {column.name!r} cannot be both {taken[0]} and {name}"
            )
        found[name] = column
    return found


def _check_times(time: Column, given_unit: str | None) -> None:
    """Warn of times whose unit is a guess, or which are stored too coarsely."""
    unit = given_unit or time.unit
    if unit is None and len(time.cells):
        warn(
            f"{time.path}: the column {time.name!r} states no unit, so ns is assumed; "
            "set it with --unit time=ns"
        )
    if isinstance(time.cells, np.ndarray) and time.cells.dtype == np.float32:
        warn_if_coarse(time_step(time.cells) * unit_names.factor(unit or "ns", "ns"), time.path)


def write_hits_table(path: str | Path, events: Iterable[Event]) -> None:
    """Write one row per hit to `.csv` or `.parquet`, with the events numbered by position."""
    written = 0
    shown = 0  # The events up to the last that has a hit, which are all that a reader will see.

    def columns(block: list[Event]) -> dict[str, np.ndarray]:
        nonlocal written, shown
        hit_counts = [len(event.hits) for event in block]
        numbers = np.repeat(written + np.arange(len(block)), hit_counts)
        written += len(block)
        shown = int(np.max(numbers + 1, initial=shown))
        return {"event": numbers, **joined_hits(block)._asdict()}

    write_chunks(path, map(columns, blocks(events)))
    if 0 < shown < written:
        warn(
            f"{path}: the last {written - shown} events have no hits, "
            "so a hits table cannot show them; .h5 can"
        )
