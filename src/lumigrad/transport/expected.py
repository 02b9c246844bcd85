"""Expected transport: weighted rays that leave their mean charge on every sensor they meet.

Rays live in a pool of fixed size. Each round, fresh rays fill part of it, the whole pool flies one
leg and deposits, and the light that goes on is resampled, without bias, into the rest of the pool.
Few rays are spent on faint late legs, memory does not depend on the number of rays, and one
compiled round serves every leg.

Gradients in the optics, efficiencies and brightness are unbiased. Gradients in a source's position
and direction need `relaxation`, and are then smoothed: they follow the light across sensors' edges,
but not the change in which surface reflects it.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.ad_checkpoint import checkpoint_name
from jax.lax import stop_gradient

from lumigrad.detector.model import Detector
from lumigrad.emission.source import Draws, Source
from lumigrad.errors import InputError
from lumigrad.geometry.intersect import DISCRETE, Hit, first_hit
from lumigrad.geometry.relaxation import WIDEST, Footprint, footprint
from lumigrad.geometry.search import NO_SENSOR, count_below
from lumigrad.geometry.vector import Vec, take
from lumigrad.optics.spectrum import at
from lumigrad.transport.flight import Colour, Flight, acceptance, bounce, chances, is_inside, launch
from lumigrad.transport.tallies import Charge, Deposits, Tally

MOST_RAYS = 1_000_000_000
_POOL = 4096
_ROUNDS_PER_GROUP = 64


@dataclass(frozen=True)
class Tracing:
    """How rays are traced.

    The defaults suit water; `suited_tracing` measures what another medium needs.
    """

    rays: int = 100_000
    depth: int = 8
    """Legs that a ray may fly."""
    thinning: float | None = 0.25
    """The share of the work that goes to scattered and reflected light.

    None follows every ray to full depth.
    """
    relaxation: float = 0.0
    """Width of a ray in sensor radii, up to 0.1. At 0 a ray hits a sensor or misses it."""

    def __post_init__(self) -> None:
        if not 1 <= self.rays <= MOST_RAYS:
            raise InputError(
                f"cannot trace {self.rays:,} rays; give a number from 1 to {MOST_RAYS:,}"
            )
        if self.depth < 1 or not (self.thinning is None or 0 < self.thinning < 1):
            raise InputError(
                "tracing needs a depth of at least 1, and a thinning between 0 and 1 or None"
            )
        if not 0 <= self.relaxation <= WIDEST + 1e-9:
            raise InputError(
                f"a relaxation of {self.relaxation} sensor radii is out of range; give 0 to {WIDEST:.1f}"
            )


class Traced(NamedTuple):
    tally: Any
    """By default, the expected photoelectrons on each sensor."""
    untraced: Array
    """The share of the detectable light that was still in flight at full depth."""


class _Pool(NamedTuple):
    flight: Flight
    weight: Array
    """Photons times quantum efficiency. Its derivative includes the scores of the path so far."""
    leg: Array


@eqx.filter_jit
def trace(
    detector: Detector,
    source: Source,
    key: Array,
    tracing: Tracing | None = None,
    tally: Tally | None = None,
) -> Traced:
    """The detector's expected response to a source.

    Differentiable in both, in forward and in reverse mode.
    """
    tracing, tally = tracing or Tracing(), tally or Charge()
    fresh, kept = _split_pool(tracing)
    rounds = math.ceil(tracing.rays / fresh) + tracing.depth - 1
    groups = math.ceil(rounds / _ROUNDS_PER_GROUP)
    seed = jax.random.bits(key, (2,), jnp.uint32)

    def one_round(state: tuple[_Pool, Any], number: Array) -> tuple[tuple[_Pool, Any], Array]:
        survivors, total = state
        born = _emit(
            detector,
            source,
            Draws(seed, number * fresh + jnp.arange(fresh), jnp.asarray(tracing.rays)),
        )
        pool = jax.tree.map(lambda *parts: jnp.concatenate(parts), born, survivors)
        hit = first_hit(
            detector.geometry, pool.flight.position_m, pool.flight.direction, pool.weight != 0
        )
        total = tally.add(total, _deposits(detector, pool, hit, tracing.relaxation), detector)

        # Who goes on is a choice of ours, not of nature: it must not enter the gradient.
        onward = stop_gradient(pool.weight * sum(chances(detector, pool.flight, hit)))
        last = pool.leg + 1 >= tracing.depth
        if kept:
            draws = Draws(seed, jnp.arange(kept), jnp.asarray(kept)).fork(number + 2**30)
            survivors = _go_on(
                detector, pool, hit, jnp.where(last, 0, onward), draws, tracing.thinning is not None
            )
        return (survivors, total), stop_gradient(
            jnp.stack([born.weight.sum(), jnp.where(last, onward, 0).sum()])
        )

    def one_group(state: tuple[_Pool, Any], numbers: Array) -> tuple[tuple[_Pool, Any], Array]:
        """Summing by groups keeps single precision from losing small deposits on a large total."""
        stored = jax.checkpoint(
            one_round,
            prevent_cse=False,
            policy=jax.checkpoint_policies.save_only_these_names(DISCRETE),
        )
        (survivors, part), light = jax.lax.scan(stored, (state[0], tally.empty(detector)), numbers)
        return (survivors, jax.tree.map(jnp.add, state[1], part)), light.sum(0)

    numbers = jnp.arange(groups * math.ceil(rounds / groups)).reshape(groups, -1)
    step = jax.checkpoint(one_group, prevent_cse=False) if groups > 8 else one_group
    (_, total), light = jax.lax.scan(step, (_idle(kept), tally.empty(detector)), numbers)
    emitted, left = light.sum(0)
    return Traced(tally.finish(total, detector), left / jnp.maximum(emitted, 1e-30))


def _split_pool(tracing: Tracing) -> tuple[int, int]:
    """Places in the pool for fresh rays, and for survivors."""
    if tracing.thinning is None or tracing.depth == 1:
        fresh = min(max(_POOL // tracing.depth, 64), tracing.rays)
        return fresh, fresh * (tracing.depth - 1)
    kept = min(max(round(_POOL * tracing.thinning), 1), _POOL - 1)
    return _POOL - kept, kept


def _idle(size: int) -> _Pool:
    """Rays that weigh nothing, and whose numbers are harmless."""
    zeros, ones = jnp.zeros(size), jnp.ones(size)
    flight = Flight(
        Vec(zeros, zeros, zeros),
        Vec(0.6 * ones, zeros, 0.8 * ones),
        zeros,
        Colour(*[0.01 * ones] * 4),
    )
    return _Pool(flight, zeros, jnp.zeros(size, jnp.int32))


def _emit(detector: Detector, source: Source, draws: Draws) -> _Pool:
    """Fresh rays. Those past the last index, and those born outside, weigh nothing."""
    size, count = len(draws.index), draws.count
    rays = source.emit(
        Draws(draws.seed, jnp.minimum(draws.index, count - 1), count), detector.medium
    )
    flight = launch(
        detector, rays.position_m, rays.direction, rays.time_ns, rays.wavelength_nm, size
    )
    weight = rays.photons / count * at(detector.sensors.quantum_efficiency, rays.wavelength_nm)
    real = (draws.index < draws.count) & is_inside(detector, flight)
    return _Pool(flight, jnp.where(real, weight, 0.0), jnp.zeros(size, jnp.int32))


def _deposits(detector: Detector, pool: _Pool, hit: Hit, relaxation: float) -> Deposits:
    """Implicit capture: every ray leaves the charge that it would leave on average."""
    flight = pool.flight
    if relaxation:
        lit = footprint(
            detector.geometry, flight.position_m, flight.direction, relaxation, pool.weight != 0
        )
    else:
        lit = Footprint(hit.sensor, jnp.where(hit.sensor == NO_SENSOR, 0.0, 1.0), hit.distance_m)
    arriving = pool.weight * lit.share * jnp.exp(-flight.colour.extinction_per_m * lit.distance_m)
    deposits = Deposits(
        sensor=jnp.maximum(lit.sensor, 0),
        charge_pe=arriving * acceptance(detector, flight.direction, lit.sensor),
        time_ns=flight.time_ns + lit.distance_m * flight.colour.ns_per_m,
        leg=jnp.broadcast_to(pool.leg, lit.sensor.shape),
    )
    return jax.tree.map(jnp.ravel, deposits)


def _go_on(
    detector: Detector, pool: _Pool, hit: Hit, onward: Array, draws: Draws, thin: bool
) -> _Pool:
    """The survivors on their next leg.

    Thinned, they are drawn in proportion to `onward` and weigh the same.
    """
    kept = len(draws.index)
    if thin:
        running = jnp.cumsum(onward)
        comb = (draws.index + draws.uniform(5)[0]) / kept * running[-1]
        chosen = checkpoint_name(count_below(running, comb), DISCRETE)
        weight = jnp.where(take(onward, chosen) > 0, running[-1] / kept, 0.0)
    else:
        chosen, weight = draws.index, onward[:kept]
    parent, hit = take((pool, hit), chosen)
    flight, score = bounce(detector, parent.flight, hit, draws)
    score += jnp.log(jnp.where(weight > 0, parent.weight, 1.0))
    # DiCE: the factor is exactly 1, and its derivative is the score's.
    return _Pool(flight, weight * jnp.exp(score - stop_gradient(score)), parent.leg + 1)
