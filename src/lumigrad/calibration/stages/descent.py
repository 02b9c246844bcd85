"""The way to the minimum: a search with few rays, then the whole budget of rays close to it, then a
polish.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from lumigrad.calibration.inputs.conditions import COLUMNS, DIRECTION, POSITION
from lumigrad.calibration.inputs.parameters import Parameters
from lumigrad.calibration.inputs.runs import Map, Progress
from lumigrad.calibration.prediction import tracing_for
from lumigrad.calibration.stages.checkpoint import Checkpoint
from lumigrad.calibration.stages.comparison import Comparison, Counts
from lumigrad.calibration.stages.equations import Loss, quadratic
from lumigrad.calibration.stages.light import Light, Order, clearance_m, fill, smoother_for
from lumigrad.inference.gauss_newton import Quadratic, Schedule, State, minimise
from lumigrad.transport.expected import Tracing

_SEARCH = Schedule(steps=40, damping=1e-4, clip=1.0, tolerance=0.7, tail=3)
"""Every step has fresh rays. The tolerance is in errors that include the noise of so few."""
_POOLING = Schedule(damping=1e-6, clip=1.0, tolerance=0.0, tail=1)
"""Every step adds rays to those of the steps before, so that the last iterate is itself the average
of the tail.
"""
_POLISH = Schedule(steps=12, damping=1e-6, clip=0.5, tolerance=1e-3, tail=1)
_STRIDE = 0.5
"""While rays are still being traced, a parameter with a larger error than this is slowed: it would
only wander.
"""
_SETTLED = 0.1
"""A fit has converged when less loss than this is left to gain."""
_ROUND = 8
"""Batches in each half of one pooling step."""


def budget(rays: int, sensors: int) -> tuple[int, list[int]]:
    """The rays of one batch, and the batches in each half of each pooling step.

    Few sizes mean few compilations.
    """
    size = 4 ** int(np.clip(round(math.log(max(rays / 48, 4 * sensors), 4)), 7, 9))
    rounds = math.ceil(rays / (2 * _ROUND * size))
    return size, [_ROUND // 2] * 2 + [_ROUND] * (rounds - 1)


@dataclass
class Descent:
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
        self._smoother = smoother_for(self.parameters.detector)
        self._batch_rays, self._rounds = budget(self.rays, len(self.parameters.detector.geometry))
        if not self.parameters.free:
            self._rounds = [sum(self._rounds)]
        self._columns = [
            tuple(
                COLUMNS.index(one.quantity)
                for one in self.parameters.free
                if one.quantity in (*POSITION, *DIRECTION) and run in one.runs
            )
            for run in range(len(self.parameters.runs))
        ]

    def run(self) -> tuple[State, Comparison, bool]:
        """The polished fit with the trail of all stages, the comparison there, and whether it
        converged.
        """
        point = np.zeros(len(self.parameters.free))
        tracing = self._tracing(point)
        for _ in range(2 if len(point) else 0):
            point = self._descend(partial(self._searching, tracing), point, _SEARCH)
            searched, tracing = tracing, self._tracing(point)
            if tracing.depth <= searched.depth:
                break
        schedule = replace(_POOLING, steps=len(self._rounds))
        point = self._descend(partial(self._pooling, tracing), point, schedule)

        light = self.checkpoint.light
        assert light
        polish = _POLISH if len(point) else Schedule(steps=1)
        last = minimise(lambda point, _: self._model(point, light), point, polish).state
        left = last.model.gradient @ np.linalg.solve(last.model.curvature, last.model.gradient) / 2
        stages = [*self.checkpoint.stages, last]
        trail, losses = (
            sum((getattr(stage, name) for stage in stages), ()) for name in ("trail", "losses")
        )
        settled = left < _SETTLED and all(search.converged for search in stages[:-2][-1:])
        return (
            replace(last, trail=trail, losses=losses),
            self._compare(last.point, light),
            bool(settled),
        )

    def _descend(
        self,
        linearise: Callable[[np.ndarray, int], Quadratic],
        start: np.ndarray,
        schedule: Schedule,
    ) -> np.ndarray:
        """One stage, or what the checkpoint leaves of it."""
        stages = self.checkpoint.stages

        def save(state: State) -> None:
            stages[self._stage :] = [state]
            self.checkpoint.save()

        begun = stages[self._stage] if self._stage < len(stages) else None
        if begun:
            steps = len(begun.trail)
            self._batches_done += (
                len(self.parameters.runs)
                * 2
                * (steps if schedule is _SEARCH else sum(self._rounds[:steps]))
            )
        point = minimise(linearise, begun or start, schedule, on_step=save).point
        self._stage += 1
        return point

    def _tracing(self, point: np.ndarray) -> Tracing:
        """The fit learns most from indirect light, which therefore gets at least half of the work."""
        suited = tracing_for(
            self.parameters.detector_at(point), self.parameters.runs_at(point), self._batch_rays
        )
        return replace(suited, thinning=max(suited.thinning or 0, 0.5))

    def _searching(self, tracing: Tracing, point: np.ndarray, step: int) -> Quadratic:
        if not self._is_possible(point):
            return Quadratic(np.nan, point, np.diag(point))
        ahead = max(_SEARCH.tail - step, 0) + sum(self._rounds)
        return self._model(point, self._trace(tracing, point, step, 1, ahead), _STRIDE)

    def _pooling(self, tracing: Tracing, point: np.ndarray, step: int) -> Quadratic:
        pool = self.checkpoint.light
        if pool and not self._is_possible(point):
            return Quadratic(np.nan, point, np.diag(point))
        fresh = self._trace(tracing, point, step, self._rounds[step], sum(self._rounds[step + 1 :]))
        self.checkpoint.light = pool.joined(fresh) if pool else fresh
        return self._model(point, self.checkpoint.light, _STRIDE)

    def _is_possible(self, point: np.ndarray) -> bool:
        """A step that takes a source into a wall or a sensor is refused, and the optimiser tries a
        shorter one.
        """
        runs = zip(self.parameters.runs_at(point), self._columns, strict=True)
        return all(
            clearance_m(self.parameters.detector, run.position_m) > 0
            for run, columns in runs
            if columns
        )

    def _trace(
        self, tracing: Tracing, point: np.ndarray, step: int, batches: int, batches_ahead: int
    ) -> Light:
        runs, table = self.parameters.runs, self.parameters.conditions(point)[0]
        orders = [
            Order(
                run,
                table[place],
                self._columns[place],
                batches,
                tracing,
                (self.seed, self._stage, step, half, place),
            )
            for half in (0, 1)
            for place, run in enumerate(runs)
        ]
        total = self._batches_done + len(orders) * (batches + batches_ahead)
        results = []
        for result in self.map_(
            partial(fill, self.parameters.detector, any(self._columns)), orders
        ):
            results.append(result)
            self._batches_done += batches
            self.progress(self._batches_done, total)
        return Light.gathered(orders, results)

    def _compare(self, point: np.ndarray, light: Light) -> Comparison:
        return Comparison.of(
            self.counts, light.carried(self.parameters.conditions(point)[0]), self._smoother
        )

    def _model(self, point: np.ndarray, light: Light, stride: float = np.inf) -> Quadratic:
        data = quadratic(
            self._compare(point, light), self.parameters.conditions(point)[1], self.loss
        )
        prior = self.parameters.priors(point)
        curvature = data.curvature + prior.curvature + np.eye(len(point)) / stride**2
        return Quadratic(data.loss + prior.loss, data.gradient + prior.gradient, curvature)
