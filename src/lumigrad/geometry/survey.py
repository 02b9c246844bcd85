"""The tank that a set of sensor positions implies: its shape, axis, centre and size.

Each shape is fitted from starts that the positions alone suggest, so the answer turns and shifts
with them.
"""

from dataclasses import replace

import numpy as np
import scipy
from scipy.sparse.csgraph import connected_components
from scipy.spatial import ConvexHull, KDTree, QhullError
from scipy.spatial.transform import Rotation

from lumigrad.geometry.tank import Tank

_WALLED = ("sphere", "cylinder", "box")
_SAMPLE = 1500
_FEWEST_FOR_A_WALL = 12
_FILLED = 0.12
"""Sensors fill a tank if their median depth is above this share of its least half-size."""
_MOST_IN_A_MODULE = 64
_NEGLIGIBLE = 1e-4
"""A tilt in radians, or an offset in tank sizes, that is the rounding of the file."""


def survey(position_m: np.ndarray, shape: str | None = None) -> Tank:
    """The tank of the given shape, or else of the best one, that just holds (n, 3) positions."""
    middle_m = position_m.mean(axis=0)
    scale_m = float(np.linalg.norm(position_m - middle_m, axis=1).max()) or 1.0
    tank = _fit_any((position_m - middle_m) / scale_m, shape)
    tank = replace(tank, centre_m=middle_m + scale_m * tank.centre_m, axes=_tidy(tank))
    tank = enclose(tank, position_m)
    centre_m = np.where(np.abs(tank.centre_m) < _NEGLIGIBLE * scale_m, 0.0, tank.centre_m.round(6))
    return enclose(replace(tank, centre_m=centre_m), position_m, recentre=False)


def enclose(tank: Tank, position_m: np.ndarray, recentre: bool = True) -> Tank:
    """The tank with each face moved to its outermost sensor, so that none is behind the wall.

    With `recentre`, the centre first moves to midway between each pair of flat faces.
    """
    local_m = tank.local(position_m)
    if recentre:
        flat_sided = {"box": [1, 1, 1], "sphere": [0, 0, 0]}.get(tank.shape, [0, 0, 1])
        shift_m = (local_m.min(axis=0) + local_m.max(axis=0)) / 2 * flat_sided
        tank = replace(tank, centre_m=tank.centre_m + shift_m @ tank.axes)
        local_m -= shift_m
    point = replace(tank, half_size_m=np.zeros(3))
    return point.grown(-point.face_depths_m(local_m).min(axis=0))


def clear_bare_faces(tank: Tank, position_m: np.ndarray, radius_m: np.ndarray) -> Tank:
    """The tank with any face that bears no sensors moved off those at the edge of the next face.

    Such a face is, for example, the cap of a cylinder that has sensors only on its barrel.
    """
    overhang_m = radius_m[:, None] - tank.face_depths_m(tank.local(position_m))
    touching = overhang_m > 0
    mounted = touching & (touching.sum(axis=1, keepdims=True) == 1)
    return tank.grown(np.where(mounted.any(axis=0), 0.0, overhang_m.max(axis=0)))


def hanging_on_strings(position_m: np.ndarray) -> np.ndarray | None:
    """The positions of what hangs on parallel lines, or None if nothing does.

    That is the sensors themselves, or else the modules of several tubes that they make up.
    """
    if _string_direction(position_m) is not None:
        return position_m
    centres_m = _module_centres(position_m)
    return None if centres_m is None or _string_direction(centres_m) is None else centres_m


def _module_centres(position_m: np.ndarray) -> np.ndarray | None:
    """The centres of the tight groups that the sensors form, or None if they form none.

    Going through a tube's neighbours by distance, there is a leap where its own module ends.
    """
    if len(position_m) < 4:
        return None
    tree = KDTree(position_m)
    ranks = range(2, min(len(position_m), _MOST_IN_A_MODULE + 1) + 1)
    gaps_m = np.median(tree.query(_sample(position_m), k=ranks)[0], axis=0)
    leaps = np.flatnonzero(gaps_m[1:] > 3 * gaps_m[:-1])
    if not len(leaps):
        return None
    links = tree.sparse_distance_matrix(tree, 1.5 * gaps_m[leaps[0]], output_type="coo_matrix")
    _, module = connected_components(links, directed=False)
    sums_m = np.column_stack([np.bincount(module, along) for along in position_m.T])
    return sums_m / np.bincount(module)[:, None]


