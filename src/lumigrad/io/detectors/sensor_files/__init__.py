"""Other people's lists of sensors, one module per format, recognised by content."""

from collections.abc import Mapping
from itertools import islice
from pathlib import Path

from lumigrad.detector.measured import Measured
from lumigrad.errors import InputError
from lumigrad.io.detectors.sensor_files import (
    detx,
    npz,
    prometheus,
    ratdb,
    table,
    wcsim,
    wcsim_root,
)
from lumigrad.io.detectors.sensor_files.checks import checked
from lumigrad.io.detectors.sensor_files.rows import content
from lumigrad.io.detectors.sensor_files.stored import read_stored_sensors
from lumigrad.io.tables.binary import open_root
from lumigrad.io.tables.text import container, iter_lines


def read_sensor_file(
    path: str | Path,
    unit: str | None = None,
    columns: Mapping[str, str | int] | None = None,
    table_name: str | None = None,
) -> Measured:
    """The sensors in a file, in ascending order of their numbers.

    `unit` replaces that of the format, `columns` names those of a plain table, and `table_name`
    chooses one of a RAT-PAC file's tables or of a ROOT file's trees.
    """
    path = Path(path)
    kind = recognise(path)
    if columns and kind not in ("table", "RAT-PAC"):
        raise InputError(
            f"{path}: only a plain table has columns to name, and this is a {kind} file; "
            "remove columns"
        )
    if unit and kind == "HDF5":
        raise InputError(f"{path}: the detector of an event file is in metres; remove the key unit")
    if table_name and kind != "RAT-PAC" and container(path) not in ("ROOT", "SQLite"):
        raise InputError(
            f"{path}: only RAT-PAC, ROOT and SQLite files hold several tables; remove the key table"
        )
    readers = {
        "table": lambda: table.read(path, unit, columns or {}, table_name),
        "RAT-PAC": lambda: ratdb.read(path, unit or "mm", table_name, columns or {}),
        "WatChMaL": lambda: npz.read(path, unit or "cm"),
        "WCSim": lambda: wcsim.read(path, unit or "cm"),
        "WCSim ROOT": lambda: wcsim_root.read(path, unit or "cm"),
        "HDF5": lambda: read_stored_sensors(path),
        "Prometheus": lambda: prometheus.read(path, unit or "m"),
        "KM3NeT": lambda: detx.read(path, unit or "m"),
    }
    return checked(readers[kind](), path)


def recognise(path: Path) -> str:
    """The name of a file's format. One that is in no known format is taken for a plain table."""
    kind = container(path)
    if kind == "HDF5":
        return kind
    if kind == "ROOT":
        with open_root(path) as trees:
            return "WCSim ROOT" if wcsim_root.matches(trees) else "table"
    if kind in ("zip", "Parquet", "SQLite"):
        return "WatChMaL" if kind == "zip" else "table"
    lines = [line[:2000] for line in islice(iter_lines(path), 2000)]
    if prometheus.matches(lines):
        return "Prometheus"
    if ratdb.matches(lines):
        return "RAT-PAC"
    top = [row.words for row in islice(content(lines), 40)]
    return "WCSim" if wcsim.matches(top) else "KM3NeT" if detx.matches(top) else "table"
