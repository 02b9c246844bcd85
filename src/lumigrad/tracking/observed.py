"""An event's hits made ready for a fit: one charge and one time per sensor, on a clock that starts
near the event.
"""

from dataclasses import dataclass

import numpy as np

from lumigrad.detector.model import Detector
from lumigrad.detector.readout import Readout
from lumigrad.optics.medium import LIGHT_M_PER_NS
from lumigrad.optics.spectrum import spectrum_at
from lumigrad.sensors.hits import Hits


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


def dark_per_ns(detector: Detector) -> float:
    """One sensor's dark rate, with a hertz more so that no hit is impossible."""
    return float(detector.sensors.dark_rate_hz) * 1e-9 + 1e-9


def crossing_ns(detector: Detector) -> float:
    """How long light takes to cross the detector."""
    return 2.8 * float(detector.geometry.shape.half_size_m().max()) * ns_per_m(detector)


def gate_of(detector: Detector) -> tuple[float, float]:
    """When hits count, in nanoseconds from the brightest moment."""
    span_ns = crossing_ns(detector) + 10 * float(detector.sensors.transit_spread_ns)
    return -span_ns, 2.5 * span_ns + (0 if detector.medium.scintillator is None else 150)


def observe(hits: Hits, detector: Detector) -> Observed:
    """Keep the hits of the brightest moment, which leaves out most dark noise and after-pulses."""
    readout, gate_ns = Readout.of(hits, detector), gate_of(detector)
    origin_ns = _brightest_moment(
        readout.time_ns, np.minimum(readout.charge_pe, 10), -gate_ns[0] / 2
    )
    return Observed(*readout.gated(origin_ns, gate_ns), origin_ns, gate_ns, readout.dropped)


def _brightest_moment(time_ns: np.ndarray, weight: np.ndarray, window_ns: float) -> float:
    """The time of the middle hit in the window that holds the most weight."""
    if not len(time_ns):
        return 0.0
    order = np.lexsort((weight, time_ns))
    time_ns, running = time_ns[order], np.concatenate([[0], np.cumsum(weight[order])])
    ends = np.searchsorted(time_ns, time_ns + window_ns, side="right")
    first = np.argmax(running[ends] - running[:-1])
    return float(time_ns[(first + ends[first] - 1) // 2])
