"""Copy events from files of any format to one of ours."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from lumigrad.batch.journal import Progress
from lumigrad.errors import warn
from lumigrad.io.events.event_file import EventFile
from lumigrad.io.events.formats import output_layout, write_events
from lumigrad.io.events.hits_table import write_hits_table
from lumigrad.io.results.identities import NUMBERS
from lumigrad.io.results.track_tables import write_truth
from lumigrad.simulation.event import Event

if TYPE_CHECKING:
    from lumigrad.detector.model import Detector


def convert_file(
    events: EventFile,
    numbers: Sequence[int],
    detector: "Detector | None",
    output: str | Path,
    layout: str,
    truth: str | Path | None,
    progress: Progress,
) -> int:
    """Write the events `numbers` to `output`, counted from 0, and return the number of hits.

    If `truth` names a file, the truth table is written there, with the same count.
    """
    hit_count = 0
    has_truth = False

    def copies() -> Iterator[Event]:
        nonlocal hit_count, has_truth
        for place, event in enumerate(events.stream(numbers)):
            hit_count += len(event.hits)
            has_truth |= bool(event.truth)
            yield replace(event, number=place)
            progress(place + 1, len(numbers))

    is_table = output_layout(output, layout) == "table"
    if is_table:
        write_hits_table(output, copies(), _own_numbers(events, numbers))
    else:
        seed, origin = events.seed, events.origin
        write_events(output, copies(), detector, layout=layout, seed=seed, origin=origin)
    if truth:
        truths = (events.truth(number) for number in numbers)
        identities, neutrinos = map(events.identity, numbers), list(map(events.neutrino, numbers))
        write_truth(truth, enumerate(truths), identities=identities, neutrinos=neutrinos)
    if truth and not has_truth:
        warn(f"{events.name}: it holds no truth, so {truth} has no rows")
    if is_table and has_truth and not truth:
        warn(f"{output}: a hits table holds no truth; to keep it, add --truth truth.csv")
    return hit_count


def _own_numbers(events: EventFile, numbers: Sequence[int]) -> list[str]:
    """The fields of `Identity` that say more about some event than its place among `numbers`."""
    telling = set()
    for place, number in enumerate(numbers):
        identity = events.identity(number)
        for name in NUMBERS:
            if getattr(identity, name) not in (None, place if name == "event_id" else None):
                telling.add(name)
    return [name for name in NUMBERS if name in telling]
