"""The errors of a typical fit, from the Fisher matrix of the likelihood. No ray is traced.

A fixed number of weighted points stands for the sensors, so one compiled program serves every
detector, and the result is smooth in the detector's settings. Each point counts twice, hit and not
hit, by the chance of either.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jax import Array
from scipy.spatial import KDTree

from lumigrad.detector.model import Detector
from lumigrad.emission.emitter import load_emitter
from lumigrad.emission.tables import Emitter
from lumigrad.geometry.frame import Frame
from lumigrad.geometry.vector import single
from lumigrad.inference.gauss_newton import Quadratic
from lumigrad.jax_modes import usual_modes
from lumigrad.likelihoods.direct import DirectModel
from lumigrad.likelihoods.hypothesis import Hypothesis, as_vector
from lumigrad.likelihoods.linearise import linearise
from lumigrad.likelihoods.nodes import as_columns
from lumigrad.likelihoods.observed import Observed, dark_per_ns, gate_of
from lumigrad.likelihoods.selection import in_blocks
from lumigrad.likelihoods.tuning import CHARGE_EXCESS
from lumigrad.particles import Particle
from lumigrad.sensors.channels import Responses
from lumigrad.sensors.response import ArrivalCounts
from lumigrad.tracking.forecast.points import POINTS, SamplePoints, points_about
from lumigrad.tracking.results.fits import TrackFit
from lumigrad.tracking.results.summary import fitted_tracks
from lumigrad.tracking.stages.constraints import Priors, freedom
from lumigrad.tracking.stages.stage import Fit, Prediction, fitted_light
from lumigrad.transport import quadrature
from lumigrad.transport.quadrature import Cones, Nodes, Targets
from lumigrad.transport.tables import Tables, tabulate
from lumigrad.transport.visibility import ideal_visibility

_HIT, _UNHIT = np.arange(2 * POINTS).reshape(2, POINTS)
_QUANTILES = np.tile((np.arange(POINTS) + 0.5) * 2**0.5 % 1, 2)
_couple = jax.jit(quadrature.couple)
_log_prob_no_hit = jax.jit(lambda response, expected_pe: response.log_prob_no_hit(expected_pe))


@usual_modes()
def forecast(detector: Detector, particles: list[Particle]) -> list[TrackFit]:
    """The typical fit of each particle, alone in its event.

    Position errors are along the track and twice across.
    """
    detector = replace(detector, sensors=detector.sensors.all_alike())
    kinds = {one.kind for one in particles}
    detector.require_one_volume("a forecast")
    emitters = {kind: load_emitter(kind).for_medium(detector.medium) for kind in kinds}
    sensors = KDTree(detector.geometry.positions_m())
    starts = (
        Hypothesis.of([replace(one, t0_ns=0.0)], emitters, detector.frame, 0) for one in particles
    )
    return [_typical_fit(detector, emitters, sensors, start) for start in starts]


def _typical_fit(
    detector: Detector, emitters: Mapping[str, Emitter], sensors: KDTree, start: Hypothesis
) -> TrackFit:
    (track,), shape = start.tracks, detector.geometry.shape
    centres_m = np.asarray(emitters[track.kind].fluctuating(track.energy_mev).centre_m)
    origin_m = start.advanced(centres_m.mean() / 2).shared.vertex_m
    if not shape.depth_m(origin_m) > 0:
        origin_m = start.shared.vertex_m
    points = points_about(detector, sensors, origin_m, track.axes)
    twice = jax.tree.map(lambda column: np.tile(column, 2), points.targets)
    tables = tabulate(detector, ideal_visibility(detector, points.coverage))
    model = DirectModel(detector, emitters, twice, tables)

    emissions = model.emissions(start, fluctuating=True)
    observed, indirect, chance = _typical_event(model, points, start)
    hit, unhit = (_HIT, points.weight * chance), (_UNHIT, points.weight * (1 - chance))
    selection = in_blocks(hit, unhit)
    scenes = model.scenes(observed, selection, start, emissions, indirect, CHARGE_EXCESS)
    fisher = linearise(model.nodes(start, emissions), as_vector(start.shared), scenes).curvature
    curvature = fisher + Priors(start, emissions)(start.vector()).curvature
    free = freedom(model, start, fluctuating=True).free
    minimum = Quadratic(0.0, 0 * free, curvature[np.ix_(free, free)])
    typical = Fit(start, minimum, free, True, indirect)

    # The energy comes from the total charge, so each point collects that of all it stands for.
    once = np.append(points.weight, np.zeros(POINTS))
    light = Prediction(*(once * part for part in fitted_light(model, observed, typical)))
    observed = observed._replace(charge_pe=light.charge_pe, usable=once > 0)
    x, y, z = map(tuple, track.axes.T.tolist())
    return fitted_tracks(model, observed, typical, light, Frame(axes=(x, y, z)))[0]


def _typical_event(
    model: DirectModel, points: SamplePoints, hypothesis: Hypothesis
) -> tuple[Observed, ArrivalCounts, np.ndarray]:
    """Hits on the first copy of the points, the indirect light, and each point's chance of a hit.

    A hit has the mean charge of a hit there, and its time is one fixed quantile of the first
    arrival. Indirect light is the same per area everywhere, and fades exponentially.
    """
    emissions = model.emissions(hypothesis, fluctuating=True)
    (light,) = model.direct(hypothesis, emissions)
    size = model.targets.efficiency * model.targets.spheres.radius_m**2
    flux = points.weight @ light.charge_pe[_HIT] / (points.weight @ size[_HIT] + 1e-30)
    indirect_pe = points.indirect_ratio * flux * size
    fade_ns = model.crossing_ns / 2

    def indirect_at(time_ns: np.ndarray) -> ArrivalCounts:
        wait_ns = time_ns - light.first_ns
        later_pe = indirect_pe * np.exp(-np.maximum(wait_ns, 0) / fade_ns)
        return ArrivalCounts(
            indirect_pe, indirect_pe - later_pe, (wait_ns > 0) * later_pe / fade_ns
        )

    # A fit's clock starts at the brightest moment, and this one at the vertex.
    gate = gate_of(model.detector)
    gate = gate._replace(closes_ns=max(gate.closes_ns, light.first_ns.max()))
    dark_rate = float(dark_per_ns(model.detector.sensors))
    expected_pe = light.charge_pe + indirect_pe + dark_rate * gate.width_ns
    chance = -np.expm1(
        np.asarray(_log_prob_no_hit(model.tables.response, single(expected_pe)), float)
    )
    count = expected_pe / -np.expm1(-expected_pe)
    wanted_pe = expected_pe * (1 - _QUANTILES ** (1 / count))

    # Bisection finds the time before which that much light is expected.
    nodes, cones = as_columns(model.nodes(hypothesis, emissions)[0].nodes), emissions[0].cones
    couplings = _couple(nodes, cones, model.targets, model.tables)
    time_ns, step_ns = np.full(2 * POINTS, gate.opens_ns), gate.width_ns
    while (step_ns := step_ns / 2) > 0.003:
        trial_ns = time_ns + step_ns
        direct_pe = earlier_pe(
            nodes, couplings, cones, model.targets, model.tables, single(trial_ns)
        )
        other_pe = indirect_at(trial_ns).earlier_pe + dark_rate * (trial_ns - gate.opens_ns)
        time_ns = np.where(np.asarray(direct_pe) + other_pe < wanted_pe, trial_ns, time_ns)

    photons = max(model.emitted(hypothesis, emissions)[0].sum(), 1.0)
    indirect = ArrivalCounts(*(part / photons for part in indirect_at(time_ns)))
    count[_UNHIT] = 0
    observed = Observed(count, time_ns, 0.0, np.ones(2 * POINTS, bool), 0.0, gate)
    return observed, indirect, chance[_HIT]


@jax.jit
def earlier_pe(
    nodes: tuple[Nodes, ...],
    couplings: Any,
    cones: Cones,
    targets: Targets,
    tables: Tables,
    time_ns: Array,
) -> Any:
    """The direct light that each target records before its time."""
    total_pe, responses = 0.0, Responses(tables.responses)
    for kind, coupling in zip(nodes, couplings, strict=True):
        light = quadrature.node_light(kind, coupling, cones.cumulative, targets.spheres)
        total_pe += quadrature.arrivals(
            light, coupling, responses, tables.decay, time_ns
        ).earlier_pe
    return total_pe
