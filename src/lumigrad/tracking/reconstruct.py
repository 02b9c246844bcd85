"""From hits to tracks."""

import math
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import cached_property
from itertools import combinations
from pathlib import Path
from threading import Lock
from typing import Any

from lumigrad.detector.model import Detector
from lumigrad.emission.emitter import load_emitter
from lumigrad.emission.tables import Emitter
from lumigrad.errors import InputError, unknown
from lumigrad.jax_modes import usual_modes
from lumigrad.likelihoods.event import Setting
from lumigrad.likelihoods.model import LightModel
from lumigrad.likelihoods.observed import Observed, Readout
from lumigrad.particles import EMITTING
from lumigrad.sensors.hits import Hits
from lumigrad.tracking.checks.event import checked_summary, with_values
from lumigrad.tracking.checks.values import Values
from lumigrad.tracking.choices import AUTO, PAIR, Choices, require_choice
from lumigrad.tracking.points.fit import PointFit, most_charge_pe
from lumigrad.tracking.points.flashes import other_points
from lumigrad.tracking.rays.fit import RAYS, RayFit
from lumigrad.tracking.results.fits import EventFit
from lumigrad.tracking.results.outer import with_outer_hits
from lumigrad.tracking.results.slopes import TrackSlopes, track_slopes
from lumigrad.tracking.results.systematics import CalibrationErrors
from lumigrad.tracking.stages.contest import Contest, hold_contest
from lumigrad.tracking.stages.stage import fitted_light
from lumigrad.tracking.stages.subevents import (
    DECAY_KIND,
    Flash,
    may_hide_decay,
    other_flashes,
    without_others,
)
from lumigrad.tracking.telescope.fit import KINDS as TELESCOPE_KINDS
from lumigrad.tracking.telescope.fit import TelescopeFit
from lumigrad.transport.planning import indirect_tracing

METHODS = ("quadrature", "rays")
MODELS = ("fluctuating", "plain")
FEWEST_HITS = 10


