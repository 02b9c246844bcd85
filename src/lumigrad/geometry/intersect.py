"""The first surface that a ray meets, differentiable in the ray."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.ad_checkpoint import checkpoint_name

from lumigrad.geometry.layout import Geometry
from lumigrad.geometry.search import NO_SENSOR, closest_approach, next_sensor
from lumigrad.geometry.vector import Vec, choose, safe_sqrt, take

DISCRETE = "discrete"
"""Marks the outcomes of searches, which a checkpointed backward pass stores rather than repeats."""


class Hit(NamedTuple):
    distance_m: Array
    sensor: Array
    """A row of the geometry, or `NO_SENSOR` for the wall."""


def wall_distance_m(geometry: Geometry, origin: Vec, direction: Vec) -> Array:
    return jnp.maximum(geometry.shape.span(origin, direction)[1], 0.0)


def first_hit(geometry: Geometry, origin: Vec, direction: Vec, active: Array | bool = True) -> Hit:
    """For rays inside the shape.

    Those that are not `active` are spared the search, and meet the wall.
    """
    wall_m = wall_distance_m(geometry, origin, direction)
    beyond_m = jnp.where(active, jnp.zeros_like(wall_m), jnp.inf)
    sensor = checkpoint_name(
        next_sensor(geometry, origin, direction, wall_m, beyond_m)[0], DISCRETE
    )
    centre, radius_m = take((geometry.centre, geometry.radius_m), jnp.maximum(sensor, 0))
    along_m, miss2 = closest_approach(origin, direction, centre)
    entry_m = jnp.maximum(along_m - safe_sqrt(radius_m**2 - miss2), 0.0)
    return Hit(jnp.where(sensor == NO_SENSOR, wall_m, entry_m), sensor)


def surface_normal(geometry: Geometry, point: Vec, sensor: Array) -> Vec:
    """The normal, pointing into the medium, at a point on a sensor or on the wall."""
    on_sensor = (point - take(geometry.centre, jnp.maximum(sensor, 0))).unit()
    # Curvature compounds from bounce to bounce and swamps the gradient, so the normal carries none.
    return jax.lax.stop_gradient(
        choose(sensor == NO_SENSOR, geometry.shape.normal(point), on_sensor)
    )
