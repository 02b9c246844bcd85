"""Truth tables and fit tables, which have one row per track. `track_columns` lists the columns."""

import math
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import groupby, repeat
from operator import itemgetter
from pathlib import Path
from typing import Any

import numpy as np

from lumigrad.errors import InputError, warn
from lumigrad.io.events.event_file import DetectorSource, EventFile
from lumigrad.io.events.formats import Paths, listed, open_fixed_layout, read_events
from lumigrad.io.results.identities import (
    IDENTITY_COLUMNS,
    numbered_rows,
    subevents_of,
    with_identity,
)
from lumigrad.io.results.track_columns import (
    COLUMNS,
    COLUMNS_OF_TRUTH,
    FORMAT_VERSION,
    Row,
    RowLabel,
    TrackColumn,
    fields_of,
)
from lumigrad.io.tables import units
from lumigrad.io.tables.delimited import batches
from lumigrad.io.tables.table import Table, read_table, with_blanks, write_chunks
from lumigrad.particles import SPECIES, Particle
from lumigrad.simulation.event import Event, Identity
from lumigrad.tracking.results.fits import CalibrationError, EventFit, Kink, TrackFit

FIT_COLUMNS = {column.name: column.dtype for column in COLUMNS}
FIT_COLUMNS |= {"t0_from_origin_ns": "float64", **IDENTITY_COLUMNS}
TRUTH_COLUMNS = {column.name: column.dtype for column in COLUMNS_OF_TRUTH}
_NEUTRINO_COLUMNS = {"neutrino": "str"}
_NEUTRINO_COLUMNS |= {f"neutrino_{name}": "float64" for name in ("energy_mev", "dx", "dy", "dz")}
_REQUIRED_FIELDS = ("energy_mev", "position_m", "direction")
"""The numbers of a `Particle` that every table has to give."""
_KINDS = {
    spelling.lower(): one.truth_name
    for one in SPECIES.values()
    for spelling in (one.name, one.geant4_name, *one.spellings)
}
_IF_FAILED = [column for column in COLUMNS if column.if_failed]
_ROWS_PER_CHUNK = 5000


def write_fits(path: str | Path, fits: Iterable[tuple[int | Event, EventFit]]) -> None:
    """Write pairs of event and fit to `.csv` or `.parquet`.

    With `zip(events, fits)` the table says where each event came from. With `enumerate(fits)` it
    has only their numbers.
    """

    def rows() -> Iterator[Row]:
        for event, fit in fits:
            number = event.number if isinstance(event, Event) else event
            identity = event.identity if isinstance(event, Event) else Identity()
            yield from (with_identity(row, identity) for row in fit_rows(number, fit))

    write_rows(path, FIT_COLUMNS, rows())


def write_truth(
    path: str | Path,
    truth: Iterable[tuple[int, Sequence[Particle]]],
    *,
    identities: Iterable[Identity] | None = None,
    neutrinos: Sequence[Particle | None] = (),
) -> None:
    """Write pairs of event number and true particles to `.csv` or `.parquet`.

    With the `identities` of these events, the table says where each came from. With their
    `neutrinos`, each row also describes that of its event.
    """
    beams = map(_neutrino_cells, neutrinos or repeat(None))
    events = zip(truth, identities or repeat(Identity()), beams, strict=False)
    rows = (
        with_identity(
            _row(COLUMNS_OF_TRUTH, {RowLabel: RowLabel(number, track), Particle: one}) | beam, own
        )
        for (number, particles), own, beam in events
        for track, one in enumerate(particles)
    )
    columns = TRUTH_COLUMNS | (_NEUTRINO_COLUMNS if any(neutrinos) else {})
    write_rows(path, columns | (IDENTITY_COLUMNS if identities else {}), rows)


def _neutrino_cells(neutrino: Particle | None) -> dict[str, Any]:
    one = neutrino or Particle("", math.nan, (math.nan,) * 3, (math.nan,) * 3)
    return dict(zip(_NEUTRINO_COLUMNS, (one.kind, one.energy_mev, *one.direction), strict=True))


def fit_rows(number: int, fit: EventFit) -> list[Row]:
    """An event's rows, in JSON's types. A failed fit has one row, most of which is empty."""
    flashes = enumerate([fit, *fit.subevents])
    return [row for subevent, flash in flashes for row in _flash_rows(number, subevent, flash)]


def _flash_rows(number: int, subevent: int, fit: EventFit) -> list[Row]:
    if not fit.tracks:
        empty = {column.name: column.cell(None) for column in COLUMNS}
        return [empty | _row(_IF_FAILED, {RowLabel: RowLabel(number, 0, subevent), EventFit: fit})]
    rows: list[Row] = []
    for place, track in enumerate(fit.tracks):
        records = {
            RowLabel: RowLabel(number, place, subevent),
            EventFit: fit,
            TrackFit: track,
            Particle: track.particle,
            Kink: track.kink,
            CalibrationError: track.calibration_err,
        }
        rows.append(_row(COLUMNS, records))
    return rows


