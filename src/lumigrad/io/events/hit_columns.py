"""Which columns of a table hold hits and name their events, and whether they can be trusted."""

import re
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from lumigrad.errors import InputError
from lumigrad.io.tables import units
from lumigrad.io.tables.columns import Column
from lumigrad.io.tables.damage import WrongKind
from lumigrad.io.tables.labels import NUMBER, PATTERNS
from lumigrad.io.tables.table import Table

ALIASES = {
    "event": ("event_id", "event_number", "event_no", "evt", "evt_id"),
    "sensor": ("sensor_id", "pmt", "pmt_id", "hit_pmt", "channel"),
    "charge": ("q", "pe", "npe", "hit_charge"),
    "time": ("t", "hit_time"),
}
"""The quantities of a hits table, and the other names by which their columns are found.

`tube` is not one: WCSim's tubes count from 1, so they would be misread with no sign of it.
"""
HITS = ("sensor", "charge", "time")
_TOT = "tot_ns"
"""KM3NeT's time over threshold, which stands in for a charge that is missing."""
_OTHERS = {
    "event_id": "eventid",
    "time_origin": "timeorigin",
    "part": f"(file|filename|sourcefile|job|spill|batch|dataset){NUMBER}",
    "tot": "tot|timeoverthreshold",
    "count": "(n|num|numberof)(hits?|digits?|pulses?)",
}
"""More columns that are heeded if they are there."""
_GROUPS = f"(string|str|du|lineid|tower|floor|module|mpmt|dom|om|crate|board|card|slot){NUMBER}"
"""The sets of sensors within which an experiment may count them."""
_PREFIX = "(hit|digi|digihit|digit|pulse|photon|pmt)?s?"
"""What may come before a quantity's name, if no column has the name alone."""
_MORE_ALIASES = {"event": ("ev", "ievt", "ievent"), "sensor": ("ch", "chan")}


def find_columns(table: Table, named: Mapping[str, str]) -> dict[str, Column]:
    """The column of each quantity that a table has. `named` holds the user's own choices.

    Hits are sought in the columns with one value per row, and then in those that hold lists.
    """
    flat = replace(table, columns=[one for one in table.columns if one.counts is None])
    lists = replace(table, columns=[one for one in table.columns if one.counts is not None])
    try:
        found = {name: _required(flat, name, named) for name in ALIASES}
    except WrongKind:
        if not lists.columns or ("sensor" not in named and _quantity(flat, "sensor")):
            raise
        found = {name: _required(lists, name, named) for name in HITS}
        if "event" in named or _quantity(flat, "event"):
            found["event"] = _required(flat, "event", named)
    found |= {name: flat.column(name, named=named[name]) for name in PATTERNS if name in named}
    _require_different(found)

    for name, pattern in (PATTERNS | _OTHERS).items():
        if name not in found and (columns := _matching(flat, pattern, found)):
            found[name] = columns[0]
    if is_tot(found["charge"]):
        found["tot"] = found["charge"]
    elif "tot" in found and not (is_tot(found["tot"]) and found["charge"].counts is None):
        del found["tot"]
    if "sensor" not in named:
        beside_hits = flat if found["sensor"].counts is None else lists
        found |= {f"group {one.name}": one for one in _matching(beside_hits, _GROUPS, found)}
    return found


def is_tot(column: Column) -> bool:
    return units.split_name(column.name) == units.split_name(_TOT)


def _last_key(column: Column) -> str:
    """The `key` of a column's own name, without that of the record that it is a field of."""
    return units.split_name(re.split(r"[./](?=\w+$)", column.name)[-1])[0]


def _matching(table: Table, pattern: str, taken: Mapping[str, Column]) -> list[Column]:
    """The columns whose key has this pattern, apart from those that are `taken`."""
    free = (column for column in table.columns if column not in taken.values())
    return [one for one in free if re.fullmatch(f"{_PREFIX}({pattern})", _last_key(one))]


def _quantity(table: Table, name: str) -> Column | None:
    """The column that has a quantity's name or an alias, or else the only one that is near them."""
    if column := table.find(name, *ALIASES[name]):
        return column
    names = (name, *ALIASES[name], *_MORE_ALIASES.get(name, ()))
    keys = "|".join(units.split_name(one)[0] for one in names)
    ending = NUMBER if name in ("event", "sensor") else f"(s|{'|'.join(units.RAW)})?"
    near = _matching(table, f"({keys}){ending}", {})
    return near[0] if len(near) == 1 else None


def _required(table: Table, name: str, named: Mapping[str, str]) -> Column:
    try:
        found = None if name in named else _quantity(table, name)
        if name == "charge" and name not in named:
            found = found or table.find(_TOT)
        return found or table.column(name, named=named.get(name))
    except InputError as error:
        raise type(error)(f"{error}, or say which it is with --column {name}=NAME") from None


def _require_different(found: Mapping[str, Column]) -> None:
    names: dict[Column, str] = {}
    for name, column in found.items():
        if (other := names.setdefault(column, name)) != name:
            raise InputError(
                f"{column.path}: the column {column.name!r} cannot be both {other} and {name}"
            )


def require_photoelectrons(charge: Column, given_unit: str | None) -> None:
    """Refuse a charge whose name shows that it is in another unit, unless the user converts it."""
    if given_unit or charge.unit == "pe" or is_tot(charge):
        return
    if unit := units.raw_unit(charge.name) or charge.unit:
        raise InputError(
            f"{charge.path}, column {charge.name!r}: the charge is in {unit}, not photoelectrons; "
            "divide it by the charge of one photoelectron, "
            f"or say what 1 {unit} is worth, as in --unit charge=0.625pe"
        )


def require_whole_numbers(columns: Mapping[str, Column]) -> None:
    """Refuse sensors that are counted within their string, module or board.

    The sign of that is one sensor's number in two such groups.
    """
    sensor = columns["sensor"]
    for name, group in columns.items():
        if not name.startswith("group ") or len(group.cells) != len(sensor.cells):
            continue
        numbers = sensor.integers()
        _, groups = np.unique(group.cells, return_inverse=True)
        order = np.argsort(numbers, kind="stable")
        clash = (np.diff(numbers[order]) == 0) & (np.diff(groups[order]) != 0)
        if clash.any():
            raise InputError(
                f"{sensor.path}: the sensor's number seems to be split over the columns "
                f"{group.name!r} and {sensor.name!r}, as {numbers[order][clash.argmax()]} occurs "
                f"with more than one {group.name}; add a column 'sensor' with the detector's own "
                f"numbers, or give --column sensor={sensor.name} if it has them already"
            )
