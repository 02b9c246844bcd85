"""Truth tables and fit tables: one row per track, with the same columns for the track itself."""

import math
import re
import warnings
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from lumigrad.errors import InputError, InputWarning
from lumigrad.io.tables.table import Table, read_table, write_chunks
from lumigrad.io.tables.text import container
from lumigrad.particles import MASS_MEV, Particle
from lumigrad.tracking.results.fits import CalibrationError, EventFit, Kink, TrackFit

FORMAT_VERSION = 1
_TRACK = ("energy_mev", "x_m", "y_m", "z_m", "dir_x", "dir_y", "dir_z", "t0_ns")
_ERRORS = ("energy_err_mev", "x_err_m", "y_err_m", "z_err_m", "t0_err_ns", "dir_err_deg")
_CALIBRATION = tuple(name.replace("_err_", "_cal_err_") for name in _ERRORS)
_KINK = ("kink_distance_m", "kink_dir_x", "kink_dir_y", "kink_dir_z")
_EVENT = ("nll", "mass_mev", "log_ratio_mu_e", "goodness")
_NUMBERS = _TRACK + _ERRORS + _EVENT + _CALIBRATION + _KINK
TRUTH_COLUMNS = {
    "event": "int64",
    "track": "int64",
    "particle": "str",
    **dict.fromkeys(_TRACK, "float64"),
}
FIT_COLUMNS = {
    **{"event": "int64", "track": "int64", "status": "str", "particle": "str"},
    **dict.fromkeys(_NUMBERS, "float64"),
    **{
        "described": "bool",
        "contained": "bool",
        "dropped_hits": "int64",
        "format_version": "int64",
    },
}
_SPELLINGS = {"muon": "mu", "electron": "e", "positron": "e", "photon": "gamma"}

Row = Sequence[Any]


def _track_cells(particle: Particle) -> list[float]:
    return [
        float(v)
        for v in (particle.energy_mev, *particle.position_m, *particle.direction, particle.t0_ns)
    ]


def _optional_cells(track: TrackFit) -> list[float]:
    """The calibration's errors and the kink, each empty unless it was asked for."""
    error, kink = track.calibration_err, track.kink
    errors = (
        (error.energy_mev, *error.position_m, error.t0_ns, error.direction_deg)
        if error
        else [math.nan] * 6
    )
    return [
        float(value)
        for value in (*errors, *((kink.distance_m, *kink.direction) if kink else [math.nan] * 4))
    ]


def _optional_fields(cells: Sequence[float]) -> tuple[Kink | None, CalibrationError | None]:
    energy, x, y, z, t0, direction, distance, u, v, w = cells
    kink = None if math.isnan(distance) else Kink(distance, (u, v, w))
    return kink, None if math.isnan(energy) else CalibrationError(energy, (x, y, z), direction, t0)


def fit_rows(number: int, fit: EventFit) -> list[Row]:
    """An event's rows, in the order of `FIT_COLUMNS` and in JSON's types.

    A failed fit has one, with no numbers.
    """
    ending = [int(fit.dropped_hits), FORMAT_VERSION]
    if not fit.tracks:
        return [[number, 0, fit.status, "", *[math.nan] * len(_NUMBERS), False, False, *ending]]
    shared = [float(getattr(fit, name)) for name in _EVENT]
    rows: list[Row] = []
    for place, track in enumerate(fit.tracks):
        errors = map(
            float,
            (track.energy_err_mev, *track.position_err_m, track.t0_err_ns, track.direction_err_deg),
        )
        start = [number, place, fit.status, track.particle.kind, *_track_cells(track.particle)]
        flags = [bool(fit.described), bool(track.contained)]
        rows.append([*start, *errors, *shared, *_optional_cells(track), *flags, *ending])
    return rows


def write_rows(path: str | Path, types: dict[str, str], rows: Iterable[Row]) -> None:
    def chunks(rest: Iterator[Row]) -> Iterator[dict[str, np.ndarray]]:
        block = list(islice(rest, 5000))
        while True:
            yield {
                name: np.array([row[at] for row in block], kind)
                for at, (name, kind) in enumerate(types.items())
            }
            if not (block := list(islice(rest, 5000))):
                return

    write_chunks(path, chunks(iter(rows)))


def write_fits(path: str | Path, fits: Iterable[tuple[int, EventFit]]) -> None:
    """Write pairs of event number and fit, such as `enumerate(fits)`, to `.csv` or `.parquet`."""
    write_rows(path, FIT_COLUMNS, (row for number, fit in fits for row in fit_rows(number, fit)))


def write_truth(path: str | Path, truth: Iterable[tuple[int, Sequence[Particle]]]) -> None:
    """Write pairs of event number and true particles to `.csv` or `.parquet`."""
    rows = (
        [number, at, p.kind, *_track_cells(p)]
        for number, particles in truth
        for at, p in enumerate(particles)
    )
    write_rows(path, TRUTH_COLUMNS, rows)