class Reconstructor:
    """Fits events in one detector. Call it on an event's `Hits`, from any number of threads.

    `particle` is `mu`, `e`, `gamma`, `pi`, `p` or `pi0`, or a list to choose from by likelihood;
    `auto` is `mu,e`. `tracks` is a number, or `auto` to count the rings. `subevents` is `first`, or
    `all` for every flash of a readout. `model` is `fluctuating`, or `plain` for the average track
    with seven parameters. `emitters` replaces the shipped emitter of a particle. `kink` fits one
    track with a hard scatter. `variations` are detectors that each lie one standard deviation from
    the calibrated one; they fill `calibration_err`. `rays` is for the method of that name. A result
    depends on the hits and these settings alone.
    """

    @usual_modes()
    def __init__(
        self,
        detector: Detector,
        *,
        particle: str | Sequence[str] = "auto",
        tracks: int | str = 1,
        method: str = "quadrature",
        model: str = "fluctuating",
        emitters: Mapping[str, Emitter | str | Path] | None = None,
        kink: bool = False,
        variations: Sequence[Detector] = (),
        rays: int | None = None,
        seed: int = 0,
        subevents: str = "first",
    ) -> None:
        self._choices = choices = Choices.of(particle, tracks, kink, subevents)
        require_choice("method", method, METHODS)
        require_choice("model", model, MODELS)
        is_simple = {*choices.kinds} <= {*AUTO, "gamma"} and not choices.all_flashes
        if method == "rays" and (tracks != 1 or kink or variations or not is_simple):
            raise InputError(
                "the ray method fits one straight track of a muon, an electron or a gamma, "
                "in one flash and with no calibration error; use the quadrature method"
            )
        if method != "rays" and rays is not None:
            raise InputError(
                "a number of rays is a setting of the ray method; "
                "choose that method, or leave it out"
            )
        if not 0 <= seed < 2**32:
            raise InputError(f"seed {seed} is out of range; give a number from 0 to {2**32 - 1}")
        self._detector = detector
        self._errors = CalibrationErrors(detector, variations) if variations else None
        self._plain = model == "plain"
        self._seed = seed
        self._in_telescope = detector.geometry.is_telescope
        is_one_track = tracks in (1, "auto") and {*choices.kinds} <= {*TELESCOPE_KINDS}
        has_extras = method == "rays" or kink or variations or emitters or choices.all_flashes
        if self._in_telescope and (has_extras or not is_one_track):
            raise InputError(
                "a telescope's event is fitted as one muon or one cascade; give the particle as "
                'mu, e or auto and no other option, or set [sensors] enlargement = "none"'
            )
        self._emitters = _load_emitters((*choices.ring_kinds, DECAY_KIND), emitters or {}, detector)
        is_usual = method == "quadrature" and not (kink or variations)
        self._tries_points = is_usual and choices.allows_point and _has_points(detector)
        if detector.inner and not self._tries_points:
            raise InputError(
                "events in [inner] are fitted as single points of scintillation; give it a "
                "scintillator, and leave the particle, the tracks and the method as they are"
            )
        self._setting_up, self._is_first = Lock(), Lock()
        self._by_rays = None
        if method == "rays":
            own = {kind: self._emitters[kind] for kind in choices.kinds}
            self._by_rays = RayFit(detector, own, rays or RAYS)

    @usual_modes()
    def __call__(self, hits: Hits) -> EventFit:
        values = Values.of(hits, self._detector.sensors.response)
        return with_values(self._fit(hits, values), values)

    def _fit(self, hits: Hits, values: Values) -> EventFit:
        readout = Readout.of(hits, self._detector)
        if self._in_telescope and not values.equal_times:
            with self._setting_up:
                fit = self._telescope_fit
            return fit(readout)
        observed = readout.main_flash(self._detector)
        if len(observed.lit) < FEWEST_HITS:
            return EventFit("too_few_hits")
        if values.equal_times:
            return EventFit("equal_times")
        if result := self._as_point(readout, observed):
            return with_outer_hits(result, hits, self._detector)
        with self._setting_up:
            model = self._model
        if self._by_rays:
            result, losses = self._by_rays(model, observed)
            pairs = combinations(losses, 2)
            ratios = {f"{one}_{other}": losses[other] - losses[one] for one, other in pairs}
            result = result and _with_ratios(result, ratios)
        else:
            result = self._by_quadrature(model, readout, observed)
        if result is None:
            return EventFit("no_minimum")
        return with_outer_hits(result, hits, self._detector)

    def _as_point(self, readout: Readout, observed: Observed) -> EventFit | None:
        """The result for an event that is a point, which in a second volume every event is."""
        if not self._tries_points:
            return None
        with self._setting_up:
            if not self._detector.inner and observed.charge_pe.sum() > self._most_point_pe:
                return None
            fit = self._point_fit
        result = fit(observed)
        if result and result.tracks and self._choices.all_flashes:
            return replace(result, subevents=other_points(fit, readout, observed, self._detector))
        return result

    @cached_property
    def _telescope_fit(self) -> TelescopeFit:
        return TelescopeFit(self._detector, self._choices.kinds)

    @cached_property
    def _most_point_pe(self) -> float:
        return most_charge_pe(self._model)

    @cached_property
    def _point_fit(self) -> PointFit:
        if self._detector.inner:
            return PointFit.of_scintillator(self._detector, self._emitters["e"])
        return PointFit.of_cherenkov(self._model, self._detector, self._choices.kinds)

    @cached_property
    def _model(self) -> LightModel:
        return LightModel(self._detector, self._emitters, self._seed, self._plain)

    @cached_property
    def _unlike_models(self) -> list[LightModel]:
        unlike = self._errors.unlike if self._errors else []
        return [LightModel(one, self._emitters, self._seed, self._plain) for one in unlike]

    @cached_property
    def _setting(self) -> Setting:
        return Setting.of(self._detector, indirect_tracing(self._detector))

    def _flashes(
        self, model: LightModel, readout: Readout, observed: Observed
    ) -> tuple[Observed, Contest, list[Flash]]:
        """The main flash without the light of any others, its fits, and those others."""
        if self._is_first.acquire(blocking=False):
            spare = ThreadPoolExecutor(1)
            spare.submit(usual_modes()(model.compile_rays), self._choices.ring_kinds[0])
            spare.shutdown(wait=False)
        contest = hold_contest(model, observed, self._choices)
        if not math.isfinite(contest.best.loss):
            return observed, contest, []
        # A decay electron in the main flash's gate has to be found, or its light would be counted.
        everywhere = self._choices.all_flashes
        others = []
        if everywhere or may_hide_decay(model, contest.best):
            others = other_flashes(model, readout, Flash(observed, contest.best), everywhere)
        if cleaned := without_others(model, observed, others):
            return cleaned, contest.refitted(model, cleaned), others
        return observed, contest, others

    def _by_quadrature(
        self, model: LightModel, readout: Readout, observed: Observed
    ) -> EventFit | None:
        observed, contest, others = self._flashes(model, readout, observed)
        if not math.isfinite(contest.best.loss):
            return None
        result = self._with_errors(model, Flash(observed, contest.best))
        result = _with_ratios(result, contest.log_ratios(observed))
        if pair := contest.rivals.get(PAIR):
            mass_mev = self._result(model, Flash(observed, pair)).mass_mev
            result = replace(result, pi0_mass_mev=mass_mev)
        subevents = (self._with_errors(model, one) for one in others if self._choices.all_flashes)
        return replace(result, subevents=tuple(one for one in subevents if one.tracks))

    def _result(self, model: LightModel, flash: Flash) -> EventFit:
        (observed, fit), frame = flash, self._detector.frame
        return checked_summary(model, observed, fit, fitted_light(model, observed, fit), frame)

    def _with_errors(self, model: LightModel, flash: Flash) -> EventFit:
        result = self._result(model, flash)
        if not (result.tracks and self._errors):
            return result
        with self._setting_up:
            others = self._unlike_models
        refits = (self._result(other, flash.refitted(other)) for other in others)
        return self._errors.added_to(result, lambda: self._slopes(model, flash, result), refits)

    def _slopes(self, model: LightModel, flash: Flash, result: EventFit) -> TrackSlopes:
        with self._setting_up:
            setting = self._setting
        particles = [track.particle for track in result.tracks]
        return track_slopes(model, setting, *flash, particles, self._detector.frame)


