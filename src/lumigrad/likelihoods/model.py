"""The light of a hypothesis on a detector's sensors, with all that fits need worked out once."""

import copy
from collections.abc import Mapping
from functools import lru_cache
from typing import Any, NamedTuple, Self

import jax
import numpy as np

from lumigrad.detector.model import Detector
from lumigrad.emission.tables import Emitter
from lumigrad.emission.track import TrackSource
from lumigrad.geometry.vector import compact, single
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
from lumigrad.transport.indirect import IndirectTracer
from lumigrad.transport.planning import indirect_tracing
from lumigrad.transport.quadrature import Targets, first_light_ns
from lumigrad.transport.tables import Tables, tabulate
from lumigrad.transport.visibility import visibility

_joined = jax.jit(joined, static_argnames="axis")
_fold_in = jax.jit(jax.random.fold_in)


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
        length_m = np.asarray(self.emission(track).profile.centre_m)[-1]
        return shared.vertex_m + length_m * track.direction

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
        cherenkov = [float(emission.profile.photons) for emission in emissions]
        inside = np.divide([photons_of(nodes[:1]) for nodes in tracks], cherenkov)
        return np.array([photons_of(nodes) for nodes in tracks], float), inside

    def dark(self, observed: Observed) -> ArrivalCounts:
        return observed.even_light(self._dark_per_ns)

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
            self.dark(observed),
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

    def indirect(self, hypothesis: Hypothesis, observed: Observed, draw: int = 0) -> ArrivalCounts:
        """The scattered and reflected light per photon emitted. Each `draw` has other rays."""
        emissions = self.emissions(hypothesis)
        time_ns, parts = single(observed.time_ns), []
        for number, (nodes, _) in enumerate(self.nodes(hypothesis, emissions)):
            source = source_of(hypothesis, number, self.emitters)
            first_ns = first_light_ns(nodes[0], self._device_targets.spheres, self.tables)
            key = _fold_in(self.key, 16 * draw + number)
            light = self.tracer.arrivals(self.detector, self._guide, source, first_ns, time_ns, key)
            parts.append(jax.tree.map(np.asarray, light))
        photons = max(self.emitted(hypothesis, emissions)[0].sum(), 1.0)
        return jax.tree.map(lambda total: total / photons, total_light(*parts))


def source_of(hypothesis: Hypothesis, number: int, emitters: Mapping[str, Emitter]) -> TrackSource:
    """The average light of one of the tracks, as rays."""
    track = hypothesis.tracks[number]
    start = hypothesis.with_tracks(track).advanced(track.own.conversion_m).shared
    return TrackSource(
        energy_mev=single(track.energy_mev),
        position_m=single(start.vertex_m),
        direction=single(track.direction),
        t0_ns=single(start.t0_ns),
        emitter=emitters[track.kind],
    )
