"""Where a spot may be: from the times of four hits at once, or from the centre of the charge."""

from typing import NamedTuple

import numpy as np

from lumigrad.geometry.shapes import Shape
from lumigrad.geometry.vector import single

_QUADRUPLES = 500
_MOST_HITS = 96
_APART = 0.08
"""Seeds differ by at least this share of the tank's radius."""


class Seed(NamedTuple):
    position_m: np.ndarray
    t0_ns: float
    direction: np.ndarray
    prompt_hits: float
    """About how many hits it explains as direct light."""


def by_four_hits(
    position_m: np.ndarray, time_ns: np.ndarray, shape: Shape, ns_per_m: float, width_ns: float
) -> list[Seed]:
    """The exact solutions on which most hits agree, best first. Some four are free of noise."""
    rng = np.random.default_rng(0)
    chosen = rng.permutation(len(time_ns))[:_MOST_HITS]
    share = len(chosen) / len(time_ns)
    position_m, time_ns = position_m[chosen], time_ns[chosen]
    four = rng.integers(len(time_ns), size=(4, _QUADRUPLES))
    places_m, starts_m = _solutions(position_m[four], time_ns[four] / ns_per_m)
    is_inside = shape.depth_m(places_m) > 0
    centre_ns = np.median(time_ns - ns_per_m * np.linalg.norm(position_m, axis=1))
    places_m = np.vstack([places_m[is_inside], np.zeros(3)])
    starts_ns = np.append(ns_per_m * starts_m[is_inside], centre_ns)

    offsets_m = [single(position_m[:, axis]) - single(places_m[:, axis, None]) for axis in range(3)]
    distance_m = np.sqrt(sum(offset_m**2 for offset_m in offsets_m)) + single(1e-6)
    late_ns = single(time_ns) - single(starts_ns[:, None]) - single(ns_per_m) * distance_m
    weight = np.exp(-np.minimum((late_ns / single(width_ns)) ** 2 / 2, 30))
    scores = weight.sum(1)
    seeds: list[Seed] = []
    apart_m = _APART * shape.half_size_m().min()
    while len(seeds) < 8 and scores.max() > 0.7 * weight.sum(1).max():
        best = np.argmax(scores)
        toward = np.array([weight[best] @ (each[best] / distance_m[best]) for each in offsets_m])
        direction = toward + 1e-9
        seeds.append(Seed(places_m[best], starts_ns[best], direction, scores[best] / share))
        scores = np.where(np.linalg.norm(places_m - places_m[best], axis=1) < apart_m, 0, scores)
    return seeds


def _solutions(position_m: np.ndarray, path_m: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The points that are `path_m` less a common start from four sensors each, and that start.

    The differences of the four equations are linear, and leave a quadratic for the start.
    """
    rows_m, ahead_m = position_m[1:] - position_m[0], path_m[1:] - path_m[0]
    duals = np.cross(np.roll(rows_m, -1, 0), np.roll(rows_m, -2, 0))
    volume = np.sum(rows_m[0] * duals[0], axis=1)
    duals /= np.where(np.abs(volume) < 1e-6, np.inf, volume)[:, None]
    # The point is base + slope * flight from the first sensor, where flight is its distance.
    base_m = np.einsum("kq,kqx->qx", (np.sum(rows_m**2, axis=2) - ahead_m**2) / 2, duals)
    slope = -np.einsum("kq,kqx->qx", ahead_m, duals)
    a, b, c = np.sum(slope**2, 1) - 1, np.sum(base_m * slope, 1), np.sum(base_m**2, 1)
    root = np.sqrt(np.maximum(b**2 - a * c, 0))
    flight_m = (-b + np.array([[1], [-1]]) * root) / np.where(np.abs(a) < 1e-9, 1e-9, a)
    places_m = position_m[0] + base_m + slope * flight_m[..., None]
    is_real = flight_m > 0
    return places_m[is_real], (path_m[0] - flight_m)[is_real]


def by_centre_of_charge(
    position_m: np.ndarray,
    time_ns: np.ndarray,
    charge_pe: np.ndarray,
    shape: Shape,
    ns_per_m: float,
) -> list[Seed]:
    """Light from a point of a sphere has its centre at two thirds of the way there, or so."""
    centre_m = np.average(position_m, 0, charge_pe)
    outward = centre_m / (np.linalg.norm(centre_m) + 1e-9)
    ways_m = np.linspace(0, 2 * shape.half_size_m().max(), 400)
    reach_m = ways_m[shape.depth_m(np.outer(ways_m, outward)) > 0].max()
    likely_m = min(1.4 * np.linalg.norm(centre_m), 0.88 * reach_m)
    # Near the boundary, total reflection draws that centre back in.
    distances_m = [
        likely_m,
        *(reach_m * np.array([0.925, 0.97]) if likely_m > 0.6 * reach_m else ()),
    ]
    seeds = []
    for place_m in np.outer(distances_m, outward):
        emitted_ns = time_ns - ns_per_m * np.linalg.norm(position_m - place_m, axis=1)
        t0_ns = np.percentile(emitted_ns, 20)
        seeds.append(Seed(place_m, t0_ns, np.array([0.0, 0, 1]), charge_pe.sum()))
    return seeds