def _row(columns: Iterable[TrackColumn], records: Mapping[type, object]) -> dict[str, Any]:
    """The cells of these columns, each taken from the record of its owner's class."""
    return {column.name: column.cell(records[column.owner]) for column in columns}


def write_rows(path: str | Path, dtypes: Mapping[str, str], rows: Iterable[Row]) -> None:
    """Write any number of rows, with the columns and the NumPy types that `dtypes` gives."""

    def column(name: str, batch: list[Row]) -> np.ndarray:
        cells = [row[name] for row in batch]
        return with_blanks(cells) if dtypes[name] == "label" else np.array(cells, dtypes[name])

    def arrays(batch: list[Row]) -> dict[str, np.ndarray]:
        return {name: column(name, batch) for name in dtypes}

    write_chunks(path, map(arrays, batches(rows, _ROWS_PER_CHUNK)))


Truth = dict[int, tuple[Particle, ...]]


def read_truth(path: Paths) -> Truth:
    """The true particles by event number, from a truth table or from event files.

    Events with no truth are left out.
    """
    return read_named_truth(path)[0]


def read_named_truth(
    path: Paths, detector: DetectorSource = None
) -> tuple[Truth, dict[int, Identity], Truth]:
    """As `read_truth`, with each event's identity and its decay electrons.

    `detector` is as for `read_events`.
    """
    first, *others = paths = listed(path)
    if others or first.is_dir():
        events: EventFile | None = read_events(paths, detector=detector)
    else:
        events = open_fixed_layout(first, None, detector)
    if events is None:
        return *_table_of_truth(read_table(first)), {}
    truth, identities, decays = {}, {}, {}
    with events:
        for number in range(len(events)):
            identities[number] = events.identity(number)
            if particles := events.truth(number):
                truth[number] = particles
                decays[number] = events.decays(number)
    return truth, identities, decays


def read_decays(path: str | Path) -> Truth:
    """True decay electrons, from a table of their event, time_ns, x_m, y_m, z_m and energy_mev."""
    table = read_table(path)
    position_m = np.column_stack([table.column(f"{axis}_m").in_unit("m") for axis in "xyz"])
    rows = zip(
        table.column("event").integers().tolist(),
        table.column("energy_mev").in_unit("mev").tolist(),
        position_m.tolist(),
        table.column("time_ns", "t0_ns").in_unit("ns").tolist(),
        strict=True,
    )
    decays: Truth = {}
    for number, energy_mev, (x, y, z), time_ns in rows:
        electron = Particle("e", energy_mev, (x, y, z), (math.nan,) * 3, time_ns)
        decays[number] = (*decays.get(number, ()), electron)
    return decays


def _table_of_truth(table: Table) -> tuple[Truth, dict[int, Identity]]:
    if table.find("status") and table.find("nll"):
        raise InputError(
            f"{table.path}: this is a fit table, where the truth was expected; "
            "give the fits first, then the truth"
        )
    cells = _particle_cells(table, needed=np.ones(len(table), bool))
    events, identities = _events(table, cells)
    return {number: tuple(map(_particle, rows)) for number, rows in events}, identities


def read_fits(path: str | Path) -> dict[int, EventFit]:
    """The fits by event number.

    Only the event, the particle and its energy, position and direction are required.
    """
    return read_named_fits(path)[0]


def read_named_fits(
    path: str | Path, from_origin: bool = False
) -> tuple[dict[int, EventFit], dict[int, Identity]]:
    """As `read_fits`, and the identity of each event.

    With `from_origin`, times count from an event's `time_origin_ns`, as those of its hits do.
    """
    table = read_table(path)
    if version := table.find("format_version"):
        readable = version.integers() <= FORMAT_VERSION
        version.require(readable, "is a newer format than this lumigrad reads; upgrade it")
    statuses = _statuses(table)
    cells = {"status": statuses, **_particle_cells(table, needed=np.array(statuses, str) == "ok")}
    for column in COLUMNS:
        if column.name not in cells and column.owner is not RowLabel:
            cells[column.name] = _cells(table, column).tolist()
    cells["subevent"] = subevents_of(table).tolist()
    if from_origin and (found := table.find("t0_from_origin_ns")):
        exact_ns = found.numbers(finite=False)
        cells["t0_ns"] = np.where(np.isnan(exact_ns), cells["t0_ns"], exact_ns).tolist()
    events, identities = _events(table, cells)
    return {number: _event_fit(rows) for number, rows in events}, identities


