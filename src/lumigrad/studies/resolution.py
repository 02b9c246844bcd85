"""How far fits are from the truth.

A resolution is the 68th percentile of the absolute error over all true tracks, with no bias removed
and with a failed or missing fit counted as an infinite error.
"""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, TypeVar

import numpy as np

from lumigrad.errors import InputError
from lumigrad.particles import Particle, species
from lumigrad.studies.whole_events import confusion, ring_count, tagging, visible
from lumigrad.tracking.results.fits import EventFit, TrackFit

T = TypeVar("T")
QUANTITIES = ("vertex_cm", "direction_deg", "momentum_percent", "t0_ns")
LOST_CM = 200.0
LOST_DEG = 15.0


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
    """The resolutions of a sample of fits, and how often they are right, lost and covered."""

    events: int
    failed: int
    """Events with no fitted track."""
    vertex_cm: float
    direction_deg: float
    momentum_percent: float
    t0_ns: float
    """NaN where the truth has no times."""
    right_particle: float
    """The share of tracks rightly called a track, as a muon is, or a shower."""
    lost: float
    """The share of tracks with no fit within 2 m and 15 degrees."""
    cover_position: float
    """This and the next two: the share of tracks within one reported error, ideally 0.68."""
    cover_direction: float
    cover_energy: float
    intervals: Mapping[str, tuple[float, float]]
    """The 68 % bootstrap interval of each of `QUANTITIES`."""
    particles: Mapping[str, Mapping[str, int]] = field(default_factory=dict)
    """For each kind of true track, how many were fitted as each kind, or as `none`."""
    rings: Mapping[int, Mapping[int, int]] = field(default_factory=dict)
    """For each true number of rings, how many events have each number of fitted tracks."""
    entering: float = 0.0
    """The share of events with a track that is flagged as entering."""
    decays: int = 0
    """True decay electrons of over 15 MeV, 100 ns or more after their event's start."""
    tagged: float = math.nan
    """The share of those with a fitted flash within 10 ns."""
    decay_vertex_cm: float = math.nan
    """The resolution of the tagged ones."""
    false_flashes: float = 0.0
    """Further flashes per event with no true decay within 50 ns."""


def percentile_68(errors: np.ndarray) -> float:
    """The least of the errors that 68 % of them do not exceed. It may be infinite."""
    return float(np.sort(errors)[_rank(len(errors)) - 1])


def _rank(count: int) -> int:
    return math.ceil(0.68 * count)


def bootstrap_interval(errors: np.ndarray) -> tuple[float, float]:
    """The central 68 % of `percentile_68` over all resamplings of the errors.

    It needs no random numbers: the k-th smallest of n draws from the sample is the sample's
    quantile at a Beta(k, n + 1 - k) variate.
    """
    from scipy.special import betaincinv

    count = len(errors)
    levels = betaincinv(_rank(count), count + 1 - _rank(count), [0.16, 0.84])
    low, high = np.sort(errors)[np.ceil(count * levels).astype(int) - 1].tolist()
    return low, high


def angle_deg(first: Sequence[float], second: Sequence[float]) -> float:
    """The angle between two vectors. It comes from their chord, which is precise if it is small."""
    chord = math.dist(np.divide(first, math.hypot(*first)), np.divide(second, math.hypot(*second)))
    return math.degrees(2 * math.asin(min(chord / 2, 1.0)))


def _residual(track: TrackFit, true: Particle) -> Residual:
    fitted = track.particle
    miss_deg = angle_deg(fitted.direction, true.direction)
    miss_m = np.abs(np.subtract(fitted.position_m, true.position_m))
    with_true_mass = dataclasses.replace(true, energy_mev=fitted.energy_mev)
    return Residual(
        vertex_cm=100 * math.hypot(*miss_m),
        direction_deg=miss_deg,
        momentum_percent=100 * abs(with_true_mass.momentum_mev / true.momentum_mev - 1),
        t0_ns=abs(fitted.t0_ns - true.t0_ns),
        right_particle=species(fitted.kind).showers == species(true.kind).showers,
        cover_position=float(np.mean(miss_m < track.position_err_m)),
        cover_direction=miss_deg < track.direction_err_deg,
        cover_energy=abs(fitted.energy_mev - true.energy_mev) < track.energy_err_mev,
    )


def matched(fit: EventFit | None, truth: Sequence[Particle]) -> list[TrackFit | None]:
    """Each true track in turn is matched to the nearest fitted direction that is still free."""
    free = list(fit.tracks) if fit else []
    found = []
    for true in truth:
        free.sort(key=lambda track: angle_deg(track.particle.direction, true.direction))
        found.append(free.pop(0) if free else None)
    return found


def residuals(fit: EventFit | None, truth: Sequence[Particle]) -> list[Residual]:
    pairs = zip(matched(fit, truth), truth, strict=True)
    return [_residual(track, true) if track else Residual() for track, true in pairs]


def _numbered(items: Mapping[int, T] | Sequence[T]) -> Mapping[int, T]:
    return items if isinstance(items, Mapping) else dict(enumerate(items))


def evaluate(
    fits: Mapping[int, EventFit] | Sequence[EventFit],
    truth: Mapping[int, Sequence[Particle]] | Sequence[Sequence[Particle]],
    decays: Mapping[int, Sequence[Particle]] | Sequence[Sequence[Particle]] = (),
) -> Resolution:
    """Score every event that has truth. `decays` are `Event.decays`.

    Give each by event number, or as lists in the same order.
    """
    fitted, electrons = _numbered(fits), _numbered(decays)
    shining = {number: seen for number, true in _numbered(truth).items() if (seen := visible(true))}
    pairs = [(fitted.get(number), true) for number, true in shining.items()]
    if not pairs:
        raise InputError(
            "no event has a true particle, so there is nothing to compare; give a truth table"
        )
    table = np.array([residual for fit, true in pairs for residual in residuals(fit, true)], float)
    columns = dict(zip(Residual._fields, np.where(np.isnan(table), np.inf, table).T, strict=True))
    if all(math.isnan(particle.t0_ns) for _, true in pairs for particle in true):
        columns["t0_ns"] = np.full(len(table), math.nan)
    is_lost = (columns["vertex_cm"] >= LOST_CM) | (columns["direction_deg"] >= LOST_DEG)
    tags = [
        tagging(fitted.get(number), true[0].t0_ns, electrons.get(number, ()))
        for number, true in shining.items()
    ]
    decay_count = sum(one.decays for one in tags)
    misses_cm = np.concatenate([one.misses_cm for one in tags])
    tracks = [fit.tracks if fit else () for fit, _ in pairs]
    return Resolution(
        particles=confusion(
            (one.kind, track.particle.kind if track else "none")
            for fit, true in pairs
            for one, track in zip(true, matched(fit, true), strict=True)
        ),
        rings=confusion(zip(map(ring_count, shining.values()), map(len, tracks), strict=True)),
        entering=float(np.mean([any(track.entering for track in own) for own in tracks])),
        decays=decay_count,
        tagged=len(misses_cm) / decay_count if decay_count else math.nan,
        decay_vertex_cm=percentile_68(misses_cm) if len(misses_cm) else math.nan,
        false_flashes=float(np.mean([one.false_flashes for one in tags])),
        events=len(pairs),
        failed=sum(not (fit and fit.tracks) for fit, _ in pairs),
        lost=float(is_lost.mean()),
        intervals={name: bootstrap_interval(columns[name]) for name in QUANTITIES},
        **{name: percentile_68(columns[name]) for name in QUANTITIES},
        **{name: float(columns[name].mean()) for name in columns if name not in QUANTITIES},
    )
