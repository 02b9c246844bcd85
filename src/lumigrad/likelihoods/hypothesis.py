"""Tracks from one vertex, in the tank's frame, and their parameters as one vector."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from lumigrad.emission.profile import SHIFT_MODES, TILT_MODES
from lumigrad.emission.tables import Emitter
from lumigrad.errors import unknown
from lumigrad.geometry.frame import Frame
from lumigrad.geometry.vector import axes_along
from lumigrad.optics.medium import LIGHT_M_PER_NS
from lumigrad.particles import Particle, species


class Shared(NamedTuple):
    """The parameters that all tracks of an event share."""

    vertex_m: Any = np.zeros(3)
    t0_ns: Any = 0.0
    log_indirect_scale: Any = 0.0
    """Of a factor on the indirect light, which a real detector never has quite as described."""
    time_walk_ns: Any = 0.0
    """Beyond that of the sensors' response."""


class Own(NamedTuple):
    """The parameters of one track. Those across it count along the second and third of its axes."""

    log_energy: Any = 0.0
    turn: Any = np.zeros(2)
    """The slopes of its direction against the first axis."""
    conversion_m: Any = 0.0
    """How far from the vertex the light of a gamma, or of a muon's hard loss, starts."""
    tilts: Any = np.zeros(2 * TILT_MODES)
    """The coefficients of `Profile.tilt_modes`, for one axis and then for the other."""
    shifts: Any = np.zeros(SHIFT_MODES)
    """Those of `Profile.shift_modes`."""
    kink_at_m: Any = 0.0
    kink_turn: Any = np.zeros(2)
    stops_m: Any = 0.0
    """Where a hadron interacts, and its light ends. At 0 it shines for its whole range."""


def _places(defaults: Any) -> tuple[Any, int]:
    """Where each field lies in a vector of them all, and that vector's size."""
    places: list[int | slice] = []
    size = 0
    for default in defaults:
        places.append(slice(size, size + len(default)) if np.ndim(default) else size)
        size += np.size(default)
    return type(defaults)(*places), size


SHARED_PLACES, SHARED_SIZE = _places(Shared())
OWN_PLACES, OWN_SIZE = _places(Own())


def named(places: Any, vector: Any) -> Any:
    """A vector's entries under their names. For NumPy or JAX arrays."""
    return type(places)(*(vector[place] for place in places))


def as_vector(shared: Shared, *owns: Own) -> np.ndarray:
    """The shared parameters, and then each track's. One number may stand for all of a field."""
    vector = np.empty(SHARED_SIZE + len(owns) * OWN_SIZE)
    for place, value in zip(SHARED_PLACES, shared, strict=True):
        vector[place] = value
    for row, own in zip(by_track(vector), owns, strict=True):
        for place, value in zip(OWN_PLACES, own, strict=True):
            row[place] = value
    return vector


def by_track(vector: np.ndarray) -> np.ndarray:
    """A view of the tracks' own entries of such a vector, with one row for each track."""
    return vector[SHARED_SIZE:].reshape(-1, OWN_SIZE)


def heading(axes: Any, turn: Any) -> Any:
    """The unit vector with the slopes `turn` against the first axis. For NumPy or JAX arrays."""
    direction = axes[0] + turn[0] * axes[1] + turn[1] * axes[2]
    return direction / (direction**2).sum() ** 0.5


@dataclass(frozen=True, eq=False)
class Track:
    kind: str
    axes: np.ndarray
    """Rows: a direction near the track's, and two across it."""
    own: Own
    kinked: bool = False
    entering: bool = False
    """Whether it comes from outside. The vertex is then held where it crosses the wall."""

    @staticmethod
    def along(emitter: Emitter, direction: np.ndarray, energy_mev: float) -> "Track":
        """A straight track within the emitter's range. A gamma converts at its mean distance."""
        energy_mev = float(np.clip(energy_mev, *emitter.energy_range_mev))
        converts = species(emitter.particle).converts
        conversion_m = float(emitter.conversion_m(energy_mev)) if converts else 0.0
        own = Own(log_energy=np.log(energy_mev), conversion_m=conversion_m)
        return Track(emitter.particle, axes_along(direction), own)

    @property
    def energy_mev(self) -> float:
        return float(np.exp(self.own.log_energy))

    @property
    def direction(self) -> np.ndarray:
        return heading(self.axes, self.own.turn)

    def having(self, **changes: Any) -> "Track":
        return replace(self, own=self.own._replace(**changes))

    def averaged(self) -> "Track":
        """The same track without its fluctuations."""
        return self.having(tilts=0.0, shifts=0.0)

    def rebased(self) -> "Track":
        """The same track, with its axes turned onto its direction."""
        return replace(self.having(turn=np.zeros(2)), axes=axes_along(self.direction, self.axes[1]))


@dataclass(frozen=True, eq=False)
class Hypothesis:
    shared: Shared
    tracks: tuple[Track, ...]

    @staticmethod
    def of(
        particles: Sequence[Particle],
        emitters: Mapping[str, Emitter],
        frame: Frame,
        origin_ns: float,
    ) -> "Hypothesis":
        """Straight tracks from the first particle's vertex. An unknown time is the origin."""
        tracks = []
        for one in particles:
            if one.kind not in emitters:
                raise unknown("particle", one.kind, emitters)
            direction = frame.direction_to_tank(one.direction)
            tracks.append(Track.along(emitters[one.kind], direction, one.energy_mev))
        t0_ns = float(np.nan_to_num(particles[0].t0_ns - origin_ns))
        return Hypothesis(
            Shared(frame.point_to_tank(particles[0].position_m), t0_ns), tuple(tracks)
        )

    def vector(self) -> np.ndarray:
        return as_vector(self.shared, *(track.own for track in self.tracks))

    def at(self, vector: np.ndarray) -> "Hypothesis":
        """The same tracks with other parameters."""
        rows = zip(self.tracks, by_track(vector), strict=True)
        tracks = tuple(replace(track, own=named(OWN_PLACES, row)) for track, row in rows)
        return Hypothesis(named(SHARED_PLACES, vector), tracks)

    def with_tracks(self, *tracks: Track) -> "Hypothesis":
        return Hypothesis(self.shared, tracks)

    def advanced(self, ahead_m: float) -> "Hypothesis":
        """With the vertex moved along the first track, at the speed of light."""
        vertex_m = self.shared.vertex_m + ahead_m * self.tracks[0].direction
        t0_ns = self.shared.t0_ns + ahead_m / LIGHT_M_PER_NS
        return Hypothesis(self.shared._replace(vertex_m=vertex_m, t0_ns=t0_ns), self.tracks)

    def particle(self, track: Track, frame: Frame, origin_ns: float) -> Particle:
        """One of its tracks, in the user's frame and clock."""
        return Particle(
            kind=track.kind,
            energy_mev=track.energy_mev,
            position_m=tuple(frame.point_to_user(self.shared.vertex_m).tolist()),
            direction=tuple(frame.direction_to_user(track.direction).tolist()),
            t0_ns=origin_ns + float(self.shared.t0_ns),
        )
