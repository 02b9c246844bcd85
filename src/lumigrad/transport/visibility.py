"""How much of a sensor can be seen from where, found by tracing the geometry once."""

from typing import Any, NamedTuple

import jax
import numpy as np
from scipy.spatial import KDTree

from lumigrad.cache import remembered
from lumigrad.geometry.intersect import first_hit
from lumigrad.geometry.layout import Geometry
from lumigrad.geometry.shapes import Shape
from lumigrad.geometry.vector import Vec, single

NEAREST = 0.25
"""The largest ratio of a sensor's radius to its distance that is surveyed."""
_RAYS = 2**18
_BINS = 48
_NEIGHBOURS = 8


class Visibility(NamedTuple):
    """Each but the last two has a value for each of some cosines of incidence."""

    cosine: Any
    area: Any
    """The share of a sensor's disc that neither the wall nor its neighbours hide."""
    nearness: Any
    """What that gains per radius over distance: from close by, the nearer edge looks larger."""
    nearness_spread: Any
    """The rms of radius over distance among the rays, which says how well that is known."""
    rows: Any
    """What it gains per unit of `along_rows`: neighbours shadow most along their rows."""
    lift: Any
    """How far in front of the centre the visible part lies, in radii."""
    bulge: Any
    """How much sooner than the centre the light meets the surface, in radii."""
    row_axis: Any
    """(sensors, 3) along the rows of each one's neighbours. It is longer where they are regular."""
    longest_m: Any
    """No straight way in the detector is longer."""


def visibility(geometry: Geometry) -> Visibility:
    """The survey of a geometry, from the cache if it is there."""
    arrays = jax.tree.leaves((geometry.shape, geometry.centre, geometry.radius_m, geometry.facing))
    inputs = (geometry.shape.name, *arrays)
    return Visibility(**remembered("visibility", inputs, lambda: _survey(geometry)._asdict()))


def ideal_visibility(shape: Shape, coverage: float) -> Visibility:
    """With no survey: a wall hides half of each sphere, and the sensors share its light."""
    cosine = np.linspace(0.05 if shape.walled else -1, 1, _BINS)
    ones, zeros = np.ones(_BINS), np.zeros(_BINS)
    return Visibility(
        cosine=cosine,
        area=np.minimum((1 + cosine) / 2, cosine / coverage) if shape.walled else ones,
        nearness=zeros,
        nearness_spread=ones,
        rows=zeros,
        lift=zeros,
        bulge=2 / 3 * ones,
        row_axis=np.zeros((0, 3)),
        longest_m=2 * np.linalg.norm(shape.half_size_m()),
    )


def along_rows(toward: Vec, cosine: Any, row_axis: Vec) -> Any:
    """|axis|² sin⁴(incidence) cos(4 azimuth from the axis). For NumPy or JAX arrays."""
    size2 = row_axis.dot(row_axis)
    sine2 = 1 - cosine**2
    along2 = toward.dot(row_axis) ** 2
    return size2 * sine2**2 - 8 * along2 * (sine2 - along2 / (size2 + 1e-12))


def _row_axes(position_m: np.ndarray, facing: np.ndarray) -> np.ndarray:
    """From the fourth harmonic of the directions to neighbours, of which the nearest count most."""
    ranks = list(range(2, min(_NEIGHBOURS + 2, len(position_m) + 1)))
    if not ranks:
        return np.zeros_like(position_m)
    distance_m, neighbour = KDTree(position_m).query(position_m, k=ranks)
    first = _unit(np.cross(facing, np.eye(3)[np.abs(facing).argmin(axis=1)]))
    second = np.cross(facing, first)
    offset_m = position_m[neighbour] - position_m[:, None]
    azimuth = np.angle(np.einsum("snx,sx->sn", offset_m, first + 1j * second))
    harmonic = np.average(np.exp(4j * azimuth), axis=1, weights=(distance_m + 1e-9) ** -4)
    turn = np.abs(harmonic) ** 0.5 * np.exp(0.25j * np.angle(harmonic))
    return turn.real[:, None] * first + turn.imag[:, None] * second


