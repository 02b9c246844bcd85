"""Which particles an event has, and where they start."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from lumigrad.detector.model import Detector
from lumigrad.emission.emitter import load_emitter
from lumigrad.errors import InputError
from lumigrad.geometry.frame import Triple
from lumigrad.particles import SPECIES, Particle

T0_WINDOW_NS = 15.0
_CANDIDATES = 4096


@dataclass(frozen=True)
class Shot:
    """One of an event's particles."""

    kind: str
    energy_mev: float | tuple[float, float]
    """Kinetic energy, or a range in which it is uniform."""
    direction: Triple | None = None
    """In the user's frame. Isotropic if not given."""

    def __post_init__(self) -> None:
        bounds = np.atleast_1d(np.asarray(self.energy_mev, float))
        if bounds.shape not in ((1,), (2,)) or not 0 < bounds[0] <= bounds[-1] < math.inf:
            raise InputError(
                f"energy {self.energy_mev} MeV: give a number above 0, or two with the lower first"
            )
        if (
            self.direction is not None
            and not np.linalg.norm(_three(self.direction, "direction")) > 0
        ):
            raise InputError(
                f"direction {self.direction} has no length; give one such as (0, 0, 1)"
            )

    @property
    def range_mev(self) -> tuple[float, float]:
        bounds = np.atleast_1d(self.energy_mev)
        return float(bounds[0]), float(bounds[-1])


@dataclass(frozen=True)
class Gun:
    """Particles from one vertex. What is not given is drawn for each event."""

    shots: tuple[Shot, ...]
    position_m: Triple | None = None
    """In the user's frame. If not given, uniform in the fiducial volume."""
    t0_ns: float | None = None
    """If not given, uniform within `T0_WINDOW_NS` of zero."""
    fiducial: float = 0.7
    """The fiducial volume is the instrumented one, scaled by this about its centre."""
    contained: bool = True
    """Draw the vertex so that the mean tracks end inside the detector, if any vertex allows that.
    """
    apart_deg: float = 0.0
    """The least angle between a random direction and those of the particles before it."""

    def __post_init__(self) -> None:
        if not self.shots:
            raise InputError("the gun has no particles; give at least one")
        if self.position_m is not None:
            _three(self.position_m, "vertex")
        if self.t0_ns is not None and not math.isfinite(self.t0_ns):
            raise InputError(f"t0 {self.t0_ns} ns is not finite; give a number, or leave it out")
        if not 0 < self.fiducial <= 1:
            raise InputError(
                f"fiducial scale {self.fiducial}: give a number above 0, and at most 1"
            )
        # Caps of this radius about all the other particles cannot cover the sphere.
        widest = math.degrees(math.acos(1 - 1.9 / max(len(self.shots) - 1, 1)))
        if not 0 <= self.apart_deg <= widest:
            raise InputError(
                f"cannot keep the particles {self.apart_deg} degrees apart; give from 0 to {widest:.0f}"
            )

    @staticmethod
    def single(
        kind: str,
        energy_mev: float | tuple[float, float],
        direction: Triple | None = None,
        **rest: Any,
    ) -> "Gun":
        """One particle per event, as in `Gun.single("mu", (200, 2000), position_m=(0, 0, 0))`."""
        return Gun((Shot(kind, energy_mev, direction),), **rest)

    def draw(self, detector: Detector, rng: np.random.Generator) -> tuple[Particle, ...]:
        """One event's particles.

        The vertex is drawn last, so that all the rest is the same in any detector.
        """
        energies = [rng.uniform(*shot.range_mev) for shot in self.shots]
        directions: list[np.ndarray] = []
        for shot in self.shots:
            given = shot.direction
            directions.append(
                self._aim(directions, rng)
                if given is None
                else np.divide(given, np.linalg.norm(given))
            )
        t0_ns = rng.uniform(-T0_WINDOW_NS, T0_WINDOW_NS) if self.t0_ns is None else self.t0_ns
        shots = list(zip((shot.kind for shot in self.shots), energies, directions, strict=True))
        vertex: Any = self.position_m
        if vertex is None:
            ends = (
                [
                    reach_m(kind, energy) / detector.medium.density_g_per_cm3 * direction
                    for kind, energy, direction in shots
                ]
                if self.contained
                else []
            )
            vertex = self._vertex(detector, ends, rng)
        return tuple(
            Particle(kind, energy, _triple(vertex), _triple(aim), t0_ns)
            for kind, energy, aim in shots
        )

    def _aim(self, others: Sequence[np.ndarray], rng: np.random.Generator) -> np.ndarray:
        while True:
            direction = isotropic(rng)
            if all(direction @ other <= math.cos(math.radians(self.apart_deg)) for other in others):
                return direction

    def _vertex(
        self, detector: Detector, ends_m: Sequence[np.ndarray], rng: np.random.Generator
    ) -> np.ndarray:
        geometry, frame = detector.geometry, detector.frame
        shape, sensors_m = geometry.shape, geometry.positions_m()
        half_m = shape.half_size_m()
        # In open water the instrumented volume is the sensors' own, which is smaller than the
        # shape.
        extent_m = np.maximum(np.abs(sensors_m).max(axis=0), float(geometry.spacing_m))
        scale = 1.0 if shape.walled else np.minimum(extent_m / half_m, 1)
        points = half_m * rng.uniform(-1, 1, (_CANDIDATES, 3))
        points = points[shape.depth_m(points) > 0] * scale * self.fiducial
        leaves = np.zeros(len(points), bool)
        for end in ends_m:
            leaves |= shape.depth_m((points + frame.direction_to_tank(end)) / scale) <= 0
        for point in points[np.argsort(leaves, kind="stable")]:
            if np.all(np.linalg.norm(sensors_m - point, axis=1) > np.asarray(geometry.radius_m)):
                return frame.point_to_user(point)
        raise InputError(
            "the fiducial volume lies inside a sensor; give a vertex, or a larger fiducial scale"
        )


def isotropic(rng: np.random.Generator) -> np.ndarray:
    direction = rng.standard_normal(3)
    return direction / np.linalg.norm(direction)


def reach_m(kind: str, energy_mev: float) -> float:
    """The distance within which a mean particle makes 99 % of its light.

    A hadron is taken to go as far as a muon.
    """
    emitter = SPECIES[kind].emitter if kind in SPECIES else None
    energies, reaches = _reaches(emitter or "mu")
    return float(np.exp(np.interp(np.log(energy_mev), np.log(energies), np.log(reaches))))


@functools.cache
def _reaches(particle: str) -> tuple[np.ndarray, np.ndarray]:
    emitter = load_emitter(particle)
    energies = np.geomspace(*emitter.energy_range_mev, 64)
    return energies, np.asarray(_reach_m(emitter, energies))


@jax.jit
@functools.partial(jax.vmap, in_axes=(None, 0))
def _reach_m(emitter: Any, energy_mev: jax.Array) -> jax.Array:
    return emitter.conversion_m(energy_mev) + emitter.average(energy_mev).centre_m[-1]


def _three(values: Any, what: str) -> np.ndarray:
    numbers = np.asarray(values, float)
    if numbers.shape != (3,) or not np.isfinite(numbers).all():
        raise InputError(f"{what} {values}: give three finite numbers")
    return numbers


def _triple(values: Any) -> Triple:
    x, y, z = map(float, values)
    return x, y, z
