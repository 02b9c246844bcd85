"""What lumigrad tells its user: to mend an input, to look at one, or that the work is done."""

import difflib
import warnings
from collections.abc import Iterable


class InputError(ValueError):
    """Bad input. The message is one line: the file and place, what was found, and the remedy."""


class InputWarning(UserWarning):
    """Input that was usable, but with an assumption or a loss that the user should know of."""


class AlreadyDone(Exception):
    """The run that was to be resumed had finished. This is no failure."""


def warn(message: str) -> None:
    """Issue an `InputWarning`, which the commands print as one line."""
    warnings.warn(message, InputWarning, stacklevel=3)


def located(place: object, message: str) -> str:
    """The message, opened by the file or the setting that it is about, unless `place` is empty."""
    return f"{place}: {message}" if place else message


def unknown(kind: str, found: object, choices: Iterable[str], place: str = "") -> InputError:
    """The error for a name that is not among `choices`. It lists them, and suggests the nearest."""
    names = list(choices)
    nearest = difflib.get_close_matches(str(found), names, n=1)
    hint = f"did you mean {nearest[0]!r}? " if nearest else ""
    message = f"unknown {kind} {found!r}; {hint}choose from: {', '.join(names)}"
    return InputError(located(place, message))
