"""From the scan's lines and points to the minima of an event's loss."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax import Array

from lumigrad.emission import energetic
from lumigrad.geometry.patterns import on_sphere
from lumigrad.geometry.vector import single
from lumigrad.inference.compiled import minimised
from lumigrad.likelihoods.telescope import loss
from lumigrad.likelihoods.telescope.light import TelescopeLight
from lumigrad.likelihoods.telescope.loss import Guess, Readings
from lumigrad.tracking.telescope.guesses import (
    CASCADE,
    FAR_M,
    PASSING,
    advanced,
    apart,
    as_starting,
    at_centre,
    chosen_of,
    distinct,
    guesses_of,
    rebased,
    repeated,
    turned,
)
from lumigrad.tracking.telescope.scan import Solutions

_LONG_M = 500.0
_FINE, _COARSE = np.int32(0), np.int32(1)
_LONGEST_STEP = single([8, 8, 30, 0.25, 0.25, 12, 1, 1.5, 1.5])
_SHAKE = np.array([1.5, 1.5, 1, 0, 0, 2.5, 0.3, 0.3, 0.3])
_RANKED, _DESCENDED = 32, 4
"""So many guesses go through one compiled call."""


class Minima(NamedTuple):
    """Best first."""

    guess: Guess
    loss: np.ndarray
    curvature: np.ndarray

    def at(self, chosen: Any) -> "Minima":
        return jax.tree.map(lambda column: column[chosen], self)


def joined(*parts: Minima) -> Minima:
    whole = jax.tree.map(lambda *columns: np.concatenate(columns), *parts)
    return whole.at(np.argsort(whole.loss, kind="stable"))


@dataclass
class Search:
    light: TelescopeLight
    readings: Readings
    position_m: np.ndarray
    """Of the event's modules,"""
    weight: np.ndarray
    """and how much each counts."""
    effort: float
    """A factor on the number of guesses."""

    def __post_init__(self) -> None:
        self._rng = np.random.default_rng(0)

    def passing(self, lines: Solutions) -> Minima:
        """A muon with no ends, from each line."""
        guesses = self._near_hits(guesses_of(lines, PASSING, start=-FAR_M, length=2 * FAR_M))
        guesses = self._as_bright(distinct(guesses, self._many(256)), loss.LOG_SHOWERS, -1)
        return self._descend(self._best(guesses, 16), _COARSE, 8)

    def cascades(self, points: Solutions) -> Minima:
        """A cascade alone, from each of the best points in many directions."""
        points = points.at(apart(points.place_m / 6, 3))
        ways = on_sphere(self._many(32), 1.0)
        every = Solutions(*(np.repeat(column, len(ways), 0) for column in points))
        every = every._replace(direction=np.tile(ways, (len(points.loss), 1)))
        guesses = self._as_bright(guesses_of(every, CASCADE, 0.0, 1e-3), loss.LOG_CASCADE, 6)
        centre_m = energetic.shower_centre_m(
            guesses.vector[:, loss.LOG_CASCADE], self.light.density
        )
        guesses.vector[:, loss.START] = -centre_m
        return self._descend(self._best(guesses, 4), _COARSE, 12)

    def starting(self, passing: Minima, cascades: Minima) -> Minima:
        """A muon with both ends: a part of a passing one, or one that leaves a cascade."""
        cascade = cascades.at([0]).guess
        parts = self._parts_of(distinct(passing.guess, 8), cascade.vector[0, loss.LOG_CASCADE])
        leaving = self._leaving(cascade)
        chosen = self._best(as_starting(parts), 12), self._best(as_starting(leaving), 8)
        return joined(*(self._descend(guesses, _COARSE, 10) for guesses in chosen))

    def _parts_of(self, lines: Guess, log_cascade_mev: float) -> Guess:
        """Each starts a little before where some modules' light comes from, and passes them all."""
        parts, rng = repeated(lines, self._many(32)), self._rng
        count, emitted_m = len(parts.vector), self._emitted_m(parts)
        near = rng.choice(len(self.weight), (count, 3), p=self.weight / self.weight.sum())
        start_m = np.take_along_axis(emitted_m, near, 1).min(1) - rng.exponential(6, count)
        is_first = rng.random(count) < 0.3
        start_m = np.where(is_first, emitted_m.min(1) - rng.exponential(10, count), start_m)
        length_m = np.maximum(emitted_m.max(1) - start_m, 10) + rng.exponential(100, count)
        parts.vector[:, loss.START] = start_m
        parts.vector[:, loss.LOG_LENGTH] = np.log(length_m)
        parts.vector[:, loss.LOG_CASCADE] = log_cascade_mev - rng.uniform(0, 4, count)
        parts.vector[:, loss.LOG_SHOWERS] -= rng.uniform(0, 1, count)
        return parts

    def _leaving(self, cascade: Guess) -> Guess:
        """Muons that leave a cascade in about its direction."""
        copies = repeated(at_centre(cascade, self.light.density), self._many(192))
        leaving = turned(copies, self._rng, 0.6)
        leaving.vector[:, loss.LOG_LENGTH] = np.log(150)
        leaving.vector[:, loss.LOG_SHOWERS] = -1
        leaving.vector[:, loss.LOG_CASCADE] -= 0.5
        return leaving

    def entering(self, passing: Minima, starting: Minima) -> Minima:
        """A muon from outside that has one hard loss, beside a bright module, and may stop."""
        lines, rng = repeated(distinct(passing.guess, 4), self._many(16)), self._rng
        count, log_loss_mev = len(lines.vector), starting.guess.vector[0, loss.LOG_CASCADE]
        near = rng.choice(len(self.weight), count, p=self.weight**3 / np.sum(self.weight**3))
        lines.vector[:, loss.START] = self._emitted_m(lines)[np.arange(count), near]
        lines.vector[:, loss.LOG_LENGTH] = np.log(_LONG_M)
        lines.vector[:, loss.LOG_CASCADE] = log_loss_mev + rng.normal(0, 1, count)
        both = Guess(*map(np.concatenate, zip(lines, distinct(starting.guess, 4), strict=True)))
        return self._descend(self._best(as_starting(both, FAR_M), 8), _COARSE, 10)

    def polished(self, rough: Minima, most: int) -> Minima:
        """With sharp times. Each is also shaken, which finds the minima next to it."""
        found = self._descend(distinct(rough.guess, self._many(most)), _FINE, 12)
        shaken = turned(repeated(distinct(found.guess, 2), self._many(4 * most)), self._rng, 0.06)
        shaken.vector[:] += _SHAKE * shaken.free * self._rng.standard_normal(shaken.vector.shape)
        found = joined(found, self._descend(self._best(shaken, most), _FINE, 12))
        return joined(self._descend(found.at(slice(_DESCENDED)).guess, _FINE, 16), found)

    def _many(self, usual: int) -> int:
        return max(round(self.effort * usual), min(usual, _DESCENDED))

    def _losses(self, guesses: Guess) -> np.ndarray:
        return np.nan_to_num(self._in_batches(_losses, guesses, _RANKED, _COARSE), nan=np.inf)

    def _best(self, guesses: Guess, most: int) -> Guess:
        return distinct(chosen_of(guesses, np.argsort(self._losses(guesses))), self._many(most))

    def _as_bright(self, guesses: Guess, place: int, faintest: float) -> Guess:
        """All with the amount of light that suits the first."""
        trials = repeated(chosen_of(guesses, [0]), _RANKED)
        trials.vector[:, place] = faintest + 0.6 * np.arange(_RANKED)
        guesses.vector[:, place] = trials.vector[np.argmin(self._losses(trials)), place]
        return guesses

    def _descend(self, guesses: Guess, blur: Any, steps: int) -> Minima:
        vector, value, curvature = self._in_batches(
            _descend, guesses, _DESCENDED, blur, np.int32(steps)
        )
        found = rebased(guesses._replace(vector=vector))
        return joined(Minima(found, np.nan_to_num(value, nan=np.inf), curvature))

    def _in_batches(self, kernel: Any, guesses: Guess, size: int, *settings: Any) -> Any:
        count = len(guesses.vector)
        rows = np.resize(np.arange(count), (-(-count // size), size))
        batches = (jax.tree.map(single, chosen_of(guesses, some)) for some in rows)
        results = [kernel(self.light, self.readings, batch, *settings) for batch in batches]
        return jax.tree.map(lambda *parts: np.concatenate(parts)[:count].astype(float), *results)

    def _emitted_m(self, guesses: Guess) -> np.ndarray:
        """Where on each line each module's direct light starts."""
        offset_m = self.position_m - guesses.origin_m[:, None]
        along_m = np.einsum("gmx,gx->gm", offset_m, guesses.axes[:, 0])
        aside_m = np.sqrt(np.maximum(np.sum(offset_m**2, axis=2) - along_m**2, 0))
        return self.light.front.emitted_at_m(along_m, aside_m)

    def _near_hits(self, guesses: Guess) -> Guess:
        return advanced(guesses, np.average(np.asarray(self._emitted_m(guesses)), 1, self.weight))


@eqx.filter_jit
def _losses(light: TelescopeLight, readings: Readings, guesses: Guess, blur: Array) -> Array:
    return jax.vmap(lambda guess: loss.loss_of(light, readings, guess, blur))(guesses)


@eqx.filter_jit
def _descend(
    light: TelescopeLight, readings: Readings, guesses: Guess, blur: Array, steps: Array
) -> tuple[Array, Any, Any]:
    def descend(guess: Guess) -> tuple[Array, Any, Any]:
        def model(vector: Array) -> Any:
            return loss.linearised(light, readings, guess._replace(vector=vector), blur)

        vector, local = minimised(model, guess.vector, _LONGEST_STEP, steps)
        return vector, local.loss, local.curvature

    return jax.vmap(descend)(guesses)
