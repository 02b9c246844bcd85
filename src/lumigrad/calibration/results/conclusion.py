"""From the finished fit to the estimates, the efficiencies, their errors and the detector."""

from dataclasses import replace

import numpy as np

from lumigrad.calibration.inputs.parameters import Parameters
from lumigrad.calibration.inputs.runs import source_names
from lumigrad.calibration.results.calibration import Calibration, Estimate
from lumigrad.calibration.results.uncertainty import Uncertainty, loose_groups
from lumigrad.calibration.stages.comparison import Comparison
from lumigrad.calibration.stages.descent import Solution
from lumigrad.detector.model import Detector
from lumigrad.detector.parameters import with_values
from lumigrad.inference.profiling import ratio


def conclude(parameters: Parameters, solution: Solution) -> Calibration:
    state, comparison, converged = solution
    covariance = np.linalg.inv(state.model.curvature)
    errors = np.sqrt(np.diag(covariance))
    slopes = parameters.slopes(state.point)
    estimates, unconstrained = estimates_of(parameters, state.point, covariance)

    measured = comparison.measured
    fitted = np.exp(_centred(comparison.log_efficiency, measured))
    efficiency = np.where(measured, fitted, comparison.counts.efficiency)
    log_slopes, influence = _effects_on_light(parameters, state.point, comparison)
    own_variance = comparison.log_efficiency_variance() * measured
    shared_variance = np.einsum("sp,sp->s", log_slopes @ covariance, log_slopes)
    efficiency_err = efficiency * np.sqrt(own_variance + shared_variance)

    # The detector's errors are kept in its values, not in coordinates, and without the sources.
    optical = [place for place, one in enumerate(parameters.free) if not one.source]
    block = np.ix_(optical, optical)
    scale = np.outer(slopes, slopes)
    uncertainty = Uncertainty(
        parameters=[(estimates[place].name, estimates[place].wavelength_nm) for place in optical],
        covariance=(covariance * scale)[block],
        influence=(influence / scale)[block],
        wavelengths_nm=parameters.wavelengths_nm(),
        efficiency_err=np.sqrt(own_variance),
        time_offset_err_ns=np.zeros(len(measured)),
    )
    faulty = comparison.dead | comparison.hot
    return Calibration(
        detector=with_sensors(parameters.detector_at(state.point), efficiency, faulty),
        runs=parameters.runs_at(state.point),
        estimates=estimates,
        correlation=covariance / np.outer(errors, errors),
        unconstrained=unconstrained,
        efficiency=efficiency,
        efficiency_err=np.where(measured, efficiency_err, np.nan),
        status=_status(parameters.detector, comparison),
        goodness=comparison.goodness,
        pulls=comparison.pulls(),
        uncertainty=uncertainty,
        trail=np.array([parameters.values(point) for point in state.trail]),
        losses=np.array(state.losses),
        converged=converged,
        rays=int(comparison.light.rays.min()),
    )


def estimates_of(
    parameters: Parameters, point: np.ndarray, covariance: np.ndarray
) -> tuple[list[Estimate], list[list[str]]]:
    """Each parameter's value and error, and the labels of the groups that the data leave open."""
    errors = np.sqrt(np.diag(covariance)) * parameters.slopes(point)
    loose = loose_groups(covariance)
    for group in loose:
        errors[group] = np.inf
    rows = zip(parameters.free, parameters.values(point), errors, strict=True)
    estimates = [Estimate(one.name, one.wavelength_nm, float(x), float(dx)) for one, x, dx in rows]
    return estimates, [[estimates[place].label for place in group] for group in loose]


def _status(detector: Detector, comparison: Comparison) -> np.ndarray:
    """For each sensor, the first reason why its efficiency is not reported, or else "ok"."""
    reasons = {
        "masked": ~np.asarray(detector.sensors.live),
        "absent": ~comparison.counts.given.any(0),
        "dead": comparison.dead,
        "hot": comparison.hot,
        "dim": ~comparison.measured & comparison.counts.fit_efficiency,
    }
    return np.select(list(reasons.values()), list(reasons), "ok")


def _centred(per_sensor: np.ndarray, measured: np.ndarray) -> np.ndarray:
    """Values less their mean over the measured sensors, as the gauge condition has them."""
    return per_sensor - per_sensor[measured].sum(0) / max(measured.sum(), 1)


def _effects_on_light(
    parameters: Parameters, point: np.ndarray, comparison: Comparison
) -> tuple[np.ndarray, np.ndarray]:
    """How the light follows the coordinates, on each sensor and on the whole.

    The first result, of shape (sensor, parameter), is the slope of the logarithm of each sensor's
    light, which its efficiency has to make up for. The second is `Uncertainty.influence`.
    """
    _, jacobian = parameters.conditions(point)
    chain = comparison.light.chain(jacobian)
    smoothed = comparison.smoothed.mean(0) * comparison.used[..., None]
    light_pe = comparison.smooth_pe * comparison.used
    sources = np.array(source_names(parameters.runs))
    total_slopes = np.zeros((light_pe.shape[1], len(point)))
    influence = np.zeros((len(point), len(point)))
    for source in dict.fromkeys(sources):
        own = sources == source
        slopes = np.tensordot(smoothed[own], chain[own], ([0, 2], [0, 1]))
        source_pe = light_pe[own].sum(0)
        influence += slopes.T @ ratio(slopes, source_pe[:, None] * source_pe.sum())
        total_slopes += slopes
    log_slopes = ratio(total_slopes, light_pe.sum(0)[:, None])
    return _centred(log_slopes, comparison.measured), influence / len(set(sources))


def with_sensors(detector: Detector, efficiency: np.ndarray, faulty: np.ndarray) -> Detector:
    """The detector with these efficiencies, and with its faulty sensors masked.

    Its quantum efficiency may not pass 1, so any excess moves into the sensors' own factors.
    """
    spectrum = np.asarray(detector.sensors.type.quantum_efficiency)
    excess = max(spectrum.max(), 1.0)
    sensors = with_values(detector, {"quantum_efficiency": spectrum / excess}).sensors
    sensors = replace(sensors, efficiency=efficiency * excess, live=sensors.live & ~faulty)
    return replace(detector, sensors=sensors)
