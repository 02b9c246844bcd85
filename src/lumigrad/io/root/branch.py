"""A ROOT branch of any size, read one entry at a time."""

import bisect
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from lumigrad.io import limits
from lumigrad.io.tables.damage import check_expansion


class Branch:
    """The entries of a branch, as uproot decodes them. Only the last basket read is kept."""

    def __init__(self, path: Path, branch: Any) -> None:
        self.path = path
        self._branch = branch
        self._first_entries = branch.entry_offsets
        self._basket = -1
        self._entries: Sequence[Any] = ()

    def __len__(self) -> int:
        return self._first_entries[-1]

    def __getitem__(self, entry: int) -> Any:
        basket = bisect.bisect_right(self._first_entries, entry) - 1
        if basket != self._basket:
            size = self._branch.basket_uncompressed_bytes(basket)
            limits.BLOCK_BYTES.check(size, self.path)
            check_expansion(self.path, size, self._branch.basket_compressed_bytes(basket))
            self._basket, self._entries = -1, ()
            self._entries = self._read(basket)
            self._basket = basket
        return self._entries[entry - self._first_entries[basket]]

    def _read(self, basket: int) -> Sequence[Any]:
        start, stop = self._first_entries[basket : basket + 2]
        return self._branch.array(entry_start=start, entry_stop=stop, library="np")
