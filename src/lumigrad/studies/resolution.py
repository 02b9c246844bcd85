"""How far fits are from the truth.

A resolution is the 68th percentile of the absolute error over all true tracks, with no bias removed
and with a failed or missing fit counted as an infinite error.
"""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np

from lumigrad.errors import InputError
from lumigrad.particles import Particle, species
from lumigrad.tracking.results.fits import EventFit, TrackFit

T = TypeVar("T")
QUANTITIES = ("vertex_cm", "direction_deg", "momentum_percent", "t0_ns")
LOST_CM, LOST_DEG = 200.0, 15.0


class Residual(NamedTuple):
    """One true track against the fitted track matched to it.

    The defaults are those of a track with no match.
    """

    vertex_cm: float = math.inf
    direction_deg: float = math.inf
    momentum_percent: float = math.inf
    t0_ns: float = math.inf
    right_particle: float = 0.0
    cover_position: float = 0.0
    cover_direction: float = 0.0
    cover_energy: float = 0.0


@dataclass(frozen=True)
class Resolution:
    events: int
    failed: int
    """Events with no fitted track."""
    vertex_cm: float
    direction_deg: float
    momentum_percent: float
    t0_ns: float
    """NaN where the truth has no times."""
    right_particle: float
    """The share of tracks rightly called a muon or a shower."""
    lost: float
    """The share of tracks with no fit within 2 m and 15 degrees."""
    cover_position: float
    """This and the next two: the share of tracks within one reported error, which should be 0.68.
    """
    cover_direction: float
    cover_energy: float
    intervals: Mapping[str, tuple[float, float]]
    """The 68 % bootstrap interval of each of `QUANTITIES`."""


def percentile_68(errors: np.ndarray) -> float:
    return float(np.sort(errors)[_rank(len(errors)) - 1])


def _rank(count: int) -> int:
    return math.ceil(0.68 * count)


def bootstrap_interval(errors: np.ndarray) -> tuple[float, float]:
    """The central 68 % of `percentile_68` over all resamplings, which for a percentile needs no
    random numbers.

    The k-th smallest of n draws from the sample is the sample's quantile at a Beta(k, n + 1 - k)
    variate.
    """
    from scipy.special import betaincinv

    count, rank = len(errors), _rank(len(errors))
    places = np.ceil(count * betaincinv(rank, count + 1 - rank, [0.16, 0.84])).astype(int)
    low, high = np.sort(errors)[places - 1].tolist()
    return low, high


def angle_deg(first: Sequence[float], second: Sequence[float]) -> float:
    chord = math.dist(
        *([part / math.hypot(*vector) for part in vector] for vector in (first, second))
    )
    return math.degrees(2 * math.asin(min(chord / 2, 1.0)))


def _residual(track: TrackFit, true: Particle) -> Residual:
    fitted, angle = track.particle, angle_deg(track.particle.direction, true.direction)
    momentum = dataclasses.replace(
        true, energy_mev=fitted.energy_mev
    ).momentum_mev  # With the true mass.
    offsets = np.abs(np.subtract(fitted.position_m, true.position_m))
    return Residual(
        100 * math.hypot(*offsets),
        angle,
        100 * abs(momentum / true.momentum_mev - 1),
        abs(fitted.t0_ns - true.t0_ns),
        species(fitted.kind).showers == species(true.kind).showers,
        float(np.mean(offsets < track.position_err_m)),
        angle < track.direction_err_deg,
        abs(fitted.energy_mev - true.energy_mev) < track.energy_err_mev,
    )


def residuals(fit: EventFit | None, truth: Sequence[Particle]) -> list[Residual]:
    """Each true track in turn is matched to the nearest fitted direction that is still free."""
    free, found = list(fit.tracks) if fit else [], []
    for true in truth:
        free.sort(key=lambda track: angle_deg(track.particle.direction, true.direction))
        found.append(_residual(free.pop(0), true) if free else Residual())
    return found


def _numbered(items: Mapping[int, T] | Sequence[T]) -> Mapping[int, T]:
    return items if isinstance(items, Mapping) else dict(enumerate(items))


def evaluate(
    fits: Mapping[int, EventFit] | Sequence[EventFit],
    truth: Mapping[int, Sequence[Particle]] | Sequence[Sequence[Particle]],
) -> Resolution:
    """Score every event that has truth.

    Give both by event number, or as lists in the same order.
    """
    fitted = _numbered(fits)
    pairs = [(fitted.get(number), true) for number, true in _numbered(truth).items() if true]
    if not pairs:
        raise InputError(
            "no event has a true particle, so there is nothing to compare; give a truth table"
        )
    table = np.array([residual for fit, true in pairs for residual in residuals(fit, true)], float)
    columns = dict(zip(Residual._fields, np.where(np.isnan(table), np.inf, table).T, strict=True))
    if all(math.isnan(particle.t0_ns) for _, true in pairs for particle in true):
        columns["t0_ns"] = np.full(len(table), math.nan)
    return Resolution(
        events=len(pairs),
        failed=sum(not (fit and fit.tracks) for fit, _ in pairs),
        lost=float(
            np.mean((columns["vertex_cm"] >= LOST_CM) | (columns["direction_deg"] >= LOST_DEG))
        ),
        intervals={name: bootstrap_interval(columns[name]) for name in QUANTITIES},
        **{
            name: percentile_68(v) if name in QUANTITIES else float(v.mean())
            for name, v in columns.items()
        },
    )
