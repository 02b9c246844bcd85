"""From a seed to the minimum, on the paper's schedule. Everything is in the tank's frame."""

from collections import deque
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import numpy as np

from lumigrad.geometry.vector import axes_along
from lumigrad.inference.gauss_newton import Quadratic, Schedule, covariance, minimise
from lumigrad.particles import Particle
from lumigrad.tracking.rays import model
from lumigrad.tracking.rays.model import ANGLES, ENERGY, T0, VERTEX, Jacobians, Light, Scene
from lumigrad.transport.expected import Tracing

_REFRESH = 8
"""The metric is rebuilt after this many steps, from their rays."""
_TAIL = 40 / 150
_MEMORY = 0.7
"""The weights of the charges come from a running mean of earlier steps, which keeps this much of
itself.
"""


class Descent(NamedTuple):
    particle: Particle
    covariance: np.ndarray
    """Of the seven numbers of `model`."""
    loss: float
    history: tuple[tuple[float, Particle], ...]


@dataclass(frozen=True, eq=False)
class Start:
    """A seed, as the origin of a fit's coordinates, and the light that it gives."""

    particle: Particle
    axes: np.ndarray
    grain_pe: np.float32
    """A small part of what one ray leaves: less light than this cannot be told from none."""
    light: Light
    loss: float

    @staticmethod
    def at(particle: Particle, scene: Scene, tracing: Tracing) -> "Start":
        axes, sensors = (
            axes_along(np.array(particle.direction)).astype(np.float32),
            scene.detector.sensors,
        )
        photons = float(
            model.photons_at(np.float32(particle.energy_mev), scene.emitter, scene.detector.medium)
        )
        ceiling = np.max(np.asarray(sensors.quantum_efficiency)) * np.mean(
            np.asarray(sensors.efficiency)
        )
        grain_pe = np.float32(0.1 * ceiling * photons / tracing.rays + 1e-9)
        track = np.float32(_decoded(_encoded(particle))[0])
        light = model.realise(track, axes, scene, np.int32(0), grain_pe, tracing)[0]
        return Start(particle, axes, grain_pe, light, float(model.loss(light, scene, grain_pe)))

    @property
    def charge_pe(self) -> np.ndarray:
        return np.asarray(self.light.halves_pe).mean(0)

    def moved(self, point: np.ndarray) -> Particle:
        track = _decoded(point)[0]
        direction = model.direction_of(track[ANGLES], self.axes)
        return replace(
            self.particle,
            energy_mev=float(track[ENERGY]),
            position_m=tuple(track[VERTEX].tolist()),
            direction=tuple((direction / np.linalg.norm(direction)).tolist()),
            t0_ns=float(track[T0]),
        )


