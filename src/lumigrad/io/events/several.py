"""Several files, or those of a folder, as one sequence of events."""

import os
import re
import threading
from bisect import bisect_left
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from itertools import pairwise
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from lumigrad.errors import InputError, warn
from lumigrad.io.events.event_file import DetectorSource, EventFile
from lumigrad.io.tables.damage import WrongKind
from lumigrad.particles import Particle
from lumigrad.sensors.hits import Hits
from lumigrad.simulation.event import Identity

if TYPE_CHECKING:
    from lumigrad.detector.model import Detector

_NEVER_EVENTS = re.compile(
    r"[._].*|.*\.(json|toml|ya?ml|md|log|out|err|png|pdf|html|py|sh|mac|detx|geo|ratdb|npz|partial"
    r"|crc|md5|sha256)|.*-(wal|shm|journal)",
    re.I,
)
"""The names of what usually lies beside event files, which a folder is read without."""
_MOST_OPEN = 4


def _natural(path: Path) -> list[str]:
    """A key by which `part-2` comes before `part-10`."""
    return [
        piece.zfill(30) if piece.isdigit() else piece for piece in re.split(r"(\d+)", path.name)
    ]


def _content(folder: Path) -> Iterator[Path]:
    """What a folder holds, in order. That of a partition such as `run=12/` counts as its own."""
    for path in sorted(folder.iterdir(), key=_natural):
        if path.is_dir() and "=" in path.name:
            yield from _content(path)
        elif not _NEVER_EVENTS.fullmatch(path.name):
            yield path


class SeveralFiles(EventFile):
    """The events of each file in turn. Only a few of the files are open at a time."""

    def __init__(self, sources: Sequence[Path], open_file: Callable[[Path], EventFile]) -> None:
        """`sources` are files and folders, and `open_file` opens one file."""
        self._open_file = open_file
        self._open: dict[Path, EventFile] = {}
        self._lock = threading.RLock()
        self._counts: dict[Path, int] = {}
        self._seen: set[str] = set()
        self._last: Identity | None = None
        try:
            for source in sources:
                add = self._add_folder if source.is_dir() else self._add
                add(source)
            self._starts = np.cumsum([0, *self._counts.values()])
            super().__init__(sources[0], int(self._starts[-1]))
        except BaseException:
            self.close()
            raise
        self.paths = tuple(self._counts)
        if len(sources) > 1:
            self.name = f"{sources[0]} and {len(sources) - 1} more"

    def _add_folder(self, folder: Path) -> None:
        before = len(self._counts)
        skipped: dict[str, str] = {}
        for path in _content(folder):
            try:
                if path.is_dir():
                    raise WrongKind(f"{path}: this is a folder; give it too")
                self._add(path)
            except WrongKind as error:
                skipped[path.name] = str(error)
        cause = next(iter(skipped.values()), "")
        if len(self._counts) == before:
            example = f" ({cause})" if cause else ""
            raise InputError(f"{folder}: found no event file in this folder{example}; check it")
        if skipped:
            names = ", ".join(list(skipped)[:10]) + ", ..." * (len(skipped) > 10)
            warn(f"{folder}: found no events in {names}, so left out {len(skipped)}; {cause}")

    def _add(self, path: Path) -> None:
        if (real_path := os.path.realpath(path)) in self._seen:
            raise InputError(f"{path}: this file is among the inputs twice; give it once")
        with self._file(path) as events:
            self._counts[path] = len(events)
            self._seen.add(real_path)
            if len(events):
                _warn_if_split(self._last, events)
                self._last = events.identity(len(events) - 1) if len(events) > 1 else None

    @contextmanager
    def _file(self, path: Path) -> Iterator[EventFile]:
        """Yield one of the files, open. The one that has been idle for longest makes room."""
        with self._lock:
            events = self._open.pop(path) if path in self._open else self._open_file(path)
            self._open[path] = events
            if len(self._open) > _MOST_OPEN:
                self._open.pop(next(iter(self._open))).close()
            if len(events) != self._counts.get(path, len(events)):
                raise InputError(f"{path}: it changed while it was being read; start again")
            yield events

    @contextmanager
    def _event(self, number: int) -> Iterator[tuple[EventFile, int]]:
        """Yield the file that has an event, and the event's position in it."""
        place = np.searchsorted(self._starts, number, "right") - 1
        with self._file(self.paths[place]) as events:
            yield events, int(number - self._starts[place])

    def hits(self, number: int) -> Hits:
        with self._event(number) as (events, position):
            return events.hits(position)

    def truth(self, number: int) -> tuple[Particle, ...]:
        with self._event(number) as (events, position):
            return events.truth(position)

    def made_by(self, number: int) -> np.ndarray | None:
        with self._event(number) as (events, position):
            return events.made_by(position)

    def decays(self, number: int) -> tuple[Particle, ...]:
        with self._event(number) as (events, position):
            return events.decays(position)

    def neutrino(self, number: int) -> Particle | None:
        with self._event(number) as (events, position):
            return events.neutrino(position)

    def identity(self, number: int) -> Identity:
        with self._event(number) as (events, position):
            return events.identity(position)

    def _shares(self, numbers: Sequence[int]) -> Iterator[tuple[EventFile, int, slice]]:
        """Each file that has some of these rising `numbers`: open, its first event, and which."""
        for path, (start, stop) in zip(self.paths, pairwise(self._starts.tolist()), strict=True):
            share = slice(bisect_left(numbers, start), bisect_left(numbers, stop))
            if numbers[share]:
                with self._file(path) as events:
                    yield events, start, share

    def check(self, detector: "Detector", numbers: Sequence[int] | None = None) -> None:
        numbers = range(len(self)) if numbers is None else sorted(numbers)
        for events, start, share in self._shares(numbers):
            events.check(detector, range(numbers[share][0] - start, numbers[share][-1] - start + 1))

    def by_detector(
        self, given: DetectorSource, numbers: Sequence[int]
    ) -> list[tuple["Detector | None", Sequence[int]]]:
        from lumigrad.io.detectors.store import fingerprint

        if given is not None or not numbers:
            with self._file(self.paths[0]) as events:
                return [(events.detector_for(given), numbers)]
        stretches: list[tuple[Detector | None, Sequence[int]]] = []
        first, last_mark = 0, ""
        for events, _, share in self._shares(numbers):
            mark = events.detector and fingerprint(events.detector)
            if mark == last_mark:
                stretches.pop()
            else:
                first = share.start
            stretches.append((events.detector, numbers[first : share.stop]))
            last_mark = mark or ""
        return stretches

    @cached_property
    def detector(self) -> "Detector | None":
        """The detector that all the files carry, or None if one has none."""
        (detector, _), *others = stretches = self.by_detector(None, range(len(self)))
        if any(one is None for one, _ in stretches):
            return None
        if others:
            _, numbers = others[0]
            with self._event(numbers[0]) as (events, _):
                raise InputError(
                    f"{events.path}: it carries another detector than {self.paths[0]}; "
                    "read them apart, or give -d with the one to use for both"
                )
        return detector

    def detector_for(self, given: DetectorSource) -> "Detector | None":
        return self.detector if given is None else self.by_detector(given, [])[0][0]

    def close(self) -> None:
        while self._open:
            self._open.popitem()[1].close()


def _warn_if_split(last: Identity | None, events: EventFile) -> None:
    """Warn if a file opens with the event that was the `last` of the file before it."""
    first = events.identity(0)
    if last and last._replace(file=first.file) == first:
        warn(
            f"{events.path}: it starts with event {first.event_id}, with which {last.file} ends, "
            "and the two are read as two events; if they are parts of one, join the files"
        )
