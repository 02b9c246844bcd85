"""The solids that light meets, as against the channels that are read out: see `outlines.py`."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from lumigrad.geometry.vector import Vec, take


class Solids(NamedTuple):
    """`SolidTable` for the kernels. The last three are None if every sensor is a whole sphere."""

    centre: Vec
    radius_m: Array
    axis: Vec
    solid: Array | None = None
    rim: Array | None = None
    channels: Array | None = None

    @property
    def has_modules(self) -> bool:
        return self.channels is not None and len(self.channels) > 1

    def channel_at(self, solid: Array, normal: Vec, facing: Vec) -> tuple[Array, Array]:
        """The channel nearest to a point of each solid, and whether the point is on its cap."""
        if self.channels is None or self.rim is None:
            return solid, jnp.ones(solid.shape, bool)
        candidates = self.channels[:, solid]
        cosines = take(facing, candidates).dot(jax.tree.map(lambda part: part[None], normal))
        nearest = jnp.max(cosines, axis=0)
        channel = jnp.max(jnp.where(cosines == nearest[None], candidates, 0), axis=0)
        return channel, nearest >= take(self.rim, channel)


class Incidence(NamedTuple):
    """How light meets a sensor, as three cosines."""

    frontal: Any
    """Between the way that the light came and the way that the sensor faces."""
    angle: Any
    """Between the way that the light came and the glass's normal: 0 is grazing."""
    place: Any
    """Between that normal and the axis of the tube, or of its module: 1 is the apex."""
