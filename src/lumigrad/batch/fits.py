"""Fit a file of events into a fit table."""

import hashlib
import json
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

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


def fit_file(
    events: EventFile,
    numbers: Sequence[int],
    fitter: Fitter,
    output: str | Path,
    settings: Mapping[str, Any],
    batch: Batch,
    checks: RunChecks,
) -> Counter[str]:
    """Write the fits of events `numbers` to `output`, and return how many have each status.

    `settings` describes the fitter, so that a run is never resumed with another. `checks` are told
    of every fit, and then give their warnings.
    """
    job = {
        "event file": _digest_of_all(events.paths),
        "range of events": f"{numbers[0]}:{numbers[-1] + 1}" if numbers else "empty",
        **settings,
    }
    statuses: Counter[str] = Counter()

    def counted_rows(records: Iterable[bytes]) -> Iterator[Row]:
        for number, (rows, evidence) in zip(numbers, map(json.loads, records), strict=True):
            statuses[rows[0]["status"]] += 1
            checks.add(evidence)
            identity = events.identity(number)
            yield from (with_identity(row, identity) for row in rows)

    def load(number: int) -> tuple[int, Hits]:
        return number, events.hits(number)

    with batch.run(output, job, partial(_fit, fitter), numbers, load) as saved:
        write_rows(output, FIT_COLUMNS, counted_rows(saved))
    checks.warn(fitter, map(events.hits, numbers), events.name)
    return statuses


def _digest_of_all(paths: Sequence[Path]) -> str:
    """A hash that stands for these files in this order."""
    digests = "".join(map(digest, paths))
    return "sha256:" + hashlib.sha256(digests.encode()).hexdigest()[:16]


def _fit(fitter: Fitter, item: tuple[int, Hits]) -> bytes:
    """One event's rows and evidence, as JSON. A fit that raises gets the status `error`."""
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
    return json.dumps([fit_rows(number, fit), fit.evidence]).encode()
