"""The fit of one track, from rough to exact."""

import numpy as np

from lumigrad.tracking.apparatus import Apparatus
from lumigrad.tracking.fit import Fit, Stage, fit_stage, flat_indirect
from lumigrad.tracking.hypothesis import Hypothesis
from lumigrad.tracking.observed import Observed
from lumigrad.tracking.seeds import first_guesses

GLANCE = Stage(sensors=512, blur_rad=0.15, blur_ns=4.0, excess=0.2, fluctuating=False, steps=1, tolerance=0.0)
ROUGH = Stage(sensors=512, blur_rad=0.15, blur_ns=4.0, excess=0.2, fluctuating=False, steps=8, tolerance=3.0)
COARSE = Stage(sensors=768, blur_rad=0.04, blur_ns=1.5, excess=0.1, fluctuating=False, steps=8, tolerance=2.0)
NEAR = Stage(sensors=1536, blur_rad=0.02, blur_ns=0.0, excess=0.04, fluctuating=True, steps=8, tolerance=1.0)
EXACT = Stage(sensors=None, blur_rad=0.0, blur_ns=0.0, excess=0.02, fluctuating=True, steps=15, tolerance=0.05)


def locate(apparatus: Apparatus, observed: Observed, point: tuple[np.ndarray, float], kind: str) -> Fit:
    """An average track near the answer, with no rays traced."""

    def from_scratch(start: Hypothesis, stage: Stage, before: Fit | None = None) -> Fit:
        return fit_stage(apparatus, observed, start, flat_indirect(apparatus, observed, start), stage, before)

    guesses = first_guesses(apparatus, observed, point, kind)
    indirect = flat_indirect(apparatus, observed, guesses[0])
    glances = sorted((fit_stage(apparatus, observed, guess, indirect, GLANCE) for guess in guesses), key=loss_of)
    # A tank shows a whole ring, so its best guess will do. An open array shows a few patches of one.
    tries = 1 if apparatus.detector.geometry.shape.walled and not apparatus.glows else len(guesses) // 2
    roughs = [from_scratch(glance.hypothesis, ROUGH) for glance in glances[:tries]]
    return min((from_scratch(rough.hypothesis, COARSE, rough) for rough in roughs), key=loss_of)


def approach(apparatus: Apparatus, observed: Observed, fit: Fit) -> Fit:
    """With traced indirect light and, unless the apparatus is `plain`, the track's fluctuations."""
    return fit_stage(apparatus, observed, fit.hypothesis, apparatus.indirect(fit.hypothesis, observed), NEAR, fit)


def polish(apparatus: Apparatus, observed: Observed, fit: Fit) -> Fit:
    """With every sensor, and fresh indirect light."""
    return fit_stage(apparatus, observed, fit.hypothesis, apparatus.indirect(fit.hypothesis, observed, 1), EXACT, fit)


def loss_of(fit: Fit) -> float:
    return fit.loss
