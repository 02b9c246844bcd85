"""Each sensor's time offset, and the transit-time spread, from the prompt peak of timed
photoelectrons.

Times are counted from the straight flight to the sensor, and weighted by a Gaussian window around
zero. The offsets make the weighted mean equal to the traced one, and the spread does the same for
the second moment. Both traced moments are linear in the rays and include scattered light and dark
noise, so that neither biases the result.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from lumigrad.calibration.inputs.runs import HitTimes, Map, Run
from lumigrad.calibration.prediction import key_of, tracing_for
from lumigrad.calibration.stages.screening import ratio
from lumigrad.detector.model import Detector
from lumigrad.geometry.vector import take
from lumigrad.optics.medium import LIGHT_M_PER_NS
from lumigrad.optics.spectrum import spectrum_at
from lumigrad.transport.expected import Tracing, trace
from lumigrad.transport.tallies import Deposits, Tally, add_at

LEAST_HITS = 5
"""A sensor with fewer timed hits in runs that reach it promptly keeps its offset."""
_LEAST_PROMPT_SHARE = 0.25
_LEAST_RAYS = 10
_WINDOW_SPREADS = 2.25
_MOST_SWEEPS = 200


class Timing(NamedTuple):
    offset_ns: np.ndarray
    offset_err_ns: np.ndarray
    """NaN for a sensor that kept its offset."""
    spread_ns: float
    spread_err_ns: float
    delay_ns: np.ndarray
    """When each run's light left its source, after the trigger."""


class _PromptMoments(Tally):
    """The charge, and its sums of 1, t and t² under the window, with t counted from `straight_ns`."""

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


def fit_timing(
    detector: Detector,
    runs: Sequence[Run],
    hits: HitTimes,
    fixed: Sequence[str],
    rays: int,
    seed: int,
    map_: Map,
) -> Timing | None:
    """For a detector whose optics are calibrated. None if no sensor has enough prompt hits."""
    tracing = tracing_for(detector, runs, rays)
    straight_ns = np.array([_straight_ns(detector, run) for run in runs])
    late = hits._replace(time_ns=hits.time_ns - straight_ns[hits.run, hits.row])
    spread_ns, timed = float(detector.sensors.transit_spread_ns), np.unique(hits.run).tolist()
    for _ in range(6):
        width_ns = _WINDOW_SPREADS * max(spread_ns, 0.5)
        moments = np.zeros((len(runs), 4, len(detector.geometry)))
        work = partial(_trace_moments, detector, tracing, width_ns, seed)
        moments[timed] = list(map_(work, [(place, runs[place]) for place in timed]))
        timing = _solve(detector, runs, late, moments.swapaxes(0, 1), width_ns, rays, fixed)
        if timing is None or (spread_ns := timing.spread_ns) < 0.7 * width_ns:
            break
    return timing


def _straight_ns(detector: Detector, run: Run) -> np.ndarray:
    geometry = detector.geometry
    distance_m = np.linalg.norm(
        geometry.positions_m() - detector.frame.point_to_tank(run.position_m), axis=1
    )
    index = spectrum_at(detector.medium.group_index, run.wavelength_nm)
    return (distance_m - np.asarray(geometry.radius_m)) * index / LIGHT_M_PER_NS


def _trace_moments(
    detector: Detector, tracing: Tracing, width_ns: float, seed: int, numbered: tuple[int, Run]
) -> np.ndarray:
    number, run = numbered
    tally = _PromptMoments(
        jnp.asarray(_straight_ns(detector, run), float), jnp.asarray(width_ns, float)
    )
    return np.asarray(
        trace(
            detector.centred(), run.lamp(detector.frame), key_of(seed, number, 0), tracing, tally
        ).tally
    )


