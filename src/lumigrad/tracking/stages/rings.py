"""Several tracks from one vertex: rings are added for as long as each earns its parameters."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from lumigrad.likelihoods.hypothesis import Hypothesis, Track
from lumigrad.likelihoods.model import LightModel
from lumigrad.likelihoods.observed import Observed
from lumigrad.particles import species
from lumigrad.tracking.seeds.directions import unexplained_rings
from lumigrad.tracking.seeds.tracks import new_track
from lumigrad.tracking.stages.single import COARSE, NEAR, approach, polish
from lumigrad.tracking.stages.stage import Fit, Stage, fit_stage, fitted_light, loss_of
from lumigrad.tracking.tuning import ring_penalty

MOST_TRACKS = 4
TRIAL = Stage(6, 2.0, sensors=512, blur_rad=0.06, blur_ns=2.0, excess=0.1, fluctuating=False)
_SPLIT_RAD = 0.2


def add_rings(
    model: LightModel, observed: Observed, fit: Fit, kinds: Sequence[str], count: int | None
) -> Fit:
    """Grow a fit to `count` tracks, or with None for as long as the penalised loss improves."""
    total_pe = observed.charge_pe.sum()
    while len(fit.hypothesis.tracks) < (count or MOST_TRACKS):
        start = _best_trial(model, observed, fit, kinds)
        near = fit_stage(model, observed, start, fit.indirect, NEAR, fit)
        # Most candidates are hopeless, and are dropped before any ray is traced for them.
        without = fit_stage(model, observed, fit.hypothesis, fit.indirect, replace(NEAR, steps=3))
        if not count and without.loss - near.loss < ring_penalty(total_pe) / 2:
            break
        near = _with_best_kinds(model, observed, approach(model, observed, near), kinds)
        richer = polish(model, observed, near)
        charges_pe = fitted_light(model, observed, richer).by_track.sum(1)
        faintest_share = charges_pe.min() / charges_pe.sum()
        if not count and fit.loss - richer.loss < ring_penalty(total_pe, faintest_share):
            break
        fit = richer
    return fit


def _best_trial(
    model: LightModel, observed: Observed, fit: Fit, kinds: Sequence[str]
) -> Hypothesis:
    """A rough fit with one more ring. That is a shower if allowed, whose ring is the widest."""
    kind = next((kind for kind in kinds if species(kind).showers), kinds[0])
    starts = _starts(model, observed, fit, kind)
    trials = (fit_stage(model, observed, start, fit.indirect, TRIAL) for start in starts)
    best = min(trials, key=loss_of)
    return fit_stage(model, observed, best.hypothesis, fit.indirect, COARSE).hypothesis


def _starts(model: LightModel, observed: Observed, fit: Fit, kind: str) -> list[Hypothesis]:
    """The fit's tracks without their fluctuations, and one more wherever light is unexplained."""
    found, prediction = fit.hypothesis, fitted_light(model, observed, fit)
    tracks = [track.having(tilts=0.0, shifts=0.0) for track in found.tracks]
    charges_pe = prediction.by_track.sum(1)
    brightest = tracks[np.argmax(charges_pe)]
    surplus_pe = (observed.charge_pe - prediction.charge_pe) * observed.usable
    offset_m = model.position_m - found.shared.vertex_m

    starts = []
    for direction in unexplained_rings(
        model, observed, prediction.charge_pe, found.shared.vertex_m
    ):
        is_ahead = offset_m @ direction > 0.55 * np.linalg.norm(offset_m, axis=1)
        share = np.clip(2 * surplus_pe[is_ahead].sum() / charges_pe.max(), 0.1, 3)
        added = _track_of_light(model, kind, direction, share * brightest.energy_mev)
        starts.append(found.with_tracks(*tracks, added))

    # Two rings that overlap look like one between them, so that one is also tried in two halves.
    aside = starts[0].tracks[-1].direction - brightest.direction
    aside = _SPLIT_RAD * aside / (np.linalg.norm(aside) + 1e-9)
    half_mev = _light_mev(brightest) / 2
    left = _track_of_light(model, brightest.kind, brightest.direction - aside, half_mev)
    right = _track_of_light(model, kind, brightest.direction + aside, half_mev)
    others = (track for track in tracks if track is not brightest)
    return [*starts, found.with_tracks(*others, left, right)]


def _with_best_kinds(model: LightModel, observed: Observed, fit: Fit, kinds: Sequence[str]) -> Fit:
    """Try each shower as a track and each track as a shower, and then all of them as gammas."""

    def better(fit: Fit, changes: dict[int, str]) -> Fit:
        tracks = list(fit.hypothesis.tracks)
        for number, kind in changes.items():
            if kind != (old := tracks[number]).kind:
                tracks[number] = _track_of_light(model, kind, old.direction, _light_mev(old))
        if tracks == list(fit.hypothesis.tracks):
            return fit
        rough = fit_stage(model, observed, fit.hypothesis.with_tracks(*tracks), fit.indirect, TRIAL)
        near = fit_stage(model, observed, rough.hypothesis, fit.indirect, NEAR, fit)
        return min(fit, near, key=loss_of)

    neutral = [kind for kind in kinds if species(kind).converts]
    charged = [kind for kind in kinds if kind not in neutral]
    for number, track in enumerate(fit.hypothesis.tracks):
        for kind in charged:
            if species(kind).showers != species(track.kind).showers:
                fit = better(fit, {number: kind})
    for kind in neutral:
        fit = better(fit, dict.fromkeys(range(len(fit.hypothesis.tracks)), kind))
    return fit


def _light_mev(track: Track) -> float:
    """The energy of the electron that makes as much light."""
    return max(track.energy_mev - species(track.kind).dark_mev, track.energy_mev / 8)


def _track_of_light(model: LightModel, kind: str, direction: np.ndarray, light_mev: float) -> Track:
    return new_track(model, kind, direction, light_mev + species(kind).dark_mev)
