"""The direct light of a hypothesis, with all that fits need of a detector worked out once."""

from collections.abc import Mapping
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import numpy as np

from lumigrad.cache import recalled
from lumigrad.detector.model import Detector
from lumigrad.emission.profile import SHARES
from lumigrad.emission.spectra import cherenkov_angle_rad
from lumigrad.emission.tables import Emitter
from lumigrad.geometry.shapes import Shape
from lumigrad.geometry.vector import Vec, compact, single
from lumigrad.likelihoods.hypothesis import Hypothesis, Shared, Track, as_vector
from lumigrad.likelihoods.linearise import Coupled, Scene, couple
from lumigrad.likelihoods.loss import Loss, Readings, total_light
from lumigrad.likelihoods.nodes import (
    Emission,
    TrackNodes,
    emission_at,
    nodes_and_slopes,
    up_to_wall,
)
from lumigrad.likelihoods.observed import Gate, Observed, crossing_ns, dark_per_ns, ns_per_m
from lumigrad.likelihoods.selection import Selection, in_blocks
from lumigrad.programs import minor_program
from lumigrad.sensors.channels import Responses
from lumigrad.sensors.response import ArrivalCounts
from lumigrad.transport.quadrature import Targets
from lumigrad.transport.tables import Tables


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
        self._all = in_blocks((np.arange(len(self.position_m)), 1))
        self.detector = detector.centred()
        self.tables = tables
        self.targets = jax.tree.map(compact, targets)
        self.responses = Responses(tables.responses, self.targets.spheres.type_of)
        self.charge_dispersion = np.asarray(self.responses.ask(lambda one: one.charge_dispersion()))
        self._device_targets = jax.device_put(self.targets)
        self._dark_per_ns = dark_per_ns(jax.device_get(detector.sensors))
        # Fits ask these hundreds of times, and a method of an Equinox module is slow to look up.
        shape = jax.device_get(self.detector.geometry.shape)
        self.depth_m, self.walled = shape.depth_m, shape.walled
        self.half_size_m = shape.half_size_m()
        self.crossing_ns, self.ns_per_m = crossing_ns(detector), ns_per_m(detector)
        self.cone_rad = cherenkov_angle_rad(detector.medium)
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
        return [self._visible(hypothesis.shared, one, fluctuating) for one in hypothesis.tracks]

    @recalled(8)
    def _visible(self, shared: Shared, track: Track, fluctuating: bool) -> Emission:
        whole, shape = self.emission(track, fluctuating), self.detector.geometry.shape
        if track.kinked or self.depth_m(self.end_m(shared, track)) > 0:
            return whole
        return up_to_wall(whole, single(shared.vertex_m), single(track.direction), shape)

    def nodes(self, hypothesis: Hypothesis, emissions: list[Emission]) -> list[TrackNodes]:
        pairs = zip(hypothesis.tracks, emissions, strict=True)
        return [self._track_nodes(hypothesis.shared, *pair) for pair in pairs]

    @recalled(8)
    def _track_nodes(self, shared: Shared, track: Track, emission: Emission) -> TrackNodes:
        vector, shape = as_vector(shared, track.own), self.detector.geometry.shape
        return nodes_and_slopes(single(vector), single(track.axes), emission, shape)

    def emitted(
        self, hypothesis: Hypothesis, emissions: list[Emission]
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each track's photons inside the detector, and the inside share of its Cherenkov light."""
        photons = np.array([track.photons() for track in self.nodes(hypothesis, emissions)])
        cherenkov = [
            float(emission.profile.photons) * self.shining_share(track)
            for track, emission in zip(hypothesis.tracks, emissions, strict=True)
        ]
        return photons.sum(1), photons[:, 0] / cherenkov

    @recalled(4)
    def background(self, observed: Observed) -> ArrivalCounts:
        """Dark noise, and the light of any other flash."""
        dark = observed.even_light(self._dark_per_ns)
        return dark if observed.background is None else total_light(dark, observed.background)

    def direct(
        self, hypothesis: Hypothesis, emissions: list[Emission], rows: np.ndarray | None = None
    ) -> list[DirectLight]:
        """Of each track, on every sensor or on the given rows."""
        pairs = zip(self.nodes(hypothesis, emissions), emissions, strict=True)
        return [self._direct(*pair, rows) for pair in pairs]

    @recalled(8)
    def _direct(
        self, track: TrackNodes, emission: Emission, rows: np.ndarray | None
    ) -> DirectLight:
        selection = self._all if rows is None else in_blocks((rows, 1))
        size = len(self.position_m if rows is None else rows)

        def flat(*batches: Any) -> np.ndarray:
            return np.concatenate(batches, dtype=float).ravel()[:size]

        sums = [self._coupled(track, emission, batch)[1:] for batch in selection.batches()]
        (cherenkov_pe, *scintillation_pe), first_ns = jax.tree.map(flat, *sums)
        return DirectLight(cherenkov_pe, sum(scintillation_pe, np.zeros(size)), first_ns)

    def scenes(
        self,
        observed: Observed,
        selection: Selection,
        hypothesis: Hypothesis,
        emissions: list[Emission],
        indirect: ArrivalCounts,
        excess: float,
        blur: tuple[float, float] = (0.0, 0.0),
    ) -> list[Scene]:
        """An event laid out for `linearise`, near a hypothesis."""
        tracks = list(zip(self.nodes(hypothesis, emissions), emissions, strict=True))
        readings = Readings(
            self.targets.spheres,
            observed.charge_pe,
            observed.time_ns,
            indirect,
            self.background(observed),
        )
        gate = Gate(*map(single, observed.gate))

        def scene(batch: Selection) -> Scene:
            return Scene(
                selection=batch,
                readings=jax.tree.map(lambda values: compact(values.take(batch.row)), readings),
                couplings=[self._coupled(*track, batch, blur).couplings for track in tracks],
                cumulative=[emission.cones.cumulative for emission in emissions],
                decay=self.tables.decay,
                loss=Loss(self.responses.at(batch.row), gate, single(excess)),
            )

        return list(map(scene, selection.batches()))

    def _coupled(
        self,
        track: TrackNodes,
        emission: Emission,
        batch: Selection,
        blur: tuple[float, float] = (0.0, 0.0),
    ) -> Coupled:
        return couple(track, emission.cones, self._device_targets, self.tables, batch, single(blur))


@minor_program
def _span(shape: Shape, start_m: jax.Array, direction: jax.Array) -> tuple[jax.Array, jax.Array]:
    return shape.span(Vec.of(start_m), Vec.of(direction))
