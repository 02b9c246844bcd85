"""The light about an endless muon and about a cascade, traced once for a medium and a module.

In a uniform medium it depends on a distance, two angles and the delay behind direct light. About a
line, the angles say which way the tube looks. About a cascade, they are the angle of emission and
that between the tube and the line of sight.
"""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lumigrad import cache
from lumigrad.detector.model import Detector
from lumigrad.emission import energetic
from lumigrad.emission.energetic import Energetic
from lumigrad.emission.source import Draws
from lumigrad.geometry.solids import Incidence
from lumigrad.geometry.vector import Vec, safe_sqrt, single
from lumigrad.optics.medium import LIGHT_M_PER_NS
from lumigrad.optics.spectrum import floats, spectrum_at
from lumigrad.transport.flight import birth_efficiency
from lumigrad.transport.sparse import Walkers, born, step
from lumigrad.transport.tallies import add_at

BARE, SHOWERS, CASCADE = range(3)
"""The sources: a muon's own light, that of its showers spread evenly, and one shower."""
DISTANCES, POLARS, AZIMUTHS, DELAYS = 36, 25, 10, 72
BLURS_NS = (1.0, 10.0)
"""Added to the tubes' spread: in the end for what the model lacks, and at first for the search."""
_NEAREST_M, _FARTHEST_M = 1.0, 700.0
_LOG_STEP = np.log(_FARTHEST_M / _NEAREST_M) / (DISTANCES - 1)
_EARLIEST_NS, _LATEST_NS, _EVEN_NS = -120.0, 6000.0, 4.0
_DELAY_ENDS = np.arcsinh(np.array([_EARLIEST_NS, _LATEST_NS]) / _EVEN_NS)
_DELAYS_NS = _EVEN_NS * np.sinh(np.linspace(_DELAY_ENDS[0], _DELAY_ENDS[1], DELAYS))
_FADED = 4.0
"""Light is seen until it has lost so many factors of e."""
_WAYS = 20
"""Bins in the second angle of the light's own direction."""
_RAYS, _STEPS = 4096, 3000
_TYPICAL_MEV = 3e4
_BLUE_NM = 440.0
_COSINES = np.linspace(-1, 1, 81)


class Front(NamedTuple):
    """How direct light moves."""

    ns_per_m: Any
    cosine: Any
    """Of the Cherenkov angle."""

    @staticmethod
    def of(detector: Detector) -> "Front":
        medium = detector.medium
        ns_per_m = spectrum_at(medium.group_index, _BLUE_NM) / LIGHT_M_PER_NS
        return Front(single(ns_per_m), single(1 / spectrum_at(medium.cherenkov_index, _BLUE_NM)))

    def emitted_at_m(self, along_m: Any, aside_m: Any) -> Any:
        """Where on a track the direct light starts that reaches a point beside it."""
        return along_m - aside_m * self.cosine / (1 - self.cosine**2) ** 0.5

    def of_line_ns(self, along_m: Any, aside_m: Any) -> Any:
        flight_ns = self.ns_per_m * aside_m / (1 - self.cosine**2) ** 0.5
        return self.emitted_at_m(along_m, aside_m) / LIGHT_M_PER_NS + flight_ns

    def first_ns(self, offset_m: np.ndarray, direction: np.ndarray, ends_m: Any) -> np.ndarray:
        """When light from the part of a line between two ends first reaches (n, 3) points."""
        along_m = offset_m @ direction
        aside_m = np.linalg.norm(offset_m - np.outer(along_m, direction), axis=1)
        emitted_m = np.clip(self.emitted_at_m(along_m, aside_m), *ends_m)
        return emitted_m / LIGHT_M_PER_NS + self.ns_per_m * np.hypot(along_m - emitted_m, aside_m)


