"""Expected transport in a telescope, whose modules are too sparse for rays to meet.

Rays walk from scatter to scatter, and are counted wherever they pass through a disc about a module,
across their way. Their weight is cut by the ratio of the areas, and they then meet the true module
at the same share of its radius. So the mean is that of the true light, averaged over the disc. The
disc grows with the way flown, which keeps that blur a small angle. Modules cast no shadow.

Gradients in the optics, efficiencies and brightness are unbiased.
"""

import math
from functools import reduce
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from lumigrad.detector.model import Detector
from lumigrad.emission.source import Draws, Source
from lumigrad.geometry.search import closest_approach
from lumigrad.geometry.vector import Vec, choose, safe_sqrt, take
from lumigrad.optics import scattering
from lumigrad.optics.medium import Medium
from lumigrad.optics.spectrum import at, spectrum_at
from lumigrad.transport import flight as legs
from lumigrad.transport import population
from lumigrad.transport.flight import Flight
from lumigrad.transport.population import POOL
from lumigrad.transport.tallies import Deposits, Tally

BLUR_RAD = 0.12
"""The radius of a module's disc, over the way that the light has flown."""
_STEPS_PER_ROUND = 12
_MOST_ROUNDS = 48
"""For which the pool goes on after its last fresh rays."""
_BLUE_NM = 420.0
_PAST_M = 2e-3
"""A step goes so far beyond a disc, which it would otherwise meet again."""


class Walkers(NamedTuple):
    flight: Flight
    weight: Array
    """Photons times quantum efficiency. Its derivative includes the scores of the path so far."""
    flown_m: Array
    scatters: Array


class _Crossing(NamedTuple):
    """The one disc that stands for all that each ray has crossed in a round."""

    weight: Array
    chances: Array
    """The summed weights of them all."""
    solid: Array
    aside: Vec
    """From the centre, in radii of the disc."""
    direction: Vec
    time_ns: Array
    scatters: Array


def is_sparse(detector: Detector) -> bool:
    """Whether its light is traced in this way. A medium of a user's own class needs whole legs."""
    return detector.geometry.is_telescope and not detector.medium.has_own_depth


def step(medium: Medium, walkers: Walkers, longest_m: Array, draws: Draws) -> tuple[Walkers, Array]:
    """Each ray at its next scatter, or sooner, and the length of that step.

    A free path has no memory, so a step may be cut short anywhere.
    """
    flight, optics = walkers.flight, walkers.flight.optics
    if variation := medium.variation:
        optics = optics.scaled(variation.at(flight.position_m))
        longest_m = jnp.minimum(longest_m, variation.steady_m(flight.position_m, flight.direction))
    drawn, fixed = stop_gradient((optics, medium))
    free_m = -jnp.log(draws.uniform(0)) / (drawn.scattering_per_m + 1e-12)
    scatters, length_m = free_m < longest_m, stop_gradient(jnp.minimum(free_m, longest_m))

    polar, is_mie = draws.uniform(1), draws.uniform(2) * drawn.scattering_per_m <= drawn.mie_per_m
    mie_cosine = scattering.mie_cosine(fixed.mie_asymmetry, polar, fixed.mie_liu_share)
    cosine = jnp.where(is_mie, mie_cosine, scattering.rayleigh_cosine(polar))
    turned = flight.direction.deflected(cosine, draws.uniform(3)).unit()

    phase = scattering.mie_density(medium.mie_asymmetry, mie_cosine, medium.mie_liu_share)
    odds = jnp.where(is_mie, optics.mie_per_m * phase, optics.rayleigh_per_m)
    log_density = jnp.where(scatters, jnp.log(odds + 1e-20), 0) - optics.scattering_per_m * length_m
    survival = jnp.exp(_score(log_density) - optics.absorption_per_m * length_m)
    moved = flight._replace(
        position_m=flight.position_m + flight.direction * length_m,
        direction=choose(scatters, turned, flight.direction),
        time_ns=flight.time_ns + optics.ns_per_m * length_m,
    )
    flown_m = walkers.flown_m + length_m
    return Walkers(moved, walkers.weight * survival, flown_m, walkers.scatters + scatters), length_m


@jax.custom_jvp
def _score(log_density: Array) -> Array:
    """Zero, with the derivative of its argument, as in DiCE. A value alone costs nothing."""
    return jnp.zeros_like(log_density)


_score.defjvp(lambda primals, tangents: (_score(primals[0]), tangents[0]))


