"""A shape and the spherical sensors in it, in the tank's own frame."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.sparse import csr_array
from scipy.spatial import KDTree

from lumigrad.geometry.grid import Grid, build_grid
from lumigrad.geometry.shapes import Shape
from lumigrad.geometry.vector import Vec


class Geometry(eqx.Module):
    """Made by `build`, and fixed from then on: the grid would not follow a moved sensor."""

    shape: Shape
    centre: Vec
    radius_m: Array
    facing: Vec
    """Where each sensor looks."""
    spacing_m: Array
    """The typical distance from a sensor to its fourth-nearest neighbour."""
    _grid: Grid | None

    @staticmethod
    def build(
        shape: Shape, position_m: Any, radius_m: Any, facing: Any = None, traceable: bool = True
    ) -> "Geometry":
        """The geometry of sensors at (n, 3) positions, with one radius for all or n radii.

        Sensors face along the wall's normal unless `facing` gives (n, 3) directions. The search
        grid is nearly all of the work, so set `traceable=False` where no ray will be traced.
        """
        position_m = np.asarray(position_m, float)
        radius_m = np.broadcast_to(np.asarray(radius_m, float), len(position_m))
        neighbour_m = np.median(KDTree(position_m).query(position_m, k=[5])[0])
        spacing_m = float(np.clip(neighbour_m, 2 * radius_m.min(), shape.half_size_m().min()))
        centre = _columns(position_m)
        wall_normal = jax.jit(type(shape).normal)
        return Geometry(
            shape=shape,
            centre=centre,
            radius_m=jnp.asarray(np.array(radius_m), float),
            facing=wall_normal(shape, centre) if facing is None else _columns(facing),
            spacing_m=jnp.asarray(spacing_m, float),
            _grid=build_grid(shape, position_m, radius_m, spacing_m) if traceable else None,
        )

    @property
    def grid(self) -> Grid:
        if self._grid is None:
            raise ValueError(
                "this geometry has no grid to trace rays with; build it with traceable=True"
            )
        return self._grid

    def positions_m(self) -> np.ndarray:
        """The centres as an (n, 3) array."""
        return np.stack([self.centre.x, self.centre.y, self.centre.z], axis=-1).astype(float)

    def neighbour_mean(self, count: int) -> csr_array:
        """The (n, n) matrix that averages over each sensor's `count` nearest, itself among them."""
        position_m = self.positions_m()
        count = min(count, len(self))
        nearest = KDTree(position_m).query(position_m, count)[1].ravel()
        weights = np.full(len(nearest), 1 / count, np.float32)
        row_starts = count * np.arange(len(self) + 1)
        return csr_array((weights, nearest, row_starts), shape=(len(self), len(self)))

    def __len__(self) -> int:
        return len(self.radius_m)


def _columns(rows: Any) -> Vec:
    """`Vec.of` for an (n, 3) array, sliced in NumPy so that nothing has to be compiled."""
    columns = np.ascontiguousarray(np.transpose(rows), float)
    return Vec(*(jnp.asarray(column, float) for column in columns))