class Tables(NamedTuple):
    """The first axis is the source. Lines shine like a bare track, and a cascade like a metre."""

    log_mean: Array
    """(source, distance) the photoelectrons on a tube, averaged over the angles."""
    module: Array
    """(source, distance, polar, azimuth) those on a module, over that mean."""
    tube: Array
    """(blur and source, distance, polar, azimuth, delay) those on a tube, as `ArrivalCounts`."""

    @staticmethod
    def of(detector: Detector) -> "Tables":
        medium = dataclasses.replace(detector.medium, layers=None, field=None)
        detector = dataclasses.replace(detector.centred(), medium=medium)
        areas_m2 = _areas_m2(detector)
        parts = medium, detector.sensors.response, birth_efficiency(detector)
        inputs = [*jax.tree.leaves(parts), medium.density_g_per_cm3, areas_m2.round(5), _STEPS]
        arrays = cache.remembered("telescope", inputs, lambda: _tabulate(detector, areas_m2))
        return Tables(**jax.device_put(arrays))

    def scales(self) -> tuple[float, float]:
        """How far a muon is seen, in metres, and by how many ns its light typically lags."""
        distances_m = _NEAREST_M * np.exp(_LOG_STEP * np.arange(DISTANCES))
        on_ring = np.asarray(self.log_mean[BARE]) + np.log(distances_m)
        reach_m = float(np.interp(_FADED, on_ring[0] - np.minimum.accumulate(on_ring), distances_m))
        earlier = np.asarray(
            self.tube[BARE, np.searchsorted(distances_m, reach_m / 7), ..., 1]
        ).sum((0, 1))
        lag_ns = np.interp(0.3 * earlier[-1], earlier, _DELAYS_NS)
        return reach_m, float(np.hypot(lag_ns, 4.0))


def distance_place(distance_m: Array) -> Array:
    return jnp.log(distance_m / _NEAREST_M + 1e-9) / _LOG_STEP


def delay_place(delay_ns: Array) -> Array:
    first, last = _DELAY_ENDS.tolist()
    return (jnp.arcsinh(delay_ns / _EVEN_NS) - first) / (last - first) * (DELAYS - 1)


def angle_share(cosine: Array) -> Array:
    """Nearly the angle over pi, with a finite slope at both ends."""
    return 0.5 + (safe_sqrt(1.02 - cosine) - safe_sqrt(1.02 + cosine)) / _SHARE_SPAN


_SHARE_SPAN = 2 * (2.02**0.5 - 0.02**0.5)


def _cosines_at(shares: np.ndarray) -> np.ndarray:
    cosines = np.linspace(1, -1, 2001)
    return np.interp(shares, np.asarray(angle_share(floats(cosines))), cosines)


def _areas_m2(detector: Detector) -> np.ndarray:
    """What a tube and a module show to light that comes at each of `_COSINES` to their axes."""
    geometry, solids = detector.geometry, jax.device_get(detector.geometry.solids)
    radius = np.sqrt((np.arange(4000) + 0.5) / 4000)
    across, toward = radius * np.cos(np.arange(4000) * np.pi * (3 - 5**0.5)), np.sqrt(1 - radius**2)
    place = _COSINES[:, None] * toward + np.sqrt(1 - _COSINES[:, None] ** 2) * across
    incidence = Incidence(*map(floats, np.broadcast_arrays(_COSINES[:, None], toward, place)))
    chance = np.asarray(detector.sensors.type.acceptance(incidence, floats(_BLUE_NM)))
    is_on_cap = place >= (-1 if solids.rim is None else solids.rim[0])
    tube_m2 = np.pi * solids.radius_m[0] ** 2 * np.mean(chance * is_on_cap, axis=1)

    solid = np.arange(len(geometry)) if solids.solid is None else solids.solid
    fullest = np.bincount(solid).argmax()
    tilts = np.asarray(geometry.facing.rows())[solid == fullest] @ solids.axis[fullest].rows()
    return np.array([tube_m2, _about_axis(tube_m2, _COSINES, np.round(tilts, 2)).sum(1)])


