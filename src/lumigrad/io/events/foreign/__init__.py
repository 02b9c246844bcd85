"""The files of experiments' own software, with one reader in each module."""

from pathlib import Path

from lumigrad.io.events.event_file import DetectorSource, EventFile


def open_foreign(
    path: Path, kind: str | None, tree: str | None, detector: DetectorSource
) -> EventFile | None:
    """The reader of an experiment's file, or None if it is no such file."""
    return None