def _viewpoints(geometry: Geometry, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Random sensors, and for each a random point nearby in the open medium."""
    shape = geometry.shape
    sensor = rng.integers(len(geometry), size=3 * _RAYS)
    outward = _unit(rng.standard_normal((len(sensor), 3)))
    range_m = min(30 * float(geometry.spacing_m), 1.5 * shape.half_size_m().min())
    nearest_m = np.asarray(geometry.radius_m, float)[sensor] / NEAREST
    distance_m = np.maximum(range_m * 0.06 ** rng.random(len(sensor)), nearest_m)
    origin_m = geometry.positions_m()[sensor] + outward * distance_m[:, None]

    depth_m = shape.depth_m(origin_m)
    clear_m = float(geometry.grid.shell_m) if shape.walled else 0.0
    inside = np.resize(np.flatnonzero(depth_m > min(clear_m, depth_m.max() / 2)), _RAYS)
    return sensor[inside], origin_m[inside]


def _survey(geometry: Geometry) -> Visibility:
    """Aim rays at sensors' discs from places nearby, and bin what arrives by its incidence."""
    rng = np.random.default_rng(0)
    normals = np.column_stack(jax.tree.leaves(geometry.facing)).astype(float)
    row_axis = _row_axes(geometry.positions_m(), normals) * geometry.shape.walled
    sensor, origin_m = _viewpoints(geometry, rng)
    offset_m = origin_m - geometry.positions_m()[sensor]
    outward = _unit(offset_m)
    radius_m = np.asarray(geometry.radius_m, float)[sensor]

    across = _unit(np.cross(outward, rng.standard_normal(outward.shape)))
    on_disc = across * np.sqrt(rng.random((_RAYS, 1)))
    direction = _unit(on_disc * radius_m[:, None] - offset_m)
    hit = jax.jit(first_hit)(geometry, Vec(*single(origin_m.T)), Vec(*single(direction.T)))
    arrived = np.asarray(hit.sensor) == sensor

    cosine = np.sum(outward * normals[sensor], axis=1)
    distance_m = np.linalg.norm(offset_m, axis=1)
    bulge = (distance_m - np.asarray(hit.distance_m)) / radius_m
    lift = np.sum(on_disc * normals[sensor], axis=1) / np.maximum(1 - cosine**2, 0.05)
    nearness = radius_m / distance_m
    rows = along_rows(Vec(*outward.T), cosine, Vec(*row_axis[sensor].T))
    terms = np.column_stack([np.ones(_RAYS), nearness, rows])

    def summary(part: np.ndarray) -> dict[str, float]:
        # The ridge holds a slope at 0 where the rays cannot tell it.
        normal_matrix = terms[part].T @ terms[part] + np.diag([0, 0.05, 1])
        slopes = np.linalg.solve(normal_matrix, arrived[part] @ terms[part])
        weight = arrived[part] / max(arrived[part].sum(), 1)
        return dict(zip(("area", "nearness", "rows"), slopes, strict=True)) | {
            "cosine": cosine[part].mean(),
            "nearness_spread": nearness[part].std(),
            "lift": lift[part] @ weight,
            "bulge": bulge[part] @ weight,
        }

    # Bins of equal population, so that none is empty whatever incidences the layout allows.
    bins = [summary(part) for part in np.array_split(np.argsort(cosine), _BINS)]
    bins.append(bins[-1] | {"cosine": 1.0})
    columns = {name: np.array([one[name] for one in bins]) for name in bins[0]}
    longest_m = 2 * np.linalg.norm(geometry.shape.half_size_m())
    return Visibility(**columns, row_axis=row_axis, longest_m=longest_m)


def _unit(rows: np.ndarray) -> np.ndarray:
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)
