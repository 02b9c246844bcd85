"""The fit of one track by rays, from an event's hits to its result."""

import math
from collections.abc import Mapping
from dataclasses import replace

import equinox as eqx
import jax
import numpy as np

from lumigrad.detector.model import Detector
from lumigrad.emission.profile import SHARES
from lumigrad.emission.tables import Emitter
from lumigrad.emission.track import TrackSource
from lumigrad.errors import InputError
from lumigrad.particles import Particle
from lumigrad.tracking.observed import Observed, ns_per_m
from lumigrad.tracking.rays.descent import Descent, descend
from lumigrad.tracking.rays.flashes import grid_flash, multilaterated_flash
from lumigrad.tracking.rays.model import ANGLES, ENERGY, Scene
from lumigrad.tracking.rays.seeds import best_start, centres_m
from lumigrad.tracking.results.fits import CONTAINED_SHARE, EventFit, TrackFit
from lumigrad.tracking.tuning import unmodelled
from lumigrad.tracking.uncertainty import direction_err_deg, relative_energy_err, vertex_errors
from lumigrad.transport.expected import MOST_RAYS
from lumigrad.transport.indirect import oversized
from lumigrad.transport.planning import suited_tracing

RAYS, STEPS = 150_000, 150
FEWEST_RAYS = 1000
_RELAXATION = 0.1


class RayFit:
    """Fits the average track of each of the `emitters`, which must suit the medium.

    Any threads may call it at once.
    """

    def __init__(
        self,
        detector: Detector,
        emitters: Mapping[str, Emitter],
        rays: int = RAYS,
        seed: int = 0,
        steps: int = STEPS,
    ) -> None:
        if not FEWEST_RAYS <= rays <= MOST_RAYS:
            raise InputError(
                f"cannot fit with {rays:,} rays; give a number from {FEWEST_RAYS:,} to {MOST_RAYS:,}"
            )
        if steps < 2:
            raise InputError(f"cannot fit in {steps} steps; give at least 2")
        self._frame, self._detector = detector.frame, _as_traced(detector.centred())
        self._emitters, self._key, self._steps = dict(emitters), jax.random.key(seed), steps
        kind, emitter = next(iter(emitters.items()))
        middling = Particle(
            kind, float(np.clip(500.0, *emitter.energy_range_mev)), (0, 0, 0), (1, 1, 1)
        )
        pilot = TrackSource.of(middling, detector.medium, emitter)
        self._tracing = suited_tracing(detector.centred(), pilot, rays, _RELAXATION)

    def __call__(self, observed: Observed, kinds: tuple[str, ...]) -> EventFit:
        """The likeliest of the `kinds` of particle."""
        by_grid = grid_flash(self._detector, observed)
        flashes = by_grid, multilaterated_flash(self._detector, observed, by_grid)
        charge_pe, time_ns = np.array([observed.charge_pe, observed.time_ns], np.float32)
        gate_ns = np.array(observed.gate_ns, np.float32)
        fits = {}
        for kind in kinds:
            scene = Scene(
                self._detector,
                self._emitters[kind],
                self._key,
                charge_pe,
                time_ns,
                observed.usable,
                gate_ns,
            )
            fits[kind] = descend(
                best_start(kind, flashes, scene, self._tracing), scene, self._tracing, self._steps
            )
        best = min(fits.values(), key=lambda fit: fit.loss)
        if not math.isfinite(best.loss):
            return EventFit("no_minimum", dropped_hits=observed.dropped)
        return EventFit(
            status="ok",
            tracks=(self._track(best, observed),),
            nll=best.loss,
            log_ratio_mu_e=fits["e"].loss - fits["mu"].loss
            if {"mu", "e"} <= fits.keys()
            else math.nan,
            dropped_hits=observed.dropped,
            history=tuple(
                (loss, self._for_user(particle, observed)) for loss, particle in best.history
            ),
        )

    def _track(self, fit: Descent, observed: Observed) -> TrackFit:
        particle, variance = fit.particle, np.diag(fit.covariance)
        along_m = np.asarray(
            centres_m(self._emitters[particle.kind], np.float32(particle.energy_mev))
        )
        depth_m = self._detector.geometry.shape.depth_m(
            particle.position_m + np.outer(along_m, particle.direction)
        )
        inside = float(SHARES @ (depth_m > 0))
        left_out = unmodelled(particle.kind, particle.energy_mev, fluctuating=False)
        position_err_m, t0_err_ns = vertex_errors(
            fit.covariance, np.array(particle.direction), left_out, self._frame
        )
        energy_err = relative_energy_err(
            variance[ENERGY] / particle.energy_mev**2, particle.kind, inside, left_out
        )
        return TrackFit(
            particle=self._for_user(particle, observed),
            energy_err_mev=energy_err * particle.energy_mev,
            position_err_m=position_err_m,
            direction_err_deg=direction_err_deg(variance[ANGLES], left_out),
            t0_err_ns=t0_err_ns,
            contained=inside >= CONTAINED_SHARE,
        )

    def _for_user(self, particle: Particle, observed: Observed) -> Particle:
        return replace(
            particle,
            position_m=tuple(self._frame.point_to_user(particle.position_m).tolist()),
            direction=tuple(self._frame.direction_to_user(particle.direction).tolist()),
            t0_ns=observed.origin_ns + particle.t0_ns,
        )


def _as_traced(detector: Detector) -> Detector:
    """With an open array's modules enlarged, and as much less efficient and later as makes up for
    it.

    The sensors' own time offsets go, since `observe` has taken them off the hits.
    """
    enlarged, factor = oversized(detector)
    # Light meets a sphere two thirds of its radius early, on average.
    early_ns = (factor - 1) * detector.geometry.radius_m * (2 / 3 * ns_per_m(detector))
    return eqx.tree_at(
        lambda d: (d.sensors.efficiency, d.sensors.time_offset_ns),
        enlarged,
        (detector.sensors.efficiency / factor**2, early_ns),
    )
