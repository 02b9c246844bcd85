"""All the light of a hypothesis on a detector's sensors: direct, scattered and reflected."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from lumigrad.detector.model import Detector
from lumigrad.emission.tables import Emitter
from lumigrad.emission.track import TrackSource
from lumigrad.geometry.vector import single
from lumigrad.likelihoods.direct import DirectModel
from lumigrad.likelihoods.hypothesis import Hypothesis, Shared, Track
from lumigrad.likelihoods.loss import total_light
from lumigrad.likelihoods.nodes import (
    TrackNodes,
)
from lumigrad.likelihoods.observed import Observed
from lumigrad.programs import program
from lumigrad.sensors.response import ArrivalCounts
from lumigrad.transport.indirect import IndirectLight, IndirectTracer
from lumigrad.transport.planning import indirect_tracing
from lumigrad.transport.quadrature import Spheres, Targets, first_light_ns
from lumigrad.transport.tables import Tables, tabulate
from lumigrad.transport.visibility import visibility


class LightModel(DirectModel):
    """The direct light on the detector's own sensors, and the indirect light too."""

    def __init__(
        self,
        detector: Detector,
        emitters: Mapping[str, Emitter],
        seed: int = 0,
        plain: bool = False,
    ) -> None:
        detector.require_one_volume("the light of tracks")
        seen = visibility(detector)
        super().__init__(detector, emitters, Targets.of(detector, seen), tabulate(detector, seen))
        self.plain = plain
        """Whether tracks are always the average ones, with seven parameters."""
        self.key = jax.random.key(seed)
        self._seed = seed
        self.tracer = IndirectTracer.of(detector.geometry, indirect_tracing(detector))
        self.neighbours = np.asarray(self.tracer.neighbours, np.intp)
        self._rows = np.arange(len(detector.geometry), dtype=np.int32)
        self._shuffle = np.random.default_rng(seed).permutation(len(detector.geometry))

    def compile_rays(self, kind: str) -> None:
        """Trace any light. On a thread of its own, this spares a first fit its longest wait."""
        emitter = self.emitters[kind]
        any_track = Hypothesis(Shared(), (Track.along(emitter, np.array([0.0, 0.0, 1.0]), 100.0),))
        first_ns = np.zeros(len(self._rows), np.float32)
        source = source_of(any_track, 0, self.emitters)
        light = _traced(self.tracer, self.detector, source, first_ns, np.zeros(2, np.uint32))
        self.arrivals(light.scaled(1), self._rows, first_ns)

    def shuffled(self, observed: Observed) -> np.ndarray:
        """The usable rows in a fixed random order, so that the first few stand for all."""
        return self._shuffle[observed.usable[self._shuffle]]

    def traced(self, hypothesis: Hypothesis, draw: int = 0) -> list[IndirectLight]:
        """Each track's scattered and reflected light, per photon that all of them emit.

        Each `draw` has other rays.
        """
        emissions = self.emissions(hypothesis)
        photons = max(self.emitted(hypothesis, emissions)[0].sum(), 1.0)
        lights = []
        for number, track in enumerate(self.nodes(hypothesis, emissions)):
            shining = self.shining_share(hypothesis.tracks[number])
            share = min(shining, float(emissions[number].covered))
            source = source_of(hypothesis, number, self.emitters, share)
            seeds = np.array([self._seed, 16 * draw + number], np.uint32)
            first_ns = self.first_ns(track)
            light = _traced(self.tracer, self.detector, source, first_ns, seeds)
            lights.append(light.scaled(1 / photons))
        return lights

    def first_ns(self, track: TrackNodes) -> np.ndarray:
        """When a track's light could first reach each sensor."""
        return np.asarray(_first_ns(track, self._device_targets.spheres, self.tables))

    def at_hits(self, lights: list[IndirectLight], observed: Observed) -> ArrivalCounts:
        """The sum of such light, at the time of each hit."""
        parts = (self.arrivals(light, self._rows, observed.time_ns) for light in lights)
        return total_light(*parts)

    def arrivals(self, light: IndirectLight, row: np.ndarray, time_ns: np.ndarray) -> ArrivalCounts:
        """Such light on as many rows as there are sensors, each at its own time."""
        response = self.detector.sensors.response
        counts = self.tracer.arrivals(light, single(time_ns), response, row)
        return ArrivalCounts(*map(np.asarray, counts))

    def indirect(self, hypothesis: Hypothesis, observed: Observed, draw: int = 0) -> ArrivalCounts:
        """The `traced` light `at_hits`."""
        return self.at_hits(self.traced(hypothesis, draw), observed)


def source_of(
    hypothesis: Hypothesis, number: int, emitters: Mapping[str, Emitter], share: float = 1.0
) -> TrackSource:
    """The average light of one of the tracks, as rays."""
    track = hypothesis.tracks[number]
    start = hypothesis.with_tracks(track).advanced(track.own.conversion_m).shared
    return TrackSource(
        energy_mev=single(track.energy_mev),
        position_m=single(start.vertex_m),
        direction=single(track.direction),
        t0_ns=single(start.t0_ns),
        share=single(share),
        emitter=emitters[track.kind],
    )


@program
def _first_ns(track: TrackNodes, spheres: Spheres, tables: Tables) -> jax.Array:
    return first_light_ns(track.nodes[0], spheres, tables)


@program
def _traced(
    tracer: IndirectTracer,
    detector: Detector,
    source: TrackSource,
    first_ns: Any,
    seeds: np.ndarray,
) -> IndirectLight:
    key = jax.random.fold_in(jax.random.key(seeds[0]), seeds[1])
    return tracer.light(detector, None, source, first_ns, key)
