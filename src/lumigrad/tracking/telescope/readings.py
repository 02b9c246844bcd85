"""The hits near an event, laid out for its loss."""

from typing import Any

import jax
import numpy as np
from scipy.spatial import KDTree

from lumigrad.geometry.vector import Vec, compact
from lumigrad.likelihoods.telescope.loss import Lit, Modules, Readings
from lumigrad.sensors.hits import Pulses
from lumigrad.tracking.telescope.selection import TOGETHER_NS, Bursts, Layout

_SIZES = (128, 512, 4096)
"""Of the arrays. Each is compiled once."""
_BEFORE_NS, _AFTER_NS = 150.0, 250.0
_MOST_COUNT = 12.0
"""A brighter module counts as this many photoelectrons."""
_LONE_PE = 1.6
"""A smaller charge is one photoelectron."""


def readings_of(
    layout: Layout,
    hits: Pulses,
    before: np.ndarray,
    event: Bursts,
    reach_m: float,
) -> Readings:
    """`before` is that of `bursts_of`.

    The modules are those within `reach_m` of the `event`, and the gate is as much longer than it.
    """
    margin_ns = 0.5 * reach_m * layout.ns_per_m
    gate_ns = np.array([event.time_ns.min() - _BEFORE_NS, event.time_ns.max() + _AFTER_NS])
    gate_ns += [-0.5 * margin_ns, margin_ns]
    apart_m = KDTree(layout.centre_m[event.module]).query(layout.centre_m)[0]
    near = np.argsort(apart_m, kind="stable")
    near = near[(apart_m[near] < reach_m) & (layout.efficiency[near] > 0)]

    is_in_gate = (hits.time_ns > gate_ns[0]) & (hits.time_ns < gate_ns[1])
    is_taken = is_in_gate & np.isin(layout.module[hits.row], near)
    lit = hits._replace(made_by=before).at(is_taken).merged()
    lit_module = layout.module[lit.row]
    needed = max(np.isin(lit_module, event.module).sum() * 1.3, len(near) / 4, len(lit.row) / 2)
    size = next((size for size in _SIZES if size >= needed), _SIZES[-1])

    # Where there is no room for all, a module's latest tubes and the farthest modules are left out.
    near = near[:size]
    place = np.full(len(layout.centre_m), size)
    place[near] = np.arange(len(near))
    lit = lit.at(np.lexsort((lit.time_ns, place[lit_module])))
    module = place[layout.module[lit.row]]
    rank = np.arange(len(module)) - np.searchsorted(module, module)
    priority = np.where(
        module < size, np.where(module < len(event.module), rank, 32 + module), np.inf
    )
    kept = np.argsort(priority, kind="stable")[: min(size, np.sum(module < size))]

    count = np.where(lit.charge_pe < _LONE_PE, 1.0, lit.charge_pe)
    whole = np.bincount(module, count, size + 1)[: len(near)]
    taken = np.bincount(module[kept], count[kept], size)[: len(near)]
    signal = np.where(np.isin(near, event.module), taken, 0.0)
    share = np.minimum(_MOST_COUNT / np.maximum(signal, 1), 1)
    efficiency = layout.efficiency[near] * np.where(whole > 0, taken / np.maximum(whole, 1), 1)

    row = lit.row[kept]
    crowding = _noise_factors(layout)[np.minimum(lit.made_by[kept], 2)]
    tubes = Lit(
        position_m=_vec(layout.position_m[row]),
        facing=_vec(layout.facing[row]),
        efficiency=layout.own_efficiency[row],
        module=module[kept],
        count=count[kept],
        time_ns=lit.time_ns[kept],
        noise_per_ns=layout.noise_per_ns[row] * crowding,
    )
    modules = Modules(
        _vec(layout.centre_m[near]), _vec(layout.axis[near]), efficiency, signal, share
    )
    return Readings(
        lit=_padded(tubes, size, "count"),
        modules=_padded(modules, size, "efficiency", "count"),
        gate_ns=compact(gate_ns),
        tubes=compact(layout.tubes),
    )


def _noise_factors(layout: Layout) -> np.ndarray:
    """How much likelier noise is to hit a tube just after it has hit 0, 1 and 2 of its module."""
    rates_per_ns = layout.by_fold_per_ns
    accidental = rates_per_ns[0] * TOGETHER_NS / np.array([1, 2])
    return np.append(1, np.maximum(rates_per_ns[1:3] / rates_per_ns[:2] / accidental, 1))


def _vec(rows: Any) -> Vec:
    return Vec(*rows.T)


def _padded(columns: Any, size: int, *zeroed: str) -> Any:
    """Spare places repeat the last, but for the fields that mark them with a 0."""

    def padded(values: np.ndarray, mode: Any = "edge") -> np.ndarray:
        return np.pad(compact(values), (0, size - len(values)), mode)

    marks = {name: padded(getattr(columns, name), "constant") for name in zeroed}
    return jax.tree.map(padded, columns)._replace(**marks)
