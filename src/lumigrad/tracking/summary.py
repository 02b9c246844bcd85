"""From a converged fit to the numbers that a user reads: energies, errors, mass and goodness."""

import math
from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls

from lumigrad.geometry.frame import Frame
from lumigrad.inference.gauss_newton import covariance
from lumigrad.particles import MASS_MEV, Particle
from lumigrad.tracking import hypothesis as place
from lumigrad.tracking import tuning
from lumigrad.tracking.apparatus import Apparatus
from lumigrad.tracking.direct import DirectLight, DirectModel
from lumigrad.tracking.fit import Fit, dark_light
from lumigrad.tracking.hypothesis import Hypothesis, Track
from lumigrad.tracking.observed import Observed
from lumigrad.tracking.results.fits import CONTAINED_SHARE, EventFit, Kink, TrackFit
from lumigrad.tracking.uncertainty import direction_err_deg, relative_energy_err, vertex_errors


class Prediction(NamedTuple):
    """Expected charge on every sensor."""

    direct: list[DirectLight]
    by_track: np.ndarray
    """(tracks, sensors), each with its share of the indirect light."""
    dark_pe: np.ndarray
    haze_pe: np.ndarray
    """The indirect light that the fit found beyond the expected."""

    @property
    def charge_pe(self) -> np.ndarray:
        return self.by_track.sum(0) + self.dark_pe + self.haze_pe


def fitted_light(model: DirectModel, observed: Observed, fit: Fit) -> Prediction:
    direct = model.direct(fit.hypothesis, model.forms(fit.hypothesis, fit.fluctuating))
    by_track = np.array(
        [light.charge_pe + light.photons * fit.indirect.charge_pe for light in direct]
    )
    haze_pe = (
        math.expm1(fit.hypothesis.haze)
        * sum(light.photons for light in direct)
        * fit.indirect.charge_pe
    )
    return Prediction(direct, by_track, dark_light(model.detector, observed).charge_pe, haze_pe)


def summarise(apparatus: Apparatus, observed: Observed, fit: Fit, frame: Frame) -> EventFit:
    prediction = fitted_light(apparatus, observed, fit)
    tracks = fitted_tracks(apparatus, observed, fit, prediction, frame)
    goodness = _goodness(apparatus, observed, prediction.charge_pe)
    return EventFit(
        status="ok",
        tracks=tracks,
        nll=fit.loss,
        mass_mev=invariant_mass_mev([track.particle for track in tracks])
        if len(tracks) > 1
        else math.nan,
        goodness=goodness,
        described=goodness < tuning.WORST_GOODNESS,
        dropped_hits=observed.dropped,
        history=tuple(
            (loss, as_particle(at, at.tracks[0], frame, observed.origin_ns))
            for loss, at in fit.history
        ),
    )


def fitted_tracks(
    model: DirectModel, observed: Observed, fit: Fit, prediction: Prediction, frame: Frame
) -> tuple[TrackFit, ...]:
    """With their errors, brightest first."""
    hypothesis = fit.hypothesis
    errors = np.zeros((len(hypothesis.vector()),) * 2)
    errors[np.ix_(fit.free, fit.free)] = covariance(fit.curvature)
    scales, scale_errors = _brightness(model, observed, prediction)
    order = np.argsort(-prediction.by_track.sum(1))
    unmodelled = [
        tuning.unmodelled(track.kind, track.energy_mev, fit.fluctuating)
        for track in hypothesis.tracks
    ]
    first = order[0]
    position_err_m, t0_err_ns = vertex_errors(
        errors, hypothesis.tracks[first].direction, unmodelled[first], frame
    )

    tracks = []
    forms = model.forms(hypothesis, fit.fluctuating).shapings
    for number, (track, form, light) in enumerate(
        zip(hypothesis.tracks, forms, prediction.direct, strict=True)
    ):
        variance = np.diag(errors)[place.SHARED + number * place.PER_TRACK :]
        energy_variance = variance[place.LOG_ENERGY]
        contained = light.inside >= CONTAINED_SHARE
        if contained or (track.kind != "mu" and light.inside > 0.5):
            # The total charge does not care about the pattern's details, which fluctuate more than
            # it does.
            power = model.yield_power(form)
            track = track.having(
                place.LOG_ENERGY,
                math.log(track.energy_mev * max(scales[number], 0.1) ** (1 / power)),
            )
            intrinsic = 0.0 if model.glows else float(form.profile.yield_spread)
            measured = max(
                (scale_errors[number] / power) ** 2, energy_variance / tuning.CHARGE_DISPERSION
            )
            energy_variance = measured + (intrinsic / power) ** 2
        energy_err = relative_energy_err(
            energy_variance, track.kind, light.inside, unmodelled[number]
        )
        tracks.append(
            TrackFit(
                particle=as_particle(hypothesis, track, frame, observed.origin_ns),
                energy_err_mev=energy_err * track.energy_mev,
                position_err_m=position_err_m,
                direction_err_deg=direction_err_deg(variance[place.TURN], unmodelled[number]),
                t0_err_ns=t0_err_ns,
                contained=bool(contained),
                kink=_kink(track, frame) if track.kinked else None,
            )
        )
    return tuple(tracks[number] for number in order)


