"""`calibrate_events`: a detector from flashes and tracks, as its electronics recorded them."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from lumigrad.calibration.events.conclusion import conclude
from lumigrad.calibration.events.flashes import Flashes
from lumigrad.calibration.events.knobs import Knobs
from lumigrad.calibration.events.recorded import lay_out, timed_hits
from lumigrad.calibration.events.samples import TWIN_STEPS, Sample, Tracks, check_sample
from lumigrad.calibration.inputs.freedom import Freedom
from lumigrad.calibration.inputs.runs import Progress, Run, check_runs
from lumigrad.calibration.results.calibration import Calibration
from lumigrad.calibration.survey.fit import Positions, survey
from lumigrad.detector.model import Detector
from lumigrad.errors import InputError, warn
from lumigrad.inference.gauss_newton import Quadratic, summed
from lumigrad.jax_modes import usual_modes
from lumigrad.sensors.hits import Hits
from lumigrad.threads import Map, threaded_map
from lumigrad.transport.expected import Tracing

_MOST_SEARCH_STEPS = 20
_FINAL_STEPS = 3
_TWIN_ROUNDS = 2
_SEARCH_SHARE = 4
"""A step of the search has this many times fewer rays than a final one."""
_SEARCHED = 3.0
_CONVERGED = 1.0
"""Each stage has done its work when less loss than this is left to gain, per parameter."""
_SLOWED_ABOVE = 0.7
"""A parameter with a larger error is slowed, since the noise of the rays would make it wander."""


@usual_modes()
def calibrate_events(
    detector: Detector,
    flashes: Sequence[tuple[Run, Sequence[Hits]]] = (),
    samples: Sequence[Sample] = (),
    *,
    freedom: Freedom | None = None,
    rays: int | None = None,
    seed: int = 0,
    map_: Map = threaded_map,
    progress: Progress | None = None,
) -> Calibration:
    """Fit a detector, starting from `detector`, to the hits of flashes and of single tracks.

    `flashes` pairs each run with the hits of each of its flashes, which share its `photons`
    equally and may start at any time. `rays` is the number for each source and wavelength in each
    of the last steps; by default it follows the charge.
    """
    detector.require_one_volume("a calibration on events")
    freedom = freedom or Freedom()
    if not flashes and not samples:
        raise InputError("there are no events; give the flashes of some runs, or a sample")
    runs = [run.model_copy(update={"flashes": max(len(events), 1)}) for run, events in flashes]
    if runs:
        check_runs(detector, runs)
    for sample in samples:
        check_sample(sample.name, sample.particle, sample.energy_mev)
    if rays is not None:
        Tracing(rays)  # A bad number is refused before any work.

    knobs = Knobs.of(detector, runs, freedom)
    positions = None
    if freedom.frees_positions:
        knobs, positions = _surveyed(knobs, [events for _, events in flashes], freedom)
    fit = _Fit(knobs, seed, map_, progress or (lambda done, total: None))
    if runs:
        fit.flashes = Flashes(knobs, [events for _, events in flashes], freedom)
        rays = rays or fit.flashes.default_rays()
        fit.flashes.warn_of_few_rays(rays)
    result = fit.run(samples, rays or 0).surveyed(positions)
    for problem in result.problems():
        warn(problem)
    return result


def _surveyed(
    knobs: Knobs, flashes: Sequence[Sequence[Hits]], freedom: Freedom
) -> tuple[Knobs, Positions]:
    """The same parameters of a detector whose sensors stand where the flashes put them."""
    if not flashes:
        raise InputError("fit: positions come from the times of flashes; add a [[run]] of those")
    pairs = zip(knobs.runs, flashes, strict=True)
    hits = timed_hits(knobs.detector, (lay_out(knobs.detector, *pair)[0] for pair in pairs))
    detector, positions = survey(knobs.detector, knobs.runs, hits, freedom)
    return replace(knobs, detector=detector), positions


@dataclass
class _Fit:
    """A search with few rays, the samples' twins where that ends, and the mean of a few steps."""

    knobs: Knobs
    seed: int
    map_: Map
    progress: Progress
    flashes: Flashes | None = None
    tracks: list[Tracks] = field(default_factory=list)
    trail: list[np.ndarray] = field(default_factory=list)
    left: list[float] = field(default_factory=list)
    """The loss that was left to gain at each point of the trail."""
    _done: int = 0
    _total: int = 0

    def run(self, samples: Sequence[Sample], rays: int) -> Calibration:
        point = np.zeros(len(self.knobs.free))
        size = max(len(point), 1)
        events = sum(len(sample.events) for sample in samples)
        per_step = events + (len(self.flashes.groups) if self.flashes else 0)
        self._total = events * (3 + TWIN_STEPS) + per_step * (4 + _FINAL_STEPS)

        # Flashes come first, so that the tracks are reconstructed in a detector near the true one.
        few_rays = max(rays // _SEARCH_SHARE, 1)
        if self.flashes:
            point = self._search(point, few_rays)
        self.tracks = [Tracks(self.knobs, one, point, self.map_, self._tick) for one in samples]
        if self.tracks:
            point = self._search(point, few_rays)
        for tracks in self.tracks:
            tracks.warn_of_losses()
        # The bias depends on the detector, so it is measured again if removing it leads far.
        for round_ in range(_TWIN_ROUNDS if self.tracks else 0):
            for tracks in self.tracks:
                tracks.measure_bias(point, (self.seed + round_) % 2**32, self.map_, self._tick)
            point, _ = self._step(point, rays)
            if self.left[-1] < _SEARCHED * size:
                break
            point, _ = self._step(point, rays)

        points: list[np.ndarray] = []
        for _ in range(_MOST_SEARCH_STEPS // 2):
            point, model = self._step(point, rays)
            is_near = self.left[-1] < _SEARCHED * size
            points = [*points, point] if is_near else [point]
            if len(points) >= _FINAL_STEPS:
                break
        converged = len(points) >= _FINAL_STEPS and min(self.left[-2:]) < _CONVERGED * size
        point = np.mean(points[-_FINAL_STEPS + 1 :], axis=0)
        if self.flashes:
            self.flashes.follow(point)
        result = conclude(self.knobs, point, model, self.flashes, self.tracks, self.seed)
        self.progress(self._total, self._total)
        trail = np.array([self.knobs.values(one) for one in self.trail])
        return replace(
            result, trail=trail, losses=np.array(self.left), converged=converged, rays=rays
        )

    def _search(self, point: np.ndarray, rays: int) -> np.ndarray:
        first = len(self.left)
        for _ in range(_MOST_SEARCH_STEPS):
            point, _ = self._step(point, rays)
            recent = self.left[first:][-3:]
            has_stalled = len(recent) == 3 and recent[2] > 0.8 * min(recent[:2])
            is_near = len(recent) > 1 and recent[-1] < _SEARCHED * max(len(point), 1)
            if is_near or (has_stalled and len(self.left) - first > 6):
                break
        return point

    def _step(self, point: np.ndarray, rays: int) -> tuple[np.ndarray, Quadratic]:
        """One step with fresh rays, and the quadratic model from which it set out."""
        seed = self.seed, len(self.trail)
        parts = [self.knobs.priors(point)]
        if self.flashes:
            tracing = self.flashes.tracing(point, rays)
            parts.append(self.flashes.linearise(point, tracing, seed, self.map_, self._tick))
        parts += [tracks.linearise(point, seed, self.map_, self._tick) for tracks in self.tracks]
        model = summed(parts)
        if not model.is_finite():
            raise InputError(
                "the loss of these events is not finite; "
                "check their charges and times, and start from a nearer detector"
            )
        slowed = model.curvature + np.eye(len(point)) / _SLOWED_ABOVE**2
        step = -np.linalg.solve(slowed, model.gradient)
        self.trail.append(point)
        self.left.append(model.decrease(step))
        return point + step / max(1.0, np.abs(step).max(initial=0)), model

    def _tick(self) -> None:
        self._done += 1
        self._total = max(self._total, self._done + self._done // 10 + 1)
        self.progress(self._done, self._total)
