"""The fit of one track, from rough to exact: `locate`, `approach` and `polish`."""

from dataclasses import replace

import numpy as np

from lumigrad.likelihoods.hypothesis import Hypothesis, Shared
from lumigrad.likelihoods.model import LightModel
from lumigrad.likelihoods.observed import Observed
from lumigrad.particles import species
from lumigrad.sensors.response import ArrivalCounts
from lumigrad.tracking import tuning
from lumigrad.tracking.seeds.tracks import (
    first_guesses,
    is_muon,
    short_guesses,
    stopping_guesses,
    wide_guesses,
)
from lumigrad.tracking.stages.stage import Fit, Stage, fit_stage, loss_of

EXACT = Stage()
NEAR = Stage(steps=6, tolerance=0.5, sensors=1024, blur_rad=0.02, excess=0.04)
COARSE = Stage(8, 1.0, sensors=512, blur_rad=0.04, blur_ns=1.5, excess=0.1, fluctuating=False)
ROUGH = Stage(8, 1.5, sensors=256, blur_rad=0.15, blur_ns=4.0, excess=0.2, fluctuating=False)
GLANCE = replace(ROUGH, steps=1)


def locate(model: LightModel, observed: Observed, point: Shared, kind: str) -> Fit:
    """An average track near the answer, with no rays traced."""
    lines = first_guesses(model, observed, point, kind)
    starts = [_ranked(model, observed, line)[0] for line in lines]
    if species(kind).is_hadron:
        starts += _ranked(model, observed, short_guesses(model, observed, point, kind))[:4]
    fit = best_descent(model, observed, starts)
    if model.walled:
        shorter = stopping_guesses(model, fit.hypothesis)
        return min(fit, best_descent(model, observed, shorter), key=loss_of) if shorter else fit
    # Between strings the loss has a dip for every module passed, so the track is slid along itself.
    length_m = np.asarray(model.emission(fit.hypothesis.tracks[0]).profile.centre_m, float)[-1]
    slid = map(fit.hypothesis.advanced, length_m * np.linspace(-0.5, 0.5, 13))
    fits = (fit_stage(model, observed, start, fit.indirect, COARSE, fit) for start in slid)
    return min(fits, key=loss_of)


def relocate(model: LightModel, observed: Observed, point: Shared, poor: Fit) -> Fit:
    """As `locate`, from many more guesses, for an event that the first fit does not describe."""
    guesses = wide_guesses(model, poor.hypothesis.tracks[0], point)
    return best_descent(model, observed, _ranked(model, observed, guesses)[:5]) if guesses else poor


def finished(model: LightModel, observed: Observed, rough: Fit) -> Fit:
    """All the stages after `locate`."""
    return or_leaving(model, observed, polish(model, observed, approach(model, observed, rough)))


def approach(model: LightModel, observed: Observed, fit: Fit) -> Fit:
    """With traced indirect light and, unless the model is `plain`, the track's fluctuations.

    If the track then moves far, the light that was traced from it is stale, and the stage is
    repeated.
    """
    far_m = model.half_size_m.min() / 30
    for _ in range(4):
        start = fit.hypothesis
        traced = model.traced(start)
        fit = fit_stage(model, observed, start, model.at_hits(traced, observed), NEAR, fit)
        moved_m = np.linalg.norm(fit.hypothesis.shared.vertex_m - start.shared.vertex_m)
        cosine = start.tracks[0].direction @ fit.hypothesis.tracks[0].direction
        if moved_m < far_m and cosine > np.cos(0.05):
            break
    return replace(fit, traced=traced)


def polish(model: LightModel, observed: Observed, fit: Fit, like: Fit | None = None) -> Fit:
    """The exact stage, with the fit's own indirect light or with that of the fit that it is `like`.

    Only fits with the same indirect light have losses that differ by more than its noise.
    """
    return fit_stage(model, observed, fit.hypothesis, (like or fit).indirect, EXACT, fit)


def or_leaving(model: LightModel, observed: Observed, fit: Fit) -> Fit:
    """A muon that seems to stop beside the wall goes on through it, unless that fits clearly worse.

    The two differ only in the last of the light, and a descent does not get from one to the other.
    """
    track, *others = fit.hypothesis.tracks
    end_m = model.end_m(fit.hypothesis.shared, track)
    beside_m = min(tuning.BESIDE_WALL_M, model.half_size_m.min() / 10)
    if not is_muon(track) or abs(model.depth_m(end_m)) > beside_m:
        return fit
    faster = track.having(log_energy=track.own.log_energy + np.log(2))
    longer = fit.hypothesis.with_tracks(faster, *others)
    near = fit_stage(model, observed, longer, fit.indirect, NEAR, fit)
    leaving = polish(model, observed, near)
    return leaving if leaving.loss < fit.loss + tuning.STOPPING_PENALTY else fit


def flat_indirect(model: LightModel, observed: Observed, hypothesis: Hypothesis) -> ArrivalCounts:
    """A quarter of the charge, spread evenly. It serves until there is a track to trace from."""
    photons = model.emitted(hypothesis, model.emissions(hypothesis))[0].sum()
    size = model.targets.efficiency * model.targets.spheres.radius_m**2
    charge_pe = 0.25 * observed.charge_pe.sum() * size / size.sum() / max(photons, 1.0)
    return ArrivalCounts(charge_pe, 0.1 * charge_pe, charge_pe / model.crossing_ns)


def _ranked(model: LightModel, observed: Observed, guesses: list[Hypothesis]) -> list[Hypothesis]:
    indirect = flat_indirect(model, observed, guesses[0])
    return sorted(guesses, key=lambda one: fit_stage(model, observed, one, indirect, GLANCE).loss)


def best_descent(model: LightModel, observed: Observed, starts: list[Hypothesis]) -> Fit:
    """Every start gets a rough fit, and the better half of those a coarse one."""

    def descend(start: Hypothesis, stage: Stage, before: Fit | None = None) -> Fit:
        indirect = flat_indirect(model, observed, start)
        return fit_stage(model, observed, start, indirect, stage, before)

    roughs = sorted((descend(start, ROUGH) for start in starts), key=loss_of)
    better = roughs[: (len(roughs) + 1) // 2]
    return min((descend(rough.hypothesis, COARSE, rough) for rough in better), key=loss_of)
