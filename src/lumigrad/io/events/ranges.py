"""Ranges of events, as users write them."""

import re

from lumigrad.errors import InputError


def event_range(text: str | None, place: str = "--events") -> slice:
    """The events that START:STOP asks for, which are all of them if it was not given."""
    if text is None:
        return slice(None)
    if match := re.fullmatch(r"\s*(?P<start>\d{0,18})\s*:\s*(?P<stop>\d{0,18})\s*", text):
        start = int(match["start"] or 0)
        stop = int(match["stop"]) if match["stop"] else None
        if stop is None or start < stop:
            return slice(start, stop)
    raise InputError(
        f"{place} {text!r}: expected START:STOP with START below STOP; 0:100 is the first hundred"
    )
