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
from lumigrad.detector.settings import Section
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
    document, folder = read_model(path, _Document), Path(path).parent
    RUNS.check(len(document.run), path)
    detector_path = None if document.detector in PRESETS else folder / document.detector
    if detector_path and not detector_path.suffix and not os.path.exists(detector_path):
        raise InputError(
            f"{unknown('detector', document.detector, PRESETS, str(path))}, or give a file"
        )
    detector = load_detector(detector_path or document.detector)
    try:
        check_runs(detector, document.run)
        document.fit.check(detector, document.run)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    tables = (folder / name if name else None for name in (document.counts, document.times))
    return RunsFile(detector, document.run, document.fit, detector_path, *tables)


def write_runs(path: str | Path, detector: str, runs: Sequence[Run]) -> None:
    blocks = [f"version = {VERSION}\n{tomli_w.dumps({'detector': detector})}"]
    for run in runs:
        keys = run.model_dump(exclude_defaults=True).items()
        lines = (
            f"{key} = {list(it)}\n" if isinstance(it, tuple) else tomli_w.dumps({key: it})
            for key, it in keys
        )
        blocks.append("[[run]]\n" + "".join(lines))
    with atomic(path) as scratch:
        scratch.write_text("\n".join(blocks), encoding="utf-8")


def read_counts(path: str | Path, detector: Detector, runs: Sequence[Run]) -> np.ndarray:
    """A row for each run and a column for each of the detector's sensors, with NaN for a sensor
    left out.
    """
    table = read_table(path)
    sensor = table.column("sensor")
    if not len(table):
        raise InputError(f"{path}: the table has no rows; give a row of counts for each sensor")
    rows = _rows(sensor, detector)
    sensor.require_distinct()

    counts, owners = np.full((len(runs), len(detector.geometry)), np.nan), {sensor: "the sensor"}
    for place, run in enumerate(runs):
        column = table.column(run.name)
        if column in owners:
            raise InputError(
                f"{path}: found no column {run.name!r}, as {shown(column.name)} also matches {owners[column]}; "
                "name the columns exactly as the runs"
            )
        owners[column], values = f"run {run.name!r}", column.numbers()
        column.require(values >= 0, "is negative; give a count of photoelectrons")
        column.require(values < 1e15, "is too large; give a count of photoelectrons")
        counts[place, rows[rows >= 0]] = values[rows >= 0]
        if not np.any(counts[place, np.asarray(detector.sensors.live)] > 0):
            raise InputError(
                f"{path}, column {shown(column.name)}: no live sensor has a count; check it, or drop the run"
            )
    return counts


def write_counts(
    path: str | Path, detector: Detector, runs: Sequence[Run], counts: np.ndarray
) -> None:
    cells = counts.astype(np.float32) if counts.dtype.kind == "f" else counts
    write_table(
        path,
        {"sensor": detector.numbering.numbers} | {run.name: cells[n] for n, run in enumerate(runs)},
    )


def read_times(path: str | Path, detector: Detector, runs: Sequence[Run]) -> HitTimes:
    """Columns `run`, `sensor` and `time_ns`, with a row for each timed photoelectron."""
    places, parts = {run.name: place for place, run in enumerate(runs)}, []
    for table in read_chunks(path, _ROWS_AT_ONCE):
        names, times = table.column("run"), table.column("time_ns", "t")
        run = np.array([places.get(word, -1) for word in names.words()], np.int32)
        names.require(run >= 0, "is not the name of a run; add its [[run]], or drop the row")
        rows, time_ns = _rows(table.column("sensor"), detector), times.in_unit("ns")
        times.require(
            np.abs(time_ns) < 1e13, "is too large; count times from the trigger of each flash"
        )
        parts.append([column[rows >= 0] for column in (run, rows.astype(np.int32), time_ns)])
    hits = HitTimes(*map(np.concatenate, zip(*parts, strict=True)))
    if not len(hits.run):
        raise InputError(f"{path}: the table has no hits; give a row for each timed photoelectron")
    return hits


def write_times(path: str | Path, detector: Detector, runs: Sequence[Run], hits: HitTimes) -> None:
    names, numbers = np.array([run.name for run in runs]), detector.numbering.numbers
    parts = (
        slice(start, start + _ROWS_AT_ONCE)
        for start in range(0, max(len(hits.run), 1), _ROWS_AT_ONCE)
    )
    chunks = (
        {
            "run": names[hits.run[part]],
            "sensor": numbers[hits.row[part]],
            "time_ns": hits.time_ns[part].round(3),
        }
        for part in parts
    )
    write_chunks(path, chunks)


def _rows(sensor: Column, detector: Detector) -> np.ndarray:
    numbers, numbering = sensor.integers(), detector.numbering
    span = f"whose sensors run from {numbering.numbers.min()} to {numbering.numbers.max()}"
    known = np.isin(numbers, numbering.numbers) | np.isin(numbers, numbering.ignored)
    sensor.require(known, f"is not in the detector, {span}; check the detector, and count from 0")
    return numbering.rows(numbers)
