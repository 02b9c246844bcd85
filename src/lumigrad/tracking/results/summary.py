"""From a converged fit to the numbers that a user reads: energies, errors and mass."""

import math
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from lumigrad.geometry.frame import Frame
from lumigrad.geometry.vector import single
from lumigrad.inference.gauss_newton import covariance
from lumigrad.likelihoods.direct import DirectModel
from lumigrad.likelihoods.hypothesis import Track
from lumigrad.likelihoods.model import LightModel
from lumigrad.likelihoods.observed import Observed
from lumigrad.likelihoods.tuning import CHARGE_DISPERSION
from lumigrad.particles import Particle, species
from lumigrad.programs import minor_program
from lumigrad.sensors.channels import Responses
from lumigrad.tracking import tuning
from lumigrad.tracking.results import uncertainty
from lumigrad.tracking.results.fits import CONTAINED_SHARE, EventFit, Kink, TrackFit
from lumigrad.tracking.stages.stage import Fit, Prediction, lost_pe

LEAST_BRIGHTNESS = 0.1
"""The total charge lowers a track's light to no less than this share."""


def summarise(
    model: LightModel, observed: Observed, fit: Fit, prediction: Prediction, frame: Frame
) -> EventFit:
    """`prediction` is the light of the fit, by either integrator."""
    tracks = fitted_tracks(model, observed, fit, prediction, frame)
    steps = (
        (loss, at.particle(at.tracks[0], frame, observed.origin_ns)) for loss, at in fit.history
    )
    return EventFit(
        status="ok",
        tracks=tracks,
        nll=fit.loss,
        mass_mev=invariant_mass_mev([one.particle for one in tracks]) if tracks[1:] else math.nan,
        history=tuple(steps),
    )


def fitted_tracks(
    model: DirectModel, observed: Observed, fit: Fit, prediction: Prediction, frame: Frame
) -> tuple[TrackFit, ...]:
    """With their errors, brightest first."""
    hypothesis = fit.hypothesis
    if hypothesis.tracks[0].entering:
        hypothesis = hypothesis.advanced(model.to_wall_m(hypothesis)[0])
    errors = np.zeros((len(hypothesis.vector()),) * 2)
    errors[np.ix_(fit.free, fit.free)] = covariance(fit.model.curvature)
    variances = hypothesis.at(np.diag(errors))
    emissions = model.emissions(hypothesis, fit.fluctuating)
    insides = model.emitted(hypothesis, emissions)[1]
    usual = hypothesis.with_tracks(
        *(one.having(shifts=0 * one.own.shifts) for one in hypothesis.tracks)
    )
    usual_insides = model.emitted(usual, model.emissions(usual))[1]
    scales, scale_variances = _brightness(model, observed, prediction)

    # An entering muon's showers are its hard losses, and no tracks of their own.
    first, *losses = hypothesis.tracks
    order = [0] if first.entering else np.argsort(-prediction.by_track.sum(1)).tolist()
    brightest = hypothesis.tracks[order[0]]
    dispersion = float(model.charge_dispersion.mean())
    floors = [tuning.unmodelled(one.kind, fit.fluctuating, dispersion) for one in hypothesis.tracks]
    position_err_m, t0_err_ns = uncertainty.vertex_errors(
        errors, brightest.direction, floors[order[0]].along_m_at(brightest.energy_mev), frame
    )

    def with_errors(number: int) -> TrackFit:
        track, emission, inside = hypothesis.tracks[number], emissions[number], insides[number]
        variance = variances.tracks[number].own
        unmodelled = floors[number]
        energy_variance = variance.log_energy
        is_hadron = species(track.kind).is_hadron
        if is_hadron:
            # Its light says how far it went, and only the angle of its ring what energy it had.
            end_m = model.end_m(hypothesis.shared, track)
            inside = 1.0 if model.depth_m(end_m) > 0 else min(inside, 0.9)
        elif inside >= (0.5 if species(track.kind).showers else CONTAINED_SHARE):
            # The total charge fluctuates less than the details of the pattern do.
            power = float(emission.yield_power)
            log_factor = math.log(max(scales[number], LEAST_BRIGHTNESS)) / power
            track = track.having(log_energy=track.own.log_energy + log_factor)
            measured = max(scale_variances[number] / power**2, energy_variance / CHARGE_DISPERSION)
            intrinsic = float(emission.profile.yield_spread) * (emission.scintillation is None)
            energy_variance = measured + (intrinsic / power) ** 2
        energy_err = uncertainty.relative_energy_err(
            energy_variance, track.kind, inside, usual_insides[number], unmodelled
        )
        return TrackFit(
            particle=hypothesis.particle(track, frame, observed.origin_ns),
            energy_err_mev=energy_err * track.energy_mev,
            position_err_m=position_err_m,
            direction_err_deg=uncertainty.direction_err_deg(
                variance.turn, track.energy_mev, inside, unmodelled
            ),
            t0_err_ns=t0_err_ns,
            contained=bool(inside >= CONTAINED_SHARE),
            kink=_kink(track, frame) if track.kinked else None,
            entering=track.entering,
            hard_losses_mev=sum((one.energy_mev for one in losses), 0.0)
            if track.entering
            else None,
            stops_m=model.length_m(track) if is_hadron else None,
        )

    return tuple(map(with_errors, order))


