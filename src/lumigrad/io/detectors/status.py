"""The columns in which a table says which sensors work."""

import re
from collections.abc import Iterable

import numpy as np

from lumigrad.io.tables.columns import BLANKS, Column

_WORKING = "on ok okay good live alive active enabled online working valid used connected normal"
_BROKEN = (
    "off bad dead masked inactive disabled offline broken faulty failed invalid unused excluded "
    "disconnected missing noisy hot"
)
_WORKS = dict.fromkeys(_WORKING.split(), True) | dict.fromkeys(_BROKEN.split(), False)
"""What a word says of a sensor, as a cell or as the name of a column of true and false."""
_TRUTH = dict.fromkeys(("true", "yes", "y", "t", "1"), True)
_TRUTH |= dict.fromkeys(("false", "no", "n", "f", "0"), False)
_FILLER = re.compile(r"^(is|pmt|tube|sensor|channel|dom|hv)+|(flag|pmt|tube|sensor|channel)s?$")
_LIKE_A_STATUS = re.compile(r"stat(us|e)|flag|mask|quality|health|condition|^hv|power")


def switched_off(column: Column, meaning: str | None = None) -> np.ndarray | None:
    """The rows that a column marks as not working, or None if it does not clearly say.

    Words such as ON and OFF need a name such as `status`. True and false need one such as `live` or
    `dead`, or the user's `meaning`: a status of 0 is good in some experiments and bad in others.
    An empty cell marks nothing.
    """
    named = _WORKS.get(meaning or _FILLER.sub("", column.key))
    if named is None and not _LIKE_A_STATUS.search(column.key):
        return None
    words, rows = np.unique(_words(column), return_inverse=True)
    works = _WORKS | dict.fromkeys(BLANKS | {"nan"}, True)
    if named is not None:
        works |= {word: truth == named for word, truth in _TRUTH.items()}
    is_known = np.isin(words, list(works))
    if meaning:
        column.require(is_known[rows], "is neither true nor false; correct it")
    if not is_known.all():
        return None
    return np.array([not works[word] for word in words], bool)[rows]


def doubts(unread: Iterable[Column]) -> list[str]:
    """An assumption for each unread column that may tell sensors which work from the others."""
    found = []
    for column in unread:
        words = set(_words(column))
        is_flag = words - BLANKS <= _TRUTH.keys() or bool(words & _WORKS.keys())
        is_named = _LIKE_A_STATUS.search(column.key) or _FILLER.sub("", column.key) in _WORKS
        if len(words) > 1 and (is_flag or is_named or "efficiency" in column.key):
            found.append(
                f"the column {column.name[:40]!r} was not read: if it says which sensors work, "
                'name it in [sensors] columns = {live = "..."} or {masked = "..."}, '
                "or list the others in [sensors] masked"
            )
    return found


def _words(column: Column) -> list[str]:
    """The cells in lower case and cut short, with 1.0 as 1."""
    return [re.sub(r"[.,]0*$", "", word[:40].casefold()) for word in column.words()]
