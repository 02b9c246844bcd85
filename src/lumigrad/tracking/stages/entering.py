"""Muons from outside: one that is found beside the wall is put on it, and gets its hard losses."""

from dataclasses import replace

import numpy as np

from lumigrad.likelihoods.model import LightModel
from lumigrad.likelihoods.observed import Observed
from lumigrad.tracking import tuning
from lumigrad.tracking.seeds.entry import entering_guesses
from lumigrad.tracking.seeds.tracks import MEV_PER_M, new_track
from lumigrad.tracking.stages.misfit import goodness_of
from lumigrad.tracking.stages.single import (
    COARSE,
    GLANCE,
    NEAR,
    best_descent,
    finished,
    or_leaving,
    polish,
)
from lumigrad.tracking.stages.stage import Fit, fit_stage, fitted_light, loss_of

LOSS_KIND = "e"
_NEAR_ENTRY = 0.15
"""A track may have entered if the wall is less than this share of the tank's radius behind it."""
_HOPELESS = 300.0
"""A rough fit with this much more loss than its rival's is not worth finishing."""
_MOST_LOSSES = 2
_PLACES = 10
_LEAST_PATH_M = 4.0
"""A shorter muon with a shower could not be told from a shower alone."""


def starts_by_wall(model: LightModel, fit: Fit) -> bool:
    radius_m = model.half_size_m.min()
    return -model.to_wall_m(fit.hypothesis)[0] < _NEAR_ENTRY * radius_m


def as_entering(model: LightModel, observed: Observed, fit: Fit, is_poor: bool) -> Fit | None:
    """The muon from outside, unless `fit`, which starts inside, is clearly better.

    The times alone are searched for another line if `fit` is poor.
    """
    (track,) = fit.hypothesis.tracks
    trials = []
    if starts_by_wall(model, fit):
        start = fit.hypothesis.with_tracks(replace(track, entering=True))
        near = fit_stage(model, observed, start, fit.indirect, NEAR, fit)
        trials.append(or_leaving(model, observed, polish(model, observed, near)))
    if is_poor:
        rough = best_descent(model, observed, entering_guesses(model, observed, track.kind))
        if rough.loss < best_descent(model, observed, [fit.hypothesis]).loss + _HOPELESS:
            trials.append(finished(model, observed, rough))
    margin = tuning.STARTING_PENALTY_PER_HIT * len(observed.lit)
    if not any(trial.loss < fit.loss + margin for trial in trials):
        return None
    best = min((_with_hard_losses(model, observed, trial) for trial in trials), key=loss_of)
    # Where neither describes the event, it may have several rings, which have yet to be tried.
    is_clear = not is_poor or best.loss < fit.loss - margin
    return best if is_clear or goodness_of(model, observed, best) < tuning.WORST_GOODNESS else None


def _with_hard_losses(model: LightModel, observed: Observed, fit: Fit) -> Fit:
    """Each is a shower that starts on the muon's way, and towards which the muon would turn."""
    for _ in range(_MOST_LOSSES if _path_m(model, fit) > _LEAST_PATH_M else 0):
        if goodness_of(model, observed, fit) < tuning.LUMPY_GOODNESS:
            break
        richer = _with_another_loss(model, observed, fit)
        earns = fit.loss - richer.loss > tuning.ring_penalty(observed.charge_pe.sum())
        if not (earns and _path_m(model, richer) > _LEAST_PATH_M):
            break
        fit = richer
    return fit


def _path_m(model: LightModel, fit: Fit) -> float:
    return min(model.length_m(fit.hypothesis.tracks[0]), model.to_wall_m(fit.hypothesis)[1])


def _with_another_loss(model: LightModel, observed: Observed, fit: Fit) -> Fit:
    muon, *losses = (track.averaged() for track in fit.hypothesis.tracks)
    path_m = _path_m(model, fit)
    light = fitted_light(model, observed, fit)
    share = max(observed.charge_pe.sum() / light.charge_pe.sum() - 1, 0.15)
    shower = new_track(model, LOSS_KIND, muon.direction, share * MEV_PER_M * path_m)
    starts = [
        fit.hypothesis.with_tracks(muon, *losses, shower.having(conversion_m=along_m))
        for along_m in path_m * (np.arange(_PLACES) + 0.2) / _PLACES
    ]
    starts.sort(key=lambda start: fit_stage(model, observed, start, fit.indirect, GLANCE).loss)
    roughs = (fit_stage(model, observed, start, fit.indirect, COARSE, fit) for start in starts[:2])
    return finished(model, observed, min(roughs, key=loss_of))
