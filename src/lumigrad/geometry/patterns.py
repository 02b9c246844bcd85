"""Regular layouts of an exact number of sensors, as (n, 3) positions in the tank's frame."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy.spatial import KDTree

from lumigrad.errors import InputError

EDGE_RADII = 1.5
"""How far sensors keep from an edge, in their radii.

Above the root of 2, those on two faces cannot touch.
"""


def on_cylinder(count: int, sensor_radius_m: float, radius_m: float, height_m: float) -> np.ndarray:
    """Rows round the barrel from the bottom up, then circles on the top and on the bottom cap."""
    edge_m = EDGE_RADII * sensor_radius_m
    outer_circle_m = max(radius_m - edge_m, 0.0)
    top_row_m = max(height_m / 2 - edge_m, 0.0)
    pitch_m = np.sqrt(2 * np.pi * radius_m * (height_m + radius_m) / count)
    circles = round(outer_circle_m / pitch_m)

    # Each cap has a sensor at its centre and 6k on circle k. The barrel takes the rest, unless that
    # is far from its share of the area.
    at_centre = int(count > 2)
    off_centre = count - 2 * at_centre
    on_barrel = off_centre - 6 * circles * (circles + 1)
    if circles:
        by_area = count * height_m / (height_m + radius_m)
        on_barrel = min(round(np.clip(on_barrel, 0.8 * by_area, 1.2 * by_area)), off_centre)
    per_circle = _share(off_centre - on_barrel, np.tile(np.arange(1, circles + 1), 2))

    rows = max(min(round(2 * top_row_m / pitch_m) + 1, on_barrel), 1)
    heights_m = np.linspace(-top_row_m, top_row_m, rows) if rows > 1 else np.zeros(1)
    per_row = _share(on_barrel, np.ones(rows))
    rings = [_ring(n, radius_m, z) for n, z in zip(per_row, heights_m, strict=True)]
    for counts, z in zip(np.split(per_circle, 2), (height_m / 2, -height_m / 2), strict=True):
        rings.append(_ring(at_centre, 0.0, z))
        rings += [_ring(n, outer_circle_m * k / circles, z) for k, n in enumerate(counts, start=1)]
    return np.concatenate(rings)


def on_sphere(count: int, radius_m: float) -> np.ndarray:
    """A Fibonacci spiral from the bottom up."""
    step = np.arange(count)
    z = (2 * step + 1) / count - 1
    azimuth = np.pi * (3 - np.sqrt(5)) * step
    return radius_m * _from_cylindrical(np.sqrt(1 - z**2), azimuth, z)


def on_box(count: int, sensor_radius_m: float, size_m: Sequence[float]) -> np.ndarray:
    """Rows on each face, in the order -x, +x, -y, +y, -z, +z."""
    sides_m = np.asarray(size_m, float)
    # Divide the axis with the longest cells once more, until the faces have enough cells.
    cells = np.ones(3, int)
    while 2 * np.sum(cells.prod() // cells) < count:
        cells[np.argmax((sides_m - 2 * EDGE_RADII * sensor_radius_m) / cells)] += 1
    per_face = _share(count, np.repeat(cells.prod() // cells, 2))
    rows = []
    for face, on_face in enumerate(per_face):
        across = face // 2
        short, long = sorted({0, 1, 2} - {across}, key=lambda axis: sides_m[axis])
        offsets_m = _along(cells[short], sides_m[short], sensor_radius_m)
        for offset_m, in_row in zip(offsets_m, _share(on_face, np.ones(cells[short])), strict=True):
            row = np.empty((in_row, 3))
            row[:, across] = (face % 2 - 0.5) * sides_m[across]
            row[:, short] = offset_m
            row[:, long] = _along(in_row, sides_m[long], sensor_radius_m)
            rows.append(row)
    return np.concatenate(rows)


def on_strings(
    strings: int, string_spacing_m: float, modules: int, module_spacing_m: float
) -> np.ndarray:
    """Upright strings on the innermost points of a triangular lattice, each from the bottom up."""
    steps = np.arange(-int(np.sqrt(strings)) - 1, int(np.sqrt(strings)) + 2)
    i, j = (grid.ravel() for grid in np.meshgrid(steps, steps))
    x, y = i + j / 2, j * np.sqrt(3) / 2
    # Measuring from just beside the middle breaks ties, so that the last ring grows in one piece.
    nearest = np.argsort(np.hypot(x - 0.02, y - 0.011), kind="stable")[:strings]
    anchors_m = string_spacing_m * np.column_stack([x[nearest], y[nearest]])
    anchors_m -= anchors_m.mean(axis=0)
    heights_m = module_spacing_m * (np.arange(modules) - (modules - 1) / 2)
    return np.column_stack([np.repeat(anchors_m, modules, axis=0), np.tile(heights_m, strings)])


def without_overlap(
    pattern: Callable[[int], np.ndarray], count: int, sensor_radius_m: float
) -> np.ndarray:
    """`pattern(count)`, or a refusal that gives a number of sensors which does fit."""

    def fits(position_m: np.ndarray) -> bool:
        return bool(neighbour_distance_m(position_m).min() >= 2 * sensor_radius_m * (1 - 1e-9))

    if fits(position_m := pattern(count)):
        return position_m
    good, bad = 1, count
    while bad - good > 1:
        trial = min((good + bad) // 2, 4 * good)
        good, bad = (trial, bad) if fits(pattern(trial)) else (good, trial)
    raise InputError(
        f"geometry: {count} sensors of radius {sensor_radius_m:g} m would overlap, "
        f"but {good} would fit; lower sensors or sensor_radius_m, or enlarge the tank"
    )


def neighbour_distance_m(position_m: np.ndarray) -> np.ndarray:
    """The distance from each point to the nearest other one, or infinity if there is none."""
    return KDTree(position_m, balanced_tree=False).query(position_m, k=2)[0][:, 1]


def _share(total: int, weights: np.ndarray) -> np.ndarray:
    """Whole numbers in proportion to the weights, which add up to `total`."""
    return np.diff(np.round(total * np.cumsum(weights) / np.sum(weights)).astype(int), prepend=0)


def _ring(count: int, radius_m: float, z_m: float) -> np.ndarray:
    """`count` points evenly spaced round a level circle."""
    azimuth = np.linspace(0, 2 * np.pi, count, endpoint=False)
    return _from_cylindrical(radius_m, azimuth, np.full(count, z_m))


def _from_cylindrical(radius: float | np.ndarray, azimuth: np.ndarray, z: np.ndarray) -> np.ndarray:
    return np.column_stack([radius * np.cos(azimuth), radius * np.sin(azimuth), z])


def _along(count: int, side_m: float, sensor_radius_m: float) -> np.ndarray:
    """The middles of equal cells along a side, drawn in where they are too close to an edge."""
    outermost_m = side_m / 2 - max(side_m / max(count, 1) / 2, EDGE_RADII * sensor_radius_m)
    return np.linspace(-1, 1, count) * max(outermost_m, 0.0)
