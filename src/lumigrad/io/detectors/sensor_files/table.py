"""A plain table of sensors, with or without a header."""

import re
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np

from lumigrad.detector.measured import Measured
from lumigrad.detector.tube_settings import OTHER_TYPES, PER_SENSOR
from lumigrad.errors import InputError, unknown
from lumigrad.geometry.outlines import NO_MODULE
from lumigrad.geometry.patterns import neighbour_distance_m
from lumigrad.geometry.survey import hanging_on_strings
from lumigrad.io import limits
from lumigrad.io.detectors import status
from lumigrad.io.detectors.sensor_files.rows import directions
from lumigrad.io.tables import units
from lumigrad.io.tables.columns import Column, is_number
from lumigrad.io.tables.table import Table, read_table

_TUBE_NAMES = ("tube", "tubeid", "tubeno", "tubenumber")
_ID_NAMES = ("id", "sensor_id", "pmt", "pmt_id", "pmt_no", "copy_no", "channel", "dom_id", "number")
ALIASES = {
    "sensor": (*_ID_NAMES, *_TUBE_NAMES),
    "x": ("pos_x", "position_x", "x_pos", "pmt_x"),
    "y": ("pos_y", "position_y", "y_pos", "pmt_y"),
    "z": ("pos_z", "position_z", "z_pos", "pmt_z"),
    "dir_x": ("dx", "nx", "direction_x", "orientation_x"),
    "dir_y": ("dy", "ny", "direction_y", "orientation_y"),
    "dir_z": ("dz", "nz", "direction_z", "orientation_z"),
    "sensor_radius": ("pmt_radius", "tube_radius", "radius"),
    "module": (),
    "sensor_type": (),
    "ignored": (),
}
"""What a column can mean, and the other names that it goes by."""

_STATUS_ROLES = ("live", "masked")
_DIRECTIONS = ("dir_x", "dir_y", "dir_z")
_UNIT_REMARK = re.compile(r"(?:\bunits?\b\W*(?:are\b\W*)?|\bin\s+|[\[(])(mm|cm|m)(?![\w/])", re.I)
_WIDEST_TANK_M = 150
_SPARSEST_WALL_M = 1.5
_SPARSEST_STRING_M = 150


def read(
    path: Path, unit: str | None, named: Mapping[str, str | int], tree: str | None
) -> Measured:
    """The sensors of a table. `named` gives the user's column for any of the roles in `ALIASES`."""
    table = read_table(path, tree)
    limits.SENSORS.check(len(table), path)
    if not len(table):
        raise InputError(
            f"{path}: found no rows of numbers; give a preset, a detector TOML or a sensor file"
        )
    assumptions: list[str] = []
    column = _by_name(table, named) if table.has_header or named else _by_place(table, assumptions)
    values = {key: found for key in PER_SENSOR if (found := table.find(key, f"relative_{key}"))}
    used = [*column.values(), *values.values()]
    unread = [other for other in table.columns if other not in used]
    off, status_notes = _switched_off(table, named, unread, assumptions)
    numbers, note = _numbers(column.pop("sensor", None), len(table))
    ignored = column.pop("ignored").flags() if "ignored" in column else np.zeros(len(table), bool)
    if ignored.any():
        column = {role: _rows(found, np.flatnonzero(~ignored)) for role, found in column.items()}

    axes = [column[axis] for axis in "xyz"]
    in_names = next((axis.unit for axis in axes if axis.unit), None)
    usual = unit or in_names or _unit_in_remarks(table) or _guess_unit(axes, assumptions)
    position_m = np.column_stack([axis.in_unit("m", unit or axis.unit or usual) for axis in axes])
    return Measured(
        position_m,
        numbers[~ignored],
        radius_m=_radii(column.get("sensor_radius"), usual, position_m),
        facing=directions(column, "dir_") if "dir_x" in column else None,
        ignored=numbers[ignored],
        module=_modules(column["module"]) if "module" in column else None,
        type_of=_types(column["sensor_type"]) if "sensor_type" in column else None,
        masked=tuple(numbers[off & ~ignored].tolist()),
        per_sensor=tuple(values),
        format="table",
        notes=(note, f"positions are in {usual}", *status_notes),
        assumptions=tuple(assumptions),
    )


def _by_name(table: Table, named: Mapping[str, str | int]) -> dict[str, Column]:
    """The column for each role that the user has `named`, or that the header names."""
    for role in named:
        if role not in (roles := (*ALIASES, *_STATUS_ROLES)):
            raise unknown("key", role, roles, f"{table.path}: sensors.columns")
    column = {}
    for role, aliases in ALIASES.items():
        if role in named:
            column[role] = table.column(role, named=str(named[role]))
        elif found := table.find(role, *aliases):
            column[role] = found
    has_direction = any(role in column for role in _DIRECTIONS)
    for role in ("x", "y", "z", *(_DIRECTIONS if has_direction else ())):
        if role not in column:
            raise InputError(
                f"{table.path}: found no column {role!r} among "
                f"{', '.join(map(repr, table.names))[:200]}; "
                f'rename it, or give [sensors] columns = {{{role} = "..."}} in a detector TOML'
            )
    return column


