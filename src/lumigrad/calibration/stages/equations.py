"""The calibration's local quadratic model, with the efficiencies profiled and ray noise counted.

The loss's gradient, or score, is a sum of weights times residuals, g = Z·r. Any Z gives an unbiased
fit as long as its noise is independent of the residuals'. So, as in the paper's Eqs. 38 and 39,
each half of the rays supplies the residuals for the other half's smoothed weights.

With H = Z·J the slope of g, and V its variance from counting and from rays, the optimiser gets the
loss g V⁻¹ g / 2. Its step is that of the loss itself, -H⁻¹ g, and its matrix H V⁻¹ H is the inverse
of the fit's true covariance. Without ray noise, and for the Poisson loss, H and V are both the
Schur complement of the Fisher matrix.

There is one equation g = 0 for each parameter. A last one, the gauge condition, fixes the scale
that the efficiencies share with everything else: their geometric mean is 1.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import pinvh

from lumigrad.calibration.stages.comparison import Comparison
from lumigrad.inference.gauss_newton import Quadratic
from lumigrad.inference.losses import Terms
from lumigrad.inference.profiling import profile_out, ratio

Loss = Callable[[Any, Any], Terms]

_BLOCK_NUMBERS = 200_000
"""Sensors are taken in blocks, so that memory does not grow as runs x sensors x parameters."""


def quadratic(comparison: Comparison, jacobian: np.ndarray, loss: Loss) -> Quadratic:
    """The quadratic model in the parameters, given the `jacobian` of the conditions in them.

    Its gradient and its matrix are those of the paper's Eqs. 38 and 39.
    """
    light = comparison.light
    chain = light.chain(jacobian)
    halves = [_Half.of(comparison, loss, number) for number in (0, 1)]
    gauge = _Gauge.of(comparison)
    noise_pe = _noise_pe(comparison, comparison.efficiency)

    runs, sensors = noise_pe.shape
    parameters = chain.shape[-1]
    equations = parameters + 1
    score = np.zeros(parameters)
    slope = np.zeros((equations, parameters))
    variance = np.zeros((equations, equations))
    by_batch = np.zeros((2, runs, light.latest_batches, equations))

    length = max(_BLOCK_NUMBERS // (runs * equations), 1)
    for start in range(0, sensors, length):
        block = slice(start, start + length)
        weights = [half.weights(comparison, chain, block) for half in halves]
        for half, weight in zip(halves, weights, strict=True):
            score += np.tensordot(half.residual_pe[:, block], weight, 2)
            # How each equation follows this half's signal, of shape (run, sensor, equation).
            per_pe = np.dstack([weight * half.efficiency[block, None], gauge.per_pe[:, block] / 2])
            traced = light.halves[half.number, :, :, block].sum(1, dtype=float)
            slope += (per_pe.mT @ traced @ chain).sum(0)
            by_batch[half.number] += light.deviations[half.number, :, :, block] @ per_pe
        noise = np.dstack([sum(weights) * noise_pe[:, block, None], gauge.noise[:, block]])
        variance += _sum_of_squares(noise)

    if light.latest_batches > 1:
        share = comparison.dispersion / (light.latest_batches - 1) / light.batches
        variance += _sum_of_squares(by_batch * (light.photons * np.sqrt(share)[:, None])[..., None])
    score = np.append(score, gauge.value)
    precision = pinvh(variance, rtol=1e-13, check_finite=False)
    return Quadratic(
        loss=score @ precision @ score / 2,
        gradient=slope.T @ precision @ score,
        curvature=slope.T @ precision @ slope,
    )


class _Half(NamedTuple):
    """The residuals from one half of the rays, and their weights from the other."""

    number: int
    efficiency: np.ndarray
    residual_pe: np.ndarray
    """Predicted less observed, of shape (run, sensor)."""
    loss_weight: np.ndarray
    """The loss's slope in the signal per unit of residual, of shape (run, sensor)."""

    @staticmethod
    def of(comparison: Comparison, loss: Loss, number: int) -> "_Half":
        counts = comparison.counts
        signal_pe = comparison.halves_pe[number]
        efficiency = comparison.profiled(signal_pe)
        residual_pe = efficiency * signal_pe + counts.dark_pe - counts.observed_pe
        return _Half(number, efficiency, residual_pe, _loss_weight(comparison, loss, 1 - number))

    def weights(self, comparison: Comparison, chain: np.ndarray, block: slice) -> np.ndarray:
        """This half's part of Z for a block of sensors, of shape (run, sensor, parameter)."""
        smoothed = comparison.smoothed[1 - self.number, :, block].astype(float)
        jacobian = smoothed @ chain
        loss_weight = self.loss_weight[:, block, None] / 2
        if not comparison.counts.fit_efficiency:
            return jacobian * loss_weight

        signal_pe = comparison.halves_pe[self.number, :, block] * comparison.used[:, block]
        used = comparison.used[:, block] & (signal_pe.sum(0) > 0)
        smooth_pe = comparison.light.photons * smoothed[..., 0]
        # The efficiencies absorb a part of any change in the signal.
        weights = profile_out(jacobian, nuisance=smooth_pe, weight=used) * loss_weight
        # They absorb a part of any change in the counts too. On Z that is the transposed operation.
        return profile_out(weights, nuisance=used, weight=signal_pe) * used[..., None]


