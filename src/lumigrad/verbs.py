"""The public verbs that join several layers.

The others are exported from where they are written.
"""

from collections.abc import Callable, Collection, Iterable, Sized
from typing import Any, cast

import jax
import numpy as np
from jax import Array

from lumigrad.batch.pool import Lazy, pool, usable_cores
from lumigrad.detector.arrays import arrays_of, changes
from lumigrad.detector.model import Detector
from lumigrad.emission.source import Source
from lumigrad.errors import InputError
from lumigrad.jax_modes import usual_modes
from lumigrad.particles import Particle
from lumigrad.sensors.hits import Hits, Pulses
from lumigrad.simulation.event import Event
from lumigrad.threads import threaded_map
from lumigrad.tracking.checks.run import RunChecks
from lumigrad.tracking.reconstruct import Differentiator, Reconstructor
from lumigrad.tracking.results.fits import EventFit
from lumigrad.tracking.telescope.noise import as_found
from lumigrad.transport.sampled import Arrivals, sample
from lumigrad.transport.tallies import Waveforms


@usual_modes()
def reconstruct(
    detector: Detector,
    events: Event | Hits | Iterable[Event | Hits],
    *,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Callable[[int, int], None] | None = None,
    **options: Any,
) -> list[EventFit]:
    """One fit for each event, in order.

    `options` are those of `Reconstructor`, such as `particle="mu"`.

    It works on a thread for each usable core, on `workers` local Dask processes, or on a Dask
    `scheduler`, with the same result. `progress(done, total)` is called after each event.
    """
    events = _listed(detector, events)
    detector = as_found(detector, map(_hits_of, events))
    fitter = Lazy(Reconstructor, detector, **options)
    fitter.get()  # Bad options are refused here and now, not on a worker.
    fits = []
    checks = RunChecks(detector)
    with pool(workers, scheduler, usable_cores()) as map_:
        for fit in map_(fitter, map(_hits_of, events)):
            fits.append(fit)
            checks.add(fit.evidence)
            if progress:
                progress(len(fits), len(events))
    checks.warn(fitter, map(_hits_of, events))
    return fits


@usual_modes()
def differentiable_fits(
    detector: Detector,
    events: Event | Hits | Iterable[Event | Hits],
    *,
    progress: Callable[[int, int], None] | None = None,
    **options: Any,
) -> Callable[[Detector], list[tuple[Particle, ...]]]:
    """Fit events, and return their tracks as a function of the detector, for `grad` and `jit`.

    The function gives a tuple of particles for each event, brightest first, and an empty one where
    the fit failed. At `detector` they are those of `reconstruct` with the same `options`, except
    that no event is fitted as a point. Elsewhere they follow the medium, the wall, the sensors and
    their positions to first order, as new fits of the same kinds of track would.
    """
    events = _listed(detector, events)
    fitter = Differentiator(detector, **options)
    fits = []
    for fit in threaded_map(fitter.slopes, map(_hits_of, events)):
        fits.append(fit)
        if progress:
            progress(len(fits), len(events))
    start = arrays_of(detector)

    @usual_modes()
    def tracks(varied: Detector) -> list[tuple[Particle, ...]]:
        change = changes(start, varied)
        return [fit.shifted(fit.shift(change)) if fit else () for fit in fits]

    return tracks


def _listed(
    detector: Detector, events: Event | Hits | Iterable[Event | Hits]
) -> Collection[Event | Hits]:
    """The events as something that can be counted and read again, if the detector is one."""
    if not isinstance(detector, Detector):
        raise InputError(
            f"expected a Detector first, but found {type(detector).__name__}; see load_detector"
        )
    if isinstance(events, Event | Hits):
        return [events]
    return cast(Collection, events) if isinstance(events, Sized) else list(events)


def _hits_of(event: Event | Hits) -> Hits:
    if not isinstance(event, Event | Hits):
        raise InputError(
            f"expected an Event or Hits, but found {type(event).__name__}; "
            "open a file with read_events"
        )
    return event.hits if isinstance(event, Event) else event


@usual_modes()
def sample_waveforms(
    detector: Detector, source: Source, key: Array, binning: Waveforms
) -> np.ndarray:
    """One firing, photon by photon, as (sensors, bins) photoelectrons.

    `trace` with the tally `binning` is its mean.
    """
    light, electronics = jax.random.split(key)
    batches = [Arrivals(np.zeros(0, int), np.zeros(0)), *sample(detector, source, light)]
    row, time_ns = map(np.concatenate, zip(*batches, strict=True))
    rng = np.random.default_rng(np.asarray(jax.random.key_data(electronics)))
    return binning.of_pulses(detector.sensors.pulses(Pulses.ideal(row, time_ns), rng), detector)
