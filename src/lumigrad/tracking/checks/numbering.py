"""Hits that count their sensors from 1 where the detector counts from 0, or the reverse.

In a tank that is numbered round and round, such a shift is nearly a rotation, and the fit turns
with it. Only a second fit shows it, so that is made for a few events, and only on suspicion.
"""

import math
from collections.abc import Callable, Iterable
from itertools import islice
from typing import NamedTuple

import numpy as np

from lumigrad.detector.model import Detector
from lumigrad.sensors.hits import Hits
from lumigrad.tracking.checks.goodness import Timing
from lumigrad.tracking.results.fits import EventFit

Fitter = Callable[[Hits], EventFit]

_SHIFTS = (1, -1)
"""By how much the hits' numbers may be too high."""
_MOST_REFITS = 24
_MOST_GAIN = {(True, True): 5.0, (False, True): 2.5, (True, False): 1.2, (False, False): 1.2}
"""In one event, in errors, by whether each of its fits is described: one may have gone astray."""
_CLEAR_PULL = 4.0


class Suspicion(NamedTuple):
    """What one event's fit says of each of the shifts."""

    loss: float
    described: bool
    pulls: list[float]
    """By how many errors its times prefer each."""

    @staticmethod
    def of(fit: EventFit, timing: Timing, detector: Detector) -> "Suspicion":
        pulls = []
        for shift in _SHIFTS:
            later_ns = timing.first_ns[_true_rows(detector, shift)] - timing.first_ns
            delay, error = timing.delay(later_ns.clip(-10, 10))
            pulls.append(delay / error)
        return Suspicion(fit.nll, fit.described, pulls)


class NumberingCheck:
    def __init__(self, detector: Detector) -> None:
        self._detector = detector
        self._numbering = detector.numbering
        self._first: list[Suspicion | None] = []
        self._fitted = 0
        self._described = 0
        self._pulls = np.zeros(len(_SHIFTS))

    def add(self, suspicion: Suspicion | None) -> None:
        """Every event of the run in turn, with None for one that says nothing."""
        if len(self._first) < _MOST_REFITS:
            self._first.append(suspicion)
        if suspicion:
            self._fitted += 1
            self._described += suspicion.described
            self._pulls += suspicion.pulls

    def shift(self, fired: np.ndarray, fitter: Fitter, hits: Iterable[Hits]) -> str | None:
        """`fired` says which sensors ever had a hit, and `hits` are those of the run's events."""
        events: list[Hits] = []
        for shift in _SHIFTS:
            needed = self._needed(shift, fired)
            if needed is None:
                continue
            events = events or list(islice(hits, len(self._first)))
            if self._is_confirmed(shift, needed, fitter, events):
                change = "subtract 1 from" if shift > 0 else "add 1 to"
                return (
                    "the sensors' numbering looks shifted by one, as if one side counted from 0 "
                    f"and the other from 1; {change} the sensor numbers of the hits, "
                    "with which events fit better"
                )
        return None

    def _needed(self, shift: int, fired: np.ndarray) -> float | None:
        """By how many errors second fits have to be better, or None if nothing calls for them."""
        if not self._fitted:
            return None
        pull = self._pulls[_SHIFTS.index(shift)] / math.sqrt(self._fitted)
        # Numbers that are too high never include the lowest.
        if fired[np.argmin(shift * self._numbering.numbers)]:
            return 3.3 if pull > _CLEAR_PULL else None
        if pull > _CLEAR_PULL:
            return 2.0
        # The shorter the run, the more a second fit adds to it, and the more it takes to make one.
        is_suspect = pull > max(2 - self._fitted / 2, 0.5) or self._described < self._fitted / 2
        return 3.3 if is_suspect else None

    def _is_confirmed(self, shift: int, needed: float, fitter: Fitter, events: list[Hits]) -> bool:
        """Fit events again until their gain reaches `needed`, or is clearly a loss."""
        numbering = self._numbering
        true_numbers = numbering.numbers[_true_rows(self._detector, shift)]
        gains = []
        for hits, first in zip(events, self._first, strict=False):
            if first is None:
                continue
            row = numbering.rows(hits.sensor)
            sensor = np.where(row >= 0, true_numbers[row], hits.sensor)
            fit = fitter(Hits(sensor, hits.charge_pe, hits.time_ns))
            # The loss of a point counts from another zero than that of a track.
            is_track = fit.tracks and math.isnan(fit.log_ratio_noise)
            gain = (first.loss - fit.nll) / self._loss_error(hits) if is_track else -1.0
            gains.append(min(gain, _MOST_GAIN[first.described, fit.described]))
            significance = sum(gains) / math.sqrt(len(gains))
            if not -1.2 < significance < needed:
                return significance > 0
        return False

    def _loss_error(self, hits: Hits) -> float:
        """How much the losses of two equally good fits differ, by their rays and their subsets."""
        brightness = max(np.nanmedian(hits.charge_pe) / 5, 1)
        return 0.04 * math.sqrt(brightness * len(hits)) * len(self._numbering.numbers) ** 0.25


def _true_rows(detector: Detector, shift: int) -> np.ndarray:
    """For each row, that of the sensor which its hits are from, if their numbers are shifted.

    Masked sensors are passed over and the ends are joined, so that both fits have the same hits.
    """
    by_number = np.argsort(detector.numbering.numbers)
    live = by_number[np.asarray(detector.sensors.live_efficiency())[by_number] > 0]
    rows = np.arange(len(by_number))
    rows[live] = np.roll(live, shift)
    return rows