def suited_thinning(detector: Detector) -> float:
    """The share of the pool that survivors need, from how many steps blue light lasts."""
    medium = jax.device_get(detector.medium)
    rates = medium.absorption_per_m, medium.rayleigh_per_m, medium.mie_per_m
    absorbed_per_m, *scattered_per_m = (spectrum_at(rate, _BLUE_NM) for rate in rates)
    steps_per_m = sum(scattered_per_m) + 0.5 / float(detector.geometry.grid.voxel_m)
    rounds = steps_per_m / (absorbed_per_m + 1e-3) / _STEPS_PER_ROUND
    return 0.25 if rounds < 1 else 0.75


def born(detector: Detector, source: Source, draws: Draws) -> Walkers:
    """Fresh rays. Those past the last index weigh nothing."""
    flight, photons = population.born(detector, source, draws)
    flight = jax.tree.map(lambda field: jnp.broadcast_to(field, photons.shape), flight)
    weight = photons * at(legs.birth_efficiency(detector), flight.wavelength_nm)
    return Walkers(flight, weight, jnp.zeros(len(weight)), jnp.zeros(len(weight), jnp.int32))


def trace_sparse(
    detector: Detector, source: Source, key: Array, rays: int, thinning: float, tally: Tally
) -> tuple[Any, Array]:
    """The tally, and the share of the light that was still in flight at the end."""
    seed = jax.random.bits(key, (2,), jnp.uint32)

    def one_round(state: tuple[Walkers, Any], number: Array) -> tuple[tuple[Walkers, Any], Array]:
        survivors, deposits, emitted = _round(detector, source, seed, rays, state[0], number)
        return (survivors, tally.add(state[1], deposits, detector)), emitted

    fresh, kept = population.places(thinning)
    start = _idle(detector, source, seed, kept), tally.empty(detector)
    numbers = jnp.arange(math.ceil(rays / fresh) + _MOST_ROUNDS)
    (left, total), emitted = jax.lax.scan(jax.checkpoint(one_round), start, numbers)
    untraced = stop_gradient(left.weight.sum() / jnp.maximum(emitted.sum(), 1e-30))
    return tally.finish(total, detector), untraced


def deposits_of(detector: Detector, source: Source, seed: np.ndarray, rays: int) -> Deposits:
    """Every deposit of some rays, in NumPy. They are followed until 1e-4 of the light is left."""
    fresh, kept = population.places(suited_thinning(detector))
    survivors, parts, emitted = _idle(detector, source, seed, kept), [], 0.0
    fresh_rounds = math.ceil(rays / fresh)
    for number in range(fresh_rounds + _MOST_ROUNDS):
        job: Any = seed, np.array(rays), survivors, np.array(number)
        survivors, deposits, weight = _compiled_round(detector, source, *job)
        deposits, emitted = jax.device_get(deposits), emitted + float(weight)
        parts.append([column[deposits.charge_pe > 0] for column in deposits])
        if number >= fresh_rounds and not np.asarray(survivors.weight).sum() > 1e-4 * emitted:
            break
    columns: Any = map(np.concatenate, zip(*parts, strict=True))
    return Deposits(*columns)


@eqx.filter_jit
def _idle(detector: Detector, source: Source, seed: Any, size: int) -> Walkers:
    walkers = born(detector, source, Draws(seed, jnp.arange(size), jnp.asarray(size)))
    return walkers._replace(weight=jnp.zeros(size))


def _round(
    detector: Detector, source: Source, seed: Any, rays: Any, survivors: Walkers, number: Array
) -> tuple[Walkers, Deposits, Array]:
    """Fresh rays join the survivors for a few steps. Also gives the weight of the fresh ones."""
    kept = len(survivors.weight)
    index = number * (POOL - kept) + jnp.arange(POOL - kept)
    fresh = born(detector, source, Draws(seed, index, jnp.asarray(rays)))
    walkers = jax.tree.map(lambda *parts: jnp.concatenate(parts), fresh, survivors)
    draws = Draws(seed, jnp.arange(POOL), jnp.asarray(1)).fork(number + 2**30)

    def one_step(state: tuple[Walkers, _Crossing], count: Array) -> tuple[Any, None]:
        return _step_and_cross(detector, *state, draws.fork(count)), None

    zeros, flight = jnp.zeros(POOL), walkers.flight
    nowhere = Vec(zeros, zeros, zeros)
    none = _Crossing(
        zeros, zeros, 0 * walkers.scatters, nowhere, flight.direction, zeros, walkers.scatters
    )
    (walkers, crossing), _ = jax.lax.scan(one_step, (walkers, none), jnp.arange(_STEPS_PER_ROUND))
    deposits = _deposits(detector, flight, crossing)
    return _resampled(detector, walkers, kept, draws), deposits, stop_gradient(fresh.weight.sum())


