"""A shape and the sensors in it, in the tank's own frame."""

from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.sparse import csr_array
from scipy.spatial import KDTree

from lumigrad.geometry.grid import MARGIN, Grid, build_grid
from lumigrad.geometry.outlines import NO_MODULE, Outlines, SolidTable
from lumigrad.geometry.shapes import Shape
from lumigrad.geometry.solids import Solids
from lumigrad.geometry.vector import Vec, choose, take

_SLACK = MARGIN / 3.5
"""How far a sensor may move, in its radii, and keep its grid. Relaxed rays need the rest."""


class Geometry(eqx.Module):
    """Made by `build`. Only `moved` changes it, since the solids and the grid have to follow."""

    shape: Shape
    centre: Vec
    radius_m: Array
    facing: Vec
    """Where each sensor looks."""
    spacing_m: Array
    """The typical distance from a sensor to its fourth-nearest neighbour."""
    _grid: Grid | None
    _built_centre: Vec
    """Where the sensors stood when the grid was built."""
    _outlines: Outlines | None = None
    _solids: Solids | None = None
    """Both are None if every sensor is a whole sphere."""
    enlargement: float | None = eqx.field(static=True, default=None)
    """Only a telescope has one: the largest factor by which rays enlarge its modules."""

    @staticmethod
    def build(
        shape: Shape,
        position_m: Any,
        radius_m: Any,
        facing: Any = None,
        traceable: bool = True,
        outlines: Outlines | None = None,
        enlargement: float | None = None,
    ) -> "Geometry":
        """The geometry of sensors at (n, 3) positions, with one radius for all or n radii.

        Sensors face along the wall's normal unless `facing` gives (n, 3) directions, and are whole
        spheres unless they have `outlines`. The search grid is nearly all of the work, so set
        `traceable=False` where no ray will be traced.
        """
        position_m = np.asarray(position_m, float)
        radius_m = np.broadcast_to(np.asarray(radius_m, float), len(position_m))
        centre = _columns(position_m)
        wall_normal = jax.jit(type(shape).normal)
        geometry = Geometry(
            shape=shape,
            centre=centre,
            radius_m=jnp.asarray(np.array(radius_m), float),
            facing=wall_normal(shape, centre) if facing is None else _columns(facing),
            spacing_m=jnp.asarray(_spacing_m(shape, position_m, radius_m), float),
            _grid=None,
            _built_centre=centre,
            enlargement=None if enlargement is None or shape.walled else float(enlargement),
        )
        if outlines is not None and not outlines.is_plain:
            geometry = replace(geometry, _outlines=jax.device_put(outlines))
            table = geometry.solid_table()
            geometry = replace(geometry, _solids=_solids(table))
            position_m, radius_m = table.centre_m, table.radius_m
        if not traceable:
            return geometry
        spacing_m = _spacing_m(shape, position_m, radius_m)
        reach_m = radius_m * max((geometry.enlargement or 1) / (1 + MARGIN), 1)
        return replace(geometry, _grid=build_grid(shape, position_m, reach_m, spacing_m))

    def moved(self, shift_m: Any) -> "Geometry":
        """With each sensor shifted by a row of (n, 3), differentiably, and with the same grid.

        Nothing turns. A module is rigid, and moves by the mean of its channels' shifts.
        """
        shift_m = jnp.asarray(shift_m, float)
        solids = self._solids
        if solids is None or solids.solid is None:
            return replace(self, centre=self.centre + Vec.of(shift_m))
        channels = jnp.bincount(solids.solid, length=len(solids.radius_m))
        solid_shift_m = (
            jax.ops.segment_sum(shift_m, solids.solid, len(channels)) / channels[:, None]
        )
        return replace(
            self,
            centre=self.centre + Vec.of(solid_shift_m[solids.solid]),
            _solids=solids._replace(centre=solids.centre + Vec.of(solid_shift_m)),
        )

    def has_left_grid(self) -> bool:
        """Whether a sensor has been `moved` so far that rays might not find it."""
        shift_m = np.linalg.norm((self.centre - self._built_centre).rows(), axis=1)
        return self._grid is not None and bool(np.any(shift_m > _SLACK * self.radius_m))

    def rebuilt(self) -> "Geometry":
        """With a grid for the sensors where they now stand."""
        return Geometry.build(
            self.shape,
            self.positions_m(),
            self.radius_m,
            self.facing.rows(),
            outlines=self.outlines(),
            enlargement=self.enlargement,
        )

    @property
    def is_telescope(self) -> bool:
        """Whether its modules are so sparse that their shadows and reflections are left out."""
        return self.enlargement is not None

    @property
    def solids(self) -> Solids:
        """What rays meet."""
        return self._solids or Solids(self.centre, self.radius_m, self.facing)

    def outlines(self) -> Outlines:
        return jax.device_get(self._outlines) or Outlines.plain(len(self))

    def solid_table(self) -> SolidTable:
        facing = np.column_stack(jax.tree.leaves(self.facing)).astype(float)
        radius_m = np.asarray(self.radius_m, float)
        return SolidTable.of(self.positions_m(), radius_m, facing, self.outlines())

    def clearances_m(self, point_m: np.ndarray) -> np.ndarray:
        """The distance from a point to the solid of each sensor. It is negative inside one."""
        solids = jax.device_get(self.solids)
        centre_m = np.column_stack(jax.tree.leaves(solids.centre))
        gaps_m = np.linalg.norm(centre_m - point_m, axis=1) - solids.radius_m
        return gaps_m if solids.solid is None else gaps_m[solids.solid]

    def bounds(self) -> tuple[Vec, Array]:
        """The centre and the radius of a sphere about each sensor's cap."""
        solids = self.solids
        if solids.solid is None or self._outlines is None:
            return self.centre, self.radius_m
        centre, radius_m = take((solids.centre, solids.radius_m), solids.solid)
        in_module = self._outlines.module != NO_MODULE
        on_dome = centre + self.facing * radius_m
        return choose(in_module, on_dome, centre), jnp.where(in_module, self.radius_m, radius_m)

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


def _spacing_m(shape: Shape, position_m: np.ndarray, radius_m: np.ndarray) -> float:
    neighbour_m = np.median(KDTree(position_m).query(position_m, k=[5])[0])
    return float(np.clip(neighbour_m, 2 * radius_m.min(), shape.half_size_m().min()))


def _solids(table: SolidTable) -> Solids:
    return Solids(
        centre=_columns(table.centre_m),
        radius_m=jnp.asarray(table.radius_m, float),
        axis=_columns(table.axis),
        solid=jnp.asarray(table.solid, jnp.int32),
        rim=jnp.asarray(table.rim, float),
        channels=jnp.asarray(table.channels(), jnp.int32),
    )


def _columns(rows: Any) -> Vec:
    """`Vec.of` for an (n, 3) array, sliced in NumPy so that nothing has to be compiled."""
    columns = np.ascontiguousarray(np.transpose(rows), float)
    return Vec(*(jnp.asarray(column, float) for column in columns))
