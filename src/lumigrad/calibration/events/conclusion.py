"""From the finished fit of events to its estimates, its detector, and data beside model."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import chdtrc

from lumigrad.calibration.events.flashes import Flashes, Occupancy
from lumigrad.calibration.events.knobs import GAIN, Knobs
from lumigrad.calibration.events.overlays import of_flashes, of_tracks
from lumigrad.calibration.events.samples import Tracks
from lumigrad.calibration.results.calibration import Calibration, Overlay
from lumigrad.calibration.results.conclusion import estimates_of, with_sensors
from lumigrad.calibration.results.uncertainty import Uncertainty
from lumigrad.calibration.stages.comparison import Goodness
from lumigrad.calibration.stages.timing import Timing
from lumigrad.detector.model import Detector
from lumigrad.detector.parameters import PARAMETERS, SCALES
from lumigrad.detector.tube_settings import PER_SENSOR
from lumigrad.inference.gauss_newton import Quadratic
from lumigrad.inference.profiling import ratio


def conclude(
    knobs: Knobs,
    point: np.ndarray,
    model: Quadratic,
    flashes: Flashes | None,
    tracks: Sequence[Tracks],
    seed: int,
) -> Calibration:
    """All but the history of the fit."""
    detector = knobs.detector_at(point)
    sensors = len(detector.geometry)
    nothing = np.zeros((0, sensors))
    occupancy = flashes.occupancy if flashes else Occupancy(nothing, nothing, nothing, nothing)
    goodness, pulls = _goodness(occupancy)
    dispersion = max(float(ratio(goodness.chi2.sum(), goodness.dof.sum())), 1.0)
    covariance = np.linalg.inv(model.curvature) * dispersion
    errors = np.sqrt(np.diag(covariance))
    estimates, unconstrained = estimates_of(knobs, point, covariance)

    own_errors = np.full((sensors, len(PER_SENSOR)), np.nan)
    status = np.where(detector.sensors.live, "ok", "masked")
    spreads: dict[str, float] = {}
    if flashes and flashes.shrinkage:
        detector = _with_own_values(detector, flashes, point)
        is_seen = occupancy.flashes.any(0)
        reasons = {
            "masked": status == "masked",
            "dead": flashes.dead,
            "hot": flashes.hot,
            "absent": ~is_seen,
        }
        status = np.select(list(reasons.values()), list(reasons), "ok")
        variances = np.einsum("skk->sk", flashes.shrinkage.covariance)
        own_errors[:, flashes.kinds] = np.where(
            (status == "ok")[:, None], np.sqrt(variances), np.nan
        )
        names = [list(PER_SENSOR)[kind] for kind in flashes.kinds]
        spreads = dict(zip(names, flashes.shrinkage.widths.tolist(), strict=True))
    efficiency = np.asarray(detector.sensors.efficiency, float)
    detector = with_sensors(detector, efficiency, np.isin(status, ("dead", "hot")))

    efficiency_err, offset_err_ns = own_errors.T[:2]
    offset_ns, no_delays = (
        np.asarray(detector.sensors.time_offset_ns),
        np.full(len(knobs.runs), np.nan),
    )
    timing = Timing(
        offset_ns, offset_err_ns, float(detector.sensors.transit_spread_ns), np.nan, no_delays
    )
    return Calibration(
        detector=detector,
        runs=knobs.runs_at(point),
        estimates=estimates,
        correlation=covariance / np.outer(errors, errors),
        unconstrained=unconstrained,
        efficiency=efficiency,
        efficiency_err=efficiency * efficiency_err,
        status=status,
        goodness=goodness,
        pulls=pulls,
        uncertainty=_uncertainty(knobs, point, covariance, model, np.nan_to_num(own_errors)),
        trail=np.zeros(0),
        losses=np.zeros(0),
        converged=False,
        rays=0,
        timing=timing if "time_offset_ns" in spreads else None,
        sensor_spreads=spreads,
        overlays=list(_overlays(detector, knobs, point, flashes, tracks, seed)),
    )


def _with_own_values(detector: Detector, flashes: Flashes, point: np.ndarray) -> Detector:
    sensors = detector.sensors
    log_efficiency, delay_ns, log_gain, log_dark_scale = flashes.values.T
    log_gain = log_gain + point[flashes.knobs.places(GAIN)].sum()

    def scaled(start: Any, log_factor: np.ndarray) -> Any:
        if not log_factor.any():
            return start
        return np.exp(log_factor) * np.asarray(1.0 if start is None else start)

    sensors = replace(
        sensors,
        efficiency=scaled(sensors.efficiency, log_efficiency),
        time_offset_ns=np.asarray(sensors.time_offset_ns) + delay_ns,
        gain_scale=scaled(sensors.gain_scale, log_gain),
        dark_scale=scaled(sensors.dark_scale, log_dark_scale),
    )
    return replace(detector, sensors=sensors)


def _goodness(occupancy: Occupancy) -> tuple[Goodness, np.ndarray]:
    """Pearson's chi-square of how often each sensor is hit in each run, and its pulls."""
    flashes, hits, chance, _ = occupancy
    variance = flashes * chance * (1 - chance)
    counted = variance > 0.05
    pulls = np.where(counted, ratio(hits - flashes * chance, np.sqrt(variance)), np.nan)
    chi2, dof = np.nansum(pulls**2, axis=1), counted.sum(1).astype(float)
    # Low counts widen the statistic: compare it with the chi-square of the same relative width.
    widths2 = (counted * (2 + ratio(1 - 6 * chance * (1 - chance), variance))).sum(1)
    effective_dof = np.maximum(ratio(2 * dof**2, widths2), 1e-9)
    p_value = chdtrc(effective_dof, ratio(chi2, dof) * effective_dof)
    return Goodness(chi2, dof, np.where(dof > 0, p_value, np.nan)), pulls


def _uncertainty(
    knobs: Knobs,
    point: np.ndarray,
    covariance: np.ndarray,
    model: Quadratic,
    own_errors: np.ndarray,
) -> Uncertainty:
    """Of the detector. The diagonal of the Fisher matrix says how much each value matters."""
    places = [at for at, one in enumerate(knobs.free) if one.quantity in PARAMETERS]
    chosen = [knobs.free[place] for place in places]
    is_scale = [one.quantity in SCALES for one in chosen]
    slopes = np.where(is_scale, 1.0, knobs.slopes(point)[places])
    information = np.diag(model.curvature)[places]
    return Uncertainty(
        parameters=[(one.name, one.wavelength_nm) for one in chosen],
        covariance=covariance[np.ix_(places, places)] * np.outer(slopes, slopes),
        influence=np.diag(information / information.max(initial=1) / slopes**2),
        wavelengths_nm=knobs.wavelengths_nm(),
        efficiency_err=own_errors[:, 0],
        time_offset_err_ns=own_errors[:, 1],
    )


def _overlays(
    detector: Detector,
    knobs: Knobs,
    point: np.ndarray,
    flashes: Flashes | None,
    tracks: Sequence[Tracks],
    seed: int,
) -> Iterator[Overlay]:
    for run, recorded in zip(
        knobs.runs_at(point), flashes.recorded if flashes else (), strict=True
    ):
        yield from of_flashes(detector, run, recorded, seed)
    for one in tracks:
        yield from of_tracks(one)
