"""How well a fit describes its event's charges, which decides what else is tried."""

import numpy as np

from lumigrad.likelihoods.model import LightModel
from lumigrad.likelihoods.observed import Observed
from lumigrad.tracking import tuning
from lumigrad.tracking.stages.stage import Fit, fitted_light


def charge_goodness(model: LightModel, observed: Observed, expected_pe: np.ndarray) -> float:
    return patch_misfit(
        np.asarray(model.tracer.patch), observed, expected_pe, model.charge_dispersion
    )


def patch_misfit(
    patch: np.ndarray,
    observed: Observed,
    expected_pe: np.ndarray,
    dispersion: np.ndarray,
    spread: float = tuning.PATCH_SPREAD,
) -> float:
    """The chi-square per patch of sensors, with the error that a track's fluctuations leave."""
    patch = patch[observed.usable]
    seen = np.bincount(patch, observed.charge_pe[observed.usable])
    expected = np.bincount(patch, expected_pe[observed.usable])
    counting = np.bincount(patch, (expected_pe * dispersion)[observed.usable])
    variance = counting + (spread * expected) ** 2 + (spread / tuning.PATCH_SPREAD)
    counted = seen + expected > 1
    return float(np.sum(((seen - expected) ** 2 / variance)[counted]) / max(counted.sum(), 1))


def goodness_of(model: LightModel, observed: Observed, fit: Fit) -> float:
    return charge_goodness(model, observed, fitted_light(model, observed, fit).charge_pe)
