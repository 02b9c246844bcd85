"""An event's light and its Jacobians from one trace of relaxed rays, and its loss.

A track is seven numbers here: the vertex, the start time, two angles and the energy. The angles
count from the first of three `axes`, which keeps the track far from their poles.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from lumigrad.detector.model import Detector
from lumigrad.emission.scintillation import scintillation_photons
from lumigrad.emission.tables import Emitter
from lumigrad.emission.track import TrackSource
from lumigrad.inference.losses import first_arrival, poisson
from lumigrad.optics.medium import Medium
from lumigrad.transport.expected import Tracing, trace
from lumigrad.transport.tallies import ArrivalCounts, Deposits, FirstArrival, Tally, add_at

VERTEX, T0, ANGLES, ENERGY = slice(0, 3), 3, slice(4, 6), 6


class Scene(NamedTuple):
    """All that stays fixed while one particle is fitted to one event."""

    detector: Detector
    emitter: Emitter
    key: Array
    charge_pe: Any
    time_ns: Any
    usable: Any
    gate_ns: Any


class Light(NamedTuple):
    """Expected photoelectrons on each sensor, without dark noise."""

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
    ) -> tuple[Array, Any]:
        place = deposits.sensor + len(detector.geometry) * (jnp.arange(len(deposits.sensor)) % 2)
        # Times must not compete with charges: their loss sees when the rays arrive, and not what
        # they weigh.
        timed = deposits._replace(charge_pe=stop_gradient(deposits.charge_pe))
        return add_at(total[0], place, deposits.charge_pe), self.arrivals.add(
            total[1], timed, detector
        )

    def finish(self, total: tuple[Array, ArrivalCounts], detector: Detector) -> Light:
        halves_pe = 2 * total[0].reshape(2, -1) * detector.sensors.live_efficiency()[None]
        return Light(halves_pe, *self.arrivals.finish(total[1], detector)[1:])


def direction_of(angles: Any, axes: Any) -> Any:
    """For NumPy or JAX arrays."""
    xp = angles.__array_namespace__()
    (sin_theta, sin_phi), (cos_theta, cos_phi) = xp.sin(angles), xp.cos(angles)
    return sin_theta * cos_phi * axes[0] + sin_theta * sin_phi * axes[1] + cos_theta * axes[2]


@jax.jit
def photons_at(energy_mev: Any, emitter: Emitter, medium: Medium) -> Array:
    """All the light that a particle makes."""
    profile, scintillator = emitter.average(energy_mev), medium.scintillator
    return profile.photons + (
        0.0 if scintillator is None else scintillation_photons(profile, scintillator).sum()
    )


def dark_pe(scene: Scene) -> Array:
    return scene.detector.sensors.dark_rate_hz * 1e-9 * (scene.gate_ns[1] - scene.gate_ns[0])


def _time_losses(light: Light, scene: Scene, grain_pe: Array) -> Array:
    """Dark noise is flat over the gate, and so is a `grain_pe` for the light that the rays happened
    to miss.
    """
    opens_ns, closes_ns = scene.gate_ns
    flat_pe = dark_pe(scene) + grain_pe
    whole_pe = stop_gradient(light.halves_pe.mean(0)) + flat_pe  # As in `_SplitTally`.
    rate_per_ns = flat_pe / (closes_ns - opens_ns)
    later = 1 - (light.earlier_pe + rate_per_ns * (scene.time_ns - opens_ns)) / whole_pe
    density = (light.rate_per_ns + rate_per_ns) / whole_pe
    losses = first_arrival(scene.charge_pe, later, density, 0.02 / (closes_ns - opens_ns))
    return jnp.where(scene.charge_pe > 0, losses, 0.0)


@jax.jit
def loss(light: Light, scene: Scene, grain_pe: Array) -> Array:
    """Of the charges and the first arrivals.

    Ray noise raises it: compare only values from equally many rays.
    """
    charges = poisson(light.halves_pe.mean(0) + dark_pe(scene) + grain_pe, scene.charge_pe).loss
    dispersion = 1 + scene.detector.sensors.charge_spread**2
    return jnp.sum(
        jnp.where(scene.usable, charges, 0.0) / dispersion + _time_losses(light, scene, grain_pe)
    )


@partial(jax.jit, static_argnames="tracing")
def realise(
    track: Array, axes: Array, scene: Scene, draw: Array, grain_pe: Array, tracing: Tracing
) -> tuple[Light, Jacobians]:
    """One trace in forward mode.

    On a CPU that costs about as much as the gradient alone would in reverse mode.
    """
    key, tally = jax.random.fold_in(scene.key, draw), _SplitTally(FirstArrival(scene.time_ns))

    def predicted(place: Array) -> tuple[Jacobians, Light]:
        source = TrackSource(
            track[ENERGY],
            place[VERTEX],
            direction_of(place[ANGLES], axes),
            place[T0],
            scene.emitter,
        )
        light = trace(scene.detector, source, key, tracing, tally).tally
        return Jacobians(light.halves_pe, _time_losses(light, scene, grain_pe)), light

    slopes, light = jax.jacfwd(predicted, has_aux=True)(track[:ENERGY])
    # The energy acts through the total charge alone, which the emitter knows better than the
    # pattern.
    photons, per_mev = jax.value_and_grad(photons_at)(
        track[ENERGY], scene.emitter, scene.detector.medium
    )
    by_energy = Jacobians(light.halves_pe * per_mev / photons, jnp.zeros_like(light.earlier_pe))
    return light, jax.tree.map(
        lambda rest, last: jnp.concatenate([rest, last[..., None]], -1), slopes, by_energy
    )
