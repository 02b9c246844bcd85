"""How much of a sensor can be seen from where, found by tracing the geometry once."""

from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy.spatial import KDTree

from lumigrad.cache import remembered
from lumigrad.detector.model import Detector
from lumigrad.geometry.intersect import Hit, first_hit, incidence_on
from lumigrad.geometry.layout import Geometry
from lumigrad.geometry.outlines import NO_MODULE
from lumigrad.geometry.solids import Incidence
from lumigrad.geometry.vector import Vec, single
from lumigrad.programs import minor_program

NEAREST = 0.25
"""The largest ratio of a sensor's radius to its distance that is surveyed."""
_RAYS = 2**18
_BINS = 48
_SAMPLES = 512
_NEIGHBOURS = 8
_PLACE_STEP = 0.04
"""A module's channels are surveyed together if the cosines to its axis round alike to this."""
_GRAZING = 0.35
"""Below this cosine to a module's axis, its neighbours begin to hide it."""


class Survey(NamedTuple):
    """Of one group of like sensors. Each field runs over some cosines of incidence."""

    cosine: Any
    area: Any
    """The share of the disc of a sensor's bounds on which light reaches its cap."""
    nearness: Any
    """What that gains per radius over distance: from close by, the nearer edge looks larger."""
    nearness_spread: Any
    """The rms of radius over distance among the rays, which says how well that is known."""
    shadows: Any
    """What it gains per unit of `Shadowing.pattern`."""
    lift: Any
    """How far in front of the centre the visible part lies, in radii."""
    bulge: Any
    """How much sooner than the centre the light meets the surface, in radii."""
    angle: Any
    place: Any
    """These two have a row of samples of the `Incidence` of the light that arrives."""


class Shadowing(NamedTuple):
    """From where each sensor's neighbours hide it most."""

    row_axis: Vec
    """Along the rows of a tube's neighbours. It is longer where they are regular."""
    module_axis: Vec | None = None
    """Of a channel's module, and zero for a tube on its own."""

    def pattern(self, toward: Vec, cosine: Any) -> Any:
        """For light that goes `toward` each sensor. For NumPy or JAX arrays.

        On a tube it is |row axis|² sin⁴(incidence) cos(4 azimuth from that axis).
        """
        size2 = self.row_axis.dot(self.row_axis)
        sine2 = 1 - cosine**2
        along2 = toward.dot(self.row_axis) ** 2
        rows = size2 * sine2**2 - 8 * along2 * (sine2 - along2 / (size2 + 1e-12))
        if (axis := self.module_axis) is None:
            return rows
        return rows + axis.dot(axis) * (1 + toward.dot(axis) / _GRAZING).clip(0, 1) ** 2


class Visibility(NamedTuple):
    surveys: tuple[tuple[Survey, ...], ...]
    """For each type of sensor, one for each of its groups: a module's rings differ."""
    group: Any
    """Each sensor's place among all those surveys, or None if there is only one."""
    shadowing: Shadowing
    longest_m: Any
    """No straight way in the detector is longer."""


def visibility(detector: Detector) -> Visibility:
    """The surveys of a detector's geometry, from the cache if they are there."""
    geometry, sensors = detector.geometry, detector.sensors
    table = geometry.solid_table()
    in_module = (geometry.outlines().module != NO_MODULE)[:, None]
    facing = _rows(geometry.facing)
    row_axis = _row_axes(table.centre_m, table.axis)[table.solid] * geometry.shape.walled
    module_axis = table.axis[table.solid] * in_module
    shadowing = Shadowing(Vec(*(row_axis * ~in_module).T))
    if in_module.any():
        shadowing = shadowing._replace(module_axis=Vec(*module_axis.T))

    ring = np.round(np.sum(module_axis * facing, axis=1) / _PLACE_STEP)
    type_of = np.zeros(len(ring)) if sensors.type_of is None else np.asarray(sensors.type_of)
    kinds, group = np.unique(np.column_stack([type_of, ring]), axis=0, return_inverse=True)
    layout = (geometry.shape, geometry.centre, geometry.radius_m, geometry.facing)
    inputs = (geometry.shape.name, *jax.tree.leaves((layout, geometry.outlines())))

    def survey_of(number: int) -> Survey:
        members = np.flatnonzero(group == number)
        work = partial(_survey, geometry, shadowing, members)
        return Survey(**remembered("survey", (*inputs, members), work))

    surveys = tuple(
        tuple(map(survey_of, np.flatnonzero(kinds[:, 0] == number).tolist()))
        for number in range(len(sensors.tubes))
    )
    longest_m = 2 * np.linalg.norm(geometry.shape.half_size_m())
    return Visibility(surveys, np.int32(group) if len(kinds) > 1 else None, shadowing, longest_m)


