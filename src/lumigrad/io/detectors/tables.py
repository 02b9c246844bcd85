"""The tables that a detector TOML can name: spectra, and values for each sensor."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np

from lumigrad.errors import InputError, InputWarning
from lumigrad.io import limits
from lumigrad.io.tables.table import read_table

_OTHER_NAMES = {
    "quantum_efficiency": ("qe", "efficiency", "qe_percent", "quantum_efficiency_percent"),
    "rayleigh_m": ("length", "rayleigh_length", "scattering_length"),
    "mie_m": ("length", "mie_length", "scattering_length"),
    "absorption_m": ("length", "absorption_length"),
    "index": ("n", "refractive_index"),
}


def read_spectrum(path: Path, key: str) -> dict[str, np.ndarray]:
    """The inline table that a file stands for: its wavelengths, and the column `key`, `value` or
    `factor`.
    """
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
        values = column.numbers() / (
            100 if "%" in column.name or "percent" in column.name.lower() else 1
        )
    return {"wavelength_nm": wavelength.in_unit("nm"), "value": values}


def read_per_sensor(path: Path) -> dict[str, Any]:
    """Whichever of `efficiency`, `time_offset_ns` and `masked` a table has.

    An empty cell sets nothing.
    """
    table = read_table(path)
    limits.SENSORS.check(len(table), path)
    sensor = table.column("sensor")
    numbers = sensor.integers()
    sensor.require(numbers >= 0, "is negative; count sensors from 0")
    sensor.require_distinct()

    column = table.find("masked")
    masked = np.zeros(len(table), bool) if column is None else column.flags()
    found: dict[str, Any] = {} if column is None else {"masked": numbers[masked].tolist()}
    unused = masked if (column := table.find("ignored")) is None else masked | column.flags()
    for key in ("efficiency", "time_offset_ns"):
        if (column := table.find(key)) is not None:
            values = (
                column.numbers(finite=False)
                if key == "efficiency"
                else column.in_unit("ns", finite=False)
            )
            column.require(~np.isinf(values), "is not finite; correct it")
            column.require(~(values < 0) | (key != "efficiency"), "is negative; correct it")
            found[key] = {"sensor": numbers[~np.isnan(values)], "value": values[~np.isnan(values)]}
            if missing := np.count_nonzero(np.isnan(values) & ~unused):
                message = f"{path}: {missing:,} sensors that are not masked have no {key}, and keep the neutral value"
                warnings.warn(message, InputWarning, stacklevel=2)
    if not found or not len(table):
        raise InputError(
            f"{path}: found no rows with efficiency, time_offset_ns or masked; add or rename a column"
        )
    return found
