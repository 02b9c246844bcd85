"""Expected transport: weighted rays that leave their mean charge on every sensor they meet.

Rays live in a pool of fixed size. Each round, fresh rays fill part of it, the whole pool flies one
leg and deposits, and the light that goes on is resampled, without bias, into the rest of the pool.
Few rays are spent on faint late legs, memory does not depend on the number of rays, and one
compiled round serves every leg.

Gradients in the optics, efficiencies and brightness are unbiased. Gradients in a source's position
and direction, and in the sensors' positions, need `relaxation`, and are then smoothed: they follow
the light across sensors' edges, but not the change in which surface reflects it.
"""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from lumigrad.detector.model import Detector
from lumigrad.emission.source import Draws, Source
from lumigrad.errors import InputError
from lumigrad.geometry.intersect import DISCRETE, Hit
from lumigrad.geometry.relaxation import LAYERS, WIDEST, Footprint, footprint
from lumigrad.geometry.search import NO_SENSOR
from lumigrad.geometry.vector import Vec, stored, take
from lumigrad.jax_modes import usual_modes
from lumigrad.optics.spectrum import at
from lumigrad.transport import flight as legs
from lumigrad.transport import population
from lumigrad.transport.flight import Flight
from lumigrad.transport.sparse import is_sparse, trace_sparse
from lumigrad.transport.tallies import Charge, Deposits, Tally

MOST_RAYS = 1_000_000_000
_ROUNDS_PER_GROUP = 64


@dataclass(frozen=True)
class Tracing:
    """How rays are traced. The defaults suit water; `suited_tracing` measures another medium."""

    rays: int = 100_000
    depth: int = 8
    """Legs that a ray may fly."""
    thinning: float | None = 0.25
    """The share of the work that goes to indirect light. None follows every ray to full depth."""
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
                f"a relaxation of {self.relaxation} sensor radii is out of range; "
                f"give 0 to {WIDEST:.1f}"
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
    drawn_weight: Array
    """The same in the detector in which paths are drawn. It has no derivative."""
    leg: Array
    """How often it has been scattered or reflected. Crossing a boundary does not count."""


@usual_modes()
@eqx.filter_jit
def trace(
    detector: Detector,
    source: Source,
    key: Array,
    tracing: Tracing | None = None,
    tally: Tally | None = None,
) -> Traced:
    """The detector's expected response to a source: the paper's Algorithm 1.

    It is differentiable in both, in forward and in reverse mode.
    """
    tracing, tally = tracing or Tracing(), tally or Charge()
    if is_sparse(detector) and not tracing.relaxation:
        thinning = tracing.thinning or 0.75
        return Traced(*trace_sparse(detector, source, key, tracing.rays, thinning, tally))
    return trace_guided(detector, None, source, key, tracing, tally)


def trace_guided(
    detector: Detector,
    guide: Detector | None,
    source: Source,
    key: Array,
    tracing: Tracing,
    tally: Tally,
) -> Traced:
    """As `trace`, with paths that are drawn in the optics of a `guide` and weighted to `detector`.

    The mean is the same for any guide that allows every path. With one guide and key, the result
    is smooth in the detector, since the paths do not change.
    """
    # A leg may pass through every volume, and takes a round for each.
    longest = tracing.depth * len(detector.media)
    fresh, kept = _split_pool(replace(tracing, depth=longest))
    rounds = math.ceil(tracing.rays / fresh) + longest - 1
    groups = math.ceil(rounds / _ROUNDS_PER_GROUP)
    seed = jax.random.bits(key, (2,), jnp.uint32)
    drawn_in, layers = guide or detector, LAYERS if tracing.relaxation else 0

    def one_round(state: tuple[_Pool, Any], number: Array) -> tuple[tuple[_Pool, Any], Array]:
        survivors, total = state
        draws = Draws(seed, number * fresh + jnp.arange(fresh), jnp.asarray(tracing.rays))
        born = _emit(detector, drawn_in, source, draws)
        pool = jax.tree.map(_joined, born, survivors)
        flight = _as_drawn(guide, pool.flight)
        hit = legs.next_hit(detector, flight, pool.drawn_weight != 0, layers)
        total = tally.add(total, _deposits(detector, pool, hit, tracing.relaxation), detector)

        # Who goes on is a choice of ours, not of nature: it must not enter the gradient.
        onward = stop_gradient(pool.drawn_weight * legs.onward_chance(drawn_in, flight, hit))
        is_last = pool.leg + (hit.solid != legs.BOUNDARY) >= tracing.depth
        if kept:
            draws = Draws(seed, jnp.arange(kept), jnp.asarray(kept)).fork(number + 2**30)
            chosen, share = _resample(jnp.where(is_last, 0, onward), draws, tracing)
            parents, ends = jax.tree.map(partial(_rows, chosen), (pool, hit))
            survivors = _go_on(detector, guide, parents, ends, share, draws)
        light = born.drawn_weight.sum(), jnp.where(is_last, onward, 0).sum()
        return (survivors, total), jnp.stack(light)

    def one_group(state: tuple[_Pool, Any], numbers: Array) -> tuple[tuple[_Pool, Any], Array]:
        """Summing by groups keeps single precision from losing small deposits on a large total."""
        survivors, total = state
        searches = jax.checkpoint_policies.save_only_these_names(DISCRETE)
        step = jax.checkpoint(one_round, prevent_cse=False, policy=searches)
        (survivors, part), light = jax.lax.scan(step, (survivors, tally.empty(detector)), numbers)
        return (survivors, jax.tree.map(jnp.add, total, part)), light.sum(0)

    numbers = jnp.arange(groups * math.ceil(rounds / groups)).reshape(groups, -1)
    step = jax.checkpoint(one_group, prevent_cse=False) if groups > 8 else one_group
    (_, total), light = jax.lax.scan(step, (_idle(kept, detector), tally.empty(detector)), numbers)
    emitted, left = light.sum(0)
    return Traced(tally.finish(total, detector), left / jnp.maximum(emitted, 1e-30))


