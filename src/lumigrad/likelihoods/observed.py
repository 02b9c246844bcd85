"""An event's hits made ready for a fit: a charge and a time per sensor, on the event's clock."""

from typing import Any, NamedTuple

import jax
import numpy as np

from lumigrad.detector.model import Detector
from lumigrad.likelihoods.placeholders import unmeasured
from lumigrad.optics.medium import LIGHT_M_PER_NS
from lumigrad.optics.spectrum import spectrum_at
from lumigrad.sensors.channels import Sensors
from lumigrad.sensors.hits import Hits, Pulses
from lumigrad.sensors.response import ArrivalCounts

_SCINTILLATION_NS = 150.0
_LONGEST_DECAY_NS = 20_000.0
_FEWEST_MUON_HITS = 20
_DIMMEST_MUON = 0.2
"""Its least light, as a share of its decay electron's."""


class Gate(NamedTuple):
    """Only hits in this interval count."""

    opens_ns: Any
    closes_ns: Any

    @property
    def width_ns(self) -> Any:
        return self.closes_ns - self.opens_ns


class Observed(NamedTuple):
    """Arrays have one entry for each sensor of the detector."""

    charge_pe: Any
    """At unit gain, and 0 where there is no hit."""
    time_ns: Any
    """Of the first hit, less `origin_ns` and `delay_ns`."""
    delay_ns: Any
    """The sensor's offset and the hit's walk."""
    usable: Any
    origin_ns: float
    gate: Gate
    fired: Any = False
    """Whether the sensor has any hit, be it outside the gate or dropped."""
    background: ArrivalCounts | None = None
    """The light of the readout's other flashes."""

    @property
    def lit(self) -> np.ndarray:
        """The rows of the sensors with a hit."""
        return np.flatnonzero(self.charge_pe)

    def read_with(self, sensors: Sensors) -> "Observed":
        """The same hits, if the sensors had other offsets or walk. Differentiable in them."""
        delay_ns = sensors.delay_ns(self.charge_pe)
        return self._replace(time_ns=self.time_ns + (self.delay_ns - delay_ns), delay_ns=delay_ns)

    def even_light(self, rate_per_ns: Any) -> ArrivalCounts:
        """Light that comes evenly throughout the gate."""
        rate_per_ns = rate_per_ns + 0 * self.time_ns
        earlier_pe = rate_per_ns * (self.time_ns - self.gate.opens_ns)
        return ArrivalCounts(rate_per_ns * self.gate.width_ns, earlier_pe, rate_per_ns)


def dark_per_ns(sensors: Sensors) -> Any:
    """The dark rate of each sensor or of all, with a hertz more so that no hit is impossible."""
    return (sensors.dark_rates_hz() + 1) * 1e-9


def ns_per_m(detector: Detector) -> float:
    """The slowness of blue light."""
    return spectrum_at(detector.target.group_index, 400.0) / LIGHT_M_PER_NS


def crossing_ns(detector: Detector) -> float:
    """How long light takes to cross the detector."""
    return 2.8 * float(detector.geometry.shape.half_size_m().max()) * ns_per_m(detector)


def gate_of(detector: Detector) -> Gate:
    """When hits count, from the main flash."""
    spread_ns = detector.sensors.response.time_spread_ns()
    span_ns = crossing_ns(detector) + max(10 * spread_ns, 50.0)
    scintillation_ns = 0.0 if detector.target.scintillator is None else _SCINTILLATION_NS
    return Gate(-span_ns, 2.5 * span_ns + scintillation_ns)


