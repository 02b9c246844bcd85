"""A voxel grid that tells a ray which few sensors it could meet next.

Each voxel lists the sensors nearest to its centre, with the radius of the ball about that centre
which no other sensor touches. A ray that has tested the list knows all that lies on its chord
through the ball. Balls are large where sensors are few, so rays cross the gaps between strings in a
few steps, and a tank's empty core in one.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.spatial import KDTree

from lumigrad.cache import remembered
from lumigrad.geometry.shapes import Shape
from lumigrad.geometry.vector import Vec, stored, take

MARGIN = 0.35
"""How far beyond its surface a relaxed ray can still find a sensor, in sensor radii."""

_MOST_VOXELS = 8_000_000
"""Few enough to be counted exactly in single precision."""
_MOST_LISTS = 500_000


class Grid(eqx.Module):
    """Cubic voxels over the box that encloses the shape. Only those in the shell have lists."""

    voxel_m: Array
    """The side of a voxel."""
    shell_m: Array
    """No sensor reaches further in from the wall than this."""
    lead_m: Array
    """How far ahead a ray may look: every ball holds all points this close to its voxel."""
    row: Array
    """For each voxel (x, y, z), its place in `candidates` and `ball_m`."""
    candidates: Array
    """For each listed voxel, a row of the sensors nearest to it."""
    ball_m: Array
    """The radius about each listed voxel's centre that only its candidates reach into."""

    def look_up(self, point: Vec) -> tuple[Array, Vec, Array]:
        """The (candidates, points) of each point's voxel, and the centre and radius of its ball."""
        voxel = jnp.zeros(())
        centre = []
        for coordinate, size in zip((point.x, point.y, point.z), self.row.shape, strict=True):
            step = jnp.clip(jnp.floor(coordinate / self.voxel_m + size / 2), 0, size - 1)
            voxel = voxel * size + step
            centre.append((step + 0.5 - size / 2) * self.voxel_m)
        row = take(self.row.ravel(), stored(voxel.astype(jnp.int32)))
        count = self.candidates.shape[1]
        candidates = take(self.candidates.ravel(), count * row[None] + jnp.arange(count)[:, None])
        candidates, ball_m = stored((candidates, take(self.ball_m, row)))
        return candidates, Vec(*centre), ball_m


def build_grid(
    shape: Shape, position_m: np.ndarray, radius_m: np.ndarray, spacing_m: float
) -> Grid:
    """The grid for sensors at (n, 3) positions with n radii. It is cached on disk."""
    # The depths stand in for the shape, which may be of a class that we know nothing about.
    depths_m = shape.depth_m(0.9 * position_m)
    identity = (shape.name, shape.half_size_m(), depths_m, position_m, radius_m, spacing_m)
    arrays = remembered("grid", identity, lambda: _tabulate(shape, position_m, radius_m, spacing_m))
    return Grid(**jax.device_put(arrays))


def _tabulate(
    shape: Shape, position_m: np.ndarray, radius_m: np.ndarray, spacing_m: float
) -> dict[str, np.ndarray]:
    """The fields of the grid that has the shortest lists which still let every ray advance."""
    reach_m = radius_m * (1 + MARGIN)
    shell_m = max(float(np.max(shape.depth_m(position_m) + reach_m)), 0.0) + 1e-3 * spacing_m
    sides_m = 2 * shape.half_size_m()
    voxel_m = max(0.4 * spacing_m, float(np.prod(sides_m) / _MOST_VOXELS) ** (1 / 3))
    while True:
        listed, centres = _voxels_near_shell(shape, sides_m, voxel_m, shell_m)
        if len(centres) <= _MOST_LISTS:
            break
        voxel_m *= 1.05 * (len(centres) / _MOST_LISTS) ** (1 / 3)

    # Lengthen the lists until every ball holds its voxel's corners. The most crowded voxels decide
    # that, so only they are asked again and again.
    corner_m = voxel_m * np.sqrt(3) / 2
    count = 4
    candidates, ball_m = _nearest(centres, position_m, reach_m, count)
    crowded = centres[ball_m < 1.1 * corner_m]
    while len(crowded):
        count += max(1, count // 4)
        crowded = crowded[_nearest(crowded, position_m, reach_m, count)[1] < 1.1 * corner_m]
    if count > candidates.shape[1]:
        candidates, ball_m = _nearest(centres, position_m, reach_m, count)

    row = np.zeros(listed.shape, np.int32)
    row[listed] = np.arange(len(centres))
    ball_m = np.minimum(ball_m, 2 * np.linalg.norm(sides_m) + 2 * voxel_m)
    return {
        "voxel_m": np.array(voxel_m, np.float32),
        "shell_m": np.array(shell_m, np.float32),
        "lead_m": np.array(min(ball_m.min() - 1.05 * corner_m, voxel_m / 2), np.float32),
        "row": row,
        "candidates": np.ascontiguousarray(candidates, np.int32),
        "ball_m": ball_m.astype(np.float32),
    }


def _voxels_near_shell(
    shape: Shape, sides_m: np.ndarray, voxel_m: float, shell_m: float
) -> tuple[np.ndarray, np.ndarray]:
    """A mask (x, y, z) of the voxels that a ray may look up, and their (n, 3) centres.

    It works through one slab of constant x at a time, to save memory.
    """
    counts = np.ceil(sides_m / voxel_m).astype(int)
    x, y, z = ((np.arange(count) + 0.5 - count / 2) * voxel_m for count in counts)
    slab = np.stack(np.meshgrid(0.0, y, z, indexing="ij"), axis=-1)[0]
    masks, centres = [], []
    for x_m in x:
        slab[..., 0] = x_m
        depth_m = shape.depth_m(slab)
        masks.append((depth_m > -0.9 * voxel_m) & (depth_m < shell_m + 1.4 * voxel_m))
        centres.append(slab[masks[-1]])
    return np.stack(masks), np.concatenate(centres)


def _nearest(
    points: np.ndarray, position_m: np.ndarray, reach_m: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """The `count` sensors whose surfaces are nearest to each point, and the gap to the next one.

    A tree finds the nearest centres, not surfaces, so each class of sizes gets a tree of its own.
    """
    size_class = np.floor(np.log2(reach_m / reach_m.max()) + 0.5)
    rows, gaps = [], []
    for one_class in np.unique(size_class):
        members = np.flatnonzero(size_class == one_class)
        distance_m, found = KDTree(position_m[members]).query(points, k=count + 1, workers=-1)
        rows.append(members[np.minimum(found, len(members) - 1)])
        gaps.append(distance_m - reach_m[members].max())
    if len(rows) == 1:
        return rows[0][:, :count], gaps[0][:, count]
    gaps_m = np.hstack(gaps)
    nearest = np.argsort(gaps_m, axis=1)[:, :count]
    return np.take_along_axis(np.hstack(rows), nearest, 1), np.sort(gaps_m, axis=1)[:, count]
