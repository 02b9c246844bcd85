"""From hits to tracks."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from threading import Lock

from lumigrad.detector.model import Detector
from lumigrad.emission.emitter import load_emitter
from lumigrad.emission.tables import PARTICLES, Emitter
from lumigrad.errors import InputError, unknown
from lumigrad.sensors.hits import Hits
from lumigrad.tracking.apparatus import Apparatus
from lumigrad.tracking.fit import Fit
from lumigrad.tracking.kinks import add_kink
from lumigrad.tracking.observed import Observed, observe
from lumigrad.tracking.rays.fit import RAYS, RayFit
from lumigrad.tracking.results.fits import EventFit
from lumigrad.tracking.rings import MOST_TRACKS, add_rings
from lumigrad.tracking.seeds import bright_point
from lumigrad.tracking.single import approach, locate, loss_of, polish, relocate
from lumigrad.tracking.summary import summarise
from lumigrad.tracking.systematics import with_calibration_error

METHODS = ("quadrature", "rays")
MODELS = ("fluctuating", "plain")
FEWEST_HITS = 10


class Reconstructor:
    """Fits events in one detector. Call it on an event's `Hits`, from any number of threads.

    `particle` is `mu`, `e`, `gamma`, or `auto` to choose by likelihood. `tracks` is a number, or
    `auto` to count the rings. `model` is `fluctuating`, or `plain` for the average track with seven
    parameters. `emitters` replaces the shipped emitter of a particle. `kink` fits one track with a
    hard scatter. `variations` are detectors that each lie one standard deviation from the
    calibrated one; they fill `calibration_err`. `rays` is for the method of that name. A result
    depends on the hits and these settings alone.
    """

    def __init__(
        self,
        detector: Detector,
        *,
        particle: str = "auto",
        tracks: int | str = 1,
        method: str = "quadrature",
        model: str = "fluctuating",
        emitters: Mapping[str, Emitter | str | Path] | None = None,
        kink: bool = False,
        variations: Sequence[Detector] = (),
        rays: int | None = None,
        seed: int = 0,
    ) -> None:
        for kind, found, choices in (
            ("particle", particle, (*PARTICLES, "auto")),
            ("method", method, METHODS),
            ("model", model, MODELS),
        ):
            if found not in choices:
                raise unknown(kind, found, choices)
        if tracks != "auto" and tracks not in range(1, MOST_TRACKS + 1):
            raise InputError(
                f"cannot fit {tracks!r} tracks; give a number from 1 to {MOST_TRACKS}, or auto"
            )
        if method == "rays" and (tracks != 1 or kink or variations):
            raise InputError(
                "the ray method fits one straight track and no calibration error; use the quadrature method"
            )
        if method != "rays" and rays is not None:
            raise InputError(
                "a number of rays is a setting of the ray method; choose that method, or leave it out"
            )
        if kink and tracks != 1:
            raise InputError("a kink is fitted on a single track; ask for 1 track")
        if not 0 <= seed < 2**32:
            raise InputError(f"seed {seed} is out of range; give a number from 0 to {2**32 - 1}")
        self._kink, self._variations = kink, tuple(variations)
        self._detector, self._plain, self._seed = detector, model == "plain", seed
        self._count = None if tracks == "auto" else int(tracks)
        self._first_kinds = ("mu", "e") if particle == "auto" else (particle,)
        self._kinds = PARTICLES if particle == "auto" and tracks != 1 else self._first_kinds
        self._emitters = _load_emitters(self._kinds, emitters or {}, detector)
        self._setting_up = Lock()
        self._ray_fit = (
            RayFit(detector, self._emitters, rays or RAYS, seed) if method == "rays" else None
        )

    def __call__(self, hits: Hits) -> EventFit:
        observed = observe(hits, self._detector)
        if len(observed.lit) < FEWEST_HITS:
            return EventFit("too_few_hits", dropped_hits=observed.dropped)
        return (
            self._ray_fit(observed, self._kinds)
            if self._ray_fit
            else self._fit(self.apparatus, observed)
        )

    @property
    def apparatus(self) -> Apparatus:
        """Internal: the set-up that plots and studies share with the fit."""
        with self._setting_up:
            return self._apparatus

    @cached_property
    def _apparatus(self) -> Apparatus:
        return Apparatus(self._detector, self._emitters, self._seed, self._plain)

    @cached_property
    def _varied(self) -> list[tuple[Apparatus, Detector]]:
        return [(self.apparatus.varied(detector), detector) for detector in self._variations]

    def _fit(self, apparatus: Apparatus, observed: Observed) -> EventFit:
        frame, point = self._detector.frame, bright_point(apparatus, observed)

        def finished(rough: Fit) -> Fit:
            return polish(apparatus, observed, approach(apparatus, observed, rough))

        singles = [finished(locate(apparatus, observed, point, kind)) for kind in self._first_kinds]
        fit = min(singles, key=loss_of)
        if not math.isfinite(fit.loss):
            return EventFit("no_minimum", dropped_hits=observed.dropped)
        if self._count != 1 or self._kink:
            fit = (
                add_kink(apparatus, observed, fit)
                if self._kink
                else add_rings(apparatus, observed, fit, self._kinds, self._count)
            )
        result = summarise(apparatus, observed, fit, frame)
        if self._count == 1 and not self._kink and not result.described:
            singles = [
                min(one, finished(relocate(apparatus, observed, point, one)), key=loss_of)
                for one in singles
            ]
            fit = min(singles, key=loss_of)
            result = summarise(apparatus, observed, fit, frame)
        if self._variations:
            result = with_calibration_error(result, apparatus, self._varied, observed, fit, frame)
        return (
            replace(result, log_ratio_mu_e=singles[1].loss - singles[0].loss)
            if len(singles) == 2
            else result
        )


def _load_emitters(
    kinds: tuple[str, ...], chosen: Mapping[str, Emitter | str | Path], detector: Detector
) -> dict[str, Emitter]:
    for kind in chosen:
        if kind not in PARTICLES:
            raise unknown("particle", kind, PARTICLES, "emitters")
    emitters = {}
    for kind in kinds:
        emitter = chosen.get(kind, kind)
        emitter = emitter if isinstance(emitter, Emitter) else load_emitter(emitter)
        if emitter.particle != kind:
            raise InputError(
                f"the emitter given for {kind} is one for {emitter.particle}; give one built for {kind}"
            )
        emitters[kind] = emitter.for_medium(detector.medium)
    return emitters
