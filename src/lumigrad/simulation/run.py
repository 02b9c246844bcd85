"""Series of events.

Event k depends on the seed and on k, and on nothing that was simulated before it.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lumigrad.detector.model import Detector
from lumigrad.emission.emitter import load_emitter
from lumigrad.errors import InputError, warn
from lumigrad.geant4.bundled import Recorded, bundled_tracks
from lumigrad.geant4.datasets import find_data
from lumigrad.geant4.session import installed, require_particle, track_seed
from lumigrad.geometry.frame import Triple
from lumigrad.jax_modes import usual_modes
from lumigrad.particles import Particle, species
from lumigrad.simulation.event import Event
from lumigrad.simulation.gun import Gun, Shot
from lumigrad.simulation.interactions import Interaction, Interactions
from lumigrad.simulation.record import Recorder, medium_at
from lumigrad.simulation.tracks import Geant4Tracks, TelescopeTracks, Track, Tracks, choose_tracks

Particles = Gun | Interactions | Particle | Sequence[Particle]
_PLAIN = ("mu", "e", "gamma")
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
    neutrino: Callable[[int], Particle | None] = lambda number: None

    @usual_modes()
    def event(self, number: int) -> Event:
        """The event of any number, whether or not it is among `numbers`."""
        event = self.recorder.event(number, self.tracks(number), _stream(self.seed, number, _LIGHT))
        return replace(event, neutrino=self.neutrino(number))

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
    particles: Particles,
    events: int | range = 1,
    seed: int = 0,
    tracks: str | Tracks = "auto",
    *,
    decays: bool | None = None,
) -> Simulation:
    """Events of a gun, of a generator's interactions, or of the same particles every time.

    With an empty list of particles, the events are readouts of noise alone.

    `tracks` is `auto`, `geant4`, `emitter`, or an `EmitterTracks` with emitters of your own. With
    `decays`, muons decay or are captured; by default they do so in interactions alone. A seed
    gives the same energies, directions and tracks in any detector. All input is checked before
    this returns.
    """
    numbers = _numbers(events, seed)
    guns = _guns(particles)
    for gun in guns:
        _require_vertex(detector, gun)
    maker = maker_for(detector, particles, tracks, decays)

    def require(particle: Particle) -> None:
        maker.require(particle.kind, particle.energy_mev, detector.target)

    if isinstance(particles, Interactions):
        particles = particles.followed(numbers, require)
        particles.warn_if_outside(numbers, detector)

    def start(number: int) -> Interaction:
        rng = _stream(seed, number, _GUN)
        if isinstance(particles, Interactions):
            return particles.placed(number, detector, rng)
        drawn = tuple(particle for gun in guns for particle in gun.draw(detector, rng))
        return Interaction(drawn, None, (0, 0, 0))

    def fire(number: int) -> list[tuple[Particle, Track]]:
        truth = start(number).particles
        seeds = (track_seed(seed, number, _TRACK, place) for place in range(len(truth)))
        media = (medium_at(detector, particle.position_m) for particle in truth)
        return [
            (particle, maker.track(particle.kind, particle.energy_mev, own_seed, medium))
            for particle, own_seed, medium in zip(truth, seeds, media, strict=True)
        ]

    simulation = Simulation(Recorder(detector), numbers, seed, maker.description, fire)
    if isinstance(particles, Interactions):
        simulation = replace(simulation, neutrino=lambda number: start(number).neutrino)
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


def maker_for(
    detector: Detector, particles: Particles, tracks: str | Tracks, decays: bool | None
) -> Tracks:
    """The maker of tracks, once it is known that it can make every shot of a gun."""
    guns, are_interactions = _guns(particles), isinstance(particles, Interactions)
    shots = [] if are_interactions else [shot.typical() for gun in guns for shot in gun.shots]
    if isinstance(tracks, str) and not guns:
        return choose_tracks("emitter")  # Noise alone needs no Geant4.
    across_m = 2 * float(np.linalg.norm(detector.geometry.shape.half_size_m()))
    if tracks == "auto" and detector.geometry.is_telescope and not decays:
        tracks = TelescopeTracks(across_m)
    if isinstance(tracks, str):
        for shot in shots if tracks != "emitter" else ():
            require_particle(shot.kind)  # Before Geant4 starts, which takes seconds.
        if decays is None and are_interactions:
            decays = tracks != "emitter" and installed() and bool(find_data().folders)
            if not decays:
                warn("muons do not decay, since that needs Geant4 and its real data sets")
        reach_m = math.inf
        if any(gun.entering for gun in guns):
            reach_m = 1.1 * across_m * detector.medium.density_g_per_cm3
        tracks = choose_tracks(tracks, bool(decays), reach_m)
    if decays and not (isinstance(tracks, Geant4Tracks) and tracks.decays):
        raise InputError("the emitters' muons cannot decay; take the tracks from geant4")
    for shot in shots:
        for energy_mev in shot.range_mev:
            if shot.kind in _PLAIN and isinstance(tracks, Geant4Tracks) and tracks.is_plain:
                load_emitter(shot.kind).require_energy(energy_mev)  # Below it, there is no light.
            tracks.require(shot.kind, energy_mev, detector.target)
    return tracks


def _guns(particles: Particles) -> list[Gun]:
    if isinstance(particles, Interactions):
        return [particles.gun()]
    given = [particles] if isinstance(particles, Gun | Particle) else particles
    return [one if isinstance(one, Gun) else _gun_of(one) for one in given]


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
