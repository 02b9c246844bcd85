"""RAT-PAC's PMTINFO tables.

They are JSON with comments, bare keys, trailing commas and numbers such as `18100.0d`.
"""

import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from lumigrad.detector.measured import Measured
from lumigrad.errors import InputError, unknown
from lumigrad.io import limits
from lumigrad.io.detectors.sensor_files.rows import directions, positions_m
from lumigrad.io.tables.columns import Column
from lumigrad.io.tables.text import read_text, shown

_COMMENT = r"//[^\n]*|\#[^\n]*|/\*(?s:.*?)(?:\*/|\Z)"
_TOKEN = re.compile(
    rf"""(?P<skip>{_COMMENT})|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*'|[^\s{{}}\[\]:,"'/#]+|\n|\S"""
)
_TYPE_SUFFIX = re.compile(r"(?<=[\d.])[dfDF]$")
_CHANNEL = "channel_number"


class Token(NamedTuple):
    text: str
    line: int


Table = dict[str, list[Token]]
"""The values of each key. A single value is a list of one."""


def matches(lines: Sequence[str]) -> bool:
    return re.sub(_COMMENT, "", "\n".join(lines)).lstrip("[ \t\n").startswith("{")


def read(path: Path, unit: str, wanted: str | None, named: Mapping[str, str | int]) -> Measured:
    """The sensors of all tables that give positions, or of the one that is called `wanted`.

    `named` may say what their numbers are: `{"sensor": "pmt_id"}` or `"channel_number"`.
    """
    if named not in ({}, {"sensor": "pmt_id"}, {"sensor": _CHANNEL}):
        raise InputError(
            f'{path}: a RAT-PAC file takes only columns = {{sensor = "pmt_id"}} or '
            f'{{sensor = "{_CHANNEL}"}}; give one of them'
        )
    tables = [table for table in _tables(path) if {"x", "y", "z"} & set(table)]
    if not tables:
        raise InputError(
            f"{path}: found no table with the arrays x, y and z; give RAT-PAC's PMTINFO file"
        )
    if wanted:
        chosen = [table for table in tables if _is_called(table, wanted)]
        if not chosen:
            raise unknown("table", wanted, map(_label, tables), str(path))
        tables = chosen
    labels = list(map(_label, tables))
    if repeated := [label for label, count in Counter(labels).items() if count > 1]:
        raise InputError(
            f"{path}: there are several versions of the table {shown(repeated[0])}; "
            "keep the one for your run"
        )

    position_m = np.vstack([positions_m(_columns(path, table), unit) for table in tables])
    facing = None
    if all("dir_x" in table for table in tables):
        facing = np.vstack([directions(_columns(path, table, "dir_"), "dir_") for table in tables])
    joined = (
        f"its {len(tables)} tables ({', '.join(labels)}) were joined; "
        "set [sensors] table to read just one"
    )
    channels, assumptions = _channels(path, tables, named.get("sensor"))
    order = "from 0 in the order of the file" if channels is None else f"by their {_CHANNEL}"
    return Measured(
        position_m,
        np.arange(len(position_m)) if channels is None else channels,
        facing=facing,
        format="RAT-PAC PMTINFO",
        notes=(f"sensors are numbered {order}",),
        assumptions=(joined, *assumptions) if len(tables) > 1 else assumptions,
    )


def _channels(
    path: Path, tables: list[Table], chosen: str | int | None
) -> tuple[np.ndarray | None, tuple[str, ...]]:
    """The tubes' channels, or None if they are numbered by their order, and what was assumed.

    The electronics know a tube by its channel, and RAT-PAC's own output by its place in the order
    in which the geometry is built.
    """
    having = [table for table in tables if _CHANNEL in table]
    if chosen == "pmt_id" or not (having or chosen):
        return None, ()
    listed = tables if chosen else having
    channels = np.concatenate([_column(path, table, _CHANNEL).integers() for table in listed])
    if chosen:
        return channels, ()
    if len(having) < len(tables) or len(np.unique(channels[channels >= 0])) < len(channels):
        return None, (f"{_CHANNEL} was not read, as not every tube has one of its own",)
    if np.array_equal(channels, np.arange(len(channels))):
        return channels, ()
    assumption = (
        f"hits were taken to give the {_CHANNEL}; if they give RAT-PAC's PMT id, as hitPMTID "
        'does, set [sensors] columns = {sensor = "pmt_id"}'
    )
    return channels, (assumption,)


