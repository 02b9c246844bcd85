"""What every event file offers, whatever its format: a sequence of events that stay on disk until
asked for.
"""

import operator
import warnings
from abc import abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self, overload

import numpy as np

from lumigrad.errors import InputError, InputWarning
from lumigrad.io import limits
from lumigrad.particles import Particle
from lumigrad.sensors.hits import Hits
from lumigrad.simulation.event import Event

if TYPE_CHECKING:
    from lumigrad.detector.model import Detector

BLOCK = 1 << 17
"""Hits handled at a time."""


class EventFile(Sequence[Event]):
    """Index it, slice it or loop over it. A slice is a list, so to stream a range use `stream`."""

    seed: int | None = None
    origin: str = ""
    """How the events were made, where the file says."""

    def __init__(self, path: str | Path, bounds: np.ndarray) -> None:
        """Event N has the hits from `bounds[N]` up to `bounds[N + 1]`."""
        self.path, self._bounds = Path(path), bounds
        counts = np.diff(bounds)
        if bounds[0] != 0 or np.any(counts < 0):
            event = int(np.argmax(counts < 0)) if bounds[0] == 0 else 0
            raise InputError(
                f"{path}, event {event}: the index of hits does not match the hits; write the file again"
            )
        if len(counts):
            limits.HITS_PER_EVENT.check(counts.max(), f"{path}, event {counts.argmax()}")

    @property
    def detector(self) -> "Detector | None":
        """The detector that the file carries, if it does."""
        return None

    def truth(self, number: int) -> tuple[Particle, ...]:
        """One event's true particles, without reading its hits."""
        return ()

    @abstractmethod
    def _hits(self, start: int, stop: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Sensors, charges and times, in the file's own types."""

    @abstractmethod
    def close(self) -> None: ...

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __len__(self) -> int:
        return len(self._bounds) - 1

    @overload
    def __getitem__(self, index: int) -> Event: ...
    @overload
    def __getitem__(self, index: slice) -> list[Event]: ...
    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return list(self.stream(range(len(self))[index]))
        if not -len(self) <= operator.index(index) < len(self):
            raise IndexError(f"{self.path} has {len(self)} events, so there is no event {index}")
        number = operator.index(index) % len(self)
        return Event(number, self.hits(number), self.truth(number))

    def hits(self, number: int) -> Hits:
        return Hits(*self._hits(*self._bounds[number : number + 2]))

    def stream(self, numbers: range) -> Iterator[Event]:
        return (self[number] for number in numbers)

    def select(self, wanted: slice = slice(None)) -> range:
        """The numbers of the wanted events.

        A stop beyond the end is the end; a start beyond it is an error.
        """
        numbers = range(len(self))[wanted]
        if not numbers and wanted.start:
            raise InputError(
                f"{self.path}: it has {len(self)} events, counted from 0, and none is in the range asked"
            )
        return numbers

    def check(self, detector: "Detector", numbers: range | None = None) -> None:
        """Read the hits once, and refuse now what would end a batch later: damage, or a sensor that
        does not exist.
        """
        numbers = range(len(self)) if numbers is None else numbers
        if not numbers:
            return
        first, last, step_ns = self._bounds[min(numbers)], self._bounds[max(numbers) + 1], 0.0
        known = np.concatenate([detector.numbering.numbers, detector.numbering.ignored])
        for start in range(first, last, BLOCK):
            sensors, _, times = self._hits(start, min(start + BLOCK, last))
            if not (found := np.isin(sensors, known)).all():
                hit = int(found.argmin())
                event = np.searchsorted(self._bounds, start + hit, "right") - 1
                detector.numbering.rows(sensors[hit : hit + 1], f"{self.path}, event {event}")
            step_ns = max(step_ns, time_step(times))
        warn_if_coarse(step_ns, self.path)


def time_step(times: np.ndarray) -> float:
    """The finest difference that the floating-point type of these times can tell, at their usual
    size.
    """
    finite = np.abs(times[np.isfinite(times)]) if times.dtype.kind == "f" else ()
    return float(np.spacing(np.median(finite))) if len(finite) else 0.0


def warn_if_coarse(step_ns: float, path: str | Path) -> None:
    if step_ns > 0.2:
        warnings.warn(
            f"{path}: times are so large that they are stored in steps of {step_ns:g} ns, which spoils fits; "
            "subtract each event's trigger time before saving them",
            InputWarning,
            stacklevel=3,
        )


def blocks(events: Iterable[Event]) -> Iterator[list[Event]]:
    """Events in lists of a size that suits a writer.

    The last list may be empty, so there is always one.
    """
    block: list[Event] = []
    size = 0
    for event in events:
        block.append(event)
        size += len(event.hits) + 100
        if size >= BLOCK:
            yield block
            block, size = [], 0
    yield block


def joined_hits(events: list[Event]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    hits = [Hits(*np.empty((3, 0))), *(event.hits for event in events)]
    sensors, charges, times = zip(*((h.sensor, h.charge_pe, h.time_ns) for h in hits), strict=True)
    return np.concatenate(sensors), np.concatenate(charges), np.concatenate(times)
