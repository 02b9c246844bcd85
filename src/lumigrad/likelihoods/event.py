"""The likelihood of one event, as a function of the detector and the particles."""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lumigrad.detector.model import Detector
from lumigrad.emission.tables import Emitter
from lumigrad.emission.track import TrackSource
from lumigrad.errors import InputError, unknown
from lumigrad.geometry.frame import Frame
from lumigrad.geometry.vector import Vec
from lumigrad.jax_modes import usual_modes
from lumigrad.likelihoods.hypothesis import Own, Shared
from lumigrad.likelihoods.loss import Loss, Readings, predicted_light, total_light
from lumigrad.likelihoods.nodes import as_columns, emission_at, joined, photons_of, track_nodes
from lumigrad.likelihoods.observed import Observed, dark_per_ns, observe
from lumigrad.particles import EMITTING, Particle
from lumigrad.sensors.hits import Hits
from lumigrad.sensors.response import ArrivalCounts
from lumigrad.transport import quadrature
from lumigrad.transport.expected import Tracing
from lumigrad.transport.indirect import IndirectLight, IndirectTracer
from lumigrad.transport.planning import repeatable_tracing
from lumigrad.transport.quadrature import Cones, Nodes, Spheres, Targets
from lumigrad.transport.tables import Tables, tabulate
from lumigrad.transport.visibility import Visibility, visibility


@usual_modes()
def likelihood(
    detector: Detector, hits: Hits, particles: Sequence[Particle]
) -> Callable[[Detector, Sequence[Particle]], Array]:
    """Lay one event out near these particles, and return its loss `nll(detector, particles)`.

    That is the loss which `reconstruct` minimises, for tracks that do not fluctuate. It is a
    scalar, for `jit`, `grad` and `vmap` in both arguments. The kinds of the particles have to stay
    as they are here, and so has the geometry but for `Detector.with_positions`. The pattern of the
    indirect light follows the detector's optics, and stays that of the tracks and the positions
    given here, as do the shadows that sensors cast on each other.
    """
    if not isinstance(detector, Detector) or not isinstance(hits, Hits):
        found = f"{type(detector).__name__} and {type(hits).__name__}"
        raise InputError(f"expected a Detector and an event's Hits, but found {found}")
    require_known(particles)
    observed = observe(hits, detector)
    early_ns = observed.origin_ns - min(one.t0_ns for one in particles)
    if len(observed.lit) and abs(early_ns) > observed.gate.width_ns:
        raise InputError(
            f"the hits come at about {observed.origin_ns:.0f} ns, {abs(early_ns):.0f} ns from the "
            "particles' start; give t0 on the clock of the hits"
        )
    setting = Setting.of(detector, *repeatable_tracing(detector.centred()))
    event = KnownEvent.of(detector, observed, particles)
    kinds = [one.kind for one in particles]

    @usual_modes()
    def nll(varied: Detector, particles: Sequence[Particle]) -> Array:
        found = [one.kind for one in particles]
        if found != kinds or len(varied.geometry) != len(detector.geometry):
            raise InputError(
                f"this likelihood is for {len(detector.geometry)} sensors and the particles "
                f"{kinds}, not {len(varied.geometry)} and {found}; make another for those"
            )
        tracks = _in_tank(particles, detector.frame, observed.origin_ns)
        return _total_loss(setting, event, varied.centred(), tracks)

    return nll


def require_known(particles: Sequence[Particle]) -> None:
    """Refuse particles whose light cannot be predicted."""
    if isinstance(particles, Particle):
        raise InputError("expected a tuple of particles, but found one Particle; write (particle,)")
    numbers = [(one.t0_ns, *one.position_m, *one.direction) for one in particles]
    has_directions = all(np.any(one.direction) for one in particles)
    if not numbers or not np.isfinite(numbers).all() or not has_directions:
        raise InputError(
            "its tracks are not known; give at least one particle, with a vertex, direction and t0"
        )
    for one in particles:
        if one.kind not in EMITTING:
            raise unknown("particle", one.kind, EMITTING)


