"""The local quadratic model of the calibration's loss, with the efficiencies profiled and the ray
noise counted.

The loss's gradient is a sum of weights times residuals, g = Z·r. Any Z gives an unbiased fit as
long as its noise is independent of the residuals', so each half of the rays supplies the residuals
for the other half's smoothed weights. With H = Z·J the slope of g, and V its variance from counting
and from rays, the optimiser gets g V⁻¹ g / 2. Its step is that of the loss itself, -H⁻¹ g, and its
matrix H V⁻¹ H is the inverse of the fit's true covariance. Without ray noise, and for the Poisson
loss, H and V are both the Schur complement of the Fisher matrix.

One more equation fixes the scale that the efficiencies share with everything else: their geometric
mean is 1.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy.linalg import pinvh

from lumigrad.calibration.inputs.conditions import FACTORS, brightness
from lumigrad.calibration.stages.comparison import Comparison
from lumigrad.calibration.stages.screening import ratio
from lumigrad.inference.gauss_newton import Quadratic
from lumigrad.inference.losses import Terms

Loss = Callable[[Any, Any], Terms]

_BLOCK_NUMBERS = 200_000
"""Sensors are taken in blocks, so that memory does not grow as runs times sensors times parameters.
"""


def quadratic(comparison: Comparison, chain: np.ndarray, loss: Loss) -> Quadratic:
    """`chain` holds the derivatives of each run's conditions in the parameters."""
    light, counts, size = comparison.light, comparison.counts, chain.shape[-1] + 1
    chain = full_chain(comparison, chain)
    efficiency = np.array([comparison.profiled(half) for half in comparison.halves_pe])
    residual_pe = efficiency[:, None] * comparison.halves_pe + counts.dark_pe - counts.observed_pe
    weight = np.array([_weights(comparison, loss, half) for half in (1, 0)])
    gauge_weight, gauge = _gauge(comparison)
    photons, batches = brightness(light.conditions), light.scatter.shape[2]

    score, slope, variance = np.zeros(size), np.zeros((size, size - 1)), np.zeros((size, size))
    by_batch = np.zeros((2, len(photons), batches, size))
    noise = (
        comparison.variance + (batches == 1) * comparison.efficiency**2 * comparison.ray_variance
    )
    for block in _blocks(len(photons), noise.shape[1], size):
        mean_z = np.zeros((*noise[:, block].shape, size))
        for half in (0, 1):
            signal_pe, used = comparison.halves_pe[half, :, block], comparison.used[:, block]
            guide = comparison.guide[1 - half, :, block].astype(float)
            z = guide @ chain
            if counts.fit_efficiency:
                used = used & ((signal_pe * used).sum(0) > 0)
                guide_pe = photons[:, None] * guide[..., 0] * used
                z -= ratio(guide_pe, guide_pe.sum(0))[..., None] * np.einsum("rs,rsp->sp", used, z)
            z *= weight[half, :, block, None]
            if counts.fit_efficiency:
                z -= np.einsum("rs,rsp->sp", ratio(signal_pe * used, (signal_pe * used).sum(0)), z)
            z = np.dstack([z, np.broadcast_to(gauge_weight[block], used.shape)]) * (
                used[..., None] / 2
            )
            mean_z += z
            score += residual_pe[half, :, block].ravel() @ z.reshape(-1, size)
            z *= efficiency[half, block, None]
            slope += (z.mT @ light.halves[half, :, :, block].sum(1, dtype=float) @ chain).sum(0)
            by_batch[half] += light.scatter[half, :, :, block] @ z
        mean_z *= np.sqrt(noise[:, block] * comparison.dispersion[:, None])[..., None]
        variance += mean_z.reshape(-1, size).T @ mean_z.reshape(-1, size)

    if batches > 1:
        by_batch *= (photons * np.sqrt(comparison.dispersion / (batches - 1) / light.batches))[
            :, None, None
        ]
        variance += by_batch.reshape(-1, size).T @ by_batch.reshape(-1, size)
    score[-1] = gauge
    precision = pinvh(variance, rtol=1e-13, check_finite=False)
    return Quadratic(
        score @ precision @ score / 2, slope.T @ precision @ score, slope.T @ precision @ slope
    )


def full_chain(comparison: Comparison, chain: np.ndarray) -> np.ndarray:
    """What turns a run's traced value and derivatives into the derivatives of its photoelectrons in
    the parameters.
    """
    table, traced = comparison.light.conditions, comparison.light.halves.shape[-1] - 1
    factors = (chain[:, -len(FACTORS) :] / table[:, -len(FACTORS) :, None]).sum(1, keepdims=True)
    return brightness(table)[:, None, None] * np.concatenate([factors, chain[:, :traced]], axis=1)


def _weights(comparison: Comparison, loss: Loss, half: int) -> np.ndarray:
    """The loss's slope per unit of residual, times the efficiency, from one half's guide."""
    counts = comparison.counts
    signal_pe = brightness(comparison.light.conditions)[:, None] * comparison.guide[half, ..., 0]
    efficiency = np.maximum(comparison.profiled(signal_pe), 1e-6)
    expected_pe = efficiency * signal_pe + counts.dark_pe
    _, slope, weight = map(np.asarray, loss(expected_pe, counts.observed_pe))
    gap_pe = expected_pe - counts.observed_pe
    apart = np.abs(gap_pe) > 1e-3 * expected_pe
    return (
        efficiency * np.where(apart, slope / np.where(apart, gap_pe, 1.0), weight) * comparison.used
    )


def _gauge(comparison: Comparison) -> tuple[np.ndarray, float]:
    """Minus the summed log efficiencies, on the scale of the other equations, and its slope in each
    residual.
    """
    measured, log_efficiency = comparison.measured, comparison.log_efficiency
    total_pe = np.exp(log_efficiency) * comparison.signal_pe.sum(0) * measured
    scale = total_pe.sum() / max(measured.sum(), 1)
    return ratio(scale, total_pe), -scale * log_efficiency[measured].sum()


def _blocks(runs: int, sensors: int, size: int) -> Iterator[slice]:
    length = max(_BLOCK_NUMBERS // (runs * size), 1)
    return (slice(start, start + length) for start in range(0, sensors, length))
