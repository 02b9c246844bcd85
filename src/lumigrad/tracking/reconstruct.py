"""From hits to tracks."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from threading import Lock

from lumigrad.detector.model import Detector
from lumigrad.emission.emitter import load_emitter
from lumigrad.emission.tables import Emitter
from lumigrad.errors import InputError, unknown
from lumigrad.jax_modes import usual_modes
from lumigrad.likelihoods.model import LightModel
from lumigrad.likelihoods.observed import Observed, observe
from lumigrad.particles import EMITTING
from lumigrad.sensors.hits import Hits
from lumigrad.tracking.checks.event import checked_summary, with_values
from lumigrad.tracking.checks.values import Values
from lumigrad.tracking.rays.fit import RAYS, RayFit
from lumigrad.tracking.results.fits import EventFit
from lumigrad.tracking.results.systematics import with_calibration_error
from lumigrad.tracking.seeds.point import bright_point
from lumigrad.tracking.stages.kinks import add_kink
from lumigrad.tracking.stages.rings import MOST_TRACKS, add_rings
from lumigrad.tracking.stages.single import approach, locate, or_leaving, polish, relocate
from lumigrad.tracking.stages.stage import Fit, fitted_light, loss_of
from lumigrad.tracking.tuning import WORST_GOODNESS, shower_penalty

METHODS = ("quadrature", "rays")
MODELS = ("fluctuating", "plain")
AUTO = ("mu", "e")
"""What `auto` tries for a single track. `log_ratio_mu_e` compares the two."""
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

    @usual_modes()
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
        _require_choice("particle", particle, (*EMITTING, "auto"))
        _require_choice("method", method, METHODS)
        _require_choice("model", model, MODELS)
        if tracks != "auto" and tracks not in range(1, MOST_TRACKS + 1):
            raise InputError(
                f"cannot fit {tracks!r} tracks; give a number from 1 to {MOST_TRACKS}, or auto"
            )
        if method == "rays" and (tracks != 1 or kink or variations):
            raise InputError(
                "the ray method fits one straight track and no calibration error; "
                "use the quadrature method"
            )
        if method != "rays" and rays is not None:
            raise InputError(
                "a number of rays is a setting of the ray method; "
                "choose that method, or leave it out"
            )
        if kink and tracks != 1:
            raise InputError("a kink is fitted on a single track; ask for 1 track")
        if not 0 <= seed < 2**32:
            raise InputError(f"seed {seed} is out of range; give a number from 0 to {2**32 - 1}")
        self._detector = detector
        self._variations = tuple(variations)
        self._kink = kink
        self._plain = model == "plain"
        self._seed = seed
        self._count = None if tracks == "auto" else int(tracks)
        self._first_kinds = AUTO if particle == "auto" else (particle,)
        self._kinds = EMITTING if particle == "auto" and tracks != 1 else self._first_kinds
        self._emitters = _load_emitters(self._kinds, emitters or {}, detector)
        self._setting_up = Lock()
        self._by_rays = RayFit(detector, self._emitters, rays or RAYS) if method == "rays" else None

    @usual_modes()
    def __call__(self, hits: Hits) -> EventFit:
        values = Values.of(hits, self._detector.sensors.response)
        return with_values(self._fit(observe(hits, self._detector), values), values)

    def _fit(self, observed: Observed, values: Values) -> EventFit:
        if len(observed.lit) < FEWEST_HITS:
            return EventFit("too_few_hits")
        if values.equal_times:
            return EventFit("equal_times")
        with self._setting_up:
            model = self._model
        if self._by_rays:
            result, losses = self._by_rays(model, observed)
        else:
            result, losses = self._by_quadrature(model, observed)
        if result is None:
            return EventFit("no_minimum")
        if result.tracks and self._first_kinds == AUTO:
            return replace(result, log_ratio_mu_e=losses["e"] - losses["mu"])
        return result

    @cached_property
    def _model(self) -> LightModel:
        return LightModel(self._detector, self._emitters, self._seed, self._plain)

    @cached_property
    def _varied(self) -> list[LightModel]:
        """The detector's own model, and then that of each variation."""
        return [self._model.varied(one) for one in (self._detector, *self._variations)]

    def _by_quadrature(
        self, model: LightModel, observed: Observed
    ) -> tuple[EventFit | None, dict[str, float]]:
        """The result if there is one, and the loss of each kind of single track."""
        frame, point = self._detector.frame, bright_point(model, observed)

        def finished(rough: Fit) -> Fit:
            near = approach(model, observed, rough)
            return or_leaving(model, observed, polish(model, observed, near))

        def retried(poor: Fit) -> Fit:
            return min(poor, finished(relocate(model, observed, point, poor)), key=loss_of)

        def penalised(fit: Fit) -> float:
            return fit.loss + shower_penalty(fit.hypothesis.tracks[0].kind, len(observed.lit))

        def result_of(fit: Fit) -> EventFit:
            return checked_summary(model, observed, fit, fitted_light(model, observed, fit), frame)

        singles = {
            kind: finished(locate(model, observed, point, kind)) for kind in self._first_kinds
        }
        fit = min(singles.values(), key=penalised)
        if not math.isfinite(fit.loss):
            return None, {}
        if self._kink:
            fit = add_kink(model, observed, fit)
        elif self._count != 1:
            fit = add_rings(model, observed, fit, self._kinds, self._count)
        result = result_of(fit)
        if self._count == 1 and not self._kink and not result.goodness < WORST_GOODNESS:
            singles = {kind: retried(one) for kind, one in singles.items()}
            fit = min(singles.values(), key=penalised)
            result = result_of(fit)
        if result.tracks and self._variations:
            nominal, *varied = self._varied
            result = with_calibration_error(result, nominal, varied, observed, fit, frame)
        return result, {kind: penalised(one) for kind, one in singles.items()}


def _require_choice(what: str, found: str, choices: Sequence[str]) -> None:
    if found not in choices:
        raise unknown(what, found, choices)


def _load_emitters(
    kinds: tuple[str, ...], chosen: Mapping[str, Emitter | str | Path], detector: Detector
) -> dict[str, Emitter]:
    for kind in chosen:
        if kind not in EMITTING:
            raise unknown("particle", kind, EMITTING, "emitters")
    emitters = {}
    for kind in kinds:
        emitter = chosen.get(kind, kind)
        emitter = emitter if isinstance(emitter, Emitter) else load_emitter(emitter)
        if emitter.particle != kind:
            raise InputError(
                f"the emitter given for {kind} is one for {emitter.particle}; "
                f"give one built for {kind}"
            )
        emitters[kind] = emitter.for_medium(detector.medium)
    return emitters
