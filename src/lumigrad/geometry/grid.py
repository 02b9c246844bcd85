"""A voxel grid that tells a ray which few sensors it could meet next.

Each voxel lists the sensors nearest to its centre, with the radius of the ball about that centre
which no other sensor touches. A ray that has tested the list knows all that lies on its chord
through the ball. Balls are large where sensors are few, so rays cross the gaps between strings in a
few steps, and a tank's empty core in one.
"""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.spatial import KDTree

from lumigrad.cache import remembered
from lumigrad.geometry.shapes import Shape
from lumigrad.geometry.vector import Vec, take

HALO = 0.35
"""How far beyond its surface a sensor can be found, in sensor radii.

Relaxed rays need the margin.
"""

_MOST_VOXELS = 8_000_000
_MOST_LISTS = 500_000


class Grid(eqx.Module):
    voxel_m: Array
    shell_m: Array
    """No sensor reaches further in from the wall than this."""
    lead_m: Array
    """Every ball holds all points within this distance of its voxel, so a ray may look that far
    ahead.
    """
    row: Array
    """For each voxel, its place in `candidates` and `ball_m`.

    Voxels far from the shell have none.
    """
    candidates: tuple[Array, ...]
    ball_m: Array

    def look_up(self, point: Vec) -> tuple[tuple[Array, ...], Vec, Array]:
        """The candidates of the voxel at each point, and the centre and radius of its ball."""
        flat: Array | int = 0
        centre = []
        for coordinate, size in zip((point.x, point.y, point.z), self.row.shape, strict=True):
            step = jnp.clip(jnp.floor(coordinate / self.voxel_m + size / 2), 0, size - 1)
            flat = flat * size + step.astype(jnp.int32)
            centre.append((step + 0.5 - size / 2) * self.voxel_m)
        candidates, ball_m = take(
            (self.candidates, self.ball_m), take(self.row.ravel(), jnp.asarray(flat))
        )
        return candidates, Vec(*centre), ball_m


def build_grid(
    shape: Shape, position_m: np.ndarray, radius_m: np.ndarray, spacing_m: float
) -> Grid:
    """The grid with the shortest lists that still let every ray advance."""
    # The depths stand in for the shape, which may be of a class that we know nothing about.
    identity = (
        shape.name,
        shape.half_size_m(),
        shape.depth_m(0.9 * position_m),
        position_m,
        radius_m,
        spacing_m,
    )
    arrays = remembered("grid", identity, lambda: _tabulate(shape, position_m, radius_m, spacing_m))
    candidates = tuple(jnp.asarray(column) for column in arrays.pop("candidates"))
    return Grid(
        candidates=candidates, **{name: jnp.asarray(values) for name, values in arrays.items()}
    )


def _tabulate(
    shape: Shape, position_m: np.ndarray, radius_m: np.ndarray, spacing_m: float
) -> dict[str, np.ndarray]:
    reach_m = radius_m * (1 + HALO)
    shell_m = max(float(np.max(shape.depth_m(position_m) + reach_m)), 0.0) + 1e-3 * spacing_m
    sides_m = 2 * shape.half_size_m()
    voxel_m = max(0.4 * spacing_m, float(np.prod(sides_m) / _MOST_VOXELS) ** (1 / 3))
    while True:
        needed, centres = _voxels_near_shell(shape, sides_m, voxel_m, shell_m)
        if len(centres) <= _MOST_LISTS:
            break
        voxel_m *= 1.05 * (len(centres) / _MOST_LISTS) ** (1 / 3)

    corner_m = voxel_m * np.sqrt(3) / 2
    candidates, ball_m = _nearest(centres, position_m, reach_m, 4)
    # Only the most crowded voxels decide the length of the lists, so only they are asked again and
    # again.
    count, crowded = 4, centres[ball_m < 1.1 * corner_m]
    while len(crowded):
        count += max(1, count // 4)
        crowded = crowded[_nearest(crowded, position_m, reach_m, count)[1] < 1.1 * corner_m]
    if count > 4:
        candidates, ball_m = _nearest(centres, position_m, reach_m, count)

    row = np.zeros(needed.shape, np.int32)
    row[needed] = np.arange(len(centres))
    ball_m = np.minimum(ball_m, 2 * np.linalg.norm(sides_m) + 2 * voxel_m)
    return {
        "voxel_m": np.array(voxel_m, np.float32),
        "shell_m": np.array(shell_m, np.float32),
        "lead_m": np.array(min(ball_m.min() - 1.05 * corner_m, voxel_m / 2), np.float32),
        "row": row,
        "candidates": np.ascontiguousarray(candidates.T, np.int32),
        "ball_m": ball_m.astype(np.float32),
    }


def _voxels_near_shell(
    shape: Shape, sides_m: np.ndarray, voxel_m: float, shell_m: float
) -> tuple[np.ndarray, np.ndarray]:
    """Which voxels a ray may look up, and their centres."""
    x, y, z = (
        (np.arange(size) + 0.5 - size / 2) * voxel_m
        for size in np.ceil(sides_m / voxel_m).astype(int)
    )
    slab = np.stack(np.meshgrid(0.0, y, z, indexing="ij"), axis=-1)[0]
    masks, centres = [], []
    for slab[..., 0] in x:
        depth_m = shape.depth_m(slab)
        masks.append((depth_m > -0.9 * voxel_m) & (depth_m < shell_m + 1.4 * voxel_m))
        centres.append(slab[masks[-1]])
    return np.stack(masks), np.concatenate(centres)


def _nearest(
    points: np.ndarray, position_m: np.ndarray, reach_m: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """The `count` sensors whose surfaces are nearest to each point, and the distance to the next
    one's.
    """
    size_class = np.floor(np.log2(reach_m / reach_m.max()) + 0.5)
    rows, gaps = [], []
    for members in (np.flatnonzero(size_class == value) for value in np.unique(size_class)):
        distance, found = KDTree(position_m[members]).query(points, k=count + 1, workers=-1)
        rows.append(members[np.minimum(found, len(members) - 1)])
        gaps.append(distance - reach_m[members].max())
    if len(rows) == 1:
        return rows[0][:, :count], gaps[0][:, count]
    order = np.argsort(np.hstack(gaps), axis=1)
    return np.take_along_axis(np.hstack(rows), order[:, :count], 1), np.sort(
        np.hstack(gaps), axis=1
    )[:, count]
