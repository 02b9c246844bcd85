"""Sampled transport: single photons, each of which scatters, reflects, is absorbed or is detected.

No gradients.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lumigrad.detector.model import Detector
from lumigrad.emission.source import Draws, Photons, Rays, Source
from lumigrad.geometry.intersect import first_hit
from lumigrad.geometry.search import NO_SENSOR
from lumigrad.geometry.vector import Vec, take
from lumigrad.optics.medium import Medium
from lumigrad.optics.spectrum import WAVELENGTHS_NM
from lumigrad.transport.flight import acceptance, bounce, chances, is_inside, launch

_BLOCK = 4096
_BATCH = 64 * _BLOCK
_MOST_LEGS = 10_000
"""Only a lossless mirror box keeps a photon this long."""


class Arrivals(NamedTuple):
    """One entry for each photoelectron."""

    row: np.ndarray
    time_ns: np.ndarray
    """When the photon arrived, before the sensor's offset and transit-time spread."""


def detection_ceiling(detector: Detector) -> float:
    """No photon is likelier to be detected than this, so a caller may make only this share of its
    photons.
    """
    return float(
        np.clip(
            np.max(np.asarray(detector.sensors.quantum_efficiency)) * _best_response(detector),
            1e-12,
            1,
        )
    )


def detect(detector: Detector, photons: Photons, key: Array, share: float = 1.0) -> Arrivals:
    """Follow each photon to its end.

    `photons` may be a random `share` of the light, down to `detection_ceiling`.
    """
    rng = _generator(key)
    # The quantum-efficiency trial comes first: its outcome does not depend on the path, and most
    # photons fail it.
    able = rng.random(len(photons)) * share < _quantum_efficiency(
        detector, photons
    ) * _best_response(detector)
    return _follow(detector, photons, able, rng)[0]


def survival(detector: Detector, source: Source, key: Array) -> np.ndarray:
    """The share of a source's detectable light that flies at least 1, 2, 3... legs, from a few
    thousand photons.
    """
    rng = _generator(key)
    photons, weight = _some_photons(source, detector.medium, 4 * _BLOCK, rng)
    weight = weight * _quantum_efficiency(detector, photons)
    ended = _follow(detector, photons, rng.random(len(weight)) * weight.max() < weight, rng)[1]
    return np.cumsum(np.bincount(ended)[::-1])[::-1] / max(len(ended), 1)


def _follow(
    detector: Detector, photons: Photons, chosen: np.ndarray, rng: np.random.Generator
) -> tuple[Arrivals, np.ndarray]:
    """The arrivals of the chosen photons, and the number of the leg on which each one ended."""
    origin_ns = photons.time_ns.min() if len(photons) else 0.0
    stack = np.vstack(
        [
            detector.frame.point_to_tank(photons.position_m[chosen]).T,
            detector.frame.direction_to_tank(photons.direction[chosen]).T,
            photons.time_ns[chosen] - origin_ns,
            photons.wavelength_nm[chosen],
            np.zeros(chosen.sum()),
        ]
    ).astype(np.float32)

    centred, best, waiting = (
        detector.centred(),
        np.array(_best_response(detector), np.float32),
        stack.shape[1],
    )
    rows, times, legs = [np.zeros(0, np.int32)], [np.zeros(0)], [np.zeros(0)]
    while waiting:
        size = min(waiting, _BLOCK)
        waiting -= size
        block = np.pad(
            stack[:, waiting : waiting + size], ((0, 0), (0, _BLOCK - size)), mode="edge"
        )
        flown = _leg(centred, block, rng.integers(2**32, size=2, dtype=np.uint32), best)
        after, goes_on, row, time_ns = (np.asarray(part)[..., :size] for part in flown)
        rows.append(row[row != NO_SENSOR])
        times.append(time_ns[row != NO_SENSOR])
        legs.append(block[-1, :size][~goes_on])
        stack[:, waiting : waiting + goes_on.sum()] = after[:, goes_on]
        waiting += goes_on.sum()
    return Arrivals(np.concatenate(rows), np.concatenate(times) + origin_ns), np.concatenate(
        legs
    ).astype(int)


def _quantum_efficiency(detector: Detector, photons: Photons) -> np.ndarray:
    spectrum = np.broadcast_to(
        np.asarray(detector.sensors.quantum_efficiency), WAVELENGTHS_NM.shape
    )
    return np.interp(photons.wavelength_nm, WAVELENGTHS_NM, spectrum)


