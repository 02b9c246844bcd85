"""A detector and its emitters with all that track fits need of them, worked out once."""

from collections.abc import Mapping

import jax
import numpy as np

from lumigrad.detector.model import Detector
from lumigrad.emission.tables import Emitter
from lumigrad.emission.track import TrackSource
from lumigrad.geometry.vector import Vec, single
from lumigrad.optics.medium import LIGHT_M_PER_NS
from lumigrad.tracking.direct import DirectModel, photons_of
from lumigrad.tracking.hypothesis import CONVERSION, Hypothesis
from lumigrad.tracking.likelihood import Background
from lumigrad.tracking.observed import Observed
from lumigrad.transport.indirect import IndirectLight, indirect_tracing
from lumigrad.transport.quadrature import Targets, first_light_ns
from lumigrad.transport.sightlines import sightlines_of
from lumigrad.transport.visibility import visibility


class Apparatus(DirectModel):
    """The direct light on the detector's own sensors, and the indirect light too."""

    def __init__(
        self,
        detector: Detector,
        emitters: Mapping[str, Emitter],
        seed: int = 0,
        plain: bool = False,
    ) -> None:
        geometry = detector.geometry
        self._seen = visibility(geometry)
        grain = Vec(*self._seen.grain.T)
        targets = Targets(
            geometry.centre,
            geometry.facing,
            grain,
            geometry.radius_m,
            detector.sensors.live_efficiency(),
        )
        super().__init__(detector, emitters, targets, sightlines_of(detector, self._seen))
        self.plain = plain
        """Whether tracks are always the average ones, with seven parameters."""
        self.key = jax.random.key(seed)
        self.indirect_light = IndirectLight(detector, indirect_tracing(detector))
        self._shuffle = np.random.default_rng(seed).permutation(len(geometry))

    def shuffled(self, observed: Observed) -> np.ndarray:
        """The rows of the usable sensors in a fixed random order, so that the first few stand for
        all.
        """
        return self._shuffle[observed.usable[self._shuffle]]

    def varied(self, detector: Detector) -> "Apparatus":
        """The same for a detector with slightly different optics.

        Pass that detector to `indirect` too.
        """
        other = self.with_gain(detector.sensors.live_efficiency())
        other.sightlines = sightlines_of(detector, self._seen)
        return other

    def indirect(
        self,
        hypothesis: Hypothesis,
        observed: Observed,
        round_: int = 0,
        varied: Detector | None = None,
    ) -> Background:
        """The scattered and reflected light on every sensor, per photon emitted.

        Each round has other rays.
        """
        total, lit = np.zeros((3, len(self.position_m))), observed.lit
        tracks = [
            nodes for nodes, _ in self.nodes(hypothesis, self.forms(hypothesis, fluctuating=False))
        ]
        for number, (track, nodes) in enumerate(zip(hypothesis.tracks, tracks, strict=True)):
            ahead_m = track.own[CONVERSION]
            start_m, start_ns = (
                hypothesis.vertex_m + ahead_m * track.direction,
                hypothesis.t0_ns + ahead_m / LIGHT_M_PER_NS,
            )
            energy_mev, emitter = single(track.energy_mev), self.emitters[track.kind]
            source = TrackSource(
                energy_mev, single(start_m), single(track.direction), single(start_ns), emitter
            )
            first_ns = np.asarray(first_light_ns(nodes[0], self._targets, self.sightlines), float)
            afterglow = self.indirect_light.trace(
                source, first_ns, _fold(self.key, 16 * round_ + number), varied
            )
            spread_ns = float(self.detector.sensors.transit_spread_ns)
            total[0] += afterglow.charge_pe
            total[1:, lit] += self.indirect_light.arrivals(
                afterglow, lit, observed.time_ns[lit], spread_ns
            )
        return Background(*total / max(sum(map(photons_of, tracks)), 1.0))


_fold = jax.jit(jax.random.fold_in)
