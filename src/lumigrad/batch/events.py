"""Simulate events into a file."""

import json
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import astuple
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from lumigrad.batch.pool import Lazy
from lumigrad.batch.run import Batch
from lumigrad.io.detectors.store import fingerprint
from lumigrad.io.events.formats import output_layout, write_events
from lumigrad.io.results.track_tables import write_truth
from lumigrad.particles import Particle
from lumigrad.sensors.hits import Hits
from lumigrad.simulation.event import Event
from lumigrad.simulation.run import Simulation

_HIT = np.dtype([("sensor", "<i8"), ("charge_pe", "<f8"), ("time_ns", "<f8")])


def simulate_file(
    build: Callable[[], Simulation],
    output: str | Path,
    settings: Mapping[str, Any],
    batch: Batch,
    layout: str = "lumigrad",
    truth: str | Path | None = None,
) -> list[int]:
    """Write a simulation's events, and its truth table if `truth` names one.

    Return each event's number of hits.

    `build` runs here and once on each worker. `settings` describes what it simulates, so that a run
    is never resumed with others.
    """
    output_layout(output, layout)
    lazy, sizes = Lazy(build), []

    def counted(records: Iterable[bytes]) -> Iterator[Event]:
        for event in map(_unpacked, records):
            sizes.append(len(event.hits))
            yield event

    simulation: Simulation = lazy.get()
    detector, seed, origin = simulation.recorder.detector, simulation.seed, simulation.description
    job = {
        "detector": fingerprint(detector),
        "seed": seed,
        "origin": origin,
        "count": len(simulation),
        **settings,
    }
    try:
        with batch.run(output, job, partial(_simulate, lazy), simulation.numbers) as saved:
            if truth:  # First, so that the output exists only when all is done.
                write_truth(truth, enumerate(_unpacked(record).truth for record in saved))
            write_events(output, counted(saved), detector, layout=layout, seed=seed, origin=origin)
    finally:
        simulation.close()
    return sizes


def _simulate(simulation: Lazy, number: int) -> bytes:
    """A line of JSON with the truth, and then the hits."""
    event = simulation.get().event(number)
    hits = np.rec.fromarrays(
        [event.hits.sensor, event.hits.charge_pe, event.hits.time_ns], dtype=_HIT
    )
    return (
        json.dumps([number, list(map(astuple, event.truth))], default=float).encode()
        + b"\n"
        + hits.tobytes()
    )


def _unpacked(record: bytes) -> Event:
    line, _, rest = record.partition(b"\n")
    (number, particles), hits = json.loads(line), np.frombuffer(rest, _HIT)
    truth = tuple(
        Particle(kind, mev, tuple(at), tuple(to), t0) for kind, mev, at, to, t0 in particles
    )
    return Event(number, Hits(hits["sensor"], hits["charge_pe"], hits["time_ns"]), truth)
