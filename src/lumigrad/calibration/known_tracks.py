"""Settings of a detector from events whose tracks are known, by the likelihood of the track fit."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lumigrad.detector.model import Detector
from lumigrad.detector.parameters import SCALES, SCINTILLATION, Coordinates, Logarithm, with_values
from lumigrad.errors import InputError, unknown, warn
from lumigrad.geometry.vector import single
from lumigrad.inference.gauss_newton import Quadratic, Schedule, covariance, minimise
from lumigrad.jax_modes import usual_modes
from lumigrad.likelihoods.event import KnownEvent, Setting, require_known
from lumigrad.likelihoods.observed import Gate, Readout, gate_of
from lumigrad.particles import Particle
from lumigrad.sensors.hits import Hits
from lumigrad.transport.expected import Tracing
from lumigrad.transport.planning import suited_tracing

_SETTINGS = SCALES | SCINTILLATION
_SCHEDULE = Schedule(steps=16, damping=1e-6, clip=0.7, tolerance=0.05, tail=4)
_EARLY_NS = 30.0
_UNCONSTRAINED = 0.3
"""An error this large, in coordinates whose prior has a width of 1, owes much to that prior."""


@dataclass(frozen=True, eq=False)
class TrackCalibration:
    values: Mapping[str, float]
    errors: Mapping[str, float]
    """One standard deviation, from the scatter between sensors or between events, and the rays."""
    detector: Detector = field(repr=False)


class Evidence(NamedTuple):
    """What one event says of the settings, in their `Coordinates`."""

    loss: Any
    gradient: Any
    curvature: Any
    variance: Any
    """Of the gradient, from its scatter between sensors."""


@usual_modes()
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

    `light_scale`, `absorption_scale` and `rayleigh_scale` are factors on what `detector` has. A
    scintillator adds `photons_per_mev`, `birks_mm_per_kev`, `chou_mm2_per_kev2`, `rise_ns`,
    `fast_ns` and `slow_ns`. A wide prior holds what the events cannot measure near its present
    value, and a warning names it. Each step traces `rays` from each track for its indirect light.
    """
    coordinates = Coordinates(detector, _checked(detector, free))
    Tracing(rays)  # A bad number is refused before any work.
    known = known_events(detector, events)
    setting = Setting.of(detector, suited_tracing(detector.centred(), known[0].sources[0], rays))
    prior = np.eye(len(coordinates.names))
    total = _SCHEDULE.steps * len(known) + 1
    latest: list[Evidence] = []

    def linearise(point: np.ndarray, step: int) -> Quadratic:
        latest.clear()
        for place, event in enumerate(known, step * len(known)):
            key = jax.random.fold_in(jax.random.key(seed), place)
            latest.append(
                jax.device_get(evidence(single(point), *coordinates, setting, event, key))
            )
            progress(place + 1, total)
        loss, gradient, curvature, _ = _summed(latest)
        return Quadratic(loss + point @ point / 2, gradient + point, curvature + prior)

    lowest = coordinates.lowest()
    start = np.zeros(len(lowest))
    point, state = minimise(linearise, start, _SCHEDULE, project=lambda point: point.clip(lowest))
    progress(total, total)
    if not state.model.is_finite():
        raise InputError(
            "the loss of these events is not finite; check their charges, and their tracks"
        )

    from_rays = np.var(state.trail[-_SCHEDULE.tail :], axis=0, ddof=1) / _SCHEDULE.tail
    spread = np.sqrt(_variance(latest, prior) + from_rays)
    if loose := np.array(coordinates.names)[spread > _UNCONSTRAINED].tolist():
        warn(
            f"these events hardly constrain {', '.join(loose)}; "
            "free fewer settings, or add tracks of other energies and places"
        )
    values = {name: max(float(value), 0.0) for name, value in coordinates.values(point).items()}
    errors = dict(zip(values, (spread * coordinates.slopes(point)).tolist(), strict=True))
    return TrackCalibration(values, errors, with_values(detector, values))


def known_events(
    detector: Detector, events: Iterable[tuple[Hits, Sequence[Particle]]]
) -> list[KnownEvent]:
    """Each event with just the hits that come while its tracks' light can."""
    known = []
    for number, (hits, particles) in enumerate(events):
        try:
            require_known(particles)
            starts_ns = [one.t0_ns for one in particles]
            gate = Gate(-_EARLY_NS, np.ptp(starts_ns) + gate_of(detector).closes_ns)
            observed = Readout.of(hits, detector).gated(min(starts_ns), gate)
            if not len(observed.lit):
                raise InputError(
                    f"no hit comes within {gate.closes_ns:.0f} ns of its tracks; "
                    "give t0 on the clock of the hits"
                )
            known.append(KnownEvent.of(detector, observed, particles))
        except InputError as error:
            raise InputError(f"event {number}: {error}") from None
    if not known:
        raise InputError("there are no events; give at least one, with its particles")
    return known


@partial(jax.jit, static_argnames="names")
def evidence(
    point: Array,
    detector: Detector,
    names: tuple[str, ...],
    setting: Setting,
    event: KnownEvent,
    key: Array,
) -> Evidence:
    """The likelihood at a point, and its Fisher matrix as the track fit takes it."""
    loss, charge_pe = event.loss(detector), event.observed.charge_pe

    def predicted(point: Array) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        varied = Coordinates(detector, names).detector_at(point)
        light = event.light(setting, varied, event.tracks, key)
        both = light.charge_pe, loss.time(charge_pe, light)
        return both, both

    (jacobian, scores), (expected_pe, time_loss) = jax.jacfwd(predicted, has_aux=True)(point)
    terms = loss.charge_terms(charge_pe, expected_pe)
    charge_loss, slope, weight = (jnp.where(event.observed.usable, term, 0.0) for term in terms)
    gradients = slope[:, None] * jacobian + scores
    return Evidence(
        loss=jnp.sum(charge_loss + time_loss),
        gradient=gradients.sum(0),
        curvature=jacobian.T @ (weight[:, None] * jacobian) + scores.T @ scores,
        variance=gradients.T @ gradients,
    )


def _summed(parts: list[Evidence]) -> Evidence:
    return jax.tree.map(lambda *each: np.sum(each, axis=0, dtype=float), *parts)


def _variance(parts: list[Evidence], prior: np.ndarray) -> np.ndarray:
    """Of each coordinate: the sandwich estimate, by the larger of the gradient's two scatters."""
    total = _summed(parts)
    scatters = [total.variance]
    if len(parts) > 1:
        gradients = [part.gradient for part in parts]
        scatters.append(len(parts) * np.atleast_2d(np.cov(gradients, rowvar=False)))
    inverse = covariance(total.curvature + prior)
    return np.max([np.diag(inverse @ (scatter + prior) @ inverse) for scatter in scatters], axis=0)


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
