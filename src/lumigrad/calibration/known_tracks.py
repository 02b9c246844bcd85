"""Settings of a detector from events whose tracks are known."""

import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field

import jax
import numpy as np

from lumigrad.calibration.track_events import Evidence, KnownEvent
from lumigrad.detector.model import Detector
from lumigrad.detector.parameters import SCALES, SCINTILLATION, Coordinates, Logarithm, with_values
from lumigrad.errors import InputError, InputWarning, unknown
from lumigrad.inference.gauss_newton import Quadratic, Schedule, covariance, minimise
from lumigrad.particles import Particle
from lumigrad.sensors.hits import Hits
from lumigrad.transport.expected import Tracing
from lumigrad.transport.planning import suited_tracing

_SETTINGS = SCALES | SCINTILLATION
_SCHEDULE = Schedule(steps=16, damping=1e-6, clip=0.7, tolerance=0.05, tail=4)
_UNCONSTRAINED = 0.3
"""An error this large, in coordinates whose prior has a width of 1, owes much to that prior."""


@dataclass(frozen=True, eq=False)
class TrackCalibration:
    values: Mapping[str, float]
    errors: Mapping[str, float]
    """One standard deviation: from counting, or from the scatter between events if that is more,
    and from the rays.
    """
    detector: Detector = field(repr=False)


def calibrate_tracks(
    detector: Detector,
    events: Iterable[tuple[Hits, Sequence[Particle]]],
    free: Sequence[str],
    *,
    rays: int = 200_000,
    seed: int = 0,
    progress: Callable[[int, int], None] = lambda done, total: None,
) -> TrackCalibration:
    """Fit the settings named in `free` to each event's hits, given its particles.

    `rays` is per track and trace.

    `light_scale`, `absorption_scale` and `rayleigh_scale` are factors on what `detector` has. A
    scintillator adds `photons_per_mev`, `birks_mm_per_kev`, `chou_mm2_per_kev2`, `rise_ns`,
    `fast_ns` and `slow_ns`. A wide prior holds what the events cannot measure near its present
    value, and a warning names it.
    """
    names, centred, key = (
        _checked(detector, free),
        detector.centred(),
        jax.random.key(seed),
    )
    Tracing(rays)  # A bad number is refused before any work.
    known = _prepared(detector, events)
    tracing, prior = suited_tracing(centred, known[0].sources[0], rays), np.eye(len(names))
    latest: list[Evidence] = []

    def linearise(point: np.ndarray, step: int) -> Quadratic:
        latest.clear()
        for place, event in enumerate(known, step * len(known)):
            latest.append(
                event.evidence(centred, names, point, jax.random.fold_in(key, place), tracing)
            )
            progress(place + 1, _SCHEDULE.steps * len(known) + 1)
        loss, gradient, curvature, _ = (np.sum(parts, 0) for parts in zip(*latest, strict=True))
        return Quadratic(
            loss + point @ point / 2, gradient + point, _not_negative(curvature) + prior
        )

    coordinates = Coordinates(detector, names)
    lowest = coordinates.lowest()
    point, state = minimise(
        linearise, np.zeros(len(names)), _SCHEDULE, project=lambda point: point.clip(lowest)
    )
    progress(*[_SCHEDULE.steps * len(known) + 1] * 2)
    if not state.model.is_finite():
        raise InputError(
            "the loss of these events is not finite; check their charges, and their tracks"
        )

    inverse, gradients = (
        covariance(state.model.curvature),
        np.array([part.gradient for part in latest]),
    )
    counting = sum(part.variance for part in latest)
    scatter = (
        len(known) * np.atleast_2d(np.cov(gradients, rowvar=False)) if len(known) > 1 else counting
    )
    variance = np.max(
        [np.diag(inverse @ (part + prior) @ inverse) for part in (counting, scatter)], axis=0
    )
    spread = np.sqrt(
        variance + np.var(state.trail[-_SCHEDULE.tail :], axis=0, ddof=1) / _SCHEDULE.tail
    )
    if loose := [name for name, error in zip(names, spread, strict=True) if error > _UNCONSTRAINED]:
        advice = "free fewer settings, or add tracks of other energies and places"
        warnings.warn(
            f"these events hardly constrain {', '.join(loose)}; {advice}",
            InputWarning,
            stacklevel=2,
        )

    values = {name: max(float(value), 0.0) for name, value in coordinates.values(point).items()}
    errors = dict(zip(names, (spread * coordinates.slopes(point)).tolist(), strict=True))
    return TrackCalibration(values, errors, with_values(detector, values))


def _checked(detector: Detector, free: Sequence[str]) -> tuple[str, ...]:
    names = (free,) if isinstance(free, str) else tuple(free)
    if not names or len(set(names)) < len(names):
        raise InputError(
            f"free is {list(names)}; name at least one setting, each once, "
            f"from: {', '.join(_SETTINGS)}"
        )
    for name in names:
        if name not in _SETTINGS:
            raise unknown("setting", name, _SETTINGS, "free")
        if name in SCINTILLATION and detector.medium.scintillator is None:
            raise InputError(
                f"free: the medium does not scintillate, so it has no {name}; "
                "give it a scintillator"
            )
        row = _SETTINGS[name]
        if isinstance(row.transform, Logarithm) and not row.value_in(detector) > 0:
            raise InputError(
                f"free: {name} is 0 in the detector, and cannot move from there; "
                "start it at a guess"
            )
    return names


def _prepared(
    detector: Detector, events: Iterable[tuple[Hits, Sequence[Particle]]]
) -> list[KnownEvent]:
    known = []
    for number, (hits, particles) in enumerate(events):
        try:
            known.append(KnownEvent.of(detector, hits, particles))
        except InputError as error:
            raise InputError(f"event {number}: {error}") from None
    if not known:
        raise InputError("there are no events; give at least one, with its particles")
    return known


def _not_negative(matrix: np.ndarray) -> np.ndarray:
    """Ray noise can leave a curvature below zero where the events say nothing."""
    values, vectors = np.linalg.eigh(np.nan_to_num(matrix))
    return vectors * values.clip(0) @ vectors.T
