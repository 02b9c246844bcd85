"""An emitter beside Geant4 events that it was not made from."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d

from lumigrad.emission.profile import SHARES, angle_shares, distance_shares
from lumigrad.emission.tables import Emitter
from lumigrad.errors import InputError
from lumigrad.geant4.build import from_start
from lumigrad.geant4.light import Cherenkov
from lumigrad.geant4.sample import BLOCK_EVENTS, BLOCK_MEV
from lumigrad.geant4.session import Geant4, track_seed
from lumigrad.geant4.slices import Points
from lumigrad.geant4.steps import Steps

ANGLE_EDGES_DEG = np.linspace(0, 180, 901)
_RING_BLUR_DEG = 1.5
_RESAMPLES, _PHOTONS, _CHECK_STREAM = 100, 1_000_000, 1


class Pair(NamedTuple):
    emitter: float
    geant4: float
    error: float
    """The statistical error of the Geant4 figure."""


class Shares(NamedTuple):
    """The share of the light in each bin."""

    edges: np.ndarray
    emitter: np.ndarray
    geant4: np.ndarray


@dataclass(frozen=True, eq=False)
class Comparison:
    energy_mev: float
    events: int
    photons: Pair
    ring_deg: Pair
    """The peak of the light against its angle from the initial direction, after a blur of 1.5
    degrees.
    """
    distance_m: Pair
    """The mean distance along the initial direction."""
    by_angle: Shares
    by_distance: Shares


def fresh_events(
    geant4: Geant4,
    particle: str,
    energy_mev: float,
    events: int,
    seed: int = 0,
    progress: Callable[[int, int], None] | None = None,
) -> list[Steps]:
    """Events with seeds that no emitter is built with."""
    block = int(np.clip(BLOCK_MEV // energy_mev, 1, BLOCK_EVENTS))
    fired: list[Steps] = []
    for first in range(0, events, block):
        block_seed = track_seed(_CHECK_STREAM, seed, round(energy_mev * 1e3), first)
        fired += geant4.fire(particle, energy_mev, block_seed, min(block, events - first))
        if progress:
            progress(len(fired), events)
    return fired


def compare(emitter: Emitter, energy_mev: float, events: list[Steps]) -> Comparison:
    """The events' light is made with the emitter's own refractive index."""
    rng, cherenkov = np.random.default_rng(0), Cherenkov(np.asarray(emitter.index))
    events = [steps.at_density(emitter.density_g_per_cm3) for steps in events]
    events = from_start(emitter.particle, events)
    means = [cherenkov.mean(steps) for steps in events]
    yields = np.array([mean.sum() for mean in means])
    if np.count_nonzero(yields) < 2:
        raise InputError(
            f"fewer than two of the events at {energy_mev:g} MeV make light; ask for more events"
        )
    emitting, totals = Points.choose(events, means, _PHOTONS, rng)
    photons, profile = cherenkov.photons(emitting, rng), emitter.average(energy_mev)

    angles_deg = np.degrees(np.arccos(photons.direction[:, 2].clip(-1, 1))).reshape(len(totals), -1)
    distances_m = photons.position_m[:, 2].reshape(len(totals), -1).astype(float)
    edges_m = np.linspace(0, float(profile.s_max_m), 61)
    by_angle, by_distance = (
        np.array([np.histogram(row, len(edges) - 1, (0, edges[-1]))[0] / len(row) for row in rows])
        for rows, edges in ((angles_deg, ANGLE_EDGES_DEG), (distances_m, edges_m))
    )
    # The first row weighs the events as they are, and the others are bootstrap resamples.
    repeats = rng.multinomial(len(totals), np.full(len(totals), 1 / len(totals)), _RESAMPLES)
    weights = np.vstack([totals, totals * repeats])
    weights /= weights.sum(axis=1, keepdims=True)
    rings, distances = _ring_deg(weights @ by_angle), weights @ distances_m.mean(axis=1)

    own_angle = SHARES @ angle_shares(
        np.asarray(profile.angle_rad), np.cos(np.radians(ANGLE_EDGES_DEG))
    )
    own_distance = SHARES @ distance_shares(
        np.asarray(profile.centre_m), np.asarray(profile.length_m), edges_m
    )
    return Comparison(
        energy_mev,
        len(events),
        Pair(
            float(profile.photons),
            float(yields.mean()),
            float(yields.std(ddof=1) / np.sqrt(len(yields))),
        ),
        Pair(float(_ring_deg(own_angle[None])[0]), float(rings[0]), float(rings[1:].std())),
        Pair(
            float(SHARES @ np.asarray(profile.centre_m)),
            float(distances[0]),
            float(distances[1:].std()),
        ),
        Shares(ANGLE_EDGES_DEG, own_angle, weights[0] @ by_angle),
        Shares(edges_m, own_distance, weights[0] @ by_distance),
    )


def _ring_deg(shares: np.ndarray) -> np.ndarray:
    """The peak of each row, from a parabola through its three highest bins."""
    step = ANGLE_EDGES_DEG[1]
    smooth = gaussian_filter1d(shares, _RING_BLUR_DEG / step, axis=1)
    top = smooth[:, 1:-1].argmax(axis=1) + 1
    left, middle, right = (smooth[np.arange(len(top)), top + side] for side in (-1, 0, 1))
    return step * (top + 0.5 + (right - left) / (2 * (2 * middle - left - right)))


def table(comparisons: list[Comparison]) -> str:
    """Geant4's figures, and by how much the emitter differs from them."""
    lines = [
        f"{'MeV':>8} {'events':>6} {'photons':>11} {'off by, %':>15} {'ring, deg':>10} {'off by, deg':>15} "
    ]
    lines[0] += f"{'distance, m':>12} {'off by, %':>15}"
    for one in comparisons:
        photons, ring, distance = one.photons, one.ring_deg, one.distance_m
        lines.append(
            f"{one.energy_mev:8g} {one.events:6d} {photons.geant4:11.1f} {_off(photons, 100 / photons.geant4)} "
            f"{ring.geant4:10.2f} {_off(ring, 1)} {distance.geant4:12.4f} {_off(distance, 100 / distance.geant4)}"
        )
    return "\n".join(lines)


def _off(pair: Pair, unit: float) -> str:
    return f"{(pair.emitter - pair.geant4) * unit:+.2f} +- {pair.error * unit:.2f}".rjust(15)
