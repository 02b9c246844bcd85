"""What source runs leave on the sensors: on average, or in one photon-by-photon draw."""

import math
import zlib
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lumigrad.calibration.inputs.runs import HitTimes, Progress, Run, check_runs
from lumigrad.detector.model import Detector
from lumigrad.emission.source import Part
from lumigrad.errors import InputError
from lumigrad.jax_modes import usual_modes
from lumigrad.optics.spectrum import floats
from lumigrad.sensors.channels import Sensors
from lumigrad.sensors.hits import Hits, Pulses
from lumigrad.threads import Map, threaded_map
from lumigrad.transport.expected import Tracing, trace
from lumigrad.transport.planning import suited_tracing
from lumigrad.transport.sampled import sample

T = TypeVar("T")

DEFAULT_RAYS = 1_000_000
MOST_PHOTONS = 1e11
MOST_PHOTONS_PER_FLASH = 1e8
TIMES_PER_SENSOR = 10
"""A draw keeps the times of this many random photoelectrons of each sensor in each run."""
_TIMED = np.dtype([("row", np.int32), ("lot", float), ("time_ns", float)])
_LEAST_DEPTH = 12
"""With thinning, spare depth is nearly free, and it lets all waters share one compiled program."""
_RAYS_PER_PART = 1_000_000
"""A larger run is traced in parts, so that it can use many cores."""
_FLASHES_AT_ONCE = 10_000
_PHOTONS_AT_ONCE = 2e6


class Draw(NamedTuple):
    counts: np.ndarray
    """Photoelectrons, with a row for each run and a column for each sensor."""
    times: HitTimes


@usual_modes()
def predict(
    detector: Detector,
    runs: Sequence[Run],
    *,
    rays: int = DEFAULT_RAYS,
    seed: int = 0,
    map_: Map = threaded_map,
    progress: Progress | None = None,
) -> np.ndarray:
    """Expected photoelectrons, dark noise included, of shape (runs, sensors).

    The work goes through `map_`, by default on a thread for each usable core, with the same result.
    """
    check_runs(detector, runs)
    Tracing(rays)  # A bad number is refused before any work.
    parts = math.ceil(rays / _RAYS_PER_PART)
    light_pe = np.zeros((len(runs), len(detector.geometry)))
    tracings = list(map_(partial(_tracing, detector, math.ceil(rays / parts)), runs))
    places = list(np.ndindex(len(runs), parts))
    tasks = ((runs[run], tracings[run], (seed, run, part)) for run, part in places)
    traced = zip(places, map_(partial(_expect, detector, parts), tasks), strict=True)
    for (run, _), part_pe in _counted(traced, len(places), progress):
        light_pe[run] += part_pe
    dark_pe = np.array([run.dark_pe(detector) for run in runs])
    return light_pe + dark_pe * np.asarray(detector.sensors.live)


@usual_modes()
def sample_runs(
    detector: Detector,
    runs: Sequence[Run],
    *,
    seed: int = 0,
    map_: Map = threaded_map,
    progress: Progress | None = None,
) -> Draw:
    """One photon-by-photon draw of every run."""
    check_runs(detector, runs)
    for run in runs:
        if run.photons > MOST_PHOTONS:
            raise InputError(
                f"run {run.name!r}: cannot follow {run.photons:g} photons one by one; "
                "give at most 1e11"
            )
    draws = map_(partial(_draw, detector, seed), enumerate(runs))
    counts, timed = zip(*_counted(draws, len(runs), progress), strict=True)
    places = np.repeat(np.arange(len(runs)), list(map(len, timed)))
    rows = np.concatenate([hits["row"] for hits in timed])
    times_ns = np.concatenate([hits["time_ns"] for hits in timed])
    return Draw(np.array(counts), HitTimes(places, rows, times_ns))


def sample_flashes(detector: Detector, run: Run, *, seed: int = 0) -> Iterator[Hits]:
    """The hits of each of a run's `flashes`, photon by photon. Every flash starts at time 0."""
    check_runs(detector, [run])
    if run.photons / run.flashes > MOST_PHOTONS_PER_FLASH:
        raise InputError(
            f"run {run.name!r}: each of its {run.flashes} flashes would have more than "
            f"{MOST_PHOTONS_PER_FLASH:g} photons; give the number of flashes that it adds up"
        )
    return _flashes(detector, run, seed)


