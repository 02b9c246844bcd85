"""One stage of a track fit: lay the event out, add the priors, and run the optimiser."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jax import Array

from lumigrad.geometry.vector import single
from lumigrad.inference.gauss_newton import Quadratic, Schedule, minimise, summed
from lumigrad.likelihoods.anchored import AnchoredLoss
from lumigrad.likelihoods.direct import DirectModel
from lumigrad.likelihoods.hypothesis import SHARED_PLACES, Hypothesis
from lumigrad.likelihoods.linearise import Scene
from lumigrad.likelihoods.model import LightModel
from lumigrad.likelihoods.observed import Observed
from lumigrad.likelihoods.selection import Selection, core_and_rest, select
from lumigrad.likelihoods.tuning import CHARGE_EXCESS
from lumigrad.programs import minor_program
from lumigrad.sensors.channels import Responses
from lumigrad.sensors.response import ArrivalCounts
from lumigrad.tracking.stages.constraints import Priors, freedom
from lumigrad.transport.indirect import IndirectLight

_FULL_BLUR_M = 8.0
"""In a tank of less than this from centre to wall, times are blurred less in proportion."""


@minor_program
def lost_pe(responses: Responses, expected_pe: Array) -> Array:
    return responses.ask(lambda response: response.lost_pe(expected_pe))


@dataclass(frozen=True)
class Stage:
    """The defaults are those of the exact stage. Earlier ones are blurred, cheap and forgiving."""

    steps: int = 10
    tolerance: float = 0.1
    sensors: int | None = None
    """How many sensors with a hit stand for them all, or None for every one."""
    blur_rad: float = 0.0
    blur_ns: float = 0.0
    excess: float = CHARGE_EXCESS
    fluctuating: bool = True


@dataclass(frozen=True, eq=False)
class Fit:
    hypothesis: Hypothesis
    model: Quadratic
    """At the minimum, over the parameters that are `free`."""
    free: np.ndarray
    fluctuating: bool
    indirect: ArrivalCounts
    history: tuple[tuple[float, Hypothesis], ...] = ()
    traced: list[IndirectLight] | None = None
    """The rays behind `indirect`, if they were kept."""

    @property
    def loss(self) -> float:
        return self.model.loss if self.model.is_finite() else np.inf


def loss_of(fit: Fit) -> float:
    return fit.loss


def fit_stage(
    model: LightModel,
    observed: Observed,
    start: Hypothesis,
    indirect: ArrivalCounts,
    stage: Stage,
    before: Fit | None = None,
) -> Fit:
    """`indirect` is per photon emitted. `before` only hands on its history and its rays."""
    start = start.with_tracks(*(track.rebased() for track in start.tracks))
    is_entering = start.tracks[0].entering
    if is_entering:
        start = start.advanced(model.to_wall_m(start)[0])
    fluctuating = stage.fluctuating and not model.plain
    emissions = model.emissions(start, fluctuating)
    half_m = model.half_size_m.min()
    blur = stage.blur_rad, stage.blur_ns * min(half_m / _FULL_BLUR_M, 1)

    def scenes(selection: Selection) -> list[Scene]:
        return model.scenes(observed, selection, start, emissions, indirect, stage.excess, blur)

    if stage.sensors:
        of_hits = AnchoredLoss(scenes(select(observed, model.neighbours, stage.sensors)))
    else:
        of_hits = AnchoredLoss(*map(scenes, core_and_rest(observed, model.neighbours)))
    free, longest_step, lowest, highest = freedom(model, start, fluctuating)
    priors, first = Priors(start, emissions), start.vector()

    def vector_at(point: np.ndarray) -> np.ndarray:
        vector = first.copy()
        vector[free] = point
        return vector

    visited = {}

    def quadratic(point: np.ndarray, _: int) -> Quadratic:
        vector = vector_at(point)
        hypothesis = start if np.array_equal(vector, first) else start.at(vector)
        visited[point.tobytes()] = hypothesis
        data = of_hits(model.nodes(hypothesis, emissions), vector)
        loss, gradient, curvature = summed([data, priors(vector)])
        return Quadratic(loss, gradient[free], curvature[free][:, free])

    def bounded(point: np.ndarray) -> np.ndarray:
        point = point.clip(lowest, highest)
        vertex_m, depth_m = point[SHARED_PLACES.vertex_m], model.depth_m
        if not (is_entering or depth_m(vertex_m[None])[0] > 0):
            inward_m = np.outer(1 - np.geomspace(1e-4, 1, 40), vertex_m)
            vertex_m[:] = inward_m[np.argmax(depth_m(inward_m) > 0)]
        return point

    # A subset places the minimum only roughly, the more so the more sensors each one stands for.
    thinning = max(len(observed.lit) / (stage.sensors or np.inf), 1)
    tolerance = stage.tolerance * thinning
    schedule = Schedule(stage.steps, tolerance=tolerance, clip=1.0, damping=1e-5, secants=4)
    _, state = minimise(quadratic, bounded(first[free]), schedule, longest_step, bounded)
    trail = [visited[point.tobytes()] for point in state.trail]
    history = (before.history if before else ()) + tuple(zip(state.losses, trail, strict=True))
    traced = before.traced if before and before.indirect is indirect else None
    return Fit(trail[-1], state.model, free, fluctuating, indirect, history, traced)


class Prediction(NamedTuple):
    """The mean charge that each sensor records."""

    by_track: np.ndarray
    """(tracks, sensors), each with its share of the indirect light."""
    background_pe: np.ndarray
    """Dark noise and other flashes, less all the charge that stays below the threshold."""
    extra_pe: np.ndarray | float = 0.0
    """The indirect light that the fit found beyond the expected."""

    @staticmethod
    def of(
        responses: Responses,
        by_track: np.ndarray,
        dark_pe: np.ndarray,
        extra_pe: np.ndarray | float = 0.0,
    ) -> "Prediction":
        unrecorded_pe = lost_pe(responses, single(by_track.sum(0) + dark_pe + extra_pe))
        return Prediction(by_track, dark_pe - np.asarray(unrecorded_pe), extra_pe)

    @property
    def charge_pe(self) -> np.ndarray:
        return self.by_track.sum(0) + self.background_pe + self.extra_pe


def fitted_light(model: DirectModel, observed: Observed, fit: Fit) -> Prediction:
    hypothesis = fit.hypothesis
    emissions = model.emissions(hypothesis, fit.fluctuating)
    direct_pe = np.array([light.charge_pe for light in model.direct(hypothesis, emissions)])
    indirect_pe = np.outer(model.emitted(hypothesis, emissions)[0], fit.indirect.charge_pe)
    extra_pe = np.expm1(hypothesis.shared.log_indirect_scale) * indirect_pe.sum(0)
    dark_pe = model.background(observed).charge_pe
    return Prediction.of(model.responses, direct_pe + indirect_pe, dark_pe, extra_pe)
