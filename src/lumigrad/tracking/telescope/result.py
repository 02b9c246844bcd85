"""What the minima of a telescope's event say, and how sure that is."""

import math
from collections.abc import Sequence

import numpy as np

from lumigrad.detector.model import Detector
from lumigrad.emission import energetic
from lumigrad.inference.gauss_newton import covariance
from lumigrad.likelihoods.telescope import loss
from lumigrad.likelihoods.telescope.loss import Guess
from lumigrad.likelihoods.telescope.tables import Front
from lumigrad.optics.medium import LIGHT_M_PER_NS
from lumigrad.particles import Particle
from lumigrad.tracking import tuning
from lumigrad.tracking.results.fits import EventFit, TrackFit
from lumigrad.tracking.telescope.guesses import CASCADE, PASSING, STARTING, apart
from lumigrad.tracking.telescope.search import Minima, joined
from lumigrad.tracking.telescope.selection import Bursts, Layout

_MARGIN_M = 10.0
"""An array reaches so far beyond its outermost modules."""
_EARLY_NS = 25.0
_EARLY_SHARE = 0.1
"""About this share of a sound event's modules may have a burst sooner than the fit allows."""
_WIDEST = np.array([1e3, 1e3, 1e4, 1, 1, 1e3, 10, 10, 10])
"""A weak prior, which keeps every error finite."""


def result_of(
    found: Sequence[Minima], detector: Detector, layout: Layout, event: Bursts, origin_ns: float
) -> EventFit:
    """`found` has the minima of each hypothesis that was tried."""
    minima = joined(*(one._replace(loss=one.loss + _penalty(one.at(0).guess)) for one in found))
    if not np.isfinite(minima.loss[0]):
        return EventFit("no_minimum")
    best = minima.at(0)
    track = _track(best, _cone_deg(minima), detector, layout, origin_ns)
    is_cascade = np.all(minima.guess.free == CASCADE, axis=1)
    log_ratio = math.nan
    if is_cascade.any() and not is_cascade.all():
        log_ratio = minima.loss[is_cascade][0] - minima.loss[~is_cascade][0]
    gain = -float(best.loss)
    like_noise = tuning.WORST_GOODNESS * tuning.TELESCOPE_NOISE_LOG_RATIO / max(gain, 1.0)
    goodness = max(_early_share(best, detector, layout, event) / _EARLY_SHARE, like_noise)
    return EventFit(
        status="ok",
        tracks=(track,),
        nll=float(best.loss),
        log_ratio_mu_e=float(log_ratio),
        log_ratio_noise=gain,
        goodness=float(goodness),
        described=bool(goodness < tuning.WORST_GOODNESS),
        history=((float(best.loss), track.particle),),
    )


def _penalty(guess: Guess) -> float:
    """For each parameter more than a passing muon's. Muons enter more often than they start."""
    freedom = guess.free.sum() - PASSING.sum() - 2 * bool(guess.lead_m)
    return tuning.TELESCOPE_PENALTY * freedom


def _errors(minimum: Minima) -> np.ndarray:
    """Of each parameter."""
    variances = np.diag(covariance(minimum.curvature + np.diag(_WIDEST**-2.0)))
    return tuning.TELESCOPE_ERROR_FACTOR * np.sqrt(variances) * minimum.guess.free


def _cone_deg(minima: Minima) -> float:
    """The cone about the best that holds 68 % of all the minima, each as much as it is likely."""
    ways, rng = minima.guess.axes[:, 0], np.random.default_rng(0)
    rivals = minima.at(apart(ways / 0.03, 12))
    chances = np.exp((rivals.loss[0] - rivals.loss) / tuning.TELESCOPE_TEMPERATURE)
    drawn = rng.choice(len(chances), 1000, p=chances / chances.sum())
    spreads = np.array([_errors(rivals.at(one))[loss.TURN] for one in range(len(chances))])
    spreads = np.hypot(spreads, np.radians(tuning.TELESCOPE_FLOOR_DEG))
    parts = np.column_stack([np.ones(1000), spreads[drawn] * rng.standard_normal((1000, 2))])
    samples = np.einsum("sk,skx->sx", parts, rivals.guess.axes[drawn])
    cosines = samples @ ways[0] / np.linalg.norm(samples, axis=1)
    return math.degrees(math.acos(min(np.quantile(cosines, 0.32), 1)))