def _about_axis(area_m2: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The mean area between two directions of which only the cosines to a third are known."""
    azimuths = np.linspace(0, np.pi, 24)
    return np.interp(_between(first, second, azimuths), _COSINES, area_m2).mean(-1)


def _between(first: np.ndarray, second: np.ndarray, azimuths_rad: np.ndarray) -> np.ndarray:
    """The cosines between directions with these polar cosines and differences in azimuth."""
    sines = np.sqrt(np.outer(1 - first**2, 1 - second**2).clip(0))
    return np.outer(first, second)[..., None] + sines[..., None] * np.cos(azimuths_rad)


def _tabulate(detector: Detector, areas_m2: np.ndarray) -> dict[str, np.ndarray]:
    density, efficiency = detector.medium.density_g_per_cm3, birth_efficiency(detector)
    shower = Energetic.of(
        energetic.cascade(_TYPICAL_MEV), np.zeros(3), [0, 0, 1], density, efficiency
    )
    shower = dataclasses.replace(shower, showers_m=floats(1.0))
    bare = dataclasses.replace(shower, bare_m=floats(1.0), showers_m=floats(0.0))
    centre_m = floats(energetic.shower_centre_m(np.log(_TYPICAL_MEV), density))

    tubes, modules = [], []
    for source, light in enumerate((bare, shower, shower)):
        is_line = source != CASCADE
        path_m = _path_lengths_m(detector, light, Front.of(detector), np.array(is_line), centre_m)
        fluence = np.reshape(path_m, (DISTANCES, POLARS, _WAYS, DELAYS)) / _volumes(is_line)
        tubes.append(_seen(fluence, areas_m2[0], is_line))
        modules.append(_seen(fluence.sum(-1, keepdims=True), areas_m2[1], is_line)[..., 0])
    tube, module = np.array(tubes), np.array(modules)
    mean = tube.sum(-1).mean((2, 3)) + 1e-30
    tube, module = single(tube / mean[..., None, None, None]), module / mean[..., None, None]

    waits_ns, widths_ns = floats(_DELAYS_NS - _DELAYS_NS[:, None]), np.gradient(_DELAYS_NS)[:, None]
    response = detector.sensors.response
    kernels = [
        response.transit(waits_ns, floats(ns**2 + (0.6 * widths_ns) ** 2)) for ns in BLURS_NS
    ]
    by_time = [
        np.stack([tube @ single(kernel) for kernel in (np.ones_like(cdf), cdf, density)], axis=-1)
        for cdf, density in kernels
    ]
    tables = np.log(mean), module, np.concatenate(by_time)
    return dict(zip(Tables._fields, map(single, tables), strict=True))


def _volumes(is_line: bool) -> np.ndarray:
    """Of each bin of the place. About a line, they are areas."""
    edges_m = _NEAREST_M * np.exp(_LOG_STEP * (np.arange(DISTANCES + 1) - 0.5))
    if is_line:
        return np.pi * np.diff(edges_m**2)[:, None, None, None]
    cosines = _cosines_at((np.arange(POLARS + 1) - 0.5) / (POLARS - 1))
    return np.outer(2 * np.pi / 3 * np.diff(edges_m**3), -np.diff(cosines))[..., None, None]


def _seen(fluence: np.ndarray, area_m2: np.ndarray, is_line: bool) -> np.ndarray:
    """From the light by its own direction to what a sensor gets by the way that its back points."""
    polars, ways = (
        _cosines_at(np.linspace(0, 1, POLARS)),
        _cosines_at((np.arange(_WAYS) + 0.5) / _WAYS),
    )
    azimuths = _cosines_at(np.linspace(0, 1, AZIMUTHS))
    if not is_line:
        return np.einsum(
            "dpwt,wa->dpat", fluence, _about_axis(area_m2, ways, azimuths), optimize=True
        )
    way_rad, azimuth_rad = np.arccos(ways)[:, None], np.arccos(azimuths)
    either_side = np.array([way_rad - azimuth_rad, way_rad + azimuth_rad])
    cosines = _between(polars, polars, either_side.ravel()).reshape(
        POLARS, POLARS, *either_side.shape
    )
    shown_m2 = np.interp(cosines, _COSINES, area_m2).mean(2)
    return np.einsum("dqwt,qpwa->dpat", fluence, shown_m2, optimize=True)


@eqx.filter_jit
def _path_lengths_m(
    detector: Detector, source: Energetic, front: Front, is_line: Any, centre_m: Array
) -> Array:
    """The way that detectable photons go in each bin. A ray that is spent starts again."""
    seed, index = jnp.array([1, 2], jnp.uint32), jnp.arange(_RAYS)
    draws = Draws(seed, index, jnp.asarray(_RAYS), lattice=False)

    def one_step(count: Array, state: tuple[Walkers, Array, Array]) -> Any:
        walkers, total, started = state
        own = draws.fork(count)
        moved, length_m = step(detector.medium, walkers, 0.3 + 0.1 * walkers.flown_m, own)
        within_m, flight = own.uniform(6) * length_m, walkers.flight
        offset_m = flight.position_m + flight.direction * within_m - Vec.of([0, 0, 1]) * centre_m
        time_ns = flight.time_ns + flight.optics.ns_per_m * within_m - centre_m / LIGHT_M_PER_NS
        cell, is_inside = _bin(offset_m, flight.direction, time_ns, front, is_line)
        weight = jnp.sqrt(walkers.weight * moved.weight)
        total = add_at(total, cell, jnp.where(is_inside, weight * length_m, 0.0))

        fresh = born(detector, source, own.fork(1))
        is_spent = (moved.weight < 1e-6 * fresh.weight) | (moved.flown_m > 2 * _FARTHEST_M)
        starts = is_spent & (count < 0.85 * _STEPS)
        moved = moved._replace(weight=jnp.where(is_spent, 0.0, moved.weight))
        walkers = jax.tree.map(lambda new, old: jnp.where(starts, new, old), fresh, moved)
        return walkers, total, started + starts.sum()

    empty = jnp.zeros(DISTANCES * POLARS * _WAYS * DELAYS)
    start = born(detector, source, draws), empty, jnp.asarray(_RAYS)
    _, total, started = jax.lax.fori_loop(0, _STEPS, one_step, start)
    return total * _RAYS / started


def _bin(
    offset_m: Vec, direction: Vec, time_ns: Array, front: Front, is_line: Array
) -> tuple[Array, Array]:
    """The bin of light at an offset from a source along z, and whether it is within the table."""
    aside = Vec(offset_m.x, offset_m.y, 0 * offset_m.z)
    aside_m, apart_m = safe_sqrt(aside.dot(aside)), safe_sqrt(offset_m.dot(offset_m)) + 1e-6
    outward = direction.dot(aside.unit()) / (safe_sqrt(1 - direction.z**2) + 1e-6)
    of_line = aside_m, direction.z, outward, front.of_line_ns(offset_m.z, aside_m)
    of_point = (
        apart_m,
        offset_m.z / apart_m,
        direction.dot(offset_m) / apart_m,
        front.ns_per_m * apart_m,
    )
    distance_m, polar, way, direct_ns = jax.tree.map(
        lambda one, other: jnp.where(is_line, one, other), of_line, of_point
    )
    places = (
        distance_place(distance_m) + 0.5,
        angle_share(polar) * (POLARS - 1) + 0.5,
        angle_share(way) * _WAYS,
        delay_place(time_ns - direct_ns) + 0.5,
    )
    index = tuple(place.astype(jnp.int32) for place in places)
    cell = jnp.ravel_multi_index(index, (DISTANCES, POLARS, _WAYS, DELAYS), mode="clip")
    return cell, (places[0] >= 0) & (places[0] < DISTANCES)
