"""Which particles an event has, and where they start."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from lumigrad.detector.model import Detector
from lumigrad.emission.emitter import load_emitter
from lumigrad.emission.tables import Emitter
from lumigrad.errors import InputError
from lumigrad.geometry.frame import Triple
from lumigrad.geometry.vector import Vec, axes_along
from lumigrad.particles import SPECIES, Particle
from lumigrad.simulation.captures import RELEASED_MEV, gammas_mev

T0_WINDOW_NS = 15.0
_CANDIDATES = 4096
_INSET_M = 1e-3


@dataclass(frozen=True)
class Shot:
    """One of an event's particles."""

    kind: str
    """A species, or `capture-h` or `capture-gd` for the gammas of a neutron's capture."""
    energy_mev: float | tuple[float, float] = math.nan
    """Kinetic energy, or a range in which it is uniform. A capture needs none."""
    direction: Triple | None = None
    """In the user's frame. Isotropic if not given."""

    def __post_init__(self) -> None:
        if self.kind in RELEASED_MEV:
            object.__setattr__(self, "energy_mev", RELEASED_MEV[self.kind])
        bounds = np.atleast_1d(np.asarray(self.energy_mev, float))
        if bounds.shape not in ((1,), (2,)) or not 0 < bounds[0] <= bounds[-1] < math.inf:
            raise InputError(
                f"energy {self.energy_mev} MeV: give a number above 0, or two with the lower first"
            )
        if self.direction is not None and not _three(self.direction, "direction").any():
            raise InputError(
                f"direction {self.direction} has no length; give one such as (0, 0, 1)"
            )

    def typical(self) -> "Shot":
        """Itself, or a gamma in the place of a capture."""
        return replace(self, kind="gamma") if self.kind in RELEASED_MEV else self

    def expanded(self, rng: np.random.Generator) -> list["Shot"]:
        """Itself, or the gammas of one capture."""
        if self.kind not in RELEASED_MEV:
            return [self]
        return [Shot("gamma", energy_mev) for energy_mev in gammas_mev(self.kind, rng)]

    @property
    def range_mev(self) -> tuple[float, float]:
        """The lowest and the highest energy, which are the same for a fixed one."""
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
    """The fiducial volume is the instrumented or the inner one, scaled by this about its centre."""
    contained: bool = True
    """Draw the vertex so that the mean tracks end inside, if any vertex allows that."""
    apart_deg: float = 0.0
    """The least angle between a random direction and those of the particles before it."""
    entering: bool = False
    """Start on the wall, where a broad beam along the first particle's direction would enter."""

    def __post_init__(self) -> None:
        if self.entering and self.position_m is not None:
            raise InputError("entering particles start on the wall; give them no vertex")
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
                f"cannot keep the particles {self.apart_deg} degrees apart; "
                f"give from 0 to {widest:.0f}"
            )

    @staticmethod
    def single(
        kind: str,
        energy_mev: float | tuple[float, float] = math.nan,
        direction: Triple | None = None,
        **rest: Any,
    ) -> "Gun":
        """One particle per event, as in `Gun.single("mu", (200, 2000), position_m=(0, 0, 0))`."""
        return Gun((Shot(kind, energy_mev, direction),), **rest)

    def draw(self, detector: Detector, rng: np.random.Generator) -> tuple[Particle, ...]:
        """One event's particles.

        The vertex is drawn last, so that all the rest is the same in any detector.
        """
        shots = [one for shot in self.shots for one in shot.expanded(rng)]
        energies_mev = [rng.uniform(*shot.range_mev) for shot in shots]
        directions: list[np.ndarray] = []
        for shot in shots:
            directions.append(self._direction(shot, directions, rng))
        t0_ns = rng.uniform(-T0_WINDOW_NS, T0_WINDOW_NS) if self.t0_ns is None else self.t0_ns
        at_origin = [
            Particle(shot.kind, energy_mev, (0, 0, 0), _triple(direction), t0_ns)
            for shot, energy_mev, direction in zip(shots, energies_mev, directions, strict=True)
        ]
        vertex_m = self._vertex_m(detector, at_origin, rng)
        return tuple(replace(particle, position_m=vertex_m) for particle in at_origin)

    def _direction(
        self, shot: Shot, earlier: Sequence[np.ndarray], rng: np.random.Generator
    ) -> np.ndarray:
        """The shot's own direction, or a random one that keeps apart from the earlier ones."""
        if shot.direction is not None:
            return np.divide(shot.direction, np.linalg.norm(shot.direction))
        while True:
            direction = isotropic(rng)
            if all(
                direction @ other <= math.cos(math.radians(self.apart_deg)) for other in earlier
            ):
                return direction

    def _vertex_m(
        self, detector: Detector, particles: Sequence[Particle], rng: np.random.Generator
    ) -> Triple:
        """The gun's own vertex, or a random one in the fiducial volume and outside every sensor."""
        if self.position_m is not None:
            return _triple(self.position_m)
        if self.entering:
            return _entry_m(detector, particles[0].direction, rng)
        geometry = detector.geometry
        shape = detector.inner.shape if detector.inner else geometry.shape
        sensors_m = geometry.positions_m()
        # In open water the instrumented volume is the sensors' own, which is less than the shape.
        extent_m = np.maximum(np.abs(sensors_m).max(axis=0), float(geometry.spacing_m))
        instrumented = 1.0 if shape.walled else np.minimum(extent_m / shape.half_size_m(), 1)
        in_box_m = shape.half_size_m() * rng.uniform(-1, 1, (_CANDIDATES, 3))
        candidates_m = in_box_m[shape.depth_m(in_box_m) > 0] * instrumented * self.fiducial

        leaves = np.zeros(len(candidates_m), bool)
        for particle in particles if self.contained else ():
            length_m = reach_m(particle) / detector.target.density_g_per_cm3
            track_m = detector.frame.direction_to_tank(length_m * np.array(particle.direction))
            leaves |= shape.depth_m((candidates_m + track_m) / instrumented) <= 0

        for vertex_m in candidates_m[np.argsort(leaves, kind="stable")]:  # Contained ones first.
            if geometry.clearances_m(vertex_m).min() > 0:
                return _triple(detector.frame.point_to_user(vertex_m))
        raise InputError(
            "the fiducial volume lies inside a sensor; give a vertex, or a larger fiducial scale"
        )


