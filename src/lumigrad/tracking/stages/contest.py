"""The main flash of an event: each hypothesis is fitted, and the likeliest gets more rings."""

import math
from itertools import combinations
from typing import NamedTuple

from lumigrad.likelihoods.model import LightModel
from lumigrad.likelihoods.observed import Observed
from lumigrad.particles import species
from lumigrad.tracking import tuning
from lumigrad.tracking.checks.goodness import charge_goodness
from lumigrad.tracking.choices import KINDS, PAIR, Choices
from lumigrad.tracking.seeds.point import bright_point
from lumigrad.tracking.stages.kinks import add_kink
from lumigrad.tracking.stages.rings import add_rings, as_gamma_pair, price_of_ring
from lumigrad.tracking.stages.single import (
    EXACT,
    approach,
    locate,
    locate_entering,
    or_leaving,
    polish,
    relocate,
)
from lumigrad.tracking.stages.stage import Fit, fit_stage, fitted_light, loss_of

_ENTERING = "mu"
_NEAR_ENTRY = 0.1
"""A track may have entered if the wall is less than this share of the tank's radius behind it."""


class Contest(NamedTuple):
    best: Fit
    rivals: dict[str, Fit]
    """The fit of each hypothesis on its own."""

    def log_ratios(self, observed: Observed) -> dict[str, float]:
        """Of the likelihoods of each two rivals, under a name such as `mu_e`."""
        losses = {kind: _penalised(observed, fit) for kind, fit in self.rivals.items()}
        pairs = combinations((kind for kind in KINDS if kind in losses), 2)
        return {f"{one}_{other}": losses[other] - losses[one] for one, other in pairs}

    def refitted(self, model: LightModel, observed: Observed) -> "Contest":
        """The same hypotheses on the same hits, once their background is better known."""

        def again(fit: Fit) -> Fit:
            return fit_stage(model, observed, fit.hypothesis, fit.indirect, EXACT, fit)

        rivals = {kind: again(fit) for kind, fit in self.rivals.items()}
        is_rival = self.best in self.rivals.values()
        return Contest(_winner(model, observed, rivals) if is_rival else again(self.best), rivals)


def hold_contest(model: LightModel, observed: Observed, choices: Choices) -> Contest:
    rivals = _single_tracks(model, observed, choices)
    best = _winner(model, observed, rivals)
    if not math.isfinite(best.loss):
        return Contest(best, rivals)
    if PAIR in choices.kinds:
        shower = rivals.get("e") or rivals["gamma"]
        rivals[PAIR] = as_gamma_pair(model, observed, shower)
        rivals = {kind: rivals[kind] for kind in choices.kinds}
        best = _winner(model, observed, rivals)

    first = best.hypothesis.tracks[0]
    if choices.kink:
        best = add_kink(model, observed, best)
    elif species(first.kind).is_hadron and choices.tracks in (1, None):
        scattered = add_kink(model, observed, best)
        if best.loss - scattered.loss > tuning.ring_penalty(observed.charge_pe.sum()):
            best = scattered
    if choices.tracks != 1 and not first.entering:
        best = add_rings(model, observed, best, choices.ring_kinds, choices.tracks)
    return Contest(best, rivals)


def _single_tracks(model: LightModel, observed: Observed, choices: Choices) -> dict[str, Fit]:
    """One for each kind. A pair of gammas needs a single shower to start from."""
    point = bright_point(model, observed)
    kinds = [kind for kind in choices.kinds if kind != PAIR]
    if PAIR in choices.kinds and not {"e", "gamma"} & {*kinds}:
        kinds.append("gamma")

    def finished(rough: Fit) -> Fit:
        near = approach(model, observed, rough)
        return or_leaving(model, observed, polish(model, observed, near))

    def is_poor(fit: Fit) -> bool:
        expected_pe = fitted_light(model, observed, fit).charge_pe
        return not charge_goodness(model, observed, expected_pe) < tuning.WORST_GOODNESS

    fits = {kind: finished(locate(model, observed, point, kind)) for kind in kinds}
    best = _winner(model, observed, fits)
    if not math.isfinite(best.loss):
        return fits
    needs_retry = is_poor(best)
    shape = model.detector.geometry.shape
    may_enter = _ENTERING in kinds and shape.walled and choices.tracks in (1, None)
    if may_enter and (needs_retry or _starts_by_wall(model, fits[_ENTERING])):
        entering = finished(locate_entering(model, observed, _ENTERING))
        if entering.loss < best.loss + tuning.STARTING_PENALTY:
            return fits | {_ENTERING: entering}
    if needs_retry and choices.tracks == 1 and not choices.kink:
        for kind, fit in fits.items():
            fits[kind] = min(fit, finished(relocate(model, observed, point, fit)), key=loss_of)
    return fits


def _starts_by_wall(model: LightModel, fit: Fit) -> bool:
    radius_m = model.detector.geometry.shape.half_size_m().min()
    return -model.to_wall_m(fit.hypothesis)[0] < _NEAR_ENTRY * radius_m


def _penalised(observed: Observed, fit: Fit) -> float:
    return fit.loss + tuning.kind_penalty(fit.hypothesis.tracks[0].kind, len(observed.lit))


def _winner(model: LightModel, observed: Observed, rivals: dict[str, Fit]) -> Fit:
    def cost(fit: Fit) -> float:
        is_pair = len(fit.hypothesis.tracks) > 1
        return _penalised(observed, fit) + (price_of_ring(model, observed, fit) if is_pair else 0)

    return min(rivals.values(), key=cost)
