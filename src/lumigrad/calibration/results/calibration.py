"""The result of a calibration."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from lumigrad.calibration.inputs.parameters import label
from lumigrad.calibration.inputs.runs import Run
from lumigrad.calibration.results.uncertainty import Uncertainty
from lumigrad.calibration.stages.comparison import Goodness
from lumigrad.calibration.stages.timing import Timing
from lumigrad.calibration.survey.fit import Positions
from lumigrad.detector.model import Detector
from lumigrad.detector.parameters import with_values
from lumigrad.optics.spectrum import floats

BAD_FIT_P = 1e-4
_FATES = {"dead": "masked", "hot": "masked", "dim": "left at the starting efficiency"}


class Estimate(NamedTuple):
    name: str
    wavelength_nm: float | None
    value: float
    error: float
    """One standard deviation. Infinite for a parameter that the data leave unconstrained."""

    @property
    def label(self) -> str:
        return label(self.name, self.wavelength_nm)


class Overlay(NamedTuple):
    """A histogram of some data, and the same of the calibrated model."""

    name: str
    across: str
    up: str
    """These two label the axes."""
    edges: np.ndarray
    data: np.ndarray
    model: np.ndarray


@dataclass(frozen=True, eq=False)
class Calibration:
    """What `calibrate` found.

    Arrays over sensors follow the detector's rows, whose numbers are `detector.numbering.numbers`.
    """

    detector: Detector
    runs: Sequence[Run]
    """With the fitted photons, positions and directions."""
    estimates: Sequence[Estimate]
    correlation: np.ndarray
    unconstrained: Sequence[Sequence[str]]
    """Groups of parameters of which the data fix only a combination, or nothing."""
    efficiency: np.ndarray
    efficiency_err: np.ndarray
    """NaN where the efficiency was not fitted."""
    status: np.ndarray
    """For each sensor: ok, dead, hot, masked (before the fit), absent (from the counts) or dim."""
    goodness: Goodness
    pulls: np.ndarray
    """Observed less predicted counts, in standard deviations, for each run and sensor."""
    uncertainty: Uncertainty
    trail: np.ndarray
    """The values of the optimiser's parameters at each step."""
    losses: np.ndarray
    converged: bool
    rays: int
    """Behind the final prediction of each run, and three times as many for a laser."""
    timing: Timing | None = None
    sensor_spreads: Mapping[str, float] = field(default_factory=dict)
    """From events: how much the sensors truly differ in each value that was fitted for each."""
    overlays: Sequence[Overlay] = ()
    """From events: the data of each run and sample beside the model."""
    positions: Positions | None = None
    """Of the sensors, modules or strings, if they were free. The `detector` has them there."""

    def __getitem__(self, label: str) -> Estimate:
        """An estimate by its name, as in `calibration["rayleigh_m@405"]`."""
        return {estimate.label: estimate for estimate in self.estimates}[label]

    def problems(self) -> list[str]:
        """All that a user should look at before trusting the result."""
        found = []
        if not self.converged:
            found.append("the fit did not converge; start nearer, fix some parameters, or add rays")
        for names in self.unconstrained:
            what = names[0] if len(names) == 1 else f"a combination of {_listed(names)}"
            found.append(
                f"the data do not constrain {what}; fix a parameter, give it a prior, or add runs"
            )
        if (positions := self.positions) and not positions.converged:
            found.append("the positions did not converge; start nearer, or add flashes")
        if positions and (loose := positions.numbers[~positions.determined].tolist()):
            found.append(
                f"the times say little of where these {positions.kind}s are: {_listed(loose)}; "
                "give them prompt light from more sides, or fix time_offset_ns"
            )
        p_values = zip(self.runs, self.goodness.p_value, strict=True)
        if bad := [run.name for run, p_value in p_values if p_value < BAD_FIT_P]:
            found.append(
                f"the model fits {_listed(bad)} badly, and errors are widened to match; "
                "see the residual maps"
            )
        for status, fate in _FATES.items():
            if numbers := self.detector.numbering.numbers[self.status == status].tolist():
                found.append(f"{status} sensors, {fate}: {_listed(numbers)}")
        if not np.allclose(self.efficiency, self.detector.sensors.efficiency, rtol=1e-4):
            found.append(
                "the quantum efficiency passes 1, so the detector holds the excess in its "
                "efficiencies; check photons"
            )
        return found

    def surveyed(self, positions: Positions | None) -> "Calibration":
        """This calibration with the positions that were found before it, if any were."""
        if positions is None:
            return self
        errors = replace(self.uncertainty, body=positions.body, position_err_m=positions.error_m)
        return replace(self, positions=positions, uncertainty=errors)

    def timed(self, timing: Timing) -> "Calibration":
        """This calibration with the result of the fit to the hit times."""
        detector = with_values(self.detector, {"transit_spread_ns": timing.spread_ns})
        sensors = replace(detector.sensors, time_offset_ns=floats(timing.offset_ns))
        spread = Estimate("transit_spread_ns", None, timing.spread_ns, timing.spread_err_ns)
        added = [spread] if np.isfinite(spread.error) else []
        uncertainty = self.uncertainty
        if added and spread.value > 0:
            uncertainty = uncertainty.including(spread.name, spread.error)
        offset_err_ns = np.nan_to_num(timing.offset_err_ns)
        return replace(
            self,
            detector=replace(detector, sensors=sensors),
            estimates=[*self.estimates, *added],
            correlation=block_diag(self.correlation, np.eye(len(added))),
            uncertainty=replace(uncertainty, time_offset_err_ns=offset_err_ns),
            timing=timing,
        )


def _listed(items: Sequence[object], most: int = 12) -> str:
    rest = f" and {len(items) - most} more" if len(items) > most else ""
    return ", ".join(map(str, items[:most])) + rest
