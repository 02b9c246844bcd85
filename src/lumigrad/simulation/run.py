"""Series of events.

Event k depends on the seed and on k, and on nothing that was simulated before it.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lumigrad.detector.model import Detector
from lumigrad.errors import InputError
from lumigrad.geant4.bundled import Recorded, bundled_tracks
from lumigrad.geant4.session import require_particle, track_seed
from lumigrad.geometry.frame import Triple
from lumigrad.jax_modes import usual_modes
from lumigrad.particles import Particle, species
from lumigrad.simulation.event import Event
from lumigrad.simulation.gun import Gun, Shot
from lumigrad.simulation.record import Recorder
from lumigrad.simulation.tracks import Track, Tracks, choose_tracks

_GUN, _TRACK, _LIGHT = range(3)
"""Each event's independent streams of random numbers."""


@dataclass(frozen=True, eq=False)
class Simulation:
    """Iterate over it for its events, which are made as they are asked for."""

    recorder: Recorder
    numbers: range
    seed: int
    description: str
    """Where the tracks come from, for the output file."""
    tracks: Callable[[int], list[tuple[Particle, Track]]]
    """The particles of an event and their tracks, by the event's number."""
    close: Callable[[], None] = lambda: None
    """Stops Geant4, as finishing an iteration does. A later event starts it again."""

    @usual_modes()
    def event(self, number: int) -> Event:
        """The event of any number, whether or not it is among `numbers`."""
        tracks = self.tracks(number)
        hits, made_by = self.recorder.hits(tracks, _stream(self.seed, number, _LIGHT))
        return Event(number, hits, tuple(particle for particle, _ in tracks), made_by=made_by)

    def __iter__(self) -> Iterator[Event]:
        try:
            yield from map(self.event, self.numbers)
        finally:
            self.close()

    def __len__(self) -> int:
        return len(self.numbers)


@usual_modes()
def simulate(
    detector: Detector,
    particles: Gun | Particle | Sequence[Particle],
    events: int | range = 1,
    seed: int = 0,
    tracks: str | Tracks = "auto",
) -> Simulation:
    """Events of a gun, or of the same particles every time.

    `tracks` is `auto`, `geant4`, `emitter`, or an `EmitterTracks` with emitters of your own. A seed
    gives the same energies, directions and tracks in any detector. All input is checked before
    this returns.
    """
    numbers = _numbers(events, seed)
    given = [particles] if isinstance(particles, Gun | Particle) else particles
    guns = [one if isinstance(one, Gun) else _gun_of(one) for one in given]
    for gun in guns:
        _require_vertex(detector, gun)
    maker = _maker_for([shot for gun in guns for shot in gun.shots], tracks, detector)

    def fire(number: int) -> list[tuple[Particle, Track]]:
        rng = _stream(seed, number, _GUN)
        truth = [particle for gun in guns for particle in gun.draw(detector, rng)]
        seeds = (track_seed(seed, number, _TRACK, place) for place in range(len(truth)))
        return [
            (particle, maker.track(particle.kind, particle.energy_mev, own_seed, detector.medium))
            for particle, own_seed in zip(truth, seeds, strict=True)
        ]

    simulation = Simulation(Recorder(detector), numbers, seed, maker.description, fire)
    # A maker of tracks that the caller gave is the caller's to close.
    return simulation if maker is tracks else replace(simulation, close=maker.close)


def replay(
    detector: Detector,
    recorded: Callable[[int], Recorded],
    events: int | range,
    seed: int = 0,
    description: str = "recorded tracks",
    direction: Triple | None = None,
    **aim: Any,
) -> Simulation:
    """Events of tracks that exist already: event k is `recorded(k)`.

    Each is placed as by a `Gun` with the settings `aim`, such as `position_m`.
    """
    numbers = _numbers(events, seed)
    # Any particle will do to check the settings now.
    _require_vertex(detector, Gun.single("mu", 1.0, direction, **aim))

    def place(number: int) -> list[tuple[Particle, Track]]:
        kind, energy_mev, track = recorded(number)
        gun = Gun.single(kind, energy_mev, direction, **aim)
        return [(particle, track) for particle in gun.draw(detector, _stream(seed, number, _GUN))]

    return Simulation(Recorder(detector), numbers, seed, description, place)


def replay_bundled(
    detector: Detector, events: int | range = 5, seed: int = 0, **aim: Any
) -> Simulation:
    """The bundled Geant4 tracks in turn, each time in a new place."""
    tracks = bundled_tracks()
    description = "bundled Geant4 tracks"
    return replay(detector, lambda k: tracks[k % len(tracks)], events, seed, description, **aim)


def replay_photons(
    detector: Detector,
    photons: Any,
    kind: str,
    energy_mev: Sequence[float] | np.ndarray,
    events: int | range | None = None,
    seed: int = 0,
    **aim: Any,
) -> Simulation:
    """Events of photons that are given at birth.

    `photons[k]` has the `Photons` of a particle of `energy_mev[k]`, fired from the origin along +z.
    """
    species(kind)  # It refuses an unknown one.
    if not np.all(np.isfinite(energy_mev) & np.greater(energy_mev, 0)):
        raise InputError(
            "the photons come with a primary energy that is not above 0; give each event its energy"
        )
    numbers = _numbers(len(photons) if events is None else events, seed)
    if (last := max(numbers[0], numbers[-1])) >= min(len(photons), len(energy_mev)):
        raise InputError(
            f"event {last} is beyond the {len(photons)} events of photons given; ask for fewer"
        )

    def recorded(number: int) -> Recorded:
        return Recorded(kind, float(energy_mev[number]), photons[number])

    return replay(detector, recorded, numbers, seed, "photons given at birth", **aim)


def _maker_for(shots: Sequence[Shot], tracks: str | Tracks, detector: Detector) -> Tracks:
    """The maker of tracks, once it is known that it can make every one of the shots."""
    if isinstance(tracks, str):
        for shot in shots:
            require_particle(shot.kind)  # Before Geant4 starts, which takes seconds.
        tracks = choose_tracks(tracks)
    for shot in shots:
        for energy_mev in shot.range_mev:
            tracks.require(shot.kind, energy_mev, detector.medium)
    return tracks


def _gun_of(particle: Particle) -> Gun:
    """A gun that fires this particle every time, at a random time if it has none."""
    shot = Shot(particle.kind, particle.energy_mev, particle.direction)
    return Gun((shot,), particle.position_m, None if math.isnan(particle.t0_ns) else particle.t0_ns)


def _require_vertex(detector: Detector, gun: Gun) -> None:
    if gun.position_m is not None:
        detector.require_inside(gun.position_m, "the vertex")


def _numbers(events: int | range, seed: int) -> range:
    """The numbers of the events, once they and the seed have been checked."""
    numbers = events if isinstance(events, range) else range(events)
    if not numbers or min(numbers[0], numbers[-1]) < 0:
        raise InputError(f"cannot simulate events {events}; ask for at least one, counted from 0")
    if not 0 <= seed < 2**32:
        raise InputError(f"seed {seed}: give a whole number from 0 to {2**32 - 1}")
    return numbers


def _stream(seed: int, number: int, purpose: int) -> np.random.Generator:
    return np.random.default_rng([seed, number, purpose])