def _flashes(detector: Detector, run: Run, seed: int) -> Iterator[Hits]:
    """Many flashes are traced as one, and each photoelectron then goes to any of them."""
    per_flash = run.photons / run.flashes
    at_once = int(np.clip(_PHOTONS_AT_ONCE / per_flash, 1, 1000))
    for first in range(0, run.flashes, at_once):
        count = min(at_once, run.flashes - first)
        numbers = seed, zlib.crc32(run.name.encode()), first
        rng = np.random.default_rng(numbers)
        lamp = run.model_copy(update={"photons": count * per_flash}).lamp(detector.frame)
        with usual_modes():
            arrivals = list(sample(detector.centred(), lamp, key_of(*numbers)))
        made = Pulses.joined(
            Pulses.ideal(*each) for each in [(np.zeros(0, int), np.zeros(0)), *arrivals]
        )
        flash = rng.integers(count, size=len(made.row))
        for number in range(count):
            row, charge_pe, time_ns, _ = detector.sensors.digitise(made.at(flash == number), rng)
            yield Hits(detector.numbering.numbers[row], charge_pe, time_ns)


def tracing_for(detector: Detector, runs: Sequence[Run], rays: int) -> Tracing:
    """One setting for all the runs: their median thinning, and their greatest depth."""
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


def _tracing(detector: Detector, rays: int, run: Run) -> Tracing:
    return tracing_for(detector, [run], rays)


def _expect(
    detector: Detector, parts: int, task: tuple[Run, Tracing, tuple[int, int, int]]
) -> np.ndarray:
    """The light of one part of a run. The last of its seeds is the number of that part."""
    run, tracing, seeds = task
    part = Part(run.lamp(detector.frame), np.array(seeds[-1], np.int32), np.array(parts, np.int32))
    return np.asarray(trace(detector.centred(), part, key_of(*seeds), tracing).tally)


def _draw(
    detector: Detector, seed: int, numbered: tuple[int, Run]
) -> tuple[np.ndarray, np.ndarray]:
    """The counts of a run, and its timed photoelectrons as records of `_TIMED`.

    Every photoelectron draws a lot, and each sensor keeps those with the lowest, so that memory
    does not grow with the light.
    """
    number, run = numbered
    rng = np.random.default_rng([seed, number])
    counts = np.zeros(len(detector.geometry), np.int64)
    lot_to_beat = np.ones(len(counts))
    kept = np.zeros(0, _TIMED)
    for pulses in _photoelectrons(detector, run, key_of(seed, number), rng):
        counts += np.bincount(pulses.row, minlength=len(counts))
        lots = rng.random(len(pulses.row))
        fresh = np.rec.fromarrays([pulses.row, lots, pulses.time_ns], dtype=_TIMED)
        kept = np.concatenate([kept, fresh[lots < lot_to_beat[pulses.row]]])
        kept = kept[np.argsort(kept["row"] + kept["lot"], kind="stable")]
        rank = np.arange(len(kept)) - np.searchsorted(kept["row"], kept["row"])
        last = kept[rank == TIMES_PER_SENSOR - 1]
        lot_to_beat[last["row"]] = last["lot"]
        kept = kept[rank < TIMES_PER_SENSOR]
    return counts, kept


def _photoelectrons(
    detector: Detector, run: Run, key: Array, rng: np.random.Generator
) -> Iterator[Pulses]:
    """A run's pulses, in batches of bounded size: the light, then the dark noise of all flashes."""
    quiet = _with_noise_of(detector.sensors, flashes=0)
    for arrivals in sample(detector.centred(), run.lamp(detector.frame), key):
        yield quiet.pulses(Pulses.ideal(*arrivals), rng)
    for start in range(0, run.flashes if run.dark_pe(detector).any() else 0, _FLASHES_AT_ONCE):
        noisy = _with_noise_of(detector.sensors, min(_FLASHES_AT_ONCE, run.flashes - start))
        yield noisy.pulses(Pulses.ideal(np.zeros(0, int), np.zeros(0)), rng)


def _with_noise_of(sensors: Sensors, flashes: int) -> Sensors:
    """Sensors that make the dark noise of so many readouts in one."""
    scale = np.ones(len(sensors.live)) if sensors.dark_scale is None else sensors.dark_scale
    return replace(sensors, dark_scale=floats(flashes * np.asarray(scale)))