def _solve(
    detector: Detector,
    runs: Sequence[Run],
    late: HitTimes,
    moments: np.ndarray,
    width_ns: float,
    rays: int,
    fixed: Sequence[str],
) -> Timing | None:
    sensors, count = detector.sensors, len(detector.geometry)
    dark_pe = np.array([run.dark_pe(detector) for run in runs])[:, None]
    dark_per_ns = dark_pe / np.ptp(sensors.window_ns)
    ray_pe = (
        np.array(
            [
                run.photons * spectrum_at(sensors.quantum_efficiency, run.wavelength_nm)
                for run in runs
            ]
        )
        / rays
    )
    prompt_rays = moments[1] / ray_pe[:, None]
    prompt = (moments[1] > _LEAST_PROMPT_SHARE * (moments[0] + dark_pe)) & (
        prompt_rays > _LEAST_RAYS
    )
    usable = prompt[late.run, late.row]
    measured = np.bincount(late.row[usable], minlength=count) >= (
        1 if "time_offset_ns" in fixed else LEAST_HITS
    )
    run, row, late_ns = (column[usable & measured[late.row]] for column in late)
    if not len(run):
        return None

    start_ns, free = np.asarray(sensors.time_offset_ns, float), "time_offset_ns" not in fixed
    offset_ns, variance = start_ns.copy(), float(sensors.transit_spread_ns) ** 2
    for _ in range(2):
        delay_ns = _early_quartile(run, late_ns - offset_ns[row], len(runs))
        offset_ns += free * _early_quartile(row, late_ns - offset_ns[row] - delay_ns[run], count)

    by_run, by_sensor = (
        partial(np.bincount, run, minlength=len(runs)),
        partial(np.bincount, row, minlength=count),
    )
    for _ in range(_MOST_SWEEPS):
        # The hits are already spread, so their window is narrower than that of the rays by just
        # that much.
        window = width_ns**2 - variance
        mean_ns, second = (
            cells[run, row] for cells in _expected(moments, dark_per_ns, width_ns, variance)
        )
        time_ns = late_ns - delay_ns[run] - offset_ns[row]
        weight = np.exp(-(time_ns**2) / (2 * window))
        miss, grip = (
            weight * (time_ns - mean_ns),
            weight * np.maximum(1 - (second - mean_ns**2) / window, 0.1),
        )
        delay_step = ratio(by_run(miss), by_run(grip))
        offset_step = free * ratio(by_sensor(miss - grip * delay_step[run]), by_sensor(grip))
        offset_variance = free * ratio(
            by_sensor(weight) * (miss @ miss / weight.sum()), by_sensor(grip) ** 2
        )

        excess = time_ns**2 - second
        lean = weight * time_ns * (2 - excess / window)
        bend = weight * (
            1 - 2 * time_ns**2 / window + excess * (time_ns**2 / window - 1) / (2 * window)
        )
        # An offset is drawn towards each of its own hits, and blurs the others: both are undone to
        # second order.
        wide = (
            weight * excess
            + free * lean * ratio(miss, by_sensor(grip)[row])
            - bend * offset_variance[row]
        )
        slope = max(bend.sum(), 0.1 * weight.sum())
        variance_step = ("transit_spread_ns" not in fixed) * wide.sum() / slope
        before, variance = variance, float(np.clip(variance + variance_step, 0, 0.75 * width_ns**2))
        delay_ns, offset_ns = delay_ns + delay_step, offset_ns + offset_step
        if (
            max(np.std(offset_step[measured]), np.abs(delay_step).max(), abs(variance - before))
            < 1e-3
        ):
            break

    # Offsets and delays share one constant, which goes to the delays.
    common_ns = (offset_ns - start_ns)[measured].mean()
    template = ratio(
        ratio(moments[3], moments[1]) - ratio(moments[2], moments[1]) ** 2, prompt_rays
    )
    cell_weight = np.bincount(run * count + row, weight, len(runs) * count).reshape(
        len(runs), count
    )
    offset_variance += ratio(
        (cell_weight**2 * template).sum(0) * (window / width_ns**2) ** 2, by_sensor(grip) ** 2
    )
    variance_err = np.linalg.norm(wide - miss * lean.sum() / grip.sum()) / slope
    return Timing(
        offset_ns=np.where(measured, offset_ns - common_ns, start_ns),
        offset_err_ns=np.where(measured & free, np.sqrt(np.abs(offset_variance)), np.nan),
        spread_ns=variance**0.5,
        spread_err_ns=np.nan
        if "transit_spread_ns" in fixed
        else (variance + variance_err) ** 0.5 - variance**0.5,
        delay_ns=np.where(by_run() > 0, delay_ns + common_ns, np.nan),
    )


def _expected(
    moments: np.ndarray, dark_per_ns: np.ndarray, width_ns: float, variance: float
) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the second moment under the hits' window, once the traced times are spread by
    `variance`.
    """
    shrink = 1 - variance / width_ns**2
    dark_pe = dark_per_ns * np.sqrt(2 * np.pi) * width_ns
    second = shrink * (shrink * moments[3] + variance * moments[1] + width_ns**2 * dark_pe)
    return ratio(shrink * moments[2], moments[1] + dark_pe), ratio(second, moments[1] + dark_pe)


def _early_quartile(group: np.ndarray, values: np.ndarray, groups: int) -> np.ndarray:
    """For each group, a time within its prompt peak, however far off that lies.

    Zero for an empty group.
    """
    sizes = np.bincount(group, minlength=groups)
    place = np.minimum(np.cumsum(sizes) - sizes + sizes // 4, len(values) - 1)
    return np.where(sizes > 0, values[np.lexsort((values, group))[place]], 0.0)
