"""Which sensors a stage of a fit looks at. Weights make a subset stand for them all."""

from typing import Any, NamedTuple

import numpy as np

from lumigrad.cache import recalled
from lumigrad.likelihoods.observed import Observed

BLOCK = 256
_BATCH = 8
"""So many blocks go through a compiled program at once."""
_MOST_WITHOUT_HIT = 1024
_CORE_SHARE = 0.4
"""Of the sensors with a hit."""

_Group = tuple[np.ndarray, Any]
"""Some rows, and their weights."""


class Selection(NamedTuple):
    """The sensors that take part, in (blocks, BLOCK) arrays, those with a hit first."""

    row: Any
    weight: Any
    """How many sensors this one stands for; 0 for padding."""
    blocks_with_hits: Any
    blocks_in_use: Any

    def batches(self) -> list["Selection"]:
        """The blocks in use, in pieces of one size, so that no selection compiles anything."""
        return [
            Selection(
                self.row[first : first + _BATCH],
                self.weight[first : first + _BATCH],
                np.int32(self.blocks_with_hits - first),
                np.int32(min(self.blocks_in_use - first, _BATCH)),
            )
            for first in range(0, self.blocks_in_use, _BATCH)
        ]


@recalled(8)
def select(observed: Observed, neighbours: np.ndarray, count: int | None) -> Selection:
    """`count` sensors with a hit and half as many without; for None, every one with a hit.

    A sensor without a hit says much beside lit ones and little elsewhere, so even the exact stage
    keeps only a share of the latter. The choice depends on the hits alone, and the losses of rival
    hypotheses can be compared. `neighbours` has a column of rows for each sensor.
    """
    return in_blocks(*_chosen(observed, neighbours, count))


@recalled(4)
def core_and_rest(observed: Observed, neighbours: np.ndarray) -> tuple[Selection, Selection]:
    """The exact stage's sensors in two parts. Those in and beside the rings say the most."""
    (lit, _), (unlit, weight) = _chosen(observed, neighbours, None)
    nearby_pe = _nearby_pe(observed.charge_pe, neighbours)
    lit = lit[np.argsort(-observed.charge_pe[lit] - 3 * nearby_pe[lit])]
    order = np.argsort(-nearby_pe[unlit])
    unlit, weight = unlit[order], weight[order]
    hits = BLOCK * max(round(_CORE_SHARE * len(lit) / BLOCK), 2)
    return (
        in_blocks((lit[:hits], 1), (unlit[:BLOCK], weight[:BLOCK])),
        in_blocks((lit[hits:], 1), (unlit[BLOCK:], weight[BLOCK:])),
    )


def _chosen(observed: Observed, neighbours: np.ndarray, count: int | None) -> list[_Group]:
    lit = observed.lit
    unlit = np.flatnonzero(observed.usable & (observed.charge_pe == 0))
    nearby_pe = _nearby_pe(observed.charge_pe, neighbours)
    lit_importance = np.sqrt(observed.charge_pe[lit] + nearby_pe[lit])
    unlit_importance = nearby_pe[unlit] + 0.3 * nearby_pe.mean()
    return [
        _sample(lit, lit_importance, count or len(lit)),
        _sample(unlit, unlit_importance, count // 2 if count else _MOST_WITHOUT_HIT),
    ]


def in_blocks(*groups: _Group) -> Selection:
    """Groups of rows and their weights, each padded to whole blocks, and all to whole batches."""
    blocks = sum(len(rows) // BLOCK + 1 for rows, _ in groups)
    row = np.zeros((blocks + -blocks % _BATCH, BLOCK), np.int32)
    weight = np.zeros(row.shape, np.float32)
    ends = [0]
    for rows, weights in groups:
        places = slice(ends[-1] * BLOCK, ends[-1] * BLOCK + len(rows))
        row.ravel()[places] = rows
        weight.ravel()[places] = weights
        ends.append(-(-places.stop // BLOCK))
    return Selection(row, weight, np.int32(ends[1]), np.int32(ends[-1]))


@recalled(4)
def _nearby_pe(charge_pe: np.ndarray, neighbours: np.ndarray) -> np.ndarray:
    nearby_pe = np.minimum(charge_pe, 5, dtype=np.float32)
    for _ in range(2):
        nearby_pe = nearby_pe.take(neighbours).mean(0)
    return nearby_pe


def _sample(rows: np.ndarray, importance: np.ndarray, count: int) -> _Group:
    """At most `count` of the rows, drawn by importance, and the inverse of each one's chance."""
    if len(rows) <= count:
        return rows, np.ones(len(rows))
    # Priority sampling (Duffield, Lund and Thorup 2007), with multiples of an irrational to spread
    # the choice evenly. It must not be the golden ratio: that gives the azimuths of a sphere's
    # sensors, and would choose a wedge.
    rank = ((rows + 1) * 2**0.5) % 1 / importance
    order = np.argpartition(rank, count)
    chosen = np.sort(order[:count])
    return rows[chosen], 1 / np.minimum(importance[chosen] * rank[order[count]], 1)