class Readout(NamedTuple):
    """All of an event's sound hits on live sensors, at unit gain and less their offsets."""

    hits: Pulses
    live: np.ndarray
    fired: np.ndarray
    broken: np.ndarray
    """The rows of the hits that have no measured time or charge."""
    sensors: Sensors

    @staticmethod
    def of(hits: Hits, detector: Detector) -> "Readout":
        sensors = jax.tree.map(np.asarray, detector.sensors)
        live = sensors.live & (sensors.efficiency > 0)
        row = detector.numbering.rows(hits.sensor)
        is_seen = (row >= 0) & live[row]
        sound = ~np.logical_or(*unmeasured(hits, sensors.response))
        fired = np.bincount(row[is_seen], minlength=len(live)) > 0
        broken = row[is_seen & ~sound]
        taken = is_seen & sound
        row = row[taken]
        charge_pe = sensors.at_unit_gain(row, hits.charge_pe[taken])
        time_ns = hits.time_ns[taken] - sensors.time_offset_ns[row]
        return Readout(Pulses.of(row, charge_pe, time_ns), live, fired, broken, sensors)

    def gated(self, origin_ns: float, gate: Gate) -> Observed:
        """Keep the hits in a gate, which leaves out most dark noise and after-pulses."""
        sensors, live = self.sensors, self.live.copy()
        # Rounding to a thousandth of a nanosecond removes the last trace of the user's clock.
        time_ns = np.round((self.hits.time_ns - origin_ns) * 1024) / 1024
        inside = (time_ns >= gate.opens_ns) & (time_ns <= gate.closes_ns)
        merged = self.hits._replace(time_ns=time_ns).at(inside).merged()

        # A sensor whose only hit is broken, or came early and may have hidden light, says nothing.
        doubtful = np.concatenate([self.broken, self.hits.row[time_ns < gate.opens_ns]])
        live[np.setdiff1d(doubtful, merged.row)] = False
        charges, times = np.zeros((2, len(live)))
        charges[merged.row] = merged.charge_pe
        delay_ns = sensors.delay_ns(charges)
        times[merged.row] = merged.time_ns - (delay_ns - sensors.time_offset_ns)[merged.row]
        return Observed(charges, times, delay_ns, live, origin_ns, gate, self.fired)

    def main_flash(self, detector: Detector) -> Observed:
        gate, weight = gate_of(detector), np.minimum(self.hits.charge_pe, 10)
        origin_ns = _main_moment(detector, self.hits.time_ns, weight, -gate.opens_ns / 2)
        return self.gated(origin_ns, gate)


def observe(hits: Hits, detector: Detector) -> Observed:
    """The hits of an event's main flash."""
    return Readout.of(hits, detector).main_flash(detector)


def _main_moment(
    detector: Detector, time_ns: np.ndarray, weight: np.ndarray, window_ns: float
) -> float:
    """The brightest moment or, in a tank, that of a slow muon which its decay outshines."""
    brightest_ns = brightest_moment(time_ns, weight, window_ns)
    lead_ns = brightest_ns - time_ns
    is_earlier = (lead_ns > window_ns) & (lead_ns < _LONGEST_DECAY_NS)
    if not (detector.geometry.shape.walled and is_earlier.any()):
        return brightest_ns
    earlier_ns = brightest_moment(time_ns[is_earlier], weight[is_earlier], window_ns)
    in_earlier = is_earlier & (np.abs(time_ns - earlier_ns) < window_ns / 2)
    in_brightest = np.abs(lead_ns) < window_ns / 2
    dark_hits = window_ns * np.mean(dark_per_ns(detector.sensors)) * len(detector.geometry)
    is_flash = in_earlier.sum() > _FEWEST_MUON_HITS + 3 * dark_hits
    is_bright = weight[in_earlier].sum() > _DIMMEST_MUON * weight[in_brightest].sum()
    return earlier_ns if is_flash and is_bright else brightest_ns


def brightest_moment(time_ns: np.ndarray, weight: np.ndarray, window_ns: float) -> float:
    """The time of the middle hit in the window that holds the most weight."""
    if not len(time_ns):
        return 0.0
    order = np.lexsort((weight, time_ns))
    time_ns = time_ns[order]
    running = np.concatenate([[0], np.cumsum(weight[order])])
    ends = np.searchsorted(time_ns, time_ns + window_ns, side="right")
    first = np.argmax(running[ends] - running[:-1])
    return float(time_ns[(first + ends[first] - 1) // 2])
