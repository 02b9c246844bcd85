"""Events as a table with one row per hit.

The rows are sorted into a scratch file, so memory stays flat.
"""

import tempfile
import threading
import warnings
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import IO, Any

import numpy as np

from lumigrad.errors import InputError, InputWarning, unknown
from lumigrad.io import limits
from lumigrad.io.events.event_file import (
    BLOCK,
    EventFile,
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
"""Not `tube`: WCSim's tubes count from 1, and reading them as sensors would be wrong without a
sign.
"""
_ROW = np.dtype(
    [("event", np.int64), ("sensor", np.int64), ("charge", np.float64), ("time", np.float64)]
)
_MOST_GAPS = 1_000_000


class TableEvents(EventFile):
    """Event N is the rows whose `event` is N. A number with no rows is an event with no hits."""

    def __init__(
        self,
        path: str | Path,
        columns: Mapping[str, str],
        units: Mapping[str, str],
        tree: str | None,
    ) -> None:
        for given, choices in ((columns, list(ALIASES)), (units, ["charge", "time"])):
            for name in given:
                if name not in choices:
                    raise unknown("quantity", name, choices)
        self._lock = threading.Lock()
        self._scratch: IO[bytes] = tempfile.TemporaryFile()  # noqa: SIM115
        try:
            counts, ordered = self._spill(path, _chunks(path, columns, units, tree))
            super().__init__(path, np.concatenate([[0], np.cumsum(counts)]))
            if not ordered:
                self._sort()
        except BaseException:
            self.close()
            raise

    def _spill(self, path: str | Path, chunks: Iterator[np.ndarray]) -> tuple[np.ndarray, bool]:
        """Copy the rows to the scratch file.

        Return the hits in each event, and whether the events came in order.
        """
        tallies, ordered, last = [], True, 0
        for rows in chunks:
            self._scratch.write(rows.tobytes())
            tallies.append(np.unique(rows["event"], return_counts=True))
            ordered &= bool(np.all(np.diff(rows["event"], prepend=last) >= 0))
            last = rows["event"].max(initial=last)
        numbers, hits = map(np.concatenate, zip(*tallies, strict=True))
        present = len(np.unique(numbers))
        gaps = last + 1 - present if present else 0
        limits.EVENTS.check(last, path)
        summary = f"{path}: event numbers reach {last}, but {gaps} of them from 0 have no rows"
        if gaps > max(_MOST_GAPS, present):
            raise InputError(f"{summary}; number the events from 0")
        if gaps:
            warnings.warn(
                f"{summary}, and are read as events with no hits", InputWarning, stacklevel=2
            )
        return np.bincount(numbers, hits).astype(np.int64), ordered

    def _sort(self) -> None:
        """A counting sort by event, from one scratch file into another."""
        total, free = int(self._bounds[-1]), self._bounds[:-1].copy()
        target = tempfile.TemporaryFile()  # noqa: SIM115
        for start in range(
            0, total, BLOCK
        ):  # Claim the space first: a full disk under a mapping is a crash.
            target.write(bytes(min(BLOCK, total - start) * _ROW.itemsize))
        target.flush()
        for start in range(0, total, BLOCK):
            rows = self._rows(start, start + BLOCK)
            rows = rows[np.argsort(rows["event"])]
            numbers, first, counts = np.unique(rows["event"], return_index=True, return_counts=True)
            places = np.repeat(free[numbers] - first, counts) + np.arange(len(rows))
            np.memmap(target, _ROW, "r+", shape=total)[places] = rows
            free[numbers] += counts
        self._scratch.close()
        self._scratch = target

    def _rows(self, start: int, stop: int) -> np.ndarray:
        with self._lock:
            self._scratch.seek(start * _ROW.itemsize)
            return np.frombuffer(self._scratch.read((stop - start) * _ROW.itemsize), _ROW)

    def _hits(self, start: int, stop: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        rows = self._rows(start, stop)
        return rows["sensor"], rows["charge"], rows["time"]

    def hits(self, number: int) -> Hits:
        """By sensor and time, so that the order of the rows cannot reach even the last bit of a
        fit.
        """
        hits = super().hits(number)
        order = np.lexsort((hits.charge_pe, hits.time_ns, hits.sensor))
        return Hits(hits.sensor[order], hits.charge_pe[order], hits.time_ns[order])

    def close(self) -> None:
        self._scratch.close()


def _chunks(
    path: str | Path, columns: Mapping[str, str], units: Mapping[str, str], tree: str | None
) -> Iterator[np.ndarray]:
    for place, table in enumerate(read_chunks(path, 50_000, tree)):
        event, sensor, charge, time = _find(table, columns)
        rows = np.empty(len(table), _ROW)
        for name, column in (("event", event), ("sensor", sensor)):
            rows[name] = column.integers()
            column.require(rows[name] >= 0, f"is negative; count {name}s from 0")
        rows["charge"] = charge.in_unit("pe", units.get("charge"), finite=False)
        rows["time"] = time.in_unit("ns", units.get("time"), finite=False)
        if place == 0:
            _check_times(time, units.get("time") or time.unit, rows)
        yield rows


def _find(table: Table, named: Mapping[str, str]) -> list[Column]:
    found: dict[Column, str] = {}
    for name, aliases in ALIASES.items():
        try:
            column = table.column(name, *aliases, named=named.get(name))
        except InputError as error:
            raise InputError(f"{error}, or say which it is with --column {name}=NAME") from None
        if column in found:
            raise InputError(
                f"{table.path}: the column {column.name!r} cannot be both {found[column]} and {name}"
            )
        found[column] = name
    return list(found)


def _check_times(time: Column, unit: str | None, rows: np.ndarray) -> None:
    if unit is None and len(rows):
        assumption = f"{time.path}: the column {time.name!r} states no unit, so ns is assumed; set it with --unit time=ns"
        warnings.warn(assumption, InputWarning, stacklevel=2)
    if isinstance(time.cells, np.ndarray) and time.cells.dtype == np.float32:
        warn_if_coarse(time_step(time.cells) * unit_names.factor(unit or "ns", "ns"), time.path)


def write_hits_table(path: str | Path, events: Iterable[Event]) -> None:
    total = last_lit = 0

    def chunks() -> Iterator[dict[str, Any]]:
        nonlocal total, last_lit
        for block in blocks(events):
            numbers = np.repeat(
                np.arange(total, total + len(block)), [len(event.hits) for event in block]
            )
            total, last_lit = total + len(block), int(numbers[-1]) + 1 if len(numbers) else last_lit
            yield dict(
                zip(
                    ("event", "sensor", "charge_pe", "time_ns"),
                    (numbers, *joined_hits(block)),
                    strict=True,
                )
            )

    write_chunks(path, chunks())
    if 0 < last_lit < total:
        loss = f"the last {total - last_lit} events have no hits, so a hits table cannot show them; .h5 can"
        warnings.warn(f"{path}: {loss}", InputWarning, stacklevel=2)
