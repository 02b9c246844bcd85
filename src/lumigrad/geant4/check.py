"""An emitter beside Geant4 events that it was not made from."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np
from scipy.ndimage import gaussian_filter1d

from lumigrad.emission.profile import SHARES, angle_shares, distance_shares
from lumigrad.emission.tables import Emitter
from lumigrad.geant4.events import Events
from lumigrad.geant4.light import Cherenkov
from lumigrad.geant4.sample import BLOCK_EVENTS, BLOCK_MEV
from lumigrad.geant4.session import Geant4, track_seed
from lumigrad.geant4.steps import Steps

ANGLE_EDGES_DEG = np.linspace(0, 180, 901)
_RING_BLUR_DEG = 1.5
_RESAMPLES = 100
_PHOTONS = 1_000_000
_CHECK_STREAM = 1
_ROW = "{:>8} {:>6} {:>11} {:>15} {:>10} {:>15} {:>12} {:>15}"
_HEADING = _ROW.format(
    "MeV", "events", "photons", "off by, %", "ring, deg", "off by, deg", "distance, m", "off by, %"
)


class Pair(NamedTuple):
    """One figure, from the emitter and from Geant4."""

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
    """An emitter's mean event and Geant4's events, at one energy."""

    energy_mev: float
    events: int
    photons: Pair
    ring_deg: Pair
    """The peak of the light in its angle to the initial direction, blurred by 1.5 degrees."""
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
    progress: Callable[[int, int], None] = lambda done, total: None,
) -> list[Steps]:
    """Events with seeds that no emitter is built with."""
    block = int(np.clip(BLOCK_MEV // energy_mev, 1, BLOCK_EVENTS))
    fired: list[Steps] = []
    for first in range(0, events, block):
        block_seed = track_seed(_CHECK_STREAM, seed, round(energy_mev * 1e3), first)
        fired += geant4.fire(particle, energy_mev, block_seed, min(block, events - first))
        progress(len(fired), events)
    return fired


def compare(emitter: Emitter, energy_mev: float, events: list[Steps]) -> Comparison:
    """Compare an emitter with events in water, given its own density and refractive index."""
    rng = np.random.default_rng(0)
    steps = [one.at_density(emitter.density_g_per_cm3) for one in events]
    drawn = Events(emitter.particle, energy_mev, steps, Cherenkov(emitter.index), _PHOTONS, rng)
    profile = jax.tree.map(np.asarray, emitter.average(energy_mev))
    edges_m = np.linspace(0, float(profile.s_max_m), 61)
    own_angle = SHARES @ angle_shares(profile.angle_rad, np.cos(np.radians(ANGLE_EDGES_DEG)))
    own_distance = SHARES @ distance_shares(profile.centre_m, profile.length_m, edges_m)

    # These have a row for each event.
    totals = drawn.light.totals
    cosines = drawn.photons.direction[:, 2].reshape(len(totals), -1)
    distances_m = drawn.light.z_m.reshape(len(totals), -1)
    by_angle = _shares(np.degrees(np.arccos(cosines.clip(-1, 1))), ANGLE_EDGES_DEG)
    by_distance = _shares(distances_m, edges_m)

    # The first row weighs the events as they are, and the others are bootstrap resamples.
    repeats = rng.multinomial(len(totals), np.full(len(totals), 1 / len(totals)), _RESAMPLES)
    weights = np.vstack([totals, totals * repeats])
    weights /= weights.sum(axis=1, keepdims=True)

    yield_error = drawn.yields.std(ddof=1) / np.sqrt(len(events))
    return Comparison(
        energy_mev=energy_mev,
        events=len(events),
        photons=Pair(float(profile.photons), float(drawn.yields.mean()), float(yield_error)),
        ring_deg=_resampled(_ring_deg(own_angle[None])[0], _ring_deg(weights @ by_angle)),
        distance_m=_resampled(SHARES @ profile.centre_m, weights @ distances_m.mean(axis=1)),
        by_angle=Shares(ANGLE_EDGES_DEG, own_angle, weights[0] @ by_angle),
        by_distance=Shares(edges_m, own_distance, weights[0] @ by_distance),
    )


def _shares(rows: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """The share of each row's values in each of the equal bins between the edges."""
    counts = [np.histogram(row, len(edges) - 1, (0, edges[-1]))[0] for row in rows]
    return np.array(counts) / rows.shape[1]


def _resampled(emitter: float, geant4: np.ndarray) -> Pair:
    """From the emitter's figure, and Geant4's followed by those of its resamples."""
    return Pair(float(emitter), float(geant4[0]), float(geant4[1:].std()))


def _ring_deg(shares: np.ndarray) -> np.ndarray:
    """The peak of each row, from a parabola through its three highest bins."""
    step_deg = ANGLE_EDGES_DEG[1]
    smooth = gaussian_filter1d(shares, _RING_BLUR_DEG / step_deg, axis=1)
    top = smooth[:, 1:-1].argmax(axis=1) + 1
    left, middle, right = np.take_along_axis(smooth, top[:, None] + [-1, 0, 1], axis=1).T
    return step_deg * (top + 0.5 + (right - left) / (2 * (2 * middle - left - right)))


def table(comparisons: list[Comparison]) -> str:
    """Geant4's figures as text, each followed by how much the emitter differs from it."""
    rows = [
        _ROW.format(
            f"{one.energy_mev:g}",
            one.events,
            f"{one.photons.geant4:.1f}",
            _off_by(one.photons, 100 / one.photons.geant4),
            f"{one.ring_deg.geant4:.2f}",
            _off_by(one.ring_deg, 1),
            f"{one.distance_m.geant4:.4f}",
            _off_by(one.distance_m, 100 / one.distance_m.geant4),
        )
        for one in comparisons
    ]
    return "\n".join([_HEADING, *rows])


def _off_by(pair: Pair, scale: float) -> str:
    return f"{(pair.emitter - pair.geant4) * scale:+.2f} +- {pair.error * scale:.2f}"
