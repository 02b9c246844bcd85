"""The result of a calibration, and how it is put together from the finished fit."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import equinox as eqx
import numpy as np
from scipy.linalg import block_diag

from lumigrad.calibration.inputs.parameters import Parameters, label
from lumigrad.calibration.inputs.runs import Run, source_names
from lumigrad.calibration.results.uncertainty import Uncertainty, loose_groups
from lumigrad.calibration.stages.comparison import Comparison, Goodness
from lumigrad.calibration.stages.equations import full_chain
from lumigrad.calibration.stages.screening import ratio
from lumigrad.calibration.stages.timing import Timing
from lumigrad.detector.model import Detector
from lumigrad.detector.parameters import with_values
from lumigrad.inference.gauss_newton import State
from lumigrad.optics.spectrum import floats

BAD_FIT_P = 1e-4


class Estimate(NamedTuple):
    name: str
    wavelength_nm: float | None
    value: float
    error: float
    """One standard deviation. Infinite for a parameter that the data leave unconstrained."""

    @property
    def label(self) -> str:
        return label(self.name, self.wavelength_nm)


@dataclass(frozen=True, eq=False)
class Calibration:
    """Arrays over sensors follow the detector's rows; `detector.numbering.numbers` gives the user's
    numbers.
    """

    detector: Detector
    runs: Sequence[Run]
    """With the fitted brightness, place and pointing."""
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

    def __getitem__(self, label: str) -> Estimate:
        """An estimate by its name, as in `calibration["rayleigh_m@405"]`."""
        return {estimate.label: estimate for estimate in self.estimates}[label]

    def problems(self) -> list[str]:
        """All that a user should look at before trusting the result."""
        found = (
            []
            if self.converged
            else ["the fit did not converge; start nearer, fix some parameters, or add rays"]
        )
        for names in self.unconstrained:
            what = names[0] if len(names) == 1 else f"a combination of {_listed(names)}"
            found.append(
                f"the data do not constrain {what}; fix a parameter, give it a prior, or add runs"
            )
        if bad := [
            run.name
            for run, p in zip(self.runs, self.goodness.p_value, strict=True)
            if p < BAD_FIT_P
        ]:
            found.append(
                f"the model fits {_listed(bad)} badly, and errors are widened to match; see the residual maps"
            )
        for status, fate in (
            ("dead", "masked"),
            ("hot", "masked"),
            ("dim", "left at the starting efficiency"),
        ):
            if len(numbers := self.detector.numbering.numbers[self.status == status]):
                found.append(f"{status} sensors, {fate}: {_listed(numbers.tolist())}")
        if not np.allclose(self.efficiency, self.detector.sensors.efficiency, rtol=1e-4):
            found.append(
                "the quantum efficiency passes 1, so the detector holds the excess in its efficiencies; check photons"
            )
        return found

    def timed(self, timing: Timing) -> "Calibration":
        """With the result of a timing calibration."""
        detector = with_values(self.detector, {"transit_spread_ns": timing.spread_ns})
        sensors = replace(detector.sensors, time_offset_ns=floats(timing.offset_ns))
        spread = [Estimate("transit_spread_ns", None, timing.spread_ns, timing.spread_err_ns)]
        spread = spread if np.isfinite(timing.spread_err_ns) else []
        return replace(
            self,
            detector=replace(self.detector, sensors=sensors),
            estimates=[*self.estimates, *spread],
            correlation=block_diag(self.correlation, np.eye(len(spread))),
            uncertainty=replace(
                self.uncertainty, time_offset_err_ns=np.nan_to_num(timing.offset_err_ns)
            ),
            timing=timing,
        )


def conclude(
    parameters: Parameters, fit: State, comparison: Comparison, converged: bool
) -> Calibration:
    covariance = np.linalg.inv(fit.model.curvature)
    errors, (values, slopes) = np.sqrt(np.diag(covariance)), parameters.values(fit.point)
    loose = loose_groups(covariance)
    reported = np.where(np.isin(np.arange(len(errors)), sum(loose, [])), np.inf, errors * slopes)  # noqa: RUF017

    measured, counts = comparison.measured, comparison.counts
    log_efficiency = comparison.log_efficiency - comparison.log_efficiency[measured].sum() / max(
        measured.sum(), 1
    )
    efficiency = np.where(measured, np.exp(log_efficiency), counts.efficiency)
    response, influence = _responses(parameters, fit.point, comparison)
    own_variance = comparison.log_efficiency_variance() * measured
    relative_err = np.sqrt(own_variance + np.einsum("sp,sp->s", response @ covariance, response))

    live = np.asarray(parameters.detector.sensors.live)
    reasons = [
        ~live,
        ~counts.given.any(0),
        comparison.dead,
        comparison.hot,
        ~measured & counts.fit_efficiency,
    ]
    optical = [place for place, one in enumerate(parameters.free) if not one.source]
    block, scale = np.ix_(optical, optical), np.outer(slopes, slopes)
    return Calibration(
        detector=_completed(
            parameters.detector_at(fit.point), efficiency, live & ~comparison.dead & ~comparison.hot
        ),
        runs=parameters.runs_at(fit.point),
        estimates=[
            Estimate(one.name, one.wavelength_nm, float(value), float(error))
            for one, value, error in zip(parameters.free, values, reported, strict=True)
        ],
        correlation=covariance / np.outer(errors, errors),
        unconstrained=[[parameters.free[place].label for place in group] for group in loose],
        efficiency=efficiency,
        efficiency_err=np.where(measured, efficiency * relative_err, np.nan),
        status=np.select(reasons, ["masked", "absent", "dead", "hot", "dim"], "ok"),
        goodness=comparison.goodness,
        pulls=comparison.pulls(),
        uncertainty=Uncertainty(
            parameters=[
                (parameters.free[place].name, parameters.free[place].wavelength_nm)
                for place in optical
            ],
            covariance=(covariance * scale)[block],
            influence=(influence / scale)[block],
            wavelengths_nm=parameters.wavelengths_nm(),
            efficiency_err=np.sqrt(own_variance),
            time_offset_err_ns=np.zeros(len(live)),
        ),
        trail=np.array([parameters.values(point)[0] for point in fit.trail]),
        losses=np.array(fit.losses),
        converged=converged,
        rays=int(comparison.light.rays.min()),
    )


def _responses(
    parameters: Parameters, point: np.ndarray, comparison: Comparison
) -> tuple[np.ndarray, np.ndarray]:
    """How each log efficiency follows the parameters, and their mean squared effect on a source's
    broadband light.
    """
    chain = full_chain(comparison, parameters.conditions(point)[1])
    guide, light_pe = (
        comparison.guide.mean(0) * comparison.used[..., None],
        comparison.smooth_pe * comparison.used,
    )
    sources = np.array(source_names(parameters.runs))
    total, influence = np.zeros((guide.shape[1], len(point))), np.zeros((len(point), len(point)))
    for source in dict.fromkeys(sources):
        slopes = np.tensordot(guide[sources == source], chain[sources == source], ([0, 2], [0, 1]))
        source_pe = light_pe[sources == source].sum(0)
        influence += (
            slopes.T @ ratio(slopes, source_pe[:, None] * source_pe.sum()) / len(set(sources))
        )
        total += slopes
    response, measured = ratio(total, light_pe.sum(0)[:, None]), comparison.measured
    return response - response[measured].sum(0) / max(measured.sum(), 1), influence


def _completed(detector: Detector, efficiency: np.ndarray, live: np.ndarray) -> Detector:
    """A detector's quantum efficiency may not pass 1, so any excess moves into the sensors' own
    factors.
    """
    spectrum = np.asarray(detector.sensors.quantum_efficiency)
    excess = max(spectrum.max(), 1.0)
    return eqx.tree_at(
        lambda d: (d.sensors.quantum_efficiency, d.sensors.efficiency, d.sensors.live),
        detector,
        (floats(spectrum / excess), floats(efficiency * excess), detector.sensors.live & live),
    )


def _listed(items: Sequence[object], most: int = 12) -> str:
    return ", ".join(map(str, items[:most])) + (
        f" and {len(items) - most} more" if len(items) > most else ""
    )
