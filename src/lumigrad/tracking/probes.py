"""A fixed number of weighted points that stand for a detector's sensors, laid out to suit one
track.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from scipy.spatial import KDTree

from lumigrad.detector.model import Detector
from lumigrad.emission.spectra import cherenkov_spectrum
from lumigrad.geometry.shapes import Shape
from lumigrad.geometry.vector import Vec
from lumigrad.transport.quadrature import Targets

PROBES = 2048
_RANKS = (np.arange(PROBES) + 0.5) / PROBES
_TURNS = (np.arange(PROBES) + 0.5) * (5**0.5 - 1) / 2 % 1


class Probes(NamedTuple):
    targets: Targets
    weight: np.ndarray
    """How many sensors each stands for."""
    coverage: float
    """The sensors' share of the instrumented wall."""
    indirect_ratio: float
    """Of the indirect light to the direct."""


def probes_about(
    detector: Detector, sensors: KDTree, origin_m: np.ndarray, axes: np.ndarray
) -> Probes:
    """For light from `origin_m` that heads along the first of `axes`.

    Each probe is like the nearest of `sensors`.
    """
    geometry = detector.geometry
    radius_m, gain = (
        np.asarray(geometry.radius_m, float),
        np.asarray(detector.sensors.live_efficiency(), float),
    )
    if geometry.shape.walled:
        position_m, facing, area_m2, range_m = _wall_probes(geometry.shape, origin_m, axes)
        gap_m, row = sensors.query(position_m)
        covered_m2 = np.where(
            gap_m < max(1.5 * float(geometry.spacing_m), 2 * np.median(gap_m)), area_m2, 0
        )
        weight = len(geometry) * covered_m2 / covered_m2.sum()
        coverage = np.pi * np.sum(radius_m**2) / covered_m2.sum()
        ratio = _indirect_ratio(detector, range_m, coverage * covered_m2.sum() / area_m2.sum())
    else:
        row, weight = _module_probes(sensors.data - origin_m)
        position_m, facing = sensors.data[row], np.asarray(geometry.facing.rows())[row]
        coverage, ratio = 0.0, 0.0
    columns: Any = (
        Vec(*position_m.T),
        Vec(*facing.T),
        Vec(*np.zeros((3, PROBES))),
        radius_m[row],
        gain[row],
    )
    return Probes(Targets(*columns), weight, coverage, ratio)


def _wall_probes(shape: Shape, origin_m: np.ndarray, axes: np.ndarray) -> tuple[np.ndarray, ...]:
    """Points on the wall, densest near the ring: their places, normals and areas, and the mean way
    to the wall.
    """
    angles = np.linspace(0, np.pi, 721)
    density = 1 + 12 * np.exp(-0.5 * ((angles - np.radians(41)) / np.radians(11)) ** 2)
    running = np.cumsum(density * np.sin(angles)) * angles[1]
    angle, turn = np.interp(_RANKS * running[-1], running, angles), 2 * np.pi * _TURNS
    solid_angle = 2 * np.pi * running[-1] / PROBES / np.interp(angle, angles, density)
    direction = (
        np.column_stack([np.cos(angle), np.sin(angle) * np.cos(turn), np.sin(angle) * np.sin(turn)])
        @ axes
    )
    range_m, normal = (
        np.asarray(part, float)
        for part in _to_wall(shape, np.float32(origin_m), np.float32(direction))
    )
    area_m2 = solid_angle * range_m**2 / np.maximum(-np.sum(normal * direction, axis=1), 0.05)
    return (
        origin_m + range_m[:, None] * direction,
        normal,
        area_m2,
        np.average(range_m, weights=solid_angle),
    )


@jax.jit
def _to_wall(shape: Shape, origin_m: Array, direction: Array) -> tuple[Array, Array]:
    start, aim = Vec(*(origin_m + 0 * direction).T), Vec(*direction.T)
    range_m = shape.span(start, aim)[1]
    return range_m, shape.normal(start + aim * range_m).rows()


def _module_probes(offset_m: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The modules of an open array that are nearest to the track. The rest see next to nothing."""
    order = np.argsort(np.linalg.norm(offset_m, axis=1))
    return np.resize(order, PROBES), (np.arange(PROBES) < len(order)).astype(float)


def _indirect_ratio(detector: Detector, range_m: Any, coverage: float) -> float:
    """As in an integrating sphere: each leg passes the same share of the light on to the next."""
    medium, wall, glass = jax.tree.map(
        np.asarray, (detector.medium, detector.wall, detector.sensors.surface)
    )
    scattering = medium.rayleigh_per_m + medium.mie_per_m
    extinction = scattering + medium.absorption_per_m + 1e-12
    arrives = np.exp(-extinction * range_m)
    reflected = coverage * glass.reflectivity + (1 - coverage) * wall.reflectivity
    onward = np.minimum(scattering / extinction * (1 - arrives) + arrives * reflected, 0.99)
    direct = (
        np.asarray(cherenkov_spectrum(detector.medium))
        * np.asarray(detector.sensors.quantum_efficiency)
        * arrives
    )
    return float(np.sum(direct * onward / (1 - onward)) / (np.sum(direct) + 1e-30))
