"""Which solid a ray meets first: what a test of every one gives, at the cost of testing a few.

Here each solid counts as one sensor, however many channels it has.

Rays march through the balls of the grid (see `grid.py`). Most finish in one step and a few grazing
ones need dozens, so the unfinished rays move to ever shorter arrays. The result is an index, and
nothing here is differentiated.
"""

from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from lumigrad.geometry.grid import MARGIN
from lumigrad.geometry.layout import Geometry
from lumigrad.geometry.vector import Vec, running_sum, stored, take

NO_SENSOR = -1
_SHRINKS = (4, 8)
"""Each array of unfinished rays is so many times shorter than the last."""
_SHORTEST = 32


class _Line(NamedTuple):
    """What stays fixed during a ray's search. All distances run along it from its origin."""

    origin: Vec
    direction: Vec
    wall_m: Array
    core_from_m: Array
    core_to_m: Array
    """Between these two the ray is in the tank's core, too far from the wall to meet a sensor."""


class _Met(NamedTuple):
    """A sensor for each ray. The distance is infinite where the ray does not meet it."""

    distance_m: Array
    sensor: Array


class _Progress(NamedTuple):
    """How far along each ray has been searched, and the nearest sensors that were found so far."""

    searched_m: Array
    struck: _Met
    passed: tuple[_Met, ...]


def search(
    geometry: Geometry, origin: Vec, direction: Vec, wall_m: Array, active: Array, layers: int
) -> tuple[Array, tuple[Array, ...]]:
    """The first sensor that each ray strikes before the wall, and the first `layers` it passes.

    A ray passes a sensor if it comes within `MARGIN` radii of its surface, or goes through it.
    Where there is none, the result is `NO_SENSOR`. Rays that are not `active` cost next to nothing.
    """
    # The search is discrete and has no gradient. Callers recompute what they need from the index.
    geometry, origin, direction, wall_m = jax.lax.stop_gradient(
        (geometry, origin, direction, wall_m)
    )
    core_from_m, core_to_m = geometry.shape.span(origin, direction, geometry.grid.shell_m)
    line = _Line(origin, direction, wall_m, core_from_m, core_to_m)
    start_m = jnp.where(active, _past_core(line, jnp.zeros_like(wall_m)), jnp.inf)
    none = _Met(jnp.full_like(wall_m, jnp.inf), jnp.full(wall_m.shape, NO_SENSOR, jnp.int32))
    found = _march(geometry, line, _Progress(start_m, none, (none,) * layers), _SHRINKS)

    def sensor_of(met: _Met) -> Array:
        return jnp.where(active & (met.distance_m < jnp.inf), met.sensor, NO_SENSOR)

    return sensor_of(found.struck), tuple(map(sensor_of, found.passed))


def _march(
    geometry: Geometry, line: _Line, progress: _Progress, shrinks: tuple[int, ...]
) -> _Progress:
    """Advance all rays until the unfinished ones fit in a shorter array, and finish them there."""
    size = len(line.wall_m)
    shorter = size // shrinks[0] if shrinks and size >= _SHORTEST * shrinks[0] else 0

    def unfinished(progress: _Progress) -> Array:
        last_m = progress.struck.distance_m
        if progress.passed:
            last_m = jnp.maximum(last_m, progress.passed[-1].distance_m)
        return progress.searched_m < jnp.minimum(last_m, line.wall_m)

    progress = jax.lax.while_loop(
        lambda progress: jnp.sum(unfinished(progress)) > shorter,
        lambda progress: _advance(geometry, line, progress),
        progress,
    )
    if not shorter:
        return progress
    # Spare places are filled with the first ray, which does no harm: it is merely worked on twice.
    chosen = _places_of(unfinished(progress), shorter)
    rest = _march(geometry, *take((line, progress), chosen), shrinks[1:])

    def put_back(whole: Array, part: Array) -> Array:
        return whole.at[chosen].set(part, mode="promise_in_bounds", wrap_negative_indices=False)

    return jax.tree.map(put_back, progress, rest)


def _places_of(mask: Array, count: int) -> Array:
    """`flatnonzero`, filled up with zeros to a length of `count`."""
    rank = running_sum(mask.astype(jnp.float32)).astype(jnp.int32) - 1
    slots = jnp.zeros(count, jnp.int32).at[stored(jnp.where(mask, rank, count))]
    places = jnp.arange(len(mask), dtype=jnp.int32)
    return slots.set(places, mode="drop", wrap_negative_indices=False)


def _advance(geometry: Geometry, line: _Line, progress: _Progress) -> _Progress:
    """Test the candidates of one voxel, and move to the far side of its ball."""
    grid, solids = geometry.grid, geometry.solids
    ahead_m = jnp.minimum(progress.searched_m + grid.lead_m, line.wall_m)
    candidates, ball_centre, ball_m = grid.look_up(line.origin + line.direction * ahead_m)

    centre, radius_m = take((solids.centre, solids.radius_m), candidates)
    ray = jax.tree.map(lambda column: column[None], line)
    along_m, impact_m2 = closest_approach(ray.origin, ray.direction, centre)
    entry_m = along_m - jnp.sqrt(jnp.maximum(radius_m**2 - impact_m2, 0))
    strikes = (impact_m2 < radius_m**2) & (along_m > 0) & (entry_m < ray.wall_m)
    (struck,) = _nearest((progress.struck,), jnp.where(strikes, entry_m, jnp.inf), candidates)

    closest_m2 = impact_m2 + jnp.maximum(along_m - ray.wall_m, 0) ** 2
    passes = (closest_m2 < (radius_m * (1 + MARGIN)) ** 2) & (along_m > 0)
    passed = _nearest(progress.passed, jnp.where(passes, along_m, jnp.inf), candidates)

    along_m, impact_m2 = closest_approach(line.origin, line.direction, ball_centre)
    far_side_m = along_m + jnp.sqrt(jnp.maximum(ball_m**2 - impact_m2, 0))
    # The least step lets even a ray that started outside the shape finish.
    searched_m = jnp.maximum(far_side_m, progress.searched_m + grid.lead_m)
    return _Progress(_past_core(line, searched_m), struck, passed)


def _nearest(known: tuple[_Met, ...], distance_m: Array, candidates: Array) -> tuple[_Met, ...]:
    """The nearest sensors among the `known` and the rows of `candidates`, as many as are known."""

    def nearer(one: _Met, other: _Met) -> _Met:
        is_nearer = other.distance_m < one.distance_m
        return jax.tree.map(lambda new, old: jnp.where(is_nearer, new, old), other, one)

    rest, nearest = [*known, *map(_Met, stored(distance_m), candidates)], []
    for _ in known:
        first = stored(reduce(nearer, rest))
        nearest.append(first)
        rest = [_Met(jnp.where(sensor == first.sensor, jnp.inf, m), sensor) for m, sensor in rest]
    return tuple(nearest)


def _past_core(line: _Line, distance_m: Array) -> Array:
    """The same distance, or the far side of the tank's core if it lies within the core."""
    in_core = (distance_m >= line.core_from_m) & (distance_m < line.core_to_m)
    return jnp.where(in_core, line.core_to_m, distance_m)


def closest_approach(origin: Vec, direction: Vec, point: Vec) -> tuple[Array, Array]:
    """How far along a ray it comes closest to a point, and the square of its impact parameter."""
    offset = point - origin
    along_m = offset.dot(direction)
    impact = offset - direction * along_m
    return along_m, impact.dot(impact)