def ideal_visibility(detector: Detector, coverage: float) -> Visibility:
    """With no survey, for spheres of the first type that share the light of the wall.

    Their area is that of the detector's own sensors: a disc in a module, and else a whole sphere
    or a bulb.
    """
    shape, table = detector.geometry.shape, detector.geometry.solid_table()
    cosine = np.linspace(0.05 if shape.walled else -1, 1, _BINS)
    ones, zeros = np.ones(_BINS), np.zeros(_BINS)
    radius_m = float(detector.geometry.radius_m[0])
    sunk_m = np.linalg.norm(table.foot_m - table.centre_m, axis=1)[table.solid[0]]
    height_m = table.radius_m[table.solid[0]] - sunk_m
    sideways = (
        min(height_m / radius_m, 1) ** 1.25 / 2 if len(table.axis) == len(table.solid) else 0.1
    )
    area = (
        np.minimum(sideways + (1 - sideways) * cosine, cosine / coverage) if shape.walled else ones
    )
    on_disc = np.tile(np.sqrt(np.linspace(0, 1, 33)[1::2]), (_BINS, 1))
    place = np.clip(on_disc * cosine[:, None] + (1 - cosine[:, None] ** 2) / 3, -1, 1)
    survey = Survey(cosine, area, zeros, ones, zeros, zeros, 2 / 3 * ones, on_disc, place)
    nowhere = Shadowing(Vec(*np.zeros((3, 0))))
    return Visibility(((survey,),), None, nowhere, 2 * np.linalg.norm(shape.half_size_m()))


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


def _viewpoints(
    geometry: Geometry, members: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Random ones of some sensors, and for each a random point nearby in the open medium."""
    shape, (centre, radius_m) = geometry.shape, geometry.bounds()
    sensor = members[rng.integers(len(members), size=3 * _RAYS)]
    outward = _unit(rng.standard_normal((len(sensor), 3)))
    range_m = min(30 * float(geometry.spacing_m), 1.5 * shape.half_size_m().min())
    nearest_m = np.asarray(radius_m, float)[sensor] / NEAREST
    distance_m = np.maximum(range_m * 0.06 ** rng.random(len(sensor)), nearest_m)
    in_module = geometry.outlines().module[sensor] != NO_MODULE
    # A dome shadows across the gap to the next one, which is far more than its tubes' spacing.
    distance_m *= np.where(in_module, 3, 1)
    origin_m = _rows(centre)[sensor] + outward * distance_m[:, None]

    depth_m = shape.depth_m(origin_m)
    clear_m = float(geometry.grid.shell_m) if shape.walled else 0.0
    is_behind = in_module & (np.sum(outward * _rows(geometry.facing)[sensor], axis=1) < -0.15)
    is_clear = (depth_m > min(clear_m, depth_m.max() / 2)) & ~is_behind
    inside = np.resize(np.flatnonzero(is_clear), _RAYS)
    return sensor[inside], origin_m[inside]


@minor_program
def _aimed(geometry: Geometry, sensor: Any, origin: Vec, direction: Vec) -> tuple[Hit, Incidence]:
    hit = first_hit(geometry, origin, direction)
    return hit, incidence_on(geometry, sensor, origin + direction * hit.distance_m, direction)


def _survey(geometry: Geometry, shadowing: Shadowing, members: np.ndarray) -> dict[str, Any]:
    """Aim rays at some sensors from places nearby, and bin what arrives by its incidence."""
    rng = np.random.default_rng(0)
    sensor, origin_m = _viewpoints(geometry, members, rng)
    centre, radii_m = geometry.bounds()
    normal, radius_m = _rows(geometry.facing)[sensor], np.asarray(radii_m, float)[sensor]
    offset_m = origin_m - _rows(centre)[sensor]
    outward = _unit(offset_m)

    across = _unit(np.cross(outward, rng.standard_normal(outward.shape)))
    on_disc = across * np.sqrt(rng.random((_RAYS, 1)))
    direction = _unit(on_disc * radius_m[:, None] - offset_m)
    rays = Vec(*single(origin_m.T)), Vec(*single(direction.T))
    hit, incidence = jax.device_get(_aimed(geometry, sensor.astype(np.int32), *rays))
    arrived = hit.sensor == sensor

    cosine = np.sum(outward * normal, axis=1)
    distance_m = np.linalg.norm(offset_m, axis=1)
    bulge = (distance_m - hit.distance_m) / radius_m
    lift = np.sum(on_disc * normal, axis=1) / np.maximum(1 - cosine**2, 0.05)
    nearness = radius_m / distance_m
    pattern = jax.tree.map(lambda each: each[sensor], shadowing).pattern(Vec(*-outward.T), cosine)
    terms = np.column_stack([np.ones(_RAYS), nearness, pattern])

    def summary(part: np.ndarray) -> dict[str, Any]:
        # The ridge holds a slope at 0 where the rays cannot tell it.
        normal_matrix = terms[part].T @ terms[part] + np.diag([0, 0.05, 1])
        slopes = np.linalg.solve(normal_matrix, arrived[part] @ terms[part])
        weight = arrived[part] / max(arrived[part].sum(), 1)
        seen = part[arrived[part]] if arrived[part].any() else part
        ranks = ((np.arange(_SAMPLES) + 0.5) / _SAMPLES * len(seen)).astype(int)
        samples = seen[np.argsort(incidence.angle[seen])[ranks]]
        return dict(zip(("area", "nearness", "shadows"), slopes, strict=True)) | {
            "cosine": cosine[part].mean(),
            "nearness_spread": nearness[part].std(),
            "lift": lift[part] @ weight,
            "bulge": bulge[part] @ weight,
            "angle": incidence.angle[samples],
            "place": incidence.place[samples],
        }

    # Bins of equal population, so that none is empty whatever incidences the layout allows.
    bins = [summary(part) for part in np.array_split(np.argsort(cosine), _BINS)]
    bins.append(bins[-1] | {"cosine": 1.0})
    return {name: np.array([one[name] for one in bins]) for name in bins[0]}


def _rows(vectors: Vec) -> np.ndarray:
    return np.column_stack(jax.tree.leaves(vectors)).astype(float)


def _unit(rows: np.ndarray) -> np.ndarray:
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)
