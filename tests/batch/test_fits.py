"""The batch around a fit, with a fitter that costs nothing."""

import numpy as np
import pytest

from lumigrad.batch.fits import Part, fit_file
from lumigrad.batch.run import Batch
from lumigrad.detector.presets import preset
from lumigrad.errors import InputError, InputWarning
from lumigrad.io.events.formats import read_events, write_events
from lumigrad.io.results.track_tables import read_fits
from lumigrad.particles import Particle
from lumigrad.sensors.hits import Hits
from lumigrad.simulation.event import Event
from lumigrad.tracking.checks.run import RunChecks
from lumigrad.tracking.results.fits import EventFit, TrackFit

CLOCK_NS = 8_330_867_200.0123


def fitter(hits):
    if len(hits) == 3:
        raise ZeroDivisionError("three\nhits")
    if len(hits) < 3:
        return EventFit("few_hits", dropped_hits=len(hits))
    particle = Particle("mu", hits.charge_pe.sum(), (0.0, 0.0, 0.0), (0.0, 0.0, 1.0), hits.time_ns.min())
    return EventFit("ok", (TrackFit(particle, np.float32(1), (1.0, 1.0, 1.0), 1.0, 1.0),))


def parts(numbers, fitter):
    return [Part(numbers, fitter, RunChecks(preset("box", geometry={"sensors": 100})))]


def interrupted(hits):
    if len(hits) == 7:
        raise KeyboardInterrupt
    return fitter(hits)


def events_of(path, sizes):
    write_events(path, [Event(n, Hits(np.arange(k), np.ones(k), np.full(k, CLOCK_NS))) for n, k in enumerate(sizes)])
    return read_events(path)


@pytest.mark.parametrize("name", ["fits.csv", "fits.parquet"])
def test_every_event_gets_a_row_and_trouble_is_counted(tmp_path, name):
    with events_of(tmp_path / "a.h5", [0, 1, 2, 3, 9]) as events, pytest.warns(InputWarning) as said:
        statuses = fit_file(events, parts(range(5), fitter), tmp_path / name, {}, Batch(threads=2))
    fits = read_fits(tmp_path / name)
    assert statuses == {"few_hits": 3, "error": 1, "ok": 1}
    assert [fit.status for fit in fits.values()] == ["few_hits"] * 3 + ["error", "ok"]
    assert fits[4].tracks[0].particle.t0_ns == CLOCK_NS
    assert "event 3: the fit raised ZeroDivisionError: three hits" in str(said[0].message)
    assert [fit.dropped_hits for fit in fits.values()] == [0, 1, 2, 0, 0]


def test_a_resumed_range_is_part_of_the_whole_table_and_other_input_is_refused(tmp_path):
    whole, part, done = tmp_path / "whole.csv", tmp_path / "part.csv", []
    with events_of(tmp_path / "a.h5", range(4, 10)) as events, events_of(tmp_path / "b.h5", range(5, 11)) as other:
        fit_file(events, parts(range(6), fitter), whole, {}, Batch())
        with pytest.raises(KeyboardInterrupt):
            fit_file(events, parts(range(1, 5), interrupted), part, {}, Batch())
        assert not part.exists()
        resume = Batch(resume=True, progress=lambda count, total: done.append(count))
        with pytest.raises(InputError, match="the event file was"):
            fit_file(other, parts(range(1, 5), fitter), part, {}, resume)
        with pytest.raises(InputError, match="the range of events was '1:5'"):
            fit_file(events, parts(range(6), fitter), part, {}, resume)
        fit_file(events, parts(range(1, 5), fitter), part, {}, resume)
    assert done == [2, 3, 4]
    assert part.read_text().splitlines()[1:] == whole.read_text().splitlines()[2:6]
