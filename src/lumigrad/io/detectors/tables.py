"""The tables that a detector TOML can name: spectra, and values for each sensor."""

from pathlib import Path
from typing import Any

import numpy as np

from lumigrad.detector.tube_settings import PER_SENSOR
from lumigrad.errors import InputError, warn
from lumigrad.io import limits
from lumigrad.io.detectors import status
from lumigrad.io.tables.columns import Column
from lumigrad.io.tables.table import read_table

_OTHER_NAMES = {
    "quantum_efficiency": ("qe", "efficiency", "qe_percent", "quantum_efficiency_percent"),
    "rayleigh_m": ("length", "rayleigh_length", "scattering_length"),
    "mie_m": ("length", "mie_length", "scattering_length"),
    "absorption_m": ("length", "absorption_length"),
    "index": ("n", "refractive_index"),
}


def read_spectrum(path: Path, key: str) -> dict[str, np.ndarray]:
    """The inline table that a file stands for, from its column `key`, `value` or `factor`."""
    table = read_table(path)
    if not table.has_header and len(table.columns) == 2:
        wavelength, column = table.columns
    else:
        wavelength = table.column("wavelength_nm", "lambda", "wl")
        column = table.column(key, "value", "factor", *_OTHER_NAMES.get(key, ()))
    if column.key == "factor":
        return {"wavelength_nm": wavelength.in_unit("nm"), "factor": column.numbers()}
    if key.endswith("_m"):
        values = column.in_unit("m", finite=False)
        column.require(
            values > 0, "is not a positive length; correct it, or write inf for no effect"
        )
    else:
        in_percent = "%" in column.name or "percent" in column.name.lower()
        values = column.numbers() / (100 if in_percent else 1)
    return {"wavelength_nm": wavelength.in_unit("nm"), "value": values}


def read_per_sensor(path: Path) -> dict[str, Any]:
    """Whichever of the settings in `PER_SENSOR`, and `masked`, a table has.

    An empty cell sets nothing.
    """
    table = read_table(path)
    limits.SENSORS.check(len(table), path)
    sensor = table.column("sensor")
    numbers = sensor.integers()
    sensor.require(numbers >= 0, "is negative; count sensors from 0")
    sensor.require_distinct()

    found: dict[str, Any] = {}
    used = np.ones(len(table), bool)
    masked = table.find("masked")
    for other in table.columns:
        if (off := status.switched_off(other, "masked" if other is masked else None)) is not None:
            used &= ~off
            found["masked"] = numbers[~used].tolist()
    if column := table.find("ignored"):
        used &= ~column.flags()
    for key in PER_SENSOR:
        if column := table.find(key, f"relative_{key}"):
            values = _values(column, key)
            given = ~np.isnan(values)
            found[key] = {"sensor": numbers[given], "value": values[given]}
            if missing := np.count_nonzero(used & ~given):
                warn(
                    f"{path}: {missing:,} sensors that are not masked have no {key}, "
                    "and keep the neutral value"
                )
    if not found or not len(table):
        raise InputError(
            f"{path}: found no rows with {', '.join(PER_SENSOR)} or masked; add or rename a column"
        )
    return found


def _values(column: Column, key: str) -> np.ndarray:
    """Factors, or time offsets in nanoseconds, with NaN for an empty cell."""
    is_time = key == "time_offset_ns"
    values = column.in_unit("ns", finite=False) if is_time else column.numbers(finite=False)
    column.require(~np.isinf(values), "is not finite; correct it")
    column.require(~(values < 0) | is_time, "is negative; correct it")
    return values
