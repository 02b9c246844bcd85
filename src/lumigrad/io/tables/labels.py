"""Columns that label a row, such as its run. They may have blanks, or words for numbers."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from lumigrad.errors import InputError, warn
from lumigrad.io.tables.columns import BLANKS, Column

NUMBER = "(s|ids?|no|nr|num|number|idx|index)?"
"""What may follow the word for a thing, in the `key` of the column that numbers such things."""
PATTERNS = {
    "run": f"[in]?run{NUMBER}",
    "subrun": f"[in]?subrun{NUMBER}",
    "subevent": f"[in]?sub(event|evt|ev){NUMBER}",
}
"""What may number an event besides its own number, and the `key` of such a column."""
ABSENT = np.iinfo(np.int64).min
"""The label of a blank cell. The numbers just above it stand for words."""
_MOST_WORDS = 1 << 32


def stated(label: int) -> int | None:
    """The number that a table gives, or None if it had a blank or a word."""
    return int(label) if label > ABSENT + _MOST_WORDS else None


class Labeller:
    """Gives equal cells equal numbers, through all the chunks of a table."""

    def __init__(self) -> None:
        self._words: dict[str, int] = {}

    def numbers(self, column: Column, is_reported: bool = True) -> np.ndarray:
        """Each cell's label. Words get a warning, if the column is one that `is_reported`."""
        with suppress(InputError):
            return column.integers()
        words = column.words()
        labels = {word: self._label(column, word) for word in dict.fromkeys(words)}
        if is_reported and any(word in self._words for word in labels):
            warn(
                f"{column.path}: the column {column.name!r} tells events apart, but results show "
                "only whole numbers from it; number its values to keep them"
            )
        return np.array([labels[word] for word in words], np.int64)

    def _label(self, column: Column, word: str) -> int:
        if word.lower() in (*BLANKS, "nan"):
            return ABSENT
        with suppress(InputError):
            return replace(column, cells=[word]).integers().item()
        return self._words.setdefault(word, ABSENT + 1 + len(self._words))
