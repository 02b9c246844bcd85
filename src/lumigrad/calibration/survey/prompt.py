"""The hits that time the straight flight from a source, and where their peak lies."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lumigrad.calibration.inputs.runs import HitTimes, Run
from lumigrad.calibration.stages.prompt_peaks import straight_flight_ns
from lumigrad.detector.model import Detector
from lumigrad.errors import InputError
from lumigrad.inference.profiling import ratio
from lumigrad.likelihoods.observed import brightest_moment
from lumigrad.optics.spectrum import spectrum_at

FEWEST_IN_CLASS = 200
_MOST_IN_CLASS = 20_000
"""So many hits are enough to choose a window."""
_CLASS_WIDTHS = np.array([0.5, 0.5, 0.5])
"""Hits are alike within this much in the logarithms of distance and charge, and in the cosine."""
_WINDOWS = 2.0 ** np.arange(0.5, 5.1, 0.5)
"""The widths to choose from, in the sensors' spread of times."""
_PEAK_SIGMAS = 4.0


class TimedHits(NamedTuple):
    """One entry for each hit."""

    run: np.ndarray
    flash: np.ndarray
    """Hits with the same number share an unknown start. A table of times has one for each run."""
    row: np.ndarray
    time_ns: np.ndarray
    """From about that start, and less the offset and the walk that the detector knows of."""
    charge_pe: np.ndarray
    """The mean of this sensor's hits in this run. The first of many photons comes early."""

    @staticmethod
    def of_table(detector: Detector, runs: Sequence[Run], times: HitTimes | None) -> "TimedHits":
        if times is None:
            raise InputError(
                "fit: counts alone give no positions; "
                'add a table of hit times, as in times = "times.csv", or give each run its events'
            )
        run, row = np.asarray(times.run, int), np.asarray(times.row, int)
        time_ns = times.time_ns - np.asarray(detector.sensors.time_offset_ns, float)[row]
        for place in np.unique(run):
            own = run == place
            late_ns = time_ns[own] - straight_flight_ns(detector, runs[place])[row[own]]
            time_ns[own] -= brightest_moment(late_ns, np.ones(own.sum()), 6 * spread_ns(detector))
        return TimedHits(run, run, row, time_ns, np.ones(len(run)))

    def direct(self, detector: Detector, runs: Sequence[Run]) -> "TimedHits":
        """Those on live sensors at which their source shines."""
        way_m = (
            detector.positions_m()[self.row] - np.array([one.position_m for one in runs])[self.run]
        )
        along_m = np.sum(way_m * np.array([one.pointing() for one in runs])[self.run], axis=1)
        edge_cosine = np.array([_edge_cosine(detector, one) for one in runs])[self.run]
        in_beam = along_m >= edge_cosine * np.linalg.norm(way_m, axis=1)
        kept = in_beam & np.asarray(detector.sensors.live)[self.row]
        return TimedHits(*(column[kept] for column in self))


def _edge_cosine(detector: Detector, run: Run) -> float:
    if run.source != "laser":
        return -1.0
    sine = run.numerical_aperture / spectrum_at(detector.medium.index, run.wavelength_nm)
    return (1 - sine**2) ** 0.5


def spread_ns(detector: Detector) -> float:
    """The width of the sensors' prompt peak, and at least what their size and the medium add."""
    return max(detector.sensors.response.time_spread_ns(), 0.5)


def classes_of(traits: np.ndarray) -> list[np.ndarray]:
    """The places of like hits, from their (hits, 3) traits: see `_CLASS_WIDTHS`."""

    def split(members: np.ndarray) -> list[np.ndarray]:
        widths = np.ptp(traits[members], axis=0) / _CLASS_WIDTHS
        if widths.max() < 1 or len(members) < 2 * FEWEST_IN_CLASS:
            return [members]
        trait = traits[members, widths.argmax()]
        below = np.count_nonzero(trait < (trait.min() + trait.max()) / 2)
        cut = np.clip(below, FEWEST_IN_CLASS, len(members) - FEWEST_IN_CLASS)
        lower, upper = np.split(members[np.argsort(trait, kind="stable")], [cut])
        return split(np.sort(lower)) + split(np.sort(upper))

    return split(np.arange(len(traits)))


class Window(NamedTuple):
    """The M-estimator of a peak with the score t exp(-t² / 2 width²).

    Scattered light and dark noise hardly count under it.
    """

    width_ns: float
    slope: float
    """The mean derivative of the score."""
    weight: float
    """The inverse variance of one hit's `offset_ns`, or 0 if the hits have no peak."""

    @staticmethod
    def suited(late_ns: np.ndarray, spread_ns: float, narrowest: float) -> "Window":
        """That with the least variance for some like hits, of at least so many spreads."""
        late_ns = late_ns[:: len(late_ns) // _MOST_IN_CLASS + 1]
        widths_ns = spread_ns * np.unique(np.maximum(_WINDOWS, narrowest))
        square = (late_ns / widths_ns[:, None]) ** 2
        window = np.exp(-square / 2)
        slopes = (1 - square) * window
        slope = slopes.mean(1)
        is_peak = slope > _PEAK_SIGMAS * slopes.std(1) / len(late_ns) ** 0.5
        weight = is_peak * ratio(slope**2, np.mean((late_ns * window) ** 2, axis=1))
        best = weight.argmax()
        return Window(widths_ns[best], slope[best], weight[best])

    def offset_ns(self, late_ns: np.ndarray) -> np.ndarray:
        """What each hit says of where the peak lies. Their mean is a Newton step towards it."""
        return ratio(late_ns * np.exp(-((late_ns / self.width_ns) ** 2) / 2), self.slope)
