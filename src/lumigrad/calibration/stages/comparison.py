"""Counts against traced light: each sensor's efficiency, and how well each run fits."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.special import chdtrc

from lumigrad.calibration.stages.light import Light
from lumigrad.calibration.stages.screening import screen
from lumigrad.inference.profiling import ratio

_LEAST_PE = 5
_LEAST_RAYS = 10
"""A sensor with less light, or fewer rays, over all runs has no efficiency worth reporting."""
_RAY_NOISE_SWING = 0.03
"""The rays' lattice beats against the sensors', so the summed ray noise varies by this share."""


class Counts(NamedTuple):
    """Arrays have a row for each run and a column for each sensor, or broadcast to that."""

    observed_pe: np.ndarray
    given: np.ndarray
    """False for a sensor that is masked or was left out."""
    dark_pe: np.ndarray
    efficiency: np.ndarray
    """Before the fit."""
    fit_efficiency: bool


class Goodness(NamedTuple):
    """Pearson's chi-square of each run, with the ray noise counted."""

    chi2: np.ndarray
    dof: np.ndarray
    p_value: np.ndarray


@dataclass(frozen=True, eq=False)
class Comparison:
    """Counts and light at one point of the fit.

    Efficiencies and flags have one entry per sensor. Charges and their variances are of shape
    (runs, sensors). The signal is the prediction at unit efficiency and without dark noise.
    """

    counts: Counts
    light: Light
    smoothed: np.ndarray
    """What `Light.smoothed` gives."""
    halves_pe: np.ndarray
    """The signal from each half of the rays, along a first axis."""
    smooth_pe: np.ndarray
    """The signal from the smoothed light. It is never zero, and so is fit for weights."""
    dead: np.ndarray
    hot: np.ndarray

    @staticmethod
    def of(counts: Counts, light: Light, smoother: csr_array) -> "Comparison":
        smoothed = light.smoothed(smoother)
        halves_pe = light.photons * light.halves[..., 0].sum(2)
        smooth_pe = light.photons * smoothed[..., 0].mean(0)
        start_pe = smooth_pe * np.where(counts.efficiency > 0, counts.efficiency, 1.0)
        ray_pe = light.photons / light.rays
        dead, hot = screen(counts.observed_pe, counts.given, start_pe, counts.dark_pe, ray_pe)
        return Comparison(counts, light, smoothed, halves_pe, smooth_pe, dead, hot)

    @cached_property
    def used(self) -> np.ndarray:
        """Which counts enter the fit."""
        return self.counts.given & ~self.dead & ~self.hot

    @cached_property
    def signal_pe(self) -> np.ndarray:
        return self.halves_pe.mean(0) * self.used

    # The noise of the counts, and that of the rays.

    def count_variance(self, efficiency: np.ndarray) -> np.ndarray:
        return (np.maximum(efficiency * self.signal_pe, 0) + self.counts.dark_pe) * self.used

    @cached_property
    def ray_variance(self) -> np.ndarray:
        """The variance of `signal_pe`. It rests on a few batches, and so is good only in sums."""
        light = self.light
        if light.latest_batches == 1:
            return (np.subtract(*self.halves_pe) / 2) ** 2 * self.used
        of_one_batch = (light.deviations**2).mean(0).sum(1) / (light.latest_batches - 1)
        return light.photons**2 * of_one_batch / (2 * light.batches) * self.used

    @cached_property
    def smooth_ray_variance(self) -> np.ndarray:
        """Each run's `ray_variance`, shared among its sensors in proportion to their light."""
        light_pe = self.smooth_pe * self.used
        return light_pe * ratio(self.ray_variance.sum(1), light_pe.sum(1))[:, None]

    # The efficiencies.

    def profiled(self, signal_pe: np.ndarray) -> np.ndarray:
        """The efficiencies with which a signal matches each sensor's sum: the paper's Eq. 37."""
        if not self.counts.fit_efficiency:
            return self.counts.efficiency
        net_pe = self._total(self.counts.observed_pe - self.counts.dark_pe)
        return ratio(net_pe, self._total(signal_pe))

    @cached_property
    def efficiency(self) -> np.ndarray:
        return self.profiled(self.signal_pe)

    @cached_property
    def measured(self) -> np.ndarray:
        """The sensors whose efficiency is reported.

        The choice rests on the prediction, so it does not favour counts that are high by luck.
        """
        dark_pe = self._total(self.counts.dark_pe)
        net_pe = self._total(self.counts.observed_pe) - dark_pe
        smooth_pe = self._total(self.smooth_pe)
        due_pe = smooth_pe * ratio(net_pe.sum(), smooth_pe.sum())
        bright = due_pe**2 > _LEAST_PE * np.abs(due_pe + dark_pe)
        rays = self._total(self.signal_pe / self.light.photons * self.light.rays)
        return bright & (rays > _LEAST_RAYS) & self.counts.fit_efficiency

    @cached_property
    def log_efficiency(self) -> np.ndarray:
        """An unbiased logarithm of each measured efficiency, and 0 for the other sensors.

        The logarithm of a noisy sum is low by half its relative variance, which is put right here
        for the counts and for the signal. Otherwise the geometric mean of the efficiencies, and
        with it every quantum efficiency, would be low by half a count per sensor.
        """
        observed_pe = self._total(self.counts.observed_pe)
        net_pe = np.maximum(observed_pe - self._total(self.counts.dark_pe), 0)
        above = net_pe + (observed_pe + 1) / (net_pe + 1) / 2
        signal_pe = self._total(self.signal_pe)
        below = signal_pe + ratio(self._total(self.ray_variance), signal_pe) / 2
        return np.log(above / np.where(self.measured, below, above))

    def log_efficiency_variance(self) -> np.ndarray:
        """The variance of `log_efficiency` at fixed optics, from the counts and from the rays."""
        signal_pe = self._total(self.signal_pe)
        net_pe = np.exp(self.log_efficiency) * signal_pe
        from_counts = ratio(net_pe + self._total(self.counts.dark_pe), net_pe**2)
        from_rays = ratio(self._total(self.smooth_ray_variance), signal_pe**2)
        return from_counts * np.median(self.dispersion) + from_rays

    # The goodness of fit.

    @cached_property
    def residual_pe(self) -> np.ndarray:
        expected_pe = self.efficiency * self.signal_pe + self.counts.dark_pe
        return (self.counts.observed_pe - expected_pe) * self.used

    @cached_property
    def leverage(self) -> np.ndarray:
        """The share of a count's own fluctuation that its sensor's efficiency takes up."""
        share = ratio(self.smooth_pe * self.used, self._total(self.smooth_pe))
        return share * self.counts.fit_efficiency

    @cached_property
    def goodness(self) -> Goodness:
        efficiency = np.maximum(self.profiled(self.smooth_pe), 0)
        smooth_variance = efficiency * self.smooth_pe + self.counts.dark_pe
        weight = ratio(self.used, smooth_variance + efficiency**2 * self.smooth_ray_variance)
        dof = ((weight > 0) * (1 - self.leverage)).sum(1)
        expected = (weight * self._residual_variance(self.ray_variance)).sum(1) * (dof > 0.5)
        reduced = ratio((weight * self.residual_pe**2).sum(1), expected)

        # Low counts widen the statistic: compare it with the chi-square of the same relative width.
        term_variance = 2 * (weight > 0) + weight**2 * self.count_variance(self.efficiency)
        from_counts = ((1 - self.leverage) ** 2 * term_variance).sum(1)
        ray_noise = (weight * self.efficiency**2 * self.ray_variance).sum(1)
        variance = from_counts + (_RAY_NOISE_SWING * ray_noise) ** 2
        effective_dof = np.maximum(ratio(2 * dof**2, variance), 1e-9)
        p_value = chdtrc(effective_dof, reduced * effective_dof)
        return Goodness(reduced * dof, dof, np.where(expected > 0, p_value, np.nan))

    @cached_property
    def dispersion(self) -> np.ndarray:
        """A factor on each run's variance, above 1 where its counts scatter more than expected."""
        return np.maximum(ratio(self.goodness.chi2, self.goodness.dof), 1.0)

    def pulls(self) -> np.ndarray:
        """Residuals in standard deviations, and NaN where a sensor took no part."""
        variance = self._residual_variance(self.smooth_ray_variance)
        error_pe = np.sqrt(np.where(variance > 1e-9, variance, 0))
        return np.where(self.used, ratio(self.residual_pe, error_pe), np.nan)

    def _residual_variance(self, ray_variance: np.ndarray) -> np.ndarray:
        """The noise of the counts and the rays, less what the fitted efficiency takes up."""
        variance = self.count_variance(self.efficiency) + self.efficiency**2 * ray_variance
        return variance * (1 - 2 * self.leverage) + self.leverage**2 * variance.sum(0)

    def _total(self, cells: np.ndarray) -> np.ndarray:
        """Each sensor's sum over the runs in which it is used."""
        return (cells * self.used).sum(0)
