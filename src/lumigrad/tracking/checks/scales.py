"""Factors that are common to all sensors: on charge, on length, on light, and on the times' spread.

A fit takes most of each into its energy and its vertex. These are the traces that are left.
"""

import math
from typing import NamedTuple

import numpy as np

from lumigrad.likelihoods.model import LightModel
from lumigrad.likelihoods.observed import Observed
from lumigrad.likelihoods.tuning import CHARGE_EXCESS
from lumigrad.particles import species
from lumigrad.tracking import tuning
from lumigrad.tracking.checks.counts import around, counts_of
from lumigrad.tracking.checks.goodness import Timing
from lumigrad.tracking.results.fits import EventFit
from lumigrad.tracking.stages.stage import Prediction

_STANDARD_DEVIATIONS = 3.0
_GROUPS = 16
"""So many sensors stand for the dim ones."""
_TRIED_PE = np.geomspace(1e-4, 10, 100)


class Offset(NamedTuple):
    """One event's measurement of something that is 0 where the model holds."""

    value: float
    error: float
    allowed: float
    """How far from 0 the mean of many sound events may lie."""


def offsets(
    model: LightModel, observed: Observed, prediction: Prediction, timing: Timing, fit: EventFit
) -> dict[str, Offset]:
    """Those that this event can measure."""
    # Tracks that are not the event's own can feign a small offset.
    charges_agree = fit.goodness < tuning.WORST_GOODNESS
    allowed = tuning.STRETCH_ALLOWED * (1 if charges_agree else 5)
    found = {"stretch": Offset(*timing.stretch(), allowed)}
    if gain := _gain(model, observed, prediction):
        found["gain"] = gain
    if charges_agree:
        found["spread"] = Offset(max(timing.goodness - 1, 0), 0.2, tuning.WORST_TIME_GOODNESS - 1)
    (track, *others) = fit.tracks
    has_range = track.contained and not species(track.particle.kind).showers
    if has_range and not others and fit.described:
        found["light"] = _light(model, observed, prediction)
    return {name: one for name, one in found.items() if np.isfinite(one).all()}


def _gain(model: LightModel, observed: Observed, prediction: Prediction) -> Offset | None:
    """The logarithm of one photoelectron's charge, from the dimmer half of the sensors.

    The share of them that is lit says how many photoelectrons they got, in any unit of charge.
    """
    expected_pe = np.maximum(prediction.charge_pe, 1e-6)
    nearby_pe = np.maximum(expected_pe, around(model, observed).mean(0))
    usable = observed.usable
    dim = usable & (nearby_pe <= max(np.median(nearby_pe[usable]), 0.3))
    charge_pe = observed.charge_pe[dim & (observed.charge_pe > 0)]
    occupancy = len(charge_pe) / dim.sum()
    if len(charge_pe) < 5 or occupancy > 0.8:
        return None
    groups_pe = np.sort(expected_pe[dim])[dim.sum() * np.arange(1, 2 * _GROUPS, 2) // (2 * _GROUPS)]
    tried_pe = np.outer(_TRIED_PE, groups_pe / groups_pe.mean())
    counts = counts_of(model)
    occupancies = counts.hit_chance(tried_pe).mean(1)
    per_hit_pe = np.interp(occupancy, occupancies, counts.charge_pe(tried_pe).mean(1) / occupancies)

    # A few hits have a lump of light that the fit knows nothing of.
    charge_pe = charge_pe[charge_pe < 6 * np.median(charge_pe)]
    error = max(charge_pe.std() / charge_pe.mean(), 0.4) / math.sqrt(len(charge_pe))
    log_gain = math.log(charge_pe.mean() / per_hit_pe)
    # A real tube loses more small pulses than its model does, which raises the mean of the rest.
    return Offset(log_gain, math.hypot(error, 0.03), 0.28 if log_gain > 0 else 0.15)


def _light(model: LightModel, observed: Observed, prediction: Prediction) -> Offset:
    """The logarithm of the charge over the fitted charge, for a track that stops.

    Its range and its light both give its energy. If they disagree, the fit lies between them.
    """
    expected_pe = prediction.charge_pe
    dispersion = float(np.mean(model.charge_dispersion))
    weight = observed.usable / (dispersion + CHARGE_EXCESS * expected_pe)
    seen, expected = np.sum(weight * observed.charge_pe), np.sum(weight * expected_pe)
    return Offset(math.log(seen / expected), math.hypot(expected**-0.5, 0.015), 0.04)


class _Mean:
    """The weighted mean of offsets."""

    def __init__(self) -> None:
        self.count = 0
        self._sums = np.zeros(4)

    def add(self, one: Offset) -> None:
        self.count += 1
        self._sums += np.array([1, one.value, one.value**2, one.allowed]) / one.error**2

    def significant(self, errors: float = _STANDARD_DEVIATIONS) -> float | None:
        """The mean, if it is beyond what is allowed. Events that disagree widen its error."""
        if not self.count:
            return None
        weight = self._sums[0]
        mean, mean_square, allowed = self._sums[1:] / weight
        # The scatter of a few events says little, so their own errors count as four more events.
        scatter = (4 / weight + mean_square - mean**2) / (self.count + 3)
        error = math.sqrt(max(1 / weight, scatter))
        return float(mean) if abs(mean) > allowed + errors * error else None


class ScaleChecks:
    def __init__(self) -> None:
        self._means = {name: _Mean() for name in ("gain", "stretch", "spread", "light")}

    def add(self, found: dict[str, Offset]) -> None:
        for name, offset in found.items():
            self._means[name].add(Offset(*offset))

    def are_charges_far_too_high(self) -> bool:
        """Then a fit expects light where there was none, and sound sensors look dead."""
        return (self._means["gain"].significant() or 0) > 0.6

    def gain(self) -> str | None:
        # Where the amount of light is clearly wrong, less is needed to lay that to the charges.
        errors = 1 if self.light() else _STANDARD_DEVIATIONS
        if (log_gain := self._means["gain"].significant(errors)) is None:
            return None
        return (
            "the model does not fit the charges: by the share of sensors that are lit, one "
            f"photoelectron has a charge of about {math.exp(log_gain):.2g}, not 1, so the energies "
            f"are wrong; multiply the charges by {math.exp(-log_gain):.2g} to get photoelectrons"
        )

    def size(self) -> str | None:
        if (stretch := self._means["stretch"].significant()) is None:
            return None
        time, size = ("longer", "larger") if stretch > 0 else ("less time", "smaller")
        return (
            f"the model does not fit the times: light takes {time} to reach the sensors than it "
            f"should, by about {abs(stretch):.0%}, so the real detector seems {size} than the one "
            "given; check its size with `lumigrad detector`"
        )

    def spread(self) -> str | None:
        if self._means["spread"].significant() is None:
            return None
        return (
            "the model does not fit the times: they scatter far more than [sensors] "
            "transit_spread_ns allows, so the sensors' time offsets seem to be missing; "
            "set [sensors] time_offset_ns, or fit it with `lumigrad calibrate`"
        )

    def light(self) -> str | None:
        # One track may have left the detector unnoticed, or have been another particle.
        mean = self._means["light"]
        if mean.count < 2 or (log_ratio := mean.significant()) is None:
            return None
        light, energies = ("more", "high") if log_ratio > 0 else ("less", "low")
        return (
            f"the model does not fit the amount of light: tracks give {light} of it than their "
            f"length implies, so the light scale seems wrong and energies come out {energies}; "
            "fit it with `lumigrad scale`"
        )
