"""graphnet's SQLite databases: tables of pulses and a table of truth, joined by `event_no`."""

import sqlite3
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from lumigrad.errors import InputError, unknown
from lumigrad.io import limits
from lumigrad.io.events.event_file import DetectorSource
from lumigrad.io.events.foreign.telescope import PlacedHits, TelescopeEvents, placed_hits
from lumigrad.io.events.foreign.truth import Track, tracks_of
from lumigrad.io.tables.sqlite import quoted, sqlite_errors, tables
from lumigrad.io.tables.text import shown
from lumigrad.simulation.event import Identity

_ICECUBE = ("dom_x", "dom_y", "dom_z", "dom_time")
_PROMETHEUS = ("sensor_pos_x", "sensor_pos_y", "sensor_pos_z", "t")
_TRUTH_TABLES = ("truth", "mc_truth")


def pulse_tables(columns: Mapping[str, Sequence[str]]) -> dict[str, tuple[str, ...]]:
    """The tables of pulses among these, each with its columns of x, y, z and time."""
    return {
        table: names
        for table, found in columns.items()
        for names in (_ICECUBE, _PROMETHEUS)
        if {"event_no", *names} <= set(found)
    }


class GraphnetEvents(TelescopeEvents):
    """The events in the order of `event_no`. One with truth but no pulses has no hits."""

    origin = "graphnet"

    def __init__(
        self,
        path: Path,
        connection: sqlite3.Connection,
        table: str | None,
        given: DetectorSource,
        opened: ExitStack,
    ) -> None:
        columns = tables(connection)
        choices = pulse_tables(columns)
        if table is None and len(choices) > 1:
            raise InputError(
                f"{path}: it has several tables of pulses ({', '.join(map(shown, choices))}); "
                "choose one with --tree"
            )
        table = table or next(iter(choices))
        if table not in choices:
            raise unknown("table of pulses", table, choices, str(path))
        self.medium = "ice" if choices[table] == _ICECUBE else "sea"
        self._connection = connection
        charge = "charge" if "charge" in columns[table] else "1"
        self._pulse_columns = ", ".join([*choices[table], charge])
        self._pulses = self._indexed(table, "pulses")
        truths = [name for name in _TRUTH_TABLES if "event_no" in columns.get(name, ())]
        self._truth = self._indexed(truths[0], "truths") if truths else None
        self._event_no = self._event_numbers(path)
        super().__init__(path, len(self._event_no), given, opened)

    def _indexed(self, table: str, copy: str) -> str:
        """The table's name in SQL, or that of a temporary copy if it has no index of its events."""
        name = f"main.{quoted(table)}"
        explain = f"EXPLAIN QUERY PLAN SELECT * FROM {name} WHERE event_no = 0"
        if all(step[-1].startswith("SEARCH") for step in self._connection.execute(explain)):
            return name
        self._connection.execute(f"CREATE TEMP TABLE {copy} AS SELECT * FROM {name}")
        self._connection.execute(f"CREATE INDEX temp.{copy}_by_event ON {copy} (event_no)")
        return f"temp.{copy}"

    def _event_numbers(self, path: Path) -> np.ndarray:
        def whole(row: tuple[Any]) -> int:
            if isinstance(row[0], int | float) and abs(row[0]) < 2**63 and row[0] == int(row[0]):
                return int(row[0])
            raise InputError(f"{path}: event_no {shown(row[0])} is no whole number; correct it")

        numbers = np.zeros(0, np.int64)
        for table in filter(None, (self._pulses, self._truth)):
            query = f"SELECT DISTINCT event_no FROM {table} LIMIT {limits.EVENTS.most + 1}"
            found = np.fromiter(map(whole, self._connection.execute(query)), np.int64)
            numbers = np.union1d(numbers, found)
        return numbers

    def identity(self, number: int) -> Identity:
        cell = self._truth_row(number).get("RunID")
        run = int(cell) if isinstance(cell, int | float) and 0 <= cell < 2**63 else None
        return Identity(str(self.path), run=run, event_id=int(self._event_no[number]))

    def _placed_hits(self, number: int) -> PlacedHits:
        place = f"{self.path}, event_no {self._event_no[number]}"
        with sqlite_errors(place):
            (count,) = self._select("count(*)", self._pulses, number).fetchone()
            limits.HITS_PER_EVENT.check(count, place)
            rows = self._select(self._pulse_columns, self._pulses, number)
            try:
                table = np.fromiter(rows, np.dtype((float, 5)), count)
            except (TypeError, ValueError):
                raise InputError(
                    f"{place}: a pulse's position, time or charge is no number; correct it"
                ) from None
        return placed_hits(place, table[:, :3], table[:, 4], table[:, 3])

    def _tracks(self, number: int) -> list[Track]:
        row = self._truth_row(number)
        return tracks_of({name: cell for name, cell in row.items() if "final_state" not in name})

    def _truth_row(self, number: int) -> dict[str, Any]:
        if self._truth is None:
            return {}
        with sqlite_errors(self.path):
            rows = self._select("*", self._truth, number)
            names = [column[0] for column in rows.description]
            return dict(zip(names, rows.fetchone() or (), strict=False))

    def _select(self, columns: str, table: str, number: int) -> sqlite3.Cursor:
        query = f"SELECT {columns} FROM {table} WHERE event_no = ?"
        return self._connection.execute(query, (int(self._event_no[number]),))
