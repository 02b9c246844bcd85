"""A detector and its emitters with all that track fits need of them, worked out once."""

import copy
from collections.abc import Mapping
from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lumigrad.detector.model import Detector
from lumigrad.emission.tables import Emitter
from lumigrad.emission.track import TrackSource
from lumigrad.geometry.shapes import Shape
from lumigrad.geometry.vector import single
from lumigrad.optics.medium import LIGHT_M_PER_NS
from lumigrad.tracking.hypothesis import CONVERSION, PER_TRACK, SHARED, Hypothesis, Shaping, shaping, track_nodes
from lumigrad.tracking.likelihood import Background, TrackNodes, couple
from lumigrad.tracking.observed import Observed
from lumigrad.tracking.selection import in_blocks
from lumigrad.tracking.tuning import sharpened
from lumigrad.transport.expected import Tracing
from lumigrad.transport.indirect import IndirectLight
from lumigrad.transport.quadrature import Cones, Targets
from lumigrad.transport.sightlines import survey_sightlines


class Forms(NamedTuple):
    """The emission of each track of a hypothesis, fixed at its present energy."""

    shapings: tuple[Shaping, ...]
    cones: tuple[Cones, ...]


class DirectLight(NamedTuple):
    """What one track gives each sensor without scattering or reflection."""

    cherenkov_pe: np.ndarray
    scintillation_pe: np.ndarray
    first_ns: np.ndarray
    photons: float
    """Emitted inside the detector."""
    inside: float
    """The share of the track's Cherenkov light that is."""

    @property
    def charge_pe(self) -> np.ndarray:
        return self.cherenkov_pe + self.scintillation_pe


class Apparatus:
    """In the tank's frame."""

    def __init__(
        self, detector: Detector, emitters: Mapping[str, Emitter], tracing: Tracing, seed: int, plain: bool
    ) -> None:
        self.detector = detector.centred()
        self.emitters = emitters
        self.plain = plain
        """Whether tracks are always the average ones, with seven parameters."""
        self.key = jax.random.key(seed)
        geometry = detector.geometry
        self.position_m = geometry.positions_m()
        self.targets = Targets(geometry.centre, geometry.facing, geometry.radius_m, detector.sensors.gain())
        self.host_targets = jax.tree.map(np.asarray, self.targets)
        self.everyone = jax.device_put(in_blocks(len(geometry), (np.arange(len(geometry)), np.ones(len(geometry)))))
        self._form = lru_cache(64)(self._make_form)
        self.glows = detector.medium.scintillator is not None
        self.sightlines = survey_sightlines(detector)
        self.indirect_light = IndirectLight(detector, tracing)
        self.shuffle = np.random.default_rng(seed).permutation(len(geometry))
        """A fixed random order of the sensors, from which subsets are taken."""

    def varied(self, detector: Detector) -> "Apparatus":
        """The same for a detector with slightly different optics. Pass that detector to `indirect` too."""
        other = copy.copy(self)
        other.sightlines = survey_sightlines(detector)
        other.targets = self.targets._replace(gain=detector.sensors.gain())
        return other

    def forms(self, hypothesis: Hypothesis, fluctuating: bool) -> Forms:
        made = [self._form(track.kind, track.energy_mev, fluctuating) for track in hypothesis.tracks]
        return Forms(*zip(*made, strict=True))

    def _make_form(self, kind: str, energy_mev: float, fluctuating: bool) -> tuple[Shaping, Cones]:
        log_energy, scintillator = single(np.log(energy_mev)), self.detector.medium.scintillator
        form = shaping(self.emitters[kind], log_energy, np.bool_(fluctuating), scintillator)
        return form, Cones.of(sharpened(form.profile))

    def nodes(self, hypothesis: Hypothesis, forms: Forms) -> list[TrackNodes]:
        """For each track, its nodes, and their derivatives in the shared parameters and its own."""
        shared, shape = hypothesis.vector()[:SHARED], self.detector.geometry.shape
        return [
            _nodes_and_slopes(
                single([*shared, *track.own]),
                single(track.axes),
                np.bool_(track.kinked),
                form,
                shape,
                self.glows,
            )
            for track, form in zip(hypothesis.tracks, forms.shapings, strict=True)
        ]

    def direct(self, hypothesis: Hypothesis, forms: Forms) -> list[DirectLight]:
        lights, size = [], len(self.position_m)
        for (nodes, _), form, cones in zip(self.nodes(hypothesis, forms), *forms, strict=True):
            _, charges, first_ns = couple(nodes, cones, self.targets, self.sightlines, self.everyone, single([1, 0]))
            cherenkov_pe, *glow_pe = np.asarray(charges, float).swapaxes(0, 1).reshape(len(nodes), -1)[:, :size]
            photons = [float(np.sum(np.asarray(kind.photons))) for kind in nodes]
            lights.append(
                DirectLight(
                    cherenkov_pe=cherenkov_pe,
                    scintillation_pe=glow_pe[0] if glow_pe else np.zeros(size),
                    first_ns=np.asarray(first_ns, float).ravel()[:size],
                    photons=sum(photons),
                    inside=photons[0] / float(form.profile.photons),
                )
            )
        return lights

    def indirect(
        self, hypothesis: Hypothesis, observed: Observed, round_: int = 0, varied: Detector | None = None
    ) -> Background:
        """The scattered and reflected light on every sensor, per photon emitted. Each round has other rays."""
        total, lit = np.zeros((3, len(self.position_m))), observed.lit
        lights = self.direct(hypothesis, self.forms(hypothesis, fluctuating=False))
        for number, (track, light) in enumerate(zip(hypothesis.tracks, lights, strict=True)):
            ahead_m = track.own[CONVERSION]
            start_m, start_ns = (
                hypothesis.vertex_m + ahead_m * track.direction,
                hypothesis.t0_ns + ahead_m / LIGHT_M_PER_NS,
            )
            energy_mev, emitter = single(track.energy_mev), self.emitters[track.kind]
            source = TrackSource(energy_mev, single(start_m), single(track.direction), single(start_ns), emitter)
            afterglow = self.indirect_light.trace(source, light.first_ns, _fold(self.key, 16 * round_ + number), varied)
            spread_ns = float(self.detector.sensors.transit_spread_ns)
            total[0] += afterglow.charge_pe
            total[1:, lit] += self.indirect_light.arrivals(afterglow, lit, observed.time_ns[lit], spread_ns)
        return Background(*total / max(sum(light.photons for light in lights), 1.0))


_fold = jax.jit(jax.random.fold_in)


@partial(jax.jit, static_argnames="glows")
def _nodes_and_slopes(parameters: Array, axes: Array, kinked: Array, form: Shaping, shape: Shape, glows: bool) -> Any:
    def along(tangent: Array) -> Any:
        return jax.jvp(lambda point: track_nodes(point, axes, kinked, form, shape, glows), (parameters,), (tangent,))

    return jax.vmap(along, out_axes=(None, -1))(jnp.eye(SHARED + PER_TRACK))
