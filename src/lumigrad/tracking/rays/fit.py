"""The fit of one track by rays, from an event's hits to its result."""

import dataclasses
import math
from collections.abc import Mapping

import numpy as np

from lumigrad.detector.model import Detector
from lumigrad.emission.tables import Emitter
from lumigrad.emission.track import TrackSource
from lumigrad.errors import InputError
from lumigrad.likelihoods.model import LightModel
from lumigrad.likelihoods.observed import Observed, ns_per_m
from lumigrad.tracking.checks.event import checked_summary
from lumigrad.tracking.rays.descent import descend
from lumigrad.tracking.rays.flashes import grid_flash, multilaterated_flash
from lumigrad.tracking.rays.light import RayEvent
from lumigrad.tracking.rays.seeds import Search
from lumigrad.tracking.results.fits import EventFit
from lumigrad.tracking.seeds.tracks import FIRST_ENERGY_MEV
from lumigrad.tracking.stages.stage import Prediction
from lumigrad.transport.expected import MOST_RAYS
from lumigrad.transport.planning import oversized, suited_tracing

RAYS = 150_000
STEPS = 150
FEWEST_RAYS = 1000
_RELAXATION = 0.1


class RayFit:
    """Fits the average track of each of the `emitters`. Any threads may call it at once."""

    def __init__(
        self,
        detector: Detector,
        emitters: Mapping[str, Emitter],
        rays: int = RAYS,
        steps: int = STEPS,
    ) -> None:
        if not FEWEST_RAYS <= rays <= MOST_RAYS:
            raise InputError(
                f"cannot fit with {rays:,} rays; "
                f"give a number from {FEWEST_RAYS:,} to {MOST_RAYS:,}"
            )
        self._frame = detector.frame
        self._detector = _as_traced(detector.centred())
        self._emitters = emitters
        self._steps = steps
        emitter = next(iter(emitters.values()))
        energy_mev = float(np.clip(FIRST_ENERGY_MEV, *emitter.energy_range_mev))
        pilot = TrackSource.ahead(energy_mev, np.full(3, 3**-0.5), 0.0, emitter)
        self._tracing = suited_tracing(detector.centred(), pilot, rays, _RELAXATION)

    def __call__(
        self, model: LightModel, observed: Observed
    ) -> tuple[EventFit | None, dict[str, float]]:
        """The likeliest particle's result if there is one, and the loss of each."""
        by_grid = grid_flash(self._detector, observed)
        by_time = multilaterated_flash(self._detector, observed, by_grid)
        fits, charges_pe = {}, {}
        for kind, emitter in self._emitters.items():
            event = RayEvent(self._detector, emitter, model.key, observed)
            start, event = Search(model, event, self._tracing).best_start(by_grid, by_time)
            fits[kind], charges_pe[kind] = descend(start, event, self._tracing, self._steps)
        losses = {kind: fit.loss for kind, fit in fits.items()}
        best = min(losses, key=losses.__getitem__)
        if not math.isfinite(losses[best]):
            return None, losses
        dark_pe = model.background(observed).charge_pe
        prediction = Prediction.of(model.responses, charges_pe[best][None], dark_pe)
        return checked_summary(model, observed, fits[best], prediction, self._frame), losses


def _as_traced(detector: Detector) -> Detector:
    """With an open array's modules enlarged, and as much less efficient and later as makes up.

    The sensors' own time offsets go, since `observe` has taken them off the hits.
    """
    geometry, factor = oversized(detector.geometry)
    # Light meets a sphere two thirds of its radius early, on average.
    early_ns = (factor - 1) * detector.geometry.radius_m * (2 / 3 * ns_per_m(detector))
    efficiency = detector.sensors.efficiency / factor**2
    sensors = dataclasses.replace(detector.sensors, efficiency=efficiency, time_offset_ns=early_ns)
    return dataclasses.replace(detector, geometry=geometry, sensors=sensors)