def _split_pool(tracing: Tracing) -> tuple[int, int]:
    """Places in the pool for fresh rays, and for survivors."""
    if tracing.thinning is None or tracing.depth == 1:
        fresh = min(max(population.POOL // tracing.depth, 64), tracing.rays)
        return fresh, fresh * (tracing.depth - 1)
    return population.places(tracing.thinning)


def _idle(size: int, detector: Detector) -> _Pool:
    """Rays that weigh nothing, and whose numbers are harmless."""
    zeros, ones, first = jnp.zeros(size), jnp.ones(size), jnp.zeros(size, jnp.int32)
    position_m, direction = Vec(zeros, zeros, zeros), Vec(0.6 * ones, zeros, 0.8 * ones)
    volume = first if detector.inner else None
    flight = legs.flight_in(detector, position_m, direction, zeros, 400 * ones, volume)
    return _Pool(flight, zeros, zeros, first)


def _emit(detector: Detector, drawn_in: Detector, source: Source, draws: Draws) -> _Pool:
    """Fresh rays. Those past the last index, and those born outside, weigh nothing."""
    flight, photons = population.born(detector, source, draws)
    photons = jnp.where(legs.is_inside(detector, flight), photons, 0.0)
    weight, drawn_weight = (
        photons * at(legs.birth_efficiency(one), flight.wavelength_nm)
        for one in (detector, drawn_in)
    )
    return _Pool(flight, weight, stop_gradient(drawn_weight), jnp.zeros(len(weight), jnp.int32))


def _as_drawn(guide: Detector | None, flight: Flight) -> Flight:
    """The same rays, with the optics in which their paths are drawn."""
    if guide is None:
        return flight
    position_m, direction, time_ns, wavelength_nm, _, volume = flight
    return legs.flight_in(guide, position_m, direction, time_ns, wavelength_nm, volume)


def _joined(fresh: Array, surviving: Array) -> Array:
    """One field of the pool. A number that holds for all fresh rays holds for survivors too."""
    return jnp.concatenate([fresh, surviving]) if fresh.ndim else fresh


def _rows(chosen: Array, field: Array) -> Array:
    return take(field, chosen) if field.ndim else field


def _deposits(detector: Detector, pool: _Pool, hit: Hit, relaxation: float) -> Deposits:
    """Implicit capture, the paper's Eq. 12: a ray leaves the charge that it would on average."""
    flight = pool.flight
    if relaxation:
        ray = flight.position_m, flight.direction
        lit = footprint(detector.geometry, *ray, hit.passed, relaxation)
    else:
        lit = Footprint(hit.sensor, jnp.where(hit.sensor == NO_SENSOR, 0.0, 1.0), hit.distance_m)
    recorded, time_ns = legs.arrive(detector, flight, lit.sensor, lit.distance_m, relaxation > 0)
    deposits = Deposits(
        sensor=jnp.maximum(lit.sensor, 0),
        charge_pe=pool.weight * lit.share * recorded,
        time_ns=time_ns,
        leg=jnp.broadcast_to(pool.leg, lit.sensor.shape),
    )
    return jax.tree.map(jnp.ravel, stored(deposits))


def _resample(onward: Array, draws: Draws, tracing: Tracing) -> tuple[Array, Array]:
    """The rays that go on, and their weights. Thinning draws them in proportion to `onward`."""
    if tracing.thinning is None:
        return draws.index, onward[: len(draws.index)]
    return population.resampled(onward, draws)


def _go_on(
    detector: Detector, guide: Detector | None, parent: _Pool, hit: Hit, share: Array, draws: Draws
) -> _Pool:
    """The survivors on their next leg. `share` is the weight that resampling gave each."""
    drawn_in, flight, drawn = guide or detector, parent.flight, _as_drawn(guide, parent.flight)
    bounce = legs.draw_bounce(drawn_in, drawn, hit, draws)
    if not drawn_in.medium.is_uniform:
        # Like resampling, this corrects a choice of ours and must not enter the gradient.
        share *= stop_gradient(bounce.chance / (legs.onward_chance(drawn_in, drawn, hit) + 1e-20))

    # The path was drawn at the present values. With no guide this is DiCE: the ratio is exactly 1,
    # and its derivative is the score's.
    as_drawn = stop_gradient(parent.drawn_weight * legs.bounce_weight(drawn_in, drawn, hit, bounce))
    as_is = parent.weight * legs.bounce_weight(detector, flight, hit, bounce)
    is_real = as_drawn > 1e-30
    onward = legs.next_leg(detector, flight, bounce)
    return _Pool(
        flight=jax.tree.map(lambda field: jnp.broadcast_to(field, share.shape), onward),
        weight=share * as_is / jnp.where(is_real, as_drawn, 1.0),
        drawn_weight=jnp.where(is_real, share, 0.0),
        leg=parent.leg + (1 if bounce.crosses is None else ~bounce.crosses),
    )
