"""The peak of prompt light on each sensor in each run, as moments under a Gaussian window.

Times are counted from the straight flight to the sensor. The moments are linear in the rays, and
include scattered light and dark noise, so that none of these biases a fit to them.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from lumigrad.calibration.inputs.conditions import value_of
from lumigrad.calibration.inputs.runs import Run
from lumigrad.calibration.prediction import key_of
from lumigrad.detector.model import Detector
from lumigrad.geometry.vector import take
from lumigrad.inference.profiling import ratio
from lumigrad.optics.medium import LIGHT_M_PER_NS
from lumigrad.optics.spectrum import floats, spectrum_at
from lumigrad.sensors.response import Response
from lumigrad.threads import Map
from lumigrad.transport.expected import Tracing, trace
from lumigrad.transport.tallies import Deposits, Tally, add_at

_LEAST_PROMPT_SHARE = 0.25
_LEAST_RAYS = 10
_EXACT_AT = np.array([0.0, 0.5, 1.5])
"""The arrival times, in widths of the window, at which any law of transit times is exact."""
_TRANSIT_EDGES = (np.arange(-1600, 1602) - 0.5) / 200
"""Bins of the transit time, in widths of the window. One of them is centred on zero."""


class PromptPeaks(NamedTuple):
    """Arrays broadcast to (runs, sensors), after any first axis that is named."""

    width_ns: float
    """Of the window under which the rays were summed."""
    charge_pe: np.ndarray
    """All the light, at any time."""
    moments: np.ndarray
    """Along a first axis, the sums of charge times 1, t and t² under the window."""
    dark_pe: np.ndarray
    ray_pe: np.ndarray
    """What one ray carries."""

    def usable(self) -> np.ndarray:
        """Where the peak holds enough of the light, and enough rays, to time the sensor."""
        prompt_pe = self.moments[0]
        stands_out = prompt_pe > _LEAST_PROMPT_SHARE * (self.charge_pe + self.dark_pe)
        return stands_out & (prompt_pe > _LEAST_RAYS * self.ray_pe)

    def ray_variance_ns2(self) -> np.ndarray:
        """The variance that the finite number of rays gives to the peak's mean time."""
        prompt_pe, first, second = self.moments
        variance_ns2 = ratio(second, prompt_pe) - ratio(first, prompt_pe) ** 2
        return ratio(variance_ns2, prompt_pe / self.ray_pe)

    def hit_window_ns2(self, response: Response) -> float:
        """The variance of the window for hits, which is narrower by the spread that they have."""
        return self.width_ns**2 - float(response.transit_spread_ns) ** 2

    def expected(self, response: Response) -> tuple[np.ndarray, np.ndarray]:
        """The means of t and of t² of the hits that a response makes, under the hits' window."""
        window_ns2 = self.hit_window_ns2(response)
        prompt_pe, first, second = np.tensordot(self._folding(response), self.moments, 1)
        dark_pe = self.dark_pe / np.ptp(response.window_ns) * np.sqrt(2 * np.pi * window_ns2)
        total_pe = prompt_pe + dark_pe
        return ratio(first, total_pe), ratio(second + dark_pe * window_ns2, total_pe)

    def _folding(self, response: Response) -> np.ndarray:
        """The 3 x 3 matrix that turns the rays' moments into those of the hits.

        It is solved for from light at three arrival times, folded with the response's transit
        times. If those are Gaussian, it is exact for light at any time.
        """
        arrival_ns = self.width_ns * _EXACT_AT
        edges_ns = self.width_ns * _TRANSIT_EDGES
        chance = np.diff(np.asarray(response.transit_cdf(floats(edges_ns), 1e-6), float))
        hit_ns = arrival_ns[:, None] + (edges_ns[1:] + edges_ns[:-1]) / 2
        of_hits = _windowed_powers(hit_ns, self.hit_window_ns2(response)) @ chance
        return of_hits @ np.linalg.inv(_windowed_powers(arrival_ns, self.width_ns**2))


def _windowed_powers(time_ns: np.ndarray, window_ns2: float) -> np.ndarray:
    """1, t and t² along a new first axis, each times a Gaussian window of this variance."""
    window = np.exp(-(time_ns**2) / (2 * window_ns2))
    return np.array([window * time_ns**power for power in range(3)])


def straight_flight_ns(detector: Detector, run: Run) -> np.ndarray:
    """The time that a run's light takes to the nearest point of each sensor."""
    centre, radius_m = detector.geometry.bounds()
    source_m = detector.frame.point_to_tank(run.position_m)
    distance_m = np.linalg.norm(np.asarray(centre.rows(), float) - source_m, axis=1)
    index = spectrum_at(detector.medium.group_index, run.wavelength_nm)
    return (distance_m - np.asarray(radius_m)) * index / LIGHT_M_PER_NS


def trace_peaks(
    detector: Detector,
    runs: Sequence[Run],
    timed: Sequence[int],
    tracing: Tracing,
    width_ns: float,
    seed: int,
    map_: Map,
) -> PromptPeaks:
    """The peaks of the runs at the places `timed`. The other runs get no light."""
    sums = np.zeros((len(runs), 4, len(detector.geometry)))
    work = partial(_trace_sums, detector, tracing, width_ns, seed)
    sums[timed] = list(map_(work, [(place, runs[place]) for place in timed]))
    photons = [
        [run.photons * value_of(detector, "quantum_efficiency", run.wavelength_nm)] for run in runs
    ]
    return PromptPeaks(
        width_ns,
        charge_pe=sums[:, 0],
        moments=sums[:, 1:].swapaxes(0, 1),
        dark_pe=np.array([run.dark_pe(detector) for run in runs]),
        ray_pe=np.array(photons) / tracing.rays,
    )


def _trace_sums(
    detector: Detector, tracing: Tracing, width_ns: float, seed: int, numbered: tuple[int, Run]
) -> np.ndarray:
    number, run = numbered
    tally = _PromptMoments(floats(straight_flight_ns(detector, run)), floats(width_ns))
    lamp = run.lamp(detector.frame)
    traced = trace(detector.centred(), lamp, key_of(seed, number, 0), tracing, tally)
    return np.asarray(traced.tally)


class _PromptMoments(Tally):
    """The charge and its three moments, of shape (4, sensors), with t from `straight_ns`."""

    straight_ns: Array
    width_ns: Array

    def empty(self, detector: Detector) -> Array:
        return jnp.zeros((len(detector.geometry), 4))

    def add(self, total: Array, deposits: Deposits, detector: Detector) -> Array:
        late_ns = jnp.clip(deposits.time_ns - take(self.straight_ns, deposits.sensor), -1e4, 1e4)
        prompt_pe = deposits.charge_pe * jnp.exp(-((late_ns / self.width_ns) ** 2) / 2)
        moments = [deposits.charge_pe, prompt_pe, prompt_pe * late_ns, prompt_pe * late_ns**2]
        return add_at(total, deposits.sensor, jnp.stack(moments, axis=-1))

    def finish(self, total: Array, detector: Detector) -> Array:
        return total.T * detector.sensors.live_efficiency()
