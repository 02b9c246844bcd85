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
    """Where each ray ends."""

    distance_m: Array
    sensor: Array
    """A row of the geometry, or `NO_SENSOR` for the wall."""


def wall_distance_m(geometry: Geometry, origin: Vec, direction: Vec) -> Array:
    """How far each ray is from leaving the shape, if no sensor is in its way."""
    return jnp.maximum(geometry.shape.span(origin, direction)[1], 0.0)


def first_hit(geometry: Geometry, origin: Vec, direction: Vec, active: Array | bool = True) -> Hit:
    """The sensor or wall that each ray meets first, for rays that start inside the shape.

    Rays that are not `active` are spared the search, and meet the wall.
    """
    wall_m = wall_distance_m(geometry, origin, direction)
    beyond_m = jnp.where(active, jnp.zeros_like(wall_m), jnp.inf)
    found, _ = next_sensor(geometry, origin, direction, wall_m, beyond_m)
    sensor = checkpoint_name(found, DISCRETE)
    centre, radius_m = take((geometry.centre, geometry.radius_m), jnp.maximum(sensor, 0))
    along_m, impact_m2 = closest_approach(origin, direction, centre)
    entry_m = jnp.maximum(along_m - safe_sqrt(radius_m**2 - impact_m2), 0.0)
    return Hit(jnp.where(sensor == NO_SENSOR, wall_m, entry_m), sensor)


def surface_normal(geometry: Geometry, point: Vec, sensor: Array) -> Vec:
    """The normal, pointing into the medium, at a point on a sensor or on the wall."""
    on_sensor = (point - take(geometry.centre, jnp.maximum(sensor, 0))).unit()
    normal = choose(sensor == NO_SENSOR, geometry.shape.normal(point), on_sensor)
    # Curvature compounds from bounce to bounce and swamps the gradient, so the normal carries none.
    return jax.lax.stop_gradient(normal)
