"""Counts against traced light: each sensor's efficiency in closed form, and how well each run fits."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.special import chdtrc

from lumigrad.calibration.inputs.conditions import brightness
from lumigrad.calibration.stages.light import Light
from lumigrad.calibration.stages.screening import ratio, screen

LEAST_PE = 5
LEAST_RAYS = 10
"""A sensor with less light, or fewer rays, over all runs has no efficiency worth reporting."""
_RAY_NOISE_SWING = 0.03
"""The rays' lattice beats against that of the sensors, so the summed ray noise varies by about this
much.
"""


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
    counts: Counts
    light: Light
    guide: np.ndarray
    halves_pe: np.ndarray
    """Each half's prediction at unit efficiency, without dark noise."""
    smooth_pe: np.ndarray
    """The same from both guides: never zero, and so fit for weights."""
    dead: np.ndarray
    hot: np.ndarray

    @staticmethod
    def of(counts: Counts, light: Light, smoother: csr_array) -> "Comparison":
        guide, photons = light.guide(smoother), brightness(light.conditions)[:, None]
        halves_pe, smooth_pe = (
            photons * light.halves[..., 0].sum(2),
            photons * guide[..., 0].mean(0),
        )
        signal_pe = smooth_pe * np.where(counts.efficiency > 0, counts.efficiency, 1.0)
        flags = screen(
            counts.observed_pe, counts.given, signal_pe, counts.dark_pe, photons / light.rays
        )
        return Comparison(counts, light, guide, halves_pe, smooth_pe, *flags)

    @cached_property
    def used(self) -> np.ndarray:
        return self.counts.given & ~self.dead & ~self.hot

    @cached_property
    def signal_pe(self) -> np.ndarray:
        return self.halves_pe.mean(0) * self.used

    @cached_property
    def ray_variance(self) -> np.ndarray:
        """Of `signal_pe`. It rests on a few batches, and so is good only in sums."""
        light, latest = self.light, self.light.scatter.shape[2]
        if latest == 1:
            return (np.subtract(*self.halves_pe) / 2) ** 2 * self.used
        per_batch = (light.scatter**2).mean(0).sum(1) / (latest - 1)
        return (
            brightness(light.conditions)[:, None] ** 2 * per_batch / (2 * light.batches) * self.used
        )

    def profiled(self, signal_pe: np.ndarray) -> np.ndarray:
        """The efficiencies with which a prediction matches each sensor's sum over the runs."""
        counts = self.counts
        if not counts.fit_efficiency:
            return counts.efficiency
        return ratio(self._total(counts.observed_pe - counts.dark_pe), self._total(signal_pe))

    @cached_property
    def efficiency(self) -> np.ndarray:
        return self.profiled(self.signal_pe)

    @cached_property
    def residual_pe(self) -> np.ndarray:
        return (
            self.counts.observed_pe - self.efficiency * self.signal_pe - self.counts.dark_pe
        ) * self.used

    @cached_property
    def variance(self) -> np.ndarray:
        """Of the counts."""
        return (np.maximum(self.efficiency * self.signal_pe, 0) + self.counts.dark_pe) * self.used

    @cached_property
    def measured(self) -> np.ndarray:
        """The sensors whose efficiency is reported.

        The choice rests on the prediction, so it selects no luck.
        """
        signal_pe, dark_pe = self._total(self.smooth_pe), self._total(self.counts.dark_pe)
        signal_pe = signal_pe * ratio(
            self._total(self.counts.observed_pe).sum() - dark_pe.sum(), signal_pe.sum()
        )
        rays = self._total(
            self.signal_pe / brightness(self.light.conditions)[:, None] * self.light.rays
        )
        return (
            (signal_pe**2 > LEAST_PE * np.abs(signal_pe + dark_pe))
            & (rays > LEAST_RAYS)
            & self.counts.fit_efficiency
        )

    @cached_property
    def log_efficiency(self) -> np.ndarray:
        """The logarithm of a noisy sum is low by half its relative variance.

        Here that is put right, for both sums.

        Otherwise the geometric mean, and with it every quantum efficiency, would be low by half a
        count per sensor.
        """
        observed_pe, signal_pe = self._total(self.counts.observed_pe), self._total(self.signal_pe)
        net_pe = np.maximum(observed_pe - self._total(self.counts.dark_pe), 0)
        above = net_pe + (observed_pe + 1) / (net_pe + 1) / 2
        below = signal_pe + ratio(self._total(self.ray_variance), signal_pe) / 2
        return np.log(above / np.where(self.measured, below, above))

    def log_efficiency_variance(self) -> np.ndarray:
        """At fixed optics."""
        signal_pe = self._total(self.signal_pe)
        mean_pe = np.exp(self.log_efficiency) * signal_pe
        counting = ratio(mean_pe + self._total(self.counts.dark_pe), mean_pe**2) * np.median(
            self.dispersion
        )
        return counting + ratio(self._total(self.ray_variance_smooth), signal_pe**2)

    @cached_property
    def ray_variance_smooth(self) -> np.ndarray:
        """As `ray_variance`, with each run's shared among its sensors in proportion to their light."""
        light_pe = self.smooth_pe * self.used
        return light_pe * ratio(self.ray_variance.sum(1), light_pe.sum(1))[:, None]

    def _residual_variance(self, ray_variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Less than that of the counts, because the efficiency takes up a share of each.

        Also that share.
        """
        variance = self.variance + self.efficiency**2 * ray_variance
        share = (
            ratio(self.smooth_pe * self.used, self._total(self.smooth_pe))
            * self.counts.fit_efficiency
        )
        return variance * (1 - 2 * share) + share**2 * variance.sum(0), share

    @cached_property
    def goodness(self) -> Goodness:
        variance, share = self._residual_variance(self.ray_variance)
        efficiency = np.maximum(self.profiled(self.smooth_pe), 0)
        smooth = (
            efficiency * self.smooth_pe
            + self.counts.dark_pe
            + efficiency**2 * self.ray_variance_smooth
        )
        weight = ratio(self.used, smooth)
        dof = ((weight > 0) * (1 - share)).sum(1)
        mean = np.where(dof > 0.5, (weight * variance).sum(1), 0)
        reduced = ratio((weight * self.residual_pe**2).sum(1), mean)
        # Low counts widen the statistic: compare it with the chi-square of the same relative width.
        spread = ((1 - share) ** 2 * (2 * (weight > 0) + weight**2 * self.variance)).sum(1)
        spread += (_RAY_NOISE_SWING * (weight * self.efficiency**2 * self.ray_variance).sum(1)) ** 2
        effective = np.maximum(ratio(2 * dof**2, spread), 1e-9)
        return Goodness(
            reduced * dof, dof, np.where(mean > 0, chdtrc(effective, reduced * effective), np.nan)
        )

    @cached_property
    def dispersion(self) -> np.ndarray:
        """The factor on each run's variance.

        Above 1 where counts scatter more than the model allows.
        """
        return np.maximum(ratio(self.goodness.chi2, self.goodness.dof), 1.0)

    def pulls(self) -> np.ndarray:
        """Residuals in standard deviations, and NaN where a sensor took no part."""
        variance = self._residual_variance(self.ray_variance_smooth)[0]
        return np.where(
            self.used,
            ratio(self.residual_pe, np.sqrt(np.where(variance > 1e-9, variance, 0))),
            np.nan,
        )

    def _total(self, cells: np.ndarray) -> np.ndarray:
        return (cells * self.used).sum(0)
