"""What source runs leave on the sensors: on average, or in one photon-by-photon draw."""

from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lumigrad.calibration.inputs.runs import HitTimes, Map, Progress, Run, check_runs
from lumigrad.detector.model import Detector
from lumigrad.detector.parameters import with_values
from lumigrad.errors import InputError
from lumigrad.transport.expected import Tracing, trace
from lumigrad.transport.planning import suited_tracing
from lumigrad.transport.sampled import sample

T = TypeVar("T")

DEFAULT_RAYS = 1_000_000
MOST_PHOTONS = 1e11
TIMES_PER_SENSOR = 10
"""A draw keeps the times of this many photoelectrons of each sensor in each run, chosen at random.
"""
_LEAST_DEPTH = 12
"""With thinning, spare depth is nearly free, and it lets all waters share one compiled program."""
_FLASHES_AT_ONCE = 10_000


class Draw(NamedTuple):
    counts: np.ndarray
    """Photoelectrons, with a row for each run and a column for each sensor."""
    times: HitTimes


def predict(
    detector: Detector,
    runs: Sequence[Run],
    *,
    rays: int = DEFAULT_RAYS,
    seed: int = 0,
    map_: Map = map,
    progress: Progress | None = None,
) -> np.ndarray:
    """Expected photoelectrons, dark noise included, with a row for each run and a column for each
    sensor.
    """
    check_runs(detector, runs)
    Tracing(rays)
    expected = map_(partial(_expect, detector, rays, seed), enumerate(runs))
    return np.array(list(_counted(expected, len(runs), progress)))


def sample_runs(
    detector: Detector,
    runs: Sequence[Run],
    *,
    seed: int = 0,
    map_: Map = map,
    progress: Progress | None = None,
) -> Draw:
    """One photon-by-photon draw of every run."""
    check_runs(detector, runs)
    for run in runs:
        if run.photons > MOST_PHOTONS:
            raise InputError(
                f"run {run.name!r}: cannot follow {run.photons:g} photons one by one; give at most 1e11"
            )
    draws = _counted(map_(partial(_draw, detector, seed), enumerate(runs)), len(runs), progress)
    counts, rows, times_ns = zip(*draws, strict=True)
    places = np.repeat(np.arange(len(runs)), list(map(len, rows)))
    return Draw(np.array(counts), HitTimes(places, np.concatenate(rows), np.concatenate(times_ns)))


def tracing_for(detector: Detector, runs: Sequence[Run], rays: int) -> Tracing:
    """One setting that suits all the runs."""
    each = [suited_tracing(detector.centred(), run.lamp(detector.frame), rays) for run in runs]
    thinning = sorted(tracing.thinning or 0.0 for tracing in each)[len(each) // 2]
    return Tracing(rays, max(_LEAST_DEPTH, *(tracing.depth for tracing in each)), thinning)


def key_of(*numbers: int) -> Array:
    """A random key that depends on the numbers alone, and so not on which worker asks for it."""
    words = np.random.SeedSequence([len(numbers), *numbers]).generate_state(2)
    return jax.random.wrap_key_data(jnp.asarray(words), impl="threefry2x32")


def _counted(results: Iterable[T], total: int, progress: Progress | None) -> Iterator[T]:
    for done, result in enumerate(results, 1):
        if progress:
            progress(done, total)
        yield result


def _expect(detector: Detector, rays: int, seed: int, numbered: tuple[int, Run]) -> np.ndarray:
    number, run = numbered
    tracing = tracing_for(detector, [run], rays)
    light = trace(detector.centred(), run.lamp(detector.frame), key_of(seed, number), tracing).tally
    return np.asarray(light, float) + run.dark_pe(detector) * np.asarray(detector.sensors.live)


def _draw(
    detector: Detector, seed: int, numbered: tuple[int, Run]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The counts of a run, and the rows and times of the photoelectrons that drew each sensor's
    lowest lots.
    """
    number, run = numbered
    rng, sensors = np.random.default_rng([seed, number]), len(detector.geometry)
    counts, highest_lot = np.zeros(sensors, np.int64), np.ones(sensors)
    kept = np.zeros((3, 0))
    for row, time_ns in _photoelectrons(detector, run, key_of(seed, number), rng):
        counts += np.bincount(row, minlength=sensors)
        lot = rng.random(len(row))
        kept = np.hstack([kept, np.stack([row, lot, time_ns])[:, lot < highest_lot[row]]])
        kept = kept[:, np.argsort(kept[0] + kept[1], kind="stable")]
        rank = np.arange(kept.shape[1]) - np.searchsorted(kept[0], kept[0])
        last = kept[:, rank == TIMES_PER_SENSOR - 1]
        highest_lot[last[0].astype(int)] = last[1]
        kept = kept[:, rank < TIMES_PER_SENSOR]
    return counts, kept[0].astype(np.int32), kept[2]


def _photoelectrons(
    detector: Detector, run: Run, key: Array, rng: np.random.Generator
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Rows and reported times, in batches of bounded size: first the light, then the dark noise of
    all flashes.
    """
    quiet = with_values(detector, {"dark_rate_hz": 0.0}).sensors
    for arrivals in sample(detector.centred(), run.lamp(detector.frame), key):
        row, _, time_ns = quiet.pulses(*arrivals, rng)
        yield row, time_ns
    for start in range(0, run.flashes if run.dark_pe(detector) else 0, _FLASHES_AT_ONCE):
        flashes = min(_FLASHES_AT_ONCE, run.flashes - start)
        rate_hz = detector.sensors.response.dark_rate_hz * flashes
        noisy = with_values(detector, {"dark_rate_hz": rate_hz}).sensors
        row, _, time_ns = noisy.pulses(np.zeros(0, int), np.zeros(0), rng)
        yield row, time_ns
