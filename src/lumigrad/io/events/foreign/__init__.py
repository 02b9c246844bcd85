"""The files of experiments' own software, with one reader in each module."""

from contextlib import ExitStack, closing
from pathlib import Path

from lumigrad.io.detectors.sensor_files import wcsim_root
from lumigrad.io.events.event_file import DetectorSource, EventFile
from lumigrad.io.events.foreign import graphnet, km3net, prometheus, wcsim
from lumigrad.io.tables.binary import open_root
from lumigrad.io.tables.damage import damaged
from lumigrad.io.tables.sqlite import open_sqlite, tables


def open_foreign(
    path: Path, kind: str | None, tree: str | None, detector: DetectorSource
) -> EventFile | None:
    """The reader of an experiment's file, or None if it is no such file.

    `kind` is its container, and `tree` chooses among several lists of hits.
    """
    with ExitStack() as opened:  # A reader takes over what is open, and closes it later.
        if kind == "ROOT":
            trees = opened.enter_context(open_root(path))
            if wcsim_root.matches(trees) and tree in (None, "wcsimT"):
                return wcsim.WcsimEvents(path, trees, opened)
            if km3net.matches(trees) and tree in (None, "E"):
                return km3net.Km3netEvents(path, trees, detector, opened)
        elif kind == "Parquet":
            with damaged(path, kind):
                file = opened.enter_context(closing(prometheus.open_parquet(path)))
                if prometheus.matches(file):
                    return prometheus.PrometheusEvents(path, file, tree, detector, opened)
        elif kind == "SQLite":
            connection = opened.enter_context(open_sqlite(path))
            if graphnet.pulse_tables(tables(connection)):
                return graphnet.GraphnetEvents(path, connection, tree, detector, opened)
    return None
