"""The files of experiments' own software, with one reader in each module."""

from contextlib import ExitStack
from pathlib import Path

from lumigrad.io.detectors.sensor_files import wcsim_root
from lumigrad.io.events.event_file import DetectorSource, EventFile
from lumigrad.io.events.foreign.wcsim import WcsimEvents
from lumigrad.io.tables.table import open_root


def open_foreign(
    path: Path, kind: str | None, tree: str | None, detector: DetectorSource
) -> EventFile | None:
    """The reader of an experiment's file, or None if it is no such file."""
    with ExitStack() as opened:  # A reader takes over what is open, and closes it later.
        if kind == "ROOT":
            trees = opened.enter_context(open_root(path))
            if wcsim_root.matches(trees) and tree in (None, "wcsimT"):
                return WcsimEvents(path, trees, opened)
    return None