def _string_direction(position_m: np.ndarray) -> np.ndarray | None:
    """The direction of the parallel lines that the sensors hang on, or None if they do not."""
    if len(position_m) < 2:
        return None
    sample = _sample(position_m)
    gaps_m, neighbours = KDTree(position_m).query(sample, k=range(2, min(len(position_m), 6) + 1))
    steps = (position_m[neighbours] - sample[:, None]) / np.maximum(gaps_m, 1e-30)[..., None]
    direction = _principal_axes(steps[:, 0])[2]
    along = np.abs(steps @ direction) > np.cos(np.radians(10))
    # On a wall, a sensor has a neighbour to the side that is hardly further than the one in line.
    on_line = np.all(along | (gaps_m > 1.3 * gaps_m[:, :1]), axis=1)
    return _principal_axes(steps[on_line, 0])[2] if on_line.mean() > 0.9 else None


def _sample(points: np.ndarray) -> np.ndarray:
    """A random choice of the points, which is the same on every call."""
    return points[np.random.default_rng(0).permutation(len(points))[:_SAMPLE]]


def _fit_any(points: np.ndarray, shape: str | None) -> Tank:
    """The shape, centre and axes for points that are centred and scaled to the unit ball.

    Unless a shape is named, points that line no wall become an open array.
    """
    modules = hanging_on_strings(points) if shape in (None, "strings") else None
    upright = None if modules is None else _string_direction(modules)
    flat = np.linalg.eigvalsh(points.T @ points / len(points))[0] < 1e-8
    may_line_a_wall = upright is None and not flat and len(points) >= _FEWEST_FOR_A_WALL
    if shape in _WALLED or (shape is None and may_line_a_wall):
        sample = _sample(points)
        directions = _likely_directions(sample)
        fits = [_fit(name, sample, directions) for name in ([shape] if shape else _WALLED)]
        tank = min(fits, key=lambda fit: round(_misfit(fit, sample), 6))
        if shape or np.median(tank.depth_m(tank.local(sample))) <= _FILLED * tank.half_size_m.min():
            return tank
    axis = _odd_axis(points) if upright is None else upright
    return Tank("strings", np.zeros(3), axes=_about(axis))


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
    """The tank of one shape whose wall the points lie on, started from the best of `directions`."""
    if shape == "sphere":
        frames = [_principal_axes(points)]
    elif shape == "cylinder":
        frames = [_about(z) for z in directions]
    else:
        square_pairs = np.argwhere(np.tril(np.abs(directions @ directions.T) < 0.2))
        frames = [_about(z, x) for z, x in directions[square_pairs]]
    starts = [Tank(shape, np.zeros(3), _middle(shape, points, axes), axes) for axes in frames]
    start = min((enclose(tank, points) for tank in starts), key=lambda tank: _misfit(tank, points))
    rough = _refine(start, points, "soft_l1", 1e-2)
    # This pass heeds only the sensors on the wall, so that those which stand off it do not tilt it.
    fitted = enclose(_refine(rough, points, "cauchy", 1e-3), points)
    return fitted if _misfit(fitted, points) < 2 * _misfit(start, points) else start


def _refine(start: Tank, points: np.ndarray, loss: str, tolerance: float) -> Tank:
    """The tank shifted, grown and turned to minimise a robust `loss` of the points' depths."""
    faces = start.face_of_axis.max() + 1
    turns = {"sphere": 0, "cylinder": 2, "box": 3}[start.shape]

    def moved(step: np.ndarray) -> Tank:
        shift, growth, turn = np.split(step, [3, 3 + faces])
        rotation = Rotation.from_rotvec(np.append(turn, np.zeros(3 - turns))).as_matrix()
        centre_m = start.centre_m + shift @ start.axes
        return replace(start, centre_m=centre_m, axes=rotation @ start.axes).grown(growth)

    def residuals(step: np.ndarray) -> np.ndarray:
        tank = moved(step)
        # The step itself is a weak residual, which holds still whatever the sensors leave open.
        return np.concatenate([tank.depth_m(tank.local(points)), 1e-3 * step])

    no_step = np.zeros(3 + faces + turns)
    best = scipy.optimize.least_squares(
        residuals, no_step, loss=loss, f_scale=tolerance, max_nfev=20
    )
    return moved(best.x)


def _misfit(tank: Tank, points: np.ndarray) -> float:
    """The mean distance of the points from the tank's wall."""
    return float(np.abs(tank.depth_m(tank.local(points))).mean())


def _middle(shape: str, points: np.ndarray, axes: np.ndarray) -> np.ndarray:
    """The centre of the sphere through the points, or of the circle round a cylinder's outline."""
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
    """The principal axes of (n, 3) vectors, as rows in the order of ascending spread."""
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
    """The axes that are most like the user's, among all that describe the same tank."""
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
