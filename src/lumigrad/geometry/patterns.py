"""Regular layouts of exactly the number of sensors asked for, as (n, 3) positions in the tank's
frame.
"""

from collections.abc import Callable, Sequence

import numpy as np
from scipy.spatial import KDTree

from lumigrad.errors import InputError

EDGE_RADII = 1.5
"""How far sensors keep from an edge, in their radii.

Above the root of 2, those on two faces cannot touch.
"""


def on_cylinder(count: int, sensor_radius_m: float, radius_m: float, height_m: float) -> np.ndarray:
    """Rows round the barrel from the bottom up, then circles on the top cap and on the bottom cap."""
    edge_m = EDGE_RADII * sensor_radius_m
    cap_m, reach_m = max(radius_m - edge_m, 0.0), max(height_m / 2 - edge_m, 0.0)
    pitch_m = np.sqrt(2 * np.pi * radius_m * (height_m + radius_m) / count)
    circles = round(cap_m / pitch_m)

    # Circle k takes 6k sensors and the barrel the rest, unless that leaves the barrel far from its
    # fair share.
    centres = 2 if count > 2 else 0
    fair = count * height_m / (height_m + radius_m)
    on_barrel = count - centres - 6 * circles * (circles + 1)
    if circles:
        on_barrel = min(round(np.clip(on_barrel, 0.8 * fair, 1.2 * fair)), count - centres)
    per_circle = _share(count - centres - on_barrel, np.tile(np.arange(1, circles + 1), 2)).reshape(
        2, circles
    )

    rows = max(min(round(2 * reach_m / pitch_m) + 1, on_barrel), 1)
    heights_m = np.linspace(-reach_m, reach_m, rows) if rows > 1 else np.zeros(1)
    rings = [
        _ring(n, radius_m, z)
        for n, z in zip(_share(on_barrel, np.ones(rows)), heights_m, strict=True)
    ]
    for counts, z in zip(per_circle, (height_m / 2, -height_m / 2), strict=True):
        rings.append(_ring(centres // 2, 0.0, z))
        rings += [_ring(n, cap_m * k / circles, z) for k, n in enumerate(counts, start=1)]
    return np.concatenate(rings)


def on_sphere(count: int, radius_m: float) -> np.ndarray:
    """A Fibonacci spiral from the bottom up."""
    step = np.arange(count)
    z = (2 * step + 1) / count - 1
    azimuth = np.pi * (3 - np.sqrt(5)) * step
    return radius_m * np.stack(
        [np.sqrt(1 - z**2) * np.cos(azimuth), np.sqrt(1 - z**2) * np.sin(azimuth), z], axis=1
    )


def on_box(count: int, sensor_radius_m: float, size_m: Sequence[float]) -> np.ndarray:
    """Rows on each face, in the order -x, +x, -y, +y, -z, +z."""
    sides_m = np.asarray(size_m, float)
    lines = np.ones(3, int)
    while 2 * np.sum(lines.prod() // lines) < count:
        lines[np.argmax((sides_m - 2 * EDGE_RADII * sensor_radius_m) / lines)] += 1
    faces = []
    for face, on_face in enumerate(_share(count, np.repeat(lines.prod() // lines, 2))):
        across = face // 2
        short, long = sorted({0, 1, 2} - {across}, key=lambda axis: sides_m[axis])
        offsets_m = _along(lines[short], sides_m[short], sensor_radius_m)
        for offset_m, in_row in zip(offsets_m, _share(on_face, np.ones(lines[short])), strict=True):
            row = np.empty((in_row, 3))
            row[:, across] = (face % 2 - 0.5) * sides_m[across]
            row[:, short] = offset_m
            row[:, long] = _along(in_row, sides_m[long], sensor_radius_m)
            faces.append(row)
    return np.concatenate(faces)


def on_strings(
    strings: int, string_spacing_m: float, modules: int, module_spacing_m: float
) -> np.ndarray:
    """Upright strings on the points of a triangular lattice nearest the axis, each from the bottom
    up.
    """
    steps = np.arange(-int(np.sqrt(strings)) - 1, int(np.sqrt(strings)) + 2)
    i, j = (grid.ravel() for grid in np.meshgrid(steps, steps))
    x, y = i + j / 2, j * np.sqrt(3) / 2
    # Measuring from just beside the middle breaks ties, so that an unfinished ring grows in one
    # piece.
    nearest = np.argsort(np.hypot(x - 0.02, y - 0.011), kind="stable")[:strings]
    feet_m = string_spacing_m * np.stack([x[nearest], y[nearest]], axis=1)
    heights_m = module_spacing_m * (np.arange(modules) - (modules - 1) / 2)
    return np.column_stack(
        [np.repeat(feet_m - feet_m.mean(axis=0), modules, axis=0), np.tile(heights_m, strings)]
    )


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
        f"geometry: {count} sensors of radius {sensor_radius_m:g} m would overlap, but {good} would fit; "
        "lower sensors or sensor_radius_m, or enlarge the tank"
    )


def neighbour_distance_m(position_m: np.ndarray) -> np.ndarray:
    """From each point to the nearest other one; infinite if there is none."""
    return KDTree(position_m, balanced_tree=False).query(position_m, k=2)[0][:, 1]


def _share(total: int, weights: np.ndarray) -> np.ndarray:
    """Whole numbers in proportion to the weights, which add up to `total`."""
    return np.diff(np.round(total * np.cumsum(weights) / np.sum(weights)).astype(int), prepend=0)


def _ring(count: int, radius_m: float, z_m: float) -> np.ndarray:
    azimuth = np.linspace(0, 2 * np.pi, count, endpoint=False)
    return np.stack(
        [radius_m * np.cos(azimuth), radius_m * np.sin(azimuth), np.full(count, z_m)], axis=1
    )


def _along(count: int, side_m: float, sensor_radius_m: float) -> np.ndarray:
    """The middles of equal cells along a side, drawn in from the edges where they would be too
    close.
    """
    reach_m = side_m / 2 - max(side_m / max(count, 1) / 2, EDGE_RADII * sensor_radius_m)
    return np.linspace(-1, 1, count) * max(reach_m, 0.0)