_compiled_round = eqx.filter_jit(_round)


def _step_and_cross(
    detector: Detector, walkers: Walkers, kept: _Crossing, draws: Draws
) -> tuple[Walkers, _Crossing]:
    geometry, flight = detector.geometry, walkers.flight
    solid, ahead_m, known_m = _next_disc(detector, stop_gradient(walkers))
    moved, length_m = step(detector.medium, walkers, jnp.minimum(ahead_m + _PAST_M, known_m), draws)

    centre, radius_m = take((geometry.solids.centre, geometry.solids.radius_m), solid)
    disc_m = _disc_m(detector, radius_m, walkers.flown_m + length_m)
    weight = jnp.where(length_m >= ahead_m, moved.weight * (radius_m / disc_m) ** 2, 0.0)
    # One crossing is kept, with a chance in proportion to its weight, which is unbiased.
    chances = kept.chances + stop_gradient(weight)
    aside = (moved.flight.position_m - centre) * (1 / disc_m)
    detour_m = aside.dot(aside) * (disc_m**2 - radius_m**2) / (2 * moved.flown_m + 1e-6)
    time_ns = moved.flight.time_ns + detour_m * flight.optics.ns_per_m
    new = _Crossing(weight, chances, solid, aside, flight.direction, time_ns, walkers.scatters)
    is_kept = draws.uniform(4) * chances < weight
    kept = jax.tree.map(lambda one, other: jnp.where(is_kept, one, other), new, kept)
    return moved, kept._replace(chances=chances)


def _next_disc(detector: Detector, walkers: Walkers) -> tuple[Array, Array, Array]:
    """The first module whose disc is in each ray's way, how far it is, and how far that is sure."""
    grid, solids = detector.geometry.grid, detector.geometry.solids
    origin, direction = walkers.flight.position_m, walkers.flight.direction
    candidates, ball_centre, ball_m = grid.look_up(origin)

    def keep_nearer(best: tuple[Array, Array], candidate: Array) -> tuple[Array, Array]:
        centre, radius_m = take((solids.centre, solids.radius_m), candidate)
        along_m, impact_m2 = closest_approach(origin, direction, centre)
        disc_m = _disc_m(detector, radius_m, walkers.flown_m + along_m)
        is_nearer = (impact_m2 < disc_m**2) & (along_m > 0) & (along_m < best[1])
        return jnp.where(is_nearer, candidate, best[0]), jnp.where(is_nearer, along_m, best[1])

    solid, ahead_m = reduce(keep_nearer, candidates, (candidates[0], jnp.full_like(ball_m, 1e9)))
    along_m, impact_m2 = closest_approach(origin, direction, ball_centre)
    return (
        solid,
        ahead_m,
        jnp.maximum(along_m + safe_sqrt(ball_m**2 - impact_m2), grid.voxel_m / 20),
    )


def _disc_m(detector: Detector, radius_m: Array, flown_m: Array) -> Array:
    return jnp.clip(BLUR_RAD * flown_m, radius_m, (detector.geometry.enlargement or 1) * radius_m)


def _deposits(detector: Detector, flight: Flight, crossing: _Crossing) -> Deposits:
    geometry, solids = detector.geometry, detector.geometry.solids
    centre, radius_m = take((solids.centre, solids.radius_m), crossing.solid)
    in_front = safe_sqrt(1 - crossing.aside.dot(crossing.aside))
    normal = crossing.aside - crossing.direction * in_front
    sensor, is_on_cap = solids.channel_at(crossing.solid, normal, geometry.facing)
    arriving = flight._replace(direction=crossing.direction)
    chance, delay_ns = legs.recording(detector, arriving, sensor, centre + normal * radius_m)
    weight = crossing.weight * crossing.chances / stop_gradient(crossing.weight + 1e-30)
    return Deposits(
        sensor=sensor,
        charge_pe=jnp.where(is_on_cap, weight * chance, 0.0),
        time_ns=crossing.time_ns - radius_m * in_front * flight.optics.ns_per_m + delay_ns,
        leg=crossing.scatters,
    )


def _resampled(detector: Detector, walkers: Walkers, kept: int, draws: Draws) -> Walkers:
    """Those that go on, drawn in proportion to their weights. Light that has left is dropped."""
    onward = stop_gradient(jnp.where(legs.is_inside(detector, walkers.flight), walkers.weight, 0))
    chosen, share = population.resampled(onward, Draws(draws.seed, jnp.arange(kept), draws.count))
    survivors, chance = take((walkers, onward), chosen)
    return survivors._replace(weight=survivors.weight * share / jnp.maximum(chance, 1e-30))
