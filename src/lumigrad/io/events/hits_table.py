"""Events as a table, with a row for each hit or with lists of hits in a row for each event."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np

from lumigrad.errors import warn
from lumigrad.io import limits
from lumigrad.io.events.event_file import FlatEvents, HitArrays, blocks, joined_hits
from lumigrad.io.events.hit_rows import KEY, SECOND_NS, HitRows, read_hit_rows
from lumigrad.io.events.sorted_hits import SortedHits
from lumigrad.io.tables.labels import ABSENT, stated
from lumigrad.io.tables.table import with_blanks, write_chunks
from lumigrad.sensors.hits import Hits
from lumigrad.simulation.event import Event, Identity

_MOST_GAPS = 1_000_000
"""Where more numbers than this have no rows, the numbers are names rather than positions."""
_FEW_GAPS = 10
"""So many numbers without rows are taken for dark events, even if they are most of a table."""


class TableEvents(FlatEvents):
    """The events of a table in any format.

    If it has a row for each hit and counts its events from 0, event N is the rows whose `event` is
    N, and with `keep_gaps` a number that has no rows is an event with no hits. Other events follow
    one another in the order of `KEY`.
    """

    def __init__(
        self,
        path: str | Path,
        columns: Mapping[str, str],
        units: Mapping[str, str],
        tree: str | None,
        keep_gaps: bool = True,
    ) -> None:
        self._sorted = SortedHits()
        self._has_seconds = False
        try:
            keys, counts = self._copy(path, read_hit_rows(path, columns, units, tree))
            places = _places(keys, keep_gaps)
            left = self._sorted.sort(places, counts)
            super().__init__(path, np.append(0, np.cumsum(left)))
            self._recorded = np.sort(places)
            self._keys = keys[np.argsort(places)]
            self._warn(rows=counts.sum(), repeats=counts.sum() - left.sum())
        except BaseException:
            self.close()
            raise

    def _copy(self, path: str | Path, chunks: Iterator[HitRows]) -> tuple[np.ndarray, np.ndarray]:
        """Copy the hits to the scratch file, with their events numbered as they first appear.

        Return the key of each event, and its number of hits.
        """
        numbers: dict[bytes, int] = {}
        totals = np.zeros(0, np.int64)
        for hits, keys, counts in chunks:
            events = np.array([numbers.setdefault(bytes(key), len(numbers)) for key in keys], int)
            limits.EVENTS.check(len(numbers), path)
            totals = np.pad(totals, (0, len(numbers) - len(totals)))
            np.add.at(totals, events, counts)
            limits.HITS_PER_EVENT.check(totals[events].max(initial=0), path)
            hits["event"] = np.repeat(events, counts)
            self._has_seconds |= bool(hits["second"].any())
            self._sorted.append(hits)
        return np.frombuffer(b"".join(numbers), np.int64).reshape(-1, len(KEY)), totals

    def _warn(self, rows: int, repeats: int) -> None:
        if gaps := len(self) - len(self._recorded):
            warn(
                f"{self.path}: event numbers reach {len(self) - 1}, but {gaps} of them from 0 have "
                "no rows, and are read as events with no hits"
                + (", which the commands skip" if self._is_mostly_gaps else "")
            )
        if repeats:
            warn(
                f"{self.path}: {repeats} of its {rows} hits repeat another row exactly, and are "
                "left out as duplicates; check whether rows were written or joined twice"
            )

    @property
    def _is_mostly_gaps(self) -> bool:
        return len(self) - len(self._recorded) > max(_FEW_GAPS, len(self._recorded))

    def select(self, wanted: slice = slice(None)) -> Sequence[int]:
        numbers = super().select(wanted)
        if self._is_mostly_gaps:
            return [number for number in self._recorded.tolist() if number in numbers]
        return numbers

    def _hits(self, start: int, stop: int) -> HitArrays:
        rows = self._sorted.rows(start, stop)
        return HitArrays(rows["sensor"], rows["charge"], rows["time"])

    def _rows(self, number: int) -> np.ndarray:
        return self._sorted.rows(self._bounds[number], self._bounds[number + 1])

    def hits(self, number: int) -> Hits:
        rows = self._rows(number)
        time_ns = rows["time"] + float(SECOND_NS) * (rows["second"] - _usual_second(rows))
        return Hits(rows["sensor"].copy(), rows["charge"].copy(), time_ns)

    def identity(self, number: int) -> Identity:
        place = np.searchsorted(self._recorded, number)
        if self._recorded[place] != number:
            return super().identity(number)
        key = dict(zip(KEY, map(stated, self._keys[place].tolist()), strict=True))
        ids = (key["event_id"], key["event"], number)
        origin_ns = key["time_origin"]
        if self._has_seconds and (second := _usual_second(self._rows(number))):
            origin_ns = (origin_ns or 0) + second * SECOND_NS
        return Identity(
            file=str(self.path),
            run=key["run"],
            subrun=key["subrun"],
            event_id=next(one for one in ids if one is not None),
            subevent_id=key["subevent"],
            time_origin_ns=origin_ns,
        )

    def close(self) -> None:
        self._sorted.close()


def _usual_second(rows: np.ndarray) -> int:
    """The whole seconds that an event's times count from. It is 0 unless the clock is large."""
    seconds = np.sort(rows["second"][np.isfinite(rows["time"])])
    return int(seconds[len(seconds) // 2]) if len(seconds) else 0


def _places(keys: np.ndarray, keep_gaps: bool) -> np.ndarray:
    """Where in the file's sequence of events each of these keys belongs."""
    numbers = keys[:, KEY.index("event")]
    has_entries = np.any(keys[:, KEY.index("entry")] != ABSENT)
    if has_entries or len(np.unique(numbers)) < len(numbers):
        return np.argsort(np.lexsort(keys.T[::-1]))
    highest = int(numbers.max(initial=0))
    few_gaps = highest + 1 - len(numbers) <= max(_MOST_GAPS, len(numbers))
    if keep_gaps and few_gaps and np.all(numbers >= 0):
        return numbers
    return np.argsort(np.argsort(numbers))


def write_hits_table(path: str | Path, events: Iterable[Event], labels: Sequence[str] = ()) -> None:
    """Write one row per hit to `.csv` or `.parquet`, with the events numbered by position.

    `labels` are the numbers of their `Identity` that get columns too.
    """
    written = 0
    shown = 0  # The events up to the last that has a hit, which are all that a reader will see.

    def columns(block: list[Event]) -> dict[str, np.ndarray]:
        nonlocal written, shown
        hit_counts = [len(event.hits) for event in block]
        numbers = np.repeat(written + np.arange(len(block)), hit_counts)
        written += len(block)
        shown = int(np.max(numbers + 1, initial=shown))
        own = {
            name: with_blanks([getattr(event.identity, name) for event in block]).repeat(hit_counts)
            for name in labels
        }
        return {"event": numbers, **joined_hits(block)._asdict(), **own}

    write_chunks(path, map(columns, blocks(events)))
    if 0 < shown < written:
        warn(
            f"{path}: the last {written - shown} events have no hits, "
            "so a hits table cannot show them; .h5 can"
        )
