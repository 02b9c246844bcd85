"""The damped Gauss-Newton optimiser. It sees a loss only through its local quadratic model."""

from collections import deque
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from statistics import median
from typing import Any, NamedTuple, TypeVar

import numpy as np

Terms = TypeVar("Terms", bound=tuple)


_FLATTEST = 0.2
"""One secant lowers the curvature along it to no less than this share."""


class Secant(NamedTuple):
    """A step, and the change in the gradient along it."""

    step: np.ndarray
    change: np.ndarray


class Quadratic(NamedTuple):
    """A loss at one point, its gradient and its Gauss-Newton matrix: the paper's Eqs. 34 and 35."""

    loss: float
    gradient: np.ndarray
    curvature: np.ndarray

    def is_finite(self) -> bool:
        return all(np.isfinite(part).all() for part in self)

    def decrease(self, step: np.ndarray) -> float:
        """How much this model says that the loss falls along a step."""
        return -(self.gradient + self.curvature @ step / 2) @ step

    def moved(self, step: np.ndarray) -> "Quadratic":
        """The same model, about a point that is a step away."""
        gradient = self.gradient + self.curvature @ step
        return Quadratic(self.loss - self.decrease(step), gradient, self.curvature)

    def corrected(self, secants: Iterable[Secant]) -> "Quadratic":
        """With the curvature that was found along some steps: BFGS updates, with Powell's damping.

        A Fisher matrix is the curvature only where the model holds, and steps fall short elsewhere.
        """
        curvature = self.curvature
        for step, change in secants:
            expected = curvature @ step
            supposed, found = step @ expected, step @ change
            if supposed <= 0:
                continue
            if found < _FLATTEST * supposed:
                share = (1 - _FLATTEST) * supposed / (supposed - found)
                change = share * change + (1 - share) * expected
            curvature = curvature - expected[:, None] * (expected / supposed)
            curvature += change[:, None] * (change / (step @ change))
        return self._replace(curvature=curvature)


def summed(parts: Sequence[Terms]) -> Terms:
    """The sum, field by field, of some named tuples such as `Quadratic`."""
    totals: list[Any] = [sum(field) for field in zip(*parts, strict=True)]
    return type(parts[0])(*totals)


@dataclass(frozen=True)
class Schedule:
    """How `minimise` steps, and when it stops."""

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
    secants: int = 0
    """How many of the last steps of an exact loss correct its Gauss-Newton matrix."""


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
    With a `tail` in the schedule, the answer is the mean of the paper's Eq. 40.
    """
    if isinstance(start, State):
        state = start
    else:
        model = _evaluate(linearise, start, 0)
        state = State(start, model, schedule.damping, (start,), (model.loss,))
        on_step(state)

    secants: deque[Secant] = deque(maxlen=schedule.secants)
    while len(state.trail) < schedule.steps and state.model.is_finite() and not state.converged:
        local = state.model.corrected(secants)
        point = project(state.point + _step(replace(state, model=local), schedule, scale))
        promised = local.decrease(point - state.point)
        if not schedule.tail and abs(promised) < schedule.tolerance:
            state = replace(state, converged=True)
            break
        model = _evaluate(linearise, point, len(state.trail))
        if model.is_finite():
            secants.append(Secant(point - state.point, model.gradient - state.model.gradient))
        state = _after_trial(state, point, model, schedule)
        on_step(state)

    best = np.mean(state.trail[-schedule.tail :], axis=0) if schedule.tail else state.point
    return Minimum(best, state)


def covariance(curvature: np.ndarray) -> np.ndarray:
    """The inverse of a Fisher matrix, which by the paper's Eq. 36 is the covariance of the fit.

    A direction without information gets a huge variance, not an exception.
    """
    unit = np.sqrt(np.maximum(np.diag(curvature), 1e-30))
    units = np.outer(unit, unit)
    values, vectors = np.linalg.eigh(curvature / units)
    return (vectors / np.maximum(values, 1e-12)) @ vectors.T / units


def _evaluate(
    linearise: Callable[[np.ndarray, int], Quadratic], point: np.ndarray, number: int
) -> Quadratic:
    loss, gradient, curvature = linearise(point, number)
    return Quadratic(float(loss), np.asarray(gradient, float), np.asarray(curvature, float))


def _step(state: State, schedule: Schedule, scale: np.ndarray | float) -> np.ndarray:
    """The Gauss-Newton step from a state, which is damped and clipped in units of `scale`."""
    unit = scale * np.ones(len(state.point))
    matrix = state.model.curvature * unit * unit[:, None]
    diagonal = matrix.diagonal()
    damping = state.damping * diagonal + schedule.floor * median(diagonal.tolist()) + 1e-12
    first, last = schedule.gain
    gain = first + (last - first) * min((len(state.trail) - 1) / max(schedule.steps - 2, 1), 1)
    step = -gain * np.linalg.solve(matrix + np.diag(damping), state.model.gradient * unit)
    return step / max(1.0, np.max(np.abs(step)) / schedule.clip) * scale


def _after_trial(state: State, point: np.ndarray, model: Quadratic, schedule: Schedule) -> State:
    """Accept a trial point and relax the damping, or stay and raise the damping."""
    if model.is_finite() and (schedule.tail or model.loss <= state.model.loss):
        damping = max(state.damping / 4, schedule.damping)
    else:
        point, model = state.point, state.model
        damping = max(8 * state.damping, 0.05)
    state = State(point, model, damping, (*state.trail, point), (*state.losses, model.loss))
    return replace(state, converged=bool(schedule.tail) and _has_settled(state, schedule))


def _has_settled(state: State, schedule: Schedule) -> bool:
    """Whether the last iterates of a Monte Carlo fit only wander about the minimum.

    Their two halves must agree, and their scatter must put their mean within `tolerance` per
    parameter of the least loss. A tolerance of zero therefore runs every step.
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
