"""Each sensor's time offset, each run's delay and the transit-time spread, from hit times.

This is the method of moments, under a Gaussian window around the prompt peak. The offsets and the
delays make the hits' mean time equal to the expected one, and the spread does the same for the mean
square. Newton steps solve these equations in turn.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lumigrad.calibration.inputs.runs import HitTimes, Run
from lumigrad.calibration.prediction import tracing_for
from lumigrad.calibration.stages.prompt_peaks import PromptPeaks, straight_flight_ns, trace_peaks
from lumigrad.detector.model import Detector
from lumigrad.detector.parameters import with_values
from lumigrad.inference.profiling import ratio
from lumigrad.threads import Map

_LEAST_HITS = 5
"""A sensor with fewer timed hits in runs that reach it promptly keeps its offset."""
_WINDOW_SPREADS = 2.25
_MOST_WINDOWS = 6
_MOST_SWEEPS = 200


class Timing(NamedTuple):
    offset_ns: np.ndarray
    offset_err_ns: np.ndarray
    """NaN for a sensor that kept its offset."""
    spread_ns: float
    spread_err_ns: float
    delay_ns: np.ndarray
    """When each run's light left its source, after the trigger."""


def fit_timing(
    detector: Detector,
    runs: Sequence[Run],
    hits: HitTimes,
    fixed: Sequence[str],
    rays: int,
    seed: int,
    map_: Map,
) -> Timing | None:
    """The timing of a detector whose optics are calibrated, or None if too few hits are prompt."""
    tracing = tracing_for(detector, runs, rays)
    timed = np.unique(hits.run).tolist()
    straight_ns = np.array([straight_flight_ns(detector, run) for run in runs])
    hits = hits._replace(time_ns=hits.time_ns - straight_ns[hits.run, hits.row])
    spread_ns = float(detector.sensors.response.transit_spread_ns)
    # The window is widened until it is well above the spread that is found under it.
    for _ in range(_MOST_WINDOWS):
        width_ns = _WINDOW_SPREADS * max(spread_ns, 0.5)
        peaks = trace_peaks(detector, runs, timed, tracing, width_ns, seed, map_)
        timing = match_peaks(detector, peaks, hits, fixed)
        if timing is None or timing.spread_ns < 0.7 * width_ns:
            break
        spread_ns = timing.spread_ns
    return timing


def match_peaks(
    detector: Detector, peaks: PromptPeaks, hits: HitTimes, fixed: Sequence[str]
) -> Timing | None:
    """The timing under one window, from hits whose times count from the straight flight."""
    fit_offsets = "time_offset_ns" not in fixed
    prompt = peaks.usable()[hits.run, hits.row]
    per_sensor = np.bincount(hits.row[prompt], minlength=len(detector.geometry))
    measured = per_sensor >= (_LEAST_HITS if fit_offsets else 1)
    kept = prompt & measured[hits.row]
    if not kept.any():
        return None
    hits = HitTimes(*(column[kept] for column in hits))
    fit_spread = "transit_spread_ns" not in fixed
    return _TimingFit(detector, peaks, hits, measured, fit_offsets, fit_spread).solve()


class _Terms(NamedTuple):
    """Each hit's terms in the two equations. Derivatives are in the time of the hit."""

    weight: np.ndarray
    """The window at the hit."""
    first: np.ndarray
    """The weight times the excess of t over its expected mean."""
    first_slope: np.ndarray
    """The expected derivative of `first`."""
    second: np.ndarray
    """The weight times the excess of t² over its expected mean."""
    second_slope: np.ndarray
    second_per_variance: np.ndarray
    """Half the second derivative of `second`, which is how it grows when times are blurred."""


