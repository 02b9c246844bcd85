"""How much of a sensor can be seen from where, found by tracing the detector once.

Nothing is tuned by hand.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from scipy.spatial import KDTree

from lumigrad.cache import remembered
from lumigrad.geometry.intersect import first_hit
from lumigrad.geometry.layout import Geometry
from lumigrad.geometry.vector import Vec

NEAREST = 0.25
"""The largest ratio of a sensor's radius to its distance that is surveyed."""
_PROBES, _BINS, _NEIGHBOURS = 2**18, 48, 8


class Visibility(NamedTuple):
    """Each but the last has a value for each of some cosines of incidence.

    See `Sightlines` for their meanings.
    """

    cosine: np.ndarray
    probes: np.ndarray
    area: np.ndarray
    nearness: np.ndarray
    nearness_spread: np.ndarray
    rows: np.ndarray
    lift: np.ndarray
    bulge: np.ndarray
    grain: np.ndarray
    """For each sensor, a direction along the rows of its neighbours.

    Its length says how regular they are.
    """


def visibility(geometry: Geometry) -> Visibility:
    arrays = jax.tree.leaves((geometry.shape, geometry.centre, geometry.radius_m, geometry.facing))
    return Visibility(
        **remembered(
            "visibility", (geometry.shape.name, *arrays), lambda: _survey(geometry)._asdict()
        )
    )


def ideal_visibility(walled: bool, coverage: float) -> Visibility:
    """With no survey: a wall hides half of each sphere, and sensors cannot take more light than
    reaches the wall.
    """
    cosine, ones, none = (
        np.linspace(0.05 if walled else -1, 1, _BINS),
        np.ones(_BINS),
        np.zeros(_BINS),
    )
    area = np.minimum((1 + cosine) / 2, cosine / coverage) if walled else ones
    return Visibility(cosine, ones, area, none, ones, none, none, 2 / 3 * ones, np.zeros((0, 3)))


def along_rows(toward: Vec, cosine: Any, grain: Vec) -> Any:
    """|grain|² sin⁴(incidence) cos(4 azimuth), with the azimuth counted from the grain.

    For NumPy or JAX arrays.
    """
    size2, flat2 = grain.dot(grain), 1 - cosine**2
    along2 = toward.dot(grain) ** 2
    return size2 * flat2**2 - 8 * along2 * (flat2 - along2 / (size2 + 1e-12))


def _grain(position_m: np.ndarray, facing: np.ndarray) -> np.ndarray:
    """From the fourth harmonic of the directions to each sensor's neighbours, of which the nearest
    count most.
    """
    places = range(2, min(_NEIGHBOURS + 2, len(position_m) + 1))
    if not places:
        return np.zeros_like(position_m)
    distance_m, neighbour = KDTree(position_m).query(position_m, k=list(places))
    first = _unit(np.cross(facing, np.eye(3)[np.abs(facing).argmin(axis=1)]))
    second = np.cross(facing, first)
    azimuth = np.angle(
        np.einsum("snx,sx->sn", position_m[neighbour] - position_m[:, None], first + 1j * second)
    )
    harmonic = np.average(np.exp(4j * azimuth), 1, (distance_m + 1e-9) ** -4)
    turn = np.abs(harmonic) ** 0.5 * np.exp(0.25j * np.angle(harmonic))
    return turn.real[:, None] * first + turn.imag[:, None] * second


def _survey(geometry: Geometry) -> Visibility:
    """Aim rays at the discs of random sensors from random places nearby, and bin what arrives by
    its incidence.
    """
    rng, position_m = np.random.default_rng(0), geometry.positions_m()
    normals = np.column_stack([geometry.facing.x, geometry.facing.y, geometry.facing.z]).astype(
        float
    )
    grain = _grain(position_m, normals) * geometry.shape.walled
    sensor = rng.integers(len(geometry), size=3 * _PROBES)
    centre, radius, facing = (
        position_m[sensor],
        np.asarray(geometry.radius_m, float)[sensor, None],
        normals[sensor],
    )

    outward = _unit(rng.standard_normal(centre.shape))
    range_m = min(30 * float(geometry.spacing_m), 1.5 * geometry.shape.half_size_m().min())
    distance_m = range_m * 0.06 ** rng.random(radius.shape)
    origin = centre + outward * np.maximum(distance_m, radius / NEAREST)
    clear_m = float(geometry.grid.shell_m) if geometry.shape.walled else 0.0
    depth_m = geometry.shape.depth_m(origin)
    inside = np.resize(np.flatnonzero(depth_m > min(clear_m, depth_m.max() / 2)), _PROBES)
    sensor, centre, radius, facing, outward, origin = (
        a[inside] for a in (sensor, centre, radius, facing, outward, origin)
    )

    aside = _unit(np.cross(outward, rng.standard_normal(centre.shape))) * np.sqrt(
        rng.random(radius.shape)
    )
    direction = _unit(centre + aside * radius - origin)
    hit = jax.jit(first_hit)(
        geometry, *(Vec(*rows.T.astype(np.float32)) for rows in (origin, direction))
    )
    arrived = np.asarray(hit.sensor) == sensor

    cosine, distance_m = np.sum(outward * facing, axis=1), np.linalg.norm(centre - origin, axis=1)
    bulge = (distance_m - np.asarray(hit.distance_m)) / radius[:, 0]
    lift = np.sum(aside * facing, axis=1) / np.maximum(1 - cosine**2, 0.05)
    nearness = radius[:, 0] / distance_m
    terms = np.column_stack(
        [np.ones(_PROBES), nearness, along_rows(Vec(*outward.T), cosine, Vec(*grain[sensor].T))]
    )

    def summary(part: np.ndarray) -> tuple[float, ...]:
        # The ridge holds a slope at 0 where the probes cannot tell it.
        normal = terms[part].T @ terms[part] + np.diag([0, 0.05, 1])
        area, near, rows = np.linalg.solve(normal, arrived[part] @ terms[part])
        means = (
            float(values[part] @ arrived[part] / max(arrived[part].sum(), 1))
            for values in (lift, bulge)
        )
        return cosine[part].mean(), len(part), area, near, nearness[part].std(), rows, *means

    # Bins of equal population, so that none is empty whatever range of incidence the layout allows.
    table = np.array([summary(part) for part in np.array_split(np.argsort(cosine), _BINS)])
    return Visibility._make([*np.vstack([table, [1.0, *table[-1, 1:]]]).T, grain])


def _unit(rows: np.ndarray) -> np.ndarray:
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)
