"""Which of the two layouts an HDF5 event file has."""

from contextlib import ExitStack
from pathlib import Path

import h5py

from lumigrad.io.events.event_file import EventFile
from lumigrad.io.events.native import FORMAT, NativeEvents
from lumigrad.io.events.watchmal import HITS, WatchmalEvents
from lumigrad.io.hdf5 import open_hdf5
from lumigrad.io.tables.damage import WrongKind, damaged


def open_hdf5_events(path: str | Path) -> EventFile:
    """Open a file in our own layout or in WatChMaL's."""
    with ExitStack() as on_failure, damaged(path, "HDF5"):
        events = _reader(on_failure.enter_context(open_hdf5(path)))
        on_failure.pop_all()
        return events


def _reader(file: h5py.File) -> EventFile:
    if str(file.attrs.get("format")) == FORMAT:
        return NativeEvents(file)
    if any(name in file for name in HITS):
        return WatchmalEvents(file, HITS)
    content = ", ".join(map(repr, list(file)[:8])) or "nothing"
    raise WrongKind(
        f"{file.filename}: this HDF5 file holds {content}, which is neither lumigrad's layout nor "
        f"WatChMaL's ({', '.join(HITS)}); convert it to one of them or to a hits table"
    )
