"""From an event's hits to what fits compare with: one charge and one first time for each sensor."""

from typing import NamedTuple

import numpy as np

from lumigrad.detector.model import Detector
from lumigrad.sensors.hits import Hits, Pulses

_MOST_CHARGE_PE = 1e9


def is_sound(hits: Hits) -> np.ndarray:
    """Which hits have a time and a charge that a sensor could give."""
    return np.isfinite(hits.time_ns) & (hits.charge_pe > 0) & (hits.charge_pe < _MOST_CHARGE_PE)


class Readout(NamedTuple):
    """The sound hits on live sensors."""

    row: np.ndarray
    charge_pe: np.ndarray
    time_ns: np.ndarray
    """Less the sensor's offset."""
    live: np.ndarray
    """For each sensor of the detector."""
    broken: np.ndarray
    """The rows of the hits whose time or charge is not sound."""
    dropped: int
    """How many such hits there were, on any sensor."""

    @staticmethod
    def of(hits: Hits, detector: Detector) -> "Readout":
        live, row = (
            np.asarray(detector.sensors.live_efficiency()) > 0,
            detector.numbering.rows(hits.sensor),
        )
        sound, seen = is_sound(hits), (row >= 0) & live[row]
        taken = seen & sound
        time_ns = (
            hits.time_ns[taken] - np.asarray(detector.sensors.time_offset_ns, float)[row[taken]]
        )
        return Readout(
            row[taken],
            hits.charge_pe[taken],
            time_ns,
            live,
            row[seen & ~sound],
            int(np.sum(~sound)),
        )

    def gated(
        self, origin_ns: float, gate_ns: tuple[float, float]
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each sensor's charge and first time in a gate about `origin_ns` (0 with no hit), and
        whether it counts.
        """
        # Rounding to a thousandth of a nanosecond removes the last trace of where the user's clock
        # starts.
        time_ns = np.round((self.time_ns - origin_ns) * 1024) / 1024
        inside = (time_ns >= gate_ns[0]) & (time_ns <= gate_ns[1])
        # A sensor whose only hit is broken, or came early and may have swallowed later light, tells
        # us nothing.
        usable = self.live.copy()
        usable[
            np.setdiff1d(
                np.concatenate([self.broken, self.row[time_ns < gate_ns[0]]]), self.row[inside]
            )
        ] = False
        charges, times = np.zeros((2, len(usable)))
        lit, charges[lit], times[lit] = Pulses(
            self.row[inside], self.charge_pe[inside], time_ns[inside]
        ).merged()
        return charges, times, usable
