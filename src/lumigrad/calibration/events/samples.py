"""What physics events say of the shared parameters, with each one's track profiled out.

The likelihood is that of the average track, which no real one is. So its gradient is not zero at
the true detector, and what it is there is measured on simulated twins of the events.
"""

from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.linalg import pinvh

from lumigrad.calibration.events.knobs import Knobs, Wiring
from lumigrad.calibration.known_tracks import known_events
from lumigrad.calibration.prediction import key_of
from lumigrad.detector.model import Detector
from lumigrad.emission.emitter import load_emitter
from lumigrad.errors import InputError, unknown, warn
from lumigrad.geometry.vector import Vec, compact, take
from lumigrad.inference.gauss_newton import Quadratic, covariance
from lumigrad.likelihoods.event import KnownEvent, Setting
from lumigrad.likelihoods.selection import BLOCK, select
from lumigrad.particles import EMITTING, Particle, species
from lumigrad.sensors.hits import Hits
from lumigrad.simulation.run import simulate
from lumigrad.simulation.tracks import choose_tracks
from lumigrad.threads import Map
from lumigrad.tracking.reconstruct import Reconstructor
from lumigrad.transport.planning import indirect_tracing

KINDS = tuple(kind for kind in EMITTING if not (species(kind).converts or species(kind).is_hadron))
"""Those whose light starts at their vertex."""
FEWEST_EVENTS = 5
TWIN_STEPS = 2
_SENSORS = 2048
"""So many sensors with a hit, and half as many without, stand for all."""
_LONGEST_STEP = np.array([0.3, 0.3, 0.3, 1.5, 0.05, 0.05, 0.15])
"""In a track's vertex, start, two angles and logarithm of the energy."""
_ODD_SIGMAS = 5.0


@dataclass(frozen=True, eq=False)
class Sample:
    """Events of one track each, of which only the kind is known, and perhaps the energy."""

    events: Sequence[Hits]
    particle: str
    energy_mev: float | None = None
    name: str = "sample"


def check_sample(name: str, particle: str, energy_mev: float | None) -> None:
    try:
        if particle not in KINDS:
            raise unknown("particle", particle, KINDS)
        if energy_mev is not None:
            load_emitter(particle).require_energy(energy_mev)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None


class Placed(NamedTuple):
    """An event near its track, on the sensors that stand for all."""

    event: KnownEvent
    row: Any
    weight: Any
    shift: Any
    """Of the track, from where the event was laid out."""


class EventTerms(NamedTuple):
    """The gradient and the Fisher matrix in the shared parameters and then in the track's."""

    gradient: np.ndarray
    curvature: np.ndarray
    expected_pe: np.ndarray


class Tracks:
    """The events of a sample, and the present estimates of their tracks."""

    def __init__(
        self, knobs: Knobs, sample: Sample, point: np.ndarray, map_: Map, tick: Callable[[], None]
    ) -> None:
        self.knobs, self.sample = knobs, sample
        detector = knobs.detector_at(point)
        self._setting = Setting.of(detector, indirect_tracing(detector))
        self.particles: list[Particle] = []
        kept = []
        fits = map_(Reconstructor(detector, particle=sample.particle), sample.events)
        for hits, fit in zip(sample.events, fits, strict=True):
            tick()
            if fit.tracks and fit.tracks[0].contained:
                found = fit.tracks[0].particle
                self.particles.append(
                    replace(found, energy_mev=sample.energy_mev or found.energy_mev)
                )
                kept.append((hits, self.particles[-1:]))
        if len(kept) < FEWEST_EVENTS:
            raise InputError(
                f"{sample.name}: {len(kept)} of its {len(sample.events)} events have a track that "
                f"stops inside the detector; give at least {FEWEST_EVENTS} such events"
            )
        self.placed = list(map(self._placed, known_events(detector, kept)))
        self.terms: list[EventTerms] = []
        self.gradients = np.zeros((0, 0))
        """Of each event in the parameters of the light, with its track profiled out."""
        self._twins = np.zeros((0, len(knobs.of_light())))
        self._point = point

    def warn_of_losses(self) -> None:
        if lost := len(self.sample.events) - len(self.placed):
            warn(
                f"{self.sample.name}: {lost} of {len(self.sample.events)} events have no track "
                "that stops inside the detector, and are left out"
            )

    def linearise(
        self, point: np.ndarray, seed: tuple[int, ...], map_: Map, tick: Callable[[], None]
    ) -> Quadratic:
        """Move the tracks along with the point. The matrix inverts a sandwich estimate."""
        places = self.knobs.of_light()
        self._follow((point - self._point)[places])
        self._point = point
        directions = compact(np.eye(len(point) + 1)[places or [-1]])
        fixed = self.knobs.wiring, self.knobs.detector.centred(), self._setting
        work = partial(_terms_of, *fixed, compact(np.append(point, 0)), directions, seed)
        self.terms = []
        for terms in map_(work, enumerate(self.placed)):
            self.terms.append(terms)
            tick()

        gradients, curvatures = map(np.array, zip(*map(self._profiled, self.terms), strict=True))
        usual = _usual(gradients)
        self.gradients, slope = gradients[usual], curvatures[usual].sum(0)
        count, twins = len(self.gradients), len(self._twins)
        score, variance = self.gradients.sum(0), count * _scatter(self.gradients)
        if twins:
            score = score - count * self._twins.mean(0)
            variance = variance + count**2 / twins * _scatter(self._twins)
        # Few events cannot measure the scatter in many directions, so the Fisher matrix helps out.
        precision = pinvh(variance + slope * len(places) / count) if places else variance
        gradient, curvature = np.zeros(len(point)), np.zeros((len(point), len(point)))
        gradient[places] = slope @ precision @ score
        curvature[np.ix_(places, places)] = slope @ precision @ slope
        return Quadratic(score @ precision @ score / 2, gradient, curvature)

    def measure_bias(
        self, point: np.ndarray, seed: int, map_: Map, tick: Callable[[], None]
    ) -> None:
        """Simulate a twin of each event at a point, and treat it as the event was treated."""
        detector, events = self.knobs.detector_at(point), []
        with closing(choose_tracks("auto")) as maker:
            for number, (particle, placed) in enumerate(
                zip(self.particles, self.placed, strict=True)
            ):
                energy_mev = np.clip(
                    particle.energy_mev * np.exp(placed.shift[-1]),
                    *load_emitter(particle.kind).energy_range_mev,
                )
                twin = replace(particle, energy_mev=float(energy_mev), t0_ns=0.0)
                if (
                    detector.geometry.clearances_m(
                        detector.frame.point_to_tank(twin.position_m)
                    ).min()
                    > 0
                ):
                    events.append(
                        simulate(detector, twin, seed=seed, tracks=maker).event(number).hits
                    )
                tick()
        named = replace(self.sample, events=events, name=f"{self.sample.name}, as simulated")
        twins = Tracks(self.knobs, named, point, map_, tick)
        for step in range(TWIN_STEPS):
            twins.linearise(point, (seed, step, 1), map_, tick)
        self._twins = twins.gradients

    def _placed(self, event: KnownEvent) -> Placed:
        chosen = select(event.observed, np.asarray(self._setting.tracer.neighbours), _SENSORS)
        blocks = 3 * _SENSORS // 2 // BLOCK
        return Placed(
            event, chosen.row[:blocks].ravel(), chosen.weight[:blocks].ravel(), np.zeros(7)
        )

    def _of_track(self, terms: EventTerms) -> np.ndarray:
        """The places of the track's free parameters."""
        return np.arange(len(terms.gradient))[-7 : -1 if self.sample.energy_mev else None]

    def _profiled(self, terms: EventTerms) -> tuple[np.ndarray, np.ndarray]:
        own, size = self._of_track(terms), len(self.knobs.of_light())
        cross = terms.curvature[own, :size]
        response = covariance(terms.curvature[np.ix_(own, own)]) @ cross
        gradient = terms.gradient[:size] - terms.gradient[own] @ response
        return gradient, terms.curvature[:size, :size] - cross.T @ response

    def _follow(self, step: np.ndarray) -> None:
        for placed, terms in zip(self.placed, self.terms, strict=False):
            own = self._of_track(terms)
            gradient = terms.gradient[own] + terms.curvature[own, : len(step)] @ step
            move = np.nan_to_num(-covariance(terms.curvature[np.ix_(own, own)]) @ gradient)
            placed.shift[: len(own)] += move / max(
                1, np.abs(move / _LONGEST_STEP[: len(own)]).max()
            )


