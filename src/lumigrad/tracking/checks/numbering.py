"""Hits that count their sensors from 1 where the detector counts from 0, or the reverse.

In a tank that is numbered round and round, such a shift is nearly a rotation, and the fit turns
with it. Only a second fit shows it, so that is made for a few events, and only on suspicion.
"""

import math
from collections.abc import Callable, Iterable
from itertools import islice
from typing import NamedTuple

import numpy as np

from lumigrad.detector.model import Detector, Numbering
from lumigrad.sensors.hits import Hits
from lumigrad.tracking.checks.goodness import Timing
from lumigrad.tracking.results.fits import EventFit

Fitter = Callable[[Hits], EventFit]

_SHIFTS = (1, -1)
"""By how much the hits' numbers may be too high."""
_MOST_REFITS = 12
_DECISIVE = 15.0
"""The loss that the shift has to gain over the events. Losing a third of it ends the trial."""
_MOST_GAIN = {(True, True): 20.0, (False, True): 10.0, (True, False): 5.0, (False, False): 5.0}
"""In one event, by whether each of its two fits is described: one may have missed its minimum."""


class Suspicion(NamedTuple):
    """What one event's fit says of each of the shifts."""

    loss: float
    described: bool
    pulls: list[float]
    """By how many errors its times prefer each."""

    @staticmethod
    def of(fit: EventFit, timing: Timing, numbering: Numbering) -> "Suspicion":
        pulls = []
        for shift in _SHIFTS:
            later_ns = timing.first_ns[_true_rows(numbering, shift)] - timing.first_ns
            delay, error = timing.delay(later_ns.clip(-10, 10))
            pulls.append(delay / error)
        return Suspicion(fit.nll, fit.described, pulls)


class NumberingCheck:
    def __init__(self, detector: Detector) -> None:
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
        shifts = [shift for shift in _SHIFTS if self._is_suspect(shift, fired)]
        events = list(islice(hits, len(self._first))) if shifts else []
        for shift in shifts:
            if self._is_confirmed(shift, fitter, events):
                change = "subtract 1 from" if shift > 0 else "add 1 to"
                return (
                    "the sensors' numbering looks shifted by one, as if one side counted from 0 "
                    f"and the other from 1, since events fit far better without that shift; "
                    f"{change} the sensor numbers of the hits"
                )
        return None

    def _is_suspect(self, shift: int, fired: np.ndarray) -> bool:
        if not self._fitted:
            return False
        pull = self._pulls[_SHIFTS.index(shift)] / math.sqrt(self._fitted)
        # Numbers that are too high never include the lowest.
        if fired[np.argmin(shift * self._numbering.numbers)]:
            return pull > 4
        # The shorter the run, the more a second fit adds to it, and the more it takes to make one.
        return pull > 2 - self._fitted / 2 or self._described < self._fitted / 2

    def _is_confirmed(self, shift: int, fitter: Fitter, events: list[Hits]) -> bool:
        numbering, gain = self._numbering, 0.0
        true_numbers = numbering.numbers[_true_rows(numbering, shift)]
        for hits, first in zip(events, self._first, strict=False):
            if first is None:
                continue
            row = numbering.rows(hits.sensor)
            sensor = np.where(row >= 0, true_numbers[row], hits.sensor)
            fit = fitter(Hits(sensor, hits.charge_pe, hits.time_ns))
            most = _MOST_GAIN[first.described, fit.described]
            gain += min(first.loss - fit.nll, most) if fit.tracks else -_DECISIVE
            if not -_DECISIVE / 3 < gain < 2 * _DECISIVE:
                break
        return gain > _DECISIVE


def _true_rows(numbering: Numbering, shift: int) -> np.ndarray:
    """For each row, that of the sensor which its hits are from, if their numbers are shifted."""
    by_number = np.argsort(numbering.numbers)
    rows = np.empty_like(by_number)
    rows[by_number] = np.roll(by_number, shift)
    return rows
