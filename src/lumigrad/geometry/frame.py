"""The user's coordinates, and the tank's own, which are centred and have its axis along z."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from lumigrad.geometry.vector import Vec

Triple = tuple[float, float, float]


@dataclass(frozen=True)
class Frame:
    """Where the tank stands, in plain floats, so that a distant centre keeps double precision.

    The conversions take arrays whose last axis is x, y, z.
    """

    centre_m: Triple = (0.0, 0.0, 0.0)
    axes: tuple[Triple, Triple, Triple] = ((1.0, 0.0, 0.0), (0.0, 1.0, 0.0), (0.0, 0.0, 1.0))
    """The tank's x, y and z axes in the user's coordinates: orthonormal and right-handed."""

    @staticmethod
    def of(centre_m: np.ndarray, axes: np.ndarray) -> "Frame":
        """From a centre of shape (3,), and the axes as the rows of a (3, 3) array."""
        x, y, z = map(tuple, axes.tolist())
        return Frame(tuple(centre_m.tolist()), (x, y, z))

    def point_to_tank(self, point_m: Any) -> np.ndarray:
        return self.direction_to_tank(np.asarray(point_m, float) - self.centre_m)

    def point_to_user(self, point_m: Any) -> np.ndarray:
        return self.direction_to_user(point_m) + self.centre_m

    def direction_to_tank(self, direction: Any) -> np.ndarray:
        return np.asarray(direction, float) @ np.transpose(self.axes)

    def direction_to_user(self, direction: Any) -> np.ndarray:
        return np.asarray(direction, float) @ np.array(self.axes)

    def rays_to_tank(self, position: Vec, direction: Vec) -> tuple[Vec, Vec]:
        """`point_to_tank` and `direction_to_tank` for rays inside a JAX computation."""
        if self == Frame():
            return position, direction
        axes = [Vec.of(axis) for axis in self.axes]
        centred = position - Vec.of(self.centre_m)
        return Vec(*map(centred.dot, axes)), Vec(*map(direction.dot, axes))