def read_truth(path: str | Path) -> dict[int, tuple[Particle, ...]]:
    """The true particles by event number, from a truth table or an event file.

    Events with no truth are left out.
    """
    if container(path) == "HDF5":
        from lumigrad.io.events.formats import read_events

        with read_events(path) as events:
            return {
                number: truth for number in range(len(events)) if (truth := events.truth(number))
            }
    table = read_table(path)
    if table.find("status") and table.find("nll"):
        raise InputError(
            f"{path}: this is a fit table, where the truth was expected; give the fits first, then the truth"
        )
    particles = _particles(table, np.ones(len(table), bool))
    return {
        number: tuple(particles[row] for row in rows)
        for number, rows in _rows_by_event(table).items()
    }


def read_fits(path: str | Path) -> dict[int, EventFit]:
    """The fits by event number.

    Only the event, the particle and its energy, position and direction are required.
    """
    table = read_table(path)
    if version := table.find("format_version"):
        version.require(
            version.integers() <= FORMAT_VERSION,
            "is a newer format than this lumigrad reads; upgrade it",
        )
    statuses = ["ok"] * len(table)
    if status := table.find("status"):
        statuses = [word.lower() for word in status.words()]
        words = [bool(re.fullmatch(r"[a-z][a-z0-9_ -]*", word)) for word in statuses]
        status.require(
            np.array(words), "is not a status; write ok, or a word for why the fit failed"
        )
    good = np.array(statuses, str) == "ok"
    particles = _particles(table, good)
    errors, shared = _numbers(table, _ERRORS).tolist(), _numbers(table, _EVENT).tolist()
    optional = _numbers(table, _CALIBRATION + _KINK).tolist()
    described, contained = (_flags(table, name) for name in ("described", "contained"))
    dropped = (
        column.integers() if (column := table.find("dropped_hits")) else np.zeros(len(table), int)
    )

    def track(row: int) -> TrackFit:
        energy, x, y, z, t0, direction = errors[row]
        return TrackFit(
            particles[row],
            energy,
            (x, y, z),
            direction,
            t0,
            contained[row],
            *_optional_fields(optional[row]),
        )

    def event(rows: list[int]) -> EventFit:
        fitted = [row for row in rows if good[row]]
        if not fitted:
            return EventFit(statuses[rows[0]], dropped_hits=int(dropped[rows[0]]))
        row, tracks = fitted[0], tuple(map(track, fitted))
        numbers = dict(zip(_EVENT, shared[row], strict=True))
        return EventFit(
            "ok", tracks, described=described[row], dropped_hits=int(dropped[row]), **numbers
        )

    return {number: event(rows) for number, rows in _rows_by_event(table).items()}


def _rows_by_event(table: Table) -> dict[int, list[int]]:
    event, track = table.column("event", "event_id"), table.find("track")
    numbers = event.integers()
    event.require(numbers >= 0, "is negative; count events from 0")
    places = track.integers() if track else np.zeros_like(numbers)
    rows: dict[int, list[int]] = defaultdict(list)
    for row in np.lexsort((places, numbers)).tolist():
        earlier = rows[int(numbers[row])]
        if earlier and places[earlier[-1]] == places[row]:
            raise event.error(
                row,
                "appears twice with the same track; remove one, or number them in a track column",
            )
        earlier.append(row)
    return rows


def _numbers(table: Table, names: Sequence[str], required: np.ndarray | None = None) -> np.ndarray:
    """The named columns side by side, in the units of their names.

    They may be absent unless rows are `required`.
    """
    values = np.full((len(table), len(names)), math.nan)
    for place, name in enumerate(names):
        column = table.find(name) if required is None else table.column(name)
        if column:
            unit = name.rpartition("_")[2]
            has_unit = unit in ("m", "ns", "mev", "deg")
            values[:, place] = (
                column.in_unit(unit, finite=False) if has_unit else column.numbers(finite=False)
            )
            if required is not None:
                column.require(
                    (np.abs(values[:, place]) < 1e100) | ~required,
                    "is not a finite number; fill it in",
                )
            if has_unit and column.unit is None:
                assumption = f"the column {column.name!r} states no unit, so it is read as {name}; name it with its unit"
                warnings.warn(f"{table.path}: {assumption}", InputWarning, stacklevel=2)
    return values


def _flags(table: Table, name: str) -> list[bool]:
    column = table.find(name)
    return column.flags(blank=True).tolist() if column else [True] * len(table)


def _particles(table: Table, needed: np.ndarray) -> list[Particle]:
    """One for each row, though only the `needed` ones are checked."""
    column = table.column("particle")
    kinds = [_SPELLINGS.get(word := cell.lower().rstrip("+-"), word) for cell in column.words()]
    column.require(
        np.isin(np.array(kinds, str), list(MASS_MEV)) | ~needed,
        f"is not one of {', '.join(MASS_MEV)}",
    )
    values = np.hstack([_numbers(table, _TRACK[:-1], needed), _numbers(table, _TRACK[-1:])])
    table.column("energy_mev").require(
        (values[:, 0] > 0) | ~needed, "is not positive; give the kinetic energy"
    )
    table.column("dir_x").require(
        values[:, 4:7].any(axis=1) | ~needed, "starts a direction of length 0; correct it"
    )
    rows = zip(kinds, values.tolist(), strict=True)
    return [
        Particle(kind, mev, (x, y, z), (u, v, w), t0) for kind, (mev, x, y, z, u, v, w, t0) in rows
    ]