@dataclass
class _TimingFit:
    """The offsets, the delays and the square of the spread, while they are solved for."""

    detector: Detector
    peaks: PromptPeaks
    hits: HitTimes
    measured: np.ndarray
    fit_offsets: bool
    fit_spread: bool

    def __post_init__(self) -> None:
        self.start_ns = np.asarray(self.detector.sensors.time_offset_ns, float)
        self.offset_ns = self.start_ns.copy()
        self.delay_ns = np.zeros(len(self.peaks.charge_pe))
        self.variance_ns2 = float(self.detector.sensors.response.transit_spread_ns) ** 2

    def solve(self) -> Timing:
        # First bring every run and every sensor into the window, however far off it starts.
        for _ in range(2):
            self.delay_ns += _early_quartile(self.hits.run, self._times_ns(), len(self.delay_ns))
            late_ns = _early_quartile(self.hits.row, self._times_ns(), len(self.offset_ns))
            self.offset_ns += self.fit_offsets * late_ns
        for _ in range(_MOST_SWEEPS):
            if self._sweep() < 1e-3:
                break
        return self._result()

    def _sweep(self) -> float:
        """Make one Newton step in the delays, offsets and variance, and return the largest."""
        terms = self._terms()
        delay_step = ratio(self._by_run(terms.first), self._by_run(terms.first_slope))
        left = terms.first - terms.first_slope * delay_step[self.hits.run]
        offset_step = ratio(self._by_sensor(left), self._by_sensor(terms.first_slope))
        offset_step *= self.fit_offsets
        excess, slope = self._spread_equation(terms)
        wanted_ns2 = self.variance_ns2 + self.fit_spread * excess.sum() / slope
        allowed_ns2 = np.clip(wanted_ns2, 0, 0.75 * self.peaks.width_ns**2)
        variance_step = float(allowed_ns2) - self.variance_ns2

        self.delay_ns += delay_step
        self.offset_ns += offset_step
        self.variance_ns2 = float(allowed_ns2)
        return max(np.abs(delay_step).max(), np.std(offset_step[self.measured]), abs(variance_step))

    def _terms(self) -> _Terms:
        varied = with_values(self.detector, {"transit_spread_ns": self.variance_ns2**0.5})
        window_ns2 = self.peaks.hit_window_ns2(varied.sensors.response)
        cell = self.hits.run, self.hits.row
        mean_ns, square_ns2 = (each[cell] for each in self.peaks.expected(varied.sensors.response))
        time_ns = self._times_ns()
        # The squares of t, of its excess and of the peak's width, in units of the window.
        square = time_ns**2 / window_ns2
        excess = square - square_ns2 / window_ns2
        peak = (square_ns2 - mean_ns**2) / window_ns2
        weight = np.exp(-square / 2)
        return _Terms(
            weight,
            first=weight * (time_ns - mean_ns),
            first_slope=weight * np.maximum(1 - peak, 0.1),
            second=weight * excess * window_ns2,
            second_slope=weight * time_ns * (2 - excess),
            second_per_variance=weight * (1 - 2 * square + excess * (square - 1) / 2),
        )

    def _spread_equation(self, terms: _Terms) -> tuple[np.ndarray, float]:
        """Each hit's excess in t², and the slope of their sum in the variance.

        A fitted offset is drawn towards each of its own hits, and its error blurs the others. Both
        effects are undone to second order.
        """
        row = self.hits.row
        drawn_ns = ratio(terms.first, self._by_sensor(terms.first_slope)[row])
        narrowing = terms.second_slope * drawn_ns
        blurring = terms.second_per_variance * self._offset_variance(terms)[row]
        excess = terms.second + self.fit_offsets * (narrowing - blurring)
        return excess, max(terms.second_per_variance.sum(), 0.1 * terms.weight.sum())

    def _offset_variance(self, terms: _Terms) -> np.ndarray:
        """The variance of each offset, in ns², from the scatter of the hits."""
        per_weight = terms.first @ terms.first / terms.weight.sum()
        slope = self._by_sensor(terms.first_slope)
        return ratio(self._by_sensor(terms.weight) * per_weight, slope**2)

    def _offset_ray_variance(self, terms: _Terms) -> np.ndarray:
        """The variance of each offset, in ns², from the ray noise in its expected peaks."""
        weight = np.zeros(self.peaks.charge_pe.shape)
        np.add.at(weight, (self.hits.run, self.hits.row), terms.weight)
        # The hits' narrower window shrinks the traced mean time by this factor.
        shrink = 1 - self.variance_ns2 / self.peaks.width_ns**2
        variance = (weight**2 * self.peaks.ray_variance_ns2()).sum(0) * shrink**2
        return ratio(variance, self._by_sensor(terms.first_slope) ** 2)

    def _result(self) -> Timing:
        terms = self._terms()
        offset_variance = self._offset_variance(terms) + self._offset_ray_variance(terms)
        offset_err_ns = np.sqrt(np.abs(offset_variance))

        excess, slope = self._spread_equation(terms)
        through_mean = terms.first * terms.second_slope.sum() / terms.first_slope.sum()
        variance_err_ns2 = np.linalg.norm(excess - through_mean) / slope
        spread_ns = self.variance_ns2**0.5
        spread_err_ns = (self.variance_ns2 + variance_err_ns2) ** 0.5 - spread_ns

        # Offsets and delays share one constant, which goes to the delays.
        common_ns = (self.offset_ns - self.start_ns)[self.measured].mean()
        has_hits = np.isin(np.arange(len(self.delay_ns)), self.hits.run)
        return Timing(
            offset_ns=np.where(self.measured, self.offset_ns - common_ns, self.start_ns),
            offset_err_ns=np.where(self.measured & self.fit_offsets, offset_err_ns, np.nan),
            spread_ns=spread_ns,
            spread_err_ns=spread_err_ns if self.fit_spread else np.nan,
            delay_ns=np.where(has_hits, self.delay_ns + common_ns, np.nan),
        )

    def _times_ns(self) -> np.ndarray:
        """The time of each hit, less its run's delay and its sensor's offset."""
        return self.hits.time_ns - self.delay_ns[self.hits.run] - self.offset_ns[self.hits.row]

    def _by_run(self, terms: np.ndarray) -> np.ndarray:
        return np.bincount(self.hits.run, terms, len(self.delay_ns))

    def _by_sensor(self, terms: np.ndarray) -> np.ndarray:
        return np.bincount(self.hits.row, terms, len(self.offset_ns))


def _early_quartile(group: np.ndarray, times_ns: np.ndarray, groups: int) -> np.ndarray:
    """Each group's first quartile, which lies in its prompt peak, and zero for an empty group."""
    sizes = np.bincount(group, minlength=groups)
    firsts = np.cumsum(sizes) - sizes
    places = np.minimum(firsts + sizes // 4, len(times_ns) - 1)
    sorted_ns = times_ns[np.lexsort((times_ns, group))]
    return np.where(sizes > 0, sorted_ns[places], 0.0)
