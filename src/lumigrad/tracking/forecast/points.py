"""A fixed number of weighted points that stand for a detector's sensors, to suit one track."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from scipy.spatial import KDTree

from lumigrad.detector.model import Detector
from lumigrad.emission.spectra import cherenkov_angle_rad, cherenkov_spectrum
from lumigrad.geometry.shapes import Shape
from lumigrad.geometry.vector import Vec, single
from lumigrad.transport.quadrature import Spheres, Targets
from lumigrad.transport.visibility import Shadowing

POINTS = 2048
_RANKS = (np.arange(POINTS) + 0.5) / POINTS
_AZIMUTHS_RAD = 2 * np.pi * ((np.arange(POINTS) + 0.5) * (5**0.5 - 1) / 2 % 1)
_RING_WIDTH_RAD = np.radians(11)


class SamplePoints(NamedTuple):
    targets: Targets
    weight: np.ndarray
    """How many sensors each stands for."""
    coverage: float
    """The sensors' share of the instrumented wall."""
    indirect_ratio: float
    """Of the indirect light to the direct."""


class _WallPoints(NamedTuple):
    position_m: np.ndarray
    normal: np.ndarray
    area_m2: np.ndarray
    mean_range_m: float


def points_about(
    detector: Detector, sensors: KDTree, origin_m: np.ndarray, axes: np.ndarray
) -> SamplePoints:
    """For light from `origin_m` along the first of `axes`. Each is like its nearest sensor."""
    geometry = detector.geometry
    radius_m = np.asarray(geometry.radius_m, float)
    if geometry.shape.walled:
        position_m, facing, area_m2, range_m = _on_wall(detector, origin_m, axes)
        gap_m, row = sensors.query(position_m)
        is_covered = gap_m < max(1.5 * float(geometry.spacing_m), 2 * np.median(gap_m))
        covered_m2 = np.where(is_covered, area_m2, 0)
        weight = len(geometry) * covered_m2 / covered_m2.sum()
        sensors_m2 = np.pi * np.sum(radius_m**2)
        coverage = sensors_m2 / covered_m2.sum()
        ratio = _indirect_ratio(detector, range_m, sensors_m2 / area_m2.sum())
    else:
        # The modules of an open array that are nearest to the track. The rest see next to nothing.
        row = np.resize(np.argsort(np.linalg.norm(sensors.data - origin_m, axis=1)), POINTS)
        weight = (np.arange(POINTS) < len(geometry)).astype(float)
        position_m, facing = sensors.data[row], np.asarray(geometry.facing.rows())[row]
        coverage, ratio = 0.0, 0.0
    targets = Targets(
        spheres=Spheres(Vec(*position_m.T), radius_m[row]),
        facing=Vec(*facing.T),
        shadowing=Shadowing(Vec(*np.zeros((3, POINTS)))),
        efficiency=np.asarray(detector.sensors.live_efficiency())[row],
    )
    return SamplePoints(targets, weight, coverage, ratio)


def _on_wall(detector: Detector, origin_m: np.ndarray, axes: np.ndarray) -> _WallPoints:
    """Points on the wall, densest near the ring."""
    angles = np.linspace(0, np.pi, 721)
    off_ring = (angles - cherenkov_angle_rad(detector.medium)) / _RING_WIDTH_RAD
    density = 1 + 12 * np.exp(-0.5 * off_ring**2)
    running = np.cumsum(density * np.sin(angles)) * angles[1]
    polar = np.interp(_RANKS * running[-1], running, angles)
    solid_angle = 2 * np.pi * running[-1] / POINTS / np.interp(polar, angles, density)
    across = np.sin(polar) * [np.cos(_AZIMUTHS_RAD), np.sin(_AZIMUTHS_RAD)]
    direction = np.vstack([np.cos(polar), across]).T @ axes

    found = _to_wall(detector.geometry.shape, single(origin_m), single(direction))
    range_m, normal = (np.asarray(part, float) for part in found)
    incidence = np.maximum(-np.sum(normal * direction, axis=1), 0.05)
    return _WallPoints(
        position_m=origin_m + range_m[:, None] * direction,
        normal=normal,
        area_m2=solid_angle * range_m**2 / incidence,
        mean_range_m=np.average(range_m, weights=solid_angle),
    )


@jax.jit
def _to_wall(shape: Shape, origin_m: Array, direction: Array) -> tuple[Array, Array]:
    """The distance to the wall in each direction, and the normal there."""
    start, aim = Vec.of(origin_m[None] + 0 * direction), Vec.of(direction)
    range_m = shape.span(start, aim)[1]
    return range_m, shape.normal(start + aim * range_m).rows()


def _indirect_ratio(detector: Detector, range_m: Any, coverage: float) -> float:
    """As in an integrating sphere: each leg passes the same share of the light on to the next."""
    parts = detector.medium, detector.wall, detector.sensors.type
    medium, wall, tube = jax.tree.map(np.asarray, parts)
    scattering = medium.rayleigh_per_m + medium.mie_per_m
    extinction = scattering + medium.absorption_per_m + 1e-12
    arrives = np.exp(-extinction * range_m)
    reflected = coverage * tube.surface.reflectivity + (1 - coverage) * wall.reflectivity
    onward = np.minimum(scattering / extinction * (1 - arrives) + arrives * reflected, 0.99)
    direct = np.asarray(cherenkov_spectrum(detector.medium)) * tube.quantum_efficiency * arrives
    return float(np.sum(direct * onward / (1 - onward)) / (np.sum(direct) + 1e-30))
