"""Read any event file, recognised by content, and write one."""

import os
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

from lumigrad.errors import InputError, unknown
from lumigrad.files import TABLE_SUFFIXES, check_suffix
from lumigrad.io.events.event_file import DetectorSource, EventFile
from lumigrad.io.events.foreign import open_foreign
from lumigrad.io.events.hdf5_layouts import open_hdf5_events
from lumigrad.io.events.hits_table import TableEvents, write_hits_table
from lumigrad.io.events.native import write_native
from lumigrad.io.events.several import SeveralFiles
from lumigrad.io.events.watchmal import write_watchmal
from lumigrad.io.tables.binary import open_root
from lumigrad.io.tables.damage import WrongKind
from lumigrad.io.tables.text import container
from lumigrad.simulation.event import Event

if TYPE_CHECKING:
    from lumigrad.detector.model import Detector

LAYOUTS = ("lumigrad", "watchmal")
_HDF5_SUFFIXES = (".h5", ".hdf5")
Paths: TypeAlias = str | Path | Sequence[str | Path]
"""A file or a folder, or several."""


def read_events(
    path: Paths,
    *,
    columns: Mapping[str, str] | None = None,
    units: Mapping[str, str] | None = None,
    tree: str | None = None,
    detector: DetectorSource = None,
) -> EventFile:
    """Open an event file of any format, or a folder or a list of them as one sequence of events.

    For a table, `columns` says which is the `event`, `sensor`, `charge`, `time`, `run`, `subrun` or
    `subevent`, as in `{"time": "tdc"}`. `units` gives those that the names do not, as in
    `{"time": "us"}`. `tree` chooses within a ROOT file or a database. `detector` is for the files
    of telescopes, whose hits mean nothing without it.
    """
    paths = listed(path)
    is_alone = len(paths) == 1 and not paths[0].is_dir()

    def open_file(file: Path) -> EventFile:
        events = open_fixed_layout(file, tree, detector)
        if events is None:
            return TableEvents(file, columns or {}, units or {}, tree, keep_gaps=is_alone)
        if is_alone and (columns or units or (tree and container(file) == "HDF5")):
            events.close()
            raise InputError(
                f"{file}: this kind of event file has fixed names and units; "
                "give those only for a hits table"
            )
        return events

    return open_file(paths[0]) if is_alone else SeveralFiles(paths, open_file)


def listed(paths: Paths) -> list[Path]:
    """One or more paths, as a list."""
    found = [Path(paths)] if isinstance(paths, str | os.PathLike) else list(map(Path, paths))
    if not found:
        raise InputError("the list of event files is empty; give at least one")
    return found


def open_fixed_layout(path: Path, tree: str | None, detector: DetectorSource) -> EventFile | None:
    """Open a file of ours, WatChMaL's or an experiment's. Return None for a plain table."""
    kind = container(path)
    if kind == "HDF5":
        return open_hdf5_events(path)
    events = open_foreign(path, kind, tree, detector)
    if events is None and kind == "ROOT" and tree is None:
        with open_root(path) as trees:
            if "OpticalPhotons" in trees:
                raise WrongKind(
                    f"{path}: this holds PhotonSim's photons, not hits; "
                    "give it to simulate --photons"
                )
    return events


def output_layout(path: str | Path, layout: str = "lumigrad") -> str:
    """What `write_events` would write: one of `LAYOUTS`, or `table`.

    Call it before the work, too.
    """
    if layout not in LAYOUTS:
        raise unknown("layout", layout, LAYOUTS)
    table_suffixes = TABLE_SUFFIXES if layout == "lumigrad" else ()
    suffix = check_suffix(path, _HDF5_SUFFIXES + table_suffixes)
    return layout if suffix in _HDF5_SUFFIXES else "table"


def write_events(
    path: str | Path,
    events: Iterable[Event],
    detector: "Detector | None" = None,
    *,
    layout: str = "lumigrad",
    seed: int | None = None,
    origin: str = "",
) -> None:
    """Write events to `.h5` in either layout, or to a `.csv` or `.parquet` hits table.

    They are streamed and numbered by position, and the file appears whole or not at all. Only our
    own layout keeps the detector, the seed and `origin`, which says how the tracks were made.
    """
    match output_layout(path, layout):
        case "lumigrad":
            write_native(path, events, detector, seed, origin)
        case "watchmal":
            write_watchmal(path, events, detector)
        case _:
            write_hits_table(path, events)
