"""The errors that a fit would report, from its expected Fisher matrix.

No event is simulated, and no ray traced.

A fixed number of weighted probes stands for the sensors, so one compiled program serves every
detector, and the result is smooth in the detector's settings. Each probe counts twice, hit and not
hit, by the chance of either.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.spatial import KDTree

from lumigrad.detector.model import Detector
from lumigrad.emission.emitter import load_emitter
from lumigrad.emission.tables import Emitter
from lumigrad.geometry.frame import Frame
from lumigrad.particles import Particle
from lumigrad.tracking import fit
from lumigrad.tracking.direct import DirectModel, Forms
from lumigrad.tracking.hypothesis import Hypothesis, as_hypothesis
from lumigrad.tracking.likelihood import Background, linearise
from lumigrad.tracking.observed import Observed, crossing_ns, dark_per_ns, gate_of
from lumigrad.tracking.probes import PROBES, Probes, probes_about
from lumigrad.tracking.results.fits import TrackFit
from lumigrad.tracking.selection import in_blocks
from lumigrad.tracking.single import EXACT
from lumigrad.tracking.summary import fitted_light, fitted_tracks
from lumigrad.transport import quadrature
from lumigrad.transport.quadrature import Cones, Nodes, Targets
from lumigrad.transport.sightlines import Sightlines, sightlines_of
from lumigrad.transport.visibility import ideal_visibility

_QUANTILES = (np.arange(PROBES) + 0.5) * 2**0.5 % 1


def forecast(detector: Detector, particles: list[Particle]) -> list[TrackFit]:
    """The typical fit of each particle, alone in its event.

    Position errors are along the track and twice across.
    """
    emitters = {
        kind: load_emitter(kind).for_medium(detector.medium)
        for kind in {one.kind for one in particles}
    }
    sensors = KDTree(detector.geometry.positions_m())
    hypotheses = (
        as_hypothesis([replace(one, t0_ns=0.0)], emitters, detector.frame, 0.0) for one in particles
    )
    return [_typical_fit(detector, emitters, sensors, hypothesis) for hypothesis in hypotheses]


def _typical_fit(
    detector: Detector, emitters: Mapping[str, Emitter], sensors: KDTree, start: Hypothesis
) -> TrackFit:
    (track,) = start.tracks
    middle_m = float(
        np.mean(np.asarray(emitters[track.kind].fluctuating(track.energy_mev).centre_m))
    )
    origin_m = start.vertex_m + middle_m / 2 * track.direction
    inside = detector.geometry.shape.depth_m(origin_m) > 0
    probes = probes_about(detector, sensors, origin_m if inside else start.vertex_m, track.axes)
    twice = jax.tree.map(lambda column: np.tile(column, 2), probes.targets)
    seen = ideal_visibility(detector.geometry.shape.walled, probes.coverage)
    model = DirectModel(detector, emitters, twice, sightlines_of(detector, seen))
    forms = model.forms(start, fluctuating=True)
    observed, indirect, chance = _typical_event(model, probes, start, forms)

    rows = np.arange(PROBES)
    selection = in_blocks(
        2 * PROBES, (rows, probes.weight * chance), (PROBES + rows, probes.weight * (1 - chance))
    )
    scene = fit.build_scene(model, observed, selection, start, forms, indirect, EXACT)
    curvature = (
        np.asarray(linearise(model.nodes(start, forms), scene)[2], float)
        + fit.priors(start, forms).curvature
    )
    free = fit.freedom(model, start, forms, True)[0]

    # The energy comes from the total charge, for which each probe collects the light of all that it
    # stands for.
    once = np.concatenate([probes.weight, np.zeros(PROBES)])
    whole, summed = (
        model.with_gain(model.targets.gain * once),
        Background(*(once * part for part in indirect)),
    )
    typical = fit.Fit(start, 0.0, 0 * free, curvature[np.ix_(free, free)], free, True, summed)
    light = fitted_light(whole, observed, typical)
    observed = replace(observed, charge_pe=light.charge_pe, usable=once > 0)
    x, y, z = map(tuple, track.axes.T.tolist())
    return fitted_tracks(whole, observed, typical, light, Frame(axes=(x, y, z)))[0]


def _typical_event(
    model: DirectModel, probes: Probes, hypothesis: Hypothesis, forms: Forms
) -> tuple[Observed, Background, np.ndarray]:
    """Hits on the first copy of the probes, the indirect light, and each probe's chance of a hit.

    A hit has the mean charge of a hit there, and its time is one fixed quantile of the first
    arrival.
    """
    sensors, (light,) = model.detector.sensors, model.direct(hypothesis, forms)
    weight, size = probes.weight, model.targets.gain * model.targets.radius_m**2
    indirect_pe = (
        probes.indirect_ratio
        * size
        * (weight @ light.charge_pe[:PROBES])
        / (weight @ size[:PROBES] + 1e-30)
    )
    fade_ns, dark_rate = crossing_ns(model.detector) / 2, dark_per_ns(model.detector)
    opens_ns, closes_ns = gate_of(model.detector)
    # A fit's clock starts at the brightest moment, and this one at the vertex.
    gate_ns = (opens_ns, max(closes_ns, light.first_ns.max()))
    expected_pe = light.charge_pe + indirect_pe + dark_rate * np.ptp(gate_ns)
    chance = -np.expm1(-expected_pe)
    count = expected_pe / chance
    wanted_pe = expected_pe * (1 - np.tile(_QUANTILES, 2) ** (1 / count))

    def left(time_ns: np.ndarray) -> np.ndarray:
        return np.exp(-np.maximum(time_ns - light.first_ns, 0) / fade_ns)

    nodes = model.nodes(hypothesis, forms)[0][0]
    pulses = _pulses(
        nodes, forms.cones[0], model.targets, model.sightlines, sensors.transit_spread_ns
    )
    time_ns, step_ns = np.full(2 * PROBES, opens_ns), np.ptp(gate_ns)
    while (step_ns := step_ns / 2) > 0.003:
        trial_ns = time_ns + step_ns
        earlier_pe = np.asarray(_earlier_pe(pulses, np.float32(trial_ns), model.sightlines), float)
        earlier_pe += indirect_pe * (1 - left(trial_ns)) + dark_rate * (trial_ns - opens_ns)
        time_ns = np.where(earlier_pe < wanted_pe, trial_ns, time_ns)

    hit, everywhere = np.arange(2 * PROBES) < PROBES, np.ones(2 * PROBES, bool)
    rate = np.where(time_ns > light.first_ns, left(time_ns) / fade_ns, 0)
    indirect = Background(
        *(indirect_pe / max(light.photons, 1.0) * part for part in (1, 1 - left(time_ns), rate))
    )
    return (
        Observed(count * hit, time_ns * hit, everywhere, 0.0, gate_ns, 0),
        indirect,
        chance[:PROBES],
    )


@jax.jit
def _pulses(
    nodes: tuple[Nodes, ...], cones: Cones, targets: Targets, lines: Sightlines, spread_ns: Array
) -> list[Any]:
    columns = jax.tree.map(lambda column: column[:, None], nodes)
    couplings = [
        quadrature.cherenkov_coupling(columns[0], cones, targets, lines, spread_ns),
        *(quadrature.scintillation_coupling(glow, targets, lines) for glow in columns[1:]),
    ]
    return [
        (
            quadrature.pulses(kind, coupling, cones.cumulative, targets.centre, targets.radius_m),
            coupling,
        )
        for kind, coupling in zip(columns, couplings, strict=True)
    ]


@jax.jit
def _earlier_pe(pulses: list[Any], time_ns: Array, lines: Sightlines) -> Array:
    return sum(
        (quadrature.arrivals(light, coupling, time_ns, lines)[0] for light, coupling in pulses),
        jnp.zeros(()),
    )