class Setting(eqx.Module):
    """What follows from a detector's geometry, and serves any of its events."""

    seen: Visibility
    tracer: IndirectTracer
    guide: Detector | None
    """See `trace_guided`."""
    reference: Tables
    spheres: Spheres
    """Indirect delays are binned from the first light that these two give, so none changes bins."""

    @staticmethod
    def of(detector: Detector, tracing: Tracing, guide: Detector | None = None) -> "Setting":
        detector.require_one_volume("the likelihood of tracks")
        seen = jax.device_put(visibility(detector))
        tracer = IndirectTracer.of(detector.geometry, tracing)
        reference = tabulate(guide or detector, seen)
        return Setting(seen, tracer, guide, reference, Targets.of(detector, seen).spheres)

    def indirect(
        self,
        detector: Detector,
        sources: Sequence[TrackSource],
        nodes: Sequence[tuple[Nodes, ...]],
        key: Array,
    ) -> list[IndirectLight]:
        """Of some tracks, given as rays and as nodes, for each photon that they all emit."""
        photons = jnp.maximum(sum(map(photons_of, nodes)), 1)
        lights = []
        for number, (source, own) in enumerate(zip(sources, nodes, strict=True)):
            first_ns = quadrature.first_light_ns(own[0], self.spheres, self.reference)
            own_key = jax.random.fold_in(key, number)
            light = self.tracer.light(detector, self.guide, source, first_ns, own_key)
            lights.append(light._replace(charge_pe=light.charge_pe / photons))
        return lights

    def readings(
        self,
        detector: Detector,
        observed: Observed,
        lights: Sequence[IndirectLight],
        nodes: Sequence[tuple[Nodes, ...]],
    ) -> Readings:
        """The hits as this detector reads them, with that light and the background at their times.

        If sensors or nodes have moved, the light's delays count from their new first light.
        """
        observed = observed.read_with(detector.sensors)
        spheres, response = Targets.of(detector, self.seen).spheres, detector.sensors.response
        parts = []
        for light, own in zip(lights, nodes, strict=True):
            first_ns = quadrature.first_light_ns(own[0], spheres, self.reference)
            moved = light._replace(first_ns=first_ns)
            parts.append(self.tracer.arrivals(moved, observed.time_ns, response))
        dark = observed.even_light(dark_per_ns(detector.sensors))
        if observed.background is not None:
            dark = total_light(dark, observed.background)
        return Readings(spheres, observed.charge_pe, observed.time_ns, total_light(*parts), dark)


class KnownEvent(eqx.Module):
    """An event's hits, and the tracks near which it is laid out, in the tank's frame."""

    observed: Observed
    tracks: tuple[Particle, ...]
    sources: tuple[TrackSource, ...]
    """The same tracks as rays, for the indirect light."""

    @staticmethod
    def of(detector: Detector, observed: Observed, particles: Sequence[Particle]) -> "KnownEvent":
        tracks = _in_tank(particles, detector.frame, observed.origin_ns)
        sources = tuple(TrackSource.of(track, detector.medium) for track in tracks)
        return KnownEvent(observed, tracks, sources)

    def loss(self, detector: Detector, rows: Any = slice(None)) -> Loss:
        return Loss(detector.sensors.responses.at(rows), self.observed.gate)

    def light(
        self,
        setting: Setting,
        detector: Detector,
        tracks: Sequence[Particle],
        key: Array,
        rows: Any = slice(None),
    ) -> ArrivalCounts:
        """All that some sensors should record, differentiable in `detector` and `tracks`."""
        tables = tabulate(detector, setting.seen)
        targets = Targets.of(detector, setting.seen)
        pairs = zip(self.tracks, self.sources, strict=True)
        laid_out = [_nodes(track, source.emitter, detector)[0] for track, source in pairs]
        lights = setting.indirect(detector, self.sources, laid_out, key)
        readings = setting.readings(detector, self.observed, lights, laid_out)
        targets, readings = jax.tree.map(lambda each: each[rows], (targets, readings))

        pairs = zip(tracks, self.sources, strict=True)
        nodes, cones = joined([_nodes(track, source.emitter, detector) for track, source in pairs])
        nodes = as_columns(nodes)
        couplings = quadrature.couple(nodes, cones, targets, tables)
        return predicted_light(nodes, couplings, cones.cumulative, tables, readings, Shared())


@jax.jit
def _total_loss(
    setting: Setting, event: KnownEvent, detector: Detector, tracks: Sequence[Particle]
) -> Array:
    light = event.light(setting, detector, tracks, jax.random.key(0))
    losses = event.loss(detector).each(event.observed.charge_pe, light)
    return jnp.sum(jnp.where(event.observed.usable, losses, 0.0))


def _in_tank(particles: Sequence[Particle], frame: Frame, origin_ns: float) -> tuple[Particle, ...]:
    """In the tank's frame and the event's clock. Plain numbers keep their double precision."""

    def turned(vector: Any) -> Any:
        return tuple(
            sum(float(a) * b for a, b in zip(axis, vector, strict=True)) for axis in frame.axes
        )

    def moved(one: Particle) -> Particle:
        offset_m = [x - centre for x, centre in zip(one.position_m, frame.centre_m, strict=True)]
        return Particle(
            one.kind, one.energy_mev, turned(offset_m), turned(one.direction), one.t0_ns - origin_ns
        )

    return tuple(map(moved, particles))


def _nodes(
    track: Particle, emitter: Emitter, detector: Detector
) -> tuple[tuple[Nodes, ...], Cones]:
    """Those of the average track. A gamma converts at its mean distance."""
    log_energy = jnp.log(track.energy_mev)
    emission = emission_at(emitter, log_energy, False, detector.medium.scintillator)
    axis = Vec.of(track.direction).unit()
    axes = jnp.stack([vector.rows() for vector in (axis, *axis.across())])
    shared = Shared(jnp.asarray(track.position_m), track.t0_ns)
    own = Own(log_energy=log_energy, conversion_m=emission.conversion_m)
    return track_nodes(shared, own, axes, emission, detector.geometry.shape), emission.cones
