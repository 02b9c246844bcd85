"""Read any event file, recognised by content, and write one."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING

import h5py

from lumigrad.errors import InputError, unknown
from lumigrad.files import TABLE_SUFFIXES, check_suffix
from lumigrad.io.events.event_file import DetectorSource, EventFile
from lumigrad.io.events.foreign import open_foreign
from lumigrad.io.events.hits_table import TableEvents, write_hits_table
from lumigrad.io.events.native import FORMAT, NativeEvents, write_native
from lumigrad.io.events.watchmal import HITS, WatchmalEvents, write_watchmal
from lumigrad.io.tables.table import damaged, open_root
from lumigrad.io.tables.text import container
from lumigrad.simulation.event import Event

if TYPE_CHECKING:
    from lumigrad.detector.model import Detector

LAYOUTS = ("lumigrad", "watchmal")
_HDF5_SUFFIXES = (".h5", ".hdf5")


def read_events(
    path: str | Path,
    *,
    columns: Mapping[str, str] | None = None,
    units: Mapping[str, str] | None = None,
    tree: str | None = None,
    detector: DetectorSource = None,
) -> EventFile:
    """Open our own HDF5, WatChMaL's, or a hits table in text, Parquet or a flat ROOT tree.

    For a table, `columns` says which is the `event`, `sensor`, `charge` or `time`, as in
    `{"time": "tdc"}`. `units` gives those that the names do not, as in `{"time": "us"}`, and `tree`
    chooses within a ROOT file.
    """
    kind = container(path)
    if (foreign := open_foreign(Path(path), kind, tree, detector)) is not None:
        return foreign
    if kind == "ROOT" and tree is None:
        with open_root(path) as trees:
            if "OpticalPhotons" in trees:
                raise InputError(
                    f"{path}: this holds PhotonSim's photons, not hits; "
                    "give it to simulate --photons"
                )
    if kind != "HDF5":
        return TableEvents(path, columns or {}, units or {}, tree)
    if columns or units or tree:
        raise InputError(
            f"{path}: an HDF5 event file has fixed names and units; "
            "give those only for a hits table"
        )
    with damaged(path, "HDF5"):
        file = h5py.File(path, "r", locking=False, rdcc_nbytes=1 << 20)
        try:
            return _hdf5_events(file)
        except BaseException:
            file.close()
            raise


def _hdf5_events(file: h5py.File) -> EventFile:
    """The reader for an HDF5 file's layout."""
    if str(file.attrs.get("format")) == FORMAT:
        return NativeEvents(file)
    if any(name in file for name in HITS):
        return WatchmalEvents(file, HITS)
    content = ", ".join(map(repr, list(file)[:8])) or "nothing"
    raise InputError(
        f"{file.filename}: this HDF5 file holds {content}, which is neither lumigrad's layout nor "
        f"WatChMaL's ({', '.join(HITS)}); convert it to one of them or to a hits table"
    )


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
            write_watchmal(path, events)
        case _:
            write_hits_table(path, events)
