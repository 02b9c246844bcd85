"""A plain table of sensors, with or without a header."""

import re
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np

from lumigrad.detector.measured import Measured
from lumigrad.errors import InputError, unknown
from lumigrad.geometry.patterns import neighbour_distance_m
from lumigrad.geometry.survey import string_direction
from lumigrad.io import limits
from lumigrad.io.tables import units
from lumigrad.io.tables.columns import Column, is_number
from lumigrad.io.tables.table import Table, read_table

_TUBE_NAMES = ("tube", "tubeid", "tubeno", "tubenumber")
ALIASES = {
    "sensor": (
        "id",
        "sensor_id",
        "pmt",
        "pmt_id",
        "pmt_no",
        "copy_no",
        "channel",
        "dom_id",
        "number",
        *_TUBE_NAMES,
    ),
    **{axis: (f"pos_{axis}", f"position_{axis}", f"{axis}_pos", f"pmt_{axis}") for axis in "xyz"},
    **{
        f"dir_{axis}": (f"d{axis}", f"n{axis}", f"direction_{axis}", f"orientation_{axis}")
        for axis in "xyz"
    },
    "sensor_radius": ("pmt_radius", "tube_radius", "radius"),
    "ignored": (),
}
"""What a column can mean, and the other names that it goes by."""

_DIRECTIONS = ("dir_x", "dir_y", "dir_z")
_UNIT_REMARK = re.compile(r"(?:\bunits?\b\W*(?:are\b\W*)?|\bin\s+|[\[(])(mm|cm|m)(?![\w/])", re.I)
_WIDEST_TANK_M = 150
_SPARSEST_WALL_M = 1.5
_SPARSEST_STRING_M = 150


def read(
    path: Path, unit: str | None, named: Mapping[str, str | int], tree: str | None
) -> Measured:
    table = read_table(path, tree)
    limits.SENSORS.check(len(table), path)
    if not len(table):
        raise InputError(
            f"{path}: found no rows of numbers; give a preset, a detector TOML or a sensor file"
        )
    assumptions: list[str] = []
    column = _roles(table, named, assumptions)
    numbers, note = _numbers(column.pop("sensor", None), len(table))
    ignored = column.pop("ignored").flags() if "ignored" in column else np.zeros(len(table), bool)
    if ignored.any():
        column = {role: _rows(found, np.flatnonzero(~ignored)) for role, found in column.items()}

    stated = next((column[axis].unit for axis in "xyz" if column[axis].unit), None)
    usual = (
        unit
        or stated
        or _unit_in_remarks(table)
        or _guess_unit([column[axis] for axis in "xyz"], assumptions)
    )

    def metres(found: Column) -> np.ndarray:
        return found.in_unit("m", unit or found.unit or usual)

    position_m = np.column_stack([metres(column[axis]) for axis in "xyz"])
    size = column.get("sensor_radius")
    radius_m = None if size is None else size.in_unit("m", size.unit or usual)
    if (
        size is not None
        and size.key == "radius"
        and _is_coordinate(size.in_unit("m", size.unit or usual), position_m)
    ):
        radius_m = None
    return Measured(
        position_m,
        numbers[~ignored],
        radius_m,
        facing=np.column_stack([column[role].numbers() for role in _DIRECTIONS])
        if "dir_x" in column
        else None,
        ignored=numbers[ignored],
        format="table",
        notes=(note, f"positions are in {usual}"),
        assumptions=tuple(assumptions),
    )


def _roles(
    table: Table, named: Mapping[str, str | int], assumptions: list[str]
) -> dict[str, Column]:
    for role in named:
        if role not in ALIASES:
            raise unknown("key", role, ALIASES, f"{table.path}: sensors.columns")
    if not table.has_header and not named:
        return _by_position(table, assumptions)
    column = {}
    for role, aliases in ALIASES.items():
        found = (
            table.column(role, named=str(named[role]))
            if role in named
            else table.find(role, *aliases)
        )
        if found is not None:
            column[role] = found
    for role in ("x", "y", "z", *(_DIRECTIONS if set(_DIRECTIONS) & set(column) else ())):
        if role not in column:
            raise InputError(
                f"{table.path}: found no column {role!r} among {', '.join(map(repr, table.names))[:200]}; "
                f'rename it, or give [sensors] columns = {{{role} = "..."}} in a detector TOML'
            )
    return column