class _Gauge(NamedTuple):
    """The gauge condition. It is scaled by a typical count, to be of the other equations' size."""

    value: float
    """Minus the sum of the measured log efficiencies."""
    per_pe: np.ndarray
    """Its derivative in the signal, of shape (run, sensor)."""
    noise: np.ndarray
    """The standard deviation that each count gives it, of shape (run, sensor)."""

    @staticmethod
    def of(comparison: Comparison) -> "_Gauge":
        # The slope and the noise must take the efficiency whose logarithm is summed. That of the
        # paper's Eq. 37 is lower by half a count, which would widen the errors of a dim run.
        efficiency = np.exp(comparison.log_efficiency)
        net_pe = efficiency * comparison.signal_pe.sum(0) * comparison.measured
        scale = net_pe.sum() / max(comparison.measured.sum(), 1)
        per_count = ratio(scale, net_pe) * comparison.used
        return _Gauge(
            value=-scale * comparison.log_efficiency.sum(),
            per_pe=per_count * efficiency,
            noise=per_count * _noise_pe(comparison, efficiency),
        )


def _loss_weight(comparison: Comparison, loss: Loss, half: int) -> np.ndarray:
    """The loss's slope in the signal per unit of residual, from one half's smoothed light."""
    counts = comparison.counts
    signal_pe = comparison.light.photons * comparison.smoothed[half, ..., 0]
    efficiency = np.maximum(comparison.profiled(signal_pe), 1e-6)
    expected_pe = efficiency * signal_pe + counts.dark_pe
    terms = loss(expected_pe, counts.observed_pe)
    gap_pe = expected_pe - counts.observed_pe
    # Where the residual vanishes, the slope over the residual tends to the curvature.
    apart = np.abs(gap_pe) > 1e-3 * expected_pe
    per_residual = np.asarray(terms.slope) / np.where(apart, gap_pe, 1.0)
    return efficiency * np.where(apart, per_residual, terms.weight) * comparison.used


def _noise_pe(comparison: Comparison, efficiency: np.ndarray) -> np.ndarray:
    """The standard deviation of each count, of shape (run, sensor).

    A single batch has no deviations that could measure the ray noise, which is then added here.
    """
    variance = comparison.count_variance(efficiency)
    if comparison.light.latest_batches == 1:
        variance = variance + efficiency**2 * comparison.ray_variance
    return np.sqrt(variance * comparison.dispersion[:, None])


def _sum_of_squares(vectors: np.ndarray) -> np.ndarray:
    """The sum of the outer product of each vector, along the last axis, with itself."""
    rows = vectors.reshape(-1, vectors.shape[-1])
    return rows.T @ rows
