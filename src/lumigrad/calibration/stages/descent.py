"""The way to the minimum: a search with few rays, then all the rays close to it, then a polish."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from lumigrad.calibration.inputs.conditions import COLUMNS, DIRECTION, POSITION
from lumigrad.calibration.inputs.parameters import Parameters
from lumigrad.calibration.inputs.runs import Progress
from lumigrad.calibration.prediction import tracing_for
from lumigrad.calibration.stages.checkpoint import Checkpoint
from lumigrad.calibration.stages.comparison import Comparison, Counts
from lumigrad.calibration.stages.equations import Loss, quadratic
from lumigrad.calibration.stages.light import Light, smoother_for
from lumigrad.calibration.stages.tracing import Task, clearance_m, trace_run
from lumigrad.inference.gauss_newton import Quadratic, Schedule, State, minimise
from lumigrad.threads import Map
from lumigrad.transport.expected import Tracing

_SEARCH = Schedule(steps=40, damping=1e-4, clip=1.0, tolerance=0.7, tail=3)
"""Every step has fresh rays. The tolerance is in errors that include the noise of so few."""
_POOLING = Schedule(damping=1e-6, clip=1.0, tolerance=0.0, tail=1)
"""Every step adds rays to the earlier ones, so the last iterate is itself the tail's average."""
_POLISH = Schedule(steps=12, damping=1e-6, clip=0.5, tolerance=1e-3, tail=1)
_SLOWED_ABOVE = 0.5
"""While rays are being traced, a parameter with a larger error is slowed: it would only wander."""
_SETTLED = 0.1
"""A fit has converged when less loss than this is left to gain."""
_SEARCH_RAYS = 65_536
"""Enough to come within the reach of `Light.extrapolated`, unless there are very many sensors."""
_POOLED_BATCHES = 8
"""Batches in each half of one pooling step."""


class Solution(NamedTuple):
    state: State
    """The polished fit, with the trail and the losses of all stages."""
    comparison: Comparison
    converged: bool


