"""The checks of one event: its flags, and the evidence that it adds to its run."""

from dataclasses import replace

import numpy as np

from lumigrad.geometry.frame import Frame
from lumigrad.likelihoods.model import LightModel
from lumigrad.likelihoods.observed import Observed
from lumigrad.tracking.checks.goodness import Timing
from lumigrad.tracking.checks.numbering import Suspicion
from lumigrad.tracking.checks.scales import offsets
from lumigrad.tracking.checks.sensors import Surprises
from lumigrad.tracking.checks.values import Values
from lumigrad.tracking.results.fits import EventFit
from lumigrad.tracking.results.summary import summarise
from lumigrad.tracking.stages.misfit import charge_goodness
from lumigrad.tracking.stages.stage import Fit, Prediction
from lumigrad.tracking.tuning import WORST_GOODNESS


def checked_summary(
    model: LightModel, observed: Observed, fit: Fit, prediction: Prediction, frame: Frame
) -> EventFit:
    """`summarise`, with how well the fit describes the event and what it says of the detector."""
    result = summarise(model, observed, fit, prediction, frame)
    largest_err_m = model.half_size_m.max()
    if not np.linalg.norm(result.tracks[0].position_err_m) < largest_err_m:
        return EventFit("unconstrained")

    goodness = charge_goodness(model, observed, prediction.charge_pe)
    timing = Timing.of(model, observed, fit)
    described = goodness < WORST_GOODNESS and timing.is_described()
    result = replace(result, goodness=goodness, described=described)
    evidence = {
        "sensors": Surprises.of(model, observed, prediction, timing.first_ns).packed(),
        "scales": offsets(model, observed, prediction, timing, result),
        "numbering": Suspicion.of(result, timing, model.detector),
    }
    return replace(result, evidence=evidence)


def with_values(fit: EventFit, values: Values) -> EventFit:
    """Any fit, even one that failed, with what its hits show by themselves."""
    evidence = {"status": fit.status, "values": values, **(fit.evidence or {})}
    return replace(fit, evidence=evidence, dropped_hits=sum(values.dropped.values()))
