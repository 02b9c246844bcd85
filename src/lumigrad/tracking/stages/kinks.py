"""One track that turns sharply on its way, as after a hard scatter."""

from dataclasses import replace

import numpy as np

from lumigrad.likelihoods.hypothesis import Hypothesis, Shared
from lumigrad.likelihoods.model import LightModel
from lumigrad.likelihoods.observed import Observed
from lumigrad.tracking.seeds.directions import unexplained_rings
from lumigrad.tracking.seeds.tracks import light_centre_m, new_track
from lumigrad.tracking.stages.rings import TRIAL
from lumigrad.tracking.stages.single import COARSE, approach, polish
from lumigrad.tracking.stages.stage import Fit, fit_stage, fitted_light, loss_of

_TRIAL = replace(TRIAL, steps=15)


def add_kink(model: LightModel, observed: Observed, fit: Fit) -> Fit:
    """The straight fit may have found either leg, so another ring is tried after it and before."""
    (track,) = fit.hypothesis.tracks
    vertex = Shared(fit.hypothesis.shared.vertex_m, fit.hypothesis.shared.t0_ns)
    expected_pe = fitted_light(model, observed, fit).charge_pe
    energy_mev = track.energy_mev * max(observed.charge_pe.sum() / expected_pe.sum(), 1.0)
    leg_m = light_centre_m(model, track)

    def kinked(before: np.ndarray, after: np.ndarray) -> Hypothesis:
        straight = new_track(model, track.kind, before, energy_mev)
        across = straight.axes[1:] @ after
        turn = across / (np.linalg.norm(across) + 1e-9) * np.arccos(np.clip(before @ after, -1, 1))
        bent = replace(straight.having(kink_at_m=leg_m, kink_turn=turn), kinked=True)
        return Hypothesis(vertex, (bent,))

    starts = []
    for other, _ in unexplained_rings(model, observed, expected_pe, vertex.vertex_m)[:2]:
        starts += [kinked(track.direction, other), kinked(other, track.direction).advanced(-leg_m)]
    trials = (fit_stage(model, observed, start, fit.indirect, _TRIAL, fit) for start in starts)
    best = min(trials, key=loss_of)
    best = fit_stage(model, observed, best.hypothesis, fit.indirect, COARSE, best)
    return polish(model, observed, approach(model, observed, best))
