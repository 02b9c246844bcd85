"""Sampled transport, the paper's Algorithm 2: single photons, with no gradients.

Each photon scatters, is reflected, is absorbed or is detected.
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
from lumigrad.geometry.search import NO_SENSOR
from lumigrad.geometry.vector import Vec, take
from lumigrad.optics.medium import Medium
from lumigrad.optics.spectrum import at, spectrum_on
from lumigrad.transport import flight as legs
from lumigrad.transport.sparse import deposits_of, is_sparse
from lumigrad.transport.volumes import volume_at

_BLOCK = 4096
_BATCH = 64 * _BLOCK
_UNBORN = -1
"""The volume of a photon that has yet to fly."""
_MOST_LEGS = 10_000
"""Only a lossless mirror box keeps a photon this long."""
_PHOTONS_PER_RAY = 8
_MOST_RAYS = 2**19


class Arrivals(NamedTuple):
    """One entry for each photoelectron."""

    row: np.ndarray
    time_ns: np.ndarray
    """When the photon arrived, before the sensor's offset and transit time."""


def sample(detector: Detector, source: Source, key: Array) -> Iterator[Arrivals]:
    """The photoelectrons of one firing of a source, batch by batch: the paper's Algorithm 2."""
    if is_sparse(detector):
        yield from sample_sparse(detector, source, key)
        return
    share = detection_ceiling(detector)
    medium = legs.source_medium(detector, source)
    birth, flight = jax.random.split(key)
    for number, photons in enumerate(photon_batches(source, medium, birth, share)):
        yield detect(detector, photons, jax.random.fold_in(flight, number), share)


def sample_sparse(
    detector: Detector, source: Source, key: Array, most_pe: float = np.inf
) -> Iterator[Arrivals]:
    """In a telescope, each deposit of a ray is the mean of a Poisson draw.

    That is as random as nature while deposits are well below one photoelectron. A tube that
    expects more than `most_pe` gets only about so many.
    """
    rng = _generator(key)
    photons, weight = _some_photons(source, detector.medium, _BLOCK, rng)
    efficiency = spectrum_on(legs.birth_efficiency(detector), photons.wavelength_nm)
    rays = int(np.clip(np.mean(weight * efficiency) / _PHOTONS_PER_RAY, _BLOCK, _MOST_RAYS))
    row, mean_pe, time_ns, _ = deposits_of(detector, source, _seed(rng), rays)
    mean_pe = mean_pe * np.asarray(detector.sensors.live_efficiency(), float)[row]
    total_pe = np.bincount(row, mean_pe)[row]
    mean_pe *= np.minimum(most_pe / (total_pe + 1e-30), 1)
    batches = 1 + int(mean_pe.sum() / (8 * _BATCH))
    for _ in range(batches):
        counts = rng.poisson(mean_pe / batches)
        yield Arrivals(np.repeat(row, counts), np.repeat(time_ns.astype(float), counts))


def detection_ceiling(detector: Detector) -> float:
    """No photon is likelier to be detected, so a caller may make only this share of its photons."""
    best_efficiency = np.max(np.asarray(legs.birth_efficiency(detector)))
    return float(np.clip(best_efficiency * _best_response(detector), 1e-12, 1))


def photon_batches(
    source: Source, medium: Medium, key: Array, share: float = 1.0
) -> Iterator[Photons]:
    """One Poisson draw of a `share` of a source's photons, in batches of bounded size."""
    rng = _generator(key)

    # Rays of unequal weight become photons by rejection against the largest weight in a pilot.
    pilot = _some_photons(source, medium, 4 * _BLOCK, rng)[1]
    ceiling = pilot.max() * (1.0 if pilot.min() == pilot.max() else 1.25)
    total = rng.poisson(ceiling * share)
    for start in range(0, total, _BATCH):
        photons, weight = _some_photons(source, medium, min(_BATCH, total - start), rng)
        keep = rng.random(len(weight)) * ceiling < weight
        yield Photons(*(column[keep] for column in vars(photons).values()))


def detect(detector: Detector, photons: Photons, key: Array, share: float = 1.0) -> Arrivals:
    """Follow each photon to its end.

    `photons` may be a random `share` of the light, down to `detection_ceiling`.
    """
    rng = _generator(key)
    # The quantum-efficiency trial comes first: it does not depend on the path, and most fail it.
    efficiency = spectrum_on(legs.birth_efficiency(detector), photons.wavelength_nm)
    able = rng.random(len(photons)) * share < efficiency * _best_response(detector)
    return _follow(detector, photons, able, rng)[0]


def survival(detector: Detector, source: Source, key: Array) -> np.ndarray:
    """The share of a source's detectable light that flies at least 1, 2, 3... legs, roughly."""
    rng = _generator(key)
    photons, weight = _some_photons(source, legs.source_medium(detector, source), 4 * _BLOCK, rng)
    weight = weight * spectrum_on(legs.birth_efficiency(detector), photons.wavelength_nm)
    chosen = rng.random(len(weight)) * weight.max() < weight
    last_leg = _follow(detector, photons, chosen, rng)[1]
    return np.cumsum(np.bincount(last_leg)[::-1])[::-1] / max(len(last_leg), 1)