class Differentiator(Reconstructor):
    """Fits events as tracks, and finds how those follow the detector."""

    def __init__(self, detector: Detector, **options: Any) -> None:
        if detector.geometry.is_telescope:
            raise InputError(
                "the fits of a telescope have no gradient in the detector; "
                'set [sensors] enlargement = "none" to fit tracks by quadrature'
            )
        detector.require_one_volume("a differentiable fit")
        for name, only in {"method": "quadrature", "subevents": "first"}.items():
            if options.get(name, only) != only:
                raise InputError(f"a differentiable fit has the {name} {only!r}; leave {name} out")
        super().__init__(detector, **options)

    @usual_modes()
    def slopes(self, hits: Hits) -> TrackSlopes | None:
        """Of the main flash, or None if that has no tracks."""
        readout = Readout.of(hits, self._detector)
        observed = readout.main_flash(self._detector)
        values = Values.of(hits, self._detector.sensors.response)
        if len(observed.lit) < FEWEST_HITS or values.equal_times:
            return None
        with self._setting_up:
            model = self._model
        observed, contest, _ = self._flashes(model, readout, observed)
        if not math.isfinite(contest.best.loss):
            return None
        flash = Flash(observed, contest.best)
        result = self._result(model, flash)
        return self._slopes(model, flash, result) if result.tracks else None


def _has_points(detector: Detector) -> bool:
    """The light of a point is known in a clear tank, and in a second volume of scintillator."""
    if detector.inner:
        return detector.target.scintillator is not None
    return detector.geometry.shape.walled and detector.medium.scintillator is None


def _with_ratios(result: EventFit, log_ratios: dict[str, float]) -> EventFit:
    if not result.tracks:
        return result
    others = {pair: ratio for pair, ratio in log_ratios.items() if pair != "mu_e"}
    return replace(result, log_ratios=others, log_ratio_mu_e=log_ratios.get("mu_e", math.nan))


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
        emitters[kind] = emitter.for_medium(detector.target)
    return emitters
