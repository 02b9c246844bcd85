"""Fit a file of events into a fit table."""

import hashlib
import json
from bisect import bisect_left
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

from lumigrad.batch.jobs import digest
from lumigrad.batch.pool import Lazy
from lumigrad.batch.run import Batch
from lumigrad.errors import warn
from lumigrad.io.events.event_file import EventFile
from lumigrad.io.results.identities import with_identity
from lumigrad.io.results.track_tables import FIT_COLUMNS, Row, fit_rows, write_rows
from lumigrad.sensors.hits import Hits
from lumigrad.tracking.checks.run import RunChecks
from lumigrad.tracking.results.fits import EventFit

Fitter = Callable[[Hits], EventFit]


class Part(NamedTuple):
    """Neighbouring events of one detector, and what fits and checks them."""

    numbers: Sequence[int]
    fitter: Fitter
    checks: RunChecks


def fit_file(
    events: EventFile,
    parts: Sequence[Part],
    output: str | Path,
    settings: Mapping[str, Any],
    batch: Batch,
) -> Counter[str]:
    """Write the fits of the events in `parts` to `output`, and return how many have each status.

    `settings` describes the fitters, so that a run is never resumed with others.
    """
    numbers = parts[0].numbers if len(parts) == 1 else list(chain(*(one.numbers for one in parts)))
    job = {
        "event file": _digest_of_all(events.paths),
        "range of events": f"{numbers[0]}:{numbers[-1] + 1}" if numbers else "empty",
        **settings,
    }
    statuses: Counter[str] = Counter()

    def counted_rows(records: Iterator[bytes]) -> Iterator[Row]:
        for part in parts:
            for number, record in zip(part.numbers, records, strict=False):
                rows, evidence = json.loads(record)
                statuses[rows[0]["status"]] += 1
                part.checks.add(evidence)
                identity = events.identity(number)
                yield from (with_identity(row, identity) for row in rows)
        next(records, None)  # This lets the journal close its file.

    def load(number: int) -> tuple[int, int, Hits]:
        place = bisect_left(parts, number, key=lambda part: part.numbers[-1])
        return place, number, events.hits(number)

    fit = partial(_fit, [part.fitter for part in parts])
    with batch.run(output, job, fit, numbers, load) as saved:
        write_rows(output, FIT_COLUMNS, counted_rows(iter(saved)))
    for some, fitter, checks in parts:
        name = f"{events.name}, events {some[0]} to {some[-1]}" if parts[1:] else events.name
        checks.warn(fitter, map(events.hits, some), name)
    return statuses


def _digest_of_all(paths: Sequence[Path]) -> str:
    """A hash that stands for these files in this order."""
    digests = "".join(map(digest, paths))
    return "sha256:" + hashlib.sha256(digests.encode()).hexdigest()[:16]


def _fit(fitters: Sequence[Fitter], item: tuple[int, int, Hits]) -> bytes:
    """One event's rows and evidence, as JSON. A fit that raises gets the status `error`."""
    place, number, hits = item
    fitter = fitters[place]
    # A failure to set up is no fault of the event, so it is not caught.
    ready = fitter.get() if isinstance(fitter, Lazy) else fitter
    try:
        fit = ready(hits)
    except (MemoryError, OSError):  # Nor are these: the batch stops, and can be resumed.
        raise
    except Exception as error:
        fit = EventFit("error")
        cause = " ".join(str(error).split())[:200]
        warn(
            f"event {number}: the fit raised {type(error).__name__}: {cause}; its status is 'error'"
        )
    return json.dumps([fit_rows(number, fit), fit.evidence]).encode()
