"""The tank that a set of sensor positions implies: its shape, axis, centre and size.

Each shape is fitted from starts that the positions alone suggest, so the answer turns and shifts
with them.
"""

from dataclasses import replace

import numpy as np
from scipy.optimize import least_squares
from scipy.spatial import ConvexHull, KDTree, QhullError
from scipy.spatial.transform import Rotation

from lumigrad.geometry.tank import Tank

_WALLED = ("sphere", "cylinder", "box")
_SAMPLE = 1500
_FEWEST_FOR_A_WALL = 12
_FILLED = 0.12
"""Sensors whose median depth is above this share of the tank's least half-size fill it, rather than
line it.
"""
_NEGLIGIBLE = 1e-4
"""A tilt in radians, or an offset in tank sizes, that is the rounding of the file."""


def survey(position_m: np.ndarray, shape: str | None = None) -> Tank:
    """The tank of the given shape, or else of the best one, that just holds all positions."""
    middle_m = position_m.mean(axis=0)
    scale_m = float(np.linalg.norm(position_m - middle_m, axis=1).max()) or 1.0
    points = (position_m - middle_m) / scale_m
    sample = points[np.random.default_rng(0).permutation(len(points))[:_SAMPLE]]
    upright = string_direction(points) if shape in (None, "strings") else None
    flat = np.linalg.eigvalsh(points.T @ points / len(points))[0] < 1e-8
    if shape is None and (upright is not None or flat or len(points) < _FEWEST_FOR_A_WALL):
        shape = "strings"

    if shape != "strings":
        directions = _likely_directions(sample)
        fits = [_fit(name, sample, directions) for name in ([shape] if shape else _WALLED)]
        tank = min(fits, key=lambda fit: round(_misfit(fit, sample), 6))
        if (
            shape is None
            and np.median(tank.depth_m(tank.local(sample))) > _FILLED * tank.half_size_m.min()
        ):
            shape = "strings"
    if shape == "strings":
        tank = Tank(
            "strings", np.zeros(3), axes=_about(_odd_axis(points) if upright is None else upright)
        )

    tank = enclose(
        replace(tank, centre_m=middle_m + scale_m * tank.centre_m, axes=_tidy(tank)), position_m
    )
    centre_m = np.where(np.abs(tank.centre_m) < _NEGLIGIBLE * scale_m, 0.0, tank.centre_m.round(6))
    return enclose(replace(tank, centre_m=centre_m), position_m, recentre=False)


def enclose(tank: Tank, position_m: np.ndarray, recentre: bool = True) -> Tank:
    """The tank with each face moved to its outermost sensor, so that no sensor is behind the wall."""
    local_m = tank.local(position_m)
    if recentre:
        flat_sided = {"box": [1, 1, 1], "sphere": [0, 0, 0]}.get(tank.shape, [0, 0, 1])
        shift_m = (local_m.min(axis=0) + local_m.max(axis=0)) / 2 * flat_sided
        tank, local_m = (
            replace(tank, centre_m=tank.centre_m + shift_m @ tank.axes),
            local_m - shift_m,
        )
    point = replace(tank, half_size_m=np.zeros(3))
    return point.grown(-point.face_depths_m(local_m).min(axis=0))


def clear_bare_faces(tank: Tank, position_m: np.ndarray, radius_m: np.ndarray) -> Tank:
    """Move a face that bears no sensors, such as a missing cap, off those at the edge of its
    neighbours.
    """
    depths_m = tank.face_depths_m(tank.local(position_m))
    touching = depths_m < radius_m[:, None]
    alone = touching & (touching.sum(axis=1, keepdims=True) == 1)
    return tank.grown(
        np.where(alone.any(axis=0), 0.0, np.max(radius_m[:, None] - depths_m, axis=0))
    )


def string_direction(position_m: np.ndarray) -> np.ndarray | None:
    """The direction of the parallel lines that the sensors hang on, if they do."""
    if len(position_m) < 2:
        return None
    sample = position_m[np.random.default_rng(0).permutation(len(position_m))[:_SAMPLE]]
    gaps_m, rows = KDTree(position_m).query(sample, k=range(2, min(len(position_m), 6) + 1))
    steps = (position_m[rows] - sample[:, None]) / np.maximum(gaps_m, 1e-30)[..., None]
    direction = _principal_axes(steps[:, 0])[2]
    along = np.abs(steps @ direction) > np.cos(np.radians(10))
    # On a wall, a sensor has a neighbour to the side that is hardly further than the one in line.
    on_line = np.all(along | (gaps_m > 1.3 * gaps_m[:, :1]), axis=1)
    return _principal_axes(steps[on_line, 0])[2] if on_line.mean() > 0.9 else None


