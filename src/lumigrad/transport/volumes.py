"""Rays among nested volumes, which are counted from the centre outwards."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from lumigrad.detector.model import Detector
from lumigrad.detector.volumes import Inner
from lumigrad.geometry.vector import Vec
from lumigrad.optics.interface import Interface
from lumigrad.optics.medium import Medium
from lumigrad.optics.spectrum import at
from lumigrad.sensors.several import by_type

Answer = TypeVar("Answer")
_FAR_M = 1e9
_LEAST_CHORD_M = 1e-3
"""A ray that has just left a volume must not meet it again through rounding."""


class Boundary(NamedTuple):
    """The next one on each ray's way."""

    distance_m: Array
    beyond: Array
    """The volume on its other side."""


def of_medium(detector: Detector, volume: Array | None, ask: Callable[[Medium], Answer]) -> Answer:
    """The answer of the medium that each ray is in. With no `volume`, that is the tank's."""
    return ask(detector.medium) if volume is None else by_type(ask, detector.media, volume)


def volume_at(inner: Inner, position_m: Vec) -> Array:
    any_way = Vec.of([0.6, 0.0, 0.8])
    spans = (inner.shape.span(position_m, any_way, -outset_m) for outset_m in inner.outsets_m)
    outside = [~((enters_m < 0) & (leaves_m > 0)) for enters_m, leaves_m in spans]
    return jnp.sum(jnp.stack(outside), axis=0, dtype=jnp.int32)


def next_boundary(inner: Inner, position_m: Vec, direction: Vec, volume: Array) -> Boundary:
    distance_m, beyond = jnp.full(volume.shape, _FAR_M), volume
    # Going inwards, a ray meets the volume within before the far side of its own.
    for number, outset_m in reversed(list(enumerate(inner.outsets_m))):
        enters_m, leaves_m = inner.shape.span(position_m, direction, -outset_m)
        is_ahead = (leaves_m > jnp.abs(enters_m) + _LEAST_CHORD_M) & (volume == number + 1)
        distance_m = jnp.where(
            is_ahead, enters_m, jnp.where(volume == number, leaves_m, distance_m)
        )
        beyond = jnp.where(is_ahead, number, jnp.where(volume == number, number + 1, beyond))
    return Boundary(jnp.maximum(distance_m, 0.0), beyond)


def interface(
    detector: Detector,
    end_m: Vec,
    direction: Vec,
    wavelength_nm: Array,
    volumes: tuple[Array, Array],
) -> Interface:
    """Where rays go from the first of the `volumes` into the second."""
    assert detector.inner is not None
    before, beyond = (
        of_medium(detector, volume, lambda medium: at(medium.index, wavelength_nm))
        for volume in volumes
    )
    normal = stop_gradient(detector.inner.shape.normal(end_m))
    return Interface.met(direction, normal, before / beyond)