def _kink(track: Track, frame: Frame) -> Kink:
    turn = track.own[place.KINK_TURN]
    angle, across = np.linalg.norm(turn) + 1e-12, turn @ track.rebased().axes[1:]
    direction = frame.direction_to_user(
        np.cos(angle) * track.direction + np.sin(angle) / angle * across
    )
    return Kink(float(track.own[place.KINK_AT]), tuple(direction.tolist()))


def as_particle(hypothesis: Hypothesis, track: Track, frame: Frame, origin_ns: float) -> Particle:
    position_m, direction = (
        frame.point_to_user(hypothesis.vertex_m),
        frame.direction_to_user(track.direction),
    )
    return Particle(
        track.kind,
        track.energy_mev,
        tuple(position_m.tolist()),
        tuple(direction.tolist()),
        origin_ns + hypothesis.t0_ns,
    )


def invariant_mass_mev(particles: list[Particle]) -> float:
    energy_mev = sum(particle.energy_mev + MASS_MEV[particle.kind] for particle in particles)
    momentum_mev = np.sum(
        [particle.momentum_mev * np.array(particle.direction) for particle in particles], axis=0
    )
    return math.sqrt(max(energy_mev**2 - momentum_mev @ momentum_mev, 0.0))


def _brightness(
    model: DirectModel, observed: Observed, prediction: Prediction
) -> tuple[np.ndarray, np.ndarray]:
    """The factor on each track's light that matches the observed charge, and its error from
    counting.
    """
    usable = observed.usable
    by_track, expected_pe = (
        prediction.by_track[:, usable],
        (prediction.charge_pe - prediction.haze_pe)[usable],
    )
    variance = (
        expected_pe
        * (1 + tuning.ENERGY_EXCESS * expected_pe)
        * (1 + float(model.detector.sensors.charge_spread) ** 2)
    )
    scales = nnls(
        (by_track / np.sqrt(variance)).T,
        (observed.charge_pe - prediction.dark_pe)[usable] / np.sqrt(variance),
    )[0]
    return scales, np.sqrt(np.diag(covariance((by_track / variance) @ by_track.T)))


def _goodness(apparatus: Apparatus, observed: Observed, expected_pe: np.ndarray) -> float:
    """The chi-square per patch of sensors, allowing each patch the error that a track's
    fluctuations leave.
    """
    patch = apparatus.indirect_light.patch[observed.usable]
    seen, expected = (
        np.bincount(patch, charge_pe[observed.usable])
        for charge_pe in (observed.charge_pe, expected_pe)
    )
    variance = (
        expected * (1 + float(apparatus.detector.sensors.charge_spread) ** 2)
        + (0.15 * expected) ** 2
        + 1
    )
    counted = seen + expected > 1
    return float(np.sum(((seen - expected) ** 2 / variance)[counted]) / max(counted.sum(), 1))
