"""What every event file offers: a sequence of events that stay on disk until asked for."""

import operator
from abc import abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from contextlib import AbstractContextManager
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias, overload

import numpy as np

from lumigrad.errors import InputError, warn
from lumigrad.io import limits
from lumigrad.particles import Particle
from lumigrad.sensors.hits import Hits
from lumigrad.simulation.event import Event, Identity

if TYPE_CHECKING:
    from lumigrad.detector.model import Detector

DetectorSource: TypeAlias = "str | Path | Detector | None"
"""The user's detector, as `load_detector` takes it, or None if none was given."""
BLOCK = 1 << 17
"""Hits handled at a time."""
NO_HITS = Hits(*np.empty((3, 0)))


class HitArrays(NamedTuple):
    """The hits of any number of events, in the types in which a file stores them."""

    sensor: np.ndarray
    charge_pe: np.ndarray
    time_ns: np.ndarray


class EventFile(Sequence[Event], AbstractContextManager["EventFile"]):
    """An open file of events, to index, slice or loop over.

    A slice is a list, so use `stream` for a range that may not fit in memory.
    """

    seed: int | None = None
    origin: str = ""
    """How the events were made, where the file says."""

    def __init__(self, path: str | Path, count: int) -> None:
        limits.EVENTS.check(count, path)
        self.path = Path(path)
        self.paths: tuple[Path, ...] = (self.path,)
        """The files that the events are in."""
        self.name = str(path)
        """What a message calls them."""
        self._count = count

    @abstractmethod
    def hits(self, number: int) -> Hits:
        """One event's hits, without reading its truth."""

    @property
    def detector(self) -> "Detector | None":
        """The detector that the file carries, if it does."""
        return None

    def detector_for(self, given: DetectorSource) -> "Detector | None":
        """The detector of these hits: the one that the user has `given`, or else the file's own."""
        from lumigrad.io.detectors.file import load_detector

        if isinstance(given, str | Path):
            return load_detector(given)
        return self.detector if given is None else given

    def by_detector(
        self, given: DetectorSource, numbers: Sequence[int]
    ) -> list[tuple["Detector | None", Sequence[int]]]:
        """These events in stretches, each with its `detector_for`. One file has one stretch."""
        return [(self.detector_for(given), numbers)]

    def truth(self, number: int) -> tuple[Particle, ...]:
        """One event's true particles, without reading its hits."""
        return ()

    def made_by(self, number: int) -> np.ndarray | None:
        """One event's `Event.made_by`, if the file has it."""
        return None

    def decays(self, number: int) -> tuple[Particle, ...]:
        """One event's true decay electrons, if the file has them."""
        return ()

    def neutrino(self, number: int) -> Particle | None:
        """One event's true neutrino, if the file has it."""
        return None

    def identity(self, number: int) -> Identity:
        """The numbers that the file gives one event. If it has none, that is its position."""
        return Identity(str(self.path), event_id=number)

    @abstractmethod
    def close(self) -> None:
        """Release the file, as leaving a `with` block does."""

    def __exit__(self, *_: object) -> None:
        self.close()

    def __len__(self) -> int:
        return self._count

    @overload
    def __getitem__(self, index: int) -> Event: ...
    @overload
    def __getitem__(self, index: slice) -> list[Event]: ...
    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return list(self.stream(range(len(self))[index]))
        if not -len(self) <= operator.index(index) < len(self):
            raise IndexError(f"{self.name} has {len(self)} events, so there is no event {index}")
        number = operator.index(index) % len(self)
        return Event(
            number=number,
            hits=self.hits(number),
            truth=self.truth(number),
            identity=self.identity(number),
            made_by=self.made_by(number),
            decays=self.decays(number),
            neutrino=self.neutrino(number),
        )

    def stream(self, numbers: Iterable[int]) -> Iterator[Event]:
        """These events, each read when it is asked for."""
        return (self[number] for number in numbers)

    def select(self, wanted: slice = slice(None)) -> Sequence[int]:
        """The numbers of the wanted events.

        A stop beyond the end is the end; a start beyond it is an error.
        """
        numbers = range(len(self))[wanted]
        if not numbers and wanted.start:
            raise InputError(
                f"{self.name}: it has {len(self)} events, counted from 0, "
                "and none is in the range asked"
            )
        return numbers

    def check(self, detector: "Detector", numbers: Sequence[int] | None = None) -> None:
        """Read the hits once, to refuse now what would end a batch later.

        That is damage, or a sensor that the detector does not have.
        """
        for number in range(len(self)) if numbers is None else numbers:
            detector.numbering.rows(self.hits(number).sensor, f"{self.path}, event {number}")