def _word(table: Table, key: str) -> str:
    """The text of a key without its quotes, which is empty if the table lacks the key."""
    return "".join(token.text for token in table.get(key, ())).strip("\"'")


def _label(table: Table) -> str:
    """A table's name and index, as in `PMTINFO[side]`."""
    return _word(table, "name") + (f"[{index}]" if (index := _word(table, "index")) else "")


def _is_called(table: Table, name: str) -> bool:
    return name in (_label(table), _word(table, "name"), _word(table, "index"))


def _columns(path: Path, table: Table, prefix: str = "") -> dict[str, Column]:
    """The three arrays whose names are `prefix` and x, y or z."""
    return {prefix + axis: _column(path, table, prefix + axis) for axis in "xyz"}


def _column(path: Path, table: Table, key: str) -> Column:
    """An array that has to have one value for each tube."""
    place = f"{path}, table {shown(_label(table))}"
    if key not in table:
        raise InputError(f"{place}: the array {key} is missing; add it")
    if len(table[key]) != len(table["x"]):
        raise InputError(
            f"{place}: {key} has {len(table[key])} values but x has {len(table['x'])}; mend it"
        )
    cells = [_TYPE_SUFFIX.sub("", token.text) for token in table[key]]
    return Column(str(path), key, cells, [token.line for token in table[key]])


def _tokens(path: Path) -> Iterator[Token]:
    """The file's strings, bare words and marks of punctuation, without its comments."""
    line = 1
    for found in _TOKEN.finditer(read_text(path)):
        if found["skip"] or found[0] == "\n":
            line += found[0].count("\n")
        else:
            yield Token(found[0], line)


def _tables(path: Path) -> Iterator[Table]:
    tokens = _tokens(path)
    for token in tokens:
        if token.text == "{":
            yield _table(path, tokens)
        elif token.text not in ("[", "]", ","):
            raise _misplaced(path, token, "{ to open a table")


def _table(path: Path, tokens: Iterator[Token]) -> Table:
    """Take one table from `tokens`, whose opening brace has been read."""
    table: Table = {}
    while (key := _next(path, tokens)).text != "}":
        if key.text == ",":
            continue
        if (colon := _next(path, tokens)).text != ":":
            raise _misplaced(path, colon, f"a colon after {shown(key.text)}")
        name = key.text.strip("\"'")
        if name in table and name.removeprefix("dir_") in ("x", "y", "z"):
            raise InputError(
                f"{path}, line {key.line}: {name} is given twice in one table; keep one"
            )
        table[name] = _values(path, tokens)
    return table


def _values(path: Path, tokens: Iterator[Token]) -> list[Token]:
    """Take the next value from `tokens`. Whatever is nested in it comes as one flat list."""
    values, depth = [], 0
    while True:
        token = _next(path, tokens)
        if token.text in ("[", "{"):
            depth += 1
            limits.NESTING.check(depth, f"{path}, line {token.line}")
        elif token.text in ("]", "}"):
            depth -= 1
        elif token.text != ",":
            values.append(token)
            if len(values) > limits.SENSORS.most:
                limits.SENSORS.check(len(values), f"{path}, line {token.line}")
        if depth < 0:
            raise _misplaced(path, token, "a value")
        if depth == 0:
            return values


def _next(path: Path, tokens: Iterator[Token]) -> Token:
    if (token := next(tokens, None)) is None:
        raise InputError(
            f"{path}: the file ends within a table; copy the whole of it, or close its brackets"
        )
    return token


def _misplaced(path: Path, token: Token, wanted: str) -> InputError:
    return InputError(
        f"{path}, line {token.line}: expected {wanted} but found {shown(token.text)}; correct it"
    )
