"""The main flash of an event: each hypothesis is fitted, and the likeliest gets more rings."""

import math
from itertools import combinations
from typing import NamedTuple

from lumigrad.likelihoods.model import LightModel
from lumigrad.likelihoods.observed import Observed
from lumigrad.particles import species
from lumigrad.tracking import tuning
from lumigrad.tracking.choices import KINDS, PAIR, Choices
from lumigrad.tracking.seeds.point import bright_point
from lumigrad.tracking.stages.entering import as_entering, starts_by_wall
from lumigrad.tracking.stages.kinks import add_kink
from lumigrad.tracking.stages.misfit import goodness_of
from lumigrad.tracking.stages.rings import add_rings, as_gamma_pair, price_of_ring
from lumigrad.tracking.stages.single import (
    finished,
    locate,
    polish,
    relocate,
)
from lumigrad.tracking.stages.stage import Fit, loss_of

_ENTERING = "mu"
_CLOSE = 100.0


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
            return polish(model, observed, fit)

        rivals = {kind: again(fit) for kind, fit in self.rivals.items()}
        is_rival = self.best in self.rivals.values()
        return Contest(_winner(model, observed, rivals) if is_rival else again(self.best), rivals)


def hold_contest(model: LightModel, observed: Observed, choices: Choices) -> Contest:
    rivals = _levelled(model, observed, _single_tracks(model, observed, choices))
    best = _winner(model, observed, rivals)
    if not math.isfinite(best.loss):
        return Contest(best, rivals)
    if PAIR in choices.kinds:
        shower = rivals.get("e") or rivals["gamma"]
        rivals[PAIR] = as_gamma_pair(model, observed, shower)
        rivals = _levelled(model, observed, {kind: rivals[kind] for kind in choices.kinds})
        best = _winner(model, observed, rivals)

    first = best.hypothesis.tracks[0]
    if choices.kink:
        best = add_kink(model, observed, best)
    elif species(first.kind).is_hadron and choices.tracks in (1, None):
        scattered = add_kink(model, observed, best)
        straight = polish(model, observed, best, like=scattered)
        if straight.loss - scattered.loss > tuning.ring_penalty(observed.charge_pe.sum()):
            best = scattered
    if choices.tracks != 1 and not first.entering:
        best = _with_rings(model, observed, Contest(best, rivals), choices)
    return Contest(best, rivals)


def _with_rings(model: LightModel, observed: Observed, contest: Contest, choices: Choices) -> Fit:
    """A pion and its products look like one poor shower, so rings are also added to a pion."""
    grown = add_rings(model, observed, contest.best, choices.ring_kinds, choices.tracks)
    are_showers = all(species(track.kind).showers for track in grown.hypothesis.tracks)
    pion = contest.rivals.get("pi")
    if not (pion and are_showers and goodness_of(model, observed, grown) > tuning.LUMPY_GOODNESS):
        return grown

    def cost(fit: Fit) -> float:
        rings = len(fit.hypothesis.tracks)
        return fit.loss + rings * tuning.ring_penalty(observed.charge_pe.sum())

    return min(
        grown, add_rings(model, observed, pion, choices.ring_kinds, choices.tracks), key=cost
    )


def _single_tracks(model: LightModel, observed: Observed, choices: Choices) -> dict[str, Fit]:
    """One for each kind. A pair of gammas needs a single shower to start from."""
    point = bright_point(model, observed)
    kinds = [kind for kind in choices.kinds if kind != PAIR]
    if PAIR in choices.kinds and not {"e", "gamma"} & {*kinds}:
        kinds.append("gamma")

    fits = {kind: finished(model, observed, locate(model, observed, point, kind)) for kind in kinds}
    best = _winner(model, observed, fits)
    if not math.isfinite(best.loss):
        return fits
    is_poor = not goodness_of(model, observed, best) < tuning.WORST_GOODNESS
    may_enter = model.walled and choices.tracks in (1, None)
    # A muon that leaves can be mistaken for one that starts there, and goes the other way.
    is_doubtful = choices.tracks == 1 or (may_enter and starts_by_wall(model, best))
    if is_poor and is_doubtful and not choices.kink:
        for kind, fit in fits.items():
            again = finished(model, observed, relocate(model, observed, point, fit))
            fits[kind] = min(fit, again, key=loss_of)
        is_poor = (
            goodness_of(model, observed, _winner(model, observed, fits)) > tuning.WORST_GOODNESS
        )
    if _ENTERING in kinds and may_enter and not choices.kink:
        fits[_ENTERING] = as_entering(model, observed, fits[_ENTERING], is_poor) or fits[_ENTERING]
    return fits


def _levelled(model: LightModel, observed: Observed, rivals: dict[str, Fit]) -> dict[str, Fit]:
    """Close rivals get the indirect light of the best, so that its noise does not decide."""
    best = min(rivals.values(), key=loss_of)

    def levelled(fit: Fit) -> Fit:
        is_close = fit.loss - best.loss < _CLOSE and fit.indirect is not best.indirect
        return polish(model, observed, fit, like=best) if is_close else fit

    return {kind: levelled(fit) for kind, fit in rivals.items()}


def _penalised(observed: Observed, fit: Fit) -> float:
    return fit.loss + tuning.kind_penalty(fit.hypothesis.tracks[0].kind, len(observed.lit))


def _winner(model: LightModel, observed: Observed, rivals: dict[str, Fit]) -> Fit:
    def cost(kind: str) -> float:
        price = price_of_ring(model, observed, rivals[kind]) if kind == PAIR else 0.0
        return _penalised(observed, rivals[kind]) + price

    return rivals[min(rivals, key=cost)]
