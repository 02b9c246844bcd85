"""How the tracks of a finished fit follow the detector, by implicit differentiation.

A fit ends where the gradient g of its loss in the tracks' parameters θ is zero, and then reports
some numbers y(θ, η), in a detector with the values η. Since g stays zero as η changes,

    dy/dη = ∂y/∂η - ∂y/∂θ (∂g/∂θ)⁻¹ ∂g/∂η.

θ holds the fluctuations and the nuisances too, and g their priors. ∂g/∂θ is the true derivative,
and not the Fisher matrix, which is off by up to a factor of three for real tracks. It includes what
a fit holds fixed for a stage and then renews: the emission, the couplings and the first light.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from lumigrad.detector.arrays import Arrays
from lumigrad.geometry.frame import Frame
from lumigrad.geometry.vector import single
from lumigrad.inference.gauss_newton import covariance
from lumigrad.likelihoods.event import Setting
from lumigrad.likelihoods.hypothesis import (
    heading,
)
from lumigrad.likelihoods.model import LightModel
from lumigrad.likelihoods.observed import Observed
from lumigrad.particles import Particle
from lumigrad.tracking.results.minimum import jacobians, laid_out
from lumigrad.tracking.stages.constraints import Priors
from lumigrad.tracking.stages.stage import Fit

_FLATTEST = 0.05
"""No direction is taken to have less than this share of the curvature of the Fisher matrix."""


class _Reported(NamedTuple):
    """The numbers y, in the tank's frame. The last two have a row for each track."""

    vertex_m: Any
    t0_ns: Any
    log_energy: Any
    turn: Any

    @staticmethod
    def of(vector: Any) -> "_Reported":
        own = vector[4:].reshape(-1, 3)
        return _Reported(vector[:3], vector[3], own[:, 0], own[:, 1:])

    def vector(self) -> np.ndarray:
        own = np.column_stack([self.log_energy, self.turn])
        return np.concatenate([self.vertex_m, [self.t0_ns], own.ravel()])


@dataclass(frozen=True, eq=False)
class TrackSlopes:
    """An event's fitted tracks, and their first derivatives in the detector."""

    particles: tuple[Particle, ...]
    slopes: Arrays
    """dy/dη, with the numbers y on a first axis."""
    numbers: Sequence[int]
    """The place of each particle among the fit's tracks."""
    across: np.ndarray
    """(particles, 2, 3) the unit vectors along which each `turn` counts, in the user's frame."""
    frame: Frame

    def shift(self, change: Arrays) -> Array:
        """Of the numbers y, for the `changes` of a detector."""
        return _contracted(self.slopes, change)

    def shifted(self, shift: Any) -> tuple[Particle, ...]:
        """The particles after a `shift`. For NumPy or JAX arrays."""
        xp = shift.__array_namespace__()
        by = _Reported.of(shift)
        moved_m = (by.vertex_m[:, None] * np.array(self.frame.axes)).sum(0)

        def moved(one: Particle, number: int, across: np.ndarray) -> Particle:
            return Particle(
                kind=one.kind,
                energy_mev=one.energy_mev * xp.exp(by.log_energy[number]),
                position_m=tuple(np.array(one.position_m) + moved_m),
                direction=tuple(heading(np.array([one.direction, *across]), by.turn[number])),
                t0_ns=one.t0_ns + by.t0_ns,
            )

        return tuple(map(moved, self.particles, self.numbers, self.across))


@jax.jit
def _contracted(slopes: Arrays, change: Arrays) -> Any:
    terms = (slopes[name] * change[name] for name in slopes)
    return sum(term.reshape(len(term), -1).sum(1) for term in terms)


def track_slopes(
    model: LightModel,
    setting: Setting,
    observed: Observed,
    fit: Fit,
    particles: Sequence[Particle],
    frame: Frame,
) -> TrackSlopes:
    """`particles` are what was reported of the `fit`. `setting` is that of the model's detector."""
    start = fit.hypothesis.with_tracks(*(track.rebased() for track in fit.hypothesis.tracks))
    fit = replace(fit, hypothesis=start)
    directions = frame.direction_to_user([track.direction for track in start.tracks])
    numbers = [int(np.argmax(directions @ one.direction)) for one in particles]
    # An energy that is not the hypothesis's own has been rescaled to match the total charge.
    is_rescaled = np.zeros(len(directions), bool)
    for number, one in zip(numbers, particles, strict=True):
        is_rescaled[number] = one.energy_mev != start.tracks[number].energy_mev

    wanted = np.append(np.isin(np.arange(len(start.vector())), fit.free), is_rescaled)
    event, vector = laid_out(model, observed, fit), single(start.vector())
    by_vector, by_values = jacobians(setting, event, vector, model.detector, wanted)
    weights = single(_weights(model, fit, np.asarray(by_vector, float)))
    slopes = {name: np.tensordot(weights, rows, 1) for name, rows in by_values.items()}
    across = frame.direction_to_user([start.tracks[number].axes[1:] for number in numbers])
    return TrackSlopes(tuple(particles), slopes, numbers, across, frame)


def _weights(model: LightModel, fit: Fit, by_vector: np.ndarray) -> np.ndarray:
    """The matrix that takes a change of the rows of `jacobians` to that of y in a new fit."""
    start, vector = fit.hypothesis, fit.hypothesis.vector()

    def differences(function: Callable[[np.ndarray], np.ndarray], step: float) -> np.ndarray:
        nearby = [function(vector + move) for move in step * np.eye(len(vector))]
        return (nearby - function(vector)).T / step

    def reported(vector: np.ndarray) -> np.ndarray:
        at = start.at(vector)
        shared = at.advanced(model.to_wall_m(at)[0] if at.tracks[0].entering else 0).shared
        owns = [(track.own.log_energy, track.own.turn) for track in at.tracks]
        return _Reported(shared.vertex_m, shared.t0_ns, *zip(*owns, strict=True)).vector()

    # The priors' own curvature has floors that steady a fit's steps, so their gradient is asked.
    priors = Priors(start, model.emissions(start, fit.fluctuating))
    of_gradient, of_rescaling = np.split(by_vector, [len(vector)])
    of_gradient = of_gradient + differences(lambda at: priors(at).gradient, 1e-6)
    of_reported = differences(reported, 1e-2)
    rescales = np.eye(len(of_reported))[_Reported.of(np.arange(len(of_reported))).log_energy].T
    of_reported += rescales @ of_rescaling

    # Each column moves θ by one standard deviation, and in their terms the Fisher matrix is 1.
    moves = np.zeros((len(vector), len(fit.free)))
    moves[fit.free] = np.linalg.cholesky(covariance(fit.model.curvature))
    left, curvatures, right = np.linalg.svd(moves.T @ of_gradient @ moves)
    inverse = moves @ (right.T / np.maximum(curvatures, _FLATTEST)) @ left.T @ moves.T
    return np.hstack([-of_reported @ inverse, rescales])
