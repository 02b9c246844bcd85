"""From hits to tracks."""

import math
from collections.abc import Mapping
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
from lumigrad.tracking.observed import Observed, observe
from lumigrad.tracking.result import EventFit
from lumigrad.tracking.rings import MOST_TRACKS, add_rings
from lumigrad.tracking.seeds import bright_point
from lumigrad.tracking.single import approach, locate, loss_of, polish
from lumigrad.tracking.summary import summarise
from lumigrad.transport.indirect import indirect_tracing

METHODS = ("quadrature", "rays")
MODELS = ("fluctuating", "plain")
FEWEST_HITS = 10


class Reconstructor:
    """Fits events in one detector. Call it on an event's `Hits`, from any number of threads.

    `particle` is `mu`, `e`, `gamma`, or `auto` to choose by likelihood. `tracks` is a number, or `auto` to count the
    rings. `model` is `fluctuating`, or `plain` for the average track with seven parameters. `emitters` replaces the
    shipped emitter of a particle. A result depends on the hits and these settings alone.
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
            raise InputError(f"cannot fit {tracks!r} tracks; give a number from 1 to {MOST_TRACKS}, or auto")
        if method == "rays" and tracks != 1:
            raise InputError("the ray method fits one track; give 1 track, or use the quadrature method")
        if not 0 <= seed < 2**32:
            raise InputError(f"seed {seed} is out of range; give a number from 0 to {2**32 - 1}")
        self._detector, self._method, self._plain, self._seed = detector, method, model == "plain", seed
        self._count = None if tracks == "auto" else int(tracks)
        self._first_kinds = ("mu", "e") if particle == "auto" else (particle,)
        self._kinds = PARTICLES if particle == "auto" and tracks != 1 else self._first_kinds
        self._emitters = _load_emitters(self._kinds, emitters or {}, detector)
        self._setting_up = Lock()

    def __call__(self, hits: Hits) -> EventFit:
        observed = observe(hits, self._detector)
        if len(observed.lit) < FEWEST_HITS:
            return EventFit("too_few_hits", dropped_hits=observed.dropped)
        return self._fit(self.apparatus, observed)

    @property
    def apparatus(self) -> Apparatus:
        with self._setting_up:
            return self._apparatus

    @cached_property
    def _apparatus(self) -> Apparatus:
        return Apparatus(self._detector, self._emitters, indirect_tracing(self._detector), self._seed, self._plain)

    def _fit(self, apparatus: Apparatus, observed: Observed) -> EventFit:
        point = bright_point(apparatus, observed)
        singles = [
            polish(apparatus, observed, approach(apparatus, observed, locate(apparatus, observed, point, kind)))
            for kind in self._first_kinds
        ]
        fit = min(singles, key=loss_of)
        if not math.isfinite(fit.loss):
            return EventFit("no_minimum", dropped_hits=observed.dropped)
        fit = add_rings(apparatus, observed, fit, self._kinds, self._count)
        ratio = singles[1].loss - singles[0].loss if len(singles) == 2 else math.nan
        return replace(summarise(apparatus, observed, fit, self._detector.frame), log_ratio_mu_e=ratio)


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
            raise InputError(f"the emitter given for {kind} is one for {emitter.particle}; give one built for {kind}")
        emitters[kind] = emitter.for_medium(detector.medium)
    return emitters