def _usual(gradients: np.ndarray) -> np.ndarray:
    """Which events are like the rest. A decay in flight or a hard scatter would outweigh them."""
    distance = np.abs(gradients - np.nanmedian(gradients, axis=0))
    return np.all(distance <= _ODD_SIGMAS * 1.48 * np.nanmedian(distance, axis=0), axis=1)


def _scatter(gradients: np.ndarray) -> np.ndarray:
    centred = gradients - gradients.mean(0)
    return centred.T @ centred / max(len(gradients) - 1, 1)


def _terms_of(
    wiring: Wiring,
    start: Detector,
    setting: Setting,
    point: Any,
    directions: Any,
    seed: tuple[int, ...],
    numbered: tuple[int, Placed],
) -> EventTerms:
    number, placed = numbered
    arrays = jax.tree.map(compact, placed)
    terms = _terms(wiring, start, setting, point, directions, arrays, key_of(*seed, number))
    return EventTerms(*(np.nan_to_num(np.asarray(part, float)) for part in terms))


@eqx.filter_jit
def _terms(
    wiring: Wiring,
    start: Detector,
    setting: Setting,
    point: Array,
    directions: Array,
    placed: Placed,
    key: Array,
) -> Any:
    event, row, weight, shift = placed
    charge_pe = take(event.observed.charge_pe, row)
    loss = event.loss(wiring.detector_at(start, point), row)

    def predicted(point: Array, shift: Array) -> tuple[Array, Array]:
        tracks = [_shifted(event.tracks[0], shift)]
        light = event.light(setting, wiring.detector_at(start, point), tracks, key, row)
        return light.charge_pe, loss.time(charge_pe, light)

    def by_point(direction: Array) -> Any:
        return jax.jvp(lambda point: predicted(point, shift), (point,), (direction,))

    def by_track(direction: Array) -> Any:
        return jax.jvp(lambda shift: predicted(point, shift), (shift,), (direction,))[1]

    (expected_pe, _), shared = jax.vmap(by_point, out_axes=(None, 0))(directions)
    jacobian, scores = jax.tree.map(
        lambda *rows: jnp.vstack(rows), shared, jax.vmap(by_track)(jnp.eye(7))
    )
    _, slope, fisher = loss.charge_terms(charge_pe, expected_pe)
    curvature = (jacobian * (weight * fisher)[None]) @ jacobian.T + (
        scores * weight[None]
    ) @ scores.T
    return jacobian @ (weight * slope) + scores @ weight, curvature, expected_pe


def _shifted(track: Particle, shift: Any) -> Particle:
    axis = Vec.of(jnp.stack(track.direction))
    first, second = axis.across()
    direction: Any = (axis + first * shift[4] + second * shift[5]).unit()
    return Particle(
        track.kind,
        track.energy_mev * np.e ** shift[6],
        tuple(jnp.stack(track.position_m) + shift[:3]),
        (direction.x, direction.y, direction.z),
        track.t0_ns + shift[3],
    )
