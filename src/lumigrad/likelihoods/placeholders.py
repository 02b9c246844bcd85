"""Numbers such as 9999 or -1, which a file holds where nothing was measured.

They are told by their statistics: too many hits have exactly one value, for those that lie near it.
"""

import numpy as np
from scipy.special import pdtrc

from lumigrad.sensors.hits import Hits, is_sound
from lumigrad.sensors.response import Response

_MARKERS = [
    *(10.0**digits - last for digits in range(2, 16) for last in (1, 0.1, 0.01)),
    *(2.0**bits - 1 for bits in (8, 10, 12, 14, 15, 16, 24, 31, 32, 63, 64)),
    1.0,
]
"""The sizes of the values that people choose: all nines, the top of a counter, and -1."""
_CHANCE_OF_MARKER = 1e-6
_CHANCE_OF_OTHER = 1e-12
"""A value is a placeholder if real hits would have it so often with less than these chances."""


def unmeasured(hits: Hits, response: Response) -> tuple[np.ndarray, np.ndarray]:
    """Which hits have no real time, and which of the others have no real charge."""
    sound = is_sound(hits)
    no_time = ~np.isfinite(hits.time_ns)
    stand_ins = _times(hits.sensor[sound], hits.time_ns[sound], response.time_spread_ns())
    no_time |= np.isin(hits.time_ns, stand_ins)
    no_charge = ~sound | np.isin(hits.charge_pe, _charges(hits.charge_pe[sound], response))
    return no_time, no_charge & ~no_time


def usual_counts(values: np.ndarray, counts: np.ndarray, step: float | None = None) -> np.ndarray:
    """How often each of two or more sorted values would occur at most, by the two beside it.

    `step` is that to which the values are rounded. By default it is the least gap nearby.
    """
    gaps = np.diff(values)
    filled = (_least_nearby(gaps) if step is None else step) / gaps
    from_below = np.append(0, counts[:-1] * filled)
    from_above = np.append(counts[1:] * filled, 0)
    return 2 * np.maximum(from_below, from_above)


def chance_of_pile(counts: np.ndarray, usual: np.ndarray | float) -> np.ndarray:
    """The Poisson chance that a value which occurs at all does so `counts` times or more."""
    usual = np.maximum(usual, 1e-30)
    return pdtrc(counts - 1, usual) / pdtrc(0, usual)


def _times(sensor: np.ndarray, time_ns: np.ndarray, spread_ns: float) -> np.ndarray:
    """The placeholders among an event's times."""
    order = np.lexsort((sensor, time_ns))
    sensor, time_ns = sensor[order], time_ns[order]
    is_repeat = (np.diff(time_ns, prepend=np.nan) == 0) & (np.diff(sensor, prepend=-1) == 0)
    values, counts = np.unique(time_ns[~is_repeat], return_counts=True)
    if len(values) < 2:
        return values[:0]
    gaps = np.diff(values)
    step = gaps.min()
    found = chance_of_pile(counts, usual_counts(values, counts)) < _CHANCE_OF_OTHER

    # One hit has the time 0 in any file that counts from that hit.
    special = np.flatnonzero(np.isin(np.abs(values), [0, *_MARKERS]))
    unexplained = counts[special] - (values[special] == 0)
    chance = pdtrc(unexplained - 1, usual_counts(values, counts, step)[special])
    found[special] |= (unexplained > 0) & (chance < _CHANCE_OF_MARKER)

    if step > spread_ns / 2:
        # A clock as coarse as this can put a whole flash into one tick.
        nearest = np.minimum(np.append(np.inf, gaps), np.append(gaps, np.inf))
        found &= nearest > 10 * step
    return values[found]


def _charges(charge_pe: np.ndarray, response: Response) -> list[float]:
    """The highest charge, if it stands apart. A real ceiling has charges just below it."""
    top_pe = charge_pe.max(initial=0)
    others_pe = charge_pe[charge_pe < top_pe]
    count = len(charge_pe) - len(others_pe)
    is_ceiling = response.is_saturated(top_pe) and not response.is_saturated(top_pe / 1.01)
    if top_pe < 99 or count > 3 * len(others_pe) or is_ceiling:
        return []
    ratio = top_pe / others_pe.max()
    is_pile = count > 2 and ratio > 1.3 and count * np.log(ratio) > 12
    is_marker = top_pe >= 999 and ratio > 2 and np.isclose(top_pe, _MARKERS, rtol=1e-7).any()
    return [top_pe] if is_pile or is_marker else []


def _least_nearby(values: np.ndarray) -> np.ndarray:
    """The least of each value and the eight on either side of it."""
    padded = np.pad(values, 8, constant_values=np.inf)
    return np.min([padded[shift : shift + len(values)] for shift in range(17)], axis=0)
