"""Fit a file of events into a fit table."""

import json
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any

from lumigrad.batch.jobs import digest
from lumigrad.batch.pool import Lazy
from lumigrad.batch.run import Batch
from lumigrad.errors import warn
from lumigrad.io.events.event_file import EventFile
from lumigrad.io.results.track_tables import FIT_COLUMNS, Row, fit_rows, write_rows
from lumigrad.sensors.hits import Hits
from lumigrad.tracking.results.fits import EventFit

Fitter = Callable[[Hits], EventFit]


def fit_file(
    events: EventFile,
    numbers: range,
    fitter: Fitter,
    output: str | Path,
    settings: Mapping[str, Any],
    batch: Batch,
) -> Counter[str]:
    """Write the fits of events `numbers` to `output`, and return how many have each status.

    `settings` describes the fitter, so that a run is never resumed with another.
    """
    job = {
        "event file": digest(events.path),
        "range of events": f"{numbers.start}:{numbers.stop}",
        **settings,
    }
    statuses: Counter[str] = Counter()
    dropped: Counter[str] = Counter()

    def counted_rows(records: Iterable[bytes]) -> Iterator[Row]:
        for rows in map(json.loads, records):
            first = rows[0]
            statuses[first["status"]] += 1
            dropped.update(hits=first["dropped_hits"], events=first["dropped_hits"] > 0)
            yield from rows

    def load(number: int) -> tuple[int, Hits]:
        return number, events.hits(number)

    with batch.run(output, job, partial(_fit, fitter), numbers, load) as saved:
        write_rows(output, FIT_COLUMNS, counted_rows(saved))
    if dropped["hits"]:
        warn(
            f"{events.path}: {dropped['hits']} hits in {dropped['events']} events were left out, "
            "for a time or charge that is not finite or a charge that is not positive; "
            "see the column dropped_hits"
        )
    return statuses


def _fit(fitter: Fitter, item: tuple[int, Hits]) -> bytes:
    """One event's rows of the fit table, as JSON. A fit that raises gets the status `error`."""
    number, hits = item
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
    return json.dumps(fit_rows(number, fit)).encode()
