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
from lumigrad.geometry.vector import Vec, take

NO_SENSOR = -1
_SHRINK = 8
"""Each array of unfinished rays is this many times shorter than the last."""


class _Line(NamedTuple):
    """What stays fixed during a ray's search. All distances run along it from its origin."""

    origin: Vec
    direction: Vec
    wall_m: Array
    core_from_m: Array
    core_to_m: Array
    """Between these two the ray is in the tank's core, too far from the wall to meet a sensor."""
    beyond_m: Array
    """Only sensors whose closest approach lies further along than this count."""


class _Progress(NamedTuple):
    """How far along each ray has been searched, and the nearest sensor that was found so far."""

    searched_m: Array
    nearest_m: Array
    sensor: Array


def next_sensor(
    geometry: Geometry,
    origin: Vec,
    direction: Vec,
    wall_m: Array,
    beyond_m: Array,
    relaxed: bool = False,
) -> tuple[Array, Array]:
    """The first sensor that each ray strikes before the wall (or `NO_SENSOR`), and its distance.

    Sensors whose closest approach is within `beyond_m` do not count. A ray with an infinite
    `beyond_m` is idle, and costs next to nothing. A `relaxed` ray meets every sensor that it passes
    within `MARGIN` radii of its surface, and the distance is that of the closest approach.
    """
    # The search is discrete and has no gradient. Callers recompute what they need from the index.
    geometry, origin, direction, wall_m, beyond_m = jax.lax.stop_gradient(
        (geometry, origin, direction, wall_m, beyond_m)
    )
    core_from_m, core_to_m = geometry.shape.span(origin, direction, geometry.grid.shell_m)
    line = _Line(origin, direction, wall_m, core_from_m, core_to_m, beyond_m)
    idle = jnp.isinf(beyond_m)
    start_m = _past_core(line, jnp.minimum(beyond_m, wall_m * (1 - 1e-6)))
    start = _Progress(
        searched_m=jnp.where(idle, jnp.inf, start_m),
        nearest_m=jnp.full_like(wall_m, jnp.inf),
        sensor=jnp.full(wall_m.shape, NO_SENSOR, jnp.int32),
    )
    found = _march(geometry, line, start, relaxed, levels=3)
    return found.sensor, found.nearest_m


def _march(
    geometry: Geometry, line: _Line, progress: _Progress, relaxed: bool, levels: int
) -> _Progress:
    """Advance all rays until the unfinished ones fit in a shorter array, and finish them there."""
    size = len(line.wall_m)
    shorter = size // _SHRINK if levels > 1 and size >= 32 * _SHRINK else 0

    def unfinished(progress: _Progress) -> Array:
        return progress.searched_m < jnp.minimum(progress.nearest_m, line.wall_m)

    progress = jax.lax.while_loop(
        lambda progress: jnp.sum(unfinished(progress)) > shorter,
        lambda progress: _advance(geometry, line, progress, relaxed),
        progress,
    )
    if not shorter:
        return progress
    # Spare places are filled with the last ray, which does no harm: it is merely worked on twice.
    unfinished_so_far = jnp.cumsum(unfinished(progress), dtype=jnp.int32)
    chosen = count_below(unfinished_so_far, jnp.arange(1, shorter + 1))
    rest = _march(geometry, *take((line, progress), chosen), relaxed, levels - 1)
    return jax.tree.map(
        lambda whole, part: whole.at[chosen].set(part, mode="promise_in_bounds"), progress, rest
    )


def _advance(geometry: Geometry, line: _Line, progress: _Progress, relaxed: bool) -> _Progress:
    """Test the candidates of one voxel, and move to the far side of its ball."""
    grid, solids = geometry.grid, geometry.solids
    ahead_m = jnp.minimum(progress.searched_m + grid.lead_m, line.wall_m)
    candidates, ball_centre, ball_m = grid.look_up(line.origin + line.direction * ahead_m)

    def keep_nearer(best: tuple[Array, Array], candidate: Array) -> tuple[Array, Array]:
        nearest_m, sensor = best
        centre, radius_m = take((solids.centre, solids.radius_m), candidate)
        found_m = _distance_m(line, centre, radius_m, relaxed)
        return jnp.minimum(found_m, nearest_m), jnp.where(found_m < nearest_m, candidate, sensor)

    # A short list is unrolled, which runs faster. A long one would take too long to compile.
    best = (progress.nearest_m, progress.sensor)
    if len(candidates) <= 8:
        best = reduce(keep_nearer, candidates, best)
    else:
        best, _ = jax.lax.scan(
            lambda *step: (keep_nearer(*step), None), best, jnp.stack(candidates)
        )

    along_m, impact_m2 = closest_approach(line.origin, line.direction, ball_centre)
    far_side_m = along_m + jnp.sqrt(jnp.maximum(ball_m**2 - impact_m2, 0))
    # The least step lets even a ray that started outside the shape finish.
    searched_m = jnp.maximum(far_side_m, progress.searched_m + grid.lead_m)
    return _Progress(_past_core(line, searched_m), *best)


def _distance_m(line: _Line, centre: Vec, radius_m: Array, relaxed: bool) -> Array:
    """How far along each ray it meets its sensor, and infinity if it does not."""
    along_m, impact_m2 = closest_approach(line.origin, line.direction, centre)
    if relaxed:
        closest_m2 = impact_m2 + jnp.maximum(along_m - line.wall_m, 0) ** 2
        met = closest_m2 < (radius_m * (1 + MARGIN)) ** 2
        return jnp.where(met & (along_m > line.beyond_m), along_m, jnp.inf)
    entry_m = along_m - jnp.sqrt(jnp.maximum(radius_m**2 - impact_m2, 0))
    met = (impact_m2 < radius_m**2) & (along_m > line.beyond_m) & (entry_m < line.wall_m)
    return jnp.where(met, entry_m, jnp.inf)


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


def count_below(ascending: Array, values: Array) -> Array:
    """`searchsorted`, capped at the last index: a bisection with no bounds checks."""

    def halve(state: tuple[Array, Array]) -> tuple[Array, Array]:
        index, size = state
        half = size // 2
        in_upper_half = take(ascending, index + (half - 1)) < values
        return jnp.where(in_upper_half, index + half, index), size - half

    start = (jnp.zeros(values.shape, jnp.int32), jnp.int32(len(ascending)))
    return jax.lax.while_loop(lambda state: state[1] > 1, halve, start)[0]
