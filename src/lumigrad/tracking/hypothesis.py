"""Tracks from one vertex, as a vector of parameters, and the quadrature nodes that they give."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lumigrad.emission.profile import SHARES, SHIFT_MODES, TILT_MODES, Profile
from lumigrad.emission.scintillation import scintillation_photons
from lumigrad.emission.tables import Emitter
from lumigrad.errors import unknown
from lumigrad.geometry.frame import Frame
from lumigrad.geometry.shapes import Shape
from lumigrad.geometry.vector import Vec, axes_along
from lumigrad.optics.medium import LIGHT_M_PER_NS, Scintillator
from lumigrad.particles import Particle
from lumigrad.transport.quadrature import Nodes

VERTEX, T0, HAZE, WALK, SHARED = slice(0, 3), 3, 4, 5, 6
"""The parameters that all tracks share come first. Then each track has:"""
LOG_ENERGY, TURN, CONVERSION = 0, slice(1, 3), 3
TILTS = slice(4, 4 + 2 * TILT_MODES)
SHIFTS = slice(TILTS.stop, TILTS.stop + SHIFT_MODES)
KINK_AT, KINK_TURN = SHIFTS.stop, slice(SHIFTS.stop + 1, SHIFTS.stop + 3)
PER_TRACK = KINK_TURN.stop


@dataclass(frozen=True, eq=False)
class Track:
    """In the tank's frame.

    `TURN` and the fluctuations count along the second and third of its `axes`.
    """

    kind: str
    axes: np.ndarray
    """Rows: a direction near the track's, and two across it."""
    own: np.ndarray
    """Its PER_TRACK parameters."""
    kinked: bool = False

    @staticmethod
    def along(kind: str, direction: np.ndarray, energy_mev: float) -> "Track":
        own = np.zeros(PER_TRACK)
        own[LOG_ENERGY] = np.log(energy_mev)
        return Track(kind, axes_along(direction), own)

    @property
    def energy_mev(self) -> float:
        return float(np.exp(self.own[LOG_ENERGY]))

    @property
    def direction(self) -> np.ndarray:
        direction = self.axes[0] + self.own[TURN] @ self.axes[1:]
        return direction / np.linalg.norm(direction)

    def having(self, place: int | slice, value: float | np.ndarray) -> "Track":
        own = self.own.copy()
        own[place] = value
        return replace(self, own=own)

    def rebased(self) -> "Track":
        """The same track, with its axes turned onto its direction."""
        return replace(self.having(TURN, 0), axes=axes_along(self.direction, self.axes[1]))


@dataclass(frozen=True, eq=False)
class Hypothesis:
    vertex_m: np.ndarray
    t0_ns: float
    tracks: tuple[Track, ...]
    haze: float = 0.0
    """The logarithm of a factor on the indirect light, which a real detector never has quite as
    described.
    """
    walk_ns: float = 0.0
    """How much later than expected real electronics stamp a hit, for each factor of e in its
    charge.
    """

    def vector(self) -> np.ndarray:
        return np.concatenate(
            [
                self.vertex_m,
                [self.t0_ns, self.haze, self.walk_ns],
                *(track.own for track in self.tracks),
            ]
        )

    def at(self, vector: np.ndarray) -> "Hypothesis":
        owns = vector[SHARED:].reshape(-1, PER_TRACK)
        tracks = tuple(
            replace(track, own=own) for track, own in zip(self.tracks, owns, strict=True)
        )
        return Hypothesis(
            vector[VERTEX], float(vector[T0]), tracks, float(vector[HAZE]), float(vector[WALK])
        )

    def rebased(self) -> "Hypothesis":
        return replace(self, tracks=tuple(track.rebased() for track in self.tracks))


def as_hypothesis(
    particles: Sequence[Particle], emitters: Mapping[str, Emitter], frame: Frame, origin_ns: float
) -> Hypothesis:
    """Unbent tracks from the first vertex.

    A gamma converts at its mean distance; an unknown time is the origin.
    """
    tracks = []
    for particle in particles:
        if particle.kind not in emitters:
            raise unknown("particle", particle.kind, emitters)
        emitter = emitters[particle.kind]
        energy_mev = float(np.clip(particle.energy_mev, *emitter.energy_range_mev))
        track = Track.along(particle.kind, frame.direction_to_tank(particle.direction), energy_mev)
        tracks.append(track.having(CONVERSION, float(emitter.conversion_m(energy_mev))))
    t0_ns = float(np.nan_to_num(particles[0].t0_ns - origin_ns))
    return Hypothesis(frame.point_to_tank(particles[0].position_m), t0_ns, tuple(tracks))


