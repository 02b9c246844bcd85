"""Source runs on disk: the runs TOML, the table of counts and the table of hit times."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Literal, NamedTuple

import numpy as np
import tomli_w
from pydantic import Field

from lumigrad.calibration.events.knobs import menu as event_menu
from lumigrad.calibration.events.samples import Sample, check_sample
from lumigrad.calibration.inputs.freedom import Freedom
from lumigrad.calibration.inputs.runs import HitTimes, Run, check_runs
from lumigrad.detector.model import Detector
from lumigrad.detector.presets import PRESETS
from lumigrad.detector.values import Amount, Section
from lumigrad.errors import InputError, unknown
from lumigrad.files import atomic
from lumigrad.io import limits
from lumigrad.io.detectors.file import load_detector
from lumigrad.io.events.formats import read_events
from lumigrad.io.events.ranges import event_range
from lumigrad.io.tables.columns import Column
from lumigrad.io.tables.table import read_chunks, read_table, write_chunks, write_table
from lumigrad.io.tables.text import shown
from lumigrad.io.tables.toml import read_model
from lumigrad.sensors.hits import Hits

VERSION = 1
"""Of the files that we write. Naming events and samples adds keys, and changes no other."""
RUNS = limits.Limit(2_000, "runs", "add up the runs that repeat a source")
EVENTS = limits.Limit(100_000, "events in one run or sample", "choose fewer with select")

_FileName = Annotated[str, Field(min_length=1, max_length=4000, pattern=r"^[^\x00-\x1f]*$")]
_ROWS_AT_ONCE = 100_000


class _Events(Section):
    events: _FileName | None = None
    select: Annotated[str, Field(max_length=40)] | None = None


class _Run(Run, _Events):
    """A `[[run]]`, which may name its flashes."""


class _Sample(_Events):
    events: _FileName
    particle: str
    energy_mev: Annotated[Amount, Field(gt=0)] | None = None


class EventChoice(NamedTuple):
    """Some of the events of a file or a folder."""

    path: Path
    wanted: slice

    def read(self, detector: Detector) -> list[Hits]:
        with read_events(self.path, detector=detector) as file:
            numbers = file.select(self.wanted)
            if not numbers or (self.wanted.stop or 0) > len(file):
                raise InputError(
                    f"{self.path}: it has {len(file)} events, counted from 0, "
                    "which is fewer than are asked for; correct select"
                )
            EVENTS.check(len(numbers), self.path)
            file.check(detector, numbers)
            return [file.hits(number) for number in numbers]


class SampleChoice(NamedTuple):
    events: EventChoice
    particle: str
    energy_mev: float | None


class _Document(Section):
    version: Literal[1] = 1
    detector: _FileName
    counts: _FileName | None = None
    times: _FileName | None = None
    fit: Freedom = Freedom()
    run: list[_Run] = []  # noqa: RUF012
    sample: list[_Sample] = []  # noqa: RUF012


@dataclass(frozen=True, eq=False)
class RunsFile:
    """A runs TOML. Its tables are only named, since `predict` may be about to write them."""

    detector: Detector
    runs: Sequence[Run]
    freedom: Freedom
    detector_path: Path | None
    counts_path: Path | None
    times_path: Path | None
    flashes: Sequence[EventChoice] = ()
    """The events of each run, if the runs name them."""
    samples: Sequence[SampleChoice] = ()

    def read_flashes(self) -> list[tuple[Run, list[Hits]]]:
        """For `calibrate_events`, as are the samples."""
        pairs = []
        for run, choice in zip(self.runs, self.flashes, strict=False):
            events = choice.read(self.detector)
            if "flashes" in run.model_fields_set and run.flashes != len(events):
                raise InputError(
                    f"{choice.path}: run {run.name!r} has flashes = {run.flashes}, but "
                    f"{len(events)} events; correct it or select, or leave flashes out"
                )
            pairs.append((run.model_copy(update={"flashes": len(events)}), events))
        return pairs

    def read_samples(self) -> list[Sample]:
        return [
            Sample(events.read(self.detector), particle, energy_mev, name=events.path.name)
            for events, particle, energy_mev in self.samples
        ]


def read_runs(path: str | Path) -> RunsFile:
    """The runs, their detector and the choice of free parameters, checked against each other."""
    document = read_model(path, _Document)
    folder = Path(path).parent
    RUNS.check(len(document.run), path)
    detector_path = None if document.detector in PRESETS else folder / document.detector
    if detector_path and not detector_path.suffix and not os.path.exists(detector_path):
        no_preset = unknown("detector", document.detector, PRESETS, str(path))
        raise InputError(f"{no_preset}, or give a file")
    detector = load_detector(detector_path or document.detector)
    runs = [
        Run(**run.model_dump(exclude_unset=True, exclude={"events", "select"}))
        for run in document.run
    ]
    try:
        flashes, samples = _event_choices(document, folder)
        if runs or not samples:
            check_runs(detector, runs)
        menu = event_menu(detector, runs) if flashes or samples else None
        document.fit.check(detector, runs, menu)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return RunsFile(
        detector,
        runs,
        document.fit,
        detector_path,
        counts_path=folder / document.counts if document.counts else None,
        times_path=folder / document.times if document.times else None,
        flashes=flashes,
        samples=samples,
    )


def _event_choices(
    document: _Document, folder: Path
) -> tuple[list[EventChoice], list[SampleChoice]]:
    """The flashes of every run or of none, and the samples."""

    def choice(entry: _Events, place: str) -> EventChoice:
        if entry.events is None:
            raise InputError(
                f"{place} names no events, though the file has others; give events for every run, "
                "or calibrate on the counts first and then on the events"
            )
        return EventChoice(folder / entry.events, event_range(entry.select, f"{place}: select"))

    samples = []
    for number, sample in enumerate(document.sample, 1):
        check_sample(f"sample {number}", sample.particle, sample.energy_mev)
        samples.append(
            SampleChoice(choice(sample, f"sample {number}"), sample.particle, sample.energy_mev)
        )
    if not samples and not any(run.events or run.select for run in document.run):
        return [], []
    if document.counts or document.times:
        raise InputError(
            "it names both events and a table of counts or times; keep one kind of data"
        )
    return [choice(run, f"run {run.name!r}") for run in document.run], samples


def write_runs(path: str | Path, detector: str, runs: Sequence[Run]) -> None:
    """Write a runs TOML. `detector` is the name of a preset, or of a file beside it."""
    blocks = [tomli_w.dumps({"version": VERSION, "detector": detector})]
    for run in runs:
        keys = run.model_dump(exclude_defaults=True)
        blocks.append("[[run]]\n" + "".join(map(_toml_line, keys, keys.values())))
    with atomic(path) as scratch:
        scratch.write_text("\n".join(blocks), encoding="utf-8")


def _toml_line(key: str, value: object) -> str:
    """One key. A vector stays on one line, where `tomli_w` would give each component its own."""
    return f"{key} = {list(value)}\n" if isinstance(value, tuple) else tomli_w.dumps({key: value})


def read_counts(path: str | Path, detector: Detector, runs: Sequence[Run]) -> np.ndarray:
    """Photoelectrons of shape (runs, sensors), with NaN for a sensor that the table leaves out."""
    table = read_table(path)
    sensor = table.column("sensor")
    if not len(table):
        raise InputError(f"{path}: the table has no rows; give a row of counts for each sensor")
    rows = _rows(sensor, detector)
    sensor.require_distinct()

    counts = np.full((len(runs), len(detector.geometry)), np.nan)
    owners = {sensor: "the sensor"}
    for place, run in enumerate(runs):
        column = table.column(run.name)
        if column in owners:
            raise InputError(
                f"{path}: found no column {run.name!r}, as {shown(column.name)} also matches "
                f"{owners[column]}; name the columns exactly as the runs"
            )
        owners[column] = f"run {run.name!r}"
        values = column.numbers()
        column.require(values >= 0, "is negative; give a count of photoelectrons")
        column.require(values < 1e15, "is too large; give a count of photoelectrons")
        counts[place, rows[rows >= 0]] = values[rows >= 0]
        if not np.any(counts[place, np.asarray(detector.sensors.live)] > 0):
            raise InputError(
                f"{path}, column {shown(column.name)}: no live sensor has a count; "
                "check it, or drop the run"
            )
    return counts


def write_counts(
    path: str | Path, detector: Detector, runs: Sequence[Run], counts: np.ndarray
) -> None:
    """Write photoelectrons of shape (runs, sensors) as a table with a column for each run."""
    cells = counts.astype(np.float32) if counts.dtype.kind == "f" else counts
    by_run = {run.name: cells[place] for place, run in enumerate(runs)}
    write_table(path, {"sensor": detector.numbering.numbers} | by_run)


def read_times(path: str | Path, detector: Detector, runs: Sequence[Run]) -> HitTimes:
    """Read the columns `run`, `sensor` and `time_ns`, with a row for each timed photoelectron."""
    places = {run.name: place for place, run in enumerate(runs)}
    parts = []
    for table in read_chunks(path, _ROWS_AT_ONCE):
        names = table.column("run")
        times = table.column("time_ns", "t")
        run = np.array([places.get(word, -1) for word in names.words()], np.int32)
        names.require(run >= 0, "is not the name of a run; add its [[run]], or drop the row")
        rows = _rows(table.column("sensor"), detector).astype(np.int32)
        time_ns = times.in_unit("ns")
        times.require(
            np.abs(time_ns) < 1e13, "is too large; count times from the trigger of each flash"
        )
        parts.append([column[rows >= 0] for column in (run, rows, time_ns)])
    hits = HitTimes(*map(np.concatenate, zip(*parts, strict=True)))
    if not len(hits.run):
        raise InputError(f"{path}: the table has no hits; give a row for each timed photoelectron")
    return hits


def write_times(path: str | Path, detector: Detector, runs: Sequence[Run], hits: HitTimes) -> None:
    """Write the table that `read_times` reads, with the times rounded to a picosecond."""
    names = np.array([run.name for run in runs])

    def chunk(start: int) -> dict[str, np.ndarray]:
        part = slice(start, start + _ROWS_AT_ONCE)
        return {
            "run": names[hits.run[part]],
            "sensor": detector.numbering.numbers[hits.row[part]],
            "time_ns": hits.time_ns[part].round(3),
        }

    write_chunks(path, map(chunk, range(0, max(len(hits.run), 1), _ROWS_AT_ONCE)))


def _rows(sensor: Column, detector: Detector) -> np.ndarray:
    """The detector's row for each number of a column, and -1 for a sensor that it ignores."""
    numbers = sensor.integers()
    numbering = detector.numbering
    span = f"whose sensors run from {numbering.numbers.min()} to {numbering.numbers.max()}"
    known = np.isin(numbers, numbering.numbers) | np.isin(numbers, numbering.ignored)
    sensor.require(known, f"is not in the detector, {span}; check the detector, and count from 0")
    return numbering.rows(numbers)
