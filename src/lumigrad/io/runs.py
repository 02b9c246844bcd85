"""Source runs on disk: the runs TOML, the table of counts and the table of hit times."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Literal

import numpy as np
import tomli_w
from pydantic import Field

from lumigrad.calibration.inputs.freedom import Freedom
from lumigrad.calibration.inputs.runs import HitTimes, Run, check_runs
from lumigrad.detector.model import Detector
from lumigrad.detector.presets import PRESETS
from lumigrad.detector.values import Section
from lumigrad.errors import InputError, unknown
from lumigrad.files import atomic
from lumigrad.io import limits
from lumigrad.io.detectors.file import load_detector
from lumigrad.io.tables.columns import Column
from lumigrad.io.tables.table import read_chunks, read_table, write_chunks, write_table
from lumigrad.io.tables.text import shown
from lumigrad.io.tables.toml import read_model

VERSION = 1
RUNS = limits.Limit(2_000, "runs", "add up the runs that repeat a source")

_FileName = Annotated[str, Field(min_length=1, max_length=4000, pattern=r"^[^\x00-\x1f]*$")]
_ROWS_AT_ONCE = 100_000


class _Document(Section):
    version: Literal[1] = 1
    detector: _FileName
    counts: _FileName | None = None
    times: _FileName | None = None
    fit: Freedom = Freedom()
    run: list[Run]


@dataclass(frozen=True, eq=False)
class RunsFile:
    """A runs TOML. Its tables are only named, since `predict` may be about to write them."""

    detector: Detector
    runs: Sequence[Run]
    freedom: Freedom
    detector_path: Path | None
    counts_path: Path | None
    times_path: Path | None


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
    try:
        check_runs(detector, document.run)
        document.fit.check(detector, document.run)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return RunsFile(
        detector,
        document.run,
        document.fit,
        detector_path,
        counts_path=folder / document.counts if document.counts else None,
        times_path=folder / document.times if document.times else None,
    )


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
