"""The light of every run and its derivatives, from two independent halves of the rays."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_array

from lumigrad.calibration.inputs.conditions import FACTORS, columns
from lumigrad.calibration.stages.tracing import TRACES_PER_BATCH, Task, TracedRun
from lumigrad.detector.model import Detector
from lumigrad.inference.profiling import ratio

_NEIGHBOURS = 25
_NEIGHBOURS_ON_STRINGS = 3
_RAYS_FOR_VALUE = 50
"""With this many indirect rays, a sensor's smoothed light is half its own, half its neighbours'."""
_RAYS_FOR_SLOPES = 10_000
"""The same for the derivatives. They need more, as they tell apart effects that almost cancel."""


@dataclass(frozen=True, eq=False)
class Light:
    """Photoelectrons per detectable photon, on sensors of unit efficiency."""

    conditions: np.ndarray
    """The table of conditions at which it holds, with a row for each run."""
    halves: np.ndarray
    """Of shape (half, run, direct or indirect, sensor, value and then derivatives)."""
    deviations: np.ndarray
    """Of the latest batches from their mean, of shape (half, run, batch, sensor)."""
    batches: int
    """In each half, with those of earlier steps."""
    batch_rays: np.ndarray
    """The rays of one batch, of shape (run, 1)."""

    @staticmethod
    def gathered(tasks: Sequence[Task], results: Sequence[TracedRun]) -> "Light":
        """From the tasks of every run for one half and then for the other, and their results."""
        runs = len(tasks) // 2
        by_half = [results[:runs], results[runs:]]
        traces = np.array([[TRACES_PER_BATCH[task.run.source]] for task in tasks[:runs]])
        return Light(
            conditions=np.array([task.conditions for task in tasks[:runs]]),
            halves=np.array([[run.mean for run in half] for half in by_half]),
            deviations=np.array([[run.deviations for run in half] for half in by_half]),
            batches=tasks[0].batches,
            batch_rays=tasks[0].tracing.rays * traces,
        )

    @property
    def rays(self) -> np.ndarray:
        """The rays of both halves, of shape (run, 1)."""
        return 2 * self.batches * self.batch_rays

    @property
    def photons(self) -> np.ndarray:
        """The detectable photons, emitted ones times quantum efficiency, of shape (run, 1)."""
        return columns(self.conditions, FACTORS).prod(-1, keepdims=True)

    @property
    def latest_batches(self) -> int:
        """How many batches of each half `deviations` has."""
        return self.deviations.shape[2]

    @property
    def derivatives(self) -> int:
        """In how many of the first columns of the conditions `halves` has derivatives."""
        return self.halves.shape[-1] - 1

    def extrapolated(self, conditions: np.ndarray) -> "Light":
        """The same rays under nearby conditions. Light is nearly linear in rates and shares."""
        shift = (conditions - self.conditions)[:, : self.derivatives].astype(np.float32)
        halves = self.halves.copy()
        halves[..., :1] += self.halves[..., 1:] @ shift[:, None, :, None]
        return replace(self, conditions=conditions, halves=halves)

    def pooled_with(self, newer: "Light") -> "Light":
        """The rays of both, under the conditions of the newer."""
        batches = self.batches + newer.batches
        halves = self.extrapolated(newer.conditions).halves
        halves += (newer.halves - halves) * (newer.batches / batches)
        return replace(newer, halves=halves, batches=batches)

    def smoothed(self, smoother: csr_array) -> np.ndarray:
        """The direct light plus the smoothed indirect light: a little blurred, far less noisy.

        The shape is (half, run, sensor, value and then derivatives).
        """
        total = self.halves[:, :, 0].copy()
        for half, run in np.ndindex(total.shape[:2]):
            total[half, run] += _smoothed(self.halves[half, run, 1], self.rays[run] / 2, smoother)
        # No ray on a sensor does not mean no light, so each gets half a ray more.
        total[..., 0] = np.maximum(total[..., 0], 0) + 0.5 / self.rays
        return total

    def chain(self, jacobian: np.ndarray) -> np.ndarray:
        """The matrices that turn value and derivatives into the slopes of the photoelectrons.

        `jacobian` is that of the conditions in the parameters, of shape (run, column, parameter).
        The result is (run, value and then derivatives, parameter).
        """
        factors = columns(self.conditions, FACTORS)[:, None]
        log_photons = (columns(jacobian.mT, FACTORS) / factors).sum(-1)
        rows = np.concatenate([log_photons[:, None], jacobian[:, : self.derivatives]], axis=1)
        return self.photons[..., None] * rows


def smoother_for(detector: Detector) -> csr_array:
    """The matrix that averages each sensor with its neighbours."""
    geometry = detector.geometry
    most = _NEIGHBOURS if geometry.shape.walled else _NEIGHBOURS_ON_STRINGS
    return geometry.neighbour_mean(int(np.clip(len(geometry) // 20, 1, most)))


def _smoothed(own: np.ndarray, rays: np.ndarray, smoother: csr_array) -> np.ndarray:
    """Light of shape (sensor, value and then derivatives), from `rays` rays in all, smoothed.

    The fewer rays reach a sensor, the more it takes from its neighbours. The value is smoothed
    once. The derivatives are smoothed three times, and then rescaled to that value.
    """
    own_rays = np.maximum(own[:, :1], 0) * rays.astype(own.dtype)
    near = smoother @ own
    wide = smoother @ (smoother @ near)
    value = own[:, :1] + (near - own)[:, :1] / (1 + own_rays / _RAYS_FOR_VALUE)
    blend = own + (wide - own) / (1 + own_rays / _RAYS_FOR_SLOPES)
    return blend * ratio(value, blend[:, :1])