def _entry_m(detector: Detector, direction: Triple, rng: np.random.Generator) -> Triple:
    """Where a random line of that direction comes into the detector."""
    shape, way = detector.geometry.shape, detector.frame.direction_to_tank(direction)
    radius_m = np.linalg.norm(shape.half_size_m())
    points_m = radius_m * rng.uniform(-1, 1, (256, 2)) @ axes_along(way)[1:]
    enters_m, leaves_m = np.asarray(shape.span(Vec.of(points_m), Vec.of(way)), float)
    first = np.argmax(leaves_m - enters_m > 2 * _INSET_M)
    entry_m = points_m[first] + (enters_m[first] + _INSET_M) * way
    return _triple(detector.frame.point_to_user(entry_m))


def isotropic(rng: np.random.Generator) -> np.ndarray:
    """A random unit vector."""
    direction = rng.standard_normal(3)
    return direction / np.linalg.norm(direction)


def reach_m(particle: Particle) -> float:
    """The distance in water within which a mean particle makes 99 % of its light.

    A hadron is taken to go as far as a muon.
    """
    one = SPECIES.get(particle.kind)
    emitter = None if one is None or one.is_hadron else one.emitter
    return float(np.exp(np.interp(np.log(particle.energy_mev), *_log_reaches(emitter or "mu"))))


@functools.cache
def _log_reaches(name: str) -> tuple[np.ndarray, np.ndarray]:
    """A table of the logarithms of the energy and of the reach, for a shipped emitter."""
    emitter = load_emitter(name)
    energies_mev = np.geomspace(*emitter.energy_range_mev, 64)
    return np.log(energies_mev), np.log(_last_slice_m(emitter, energies_mev))


@jax.jit
@functools.partial(jax.vmap, in_axes=(None, 0))
def _last_slice_m(emitter: Emitter, energy_mev: jax.Array) -> jax.Array:
    return emitter.conversion_m(energy_mev) + emitter.average(energy_mev).centre_m[-1]


def _three(values: Any, what: str) -> np.ndarray:
    """The values as an array, or an error about `what` unless they are three finite numbers."""
    numbers = np.asarray(values, float)
    if numbers.shape != (3,) or not np.isfinite(numbers).all():
        raise InputError(f"{what} {values}: give three finite numbers")
    return numbers


def _triple(values: Any) -> Triple:
    x, y, z = map(float, values)
    return x, y, z
