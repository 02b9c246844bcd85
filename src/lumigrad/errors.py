"""What a command tells its user: "mend your input", "look at it", or "there is nothing left to do"."""

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """Bad input. The message is one line: the file and place, what was found, and the remedy."""


class InputWarning(UserWarning):
    """Input that was usable, but with an assumption or a loss that the user should know of."""


class AlreadyDone(Exception):
    """The run that was to be resumed had finished. This is no failure."""


def unknown(kind: str, found: object, choices: Iterable[str], place: str = "") -> InputError:
    """The error for a name that is not among `choices`. It lists them, and suggests the nearest."""
    names = list(choices)
    nearest = difflib.get_close_matches(str(found), names, n=1)
    hint = f"did you mean {nearest[0]!r}? " if nearest else ""
    prefix = f"{place}: " if place else ""
    return InputError(f"{prefix}unknown {kind} {found!r}; {hint}choose from: {', '.join(names)}")
