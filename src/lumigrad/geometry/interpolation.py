"""Linear interpolation on a grid of any number of dimensions."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array

from lumigrad.geometry.vector import take

Corners = list[tuple[Any, Any]]
"""The nodes about some points: each one's place in the flattened grid, and its weight."""


def corners_about(places: Sequence[Array], shape: Sequence[int]) -> Corners:
    """`places` count nodes along each axis, and lie within it. An axis may have a single node."""
    corners: Corners = [(0, 1.0)]
    for place, count in zip(places, shape, strict=True):
        below = jnp.minimum(place.astype(jnp.int32), max(count - 2, 0))
        sides = [(below, below + 1 - place), (below + 1, place - below)][:count]
        corners = [
            (cell * count + node, weight * share)
            for cell, weight in corners
            for node, share in sides
        ]
    return corners


def interpolated(grid: Array, corners: Corners) -> Any:
    return sum(weight * take(grid.ravel(), cell) for cell, weight in corners)
