"""The error that a detector's calibration adds to a track, from the linear response of the fit."""

from collections.abc import Sequence
from dataclasses import replace

import jax
import numpy as np

from lumigrad.geometry.frame import Frame
from lumigrad.inference.gauss_newton import covariance
from lumigrad.likelihoods.model import LightModel
from lumigrad.likelihoods.observed import Observed
from lumigrad.particles import Particle
from lumigrad.tracking.results.fits import CalibrationError, EventFit
from lumigrad.tracking.results.summary import fitted_tracks
from lumigrad.tracking.stages.stage import Fit, Stage, fit_stage, fitted_light


def with_calibration_error(
    result: EventFit,
    nominal: LightModel,
    varied: Sequence[LightModel],
    observed: Observed,
    fit: Fit,
    frame: Frame,
) -> EventFit:
    """Each `varied` detector lies one standard deviation away, along an independent direction.

    All the models must come from `LightModel.varied`, so that they share their rays.
    """

    def linearised(model: LightModel) -> Fit:
        as_read = jax.device_get(observed.read_with(model.detector.sensors))
        indirect = model.indirect(fit.hypothesis, as_read)
        return fit_stage(model, as_read, fit.hypothesis, indirect, Stage(steps=1))

    def particles(model: LightModel, fit: Fit) -> list[Particle]:
        tracks = fitted_tracks(model, observed, fit, fitted_light(model, observed, fit), frame)
        return [track.particle for track in tracks]

    centre = linearised(nominal)
    inverse = covariance(centre.model.curvature)
    moved = []
    for model in varied:
        other, vector = linearised(model), centre.hypothesis.vector()
        vector[centre.free] -= inverse @ (other.model.gradient - centre.model.gradient)
        moved.append(particles(model, replace(other, hypothesis=centre.hypothesis.at(vector))))

    errors = map(_spread, particles(nominal, centre), zip(*moved, strict=True))
    pairs = zip(result.tracks, errors, strict=True)
    return replace(result, tracks=tuple(replace(one, calibration_err=err) for one, err in pairs))


def _spread(centre: Particle, moved: Sequence[Particle]) -> CalibrationError:
    def in_quadrature(name: str) -> np.ndarray:
        shifts = [np.subtract(getattr(one, name), getattr(centre, name)) for one in moved]
        return np.linalg.norm(shifts, axis=0)

    return CalibrationError(
        energy_mev=float(in_quadrature("energy_mev")),
        position_m=tuple(in_quadrature("position_m").tolist()),
        direction_deg=float(np.degrees(np.linalg.norm(in_quadrature("direction")))),
        t0_ns=float(in_quadrature("t0_ns")),
    )