@eqx.filter_jit
def _leg(
    detector: Detector, state: Any, seed: Any, best_response: Any
) -> tuple[Array, Array, Array, Array]:
    """Rows of `state`: position, direction, time, wavelength, legs flown."""
    time_ns, wavelength_nm, legs = state[6:]
    flight = launch(detector, Vec(*state[:3]), Vec(*state[3:6]), time_ns, wavelength_nm, _BLOCK)
    draws = Draws(seed, jnp.arange(_BLOCK), jnp.asarray(_BLOCK))
    alive = ((legs > 0) | is_inside(detector, flight)) & (legs < _MOST_LEGS)
    hit = first_hit(detector.geometry, flight.position_m, flight.direction, alive)

    response = acceptance(detector, flight.direction, hit.sensor) * take(
        detector.sensors.live_efficiency(), jnp.maximum(hit.sensor, 0)
    )
    reaches = jnp.exp(-flight.colour.extinction_per_m * hit.distance_m)
    fate = draws.uniform(5)
    goes_on = alive & (fate < sum(chances(detector, flight, hit)))
    detected = alive & ~goes_on & (1 - fate < reaches * response / best_response)

    onward, _ = bounce(detector, flight, hit, draws)
    after = jnp.stack(
        [
            *jax.tree.leaves((onward.position_m, onward.direction)),
            onward.time_ns,
            wavelength_nm,
            legs + 1,
        ]
    )
    return (
        after,
        goes_on,
        jnp.where(detected, hit.sensor, NO_SENSOR),
        time_ns + hit.distance_m * flight.colour.ns_per_m,
    )


def _best_response(detector: Detector) -> float:
    """The largest chance, over the quantum efficiency, that a sensor records a photon which it does
    not reflect.
    """
    sensors = detector.sensors
    angular = (
        1.0 if sensors.angular_response is None else np.max(np.asarray(sensors.angular_response))
    )
    unreflected = (
        max(1 - float(sensors.surface.reflectivity), 1e-6) if sensors.per_incident_photon else 1.0
    )
    return max(float(np.max(np.asarray(sensors.efficiency)) * angular / unreflected), 1e-12)


def photon_batches(
    source: Source, medium: Medium, key: Array, share: float = 1.0
) -> Iterator[Photons]:
    """One Poisson draw of a `share` of a source's photons, in batches of bounded size."""
    rng = _generator(key)

    # Rays of unequal weight become photons by rejection against the largest weight in a pilot
    # sample.
    pilot = _some_photons(source, medium, 4 * _BLOCK, rng)[1]
    ceiling = pilot.max() * (1.0 if pilot.min() == pilot.max() else 1.25)
    total = rng.poisson(ceiling * share)
    for start in range(0, total, _BATCH):
        photons, weight = _some_photons(source, medium, min(_BATCH, total - start), rng)
        keep = rng.random(len(weight)) * ceiling < weight
        yield Photons(*(column[keep] for column in vars(photons).values()))


def _some_photons(
    source: Source, medium: Medium, size: int, rng: np.random.Generator
) -> tuple[Photons, np.ndarray]:
    """Independent rays of a source, and their weights."""
    blocks = [
        _emit(source, medium, rng.integers(2**32, size=2, dtype=np.uint32))
        for _ in range(0, size, _BLOCK)
    ]
    rays = jax.tree.map(lambda *parts: np.concatenate(parts)[:size].astype(float), *blocks)
    position_m, direction = (
        np.column_stack([v.x, v.y, v.z]) for v in (rays.position_m, rays.direction)
    )
    return Photons(position_m, direction, rays.time_ns, rays.wavelength_nm), rays.photons


def sample(detector: Detector, source: Source, key: Array) -> Iterator[Arrivals]:
    """The photoelectrons of one firing of a source, batch by batch."""
    share = detection_ceiling(detector)
    birth, flight = jax.random.split(key)
    for number, photons in enumerate(photon_batches(source, detector.medium, birth, share)):
        yield detect(detector, photons, jax.random.fold_in(flight, number), share)


@eqx.filter_jit
def _emit(source: Source, medium: Medium, seed: Any) -> Rays:
    rays = source.emit(Draws(seed, jnp.arange(_BLOCK), jnp.asarray(_BLOCK), lattice=False), medium)
    return jax.tree.map(lambda column: jnp.broadcast_to(column, (_BLOCK,)), rays)


def _generator(key: Array) -> np.random.Generator:
    return np.random.default_rng(np.asarray(jax.random.key_data(key)))
