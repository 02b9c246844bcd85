"""Prometheus's Parquet files: one row per event, with a record of truth and one of photon lists."""

import json
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from lumigrad.errors import InputError, unknown
from lumigrad.io import limits
from lumigrad.io.events.event_file import BLOCK, DetectorSource
from lumigrad.io.events.foreign.telescope import PlacedHits, TelescopeEvents, placed_hits
from lumigrad.io.events.foreign.truth import Track, tracks_of
from lumigrad.io.tables.binary import longest_column
from lumigrad.io.tables.damage import check_expansion, damaged
from lumigrad.io.tables.text import size_of
from lumigrad.simulation.event import Identity

_TRUTH = "mc_truth"
_FIELDS = ("sensor_pos_x", "sensor_pos_y", "sensor_pos_z", "t")
_CONFIG = b"config_prometheus"


def open_parquet(path: Path) -> Any:
    """A Parquet file that is read page by page, since Prometheus writes a single row group."""
    import pyarrow.parquet

    return pyarrow.parquet.ParquetFile(path, pre_buffer=False, buffer_size=1 << 16)


def matches(file: Any) -> bool:
    """Whether a Parquet file is Prometheus's. One with no light at all has only its truth."""
    is_dark = _CONFIG in (file.metadata.metadata or {}) and _TRUTH in _records(file)
    return bool(_photon_records(file)) or is_dark


def _records(file: Any) -> dict[str, set[str]]:
    """The names of the fields of each column."""
    found: dict[str, set[str]] = {}
    for column in file.schema:
        name, *inner = column.path.split(".")
        found.setdefault(name, set()).update(inner[:1])
    return found


def _photon_records(file: Any) -> list[str]:
    return [name for name, fields in _records(file).items() if fields.issuperset(_FIELDS)]


class PrometheusEvents(TelescopeEvents):
    """Events whose hits are single photons, of one photoelectron each."""

    origin = "Prometheus"

    def __init__(
        self, path: Path, file: Any, record: str | None, given: DetectorSource, opened: ExitStack
    ) -> None:
        records = _photon_records(file)
        if record is None and records:
            # Early files list the light of each particle too, beside the total.
            record = "total" if "total" in records else records[0]
        if record is not None and record not in records:
            raise unknown("list of photons", record, records, str(path))
        self._photons = _Rows(path, file, record) if record else None
        self._truth = _Rows(path, file, _TRUTH) if _TRUTH in _records(file) else None
        propagator = str(_setting(file, "photon propagator", "name"))
        self.medium = "ice" if propagator.upper().startswith("PPC") else "sea"
        run = _setting(file, "run", "run number")
        self._run = run if isinstance(run, int) and abs(run) < 2**63 else None
        super().__init__(path, file.metadata.num_rows, given, opened)

    def identity(self, number: int) -> Identity:
        return Identity(str(self.path), run=self._run, event_id=number)

    def _placed_hits(self, number: int) -> PlacedHits:
        place = f"{self.path}, event {number}"
        with damaged(place, "Parquet"):
            photons = self._photons[number] if self._photons else None
            lists = [np.zeros(0)] * len(_FIELDS)
            if photons is not None and photons.is_valid:
                lists = [_numbers(photons[name]) for name in _FIELDS]
        if len(set(map(len, lists))) > 1:
            raise InputError(f"{place}: its lists of photons differ in length; write it again")
        table = np.column_stack(lists)
        table = table[np.any(table != -1, axis=1)]  # Early versions put -1 in an empty list.
        return placed_hits(place, table[:, :3], np.ones(len(table)), table[:, 3])

    def _tracks(self, number: int) -> list[Track]:
        with damaged(f"{self.path}, event {number}", "Parquet"):
            return tracks_of(self._truth[number].as_py() or {}) if self._truth else []


class _Rows:
    """The cells of one column. Reading on is cheap, and going back restarts a row group."""

    def __init__(self, path: Path, file: Any, name: str) -> None:
        self._path = path
        self._file = file
        self._name = name
        groups = map(file.metadata.row_group, range(file.num_row_groups))
        self._first_rows = np.cumsum([0, *(group.num_rows for group in groups)])
        self._batches: Iterator[Any] = iter(())
        self._batch: Any = ()
        self._start = 0
        """The row at which `_batch` starts."""
        self._group = -1

    def __getitem__(self, row: int) -> Any:
        group = int(np.searchsorted(self._first_rows, row, "right")) - 1
        if group != self._group or row < self._start:
            self._restart(group)
        while row >= self._start + len(self._batch):
            self._start += len(self._batch)
            self._batch = ()
            column = next(self._batches).column(0)
            self._batch = getattr(column, "storage", column)  # Awkward Array wraps its types.
        return self._batch[row - self._start]

    def _restart(self, group: int) -> None:
        stored = self._file.metadata.row_group(group)
        # All readers of a file share one size of batch, so the longest of all columns sets it.
        values = longest_column(self._file, group)
        check_expansion(self._path, max(8 * values, stored.total_byte_size), size_of(self._path))
        per_row = values // max(stored.num_rows, 1)
        limits.HITS_PER_EVENT.check(per_row, self._path)
        rows = int(np.clip(BLOCK // (per_row + 1), 1, 1000))
        self._batches = self._file.iter_batches(rows, [group], [self._name], use_threads=False)
        self._batch = ()
        self._start = int(self._first_rows[group])
        self._group = group


def _numbers(cell: Any) -> np.ndarray:
    """The list in one cell as floats. A missing number is NaN."""
    values = getattr(cell, "value", cell).values if cell.is_valid else None
    if values is None:
        return np.zeros(0)
    return getattr(values, "storage", values).to_numpy(zero_copy_only=False).astype(float)


def _setting(file: Any, section: str, key: str) -> Any:
    """One value of the simulation's configuration, or None."""
    try:
        return json.loads(file.metadata.metadata[_CONFIG])[section][key]
    except (KeyError, TypeError, ValueError, RecursionError):
        return None