def _by_place(table: Table, assumptions: list[str]) -> dict[str, Column]:
    """The column for each role in a table without a header.

    They are a sensor's number if the first column looks like one, then x, y and z, and then a
    direction if the next three make unit vectors.
    """
    columns = list(table.columns)
    while columns and not is_number(columns[-1].words()[0]):
        columns.pop()
    values = [column.numbers() for column in columns]
    whole = [bool(np.all((cells >= 0) & (cells == np.round(cells)))) for cells in values]
    numbered = len(values) > 3 and whole[0] and len(np.unique(values[0])) == len(table)
    roles = ["sensor", "x", "y", "z"] if numbered else ["x", "y", "z"]
    # Whole numbers in the place of x are more likely labels if a column is left over, or if they
    # just count the rows.
    x_is_label = len(values) > len(roles) and whole[roles.index("x")]
    may_count = len(values) == 3 and len(table) > 3 and whole[0]
    if len(values) < 3 or x_is_label or (may_count and np.all(np.abs(np.diff(values[0])) == 1)):
        raise InputError(
            f"{table.path}: cannot tell which of its {len(table.columns)} columns are x, y and z; "
            "add a header, or give [sensors] columns = {x = 3, y = 4, z = 5} in a detector TOML"
        )
    following = values[len(roles) : len(roles) + 3]
    if len(following) == 3 and np.allclose(np.hypot.reduce(following), 1, atol=0.01):
        roles += _DIRECTIONS
    assumptions.append(
        f"there is no header: the columns were read as {' '.join(roles)}; "
        "set [sensors] columns if not"
    )
    return dict(zip(roles, columns, strict=False))


def _switched_off(
    table: Table, named: Mapping[str, str | int], others: list[Column], assumptions: list[str]
) -> tuple[np.ndarray, list[str]]:
    """The rows that any of the `others` marks as not working, and notes on those columns."""
    roles = (role for role in _STATUS_ROLES if role in named)
    meanings = {table.column(role, named=str(named[role])): role for role in roles}
    off = np.zeros(len(table), bool)
    notes, unread = [], []
    for column in dict.fromkeys([*meanings, *others]):
        if (marked := status.switched_off(column, meanings.get(column))) is None:
            unread.append(column)
        else:
            off |= marked
            notes.append(f"the column {column.name} masks {marked.sum():,} sensors")
    if names := ", ".join(column.name for column in unread if column.name):
        notes.append(f"these columns were not read: {names[:200]}")
    assumptions += status.doubts(unread)
    return off, notes


def _numbers(column: Column | None, count: int) -> tuple[np.ndarray, str]:
    """The sensors' numbers, and a note on where they come from."""
    if column is None:
        return np.arange(count), "sensors are numbered from 0 in the order of the file"
    numbers = column.integers()
    if column.key in _TUBE_NAMES and numbers.min() > 0:
        note = f"a sensor's number is its {column.name} minus 1, as WCSim's tubes count from 1"
        return numbers - 1, note
    span = f"from {numbers.min()} to {numbers.max()}"
    return numbers, f"sensors keep the numbers in the column {column.name}, {span}"


def _modules(column: Column) -> np.ndarray:
    """A number for each label. An empty cell or a negative number is a sensor on its own."""
    labels = [str(float(word)) if is_number(word) else word for word in column.words()]
    alone = [label in ("", "nan") or label.startswith("-") for label in labels]
    return np.where(alone, NO_MODULE, np.unique(labels, return_inverse=True)[1])


def _types(column: Column) -> np.ndarray | None:
    """Counted from 0. A column that holds other things than 1, 2 or 3 is some other label."""
    known = [float(number) for number in range(1, len(OTHER_TYPES) + 2)]
    if all(is_number(word) and float(word) in known for word in set(column.words())):
        return column.numbers().astype(int) - 1
    return None


def _radii(column: Column | None, unit: str, position_m: np.ndarray) -> np.ndarray | None:
    """The sensors' radii in metres, if the table gives them.

    A column that is called just `radius` may instead be the distance from the origin or an axis.
    """
    if column is None:
        return None
    radius_m = column.in_unit("m", column.unit or unit)
    spans = ([0, 1, 2], [0, 1], [1, 2], [0, 2])
    distances_m = (np.hypot.reduce(position_m[:, span], axis=1) for span in spans)
    is_distance = any(np.allclose(radius_m, one, rtol=1e-2, atol=1e-3) for one in distances_m)
    return None if column.key == "radius" and is_distance else radius_m


def _rows(column: Column, rows: np.ndarray) -> Column:
    """Some rows of a column, which keep their places in the file."""
    cells = (
        column.cells[rows]
        if isinstance(column.cells, np.ndarray)
        else [column.cells[row] for row in rows]
    )
    return replace(column, cells=cells, lines=[column.lines[row] for row in rows])


def _unit_in_remarks(table: Table) -> str | None:
    """The unit of length that the comments above a table name, if they name just one."""
    found = {unit.lower() for note in table.notes for unit in _UNIT_REMARK.findall(note)}
    return found.pop() if len(found) == 1 else None


def _guess_unit(columns: list[Column], assumptions: list[str]) -> str:
    """The largest of m, cm and mm in which the detector is no larger or sparser than real ones."""
    position = np.column_stack([column.numbers() for column in columns]).clip(-1e15, 1e15)
    distinct = np.unique(position, axis=0)
    width = gap = 0.0
    if len(distinct) > 1:
        width = 2 * np.median(np.linalg.norm(distinct - distinct.mean(axis=0), axis=1))
        gap = np.median(neighbour_distance_m(distinct))
    if (modules := hanging_on_strings(distinct)) is not None:
        gap = np.median(neighbour_distance_m(modules))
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
        f"({width * scale:.3g} m across, sensors {gap * scale:.3g} m apart); "
        "set [sensors] unit if it is not"
    )
    return unit
