"""The paper's two guesses at where and when the light was made, from the times alone."""

import itertools

import numpy as np

from lumigrad.detector.model import Detector
from lumigrad.inference.gauss_newton import Quadratic, Schedule, minimise
from lumigrad.likelihoods.hypothesis import Shared
from lumigrad.likelihoods.observed import Observed, ns_per_m
from lumigrad.tracking.seeds.point import drawn_by_weight

_HITS = 400
_CUBE = np.array(list(itertools.product(np.linspace(-0.8, 0.8, 5), repeat=3)))


def grid_flash(detector: Detector, observed: Observed) -> Shared:
    """Six ever finer grids of 125 points. Nine start times are tried at each, from its hits."""
    geometry, slowness = detector.geometry, ns_per_m(detector)
    spread_ns = detector.sensors.response.time_spread_ns()
    lit = observed.lit
    row = lit[drawn_by_weight(observed.charge_pe[lit], _HITS, np.random.default_rng(0))]
    position_m = geometry.positions_m()[row]
    best, half_m = Shared(), geometry.shape.half_size_m()
    if not geometry.shape.walled:
        # An open array is lit only near the track.
        best = Shared(np.average(position_m, axis=0, weights=observed.charge_pe[row]))
        half_m = np.minimum(half_m, position_m.std(0).max() + float(geometry.spacing_m))
    for _ in range(6):
        points = best.vertex_m + half_m * _CUBE
        points = points[geometry.shape.depth_m(points) > 0]
        flight_ns = slowness * np.linalg.norm(points[:, None] - position_m, axis=2)
        emitted_ns = observed.time_ns[row] - flight_ns
        starts_ns = np.quantile(emitted_ns, np.linspace(0.1, 0.7, 9), axis=1)
        width_ns = np.hypot(spread_ns, 0.2 * half_m.max() * slowness)
        agreement = np.exp(-0.5 * ((emitted_ns - starts_ns[..., None]) / width_ns) ** 2).sum(2)
        start, point = np.unravel_index(np.argmax(agreement), agreement.shape)
        best = Shared(points[point], float(starts_ns[start, point]))
        half_m = half_m / 2.2
    return best


def multilaterated_flash(detector: Detector, observed: Observed, near: Shared) -> Shared:
    """Least squares on the brightest sensors, in a gate about the light from `near`."""
    geometry, slowness, lit = detector.geometry, ns_per_m(detector), observed.lit
    position_m, time_ns = geometry.positions_m()[lit], observed.time_ns[lit]
    flight_ns = slowness * np.linalg.norm(position_m - near.vertex_m, axis=1)
    late_ns = np.abs(time_ns - near.t0_ns - flight_ns)
    width_ns = max(1.5 * float(np.median(late_ns)), 0.1)
    prompt_pe = observed.charge_pe[lit] * (late_ns <= 3 * width_ns)
    chosen = np.argsort(-prompt_pe)[: min(_HITS, len(lit) // 2)]

    def linearise(point: np.ndarray, _: int) -> Quadratic:
        vertex_m, t0_ns = point[:3], point[3]
        offset_m = vertex_m - position_m[chosen]
        distance_m = np.linalg.norm(offset_m, axis=1) + 1e-9
        pull = (t0_ns + slowness * distance_m - time_ns[chosen]) / width_ns
        by_vertex = slowness * offset_m / distance_m[:, None]
        slopes = np.column_stack([by_vertex, np.ones(len(chosen))]) / width_ns
        loss = pull @ pull / 2 if geometry.shape.depth_m(vertex_m) > 0 else np.inf
        return Quadratic(loss, pull @ slopes, slopes.T @ slopes)

    point = minimise(linearise, np.append(near.vertex_m, near.t0_ns), Schedule()).point
    return Shared(point[:3], float(point[3]))
