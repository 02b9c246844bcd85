"""Which sensors a stage of a fit looks at.

Weights make each subset an unbiased stand-in for the whole detector.
"""

import numpy as np
from scipy import sparse

from lumigrad.tracking.likelihood import BLOCK, Selection
from lumigrad.tracking.observed import Observed

_MOST_DARK = 1024


def select(observed: Observed, neighbours: sparse.csr_array, count: int | None) -> Selection:
    """`count` sensors with a hit and half as many without; for None, all with a hit and
    `_MOST_DARK` without.

    A dark sensor says much beside lit ones and little elsewhere, so even the exact stage keeps only
    a share of the latter. The choice depends on the hits alone, and the losses of rival hypotheses
    can be compared.
    """
    lit, dark = observed.lit, np.flatnonzero(observed.usable & (observed.charge_pe == 0))
    nearby_pe = neighbours @ (neighbours @ np.minimum(observed.charge_pe, 5))
    return in_blocks(
        len(observed.usable),
        _sample(lit, np.sqrt(observed.charge_pe[lit] + nearby_pe[lit]), count or len(lit)),
        _sample(
            dark, nearby_pe[dark] + 0.3 * nearby_pe.mean(), count // 2 if count else _MOST_DARK
        ),
    )


def in_blocks(sensors: int, *groups: tuple[np.ndarray, np.ndarray]) -> Selection:
    """Groups of rows and their weights, each padded to whole blocks, in arrays of one size for a
    detector.
    """
    row, weight = (
        np.zeros((sensors // BLOCK + 2) * BLOCK, np.int32),
        np.zeros((sensors // BLOCK + 2) * BLOCK, np.float32),
    )
    ends = [0]
    for rows, weights in groups:
        places = slice(ends[-1] * BLOCK, ends[-1] * BLOCK + len(rows))
        row[places], weight[places] = rows, weights
        ends.append(-(-places.stop // BLOCK))
    return Selection(
        row.reshape(-1, BLOCK), weight.reshape(-1, BLOCK), np.array([ends[1], ends[-1]], np.int32)
    )


def _sample(rows: np.ndarray, importance: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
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
