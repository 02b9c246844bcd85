"""The first surface that a ray meets, differentiable in the ray."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.ad_checkpoint import checkpoint_name

from lumigrad.geometry.layout import Geometry
from lumigrad.geometry.search import NO_SENSOR, closest_approach, search
from lumigrad.geometry.solids import Incidence
from lumigrad.geometry.vector import Vec, choose, safe_sqrt, take

DISCRETE = "discrete"
"""Marks the outcomes of searches, which a checkpointed backward pass stores rather than repeats."""


class Hit(NamedTuple):
    """Where each ray ends."""

    distance_m: Array
    sensor: Array
    """A row of the geometry, or `NO_SENSOR` for the wall and for the blind parts of a solid."""
    solid: Array
    """A row of the geometry's solids, or `NO_SENSOR` for the wall."""
    passed: tuple[Array, ...] = ()
    """The first few solids that it comes close to, nearest first, as if none of them stopped it."""


def wall_distance_m(geometry: Geometry, origin: Vec, direction: Vec) -> Array:
    """How far each ray is from leaving the shape, if no sensor is in its way."""
    return jnp.maximum(geometry.shape.span(origin, direction)[1], 0.0)


def first_hit(
    geometry: Geometry, origin: Vec, direction: Vec, active: Array | bool = True, layers: int = 0
) -> Hit:
    """The sensor or wall that each ray meets first, for rays that start inside the shape.

    Rays that are not `active` are spared the search, and meet the wall. `layers` is the length of
    `Hit.passed`.
    """
    wall_m = wall_distance_m(geometry, origin, direction)
    found = search(geometry, origin, direction, wall_m, jnp.asarray(active), layers)
    solid, passed = checkpoint_name(found, DISCRETE)
    solids, row = geometry.solids, jnp.maximum(solid, 0)
    centre, radius_m = take((solids.centre, solids.radius_m), row)
    along_m, impact_m2 = closest_approach(origin, direction, centre)
    entry_m = jnp.maximum(along_m - safe_sqrt(radius_m**2 - impact_m2), 0.0)
    normal = _solid_normal(geometry, origin + direction * entry_m, row)
    channel, is_on_cap = solids.channel_at(row, normal, geometry.facing)
    on_solid = solid != NO_SENSOR
    sensor = checkpoint_name(jnp.where(on_solid & is_on_cap, channel, NO_SENSOR), DISCRETE)
    return Hit(jnp.where(on_solid, entry_m, wall_m), sensor, solid, passed)


def surface_normal(geometry: Geometry, point: Vec, solid: Array) -> Vec:
    """The normal, pointing into the medium, at a point on a solid or on the wall."""
    on_solid = _solid_normal(geometry, point, jnp.maximum(solid, 0))
    # Curvature compounds from bounce to bounce and swamps the gradient, so the normal carries none.
    return jax.lax.stop_gradient(choose(solid == NO_SENSOR, geometry.shape.normal(point), on_solid))


def incidence_on(
    geometry: Geometry, sensor: Array, point: Vec, direction: Vec, relaxed: bool = False
) -> Incidence:
    """Of light that reaches a point of each sensor. The rows must be in range."""
    solids = geometry.solids
    solid = sensor if solids.solid is None else take(solids.solid, sensor)
    normal = _solid_normal(geometry, point, solid)
    if not relaxed:
        # Light that slides over a cathode balances that which crosses its rim: count both or none.
        normal = jax.lax.stop_gradient(normal)
    return Incidence(
        frontal=-direction.dot(take(geometry.facing, sensor)),
        angle=-direction.dot(normal),
        place=normal.dot(take(solids.axis, solid)),
    )


def _solid_normal(geometry: Geometry, point: Vec, solid: Array) -> Vec:
    return (point - take(geometry.solids.centre, solid)).unit()