def descend(start: Start, scene: Scene, tracing: Tracing, steps: int) -> Descent:
    """The answer is the mean of the last steps, and its loss and errors come from the mean of their
    rays.
    """
    tail = max(round(_TAIL * steps), 1)
    schedule = Schedule(
        steps, damping=0.01, floor=0.1, clip=3.0, gain=(4.0, 1.5), tolerance=0.0, tail=tail
    )
    dispersion, dark_pe = (
        1 + float(scene.detector.sensors.charge_spread) ** 2,
        float(model.dark_pe(scene)),
    )
    mean_pe, metric = start.charge_pe, np.zeros((7, 7))
    latest: deque[tuple[Light, Jacobians]] = deque(maxlen=max(tail, _REFRESH))

    def weight() -> np.ndarray:
        return scene.usable / (dispersion * (mean_pe + dark_pe + start.grain_pe))

    def mean_of(count: int) -> tuple[Light, Jacobians]:
        return jax.tree.map(lambda *parts: sum(parts) / len(parts), *list(latest)[-count:])

    def linearise(point: np.ndarray, number: int) -> Quadratic:
        nonlocal mean_pe, metric
        track, chain = _decoded(point)
        light, slopes = jax.device_get(
            model.realise(
                np.float32(track), start.axes, scene, np.int32(number + 1), start.grain_pe, tracing
            )
        )
        # The Poisson gradient is weight x residual x Jacobian, which is unbiased only if the three
        # share no rays. So the weight is from earlier steps, and each half's residual multiplies
        # the other half's Jacobian.
        pulls = weight() * (light.halves_pe[::-1] + dark_pe - scene.charge_pe) / 2
        gradient = np.tensordot(pulls, slopes.halves, 2) + slopes.scores.sum(0)
        loss = float(model.loss(light, scene, start.grain_pe))
        if np.isfinite([loss, *gradient]).all():
            latest.append((light, slopes))
            mean_pe = _MEMORY * mean_pe + (1 - _MEMORY) * light.halves_pe.mean(0)
            if number % _REFRESH == 0:
                fisher, noise = _fisher(mean_of(_REFRESH)[1], weight())
                # The paper's gain suits a metric that is inflated by the noise of eight
                # realisations. Where that noise is little, a gain above 2 would diverge, which the
                # factor on the rest prevents.
                metric = max(schedule.gain) / 2 * fisher + noise * min(len(latest) / _REFRESH, 1)
        return Quadratic(loss, gradient @ chain, chain.T @ metric @ chain)

    half_m = scene.detector.geometry.shape.half_size_m()
    energy_range_mev = scene.emitter.energy_range_mev

    def project(point: np.ndarray) -> np.ndarray:
        pairs = point[4:8].reshape(2, 2)
        pairs = pairs / np.linalg.norm(pairs, axis=1, keepdims=True)
        return np.r_[
            point[:3].clip(-half_m, half_m),
            point[3],
            pairs.ravel(),
            point[8].clip(*energy_range_mev),
        ]

    # In a tank of Super-K's size and at 1 GeV, these are the paper's 0.2 m, 0.2 ns and 50 MeV.
    scale = np.array([*[half_m.max() / 90] * 4, *[0.02] * 4, 0.05 * start.particle.energy_mev])
    point, state = minimise(linearise, _encoded(start.particle), schedule, scale, project)
    history = tuple(zip(state.losses, map(start.moved, state.trail), strict=True))
    if not state.model.is_finite():
        return Descent(start.particle, np.full((7, 7), np.inf), np.inf, history)
    light, slopes = mean_of(tail)
    wander = np.cov([_decoded(late)[0] for late in state.trail[-tail:]], rowvar=False, ddof=0)
    errors = covariance(_fisher(slopes, weight())[0]) + wander
    return Descent(
        start.moved(point), errors, float(model.loss(light, scene, start.grain_pe)), history
    )


def _encoded(particle: Particle) -> np.ndarray:
    """The nine components of a track along the first axis: vertex, time, each angle's sine and
    cosine, energy.
    """
    return np.array([*particle.position_m, particle.t0_ns, 1.0, 0.0, 0.0, 1.0, particle.energy_mev])


def _decoded(point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The seven numbers of `model`, and their derivatives in the nine components."""
    sines, cosines = point[4:8].reshape(2, 2).T
    chain = np.zeros((7, 9))
    chain[:4, :4], chain[ENERGY, 8] = np.eye(4), 1.0
    chain[4, 4:6], chain[5, 6:8] = np.transpose([cosines, -sines] / (sines**2 + cosines**2))
    return np.r_[point[:4], np.arctan2(sines, cosines), point[8]], chain


def _fisher(slopes: Jacobians, weight: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The sum of the charge and time blocks, and what ray noise would add if both factors shared
    their rays.
    """
    first, second = slopes.halves * np.sqrt(weight, dtype=float)[:, None]
    mean, gap, scores = (first + second) / 2, (first - second) / 2, np.asarray(slopes.scores, float)
    noise, noisy = gap.T @ gap, mean.T @ mean + scores.T @ scores
    # What is left after the subtraction is known only to the noise's own fluctuation, and must not
    # fall below that.
    unit = np.sqrt(np.diag(noisy) + 1e-30)
    values, vectors = np.linalg.eigh((noisy - noise) / np.outer(unit, unit))
    doubt = np.sqrt(np.sum(((gap / unit) @ vectors) ** 4, axis=0))
    return (vectors * np.maximum(values, doubt)) @ vectors.T * np.outer(unit, unit), noise