def _likely_directions(points: np.ndarray) -> np.ndarray:
    """The principal axes, and the normals of the largest flat parts of the convex hull."""
    directions = list(_principal_axes(points))
    try:
        hull = ConvexHull(points, qhull_options="QJ")
    except QhullError:
        return np.array(directions)
    first, second, third = points[hull.simplices].transpose(1, 0, 2)
    areas = np.linalg.norm(np.cross(second - first, third - first), axis=1)
    largest = np.argsort(-areas)[:600]
    normals, areas = hull.equations[largest, :3], areas[largest]
    parallel = np.abs(normals @ normals.T) > np.cos(np.radians(2))
    for _ in range(5):
        best = np.argmax(parallel @ areas)
        directions.append(normals[np.argmax(parallel[best] * areas)])
        areas = np.where(parallel[best], 0.0, areas)
    return np.array(directions)


def _fit(shape: str, points: np.ndarray, directions: np.ndarray) -> Tank:
    if shape == "sphere":
        frames = [_principal_axes(points)]
    elif shape == "cylinder":
        frames = [_about(z) for z in directions]
    else:
        frames = [
            _about(z, x)
            for i, z in enumerate(directions)
            for x in directions[:i]
            if abs(z @ x) < 0.2
        ]
    starts = [
        enclose(Tank(shape, np.zeros(3), _middle(shape, points, axes), axes), points)
        for axes in frames
    ]
    start = min(starts, key=lambda tank: _misfit(tank, points))
    # The second pass heeds only sensors that are on the wall, so that those which stand off it do
    # not tilt it.
    fitted = enclose(
        _refine(_refine(start, points, "soft_l1", 1e-2), points, "cauchy", 1e-3), points
    )
    return fitted if _misfit(fitted, points) < 2 * _misfit(start, points) else start


def _refine(start: Tank, points: np.ndarray, loss: str, tolerance: float) -> Tank:
    faces = start.face_depths_m(points[:1]).shape[1]
    turns = {"sphere": 0, "cylinder": 2, "box": 3}[start.shape]

    def moved(step: np.ndarray) -> Tank:
        turn = Rotation.from_rotvec(
            np.concatenate([step[3 + faces :], np.zeros(3 - turns)])
        ).as_matrix()
        tank = replace(
            start, centre_m=start.centre_m + step[:3] @ start.axes, axes=turn @ start.axes
        )
        return tank.grown(step[3 : 3 + faces])

    def depths(step: np.ndarray) -> np.ndarray:
        tank = moved(step)
        # The step itself is a weak residual, which holds still whatever the sensors leave open.
        return np.concatenate([tank.depth_m(tank.local(points)), 1e-3 * step])

    return moved(
        least_squares(
            depths, np.zeros(3 + faces + turns), loss=loss, f_scale=tolerance, max_nfev=20
        ).x
    )


def _misfit(tank: Tank, points: np.ndarray) -> float:
    return float(np.abs(tank.depth_m(tank.local(points))).mean())


def _middle(shape: str, points: np.ndarray, axes: np.ndarray) -> np.ndarray:
    """The centre of the sphere through the points, or of the circle through their outline along the
    axis.
    """
    if shape == "box":
        return np.zeros(3)
    axes = axes if shape == "sphere" else axes[:2]
    outline = points @ axes.T
    if shape == "cylinder":
        turn = np.linspace(0, 2 * np.pi, 64, endpoint=False)
        outline = outline[np.argmax(outline @ [np.cos(turn), np.sin(turn)], axis=0)]
    terms = np.column_stack([2 * outline, np.ones(len(outline))])
    return np.linalg.lstsq(terms, np.sum(outline**2, axis=1), rcond=1e-3)[0][:-1] @ axes


def _principal_axes(vectors: np.ndarray) -> np.ndarray:
    """As rows, by ascending spread."""
    return np.linalg.eigh(vectors.T @ vectors)[1].T


def _odd_axis(points: np.ndarray) -> np.ndarray:
    """The principal axis whose spread is least like that of the other two."""
    low, middle, high = np.linalg.eigvalsh(points.T @ points)
    return _principal_axes(points)[0 if middle - low > high - middle else 2]


def _about(z: np.ndarray, near_x: np.ndarray | None = None) -> np.ndarray:
    """Right-handed axes with the given z.

    By default x is near the user's axis that follows the one nearest z.
    """
    if near_x is None:
        near_x = np.eye(3)[(np.argmax(np.abs(z)) + 1) % 3]
    x = near_x - (near_x @ z) * z
    x = x / np.linalg.norm(x)
    return np.array([x, np.cross(z, x), z])


def _tidy(tank: Tank) -> np.ndarray:
    """Of all axes that describe the same tank, those most like the user's."""
    if tank.shape == "sphere":
        return np.eye(3)
    if tank.shape == "box":
        axes = max(Rotation.create_group("O").as_matrix() @ tank.axes, key=np.trace)
    else:
        z = tank.axes[2]
        axes = _about(z * np.sign(z[np.argmax(np.abs(z))]))
    if np.abs(axes - axes.round()).max() < _NEGLIGIBLE:
        return axes.round() + 0.0
    return _about(axes[2] / np.linalg.norm(axes[2]), axes[0])
