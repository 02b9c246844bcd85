"""The light of a hypothesis on a detector's sensors, with all that fits need worked out once."""

import copy
from collections.abc import Mapping
from functools import lru_cache
from typing import Any, NamedTuple, Self

import jax
import numpy as np

from lumigrad.detector.model import Detector
from lumigrad.emission.profile import SHARES
from lumigrad.emission.tables import Emitter
from lumigrad.emission.track import TrackSource
from lumigrad.geometry.shapes import Shape
from lumigrad.geometry.vector import Vec, compact, single
from lumigrad.likelihoods.hypothesis import Hypothesis, Shared, Track, as_vector
from lumigrad.likelihoods.linearise import Coupled, Scene, couple
from lumigrad.likelihoods.loss import Loss, Readings, total_light
from lumigrad.likelihoods.nodes import (
    Emission,
    TrackNodes,
    emission_at,
    joined,
    nodes_and_slopes,
    photons_of,
    up_to_wall,
)
from lumigrad.likelihoods.observed import Observed, dark_per_ns
from lumigrad.likelihoods.selection import Selection, in_blocks
from lumigrad.sensors.channels import Responses
from lumigrad.sensors.response import ArrivalCounts
from lumigrad.transport.indirect import IndirectLight, IndirectTracer
from lumigrad.transport.planning import indirect_tracing
from lumigrad.transport.quadrature import Targets, first_light_ns
from lumigrad.transport.tables import Tables, tabulate
from lumigrad.transport.visibility import visibility

_joined = jax.jit(joined, static_argnames="axis")
_fold_in = jax.jit(jax.random.fold_in)


@jax.jit
def _span(shape: Shape, start_m: jax.Array, direction: jax.Array) -> tuple[jax.Array, jax.Array]:
    return shape.span(Vec.of(start_m), Vec.of(direction))


class DirectLight(NamedTuple):
    """What one track gives each sensor without scattering or reflection."""

    cherenkov_pe: np.ndarray
    scintillation_pe: np.ndarray
    first_ns: np.ndarray

    @property
    def charge_pe(self) -> np.ndarray:
        return self.cherenkov_pe + self.scintillation_pe


