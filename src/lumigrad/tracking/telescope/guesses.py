"""Many guesses at once, in NumPy: how to make them, move them and tell them apart."""

from typing import Any

import numpy as np

from lumigrad.emission import energetic
from lumigrad.likelihoods.telescope import loss
from lumigrad.likelihoods.telescope.loss import Guess
from lumigrad.optics.medium import LIGHT_M_PER_NS
from lumigrad.tracking.telescope.scan import Solutions

PASSING, STARTING, CASCADE = np.array(
    [[1, 1, 1, 1, 1, 0, 0, 1, 0], [1, 1, 1, 1, 1, 1, 1, 1, 1], [1, 1, 1, 1, 1, 1, 0, 0, 1]], float
)
"""The parameters that each hypothesis frees."""
FAR_M = 2e4
"""A passing muon starts and ends this far away."""


def distinct(guesses: Guess, most: int) -> Guess:
    """The first ones that differ from all before them."""
    start = np.where(guesses.free[:, [loss.START]], guesses.vector[:, [loss.START]], 0)
    places_m = guesses.origin_m + start * guesses.axes[:, 0]
    return chosen_of(guesses, apart(np.hstack([guesses.axes[:, 0] / 0.05, places_m / 4]), most))


def apart(points: np.ndarray, most: int) -> list[int]:
    """The places of the first points that are more than 1 from all those chosen before."""
    chosen: list[int] = []
    is_left = np.ones(len(points), bool)
    while len(chosen) < most and is_left.any():
        chosen.append(int(np.argmax(is_left)))
        is_left &= np.sum((points - points[chosen[-1]]) ** 2, axis=1) > 1
    return chosen


def guesses_of(found: Solutions, free: np.ndarray, start: float, length: float) -> Guess:
    vector = np.zeros((len(found.loss), loss.SIZE))
    vector[:, loss.T0], vector[:, loss.START] = found.t0_ns, start
    vector[:, loss.LOG_LENGTH] = np.log(length)
    return Guess(
        vector,
        found.place_m,
        _axes(found.direction),
        np.tile(free, (len(vector), 1)),
        0 * found.loss,
    )


def _axes(direction: np.ndarray, across: np.ndarray | None = None) -> np.ndarray:
    """`axes_along` for many directions."""
    across = np.eye(3)[np.abs(direction).argmin(1)] if across is None else across
    third = np.cross(direction, across)
    axes = np.stack([direction, np.cross(third, direction), third], axis=1)
    return axes / np.linalg.norm(axes, axis=2, keepdims=True)


def chosen_of(guesses: Guess, chosen: Any) -> Guess:
    return Guess(*(column[chosen] for column in guesses))


def repeated(guesses: Guess, times: int) -> Guess:
    return chosen_of(guesses, np.repeat(np.arange(len(guesses.vector)), times))


def turned(guesses: Guess, rng: np.random.Generator, spread_rad: float) -> Guess:
    direction = guesses.axes[:, 0]
    return guesses._replace(axes=_axes(direction + rng.normal(0, spread_rad, direction.shape)))


def at_centre(guesses: Guess, density: float) -> Guess:
    """Counted from the middle of their cascades."""
    centre_m = energetic.shower_centre_m(guesses.vector[:, loss.LOG_CASCADE], density)
    return advanced(guesses, guesses.vector[:, loss.START] + centre_m)


def advanced(guesses: Guess, by_m: np.ndarray) -> Guess:
    """The same paths, counted from further along."""
    vector = guesses.vector.copy()
    vector[:, loss.T0] += by_m / LIGHT_M_PER_NS
    vector[:, loss.START] -= by_m
    return guesses._replace(
        vector=vector, origin_m=guesses.origin_m + by_m[:, None] * guesses.axes[:, 0]
    )


def rebased(guesses: Guess) -> Guess:
    """The same paths, with their origins and first axes on them."""
    vector, across = guesses.vector.copy(), guesses.axes[:, 1:]
    shift_m, turn = (
        np.einsum("gk,gkx->gx", vector[:, part], across) for part in (loss.ACROSS, loss.TURN)
    )
    vector[:, loss.ACROSS] = vector[:, loss.TURN] = 0
    axes = _axes(guesses.axes[:, 0] + turn, across[:, 0])
    return guesses._replace(vector=vector, origin_m=guesses.origin_m + shift_m, axes=axes)


def as_starting(guesses: Guess, lead_m: float = 0.0) -> Guess:
    """With every parameter free, and a muon that begins `lead_m` before its cascade."""
    count = len(guesses.vector)
    return guesses._replace(free=np.tile(STARTING, (count, 1)), lead_m=np.full(count, lead_m))
