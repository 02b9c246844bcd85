"""One stage of a track fit: lay the event out, add the priors, and run the optimiser."""

from dataclasses import dataclass

import jax
import numpy as np

from lumigrad.detector.model import Detector
from lumigrad.geometry.vector import single
from lumigrad.inference.gauss_newton import Quadratic, Schedule, minimise
from lumigrad.tracking import hypothesis as place
from lumigrad.tracking import tuning
from lumigrad.tracking.apparatus import Apparatus
from lumigrad.tracking.direct import DirectModel, Forms, photons_of
from lumigrad.tracking.hypothesis import Hypothesis
from lumigrad.tracking.likelihood import (
    Background,
    Noise,
    Readings,
    Scene,
    Selection,
    joined_tracks,
    linearise,
)
from lumigrad.tracking.observed import Observed, crossing_ns, dark_per_ns
from lumigrad.tracking.selection import select

_LOG_ENERGY_PRIOR = 1.0
"""A pull towards the energy that the stage starts from.

It matters only for a track that leaves the detector.
"""


@dataclass(frozen=True)
class Stage:
    sensors: int | None
    """How many sensors with a hit stand for them all, or None for every one."""
    blur_rad: float
    blur_ns: float
    excess: float
    """Charges are given the variance mean + `excess` mean², for the light that no smooth model
    predicts.
    """
    fluctuating: bool
    steps: int
    tolerance: float


@dataclass(frozen=True, eq=False)
class Fit:
    hypothesis: Hypothesis
    loss: float
    gradient: np.ndarray
    curvature: np.ndarray
    """Over the parameters that are `free`."""
    free: np.ndarray
    fluctuating: bool
    indirect: Background
    history: tuple[tuple[float, Hypothesis], ...] = ()


def fit_stage(
    apparatus: Apparatus,
    observed: Observed,
    start: Hypothesis,
    indirect: Background,
    stage: Stage,
    before: Fit | None = None,
) -> Fit:
    """`before` is only for the history."""
    start, fluctuating = start.rebased(), stage.fluctuating and not apparatus.plain
    forms = apparatus.forms(start, fluctuating)
    selection = select(observed, apparatus.indirect_light.neighbours, stage.sensors)
    scene = build_scene(apparatus, observed, selection, start, forms, indirect, stage)
    free, scale, low, high = freedom(apparatus, start, forms, fluctuating)
    whole, depth_m = start.vector(), apparatus.detector.geometry.shape.depth_m

    def hypothesis_at(point: np.ndarray) -> Hypothesis:
        vector = whole.copy()
        vector[free] = point
        return start.at(vector)

    def model(point: np.ndarray, _: int) -> Quadratic:
        hypothesis = hypothesis_at(point)
        losses, gradient, curvature = (
            np.asarray(part, float)
            for part in linearise(
                apparatus.nodes(hypothesis, forms),
                scene,
                *single([hypothesis.haze, hypothesis.walk_ns]),
            )
        )
        prior = priors(hypothesis, forms)
        return Quadratic(
            losses.sum() + prior.loss,
            (gradient + prior.gradient)[free],
            (curvature + prior.curvature)[np.ix_(free, free)],
        )

    def bounded(point: np.ndarray) -> np.ndarray:
        point = point.clip(low, high)
        if not depth_m(point[None, place.VERTEX])[0] > 0:
            inward = np.outer(1 - np.geomspace(1e-4, 1, 40), point[place.VERTEX])
            point[place.VERTEX] = inward[np.argmax(depth_m(inward) > 0)]
        return point

    # A subset places the minimum only roughly, the more so the more sensors each of its members
    # stands for.
    tolerance = stage.tolerance * max(len(observed.lit) / (stage.sensors or np.inf), 1)
    schedule = Schedule(steps=stage.steps, tolerance=tolerance, clip=1.0, damping=1e-5)
    best = minimise(model, bounded(whole[free]), schedule, scale, bounded)
    history = tuple(zip(best.state.losses, map(hypothesis_at, best.state.trail), strict=True))
    history = before.history + history if before else history
    loss = best.state.model.loss if best.state.model.is_finite() else np.inf
    return Fit(
        hypothesis_at(best.point), loss, *best.state.model[1:], free, fluctuating, indirect, history
    )


def flat_indirect(apparatus: Apparatus, observed: Observed, hypothesis: Hypothesis) -> Background:
    """A stand-in until there is a track to trace rays from: a quarter of the charge, even in place
    and in time.
    """
    tracks = apparatus.nodes(hypothesis, apparatus.forms(hypothesis, fluctuating=False))
    photons = sum(photons_of(nodes) for nodes, _ in tracks)
    size = apparatus.targets.gain * apparatus.targets.radius_m**2
    charge_pe = 0.25 * observed.charge_pe.sum() * size / size.sum() / max(photons, 1.0)
    return Background(charge_pe, 0.1 * charge_pe, charge_pe / crossing_ns(apparatus.detector))


