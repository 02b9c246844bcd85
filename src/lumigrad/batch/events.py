"""Simulate events into a file."""

import json
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import closing
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from lumigrad.batch.pool import Lazy
from lumigrad.batch.run import Batch
from lumigrad.io.detectors.store import fingerprint
from lumigrad.io.events.formats import write_events
from lumigrad.io.results.track_tables import write_truth
from lumigrad.particles import Particle
from lumigrad.sensors.hits import Hits
from lumigrad.simulation.event import Event
from lumigrad.simulation.run import Simulation

_HIT = {"sensor": "<i8", "charge_pe": "<f8", "time_ns": "<f8"}
"""How a journal stores each field of `Hits`."""
_RECORD = [*_HIT.items(), ("made_by", "<i2")]


def simulate_file(
    build: Callable[[], Simulation],
    output: str | Path,
    settings: Mapping[str, Any],
    batch: Batch,
    layout: str = "lumigrad",
    truth: str | Path | None = None,
) -> list[int]:
    """Write a simulation's events to `output`, and return the number of hits in each.

    `build` runs here and once on each worker. `settings` describes what it simulates, so that a run
    is never resumed with others. If `truth` names a file, the truth table is written there.
    """
    lazy = Lazy(build)
    hit_counts = []

    def counted_events(records: Iterable[bytes]) -> Iterator[Event]:
        for event in map(_unpacked, records):
            hit_counts.append(len(event.hits))
            yield event

    simulation: Simulation = lazy.get()
    detector = simulation.recorder.detector
    provenance: dict[str, Any] = {"seed": simulation.seed, "origin": simulation.description}
    job = {"detector": fingerprint(detector), **provenance, "count": len(simulation), **settings}
    run = batch.run(
        output,
        job,
        partial(_simulate, lazy),
        simulation.numbers,
        output_settings={"layout": layout, "choice of --truth": bool(truth)},
    )
    with closing(simulation), run as saved:
        if truth:  # It comes first, so that the output exists only when all is done.
            neutrinos = (_unpacked(record).neutrino for record in saved)
            truths = enumerate(_unpacked(record).truth for record in saved)
            write_truth(truth, truths, neutrinos=list(neutrinos))
        write_events(output, counted_events(saved), detector, layout=layout, **provenance)
    return hit_counts


def _simulate(simulation: Lazy, number: int) -> bytes:
    """One event as a journal's record: a line of JSON with the truth, and then the hits."""
    event = simulation.get().event(number)
    header = {"number": number, "truth": event.truth, "decays": event.decays}
    header |= {"neutrino": event.neutrino}
    columns = [*(getattr(event.hits, name) for name in _HIT), event.made_by]
    hits = np.rec.fromarrays(columns, _RECORD)
    return json.dumps(header, default=_plain).encode() + b"\n" + hits.tobytes()


def _unpacked(record: bytes) -> Event:
    """The event that `_simulate` packed."""
    line, _, hit_bytes = record.partition(b"\n")
    fields = json.loads(line, object_hook=_restored)
    hits = np.frombuffer(hit_bytes, _RECORD)
    columns = {name: hits[name] for name in _HIT}
    return Event(hits=Hits(**columns), made_by=hits["made_by"].astype(int), **fields)


def _plain(value: Any) -> Any:
    return asdict(value) if isinstance(value, Particle) else float(value)


def _restored(fields: dict[str, Any]) -> Any:
    """JSON gives lists for tuples, and a particle as its fields."""
    fields = {name: tuple(one) if isinstance(one, list) else one for name, one in fields.items()}
    return Particle(**fields) if "kind" in fields else fields
