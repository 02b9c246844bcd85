"""The largest inputs that are accepted.

Each is far above real use, and turns a hang into a quick refusal.
"""

from typing import NamedTuple

from lumigrad.errors import InputError, located


class Limit(NamedTuple):
    """The most there may be of `what`, and the `remedy` that a refusal suggests."""

    most: int
    what: str
    remedy: str

    def check(self, count: float, place: object = "") -> None:
        """Refuse a count above the limit. `place` opens the message."""
        if count > self.most:
            excess = f"{count:,} {self.what} is more than the limit of {self.most:,}"
            raise InputError(located(place, f"{excess}; {self.remedy}"))


SENSORS = Limit(1_000_000, "sensors", "check the file or the setting")
HITS_PER_EVENT = Limit(10**7, "hits in one event", "check how the hits are divided into events")
PHOTONS_PER_EVENT = Limit(200_000_000, "photons in one event", "check the file")
EVENTS = Limit(100_000_000, "events", "count events from 0 in each file, and split the job")
INTERACTIONS = Limit(2_000_000, "interactions", "split the file")
NESTING = Limit(32, "levels of nesting", "check the brackets and the dotted keys")
FILE_BYTES = Limit(1 << 30, "bytes", "check that this is the right file, or split it")
TOML_BYTES = Limit(16 << 20, "bytes of TOML", "check that this is the right file")
LINE_CHARACTERS = Limit(64 << 20, "characters in one line", "check that this is a text file")
COLUMNS = Limit(10_000, "columns", "check the line endings")
EXPANSION = Limit(200, "times its size", "real data do not, so check it, or save it uncompressed")
WORKERS = Limit(1024, "local workers", "ask for about one per core")
BLOCK_BYTES = Limit(1 << 30, "bytes in one unpacked block", "write smaller blocks, if it is sound")
THREADS = Limit(1024, "threads", "ask for about one per core")