def dark_light(detector: Detector, observed: Observed) -> Background:
    """Dark noise, flat over the gate."""
    rate_per_ns = np.full(len(observed.usable), dark_per_ns(detector))
    opens_ns, closes_ns = observed.gate_ns
    return Background(
        rate_per_ns * (closes_ns - opens_ns),
        rate_per_ns * (observed.time_ns - opens_ns),
        rate_per_ns,
    )


def build_scene(
    model: DirectModel,
    observed: Observed,
    selection: Selection,
    start: Hypothesis,
    forms: Forms,
    indirect: Background,
    stage: Stage,
) -> Scene:
    sensors = model.detector.sensors
    spread_ns = np.hypot(float(sensors.transit_spread_ns), stage.blur_ns)
    couplings = [
        model.couple(nodes, cones, selection, spread_ns, stage.blur_rad)[0]
        for (nodes, _), cones in zip(model.nodes(start, forms), forms.cones, strict=True)
    ]
    readings = Readings(
        observed.charge_pe, observed.time_ns, indirect, dark_light(model.detector, observed)
    )
    spheres = model.targets.centre, model.targets.radius_m
    spheres, readings = jax.tree.map(
        lambda values: single(values)[selection.row], (spheres, readings)
    )
    dispersion = tuning.CHARGE_DISPERSION + float(sensors.charge_spread) ** 2
    return Scene(
        selection,
        spheres,
        readings,
        couplings[0] if len(couplings) == 1 else joined_tracks(couplings),
        np.concatenate([cones.cumulative for cones in forms.cones]),
        model.sightlines,
        Noise(*single([stage.excess, dispersion, tuning.OUTLIER_SHARE / np.ptp(observed.gate_ns)])),
    )


def freedom(
    model: DirectModel, start: Hypothesis, forms: Forms, fluctuating: bool
) -> tuple[np.ndarray, ...]:
    """The free parameters, the longest step of each, and their bounds."""
    half_m = model.detector.geometry.shape.half_size_m()
    stride_m = half_m.max() / 8
    # Tubes with no spread of charge are idealised ones, whose electronics have no walk either.
    walks = fluctuating and float(model.detector.sensors.charge_spread) > 0
    steps = [*[stride_m] * 3, 5 * stride_m, 0.5 * fluctuating, 2.0 * walks]
    columns = [np.array([steps, [*-half_m, -np.inf, -2, -np.inf], [*half_m, np.inf, 2, np.inf]])]
    for track, form in zip(start.tracks, forms.shapings, strict=True):
        scale, low, high = own = np.array([[0.0], [-np.inf], [np.inf]]).repeat(place.PER_TRACK, 1)
        scale[place.LOG_ENERGY], scale[place.TURN] = 0.4, 0.25
        low[place.LOG_ENERGY], high[place.LOG_ENERGY] = np.log(
            model.emitters[track.kind].energy_range_mev
        )
        if fluctuating:
            scale[place.TILTS] = scale[place.SHIFTS] = 3.0
        if (conversion_m := float(form.conversion_m)) > 0:
            scale[place.CONVERSION], low[place.CONVERSION] = 2 * conversion_m, 0.03 * conversion_m
        if track.kinked:
            scale[place.KINK_AT], scale[place.KINK_TURN], low[place.KINK_AT] = 0.5, 0.3, 0.0
        columns.append(own)
    scale, low, high = np.hstack(columns)
    free = np.flatnonzero(scale)
    return free, scale[free], low[free], high[free]


def priors(hypothesis: Hypothesis, forms: Forms) -> Quadratic:
    shared, values = np.zeros(place.SHARED), hypothesis.vector()[: place.SHARED]
    shared[[place.HAZE, place.WALK]] = tuning.HAZE_SPREAD**-2, tuning.WALK_SPREAD_NS**-2
    loss, gradients, weights = shared @ values**2 / 2, [shared * values], [shared]
    for track, form in zip(hypothesis.tracks, forms.shapings, strict=True):
        pull, weight = np.zeros((2, place.PER_TRACK))
        for part, tightness in ((place.TILTS, 1.0), (place.SHIFTS, tuning.SHIFT_WEIGHT)):
            pull[part], weight[part] = track.own[part], tightness
        pull[place.LOG_ENERGY] = track.own[place.LOG_ENERGY] - float(form.log_energy)
        weight[place.LOG_ENERGY] = _LOG_ENERGY_PRIOR**-2
        loss += weight @ pull**2 / 2
        gradient = weight * pull
        if (mean_m := float(form.conversion_m)) > 0:
            # The exponential law, as a density in the root of the distance: its mode then lies off
            # the bound at zero.
            ratio = track.own[place.CONVERSION] / mean_m
            loss += ratio - np.log(2 * ratio) / 2 - 0.5
            gradient[place.CONVERSION] = (1 - 0.5 / ratio) / mean_m
            weight[place.CONVERSION] = max(0.5 / ratio**2, 0.5) / mean_m**2
        gradients.append(gradient)
        weights.append(weight)
    return Quadratic(loss, np.concatenate(gradients), np.diag(np.concatenate(weights)))
