"""From a seed to the minimum, on the paper's schedule: its Eqs. 33 to 36, and 40."""

from collections import deque
from typing import NamedTuple

import jax
import numpy as np

from lumigrad.geometry.vector import single
from lumigrad.inference.gauss_newton import Quadratic, Schedule, covariance, minimise
from lumigrad.likelihoods.hypothesis import Hypothesis, Own, Shared, as_vector
from lumigrad.sensors.response import ArrivalCounts
from lumigrad.tracking.rays.light import FREE, Jacobians, RayEvent, RayLight, realise, total_loss
from lumigrad.tracking.stages.stage import Fit
from lumigrad.transport.expected import Tracing

_REFRESH = 8
"""The metric is rebuilt after this many steps, from their rays."""
_TAIL = 40 / 150
_MEMORY = 0.7
"""The charges' loss is expanded about a running mean, of which each step keeps this share."""


class Realisation(NamedTuple):
    light: RayLight
    slopes: Jacobians

    @staticmethod
    def at(hypothesis: Hypothesis, event: RayEvent, draw: int, tracing: Tracing) -> "Realisation":
        (track,) = hypothesis.tracks
        parameters = jax.tree.map(single, (hypothesis.shared, track.own, track.axes))
        return Realisation(*jax.device_get(realise(*parameters, event, np.int32(draw), tracing)))


def descend(
    start: Hypothesis, event: RayEvent, tracing: Tracing, steps: int
) -> tuple[Fit, np.ndarray]:
    """The fit, and its track's charge on each sensor.

    The answer is the mean of the last steps, and its loss and errors come from the mean of their
    rays.
    """
    tail = max(round(_TAIL * steps), 1)
    schedule = Schedule(steps, 0.01, floor=0.1, clip=3.0, gain=(4.0, 1.5), tolerance=0.0, tail=tail)
    observed, first = event.observed, start.vector()
    background_pe = np.asarray(event.dark.charge_pe) + event.floor_pe
    mean_pe = Realisation.at(start, event, 0, tracing).light.halves_pe.mean(0)
    metric = np.zeros((len(FREE),) * 2)
    latest: deque[Realisation] = deque(maxlen=max(tail, _REFRESH))

    def hypothesis_at(point: np.ndarray) -> Hypothesis:
        vector = first.copy()
        vector[FREE] = point
        return start.at(vector)

    def charge_terms() -> tuple[np.ndarray, np.ndarray]:
        """The slope and the weight of each charge's loss, at the running mean."""
        _, slope, weight = event.loss.charge_terms(
            observed.charge_pe, single(mean_pe + background_pe)
        )
        return observed.usable * np.asarray(slope), observed.usable * np.asarray(weight)

    def mean_of(count: int) -> Realisation:
        return jax.tree.map(lambda *parts: sum(parts) / len(parts), *list(latest)[-count:])

    def linearise(point: np.ndarray, number: int) -> Quadratic:
        nonlocal mean_pe, metric
        light, slopes = drawn = Realisation.at(hypothesis_at(point), event, number + 1, tracing)
        # The gradient is weight times residual times Jacobian, which is unbiased only if the three
        # share no rays. So the weight is from earlier steps, and each half's residual multiplies
        # the other half's Jacobian.
        slope, weight = charge_terms()
        # The floor only steadies the weights. It is no light, so it is taken off again.
        pulls = slope + weight * (light.halves_pe[::-1] - mean_pe - np.asarray(event.floor_pe))
        gradient = np.tensordot(pulls / 2, slopes.halves, 2) + slopes.scores.sum(0)
        loss = float(total_loss(light, event))
        if np.isfinite([loss, *gradient]).all():
            latest.append(drawn)
            mean_pe = _MEMORY * mean_pe + (1 - _MEMORY) * light.halves_pe.mean(0)
            if number % _REFRESH == 0:
                fisher, noise = _fisher(mean_of(_REFRESH).slopes, charge_terms()[1])
                # The paper's step lengths suit a metric that the noise of eight realisations
                # inflates. Where that noise is little they would diverge, but for the first factor.
                metric = max(schedule.gain) / 2 * fisher + noise * min(len(latest) / _REFRESH, 1)
        return Quadratic(loss, gradient, metric)

    # In a tank of Super-K's size and at 1 GeV, the scales are the paper's 0.2 m, 0.2 ns and 50 MeV.
    half_m = event.detector.geometry.shape.half_size_m()
    least, most = np.log(event.emitter.energy_range_mev)
    scale = as_vector(Shared(half_m.max() / 90, half_m.max() / 90), Own(0.05, turn=0.02))[FREE]
    lowest = as_vector(Shared(-half_m, -np.inf), Own(least, turn=-np.inf))[FREE]
    highest = as_vector(Shared(half_m, np.inf), Own(most, turn=np.inf))[FREE]
    point, state = minimise(
        linearise, first[FREE], schedule, scale, lambda at: at.clip(lowest, highest)
    )

    minimum = state.model
    if minimum.is_finite():
        light, slopes = mean_of(tail)
        wander = np.cov(state.trail[-tail:], rowvar=False, ddof=0) if tail > 1 else 0.0
        errors = covariance(_fisher(slopes, charge_terms()[1])[0]) + wander
        minimum = Quadratic(float(total_loss(light, event)), minimum.gradient, covariance(errors))
        mean_pe = light.halves_pe.mean(0)
    history = tuple(zip(state.losses, map(hypothesis_at, state.trail), strict=True))
    return Fit(hypothesis_at(point), minimum, FREE, False, ArrivalCounts(0, 0, 0), history), mean_pe


def _fisher(slopes: Jacobians, weight: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The sum of the charge and time blocks, and what ray noise would add if they shared rays."""
    first, second = slopes.halves * np.sqrt(weight, dtype=float)[:, None]
    mean, gap = (first + second) / 2, (first - second) / 2
    scores = np.asarray(slopes.scores, float)
    noise = gap.T @ gap
    noisy = mean.T @ mean + scores.T @ scores
    # What is left after the subtraction is known only to the noise's own fluctuation, and must not
    # fall below that.
    unit = np.sqrt(np.diag(noisy) + 1e-30)
    values, vectors = np.linalg.eigh((noisy - noise) / np.outer(unit, unit))
    doubt = np.sqrt(np.sum(((gap / unit) @ vectors) ** 4, axis=0))
    return (vectors * np.maximum(values, doubt)) @ vectors.T * np.outer(unit, unit), noise
