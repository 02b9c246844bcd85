"""Where and when the light was made, from the times alone, as if it all came from one point."""

import itertools
from typing import NamedTuple

import numpy as np

from lumigrad.detector.model import Detector
from lumigrad.inference.gauss_newton import Quadratic, Schedule, minimise
from lumigrad.tracking.observed import Observed, ns_per_m

_HITS = 400
_CUBE = np.array(list(itertools.product(np.linspace(-0.8, 0.8, 5), repeat=3)))


class LightPoint(NamedTuple):
    position_m: np.ndarray
    time_ns: float


def grid_flash(detector: Detector, observed: Observed) -> LightPoint:
    """Six ever finer grids of 125 points.

    The nine start times tried at a point span those that its hits suggest.
    """
    geometry, slowness, lit = detector.geometry, ns_per_m(detector), observed.lit
    row = lit[
        np.argsort(np.random.default_rng(0).exponential(size=len(lit)) / observed.charge_pe[lit])[
            :_HITS
        ]
    ]
    position_m, time_ns = geometry.positions_m()[row], observed.time_ns[row]
    best, half_m = LightPoint(np.zeros(3), 0.0), geometry.shape.half_size_m()
    if not geometry.shape.walled:
        # An open array is lit only near the track.
        best = LightPoint(np.average(position_m, axis=0, weights=observed.charge_pe[row]), 0.0)
        half_m = np.minimum(half_m, position_m.std(0).max() + float(geometry.spacing_m))
    for _ in range(6):
        points = best.position_m + half_m * _CUBE
        points = points[geometry.shape.depth_m(points) > 0]
        emitted_ns = time_ns - slowness * np.linalg.norm(points[:, None] - position_m, axis=2)
        starts_ns = np.quantile(emitted_ns, np.linspace(0.1, 0.7, 9), axis=1)
        width_ns = np.hypot(
            float(detector.sensors.transit_spread_ns), 0.2 * half_m.max() * slowness
        )
        agreement = np.exp(-0.5 * ((emitted_ns - starts_ns[..., None]) / width_ns) ** 2).sum(2)
        start, point = np.unravel_index(np.argmax(agreement), agreement.shape)
        best, half_m = LightPoint(points[point], float(starts_ns[start, point])), half_m / 2.2
    return best


def multilaterated_flash(detector: Detector, observed: Observed, near: LightPoint) -> LightPoint:
    """Least squares on the brightest sensors, within a gate about the light from `near` that leaves
    out late hits.
    """
    shape, slowness, lit = detector.geometry.shape, ns_per_m(detector), observed.lit
    position_m, time_ns = detector.geometry.positions_m()[lit], observed.time_ns[lit]
    late_ns = np.abs(
        time_ns - near.time_ns - slowness * np.linalg.norm(position_m - near.position_m, axis=1)
    )
    width_ns = max(1.5 * float(np.median(late_ns)), 0.1)
    chosen = np.argsort(-observed.charge_pe[lit] * (late_ns <= 3 * width_ns))[
        : min(_HITS, len(lit) // 2)
    ]

    def linearise(point: np.ndarray, _: int) -> Quadratic:
        offset_m = point[:3] - position_m[chosen]
        distance_m = np.linalg.norm(offset_m, axis=1) + 1e-9
        pull = (point[3] + slowness * distance_m - time_ns[chosen]) / width_ns
        slopes = (
            np.column_stack([slowness * offset_m / distance_m[:, None], np.ones(len(chosen))])
            / width_ns
        )
        inside = shape.depth_m(point[:3]) > 0
        return Quadratic(pull @ pull / 2 if inside else np.inf, pull @ slopes, slopes.T @ slopes)

    point = minimise(linearise, np.append(near.position_m, near.time_ns), Schedule()).point
    return LightPoint(point[:3], float(point[3]))
