"""Photon relaxation: a ray as a Gaussian beam, so that a sensor's edge has a gradient."""

from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.ad_checkpoint import checkpoint_name
from scipy.special import chndtr

from lumigrad.geometry.grid import HALO
from lumigrad.geometry.intersect import DISCRETE, wall_distance_m
from lumigrad.geometry.layout import Geometry
from lumigrad.geometry.search import NO_SENSOR, closest_approach, next_sensor
from lumigrad.geometry.vector import Vec, lookup, safe_sqrt, take

WIDEST = HALO / 3.5
"""The widest beam, in sensor radii, whose tails stay within the halo that the search covers."""
LAYERS = 3
_POINTS = 256


class Footprint(NamedTuple):
    """The sensors that share a beam, nearest first. Each field has the shape (LAYERS, rays)."""

    sensor: Array
    share: Array
    distance_m: Array


@cache
def overlap_table(width: float) -> np.ndarray:
    """The share of a Gaussian beam on a unit disc, for impact parameters evenly spaced over 1 ± 3.5
    `width`.
    """
    impact = 1 + 3.5 * width * np.linspace(-1, 1, _POINTS)
    overlap = chndtr(1 / width**2, 2, (impact / width) ** 2)
    return (overlap - overlap[-1]) / (overlap[0] - overlap[-1])


def overlap(impact: Array, width: float) -> Array:
    """The share of the beam that a sensor intercepts. Both arguments are in sensor radii."""
    return lookup(
        jnp.asarray(overlap_table(width), float), ((impact - 1) / (7 * width) + 0.5) * (_POINTS - 1)
    )


def footprint(
    geometry: Geometry, origin: Vec, direction: Vec, width: float, active: Array | bool = True
) -> Footprint:
    """Each sensor ahead takes its overlap of what the nearer ones left, so the shares never add to
    more than 1.
    """
    wall_m = wall_distance_m(geometry, origin, direction)

    def layer(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Footprint]:
        beyond_m, left = state
        sensor, passed_m = checkpoint_name(
            next_sensor(geometry, origin, direction, wall_m, beyond_m, halo=True), DISCRETE
        )
        centre, radius_m = take((geometry.centre, geometry.radius_m), jnp.maximum(sensor, 0))
        along_m, miss2 = closest_approach(origin, direction, centre)
        # The ray ends at the wall, so it passes no closer to a sensor than it has come by then.
        impact = safe_sqrt(miss2 + jnp.maximum(along_m - wall_m, 0) ** 2) / radius_m
        share = jnp.where(sensor == NO_SENSOR, 0.0, left * overlap(impact, width))
        # The depth of the sphere's surface, with its vertical edge rounded over the width of the
        # beam.
        rim = 2 * width * radius_m**2
        depth_m = jnp.sqrt(rim * jax.nn.softplus(jnp.maximum((radius_m**2 - miss2) / rim, -20.0)))
        distance_m = jnp.clip(along_m - depth_m, 0, wall_m)
        left -= share
        beyond_m = jnp.where(left > 1e-6, passed_m + 1e-2 * radius_m, jnp.inf)
        return (beyond_m, left), Footprint(sensor, share, distance_m)

    start = (jnp.where(active, jnp.zeros_like(wall_m), jnp.inf), jnp.ones_like(wall_m))
    return jax.lax.scan(layer, start, length=LAYERS)[1]