def _follow(
    detector: Detector, photons: Photons, chosen: np.ndarray, rng: np.random.Generator
) -> tuple[Arrivals, np.ndarray]:
    """The arrivals of the chosen photons, and the number of the leg on which each one ended.

    Photons wait on a stack. A block is taken off its top, flies one leg, and what goes on is put
    back.
    """
    origin_ns = photons.time_ns.min() if len(photons) else 0.0
    columns = [
        detector.frame.point_to_tank(photons.position_m[chosen]).T,
        detector.frame.direction_to_tank(photons.direction[chosen]).T,
        photons.time_ns[chosen] - origin_ns,
        photons.wavelength_nm[chosen],
        np.full(chosen.sum(), _UNBORN),
        np.zeros(chosen.sum()),
    ]
    stack = np.vstack(columns).astype(np.float32)
    waiting = stack.shape[1]

    centred = detector.centred()
    best_response = np.array(_best_response(detector), np.float32)
    rows, times, last_legs = [np.zeros(0, np.int32)], [np.zeros(0)], [np.zeros(0)]
    while waiting:
        size = min(waiting, _BLOCK)
        waiting -= size
        block = np.pad(stack[:, waiting : waiting + size], ((0, 0), (0, _BLOCK - size)), "edge")
        flown = _leg(centred, block, _seed(rng), best_response)
        after, goes_on, row, time_ns = (np.asarray(part)[..., :size] for part in flown)
        rows.append(row[row != NO_SENSOR])
        times.append(time_ns[row != NO_SENSOR])
        last_legs.append(block[-1, :size][~goes_on])
        stack[:, waiting : waiting + goes_on.sum()] = after[:, goes_on]
        waiting += goes_on.sum()
    arrivals = Arrivals(np.concatenate(rows), np.concatenate(times) + origin_ns)
    return arrivals, np.concatenate(last_legs).astype(int)


@eqx.filter_jit
def _leg(detector: Detector, state: Any, seed: Any, best_response: Any) -> tuple[Array, ...]:
    """The next state of a block, which photons go on, and the row and time of those detected.

    The rows of `state` are position, direction, time, wavelength, volume and legs flown.
    """
    position_m, direction = Vec(*state[:3]), Vec(*state[3:6])
    time_ns, wavelength_nm, known, flown = state[6:]
    volume = None
    if detector.inner:
        volume = jnp.where(known == _UNBORN, volume_at(detector.inner, position_m), known)
        volume = volume.astype(jnp.int32)
    flight = legs.flight_in(detector, position_m, direction, time_ns, wavelength_nm, volume)
    alive = ((flown > 0) | legs.is_inside(detector, flight)) & (flown < _MOST_LEGS)
    hit = legs.next_hit(detector, flight, alive)

    draws = Draws(seed, jnp.arange(_BLOCK), jnp.asarray(_BLOCK))
    bounce = legs.draw_bounce(detector, flight, hit, draws)
    recorded, arrival_ns = legs.arrive(detector, flight, hit.sensor, hit.distance_m)
    recorded *= take(detector.sensors.live_efficiency(), jnp.maximum(hit.sensor, 0))
    fate = draws.uniform(5)
    goes_on = alive & (fate < bounce.chance)
    # Where the first trial was a certainty, this one makes up for less of it.
    efficiency = at(legs.birth_efficiency(detector), wavelength_nm)
    detected = alive & ~goes_on & (1 - fate < recorded * jnp.maximum(1 / best_response, efficiency))

    onward = legs.next_leg(detector, flight, bounce)
    place = jax.tree.leaves((onward.position_m, onward.direction))
    flown += 1 if bounce.crosses is None else ~bounce.crosses
    known = known if onward.volume is None else onward.volume
    after = jnp.stack([*place, onward.time_ns, onward.wavelength_nm, known, flown])
    return after, goes_on, jnp.where(detected, hit.sensor, NO_SENSOR), arrival_ns


def _best_response(detector: Detector) -> float:
    """The largest chance, over the quantum efficiency, that an unreflected photon is recorded."""
    best_efficiency = np.max(np.asarray(detector.sensors.efficiency))
    best_acceptance = max(tube.type.best_acceptance() for tube in detector.sensors.tubes)
    return max(float(best_efficiency * best_acceptance), 1e-12)


def _some_photons(
    source: Source, medium: Medium, size: int, rng: np.random.Generator
) -> tuple[Photons, np.ndarray]:
    """Independent rays of a source, and their weights."""
    blocks = [_emit(source, medium, _seed(rng)) for _ in range(0, size, _BLOCK)]
    rays = jax.tree.map(lambda *parts: np.concatenate(parts)[:size].astype(float), *blocks)
    position_m = np.column_stack(jax.tree.leaves(rays.position_m))
    direction = np.column_stack(jax.tree.leaves(rays.direction))
    return Photons(position_m, direction, rays.time_ns, rays.wavelength_nm), rays.photons


@eqx.filter_jit
def _emit(source: Source, medium: Medium, seed: Any) -> Rays:
    rays = source.emit(Draws(seed, jnp.arange(_BLOCK), jnp.asarray(_BLOCK), lattice=False), medium)
    return jax.tree.map(lambda column: jnp.broadcast_to(column, (_BLOCK,)), rays)


def _generator(key: Array) -> np.random.Generator:
    return np.random.default_rng(np.asarray(jax.random.key_data(key)))


def _seed(rng: np.random.Generator) -> np.ndarray:
    return rng.integers(2**32, size=2, dtype=np.uint32)
