"""Which sensor a ray meets first: exactly what testing every sensor gives, at the cost of testing a
few.

Rays march through the grid's balls. Most finish in one step and a few grazing ones need dozens, so
the unfinished rays move to ever shorter arrays. The result is an index, and nothing here is
differentiated.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from lumigrad.geometry.grid import HALO
from lumigrad.geometry.layout import Geometry
from lumigrad.geometry.vector import Vec, take

NO_SENSOR = -1
_SHRINK = 8


class _Line(NamedTuple):
    origin: Vec
    direction: Vec
    wall_m: Array
    core_from_m: Array
    core_to_m: Array
    beyond_m: Array
    """Only sensors whose closest approach lies further along than this count."""


class _Progress(NamedTuple):
    searched_m: Array
    nearest_m: Array
    sensor: Array


def next_sensor(
    geometry: Geometry,
    origin: Vec,
    direction: Vec,
    wall_m: Array,
    beyond_m: Array,
    halo: bool = False,
) -> tuple[Array, Array]:
    """The first sensor struck before the wall (or `NO_SENSOR`) and the distance to it.

    With `halo` it is the first sensor passed within `HALO` radii of its surface, and the distance
    is that of the closest approach. A ray with an infinite `beyond_m` is idle, and costs next to
    nothing.
    """
    # The search is discrete, so it has no gradient; callers recompute what they need from the
    # index.
    geometry, origin, direction, wall_m, beyond_m = jax.lax.stop_gradient(
        (geometry, origin, direction, wall_m, beyond_m)
    )
    line = _Line(
        origin,
        direction,
        wall_m,
        *geometry.shape.span(origin, direction, geometry.grid.shell_m),
        beyond_m,
    )
    start = _Progress(
        searched_m=jnp.where(
            jnp.isinf(beyond_m),
            jnp.inf,
            _past_core(line, jnp.minimum(beyond_m, wall_m * (1 - 1e-6))),
        ),
        nearest_m=jnp.full_like(wall_m, jnp.inf),
        sensor=jnp.full(wall_m.shape, NO_SENSOR, jnp.int32),
    )
    found = _march(geometry, line, start, halo, levels=3)
    return found.sensor, found.nearest_m


def _march(
    geometry: Geometry, line: _Line, progress: _Progress, halo: bool, levels: int
) -> _Progress:
    """Advance all rays until the unfinished ones fit in a shorter array, and finish them there."""
    size = len(line.wall_m)
    shorter = size // _SHRINK if levels > 1 and size >= 32 * _SHRINK else 0

    def unfinished(progress: _Progress) -> Array:
        return progress.searched_m < jnp.minimum(progress.nearest_m, line.wall_m)

    progress = jax.lax.while_loop(
        lambda progress: jnp.sum(unfinished(progress)) > shorter,
        lambda progress: _advance(geometry, line, progress, halo),
        progress,
    )
    if not shorter:
        return progress
    # Spare places are filled with the last ray, which does no harm: it is merely worked on twice.
    chosen = count_below(
        jnp.cumsum(unfinished(progress), dtype=jnp.int32), jnp.arange(1, shorter + 1)
    )
    rest = _march(geometry, *take((line, progress), chosen), halo, levels - 1)
    return jax.tree.map(
        lambda whole, part: whole.at[chosen].set(part, mode="promise_in_bounds"), progress, rest
    )


def _advance(geometry: Geometry, line: _Line, progress: _Progress, halo: bool) -> _Progress:
    """Test the candidates of one voxel, and move to the far side of its ball."""
    ahead_m = jnp.minimum(progress.searched_m + geometry.grid.lead_m, line.wall_m)
    candidates, centre, ball_m = geometry.grid.look_up(line.origin + line.direction * ahead_m)

    def test(best: tuple[Array, Array], sensor: Array) -> tuple[tuple[Array, Array], None]:
        distance_m = _distance_m(line, *take((geometry.centre, geometry.radius_m), sensor), halo)
        return (
            jnp.minimum(distance_m, best[0]),
            jnp.where(distance_m < best[0], sensor, best[1]),
        ), None

    best = (progress.nearest_m, progress.sensor)
    if len(candidates) <= 8:
        for sensor in candidates:
            best, _ = test(best, sensor)
    else:
        best, _ = jax.lax.scan(test, best, jnp.stack(candidates))

    along_m, miss2 = closest_approach(line.origin, line.direction, centre)
    # The second term lets even a ray that started outside the shape finish.
    far_side_m = jnp.maximum(
        along_m + jnp.sqrt(jnp.maximum(ball_m**2 - miss2, 0)),
        progress.searched_m + geometry.grid.lead_m,
    )
    return _Progress(_past_core(line, far_side_m), *best)


def _distance_m(line: _Line, centre: Vec, radius_m: Array, halo: bool) -> Array:
    """How far along the ray it meets one sensor; infinite if it does not."""
    along_m, miss2 = closest_approach(line.origin, line.direction, centre)
    if halo:
        met = miss2 + jnp.maximum(along_m - line.wall_m, 0) ** 2 < (radius_m * (1 + HALO)) ** 2
        return jnp.where(met & (along_m > line.beyond_m), along_m, jnp.inf)
    entry_m = along_m - jnp.sqrt(jnp.maximum(radius_m**2 - miss2, 0))
    return jnp.where(
        (miss2 < radius_m**2) & (along_m > line.beyond_m) & (entry_m < line.wall_m),
        entry_m,
        jnp.inf,
    )


def _past_core(line: _Line, distance_m: Array) -> Array:
    return jnp.where(
        (distance_m >= line.core_from_m) & (distance_m < line.core_to_m), line.core_to_m, distance_m
    )


def closest_approach(origin: Vec, direction: Vec, point: Vec) -> tuple[Array, Array]:
    """How far along a ray it comes closest to a point, and the square of the miss distance."""
    offset = point - origin
    along_m = offset.dot(direction)
    miss = offset - direction * along_m
    return along_m, miss.dot(miss)


def count_below(ascending: Array, values: Array) -> Array:
    """`searchsorted`, capped at the last index: a bisection with no bounds checks."""

    def halve(state: tuple[Array, Array]) -> tuple[Array, Array]:
        index, size = state
        half = size // 2
        return jnp.where(
            take(ascending, index + (half - 1)) < values, index + half, index
        ), size - half

    start = (jnp.zeros(values.shape, jnp.int32), jnp.int32(len(ascending)))
    return jax.lax.while_loop(lambda state: state[1] > 1, halve, start)[0]
