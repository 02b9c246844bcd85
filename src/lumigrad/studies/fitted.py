"""A scan's resolutions, from fits of simulated events."""

import json
import math
import threading
from collections.abc import Iterator
from contextlib import closing, contextmanager
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from lumigrad.batch.pool import Lazy
from lumigrad.batch.run import Batch
from lumigrad.detector.build import build_detector
from lumigrad.errors import InputError, warn
from lumigrad.io.detectors.store import fingerprint
from lumigrad.io.scan import Scan
from lumigrad.simulation.gun import Gun
from lumigrad.simulation.run import Simulation, simulate
from lumigrad.simulation.tracks import Tracks, choose_tracks
from lumigrad.studies.resolution import QUANTITIES, bootstrap_interval, percentile_68, residuals
from lumigrad.tracking.reconstruct import Reconstructor
from lumigrad.tracking.results.fits import EventFit


class Fitted(NamedTuple):
    """One design's resolutions, in the order of `QUANTITIES`, with 68 % bootstrap intervals."""

    events: int
    failed: int
    resolution: np.ndarray
    low: np.ndarray
    high: np.ndarray

    @property
    def table(self) -> np.ndarray:
        """(3, quantities): the resolutions, and the low and the high ends of their intervals."""
        return np.array([self.resolution, self.low, self.high])


@contextmanager
def fit_scan(scan: Scan, output: str | Path, batch: Batch) -> Iterator[list[Fitted]]:
    """Yield the result of each design.

    Until the block succeeds, the fits so far are kept beside `output`.
    """
    designs = range(len(scan.designs()))
    with closing(choose_tracks(scan.plan.generator)) as tracks:
        fitter = Lazy(_EventFitter, scan, tracks)
        job = {
            "list of designs": [fitter.get().identity(design) for design in designs],
            "source of tracks": tracks.description,
            **scan.plan.model_dump(include={"particle", "events", "seed", "method"}),
        }
        with batch.run(output, job, fitter, range(len(designs) * scan.plan.events)) as saved:
            records = np.array([json.loads(record) for record in saved], float)
            yield [_summary(rows[:, 0], rows[:, 1:]) for rows in np.split(records, len(designs))]


def _summary(failed: np.ndarray, errors: np.ndarray) -> Fitted:
    """From whether each event of a design failed, and their (events, quantities) errors."""
    columns = np.where(np.isnan(errors), math.inf, errors).T
    resolution = np.array([percentile_68(column) for column in columns])
    low, high = np.transpose([bootstrap_interval(column) for column in columns])
    return Fitted(len(failed), int(failed.sum()), resolution, low, high)


class _EventFitter:
    """Simulates and fits one event of one design at a time.

    Items run through one design's events, then the next's, so few designs are held at once.
    """

    def __init__(self, scan: Scan, tracks: Tracks) -> None:
        self._scan, self._designs, self._tracks = scan, scan.designs(), tracks
        self._ready = lru_cache(3)(self._set_up)
        self._lock = threading.Lock()

    def __call__(self, item: int) -> bytes:
        """A JSON list: whether the fit failed, and then its error in each of `QUANTITIES`."""
        design, number = divmod(item, self._scan.plan.events)
        with self._lock:
            simulation, reconstruct = self._ready(design)
        event = simulation.event(number)
        try:
            fit = reconstruct(event.hits)
        except (ArithmeticError, ValueError) as error:
            where = self._scan.where(self._designs[design].changes)
            warn(f"{where}: event {number} counts as failed: {error!r:.200}")
            fit = EventFit("error")
        (residual,) = residuals(fit, event.truth)
        errors = [float(getattr(residual, name)) for name in QUANTITIES]
        return json.dumps([not fit.tracks, *errors]).encode()

    def identity(self, number: int) -> str:
        """All that a design's results depend on, as text.

        A design that cannot be run is refused here, before any is.
        """
        design = self._designs[number]
        try:
            simulation, _ = self._ready(number)
        except InputError as error:
            raise InputError(f"{self._scan.where(design.changes)}: {error}") from None
        return f"{fingerprint(simulation.recorder.detector)} {design.energy_mev} {design.rays}"

    def _set_up(self, number: int) -> tuple[Simulation, Reconstructor]:
        plan, design = self._scan.plan, self._designs[number]
        detector = build_detector(design.settings)
        gun = Gun.single(plan.particle, design.energy_mev)
        simulation = simulate(detector, gun, plan.events, plan.seed, self._tracks)
        return simulation, Reconstructor(
            detector, particle=plan.particle, method=plan.method, rays=design.rays, seed=plan.seed
        )