def _track(
    best: Minima, cone_deg: float, detector: Detector, layout: Layout, origin_ns: float
) -> TrackFit:
    (vector, origin_m, axes, free, lead_m), errors, frame = (
        best.guess,
        _errors(best),
        detector.frame,
    )
    density, length_m = detector.medium.density_g_per_cm3, math.exp(vector[loss.LOG_LENGTH])
    cascade_mev, along_m = math.exp(vector[loss.LOG_CASCADE]), vector[loss.START]
    starts, stops = (
        _is_within(layout, origin_m + at_m * axes[0]) for at_m in (along_m, along_m + length_m)
    )
    is_cascade, starts = np.array_equal(free, CASCADE), starts and not lead_m
    entering = not (starts or is_cascade)
    contained = starts and (is_cascade or (stops and errors[loss.LOG_LENGTH] < 0.5))

    if is_cascade:
        energy_mev, relative_err = cascade_mev, errors[loss.LOG_CASCADE]
    elif contained:
        energy_mev = energetic.energy_of_range_mev(length_m, density)
        relative_err = errors[loss.LOG_LENGTH]
    else:
        seen_m = np.ptp(layout.centre_m @ axes[0]) / 2
        least_mev = energetic.energy_of_range_mev(min(length_m, seen_m), density)
        by_light_mev = energetic.energy_of_showers_mev(math.exp(vector[loss.LOG_SHOWERS]))
        energy_mev, relative_err = max(by_light_mev, least_mev), 1.0

    along_m = -origin_m @ axes[0] if entering else along_m
    errors_m = np.array([errors[loss.START] * (not entering), *errors[loss.ACROSS]])
    errors_m[1:] = np.hypot(errors_m[1:], along_m * errors[loss.TURN])
    x_err, y_err, z_err = np.sqrt(errors_m**2 @ frame.direction_to_user(axes) ** 2).tolist()
    particle = Particle(
        kind="e" if is_cascade else "mu",
        energy_mev=energy_mev,
        position_m=tuple(frame.point_to_user(origin_m + along_m * axes[0]).tolist()),
        direction=tuple(frame.direction_to_user(axes[0]).tolist()),
        t0_ns=float(origin_ns + vector[loss.T0] + along_m / LIGHT_M_PER_NS),
    )
    return TrackFit(
        particle=particle,
        energy_err_mev=energy_mev * math.hypot(relative_err, tuning.TELESCOPE_ENERGY_SPREAD),
        position_err_m=(x_err, y_err, z_err),
        direction_err_deg=cone_deg,
        t0_err_ns=math.hypot(errors[loss.T0], errors_m[0] / LIGHT_M_PER_NS),
        contained=bool(contained),
        entering=entering,
        hard_losses_mev=cascade_mev if np.array_equal(free, STARTING) else None,
    )


def _is_within(layout: Layout, point_m: np.ndarray) -> bool:
    """Whether a point is in the cylinder about the modules."""
    x, y, z = np.vstack([point_m, layout.centre_m]).T
    return all(each[0] < each[1:].max() + _MARGIN_M for each in (np.hypot(x, y), np.abs(z)))


def _early_share(best: Minima, detector: Detector, layout: Layout, event: Bursts) -> float:
    """Of the event's modules, by their charge, that have a burst before any light can come."""
    vector, origin_m, axes, _, lead_m = best.guess
    ends_m = vector[loss.START] + np.array([-lead_m, math.exp(vector[loss.LOG_LENGTH])])
    first_ns = Front.of(detector).first_ns(
        layout.centre_m[event.module] - origin_m, axes[0], ends_m
    )
    is_early = event.time_ns < vector[loss.T0] + first_ns - _EARLY_NS
    return float(np.average(is_early, weights=np.log1p(event.charge_pe)))
