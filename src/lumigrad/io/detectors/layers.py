"""Tables of layers: heights with factors on the rates, and IceCube's models of its ice."""

from pathlib import Path
from typing import Any

import numpy as np

from lumigrad.detector.variation import MOST_LAYERS
from lumigrad.errors import InputError
from lumigrad.io import limits
from lumigrad.io.tables.columns import Column
from lumigrad.io.tables.table import Table, read_table
from lumigrad.io.tables.text import read_lines
from lumigrad.optics import telescopes

LAYERS = limits.Limit(MOST_LAYERS, "layers", "merge some of them")
_FACTORS = ("absorption", "scattering", "pure_absorption")
_PER_KELVIN = 0.01
"""How much more pure ice absorbs where it is warmer."""
_MOST_FACTOR = 1e6


def read_layers(path: Path) -> dict[str, Any]:
    """The keys of [medium] that a table sets. IceCube's rates are factors on `deep-ice`."""
    table = read_table(path)
    LAYERS.check(len(table), path)
    if not table.has_header and len(table.columns) >= 4:
        depth, scattering, dust, warmth = table.columns[:4]
        rates = _positive(scattering), _dust_of_ppc(path, dust.numbers())
        return _of_ice(telescopes.ICECUBE_DEPTH_M - depth.numbers(), *rates, warmth.numbers())
    if effective := table.find("be400_per_m", "be400"):
        rates = _positive(effective), _positive(table.column("adust400_per_m", "adust400"))
        warmer = table.find("delta_t_k", "delta_t", "delta_tau")
        return _of_ice(_heights_m(table), *rates, warmer.numbers() if warmer else 0 * rates[0])
    found = {name: table.find(name, f"{name}_factor") for name in _FACTORS}
    if not any(found.values()) or any(one and one.unit for one in found.values()):
        raise InputError(
            f"{path}: expected z_m with factors on the rates in columns named absorption or "
            "scattering, or else be400 and adust400; rename the columns, and give no lengths"
        )
    factors = {name: _positive(column) for name, column in found.items() if column}
    return {"layers": {"z_m": table.column("z_m").in_unit("m"), **factors}}


def _heights_m(table: Table) -> np.ndarray:
    if depth := (None if table.find("z_m") else table.find("depth_m")):
        return telescopes.ICECUBE_DEPTH_M - depth.in_unit("m")
    return table.column("z_m").in_unit("m")


def _positive(column: Column) -> np.ndarray:
    values = column.numbers()
    column.require(values > 0, "is not above 0; correct it")
    return values


def _dust_of_ppc(path: Path, stored: np.ndarray) -> np.ndarray:
    """Older models have two more constants in `icemodel.par`, which belong to the dust."""
    beside = path.with_name("icemodel.par")
    rows = [line.split() for line in read_lines(beside) if line.strip()] if beside.is_file() else []
    if len(rows) < 6:
        return stored
    try:
        _, power, _, _, slope, offset = (float(row[0]) for row in rows[:6])
    except ValueError:
        raise InputError(f"{beside}: expected a number first on each line; correct it") from None
    return (slope * stored + offset) / 400**power


def _of_ice(
    z_m: np.ndarray, scattering_per_m: np.ndarray, dust_per_m: np.ndarray, warmer_k: np.ndarray
) -> dict[str, Any]:
    layers = {
        "z_m": z_m,
        "absorption": np.minimum(dust_per_m / telescopes.ICE_DUST_PER_M, _MOST_FACTOR),
        "scattering": np.minimum(scattering_per_m / telescopes.ICE_SCATTERING_PER_M, _MOST_FACTOR),
        "pure_absorption": 1 + _PER_KELVIN * warmer_k,
    }
    return {"layers": layers, "mie_m": "deep-ice", "absorption_m": "deep-ice"}
