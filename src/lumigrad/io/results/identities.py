"""The columns of fit tables and truth tables that say which event a row belongs to."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from lumigrad.io.results.track_columns import Row
from lumigrad.io.tables.columns import Column
from lumigrad.io.tables.labels import ABSENT, PATTERNS, Labeller, stated
from lumigrad.io.tables.table import Table
from lumigrad.simulation.event import Identity

NUMBERS = tuple(name for name in Identity._fields if name != "file")
IDENTITY_COLUMNS = dict.fromkeys(NUMBERS, "label") | {"file": "str"}
"""The type `label` is a whole number or a blank."""
_MOST_ROWS = 1 << 30


def with_identity(row: Row, identity: Identity) -> dict[str, Any]:
    """A row with the cells of `IDENTITY_COLUMNS`, and with its time on the clock of its file.

    A float rounds a time on a large clock, so `t0_from_origin_ns` keeps the digits that it loses.
    """
    name = (identity.file or "").encode(errors="replace").decode()
    cells = {**row, **identity._asdict(), "file": name, "t0_from_origin_ns": np.nan}
    if identity.time_origin_ns is not None:
        cells["t0_from_origin_ns"] = row["t0_ns"]
        cells["t0_ns"] += identity.time_origin_ns
    return cells


def subevents_of(table: Table) -> np.ndarray:
    """Each row's flash. In a table without the column, or in a blank cell, that is the main one."""
    column = next((one for one in table.columns if one.name.lower() == "subevent"), None)
    if column is None:
        return np.zeros(len(table), np.int64)
    return np.nan_to_num(column.numbers(finite=False)).clip(0, _MOST_ROWS).astype(np.int64)


def numbered_rows(table: Table) -> tuple[np.ndarray, np.ndarray, dict[int, Identity]]:
    """The event of each row and its rank in that event, and the identity of each event.

    Events keep the numbers in the column `event`. If those start again with each file or run, the
    events are counted from 0, in the order of their files and runs.
    """
    event = table.column("event", "event_id")
    track = table.find("track")
    numbers = event.integers()
    tracks = track.integers() if track else np.zeros_like(numbers)
    tracks = tracks + _MOST_ROWS * subevents_of(table)
    columns = _identity_columns(table)
    labeller = Labeller()
    labels = {
        name: labeller.numbers(columns[name], is_reported=False)
        if name in columns
        else np.full(len(table), ABSENT)
        for name in Identity._fields
    }
    labels["event_id"] = np.where(labels["event_id"] == ABSENT, numbers, labels["event_id"])

    if _repeated(numbers, tracks).any():
        keys = np.stack([*labels.values(), numbers], axis=1)
        _, numbers = np.unique(keys, axis=0, return_inverse=True)
    event.require(
        ~_repeated(numbers, tracks),
        "appears twice with the same track; remove one, or number them in a track column",
    )
    files = columns["file"].words() if "file" in columns else [""] * len(table)
    identities = {
        int(number): Identity(files[row] or None, *(stated(labels[name][row]) for name in NUMBERS))
        for number, row in zip(*np.unique(numbers, return_index=True), strict=True)
    }
    return numbers, tracks, identities


def _identity_columns(table: Table) -> Mapping[str, Column]:
    """The column of each field of `Identity` that a table has, by our name or by a usual one."""
    found = {}
    for name in Identity._fields:
        pattern = PATTERNS.get(name.removesuffix("_id"), name.replace("_", ""))
        exact = [column for column in table.columns if column.name == name]
        others = (one for one in table.columns if one.name.lower() != "subevent")
        if columns := exact or [one for one in others if re.fullmatch(pattern, one.key)]:
            found[name] = columns[0]
    return found


def _repeated(numbers: np.ndarray, tracks: np.ndarray) -> np.ndarray:
    """Which rows have the event and the track of an earlier one."""
    order = np.lexsort((tracks, numbers))
    repeated = np.zeros(len(order), bool)
    repeated[order[1:]] = (np.diff(numbers[order]) == 0) & (np.diff(tracks[order]) == 0)
    return repeated
