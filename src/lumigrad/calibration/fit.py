"""`calibrate`: the optical model, every sensor's efficiency, and their timing, from source runs."""

import hashlib
from collections.abc import Sequence
from itertools import product
from pathlib import Path

import jax
import numpy as np

from lumigrad.calibration.inputs.freedom import Freedom, with_grids
from lumigrad.calibration.inputs.parameters import Parameters
from lumigrad.calibration.inputs.runs import HitTimes, Progress, Run, check_runs
from lumigrad.calibration.results.calibration import Calibration
from lumigrad.calibration.results.conclusion import conclude
from lumigrad.calibration.stages.checkpoint import Checkpoint
from lumigrad.calibration.stages.comparison import Counts
from lumigrad.calibration.stages.descent import Descent
from lumigrad.calibration.stages.timing import fit_timing
from lumigrad.calibration.survey.fit import survey
from lumigrad.calibration.survey.prompt import TimedHits
from lumigrad.detector.model import Detector
from lumigrad.errors import InputError, unknown, warn
from lumigrad.inference.losses import CHARGE_LOSSES
from lumigrad.jax_modes import usual_modes
from lumigrad.optics.spectrum import spectrum_at
from lumigrad.threads import Map, threaded_map
from lumigrad.transport.expected import Tracing
from lumigrad.version import __version__

_RAYS_PER_COUNT = 1.2
"""In water, this many rays per photoelectron add about a tenth to the counts' variance."""
_MOST_DEFAULT_RAYS = 12_000_000
_LEAST_RAYS_PER_SENSOR = 200
_MOST_ENTRIES = 450


@usual_modes()
def calibrate(
    detector: Detector,
    runs: Sequence[Run],
    counts: np.ndarray,
    *,
    times: HitTimes | None = None,
    freedom: Freedom | None = None,
    loss: str = "poisson",
    rays: int | None = None,
    seed: int = 0,
    checkpoint: str | Path | None = None,
    map_: Map = threaded_map,
    progress: Progress | None = None,
) -> Calibration:
    """Fit a detector, starting from `detector`, to the photoelectrons of source runs.

    `counts` has a row for each run and a column for each sensor, with NaN where nothing was
    recorded. `rays` is the least number behind each run's final prediction; by default it follows
    the counts. Every step is saved to `checkpoint`, and a call that finds its own checkpoint
    carries on from there.
    """
    freedom = freedom or Freedom()
    counts = np.asarray(counts, float)
    check_runs(detector, runs)
    if loss not in CHARGE_LOSSES:
        raise unknown("loss", loss, CHARGE_LOSSES)
    _require_straight_light(detector, runs, times is not None)
    data = _checked_counts(detector, runs, counts, "efficiency" not in freedom.fixed)
    if times is not None:
        _check_times(times, *counts.shape)
    free = freedom.choose(detector, runs)
    positions = None
    if freedom.frees_positions:
        hits = TimedHits.of_table(detector, runs, times)
        detector, positions = survey(detector, runs, hits, freedom)
    detector = with_grids(detector, {one.quantity for one in free})
    parameters = Parameters(detector, runs, free)
    if (entries := len(parameters.entries())) > _MOST_ENTRIES:
        raise InputError(
            f"fit: {entries} factors of layers or of a field are free, and the limit is "
            f"{_MOST_ENTRIES}; give the detector fewer layers or a coarser grid"
        )
    rays = _default_rays(detector, data) if rays is None else Tracing(rays).rays

    settings = (__version__, detector.frame, runs, parameters.free, loss, rays, seed)
    job = _digest(*settings, *data, *jax.tree.leaves(detector))
    saved = Checkpoint.open(Path(checkpoint) if checkpoint else None, job)
    progress = progress or (lambda done, total: None)
    descent = Descent(parameters, data, CHARGE_LOSSES[loss], rays, seed, saved, map_, progress)
    result = conclude(parameters, descent.run()).surveyed(positions)

    if times is not None:
        rays = max(result.rays // 8, _LEAST_RAYS_PER_SENSOR * len(detector.geometry))
        timing = fit_timing(result.detector, result.runs, times, freedom.fixed, rays, seed, map_)
        if timing:
            result = result.timed(timing)
        else:
            warn("no sensor has enough prompt hit times, so the timing is unchanged")
    for problem in result.problems():
        warn(problem)
    return result


def _require_straight_light(detector: Detector, runs: Sequence[Run], has_times: bool) -> None:
    """Counts are fitted at one wavelength for each run, and times along straight lines."""
    if has_times:
        detector.require_one_volume("a calibration of times")
    dyes = [medium.scintillator.reemission for medium in detector.media if medium.scintillator]
    for run, chances in product(runs, dyes):
        if chances is not None and spectrum_at(chances, run.wavelength_nm) > 0:
            raise InputError(
                f"run {run.name!r}: light of {run.wavelength_nm:g} nm is emitted again at other "
                "wavelengths, which counts cannot separate; use runs at a longer wavelength"
            )


def _checked_counts(
    detector: Detector, runs: Sequence[Run], counts: np.ndarray, fit_efficiency: bool
) -> Counts:
    shape = (len(runs), len(detector.geometry))
    if counts.shape != shape:
        raise InputError(
            f"the counts have the shape {counts.shape}; give {shape}, for the runs and the sensors"
        )
    impossible = (counts < 0) | np.isinf(counts)
    if impossible.any():
        place, row = np.argwhere(impossible)[0]
        raise InputError(
            f"run {runs[place].name!r}, sensor {detector.numbering.numbers[row]}: "
            f"{counts[place, row]:g} is no count; give photoelectrons, or NaN to leave it out"
        )
    given = ~np.isnan(counts) & np.asarray(detector.sensors.live)
    observed_pe = np.where(given, counts, 0.0)
    for run, run_pe in zip(runs, observed_pe, strict=True):
        if not run_pe.any():
            raise InputError(
                f"run {run.name!r}: no live sensor has a count; check its column, or drop the run"
            )
    return Counts(
        observed_pe,
        given,
        dark_pe=np.array([run.dark_pe(detector) for run in runs]),
        efficiency=np.asarray(detector.sensors.efficiency, float),
        fit_efficiency=fit_efficiency,
    )


def _check_times(times: HitTimes, runs: int, sensors: int) -> None:
    if not (
        len({np.shape(column) for column in times}) == 1
        and len(times.run)
        and np.isfinite(times.time_ns).all()
        and np.isin(times.run, range(runs)).all()
        and np.isin(times.row, range(sensors)).all()
    ):
        raise InputError(
            "hit times need a run's place, a sensor's row and a finite time each; "
            "give three such arrays"
        )


def _default_rays(detector: Detector, counts: Counts) -> int:
    """The rays per run follow the counts. Sparse sensors catch few, so strings get the most."""
    if not detector.geometry.shape.walled:
        return _MOST_DEFAULT_RAYS
    wanted = _RAYS_PER_COUNT * np.median(counts.observed_pe.sum(1))
    least = _LEAST_RAYS_PER_SENSOR * len(detector.geometry)
    return int(min(max(wanted, least), _MOST_DEFAULT_RAYS))


def _digest(*parts: object) -> str:
    digest = hashlib.sha256()
    for part in parts:
        is_array = isinstance(part, np.ndarray | jax.Array)
        digest.update(np.asarray(part).tobytes() if is_array else repr(part).encode())
    return digest.hexdigest()
