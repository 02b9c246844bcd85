"""An event's light and its Jacobians from one trace of relaxed rays.

This is all that the ray fit has of its own: the loss is that of every other fit. The Jacobians are
in the seven parameters at `FREE`.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from lumigrad.detector.model import Detector
from lumigrad.emission.tables import Emitter
from lumigrad.emission.track import TrackSource
from lumigrad.likelihoods.hypothesis import Own, Shared, as_vector, heading
from lumigrad.likelihoods.loss import Loss, total_light
from lumigrad.likelihoods.nodes import emission_at
from lumigrad.likelihoods.observed import Observed, dark_per_ns
from lumigrad.sensors.response import ArrivalCounts
from lumigrad.transport.expected import Tracing, trace
from lumigrad.transport.tallies import Deposits, FirstArrival, Tally, add_at

FREE = np.flatnonzero(as_vector(Shared(vertex_m=1, t0_ns=1), Own(log_energy=1, turn=1)))
_NO_YNNPACK = {"xla_cpu_experimental_ynn_fusion_type": ""}
"""With that library's fused sums, JAX 0.10.2 mixes up the columns of a large tank's Jacobian."""


class RayEvent(NamedTuple):
    """All that stays fixed while one particle is fitted to one event."""

    detector: Detector
    emitter: Emitter
    key: Array
    observed: Observed
    floor_pe: Any = 0.0
    """A small part of what one ray leaves: less light than this cannot be told from none."""

    @property
    def loss(self) -> Loss:
        return Loss(self.detector.sensors.responses, self.observed.gate)

    @property
    def dark(self) -> ArrivalCounts:
        return self.observed.even_light(dark_per_ns(self.detector.sensors))

    def with_background(self, light: "RayLight") -> ArrivalCounts:
        """Dark noise is flat over the gate, and so is the floor for what the rays missed."""
        traced = ArrivalCounts(light.halves_pe.mean(0), light.earlier_pe, light.rate_per_ns)
        floor = self.observed.even_light(self.floor_pe / self.observed.gate.width_ns)
        return total_light(traced, self.dark, floor)


class RayLight(NamedTuple):
    """As `ArrivalCounts`, without dark noise."""

    halves_pe: Any
    """(2, sensors) two estimates of the whole charge, each from half of the rays."""
    earlier_pe: Any
    rate_per_ns: Any


class Jacobians(NamedTuple):
    halves: Any
    """(2, sensors, 7) of the charges."""
    scores: Any
    """(sensors, 7) of the loss of each time."""


class _SplitTally(Tally):
    """Alternate rays add to two charges, and all add to the arrivals."""

    arrivals: FirstArrival

    def empty(self, detector: Detector) -> tuple[Array, ArrivalCounts]:
        return jnp.zeros(2 * len(detector.geometry)), self.arrivals.empty(detector)

    def add(
        self, total: tuple[Array, ArrivalCounts], deposits: Deposits, detector: Detector
    ) -> tuple[Array, ArrivalCounts]:
        halves, arrivals = total
        half = jnp.arange(len(deposits.sensor)) % 2
        halves = add_at(halves, deposits.sensor + half * len(detector.geometry), deposits.charge_pe)
        # The weights' derivatives are noisy, so the times see only when the rays arrive.
        timed = deposits._replace(charge_pe=stop_gradient(deposits.charge_pe))
        return halves, self.arrivals.add(arrivals, timed, detector)

    def finish(self, total: tuple[Array, ArrivalCounts], detector: Detector) -> RayLight:
        halves, arrivals = total
        halves_pe = 2 * halves.reshape(2, -1) * detector.sensors.live_efficiency()[None]
        arrivals = self.arrivals.finish(arrivals, detector)
        return RayLight(halves_pe, arrivals.earlier_pe, arrivals.rate_per_ns)


@jax.jit
def total_loss(light: RayLight, event: RayEvent) -> Array:
    """Ray noise raises it, so compare only values from equally many rays."""
    losses = event.loss.each(event.observed.charge_pe, event.with_background(light))
    return jnp.sum(jnp.where(event.observed.usable, losses, 0.0))


@partial(jax.jit, static_argnames="tracing", compiler_options=_NO_YNNPACK)
def realise(
    shared: Shared, own: Own, axes: Array, event: RayEvent, draw: Array, tracing: Tracing
) -> tuple[RayLight, Jacobians]:
    """One trace in forward mode. On a CPU that costs about what one gradient would in reverse."""
    key = jax.random.fold_in(event.key, draw)
    tally = _SplitTally(FirstArrival(event.observed.time_ns))
    energy_mev = jnp.exp(own.log_energy)

    def predicted(vertex_m: Array, t0_ns: Array, turn: Array) -> tuple[Jacobians, RayLight]:
        source = TrackSource(energy_mev, vertex_m, heading(axes, turn), t0_ns, event.emitter)
        light = trace(event.detector, source, key, tracing, tally).tally
        timed = light._replace(halves_pe=stop_gradient(light.halves_pe))  # As in `_SplitTally`.
        time_loss = event.loss.time(event.observed.charge_pe, event.with_background(timed))
        return Jacobians(light.halves_pe, time_loss), light

    differentiate = jax.jacfwd(predicted, argnums=(0, 1, 2), has_aux=True)
    (charges, scores), light = differentiate(shared.vertex_m, shared.t0_ns, own.turn)

    # The energy acts through the total charge alone, which is better known than the pattern.
    def log_photons(log_energy: Array) -> Array:
        scintillator = event.detector.medium.scintillator
        return jnp.log(emission_at(event.emitter, log_energy, False, scintillator).photons)

    def in_order(traced: tuple[Array, ...], by_energy: Array) -> Array:
        by_vertex, by_t0, by_turn = traced
        return jnp.concatenate([by_vertex, by_t0[..., None], by_energy[..., None], by_turn], -1)

    power = jax.grad(log_photons)(own.log_energy)
    return light, Jacobians(
        halves=in_order(charges, by_energy=power * light.halves_pe),
        scores=in_order(scores, by_energy=jnp.zeros_like(light.earlier_pe)),
    )
