"""Which hits of a readout seem to belong to one event, by coincidence and causality alone."""

from typing import NamedTuple

import jax
import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import factorial

from lumigrad.detector.model import Detector
from lumigrad.likelihoods.observed import dark_per_ns
from lumigrad.likelihoods.telescope.tables import Front
from lumigrad.sensors.hits import Pulses

TOGETHER_NS = 20.0
"""Hits on a module that follow each other this closely make one burst."""
_MOST_ANCHORS = 600
_MOST_PER_MODULE = 6
_LINK = 2.0
"""Two bursts support each other if noise would bring them so near once in exp(this) times."""
_SUPPORT = 1.5


class Layout(NamedTuple):
    """A telescope's modules, in NumPy."""

    module: np.ndarray
    position_m: np.ndarray
    facing: np.ndarray
    own_efficiency: np.ndarray
    noise_per_ns: np.ndarray
    """These five are of each sensor, and the next three of each module."""
    centre_m: np.ndarray
    axis: np.ndarray
    efficiency: np.ndarray
    tubes: int
    by_fold_per_ns: np.ndarray
    """How often noise gives a module a burst on 1, 2, 3 and more tubes."""
    distances_m: np.ndarray
    """From a central module to all, in rising order."""
    ns_per_m: float

    @staticmethod
    def of(detector: Detector) -> "Layout":
        table, sensors = detector.geometry.solid_table(), jax.device_get(detector.sensors)
        tubes = int(np.bincount(table.solid).max())
        efficiency = np.bincount(table.solid, sensors.efficiency * sensors.live) / tubes
        noise_per_ns = np.broadcast_to(dark_per_ns(sensors), table.solid.shape).astype(float)
        lone_per_ns, others = np.median(np.bincount(table.solid, noise_per_ns)), np.arange(6)
        rates_per_ns = lone_per_ns * (lone_per_ns * TOGETHER_NS) ** others / factorial(others)
        if (together_hz := sensors.response.coincidences_hz) is not None:
            rarer_hz = together_hz[-1] * 0.1 ** np.arange(1, 6)
            rates_per_ns[1:] += 1e-9 * np.append(together_hz, rarer_hz)[:5]
        central_m = table.centre_m[np.argmin(np.linalg.norm(table.centre_m, axis=1))]
        distances_m = np.sort(np.linalg.norm(table.centre_m - central_m, axis=1))
        return Layout(
            module=table.solid,
            position_m=detector.geometry.positions_m(),
            facing=np.asarray(detector.geometry.facing.rows()),
            own_efficiency=sensors.efficiency,
            noise_per_ns=noise_per_ns,
            centre_m=table.centre_m,
            axis=table.axis,
            efficiency=efficiency,
            tubes=tubes,
            by_fold_per_ns=rates_per_ns,
            distances_m=distances_m,
            ns_per_m=float(Front.of(detector).ns_per_m),
        )


class Bursts(NamedTuple):
    module: np.ndarray
    time_ns: np.ndarray
    charge_pe: np.ndarray
    rarity: np.ndarray
    """The logarithm of how much rarer noise makes it than a lone hit."""

    def at(self, chosen: np.ndarray) -> "Bursts":
        return Bursts(*(column[chosen] for column in self))


def bursts_of(layout: Layout, hits: Pulses) -> tuple[Bursts, np.ndarray]:
    """Also how many hits of its burst come before each hit."""
    order = np.lexsort((hits.time_ns, layout.module[hits.row]))
    row, charge_pe, time_ns, _ = hits.at(order)
    module = layout.module[row]
    is_late = np.diff(time_ns, prepend=-np.inf) > TOGETHER_NS
    opens = is_late | (np.diff(module, prepend=-1) != 0)
    burst = np.cumsum(opens) - 1
    tubes = np.bincount(np.unique(burst * len(layout.module) + row) // len(layout.module))
    total_pe = np.bincount(burst, charge_pe)
    rates_per_ns = layout.by_fold_per_ns
    rarity = np.log(rates_per_ns[0] / rates_per_ns[np.minimum(tubes, len(rates_per_ns)) - 1])
    rarity += 2 * np.log(np.maximum(total_pe / (2 * tubes), 1))
    before = np.empty(len(row), int)
    before[order] = np.arange(len(row)) - np.flatnonzero(opens)[burst]
    return Bursts(module[opens], time_ns[opens], total_pe, rarity), before


def event_among(layout: Layout, bursts: Bursts) -> Bursts:
    """The first burst of each module in the group that noise explains worst, best first."""
    bursts = bursts.at(np.lexsort((-bursts.rarity, bursts.module)))
    rank = np.arange(len(bursts.module)) - np.searchsorted(bursts.module, bursts.module)
    bursts = bursts.at(rank < _MOST_PER_MODULE)
    times_ns = np.sort(bursts.time_ns)
    crowd = np.subtract(*(np.searchsorted(times_ns, bursts.time_ns + ns) for ns in (500, -500)))
    anchors = np.lexsort((-crowd, -bursts.rarity))[:_MOST_ANCHORS]
    links = _links(layout, bursts.at(anchors), bursts)

    is_member = np.arange(len(anchors)) == np.argmax(bursts.rarity[anchors] + links.sum(1))
    support = np.zeros(len(bursts.module))
    support[anchors[is_member]] = 2 * _SUPPORT
    for _ in range(8):
        support = np.maximum(support, links[is_member].sum(0))
        is_member = (support + bursts.rarity * (support > 0))[anchors] > 3 * _SUPPORT

    score = np.where(support > 0, support + bursts.rarity, 0)
    best_of_module = np.zeros(len(layout.centre_m))
    np.maximum.at(best_of_module, bursts.module, score)
    kept = np.flatnonzero((score > _SUPPORT) & (score > 0.4 * best_of_module[bursts.module]))
    kept = kept[np.argsort(bursts.time_ns[kept], kind="stable")]
    first = kept[np.unique(bursts.module[kept], return_index=True)[1]]
    merit = np.log1p(score) + np.log1p(bursts.charge_pe)
    return bursts.at(first[np.argsort(-merit[first], kind="stable")])


def _links(layout: Layout, anchors: Bursts, others: Bursts) -> np.ndarray:
    """For each pair that light could join, how seldom noise comes as near, beyond `_LINK`."""
    apart_m = cdist(layout.centre_m[anchors.module], layout.centre_m)
    reach_ns = apart_m * layout.ns_per_m + TOGETHER_NS
    modules = np.searchsorted(layout.distances_m, apart_m) + 1
    surprise = -np.log(modules * 2 * reach_ns * layout.by_fold_per_ns[0])
    is_causal = np.abs(anchors.time_ns[:, None] - others.time_ns) < reach_ns[:, others.module]
    is_causal &= anchors.module[:, None] != others.module
    rarity = np.minimum(others.rarity, anchors.rarity[:, None] + _LINK)
    return is_causal * np.clip(surprise[:, others.module] + rarity - _LINK, 0, 6)
