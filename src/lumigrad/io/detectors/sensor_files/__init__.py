"""Other people's lists of sensors, one module per format, recognised by content."""

from collections.abc import Mapping
from itertools import islice
from pathlib import Path

from lumigrad.detector.measured import Measured
from lumigrad.errors import InputError
from lumigrad.io.detectors.sensor_files import detx, npz, prometheus, ratdb, table, wcsim
from lumigrad.io.detectors.sensor_files.checks import checked
from lumigrad.io.detectors.sensor_files.rows import content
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
    if columns and kind != "table":
        raise InputError(
            f"{path}: only a plain table has columns to name, and this is a {kind} file; "
            "remove columns"
        )
    if table_name and kind != "RAT-PAC" and container(path) != "ROOT":
        raise InputError(
            f"{path}: only RAT-PAC and ROOT files hold several tables; remove the key table"
        )
    readers = {
        "table": lambda: table.read(path, unit, columns or {}, table_name),
        "RAT-PAC": lambda: ratdb.read(path, unit or "mm", table_name),
        "WatChMaL": lambda: npz.read(path, unit or "cm"),
        "WCSim": lambda: wcsim.read(path, unit or "cm"),
        "Prometheus": lambda: prometheus.read(path, unit or "m"),
        "KM3NeT": lambda: detx.read(path, unit or "m"),
    }
    return checked(readers[kind](), path)


def recognise(path: Path) -> str:
    """The name of a file's format. One that is in no known format is taken for a plain table."""
    kind = container(path)
    if kind == "HDF5":
        raise InputError(
            f"{path}: this HDF5 file holds no detector; "
            "give a preset, a detector TOML or a sensor file"
        )
    if kind in ("zip", "Parquet", "ROOT"):
        return "WatChMaL" if kind == "zip" else "table"
    lines = [line[:2000] for line in islice(iter_lines(path), 2000)]
    if prometheus.matches(lines):
        return "Prometheus"
    if ratdb.matches(lines):
        return "RAT-PAC"
    top = [row.words for row in islice(content(lines), 40)]
    return "WCSim" if wcsim.matches(top) else "KM3NeT" if detx.matches(top) else "table"
