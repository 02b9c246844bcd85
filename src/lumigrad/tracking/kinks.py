"""One track that turns sharply on its way, as after a hard scatter."""

from dataclasses import replace

import numpy as np

from lumigrad.optics.medium import LIGHT_M_PER_NS
from lumigrad.tracking.apparatus import Apparatus
from lumigrad.tracking.fit import Fit, fit_stage
from lumigrad.tracking.hypothesis import KINK_AT, KINK_TURN, Hypothesis, Track
from lumigrad.tracking.observed import Observed
from lumigrad.tracking.rings import TRIAL, unexplained_rings
from lumigrad.tracking.seeds import with_energy
from lumigrad.tracking.single import COARSE, approach, loss_of, polish
from lumigrad.tracking.summary import fitted_light


def add_kink(apparatus: Apparatus, observed: Observed, fit: Fit) -> Fit:
    """The straight fit may have found either leg, so the unexplained ring is tried both after it
    and before it.
    """
    found, prediction = fit.hypothesis, fitted_light(apparatus, observed, fit)
    (track,) = found.tracks
    energy_mev = track.energy_mev * max(observed.charge_pe.sum() / prediction.charge_pe.sum(), 1.0)
    leg_m = float(np.mean(np.asarray(apparatus.forms(found, False).shapings[0].profile.centre_m)))

    def kinked(before: np.ndarray, after: np.ndarray, back_m: float) -> Hypothesis:
        bent = with_energy(apparatus, Track.along(track.kind, before, energy_mev), energy_mev)
        across = bent.axes[1:] @ after
        turn = across / (np.linalg.norm(across) + 1e-9) * np.arccos(np.clip(before @ after, -1, 1))
        bent = replace(bent.having(KINK_AT, leg_m).having(KINK_TURN, turn), kinked=True)
        return Hypothesis(
            found.vertex_m - back_m * before, found.t0_ns - back_m / LIGHT_M_PER_NS, (bent,)
        )

    starts = []
    for other in unexplained_rings(apparatus, observed, prediction.charge_pe, found.vertex_m)[:2]:
        starts += [kinked(track.direction, other, 0.0), kinked(other, track.direction, leg_m)]
    trials = [
        fit_stage(apparatus, observed, start, fit.indirect, replace(TRIAL, steps=15), fit)
        for start in starts
    ]
    best = min(trials, key=loss_of)
    best = fit_stage(apparatus, observed, best.hypothesis, fit.indirect, COARSE, best)
    return polish(apparatus, observed, approach(apparatus, observed, best))
