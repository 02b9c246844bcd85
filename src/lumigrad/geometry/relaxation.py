"""Photon relaxation: a ray as a Gaussian beam, so that a sensor's edge has a gradient."""

from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import chndtr

from lumigrad.errors import InputError
from lumigrad.geometry.grid import MARGIN
from lumigrad.geometry.intersect import wall_distance_m
from lumigrad.geometry.layout import Geometry
from lumigrad.geometry.search import NO_SENSOR, closest_approach
from lumigrad.geometry.vector import Vec, lookup, safe_sqrt, stored, take

WIDEST = MARGIN / 3.5
"""The widest beam, in sensor radii, whose tails stay within the margin that the search covers."""
LAYERS = 3
"""The most sensors that can share one beam."""
_POINTS = 256


class Footprint(NamedTuple):
    """The sensors that share a beam, nearest first. Each field has the shape (LAYERS, rays)."""

    sensor: Array
    share: Array
    distance_m: Array


@cache
def overlap_table(width: float) -> np.ndarray:
    """The share of a Gaussian beam that falls on a unit disc: the paper's Eq. 32.

    The integral is a non-central chi-square distribution. It is tabulated at impact parameters that
    are evenly spaced over 1 ± 3.5 `width`, and scaled to run from exactly 1 to exactly 0.
    """
    impact = 1 + 3.5 * width * np.linspace(-1, 1, _POINTS)
    overlap = chndtr(1 / width**2, 2, (impact / width) ** 2)
    return (overlap - overlap[-1]) / (overlap[0] - overlap[-1])


def overlap(impact: Array, width: float) -> Array:
    """The share of the beam that a sensor intercepts. Both arguments are in sensor radii."""
    row = ((impact - 1) / (7 * width) + 0.5) * (_POINTS - 1)
    return lookup(jnp.asarray(overlap_table(width), float), row)


def footprint(
    geometry: Geometry, origin: Vec, direction: Vec, passed: tuple[Array, ...], width: float
) -> Footprint:
    """What the sensors of `Hit.passed` get of each beam, for a Gaussian `width` in their radii.

    A sensor's share is the paper's geometric weight. Each takes its overlap of what the nearer ones
    have left, so the shares never add to more than 1.
    """
    solids, sensor = geometry.solids, stored(jnp.stack(passed))
    if solids.has_modules:
        raise InputError(
            "relaxed rays cannot follow light from one tube of a module to the next; "
            "use a relaxation of 0, and fit tracks by quadrature"
        )
    wall_m = stored(wall_distance_m(geometry, origin, direction))[None]
    centre, radius_m = take((solids.centre, solids.radius_m), stored(jnp.maximum(sensor, 0)))
    along_m, impact_m2 = stored(closest_approach(origin[None], direction[None], centre))

    # The ray ends at the wall, so it passes no closer to a sensor than it has come by then.
    impact = stored(safe_sqrt(impact_m2 + jnp.maximum(along_m - wall_m, 0) ** 2) / radius_m)
    shares, left = [], jnp.ones(())
    for covered in stored(jnp.where(sensor == NO_SENSOR, 0.0, overlap(impact, width))):
        shares.append(left * covered)
        left -= shares[-1]

    # The half chord's slope is infinite at the rim, so it is rounded over the beam's width.
    rim_m2 = 2 * width * radius_m**2
    inside_rim = jnp.maximum((radius_m**2 - impact_m2) / rim_m2, -20.0)
    half_chord_m = jnp.sqrt(rim_m2 * jax.nn.softplus(inside_rim))
    distance_m = jnp.clip(along_m - half_chord_m, 0, wall_m)
    return stored(Footprint(sensor, jnp.stack(shares), distance_m))
