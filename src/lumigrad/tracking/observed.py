"""An event's hits made ready for a fit: one charge and one time per sensor, on a clock that starts near the event."""

from dataclasses import dataclass

import numpy as np

from lumigrad.detector.model import Detector
from lumigrad.optics.medium import LIGHT_M_PER_NS
from lumigrad.optics.spectrum import spectrum_at
from lumigrad.sensors.digitise import merge
from lumigrad.sensors.hits import Hits

_MOST_CHARGE_PE = 1e9


@dataclass(frozen=True, eq=False)
class Observed:
    """Arrays have one entry for each sensor of the detector."""

    charge_pe: np.ndarray
    time_ns: np.ndarray
    """Of the first hit, less `origin_ns` and the sensor's offset; 0 where there is none."""
    usable: np.ndarray
    origin_ns: float
    gate_ns: tuple[float, float]
    """Only hits in this interval count."""
    dropped: int

    @property
    def lit(self) -> np.ndarray:
        """The rows of the sensors with a hit."""
        return np.flatnonzero(self.charge_pe)


def ns_per_m(detector: Detector) -> float:
    """The slowness of blue light."""
    return spectrum_at(detector.medium.group_index, 400.0) / LIGHT_M_PER_NS


def crossing_ns(detector: Detector) -> float:
    """How long light takes to cross the detector."""
    return 2.8 * float(detector.geometry.shape.half_size_m().max()) * ns_per_m(detector)


def observe(hits: Hits, detector: Detector) -> Observed:
    """Keep the hits of the brightest moment, which leaves out most dark noise and after-pulses."""
    usable = np.asarray(detector.sensors.gain()) > 0
    sound = np.isfinite(hits.time_ns) & (hits.charge_pe > 0) & (hits.charge_pe < _MOST_CHARGE_PE)
    row = detector.numbering.rows(hits.sensor)
    taken = (row >= 0) & usable[row]
    unreadable, taken = row[taken & ~sound], taken & sound
    row, charge_pe = row[taken], hits.charge_pe[taken]
    time_ns = hits.time_ns[taken] - np.asarray(detector.sensors.time_offset_ns, float)[row]

    span_ns = crossing_ns(detector) + 10 * float(detector.sensors.transit_spread_ns)
    origin_ns = _brightest_moment(time_ns, np.minimum(charge_pe, 10), span_ns / 2)
    # Rounding to a thousandth of a nanosecond removes the last trace of where the user's clock starts.
    time_ns = np.round((time_ns - origin_ns) * 1024) / 1024
    gate_ns = (-span_ns, 2.5 * span_ns + (0 if detector.medium.scintillator is None else 150))
    gated = (time_ns >= gate_ns[0]) & (time_ns <= gate_ns[1])

    # A sensor whose only hit is broken, or came early and may have swallowed later light, tells us nothing.
    usable[np.setdiff1d(np.concatenate([unreadable, row[time_ns < gate_ns[0]]]), row[gated])] = False
    charges, times = np.zeros((2, len(usable)))
    lit, charges[lit], times[lit] = merge(row[gated], charge_pe[gated], time_ns[gated])
    return Observed(charges, times, usable, origin_ns, gate_ns, int(np.sum(~sound)))


def _brightest_moment(time_ns: np.ndarray, weight: np.ndarray, window_ns: float) -> float:
    """The time of the middle hit in the window that holds the most weight."""
    if not len(time_ns):
        return 0.0
    order = np.lexsort((weight, time_ns))
    time_ns, running = time_ns[order], np.concatenate([[0], np.cumsum(weight[order])])
    ends = np.searchsorted(time_ns, time_ns + window_ns, side="right")
    first = np.argmax(running[ends] - running[:-1])
    return float(time_ns[(first + ends[first] - 1) // 2])
