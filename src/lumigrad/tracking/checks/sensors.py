"""Dead and hot sensors.

An event says of each sensor how surprising its silence would be, and how surprising its hit was. A
surprise is minus the logarithm of a chance, so those of a run add up. Each is taken low, since a
real track is never quite the fitted one.
"""

import base64
import zlib
from typing import NamedTuple

import numpy as np
from scipy.special import pdtrc

from lumigrad.detector.model import Detector
from lumigrad.likelihoods.model import LightModel
from lumigrad.likelihoods.observed import Observed
from lumigrad.tracking.checks.counts import around, counts_of
from lumigrad.tracking.checks.wording import sensors_named
from lumigrad.tracking.stages.stage import Prediction
from lumigrad.tracking.tuning import FALSE_ALARM

_LEVELS = np.append(0, 2 ** np.arange(-12, 5.1, 0.5))
"""Surprises are rounded to these, which makes an event's evidence small."""
_LIGHT_FACTOR = 2.0
"""A sound sensor may get this many times more or less light than the fit expects."""
_LUMPINESS = 0.3
"""The `excess` of the counts, as allowed for a sensor's silence."""
_MOST_UNCONFIRMED = 1.0
"""The most that a silence can surprise if the sensors around are dark too."""
_LOUD = 5.0
"""A charge is loud if it is this many times that which the fit and the sensors around explain."""
_HOT_RATES = np.array([[0.3], [0.95]])
"""A hot sensor is looked for with these chances to fire by itself in an event."""


class Surprises(NamedTuple):
    """One entry for each sensor."""

    of_silence: np.ndarray
    """If it had not fired."""
    of_hit: np.ndarray
    """Above 0 if it fired."""

    @staticmethod
    def of(
        model: LightModel, observed: Observed, prediction: Prediction, first_ns: np.ndarray
    ) -> "Surprises":
        light_pe = prediction.by_track.sum(0)
        around_pe = np.sort(around(model, observed).T).T
        lumpy = counts_of(model, _LUMPINESS)
        by_fit = lumpy.silence(light_pe / _LIGHT_FACTOR)
        by_neighbours = lumpy.silence(around_pe[-3])
        of_silence = np.minimum(by_fit, np.maximum(by_neighbours, _MOST_UNCONFIRMED))

        likely_pe = _LIGHT_FACTOR * (light_pe + model.background(observed).charge_pe)
        chance = counts_of(model).hit_chance(likely_pe)
        chance = np.maximum(chance, _share(observed.fired[likely_pe <= np.median(likely_pe)]))
        untimely = _untimely(model, observed, first_ns)
        of_hit = -np.log(np.where(untimely, _share(untimely), chance))
        # The brightest sensor around is passed over, in case two hot ones are side by side.
        explained_pe = likely_pe + around_pe[-2] + 5
        loudness = observed.charge_pe / (_LOUD * explained_pe)
        of_hit = np.maximum(of_hit, 8 * np.log(np.maximum(loudness, 1)))
        return Surprises(of_silence, observed.fired * np.maximum(of_hit, _LEVELS[1]))

    def packed(self) -> str:
        levels = np.searchsorted(np.sqrt(_LEVELS[1:] * _LEVELS[:-1]), self).astype(np.uint8)
        return base64.b64encode(zlib.compress(levels.tobytes(), 1)).decode()

    @staticmethod
    def unpacked(text: str) -> "Surprises":
        levels = np.frombuffer(zlib.decompress(base64.b64decode(text)), np.uint8)
        return Surprises(*_LEVELS[levels].reshape(2, -1))


class SensorChecks:
    def __init__(self, detector: Detector) -> None:
        self._numbers = detector.numbering.numbers
        self.fired = np.zeros(len(self._numbers), bool)
        """In any event so far."""
        self._silence = np.zeros(len(self._numbers))
        self._hot_log_ratios = np.zeros((len(_HOT_RATES), len(self._numbers)))

    def add(self, surprises: Surprises) -> None:
        fired = surprises.of_hit > 0
        self.fired |= fired
        self._silence += surprises.of_silence
        self._hot_log_ratios += np.log1p(-_HOT_RATES)
        odds = _HOT_RATES / (1 - _HOT_RATES)
        self._hot_log_ratios[:, fired] += np.log1p(odds * np.exp(surprises.of_hit[fired]))

    def hot(self) -> str | None:
        """A sound sensor reaches a likelihood ratio r with a chance of at most 1 / r."""
        is_hot = self._hot_log_ratios.max(0) > np.log(len(self._numbers) / FALSE_ALARM)
        if not is_hot.any():
            return None
        return (
            f"the light does not explain the hits of {self._named(is_hot)}, which come too often "
            "or are too large; list such a hot sensor in [sensors] masked"
        )

    def dead(self) -> str | None:
        """Whether more of the sensors that should have fired are silent than chance allows."""
        for least in (4, 8, 16):
            should_fire = self._silence > least
            silent = should_fire & ~self.fired
            by_chance = np.exp(-self._silence[should_fire]).sum()
            is_mostly_dead = silent.sum() > 5 * by_chance
            if is_mostly_dead and pdtrc(silent.sum() - 1, by_chance) < FALSE_ALARM / 10:
                return (
                    f"{silent.sum():,} of the {should_fire.sum():,} sensors that lay inside the "
                    f"rings saw nothing in any event, namely {self._named(silent)}; "
                    "list dead sensors in [sensors] masked, or energies come out low"
                )
        return None

    def _named(self, chosen: np.ndarray) -> str:
        return sensors_named(np.sort(self._numbers[chosen]).tolist())


def _untimely(model: LightModel, observed: Observed, first_ns: np.ndarray) -> np.ndarray:
    """Which sensors fired only well before their light, or long after it."""
    wait_ns = observed.time_ns - first_ns
    earliest_ns = -5 * (model.tables.response.time_spread_ns() + 1)
    in_time = (wait_ns > earliest_ns) & (wait_ns < 2 * model.crossing_ns)
    return observed.fired & ~(in_time & (observed.charge_pe > 0))


def _share(chosen: np.ndarray) -> float:
    """An upper bound on the chance that one sound sensor is among those chosen."""
    return min(_LIGHT_FACTOR * (chosen.sum() + 1) / len(chosen), 1.0)
