"""How well a fit describes its event."""

import numpy as np

from lumigrad.likelihoods.model import LightModel
from lumigrad.likelihoods.observed import Observed
from lumigrad.tracking import tuning


def charge_goodness(model: LightModel, observed: Observed, expected_pe: np.ndarray) -> float:
    """The chi-square per patch of sensors, with the error that a track's fluctuations leave."""
    patch = np.asarray(model.tracer.patch)[observed.usable]
    seen = np.bincount(patch, observed.charge_pe[observed.usable])
    expected = np.bincount(patch, expected_pe[observed.usable])
    counting = expected * float(model.tables.response.charge_dispersion())
    variance = counting + (tuning.PATCH_SPREAD * expected) ** 2 + 1
    counted = seen + expected > 1
    return float(np.sum(((seen - expected) ** 2 / variance)[counted]) / max(counted.sum(), 1))
