"""Flat charts of detectors, in metres of the tank's own frame."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lumigrad.geometry.layout import Geometry

_TURN = np.linspace(-np.pi, np.pi, 181)
_CIRCLE = np.column_stack([np.cos(_TURN), np.sin(_TURN)])
_SQUARE = np.array([[-1, -1], [1, -1], [1, 1], [-1, 1], [-1, -1]])


class Chart(NamedTuple):
    views: list[Callable[[np.ndarray], np.ndarray]]
    """Each takes (n, 3) points to (n, 2)."""
    outlines: list[np.ndarray]
    labels: dict[str, tuple[float, float]]
    """Each stands above its point."""
    dot_m: float
    """The width at which sensors nearly touch."""


def chart_of(geometry: Geometry) -> Chart:
    """Walls are unrolled, an open array is seen from two sides, and a shape of a user's own is
    mapped like a sphere.
    """
    half_m, count = geometry.shape.half_size_m(), len(geometry)
    if not geometry.shape.walled:
        return _two_sides(np.abs(geometry.positions_m()).max(axis=0) + float(geometry.spacing_m))
    return {"cylinder": _can, "box": _net}.get(geometry.shape.name, _globe)(half_m, count)


def _can(half_m: np.ndarray, count: int) -> Chart:
    """The barrel with +x in the middle, and each cap folded out from there."""
    radius_m, _, top_m = half_m
    cap_m = top_m + 1.02 * radius_m

    def view(points: np.ndarray) -> np.ndarray:
        x, y, z = points.T
        on_cap = top_m - np.abs(z) < radius_m - np.hypot(x, y)
        return np.where(on_cap, [y, np.sign(z) * (cap_m - x)], [radius_m * np.arctan2(y, x), z]).T

    outlines = [
        _SQUARE * [np.pi * radius_m, top_m],
        *(radius_m * _CIRCLE + [0, side * cap_m] for side in (1, -1)),
    ]
    labels = {
        "-y": (-np.pi * radius_m / 2, top_m),
        "+y": (np.pi * radius_m / 2, top_m),
        "+z": (0, cap_m + radius_m),
    }
    return Chart(
        [view], outlines, labels, np.sqrt(2 * np.pi * radius_m * (2 * top_m + radius_m) / count)
    )


def _net(half_m: np.ndarray, count: int) -> Chart:
    """The sides in the order -y, +x, +y, -x, with the lid and the floor folded out from +x."""
    a, b, c = half_m
    # For each face in the order +x, -x, +y, -y, +z, -z: its centre on the chart, and the chart's
    # axes on it.
    centres = np.array([[0, 0], [2 * (a + b), 0], [a + b, 0], [-a - b, 0], [0, a + c], [0, -a - c]])
    x, y, z = np.eye(3)
    axes = np.array([[y, z], [-y, z], [-x, z], [x, z], [y, -x], [y, x]])

    def view(points: np.ndarray) -> np.ndarray:
        face = np.stack([half_m - points, half_m + points], axis=-1).reshape(-1, 6).argmin(axis=1)
        return centres[face] + np.einsum("nij,nj->ni", axes[face], points)

    outlines = [
        centre + _SQUARE * (np.abs(pair) @ half_m)
        for centre, pair in zip(centres, axes, strict=True)
    ]
    labels = {"-y": (-a - b, c), "+y": (a + b, c), "-x": (2 * (a + b), c), "+z": (0, 2 * a + c)}
    return Chart([view], outlines, labels, np.sqrt(8 * (a * b + b * c + c * a) / count))


def _globe(half_m: np.ndarray, count: int) -> Chart:
    """Hammer's equal-area map, with +x in the middle."""
    radius_m = half_m.mean()

    def view(points: np.ndarray) -> np.ndarray:
        x, y, z = points.T
        half_turn, rise = np.arctan2(y, x) / 2, np.arctan2(z, np.hypot(x, y))
        scale_m = radius_m * np.sqrt(2 / (1 + np.cos(rise) * np.cos(half_turn)))
        return (scale_m * np.array([2 * np.cos(rise) * np.sin(half_turn), np.sin(rise)])).T

    pole_m = 2**0.5 * radius_m
    return Chart(
        [view],
        [_CIRCLE * [2 * pole_m, pole_m]],
        {"+z": (0, pole_m)},
        radius_m * np.sqrt(18 / count),
    )


def _two_sides(reach_m: np.ndarray) -> Chart:
    a, b, c = 1.1 * reach_m
    apart = np.array([2.1 * a, 0])
    views = [lambda points: points[:, [0, 2]], lambda points: points[:, [0, 1]] + apart]
    labels = {"side: x, z": (0, c), "top: x, y": (apart[0], b)}
    return Chart(views, [_SQUARE * [a, c], _SQUARE * [a, b] + apart], labels, max(a, b, c) / 30)