def invariant_mass_mev(particles: list[Particle]) -> float:
    energy_mev = sum(one.total_energy_mev for one in particles)
    momentum_mev = np.sum([one.momentum_mev * np.array(one.direction) for one in particles], axis=0)
    return math.sqrt(max(energy_mev**2 - momentum_mev @ momentum_mev, 0.0))


def _kink(track: Track, frame: Frame) -> Kink:
    angle = np.linalg.norm(track.own.kink_turn) + 1e-12
    across = track.own.kink_turn @ track.rebased().axes[1:] / angle
    direction = frame.direction_to_user(np.cos(angle) * track.direction + np.sin(angle) * across)
    return Kink(float(track.own.kink_at_m), tuple(direction.tolist()))


def _brightness(
    model: DirectModel, observed: Observed, prediction: Prediction
) -> tuple[np.ndarray, np.ndarray]:
    """The factor on each track's light that matches the observed charge, and its variance."""
    light_pe, background_pe = single(prediction.by_track), single(prediction.background_pe)
    charges = single(observed.charge_pe), observed.usable
    normal, right = (
        np.asarray(side, float)
        for side in brightness_equations(model.responses, *charges, light_pe, background_pe)
    )
    variances = covariance(normal)
    factors = variances @ right
    if (factors < 0).any():
        root = np.linalg.cholesky(variances)
        factors, _ = scipy.optimize.nnls(np.linalg.inv(root), root.T @ right)
    return factors, np.diag(variances)


@minor_program
def brightness_equations(
    responses: Responses, charge_pe: Array, usable: Array, by_track_pe: Array, background_pe: Array
) -> tuple[Array, Array]:
    """The two sides of the normal equations for those factors, from the fields of `Prediction`."""
    light_pe = jnp.maximum(by_track_pe.sum(0), 1e-6)
    expected_pe = jnp.maximum(light_pe + background_pe, 1e-9)
    # How the mean recorded charge follows the light. A saturated sensor's does not.
    slope = 1 - jax.jvp(partial(lost_pe, responses), (light_pe,), (jnp.ones_like(light_pe),))[1]
    dispersion = responses.ask(lambda response: response.charge_dispersion())
    variance = dispersion * expected_pe * (1 + tuning.ENERGY_EXCESS * expected_pe)
    design_pe = slope[None] * by_track_pe
    weighted = jnp.where(usable, 1 / variance, 0.0)[None] * design_pe
    signal_pe = charge_pe - expected_pe + slope * light_pe
    return (weighted[:, None] * design_pe[None]).sum(-1), (weighted * signal_pe[None]).sum(-1)