def _by_position(table: Table, assumptions: list[str]) -> dict[str, Column]:
    """Without a header: a number if the first column looks like one, x y z, and a direction if one
    follows.
    """
    columns = list(table.columns)
    while columns and not is_number(columns[-1].words()[0]):
        columns.pop()
    values = [column.numbers() for column in columns]
    labels = [bool(np.all((v >= 0) & (v == np.round(v)))) for v in values]
    numbered = len(values) > 3 and labels[0] and len(np.unique(values[0])) == len(table)
    roles = ["sensor", "x", "y", "z"] if numbered else ["x", "y", "z"]
    # Whole numbers in the place of x are rather labels if a column is left over, or if they just
    # count the rows.
    counting = (
        len(values) == 3
        and len(table) > 3
        and labels[0]
        and bool(np.all(np.abs(np.diff(values[0])) == 1))
    )
    if len(values) < 3 or counting or (len(values) > len(roles) and labels[int(numbered)]):
        raise InputError(
            f"{table.path}: cannot tell which of its {len(table.columns)} columns are x, y and z; add a header, "
            "or give [sensors] columns = {x = 3, y = 4, z = 5} in a detector TOML"
        )
    following = values[len(roles) : len(roles) + 3]
    if len(following) == 3 and np.allclose(np.hypot.reduce(following), 1, atol=0.01):
        roles += _DIRECTIONS
    assumptions.append(
        f"there is no header: the columns were read as {' '.join(roles)}; set [sensors] columns if not"
    )
    return dict(zip(roles, columns, strict=False))


def _numbers(column: Column | None, count: int) -> tuple[np.ndarray, str]:
    if column is None:
        return np.arange(count), "sensors are numbered from 0 in the order of the file"
    numbers = column.integers()
    if column.key in _TUBE_NAMES and numbers.min() > 0:
        return (
            numbers - 1,
            f"a sensor's number is its {column.name} minus 1, as WCSim's tubes count from 1",
        )
    return (
        numbers,
        f"sensors keep the numbers in the column {column.name}, from {numbers.min()} to {numbers.max()}",
    )


def _rows(column: Column, rows: np.ndarray) -> Column:
    cells = (
        column.cells[rows]
        if isinstance(column.cells, np.ndarray)
        else [column.cells[row] for row in rows]
    )
    return replace(column, cells=cells, lines=[column.lines[row] for row in rows])


def _is_coordinate(radius_m: np.ndarray, position_m: np.ndarray) -> bool:
    """Whether a column called just `radius` is the distance from the origin or from an axis."""
    spans = ([0, 1, 2], [0, 1], [1, 2], [0, 2])
    return any(
        np.allclose(radius_m, np.hypot.reduce(position_m[:, span], axis=1), 1e-2, 1e-3)
        for span in spans
    )


def _unit_in_remarks(table: Table) -> str | None:
    found = {unit.lower() for note in table.notes for unit in _UNIT_REMARK.findall(note)}
    return found.pop() if len(found) == 1 else None


def _guess_unit(columns: list[Column], assumptions: list[str]) -> str:
    """The largest of m, cm and mm in which the detector is no larger or sparser than real ones are."""
    position = np.column_stack([column.numbers() for column in columns]).clip(-1e15, 1e15)
    distinct = np.unique(position, axis=0)
    width = (
        2 * np.median(np.linalg.norm(distinct - distinct.mean(axis=0), axis=1))
        if len(distinct)
        else 0.0
    )
    gap = np.median(neighbour_distance_m(distinct)) if len(distinct) > 1 else 0.0
    if string_direction(distinct) is not None:
        fitting = {"m": gap <= _SPARSEST_STRING_M, "cm": gap <= 100 * _SPARSEST_STRING_M}
    else:
        fitting = {
            "m": width <= _WIDEST_TANK_M,
            "cm": width <= 100 * _WIDEST_TANK_M and gap <= 100 * _SPARSEST_WALL_M,
        }
    unit = next((unit for unit, fits in fitting.items() if fits), "mm")
    scale = units.factor(unit, "m")
    assumptions.append(
        f"the file states no unit: {unit} was assumed, the largest that gives a plausible detector "
        f"({width * scale:.3g} m across, sensors {gap * scale:.3g} m apart); set [sensors] unit if it is not"
    )
    return unit