class Shaping(NamedTuple):
    """A track's profile at one energy, and its slope in the logarithm of the energy."""

    log_energy: Array
    profile: Profile
    slope: Profile
    glow: Array
    """Scintillation photons in each slice of the deposit; zeros where there is none."""
    conversion_m: Array


@jax.jit
def shaping(
    emitter: Emitter, log_energy: Array, fluctuating: Array, scintillator: Scintillator | None
) -> Shaping:
    def profile_at(log_energy: Array) -> Profile:
        both = emitter.fluctuating(jnp.exp(log_energy)), emitter.average(jnp.exp(log_energy))
        return jax.tree.map(lambda yes, no: jnp.where(fluctuating, yes, no), *both)

    profile, slope = jax.jvp(profile_at, (log_energy,), (jnp.ones_like(log_energy),))
    glow = (
        jnp.zeros(len(SHARES))
        if scintillator is None
        else scintillation_photons(profile, scintillator)
    )
    return Shaping(log_energy, profile, slope, glow, emitter.conversion_m(jnp.exp(log_energy)))


def track_nodes(
    parameters: Array, axes: Array, kinked: Array, form: Shaping, shape: Shape, glows: bool
) -> tuple[Nodes, ...]:
    """The Cherenkov nodes of one track, and then its scintillation nodes if it `glows`.

    `parameters` are the shared ones and the track's own. Yields and lengths follow the energy as
    local power laws.
    """
    own, profile, slope = parameters[SHARED:], form.profile, form.slope
    step = own[LOG_ENERGY] - form.log_energy
    stretch = jnp.exp(step * slope.centre_m.sum() / profile.centre_m.sum())
    axis = (
        Vec.of(axes[0]) + Vec.of(axes[1]) * own[TURN][0] + Vec.of(axes[2]) * own[TURN][1]
    ).unit()

    def across(amounts: Array) -> Vec:
        offset = Vec.of(axes[1]) * amounts[0] + Vec.of(axes[2]) * amounts[1]
        return offset - axis * offset.dot(axis)

    def modes(coefficients: Array, table: Array) -> Array:
        return jnp.matmul(coefficients, table, precision="highest")

    tilts = own[TILTS].reshape(2, TILT_MODES)
    tilt, offset = (
        across(modes(tilts, profile.tilt_modes)),
        across(modes(tilts, profile.offset_modes)),
    )
    # Shifts act on the logarithm of the distance: a shower can run far ahead of its mean, but not
    # behind its start.
    swell = jnp.exp(modes(own[SHIFTS], profile.shift_modes) / profile.centre_m)
    kink = jnp.where(kinked, own[KINK_TURN], 0)
    angle = jnp.sqrt(kink @ kink + 1e-12)
    bend = axis * (jnp.cos(angle) - 1) + across(kink) * (jnp.sin(angle) / angle)

    def nodes(centre_m: Array, length_m: Array, photons: Array, delay_ns: Array | float) -> Nodes:
        distance_m = centre_m * stretch * swell + own[CONVERSION]
        past_kink_m = distance_m - own[KINK_AT]
        position_m = (
            Vec.of(parameters[VERTEX])
            + axis * distance_m
            + offset
            + bend * jnp.maximum(past_kink_m, 0)
        )
        direction = (axis + tilt + bend * jnp.clip(past_kink_m / length_m + 0.5, 0, 1)).unit()
        # Only the part of a node that is inside the detector shines, from the middle of that part.
        enters_m, leaves_m = (
            jnp.clip(end, -length_m / 2, length_m / 2) for end in shape.span(position_m, direction)
        )
        middle_m, inside = (enters_m + leaves_m) / 2, jnp.maximum(leaves_m - enters_m, 0) / length_m
        time_ns = parameters[T0] + (distance_m + middle_m) / LIGHT_M_PER_NS + delay_ns
        return Nodes(position_m + direction * middle_m, direction, photons * inside, time_ns)

    photons = profile.photons * jnp.exp(step * slope.photons / profile.photons) * SHARES
    cherenkov = nodes(profile.centre_m, profile.length_m + 1e-6, photons, 0.0)
    if not glows:
        return (cherenkov,)
    deposit = (
        profile.deposit_centre_m,
        profile.deposit_length_m + 1e-6,
        form.glow * jnp.exp(step),
        profile.deposit_delay_ns,
    )
    return cherenkov, nodes(*deposit)