class DirectModel:
    """Direct light in the tank's frame. The `targets` are the sensors, or what stands for them."""

    def __init__(
        self, detector: Detector, emitters: Mapping[str, Emitter], targets: Targets, tables: Tables
    ) -> None:
        self.emitters = emitters
        self.position_m = np.column_stack(jax.tree.leaves(targets.spheres.centre_m)).astype(float)
        self._all = jax.device_put(
            in_blocks(len(self.position_m), (np.arange(len(self.position_m)), 1))
        )
        self._set_up(detector, targets, tables)

    def _set_up(self, detector: Detector, targets: Targets, tables: Tables) -> None:
        self.detector = detector.centred()
        self.tables = tables
        self.targets = jax.tree.map(compact, targets)
        self.responses = Responses(tables.responses, self.targets.spheres.type_of)
        self.charge_dispersion = np.asarray(self.responses.ask(lambda one: one.charge_dispersion()))
        self._device_targets = jax.device_put(self.targets)
        self._dark_per_ns = dark_per_ns(jax.device_get(detector.sensors))
        self._emission = lru_cache(64)(self._new_emission)

    def emission(self, track: Track, fluctuating: bool = False) -> Emission:
        """Of the whole track, at its present energy."""
        return self._emission(track.kind, float(track.own.log_energy), fluctuating)

    def _new_emission(self, kind: str, log_energy: float, fluctuating: bool) -> Emission:
        scintillator = self.detector.medium.scintillator
        return emission_at(
            self.emitters[kind], single(log_energy), np.bool_(fluctuating), scintillator
        )

    def end_m(self, shared: Shared, track: Track) -> np.ndarray:
        """Where the average track makes the last of its light."""
        return shared.vertex_m + self.length_m(track) * track.direction

    def length_m(self, track: Track) -> float:
        """How far the average track shines."""
        whole_m = float(np.asarray(self.emission(track).profile.centre_m)[-1])
        return min(whole_m, float(track.own.stops_m) or whole_m)

    def to_wall_m(self, hypothesis: Hypothesis) -> tuple[float, float]:
        """How far ahead the first track's line enters and leaves. Both are 0 if it misses."""
        line = single(hypothesis.shared.vertex_m), single(hypothesis.tracks[0].direction)
        enters_m, leaves_m = map(float, _span(self.detector.geometry.shape, *line))
        return (enters_m, leaves_m) if enters_m < leaves_m else (0.0, 0.0)

    def shining_share(self, track: Track) -> float:
        """About how much of its whole range's light a track makes before it stops."""
        if not track.own.stops_m:
            return 1.0
        profile = jax.device_get(self.emission(track).profile)
        before = (track.own.stops_m - profile.centre_m) / (profile.length_m + 1e-6) + 0.5
        return max(float(SHARES @ before.clip(0, 1)), 1e-3)

    def emissions(self, hypothesis: Hypothesis, fluctuating: bool = False) -> list[Emission]:
        """Of each track, as far as the wall. A kinked track may not go there, and stays whole."""
        vertex_m, shape = hypothesis.shared.vertex_m, self.detector.geometry.shape

        def visible(track: Track) -> Emission:
            whole = self.emission(track, fluctuating)
            if track.kinked or shape.depth_m(self.end_m(hypothesis.shared, track)) > 0:
                return whole
            return up_to_wall(whole, single(vertex_m), single(track.direction), shape)

        return list(map(visible, hypothesis.tracks))

    def nodes(self, hypothesis: Hypothesis, emissions: list[Emission]) -> list[TrackNodes]:
        shape = self.detector.geometry.shape
        return [
            nodes_and_slopes(
                single(as_vector(hypothesis.shared, track.own)), single(track.axes), emission, shape
            )
            for track, emission in zip(hypothesis.tracks, emissions, strict=True)
        ]

    def emitted(
        self, hypothesis: Hypothesis, emissions: list[Emission]
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each track's photons inside the detector, and the inside share of its Cherenkov light."""
        tracks = [
            jax.tree.map(np.asarray, track.nodes) for track in self.nodes(hypothesis, emissions)
        ]
        cherenkov = [
            float(emission.profile.photons) * self.shining_share(track)
            for track, emission in zip(hypothesis.tracks, emissions, strict=True)
        ]
        inside = np.divide([photons_of(nodes[:1]) for nodes in tracks], cherenkov)
        return np.array([photons_of(nodes) for nodes in tracks], float), inside

    def background(self, observed: Observed) -> ArrivalCounts:
        """Dark noise, and the light of any other flash."""
        dark = observed.even_light(self._dark_per_ns)
        return dark if observed.background is None else total_light(dark, observed.background)

    def direct(
        self, hypothesis: Hypothesis, emissions: list[Emission], rows: np.ndarray | None = None
    ) -> list[DirectLight]:
        """Of each track, on every sensor or on the given rows."""
        size = len(self.position_m)
        selection = self._all if rows is None else in_blocks(size, (rows, 1))

        def flat(blocks: Any) -> np.ndarray:
            return np.asarray(blocks, float).ravel()[: size if rows is None else len(rows)]

        lights = []
        for coupled in self._coupled(hypothesis, emissions, selection):
            cherenkov_pe, *scintillation_pe = map(flat, coupled.charges_pe)
            scintillation = sum(scintillation_pe, np.zeros_like(cherenkov_pe))
            lights.append(DirectLight(cherenkov_pe, scintillation, flat(coupled.first_ns)))
        return lights

    def scene(
        self,
        observed: Observed,
        selection: Selection,
        hypothesis: Hypothesis,
        emissions: list[Emission],
        indirect: ArrivalCounts,
        excess: float,
        blur: tuple[float, float] = (0.0, 0.0),
    ) -> Scene:
        """An event laid out for `linearise`, near a hypothesis."""
        couplings = [one.couplings for one in self._coupled(hypothesis, emissions, selection, blur)]
        readings = Readings(
            self.targets.spheres,
            observed.charge_pe,
            observed.time_ns,
            indirect,
            self.background(observed),
        )
        responses = self.responses.at(selection.row)
        return Scene(
            selection=selection,
            readings=jax.tree.map(lambda values: compact(values)[selection.row], readings),
            couplings=couplings[0] if len(couplings) == 1 else _joined(couplings, axis=1),
            cumulative=np.concatenate([emission.cones.cumulative for emission in emissions]),
            tables=self.tables,
            loss=Loss(responses, jax.tree.map(single, observed.gate), single(excess)),
        )

    def _coupled(
        self,
        hypothesis: Hypothesis,
        emissions: list[Emission],
        selection: Selection,
        blur: tuple[float, float] = (0.0, 0.0),
    ) -> list[Coupled]:
        return [
            couple(
                track.nodes,
                emission.cones,
                self._device_targets,
                self.tables,
                selection,
                single(blur),
            )
            for track, emission in zip(self.nodes(hypothesis, emissions), emissions, strict=True)
        ]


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
        self._seen = visibility(detector)
        super().__init__(detector, emitters, *self._quadrature(detector))
        self.plain = plain
        """Whether tracks are always the average ones, with seven parameters."""
        self.key = jax.random.key(seed)
        self.tracer = IndirectTracer.of(detector.geometry, indirect_tracing(detector))
        self.neighbours = np.asarray(self.tracer.neighbours, np.intp)
        self._guide: Detector | None = None
        self._shuffle = np.random.default_rng(seed).permutation(len(detector.geometry))

    def varied(self, detector: Detector) -> Self:
        """The model of a similar detector. Its rays take the same paths for any such detector."""
        other = copy.copy(self)
        other._set_up(detector, *self._quadrature(detector))
        other._guide = self.detector
        return other

    def _quadrature(self, detector: Detector) -> tuple[Targets, Tables]:
        return Targets.of(detector, self._seen), tabulate(detector, self._seen)

    def shuffled(self, observed: Observed) -> np.ndarray:
        """The usable rows in a fixed random order, so that the first few stand for all."""
        return self._shuffle[observed.usable[self._shuffle]]

    def traced(self, hypothesis: Hypothesis, draw: int = 0) -> list[IndirectLight]:
        """Each track's scattered and reflected light. Each `draw` has other rays."""
        emissions = self.emissions(hypothesis)
        lights = []
        for number, (nodes, _) in enumerate(self.nodes(hypothesis, emissions)):
            shining = self.shining_share(hypothesis.tracks[number])
            share = min(shining, float(emissions[number].covered))
            source = source_of(hypothesis, number, self.emitters, share)
            first_ns = first_light_ns(nodes[0], self._device_targets.spheres, self.tables)
            key = _fold_in(self.key, 16 * draw + number)
            lights.append(self.tracer.light(self.detector, self._guide, source, first_ns, key))
        return lights

    def indirect(self, hypothesis: Hypothesis, observed: Observed, draw: int = 0) -> ArrivalCounts:
        """That light per photon emitted, at the time of each hit."""
        time_ns, response = single(observed.time_ns), self.detector.sensors.response
        parts = [
            jax.device_get(self.tracer.arrivals(light, time_ns, response))
            for light in self.traced(hypothesis, draw)
        ]
        photons = max(self.emitted(hypothesis, self.emissions(hypothesis))[0].sum(), 1.0)
        return jax.tree.map(lambda total: total / photons, total_light(*parts))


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
