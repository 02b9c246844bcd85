"""A table's hits in our units, each with the numbers that name its event."""

from collections.abc import Iterator, Mapping
from decimal import Decimal
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from lumigrad.errors import InputError, unknown, warn
from lumigrad.io import limits
from lumigrad.io.events import hit_columns
from lumigrad.io.events.event_file import time_step, warn_if_coarse
from lumigrad.io.events.sorted_hits import ROW
from lumigrad.io.tables.columns import Column
from lumigrad.io.tables.labels import ABSENT, PATTERNS, Labeller
from lumigrad.io.tables.table import read_chosen
from lumigrad.sensors.tubes import charge_of_tot

KEY = ("entry", "part", "run", "subrun", "event", "subevent", "event_id", "time_origin")
"""What tells events apart, in the order by which they are sorted.

`entry` is the row, in a table that has one for each event.
"""
SECOND_NS = 10**9
_LARGE_CLOCK_NS = 2.0**50
"""Beyond this, a float cannot hold a time to within 0.2 ns."""
_CHUNK = 50_000


class HitRows(NamedTuple):
    """Some hits, as runs of neighbours that belong to one event."""

    hits: np.ndarray
    """An array of `ROW`, whose `event` is not yet set."""
    keys: np.ndarray
    """(runs, `KEY`), with `ABSENT` for what the table does not have."""
    counts: np.ndarray
    """The number of hits in each run."""


def read_hit_rows(
    path: str | Path, columns: Mapping[str, str], units: Mapping[str, str], tree: str | None
) -> Iterator[HitRows]:
    """The hits of a table, a part at a time. The arguments are those of `read_events`."""
    quantities = [*hit_columns.ALIASES, *PATTERNS]
    for given, choices in ((columns, quantities), (units, ["charge", "time"])):
        if strangers := [name for name in given if name not in choices]:
            raise unknown("quantity", strangers[0], choices)
    choose = partial(hit_columns.find_columns, named=columns)
    labeller = Labeller()
    for place, found in enumerate(read_chosen(path, choose, _CHUNK, tree)):
        hit_columns.require_photoelectrons(found["charge"], units.get("charge"))
        if found["sensor"].counts is None:
            keys, counts = _runs(_keys(found, labeller, len(found["sensor"].cells)))
        else:
            found, counts = _trimmed_lists(found)
            keys = _keys(found, labeller, len(counts))
            keys[:, KEY.index("entry")] = found["sensor"].first_row + np.arange(len(counts))
        hits = _hits(found, units)
        hit_columns.require_whole_numbers(found)
        if place == 0:
            _check_times(found["time"], units.get("time"))
        yield HitRows(hits, keys, counts)


def _keys(found: Mapping[str, Column], labeller: Labeller, rows: int) -> np.ndarray:
    """(rows, `KEY`)."""
    keys = np.full((rows, len(KEY)), ABSENT)
    for place, name in enumerate(KEY):
        if name == "event" and name in found:
            keys[:, place] = found[name].integers()
        elif name in found:
            keys[:, place] = labeller.numbers(found[name], is_reported=name in PATTERNS)
    return keys


def _runs(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The key of each run of equal rows, and its length."""
    is_first = np.ones(len(keys), bool)
    is_first[1:] = np.any(keys[1:] != keys[:-1], axis=1)
    return keys[is_first], np.diff(np.flatnonzero(is_first), append=len(keys))


def _trimmed_lists(found: Mapping[str, Column]) -> tuple[dict[str, Column], np.ndarray]:
    """The columns without the unused ends of lists of a fixed length, and each row's hits."""
    columns = dict(found)
    if count := found.get("count"):
        columns |= {name: one.trimmed(count) for name, one in found.items() if one.padded}
    sensor = columns["sensor"]
    assert sensor.counts is not None
    limits.HITS_PER_EVENT.check(sensor.counts.max(initial=0), sensor.path)
    for other in (columns["charge"], columns["time"]):
        if np.any(differs := np.asarray(other.counts != sensor.counts)):
            raise InputError(
                f"{sensor.path}, row {sensor.first_row + differs.argmax()}: the lists "
                f"{sensor.name!r} and {other.name!r} differ in length; "
                "name three columns of the same hits with --column"
            )
    return columns, sensor.counts


def _hits(found: Mapping[str, Column], units: Mapping[str, str]) -> np.ndarray:
    """An array of `ROW`, in photoelectrons and nanoseconds."""
    sensor, time = found["sensor"], found["time"]
    hits = np.zeros(len(sensor.cells), ROW)
    hits["sensor"] = sensor.integers()
    sensor.require(hits["sensor"] >= 0, "is negative; count sensors from 0")
    hits["charge"] = _charges_pe(found, units.get("charge"))
    hits["time"] = time.in_unit("ns", units.get("time"), finite=False)
    large = np.flatnonzero(_is_large(hits["time"]))
    if len(large) and not _holds_floats(time):
        to_ns = Decimal(repr(time.factor("ns", units.get("time"))))
        exact = time.decimals()
        parts = [divmod(exact[row] * to_ns, SECOND_NS) for row in large]
        hits["second"][large], hits["time"][large] = np.array(parts, float).T
    return hits


def _charges_pe(found: Mapping[str, Column], unit: str | None) -> np.ndarray:
    """Where a hit has no charge, its time over threshold gives one."""
    charge, tot = found["charge"], found.get("tot")
    if tot is None or (unit and hit_columns.is_tot(charge)):
        return charge.in_unit("pe", unit, finite=False)
    if hit_columns.is_tot(charge):
        return charge_of_tot(charge.numbers(finite=False))
    charge_pe = charge.in_unit("pe", unit, finite=False)
    return np.where(np.isnan(charge_pe), charge_of_tot(tot.numbers(finite=False)), charge_pe)


def _is_large(time_ns: np.ndarray) -> np.ndarray:
    """Which times need more digits than a float has, but can be those of a clock of 63 bits."""
    return (np.abs(time_ns) >= _LARGE_CLOCK_NS) & (np.abs(time_ns) < 2.0**63)


def _holds_floats(column: Column) -> bool:
    return isinstance(column.cells, np.ndarray) and column.cells.dtype.kind == "f"


def _check_times(time: Column, given_unit: str | None) -> None:
    """Warn of times whose unit is a guess, or which are stored too coarsely."""
    if not (given_unit or time.unit) and len(time.cells):
        warn(
            f"{time.path}: the column {time.name!r} states no unit, so ns is assumed; "
            "set it with --unit time=ns"
        )
    to_ns = time.factor("ns", given_unit)
    values = np.asarray(time.cells) if _holds_floats(time) else time.numbers(finite=False)
    step_ns = time_step(values) * to_ns
    if values.dtype == np.float32:
        warn_if_coarse(step_ns, time.path)
    elif step_ns > 1 and not _holds_floats(time):
        # Text has no more digits than the floats from which it may have been printed.
        pairs = zip(time.decimals(), values.tolist(), strict=True)
        printed = (
            exact in (Decimal(one), Decimal(repr(one))) for exact, one in pairs if one == one
        )
        warn_if_coarse(step_ns * all(printed), time.path)
