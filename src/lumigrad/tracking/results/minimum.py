"""The equations that hold at the minimum of a track fit, and their derivatives: see `slopes.py`."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lumigrad.detector.arrays import Arrays, arrays_of, with_arrays
from lumigrad.detector.model import Detector
from lumigrad.emission.track import TrackSource
from lumigrad.geometry.vector import compact, single
from lumigrad.likelihoods.event import Setting
from lumigrad.likelihoods.hypothesis import (
    OWN_PLACES,
    SHARED_PLACES,
    Own,
    Shared,
    by_track,
    named,
)
from lumigrad.likelihoods.loss import Loss, predicted_light
from lumigrad.likelihoods.model import LightModel, source_of
from lumigrad.likelihoods.nodes import (
    Emission,
    as_columns,
    emission_at,
    joined,
    photons_of,
    track_nodes,
    up_to_wall,
)
from lumigrad.likelihoods.observed import Observed
from lumigrad.programs import program
from lumigrad.tracking.results.summary import LEAST_BRIGHTNESS, brightness_equations
from lumigrad.tracking.stages.stage import Fit, lost_pe
from lumigrad.transport import quadrature
from lumigrad.transport.indirect import IndirectLight
from lumigrad.transport.quadrature import Nodes, Targets
from lumigrad.transport.tables import tabulate


class _Track(NamedTuple):
    """What stays fixed of one track."""

    source: TrackSource
    axes: Any
    leaves: Any
    """Whether its nodes end at the wall."""


class FittedEvent(NamedTuple):
    """What stays fixed of an event."""

    observed: Observed
    tracks: tuple[_Track, ...]
    fluctuating: Any


def laid_out(model: LightModel, observed: Observed, fit: Fit) -> FittedEvent:
    """In arrays whose shapes depend on the number of tracks alone, so that little is compiled."""
    hypothesis, tracks = fit.hypothesis, []
    for number, emission in enumerate(model.emissions(hypothesis, fit.fluctuating)):
        track = hypothesis.tracks[number]
        share = min(model.shining_share(track), float(emission.covered))
        source = source_of(hypothesis, number, model.emitters, share)
        leaves = np.bool_(emission.covered < 1)
        tracks.append(_Track(source, single(track.axes), leaves))
    background = observed.background or observed.even_light(0.0)
    observed = jax.tree.map(compact, observed._replace(background=background))
    return FittedEvent(observed, tuple(tracks), np.bool_(fit.fluctuating))


@program
def jacobians(
    setting: Setting, event: FittedEvent, start: Array, detector: Detector, wanted: Any
) -> tuple[Array, Arrays]:
    """The derivatives in θ and in η of the `_equations` that are `wanted`. The rest are 0."""

    def equations(vector: Array, values: Arrays) -> Array:
        varied = with_arrays(detector, values)
        nodes = _nodes(event, start, _emissions(event, start, varied), varied)
        sources = [track.source for track in event.tracks]
        lights = setting.indirect(varied, sources, nodes, jax.random.key(0))
        return _equations(setting, event, vector, varied, lights)

    arguments = start, arrays_of(detector)
    _, pull_back = jax.vjp(equations, *arguments)
    nothing = jax.tree.map(jnp.zeros_like, arguments)

    def derivatives(row: Array) -> tuple[Array, Arrays]:
        return jax.lax.cond(row.any(), pull_back, lambda _: nothing, row)

    return jax.lax.map(derivatives, jnp.diag(wanted.astype(float)))


def _equations(
    setting: Setting,
    event: FittedEvent,
    vector: Array,
    detector: Detector,
    lights: list[IndirectLight],
) -> Array:
    """g without the priors, and then what the total charge adds to each track's log energy."""
    emissions = _emissions(event, vector, detector)
    nodes = _nodes(event, vector, emissions, detector)
    tables, targets = tabulate(detector, setting.seen), Targets.of(detector, setting.seen)
    readings = setting.readings(detector, event.observed, lights, nodes)
    cones = joined([emission.cones for emission in emissions])
    columns = as_columns(joined(nodes))
    couplings = quadrature.couple(columns, cones, targets, tables)
    responses, usable = detector.sensors.responses, event.observed.usable

    def loss(vector: Array) -> Array:
        moved = as_columns(joined(_nodes(event, vector, emissions, detector)))
        shared = named(SHARED_PLACES, vector)
        light = predicted_light(moved, couplings, cones.cumulative, tables, readings, shared)
        losses = Loss(responses, event.observed.gate).each(readings.charge_pe, light)
        return jnp.sum(jnp.where(usable, losses, 0.0))

    # The factor on each track's light that matches the charge, as `fitted_tracks` finds it.
    indirect_pe = jnp.outer(jnp.stack(list(map(photons_of, nodes))), readings.indirect.charge_pe)
    light_pe = indirect_pe
    for kind, coupling in zip(columns, couplings, strict=True):
        by_node_pe, _ = quadrature.node_light(kind, coupling, cones.cumulative, targets.spheres)
        light_pe += by_node_pe.reshape(len(nodes), -1, len(usable)).sum(1)
    extra_pe = jnp.expm1(named(SHARED_PLACES, vector).log_indirect_scale) * indirect_pe.sum(0)
    dark_pe = readings.dark.charge_pe
    background_pe = dark_pe - lost_pe(responses, light_pe.sum(0) + dark_pe + extra_pe)
    charges = readings.charge_pe, usable
    normal, right = brightness_equations(responses, *charges, light_pe, background_pe)
    brightness = jnp.linalg.solve(normal + 1e-6 * jnp.eye(len(right)), right)
    brightness = jnp.maximum(brightness, LEAST_BRIGHTNESS)

    powers = jnp.array([emission.yield_power for emission in emissions])
    return jnp.concatenate([jax.grad(loss)(vector), jnp.log(brightness) / powers])


def _parameters(vector: Any) -> tuple[Shared, list[Own]]:
    return named(SHARED_PLACES, vector), [named(OWN_PLACES, row) for row in by_track(vector)]


def _emissions(event: FittedEvent, vector: Array, detector: Detector) -> list[Emission]:
    shared, owns = _parameters(vector)

    def of(track: _Track, own: Own) -> Emission:
        emitter, scintillator = track.source.emitter, detector.medium.scintillator
        whole = emission_at(emitter, own.log_energy, event.fluctuating, scintillator)
        inside = up_to_wall(whole, shared.vertex_m, track.axes[0], detector.geometry.shape)
        return jax.tree.map(lambda *both: jnp.where(track.leaves, *both), inside, whole)

    return list(map(of, event.tracks, owns))


def _nodes(
    event: FittedEvent, vector: Array, emissions: list[Emission], detector: Detector
) -> list[tuple[Nodes, ...]]:
    shared, owns = _parameters(vector)
    return [
        track_nodes(shared, own, track.axes, emission, detector.geometry.shape)
        for own, track, emission in zip(owns, event.tracks, emissions, strict=True)
    ]
