"""The one table of the columns of fit tables and truth tables.

Writing and reading both follow from it, so a new field of a fit needs one new row here.
"""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from itertools import combinations
from typing import Any

from lumigrad.particles import Particle
from lumigrad.tracking.choices import AUTO, KINDS
from lumigrad.tracking.results.fits import CalibrationError, EventFit, Kink, TrackFit

FORMAT_VERSION = 2
"""Version 1 lacks the columns after `format_version`."""
X, Y, Z = range(3)
_PYTHON_TYPES = {"float64": float, "int64": int, "bool": bool, "str": str, "label": int}

Row = Mapping[str, Any]
"""One row's cells, by the names of their columns."""


@dataclass(frozen=True)
class RowLabel:
    """What a row says about itself, rather than about a track."""

    event: int
    track: int
    subevent: int = 0
    format_version: int = FORMAT_VERSION


@dataclass(frozen=True)
class TrackColumn:
    """A column's name and type, and the class and the field that hold its value."""

    name: str
    """It ends in the unit, if there is one."""
    dtype: str
    owner: type
    field: str
    axis: int | str | None = None
    """Which component the column holds, if the field is a vector, or which entry of a mapping."""
    if_failed: bool = False
    """Whether a failed fit fills it in too."""

    def cell(self, record: object) -> Any:
        """The value in a record of the class `owner`, in JSON's types. None gives an empty cell."""
        python_type = _PYTHON_TYPES[self.dtype]
        value: Any = record and getattr(record, self.field)
        if value is None:
            return {"float64": math.nan, "label": None}.get(self.dtype, python_type())
        if isinstance(self.axis, str):
            return python_type(value.get(self.axis, math.nan))
        return python_type(value if self.axis is None else value[self.axis])


COLUMNS = (
    TrackColumn("event", "int64", RowLabel, "event", if_failed=True),
    TrackColumn("track", "int64", RowLabel, "track", if_failed=True),
    TrackColumn("status", "str", EventFit, "status", if_failed=True),
    TrackColumn("particle", "str", Particle, "kind"),
    TrackColumn("energy_mev", "float64", Particle, "energy_mev"),
    TrackColumn("x_m", "float64", Particle, "position_m", X),
    TrackColumn("y_m", "float64", Particle, "position_m", Y),
    TrackColumn("z_m", "float64", Particle, "position_m", Z),
    TrackColumn("dir_x", "float64", Particle, "direction", X),
    TrackColumn("dir_y", "float64", Particle, "direction", Y),
    TrackColumn("dir_z", "float64", Particle, "direction", Z),
    TrackColumn("t0_ns", "float64", Particle, "t0_ns"),
    TrackColumn("energy_err_mev", "float64", TrackFit, "energy_err_mev"),
    TrackColumn("x_err_m", "float64", TrackFit, "position_err_m", X),
    TrackColumn("y_err_m", "float64", TrackFit, "position_err_m", Y),
    TrackColumn("z_err_m", "float64", TrackFit, "position_err_m", Z),
    TrackColumn("t0_err_ns", "float64", TrackFit, "t0_err_ns"),
    TrackColumn("dir_err_deg", "float64", TrackFit, "direction_err_deg"),
    TrackColumn("nll", "float64", EventFit, "nll"),
    TrackColumn("mass_mev", "float64", EventFit, "mass_mev"),
    TrackColumn("log_ratio_mu_e", "float64", EventFit, "log_ratio_mu_e"),
    TrackColumn("goodness", "float64", EventFit, "goodness"),
    TrackColumn("energy_cal_err_mev", "float64", CalibrationError, "energy_mev"),
    TrackColumn("x_cal_err_m", "float64", CalibrationError, "position_m", X),
    TrackColumn("y_cal_err_m", "float64", CalibrationError, "position_m", Y),
    TrackColumn("z_cal_err_m", "float64", CalibrationError, "position_m", Z),
    TrackColumn("t0_cal_err_ns", "float64", CalibrationError, "t0_ns"),
    TrackColumn("dir_cal_err_deg", "float64", CalibrationError, "direction_deg"),
    TrackColumn("kink_distance_m", "float64", Kink, "distance_m"),
    TrackColumn("kink_dir_x", "float64", Kink, "direction", X),
    TrackColumn("kink_dir_y", "float64", Kink, "direction", Y),
    TrackColumn("kink_dir_z", "float64", Kink, "direction", Z),
    TrackColumn("described", "bool", EventFit, "described"),
    TrackColumn("contained", "bool", TrackFit, "contained"),
    TrackColumn("dropped_hits", "int64", EventFit, "dropped_hits", if_failed=True),
    TrackColumn("format_version", "int64", RowLabel, "format_version", if_failed=True),
    TrackColumn("subevent", "int64", RowLabel, "subevent", if_failed=True),
    TrackColumn("entering", "bool", TrackFit, "entering"),
    TrackColumn("stops_m", "float64", TrackFit, "stops_m"),
    TrackColumn("hard_losses_mev", "float64", TrackFit, "hard_losses_mev"),
    TrackColumn("outer_hits", "label", EventFit, "outer_hits"),
    TrackColumn("log_ratio_noise", "float64", EventFit, "log_ratio_noise"),
    TrackColumn("pi0_mass_mev", "float64", EventFit, "pi0_mass_mev"),
    *(
        TrackColumn(f"log_ratio_{one}_{other}", "float64", EventFit, "log_ratios", f"{one}_{other}")
        for one, other in combinations(KINDS, 2)
        if (one, other) != AUTO
    ),
)
"""The columns of a fit table, in the order in which they are written."""

COLUMNS_OF_TRUTH = [
    one for one in COLUMNS if one.owner is Particle or one.name in ("event", "track")
]
"""Those of them that a truth table has."""


def fields_of(owner: type, row: Row, columns: Iterable[TrackColumn] = COLUMNS) -> dict[str, Any]:
    """The fields of the class `owner` that a row holds, with each vector put together again."""
    fields: dict[str, Any] = {}
    for column in (one for one in columns if one.owner is owner):
        if column.axis is None:
            is_blank = column.dtype == "float64" and math.isnan(row[column.name])
            is_optional = getattr(owner, column.field, 0) is None
            fields[column.field] = None if is_blank and is_optional else row[column.name]
        elif isinstance(column.axis, str):
            entries = fields.setdefault(column.field, {})
            if not math.isnan(row[column.name]):
                entries[column.axis] = row[column.name]
        else:
            vector = list(fields.get(column.field, (math.nan,) * 3))
            vector[column.axis] = row[column.name]
            fields[column.field] = tuple(vector)
    return fields