class FlatEvents(EventFile):
    """A file that keeps the hits of all its events in one array, event after event."""

    def __init__(self, path: str | Path, bounds: np.ndarray) -> None:
        """Event N has the hits from `bounds[N]` up to `bounds[N + 1]`."""
        super().__init__(path, len(bounds) - 1)
        self._bounds = bounds
        counts = np.diff(bounds)
        if bounds[0] != 0 or np.any(counts < 0):
            event = int(np.argmax(counts < 0)) if bounds[0] == 0 else 0
            raise InputError(
                f"{path}, event {event}: the index of hits does not match the hits; "
                "write the file again"
            )
        if len(counts):
            limits.HITS_PER_EVENT.check(counts.max(), f"{path}, event {counts.argmax()}")

    @abstractmethod
    def _hits(self, start: int, stop: int) -> HitArrays:
        """The hits from `start` up to `stop`, counted through the whole file."""

    def hits(self, number: int) -> Hits:
        return Hits(*self._hits(self._bounds[number], self._bounds[number + 1]))

    def check(self, detector: "Detector", numbers: Sequence[int] | None = None) -> None:
        numbers = range(len(self)) if numbers is None else numbers
        if not numbers:
            return
        first_hit = self._bounds[min(numbers)]
        last_hit = self._bounds[max(numbers) + 1]
        known = np.concatenate([detector.numbering.numbers, detector.numbering.ignored])
        step_ns = 0.0
        for start in range(first_hit, last_hit, BLOCK):
            hits = self._hits(start, min(start + BLOCK, last_hit))
            if not (is_known := np.isin(hits.sensor, known)).all():
                bad = int(is_known.argmin())
                event = np.searchsorted(self._bounds, start + bad, "right") - 1
                # Asking for that sensor's row raises the error that explains the numbering.
                detector.numbering.rows(hits.sensor[[bad]], f"{self.path}, event {event}")
            step_ns = max(step_ns, time_step(hits.time_ns))
        warn_if_coarse(step_ns, self.path)


def time_step(times: np.ndarray) -> float:
    """The finest difference that these times' floating-point type can tell, at their usual size."""
    finite = np.abs(times[np.isfinite(times)]) if times.dtype.kind == "f" else ()
    return float(np.spacing(np.median(finite))) if len(finite) else 0.0


def warn_if_coarse(step_ns: float, path: str | Path) -> None:
    """Warn if a file's times are rounded to steps that matter beside a tube's resolution."""
    if step_ns > 0.2:
        warn(
            f"{path}: times are so large that they are stored in steps of {step_ns:g} ns, "
            "which spoils fits; subtract each event's trigger time before saving them"
        )


def blocks(events: Iterable[Event]) -> Iterator[list[Event]]:
    """Events in lists of a size that suits a writer.

    The last list may be empty, so there is always one.
    """
    block: list[Event] = []
    size = 0
    for event in events:
        block.append(event)
        size += len(event.hits) + 100  # An event with no hits takes some memory too.
        if size >= BLOCK:
            yield block
            block = []
            size = 0
    yield block


def joined_hits(events: list[Event]) -> HitArrays:
    """The hits of these events, one event after another."""
    hits = [event.hits for event in events] or [NO_HITS]
    return HitArrays(
        sensor=np.concatenate([one.sensor for one in hits]),
        charge_pe=np.concatenate([one.charge_pe for one in hits]),
        time_ns=np.concatenate([one.time_ns for one in hits]),
    )