def _event_fit(rows: list[Row]) -> EventFit:
    flashes = {
        number: _flash_fit(list(own)) for number, own in groupby(rows, itemgetter("subevent"))
    }
    main = flashes.pop(0, EventFit("missing"))
    return replace(main, subevents=tuple(flashes.values()))


def _flash_fit(rows: list[Row]) -> EventFit:
    """The fit that one flash's rows describe. It has failed if none of them is `ok`."""
    fitted = [row for row in rows if row["status"] == "ok"]
    if fitted:
        return EventFit(tracks=tuple(map(_track_fit, fitted)), **fields_of(EventFit, fitted[0]))
    return EventFit(**fields_of(EventFit, rows[0], _IF_FAILED))


def _track_fit(row: Row) -> TrackFit:
    return TrackFit(
        particle=_particle(row),
        kink=_optional(Kink, row),
        calibration_err=_optional(CalibrationError, row),
        **fields_of(TrackFit, row),
    )


def _particle(row: Row) -> Particle:
    return Particle(**fields_of(Particle, row))


def _optional(owner: type, row: Row) -> Any:
    """The record of the class `owner` in a row, or None if all of its cells are empty."""
    empty = all(math.isnan(row[column.name]) for column in COLUMNS if column.owner is owner)
    return None if empty else owner(**fields_of(owner, row))


def _events(
    table: Table, cells: Mapping[str, list[Any]]
) -> tuple[Iterator[tuple[int, list[Row]]], dict[int, Identity]]:
    """Each event's number and its rows of `cells`, sorted by track, and each one's identity."""
    numbers, tracks, identities = numbered_rows(table)
    groups = groupby(np.lexsort((tracks, numbers)).tolist(), key=numbers.item)
    events = ((number, [_row_at(cells, place) for place in places]) for number, places in groups)
    return events, identities


def _row_at(cells: Mapping[str, list[Any]], place: int) -> Row:
    return {name: values[place] for name, values in cells.items()}


def _statuses(table: Table) -> list[str]:
    """Each row's status in lower case. A table without the column holds only fits that are ok."""
    column = table.find("status")
    if column is None:
        return ["ok"] * len(table)
    statuses = [word.lower() for word in column.words()]
    is_word = [bool(re.fullmatch(r"[a-z][a-z0-9_ -]*", status)) for status in statuses]
    column.require(np.array(is_word), "is not a status; write ok, or a word for why the fit failed")
    return statuses


def _particle_cells(table: Table, needed: np.ndarray) -> dict[str, list[Any]]:
    """The cells that describe each row's particle. Only the `needed` rows have to make sense."""
    names = table.column("particle")
    kinds = [_kind(word) for word in names.words()]
    known = np.array([kind in SPECIES for kind in kinds], bool)
    names.require(known | ~needed, f"is not one of {', '.join(SPECIES)}")

    numbers = {}
    for column in COLUMNS_OF_TRUTH:
        if column.owner is Particle and column.name != "particle":
            numbers[column.name] = values = _cells(table, column)
            if column.field in _REQUIRED_FIELDS:
                finite = np.abs(values) < 1e100  # Beyond this, squares overflow.
                found = table.column(column.name)
                found.require(finite | ~needed, "is not a finite number; fill it in")

    positive = numbers["energy_mev"] > 0
    table.column("energy_mev").require(
        positive | ~needed, "is not positive; give the kinetic energy"
    )
    has_length = np.any([numbers["dir_x"], numbers["dir_y"], numbers["dir_z"]], axis=0)
    table.column("dir_x").require(
        has_length | ~needed, "starts a direction of length 0; correct it"
    )
    return {"particle": kinds} | {name: values.tolist() for name, values in numbers.items()}


def _kind(spelling: str) -> str | None:
    """The species that a cell names. A sign counts only where it tells two species apart."""
    return _KINDS.get(spelling.lower()) or _KINDS.get(spelling.lower().rstrip("+-"))


def _cells(table: Table, column: TrackColumn) -> np.ndarray:
    """A column's values, in the unit of our name for it.

    Where the table lacks the column, a float is NaN and any other type has its field's default.
    """
    default: Any = math.nan if column.dtype == "float64" else getattr(column.owner, column.field)
    found = table.find(column.name)
    if found is None:
        return np.full(len(table), default)
    match column.dtype:
        case "str":
            return np.array(found.words())
        case "bool":
            return found.flags(blank=default)
        case "int64":
            return found.integers()
        case "label":
            counts = found.numbers(finite=False).tolist()
            return np.array([int(count) if math.isfinite(count) else None for count in counts])
    _, unit = units.split_name(column.name)
    if unit is None or column.field == "log_ratios":
        return found.numbers(finite=False)
    if found.unit is None:
        warn(
            f"{table.path}: the column {found.name!r} states no unit, "
            f"so it is read as {column.name}; name it with its unit"
        )
    return found.in_unit(unit, finite=False)
