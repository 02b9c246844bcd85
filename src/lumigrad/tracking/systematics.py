"""The error that a detector's calibration adds to a track, from the linear response of the fit."""

from dataclasses import replace

import numpy as np

from lumigrad.detector.model import Detector
from lumigrad.geometry.frame import Frame
from lumigrad.inference.gauss_newton import covariance
from lumigrad.tracking.apparatus import Apparatus
from lumigrad.tracking.fit import Fit, fit_stage
from lumigrad.tracking.observed import Observed
from lumigrad.tracking.results.fits import CalibrationError, EventFit
from lumigrad.tracking.single import EXACT
from lumigrad.tracking.summary import summarise


def with_calibration_error(
    result: EventFit,
    apparatus: Apparatus,
    varied: list[tuple[Apparatus, Detector]],
    observed: Observed,
    fit: Fit,
    frame: Frame,
) -> EventFit:
    """Each of the `varied` detectors lies one standard deviation away, along an independent
    direction.
    """

    def model(apparatus: Apparatus, detector: Detector | None) -> Fit:
        indirect = apparatus.indirect(fit.hypothesis, observed, varied=detector)
        return fit_stage(apparatus, observed, fit.hypothesis, indirect, replace(EXACT, steps=1))

    def numbers(apparatus: Apparatus, fit: Fit) -> np.ndarray:
        particles = [track.particle for track in summarise(apparatus, observed, fit, frame).tracks]
        return np.array(
            [[one.energy_mev, *one.position_m, *one.direction, one.t0_ns] for one in particles]
        )

    nominal = model(apparatus, None)
    centre, variance = numbers(apparatus, nominal), np.zeros((len(result.tracks), 8))
    for other, detector in varied:
        moved, vector = model(other, detector), nominal.hypothesis.vector()
        vector[nominal.free] -= covariance(nominal.curvature) @ (moved.gradient - nominal.gradient)
        variance += (
            numbers(other, replace(moved, hypothesis=nominal.hypothesis.at(vector))) - centre
        ) ** 2

    errors = (
        CalibrationError(
            row[0], tuple(row[1:4]), float(np.degrees(np.linalg.norm(row[4:7]))), row[7]
        )
        for row in np.sqrt(variance).tolist()
    )
    tracks = tuple(
        replace(track, calibration_err=error)
        for track, error in zip(result.tracks, errors, strict=True)
    )
    return replace(result, tracks=tracks)