class _Budget(NamedTuple):
    search_rays: int
    """In each half of one step of the search."""
    batch_rays: int
    pooled_batches: list[int]
    """In each half of each pooling step."""

    @staticmethod
    def of(rays: int, sensors: int) -> "_Budget":
        def size(wanted: float) -> int:
            """Few sizes mean few compilations."""
            return 4 ** int(np.clip(round(math.log(max(wanted, 4 * sensors), 4)), 7, 9))

        batch_rays = size(rays / 48)
        steps = math.ceil(rays / (2 * _POOLED_BATCHES * batch_rays))
        # The search ends some way off, so only a few batches are traced there.
        first_two = [_POOLED_BATCHES // 4, 3 * _POOLED_BATCHES // 4]
        later = [_POOLED_BATCHES] * (steps - 1)
        return _Budget(min(size(_SEARCH_RAYS), batch_rays), batch_rays, first_two + later)


@dataclass
class Descent:
    """One fit of the free parameters to the counts, which saves every step to its checkpoint."""

    parameters: Parameters
    counts: Counts
    loss: Loss
    rays: int
    seed: int
    checkpoint: Checkpoint
    map_: Map
    progress: Progress
    _stage: int = 0
    _batches_done: int = 0

    def __post_init__(self) -> None:
        detector, free = self.parameters.detector, self.parameters.free
        self._smoother = smoother_for(detector)
        self._budget = _Budget.of(self.rays, len(detector.geometry))
        pooled = self._budget.pooled_batches
        self._pooled_batches = pooled if free else [sum(pooled)]
        moving = [one for one in free if one.quantity in (*POSITION, *DIRECTION)]
        self._source_columns = [
            tuple(COLUMNS.index(one.quantity) for one in moving if run in one.runs)
            for run in range(len(self.parameters.runs))
        ]

    def run(self) -> Solution:
        point = np.zeros(len(self.parameters.free))
        tracing = self._tracing(point)
        # The search is repeated once if it ends in optics whose rays need more legs.
        for _ in range(2 if len(point) else 0):
            search = partial(self._search_step, tracing)
            point = self._descend(search, point, _SEARCH, [1] * _SEARCH.steps)
            searched_depth = tracing.depth
            tracing = self._tracing(point)
            if tracing.depth <= searched_depth:
                break
        searches = self.checkpoint.stages[: self._stage]

        pooling = partial(self._pooling_step, replace(tracing, rays=self._budget.batch_rays))
        schedule = replace(_POOLING, steps=len(self._pooled_batches))
        point = self._descend(pooling, point, schedule, self._pooled_batches)
        light = self.checkpoint.light
        assert light

        polish = _POLISH if len(point) else Schedule(steps=1)
        last = minimise(lambda point, _: self._model(point, light), point, polish).state
        left = last.model.decrease(-np.linalg.solve(last.model.curvature, last.model.gradient))
        converged = left < _SETTLED and (not searches or searches[-1].converged)
        stages = [*self.checkpoint.stages, last]
        trail = tuple(point for stage in stages for point in stage.trail)
        losses = tuple(loss for stage in stages for loss in stage.losses)
        state = replace(last, trail=trail, losses=losses)
        return Solution(state, self._compare(last.point, light), bool(converged))

    def _descend(
        self,
        linearise: Callable[[np.ndarray, int], Quadratic],
        start: np.ndarray,
        schedule: Schedule,
        batches: Sequence[int],
    ) -> np.ndarray:
        """One stage, or what the checkpoint leaves of it. Each step traces its `batches`."""
        stages = self.checkpoint.stages

        def save(state: State) -> None:
            stages[self._stage :] = [state]
            self.checkpoint.save()

        begun = stages[self._stage] if self._stage < len(stages) else None
        if begun:
            self._batches_done += 2 * len(self.parameters.runs) * sum(batches[: len(begun.trail)])
        point = minimise(linearise, begun or start, schedule, on_step=save).point
        self._stage += 1
        return point

    def _tracing(self, point: np.ndarray) -> Tracing:
        """How to trace. Indirect light tells the most, so it gets half the work or more."""
        detector = self.parameters.detector_at(point)
        suited = tracing_for(detector, self.parameters.runs_at(point), self._budget.search_rays)
        return replace(suited, thinning=max(suited.thinning or 0, 0.5))

    def _search_step(self, tracing: Tracing, point: np.ndarray, step: int) -> Quadratic:
        if not self._is_possible(point):
            return _refused(point)
        ahead = max(_SEARCH.tail - step, 0) + sum(self._pooled_batches)
        light = self._trace(tracing, point, step, 1, ahead)
        return self._model(point, light, _SLOWED_ABOVE)

    def _pooling_step(self, tracing: Tracing, point: np.ndarray, step: int) -> Quadratic:
        earlier = self.checkpoint.light
        if earlier and not self._is_possible(point):
            return _refused(point)
        ahead = sum(self._pooled_batches[step + 1 :])
        fresh = self._trace(tracing, point, step, self._pooled_batches[step], ahead)
        self.checkpoint.light = earlier.pooled_with(fresh) if earlier else fresh
        return self._model(point, self.checkpoint.light, _SLOWED_ABOVE)

    def _is_possible(self, point: np.ndarray) -> bool:
        """Whether every source that moves is clear of the wall and the sensors."""
        pairs = zip(self.parameters.runs_at(point), self._source_columns, strict=True)
        moving = [run for run, columns in pairs if columns]
        return all(clearance_m(self.parameters.detector, run.position_m) > 0 for run in moving)

    def _trace(
        self, tracing: Tracing, point: np.ndarray, step: int, batches: int, batches_ahead: int
    ) -> Light:
        """Fresh light at a point. `batches_ahead`, of later steps, only serves the progress."""
        table, _ = self.parameters.conditions(point)
        tasks, entries = [], self.parameters.entries()
        for half, place in np.ndindex(2, len(table)):
            run = self.parameters.runs[place]
            seed = (self.seed, self._stage, step, half, place)
            columns = self._source_columns[place]
            tasks.append(Task(run, table[place], columns, batches, tracing, seed, entries))

        total = self._batches_done + len(tasks) * (batches + batches_ahead)
        work = partial(trace_run, self.parameters.detector, any(self._source_columns))
        results = []
        for result in self.map_(work, tasks):
            results.append(result)
            self._batches_done += batches
            self.progress(self._batches_done, total)
        return Light.gathered(tasks, results)

    def _compare(self, point: np.ndarray, light: Light) -> Comparison:
        table, _ = self.parameters.conditions(point)
        return Comparison.of(self.counts, light.extrapolated(table), self._smoother)

    def _model(self, point: np.ndarray, light: Light, slowed_above: float = np.inf) -> Quadratic:
        """The quadratic model of the counts and the priors together."""
        _, jacobian = self.parameters.conditions(point)
        data = quadratic(self._compare(point, light), jacobian, self.loss)
        prior = self.parameters.priors(point)
        curvature = data.curvature + prior.curvature + np.eye(len(point)) / slowed_above**2
        return Quadratic(data.loss + prior.loss, data.gradient + prior.gradient, curvature)


def _refused(point: np.ndarray) -> Quadratic:
    """A model that is not finite, which makes the optimiser try a shorter step."""
    return Quadratic(np.nan, point, np.diag(point))
