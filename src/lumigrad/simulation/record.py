"""From placed tracks to the hits of one event."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import jax
import numpy as np
from jax import Array
from scipy.spatial.transform import Rotation

from lumigrad.detector.model import Detector
from lumigrad.emission.energetic import Energetic, Losses
from lumigrad.emission.source import Photons, Source
from lumigrad.geant4.light import Light
from lumigrad.geant4.session import Followed
from lumigrad.geant4.steps import Steps
from lumigrad.geometry.frame import Triple
from lumigrad.geometry.vector import Vec
from lumigrad.optics.medium import Medium
from lumigrad.particles import Particle, species
from lumigrad.sensors.coincidences import coincidences
from lumigrad.sensors.hits import Hits, Pulses
from lumigrad.simulation.event import Event
from lumigrad.simulation.tracks import Track
from lumigrad.transport.flight import birth_efficiency
from lumigrad.transport.sampled import detect, detection_ceiling, photon_batches, sample_sparse

_STEP_MARGIN_M = 0.01
"""Longer than any step in water, so one that starts further outside makes no light inside."""
_MOST_PE = 5000
"""For one tube of a telescope from one particle, which keeps an EeV within memory."""


class Recorder:
    """A detector, ready to take events.

    Only the share of the photons that could be detected is ever made.
    """

    def __init__(self, detector: Detector) -> None:
        self.detector = detector
        self._lights = [Light(medium) for medium in detector.media]
        self._share = detection_ceiling(detector)

    def event(
        self, number: int, tracks: Sequence[tuple[Particle, Track]], rng: np.random.Generator
    ) -> Event:
        """Of tracks that are moved to their particles, and rolled at random about them.

        Photons that are born outside the tank are lost.
        """
        made = [Pulses.ideal(np.zeros(0, np.int64), np.zeros(0))]
        decays: list[Particle] = []
        for place, (particle, track) in enumerate(tracks):
            turn = _turn_to(particle.direction, roll_rad=rng.uniform(0, 2 * np.pi))
            if isinstance(track, Followed):
                decays += [self._decay(row, particle, turn) for row in track.decays]
                track = track.steps
            if isinstance(track, Losses):
                source = self._source(particle, track)
                for row, time_ns in sample_sparse(self.detector, source, _key(rng), _MOST_PE):
                    made.append(Pulses.ideal(row, time_ns + particle.t0_ns, place))
                continue
            for born in self._photons(particle, track, turn, rng):
                placed = replace(
                    born,
                    position_m=born.position_m @ turn + particle.position_m,
                    direction=born.direction @ turn,
                )
                arrivals = detect(self.detector, placed, _key(rng), self._share)
                made.append(Pulses.ideal(arrivals.row, arrivals.time_ns + particle.t0_ns, place))
        sensors = self.detector.sensors
        if not tracks:  # Noise alone is read out as if a clock had triggered it.
            sensors = replace(sensors, trigger=None)
        light = Pulses.joined(made)
        if self.detector.geometry.is_telescope:
            window_ns = _readout_ns(light, sensors.response.window_ns)
            sensors = replace(sensors, response=replace(sensors.response, window_ns=window_ns))
        light = Pulses.joined([light, coincidences(self.detector.geometry, sensors, rng)])
        row, charge_pe, time_ns, made_by = sensors.digitise(light, rng)
        return Event(
            number=number,
            hits=Hits(self.detector.numbering.numbers[row], charge_pe, time_ns),
            truth=tuple(replace(one, kind=species(one.kind).truth_name) for one, _ in tracks),
            made_by=made_by,
            decays=tuple(sorted(decays, key=lambda electron: electron.t0_ns)),
        )

    def _source(self, particle: Particle, losses: Losses) -> Source:
        """As far as it is inside the detector."""
        detector, frame = self.detector, self.detector.frame
        start_m, way = frame.point_to_tank(particle.position_m), particle.direction
        span_m = detector.geometry.shape.span(Vec.of(start_m), Vec.of(frame.direction_to_tank(way)))
        inside = losses.within(max(float(span_m[1]), 1e-3))
        density, efficiency = detector.medium.density_g_per_cm3, birth_efficiency(detector)
        return Energetic.of(inside, particle.position_m, way, density, efficiency)

    def _decay(self, row: np.ndarray, parent: Particle, turn: np.ndarray) -> Particle:
        """One of `Followed.decays`, where and when the placed steps have it."""
        place = row[:4] / medium_at(self.detector, parent.position_m).density_g_per_cm3
        x, y, z = (place[:3] @ turn + parent.position_m).tolist()
        dx, dy, dz = (row[5:] @ turn).tolist()
        return Particle("e", float(row[4]), (x, y, z), (dx, dy, dz), parent.t0_ns + float(place[3]))

    def _photons(
        self,
        particle: Particle,
        track: Steps | Photons | Sequence[Source],
        turn: np.ndarray,
        rng: np.random.Generator,
    ) -> Iterator[Photons]:
        """Batches of the share of a track's photons that could be detected, in its own frame."""
        medium = medium_at(self.detector, particle.position_m)
        if isinstance(track, Steps):
            density = medium.density_g_per_cm3
            steps = track.at_density(density)
            start_m = self.detector.frame.point_to_tank(steps.start_m @ turn + particle.position_m)
            inside = self.detector.geometry.shape.depth_m(start_m) > -_STEP_MARGIN_M / density
            volume = _volumes(self.detector, start_m)
            for number, light in enumerate(self._lights):
                own = steps[np.flatnonzero(inside & (volume == number))]
                yield from light.batches(own, rng, self._share)
        elif isinstance(track, Photons):
            kept = rng.random(len(track)) < self._share
            yield Photons(*(column[kept] for column in vars(track).values()))
        else:
            for source in track:
                yield from photon_batches(source, medium, _key(rng), self._share)


def _readout_ns(light: Pulses, margins_ns: tuple[float, float]) -> tuple[float, float]:
    """A telescope reads out its `window_ns` about the bulk of the light."""
    bulk_ns = np.percentile(light.time_ns, [0, 95]) if len(light.row) else np.zeros(2)
    opens_ns, closes_ns = (bulk_ns + margins_ns).tolist()
    return opens_ns, max(closes_ns, opens_ns + 1)


def medium_at(detector: Detector, position_m: Triple) -> Medium:
    """The medium at a point in the user's frame. A whole track is made in that of its start."""
    return detector.media[int(_volumes(detector, detector.frame.point_to_tank(position_m)))]


def _volumes(detector: Detector, points_m: np.ndarray) -> np.ndarray:
    """The place in `Detector.media` of each point in the tank's frame."""
    if detector.inner is None:
        return np.zeros(points_m.shape[:-1], int)
    outsets_m = np.array(detector.inner.outsets_m, float)
    return np.searchsorted(outsets_m, -detector.inner.shape.depth_m(points_m))


def _turn_to(direction: tuple[float, float, float], roll_rad: float) -> np.ndarray:
    """The rotation, for row vectors, that takes +z to a direction."""
    x, y, z = direction
    euler_rad = [np.arctan2(y, x), np.arctan2(np.hypot(x, y), z), roll_rad]
    return Rotation.from_euler("ZYZ", euler_rad).as_matrix().T


def _key(rng: np.random.Generator) -> Array:
    """A JAX key from NumPy's stream, whatever JAX's default generator is."""
    words = rng.integers(2**32, size=2, dtype=np.uint32)
    return jax.random.wrap_key_data(jax.device_put(words), impl="threefry2x32")
