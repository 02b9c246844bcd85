"""Flat charts of detectors, in metres of the tank's own frame."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lumigrad.geometry.layout import Geometry

_TURN = np.linspace(-np.pi, np.pi, 181)
_CIRCLE = np.column_stack([np.cos(_TURN), np.sin(_TURN)])
_SQUARE = np.array([[-1, -1], [1, -1], [1, 1], [-1, 1], [-1, -1]])


class Chart(NamedTuple):
    """How to draw a detector on a page."""

    views: list[Callable[[np.ndarray], np.ndarray]]
    """Each takes (n, 3) points in the tank to (n, 2) points on the chart."""
    outlines: list[np.ndarray]
    labels: dict[str, tuple[float, float]]
    """Each text stands above its point."""
    dot_m: float
    """The width at which sensors nearly touch."""


def chart_of(geometry: Geometry) -> Chart:
    """A wall unrolled, or an open array seen from two sides.

    A shape of a user's own is mapped like a sphere.
    """
    if not geometry.shape.walled:
        return _two_sides(np.abs(geometry.positions_m()).max(axis=0) + float(geometry.spacing_m))
    unroll = {"cylinder": _cylinder, "box": _box}.get(geometry.shape.name, _sphere)
    return unroll(geometry.shape.half_size_m(), len(geometry))


def _cylinder(half_m: np.ndarray, count: int) -> Chart:
    """The barrel with +x in the middle, and each cap folded out from there."""
    radius_m, _, top_m = half_m
    cap_centre_m = top_m + 1.02 * radius_m

    def view(points: np.ndarray) -> np.ndarray:
        x, y, z = points.T
        on_cap = top_m - np.abs(z) < radius_m - np.hypot(x, y)
        cap = [y, np.sign(z) * (cap_centre_m - x)]
        return np.where(on_cap, cap, [radius_m * np.arctan2(y, x), z]).T

    caps = [radius_m * _CIRCLE + [0, side * cap_centre_m] for side in (1, -1)]
    return Chart(
        views=[view],
        outlines=[_SQUARE * [np.pi * radius_m, top_m], *caps],
        labels={
            "-y": (-np.pi * radius_m / 2, top_m),
            "+y": (np.pi * radius_m / 2, top_m),
            "+z": (0, cap_centre_m + radius_m),
        },
        dot_m=np.sqrt(2 * np.pi * radius_m * (2 * top_m + radius_m) / count),
    )


def _box(half_m: np.ndarray, count: int) -> Chart:
    """The sides in the order -y, +x, +y, -x, with the lid and the floor folded out from +x."""
    a, b, c = half_m
    x, y, z = np.eye(3)
    # Each face's centre on the chart, and the chart's axes on it, for +x, -x, +y, -y, +z and -z.
    centres = np.array([[0, 0], [2 * (a + b), 0], [a + b, 0], [-a - b, 0], [0, a + c], [0, -a - c]])
    axes = np.array([[y, z], [-y, z], [-x, z], [x, z], [y, -x], [y, x]])

    def view(points: np.ndarray) -> np.ndarray:
        depths_m = np.stack([half_m - points, half_m + points], axis=-1).reshape(-1, 6)
        face = depths_m.argmin(axis=1)
        return centres[face] + np.einsum("nij,nj->ni", axes[face], points)

    half_faces_m = np.abs(axes) @ half_m
    return Chart(
        views=[view],
        outlines=list(centres[:, None] + _SQUARE * half_faces_m[:, None]),
        labels={"-y": (-a - b, c), "+y": (a + b, c), "-x": (2 * (a + b), c), "+z": (0, 2 * a + c)},
        dot_m=np.sqrt(8 * (a * b + b * c + c * a) / count),
    )


def _sphere(half_m: np.ndarray, count: int) -> Chart:
    """Hammer's equal-area map, with +x in the middle."""
    radius_m = half_m.mean()
    pole_m = 2**0.5 * radius_m

    def view(points: np.ndarray) -> np.ndarray:
        x, y, z = points.T
        longitude = np.arctan2(y, x)
        latitude = np.arctan2(z, np.hypot(x, y))
        scale_m = radius_m * np.sqrt(2 / (1 + np.cos(latitude) * np.cos(longitude / 2)))
        east = 2 * np.cos(latitude) * np.sin(longitude / 2)
        return np.column_stack([scale_m * east, scale_m * np.sin(latitude)])

    return Chart(
        views=[view],
        outlines=[_CIRCLE * [2 * pole_m, pole_m]],
        labels={"+z": (0, pole_m)},
        dot_m=radius_m * np.sqrt(18 / count),
    )


def _two_sides(half_m: np.ndarray) -> Chart:
    """An array from the side, and to the right of that from above."""
    a, b, c = 1.1 * half_m
    apart = np.array([2.1 * a, 0])
    return Chart(
        views=[lambda points: points[:, [0, 2]], lambda points: points[:, [0, 1]] + apart],
        outlines=[_SQUARE * [a, c], _SQUARE * [a, b] + apart],
        labels={"side: x, z": (0, c), "top: x, y": (apart[0], b)},
        dot_m=max(a, b, c) / 30,
    )
