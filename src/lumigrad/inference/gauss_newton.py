"""The damped Gauss-Newton optimiser. It sees a loss only through its local quadratic model."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np


class Quadratic(NamedTuple):
    """A loss at one point, its gradient, and its Gauss-Newton (Fisher) matrix."""

    loss: float
    gradient: np.ndarray
    curvature: np.ndarray

    def is_finite(self) -> bool:
        return all(np.isfinite(part).all() for part in self)


@dataclass(frozen=True)
class Schedule:
    steps: int = 30
    """The most evaluations of the loss."""
    damping: float = 1e-3
    """Levenberg-Marquardt: this much of its own diagonal is added to the matrix."""
    floor: float = 1e-9
    """This much of the median diagonal is added in every direction, in scaled coordinates."""
    clip: float = np.inf
    """The longest move of any parameter in one step, in scaled coordinates."""
    gain: tuple[float, float] = (1.0, 1.0)
    """A factor on the step, which moves linearly from the first value to the second."""
    tolerance: float = 0.05
    """Stop when less than this is left to gain. Half a unit of loss is one standard deviation."""
    tail: int = 0
    """For a Monte Carlo loss, the number of last iterates whose mean is the answer.

    Every finite step is then taken. At 0 the loss is exact: a step that raises it is undone and
    damped harder.
    """


@dataclass(frozen=True, eq=False)
class State:
    """A fit so far. It is all that `minimise` needs to carry on."""

    point: np.ndarray
    model: Quadratic
    damping: float
    trail: tuple[np.ndarray, ...]
    """The accepted point after each evaluation."""
    losses: tuple[float, ...]
    converged: bool = False


class Minimum(NamedTuple):
    point: np.ndarray
    state: State


def minimise(
    linearise: Callable[[np.ndarray, int], Quadratic],
    start: np.ndarray | State,
    schedule: Schedule,
    scale: np.ndarray | float = 1.0,
    project: Callable[[np.ndarray], np.ndarray] = lambda point: point,
    on_step: Callable[[State], None] = lambda state: None,
) -> Minimum:
    """Minimise the loss whose model `linearise(point, step number)` gives.

    `scale` is each parameter's natural unit, and `project` brings a point back within bounds.
    """
    if isinstance(start, State):
        state = start
    else:
        model = _evaluate(linearise, start, 0)
        state = State(start, model, schedule.damping, (start,), (model.loss,))
        on_step(state)

    while len(state.trail) < schedule.steps and state.model.is_finite() and not state.converged:
        number = len(state.trail)
        gain = np.interp(number, [1, max(schedule.steps - 1, 2)], schedule.gain)
        move = gain * _damped_step(state.model, scale, state.damping, schedule.floor)
        move /= max(1.0, np.max(np.abs(move)) / schedule.clip)
        point = project(state.point + move * scale)
        promised = -(state.model.gradient + state.model.curvature @ (point - state.point) / 2) @ (
            point - state.point
        )
        if not schedule.tail and abs(promised) < schedule.tolerance:
            state = replace(state, converged=True)
            break

        model = _evaluate(linearise, point, number)
        if model.is_finite() and (schedule.tail or model.loss <= state.model.loss):
            state = replace(
                state, point=point, model=model, damping=max(state.damping / 4, schedule.damping)
            )
        else:
            state = replace(state, damping=max(8 * state.damping, 0.05))
        state = replace(
            state, trail=(*state.trail, state.point), losses=(*state.losses, state.model.loss)
        )
        if schedule.tail:
            state = replace(state, converged=_has_settled(state, schedule))
        on_step(state)
    return Minimum(
        np.mean(state.trail[-schedule.tail :], axis=0) if schedule.tail else state.point, state
    )


def covariance(curvature: np.ndarray) -> np.ndarray:
    """The inverse of a Fisher matrix.

    A direction without information gets a huge variance, not an exception.
    """
    unit = np.sqrt(np.maximum(np.diag(curvature), 1e-30))
    values, vectors = np.linalg.eigh(curvature / np.outer(unit, unit))
    return (vectors / np.maximum(values, 1e-12)) @ vectors.T / np.outer(unit, unit)


def _evaluate(
    linearise: Callable[[np.ndarray, int], Quadratic], point: np.ndarray, number: int
) -> Quadratic:
    loss, gradient, curvature = linearise(point, number)
    return Quadratic(float(loss), np.asarray(gradient, float), np.asarray(curvature, float))


def _damped_step(
    model: Quadratic, scale: np.ndarray | float, damping: float, floor: float
) -> np.ndarray:
    """In scaled coordinates."""
    unit = np.broadcast_to(scale, model.gradient.shape)
    matrix = model.curvature * np.outer(unit, unit)
    diagonal = np.diag(matrix)
    return -np.linalg.solve(
        matrix + np.diag(damping * diagonal + floor * np.median(diagonal) + 1e-12),
        model.gradient * unit,
    )


def _has_settled(state: State, schedule: Schedule) -> bool:
    """Whether the tail only wanders: its halves agree, and its mean is within `tolerance` per
    parameter of the truth.

    The scatter of the tail estimates the second. A tolerance of zero therefore runs every step.
    """
    if len(state.trail) <= max(schedule.tail, 3):
        return False
    tail = np.array(state.trail[-max(schedule.tail, 2) :])
    older, newer = np.array_split(tail, 2)

    def cost(offset: np.ndarray) -> float:
        return float(offset @ state.model.curvature @ offset) / (2 * len(offset))

    drift = cost(newer.mean(0) - older.mean(0)) / 4
    wander = np.mean([cost(point - tail.mean(0)) for point in tail]) / (len(tail) - 1)
    return bool(max(drift, wander) < schedule.tolerance)
