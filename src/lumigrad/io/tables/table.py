"""Tables in and out. Text, Parquet and flat ROOT trees are told apart by content and read alike."""

import csv
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from lumigrad.errors import InputError
from lumigrad.files import atomic, check_suffix
from lumigrad.io import limits
from lumigrad.io.tables import units
from lumigrad.io.tables.columns import Column
from lumigrad.io.tables.delimited import TextTable
from lumigrad.io.tables.text import container, shown, size_of

NamedArrays = list[tuple[str, np.ndarray]]
"""Some rows of a binary table. It is no dictionary, because a file may repeat a name."""


@dataclass(frozen=True, eq=False)
class Table:
    """A file's columns. They are converted on request, so the unused ones may hold anything."""

    path: str
    columns: Sequence[Column]
    has_header: bool = True
    notes: Sequence[str] = ()
    """The comments, titles and header above the first row of a text table."""

    def __len__(self) -> int:
        return len(self.columns[0].cells)

    @property
    def names(self) -> list[str]:
        return [column.name for column in self.columns]

    def find(self, name: str, *aliases: str) -> Column | None:
        """The column called `name`, or else one of `aliases`, or None.

        Case, spaces, punctuation and units count only to choose between columns that both match.
        """
        found = (
            [column for column in self.columns if column.name == name]
            or [column for column in self.columns if column.name.casefold() == name.casefold()]
            or self._loosely_named(name)
            or self._loosely_named(*aliases)
        )
        if len(found) > 1:
            both = " and ".join(shown(column.name) for column in found[:2])
            raise InputError(
                f"{self.path}: the columns {both} could both be {name}; "
                "rename one, or name the right one"
            )
        return found[0] if found else None

    def _loosely_named(self, *names: str) -> list[Column]:
        keys = {units.split_name(name)[0] or name for name in names}
        return [column for column in self.columns if column.key in keys]

    def column(self, name: str, *aliases: str, named: str | None = None) -> Column:
        """As `find`, but the column has to exist.

        `named` is the user's own choice: a name, or a place counted from 1.
        """
        if found := self.find(named) if named else self.find(name, *aliases):
            return found
        place = int(named) if named and named.isdecimal() and len(named) < 9 else 0
        if 1 <= place <= len(self.columns):
            return self.columns[place - 1]
        missing = f"{self.path}: found no column {named or name!r}"
        if not self.has_header:
            raise InputError(f"{missing} as there is no header; add one")
        first_names = ", ".join(map(shown, self.names[:20]))
        more = ", ..." if len(self.names) > 20 else ""
        raise InputError(f"{missing} among {first_names}{more}; rename the right one")


def read_table(path: str | Path, tree: str | None = None) -> Table:
    """A whole table. `tree` chooses among the trees of a ROOT file."""
    limits.FILE_BYTES.check(size_of(path), path)
    (table,) = read_chunks(path, None, tree)
    return table


def read_chunks(
    path: str | Path, rows: int | None = 100_000, tree: str | None = None
) -> Iterator[Table]:
    """A table of any size, `rows` at a time. There is always at least one chunk."""
    kind = container(path)
    if kind not in ("Parquet", "ROOT"):
        text = TextTable(path)
        for columns in text.chunks(rows):
            yield Table(str(path), columns, bool(text.header), text.notes)
        return
    chunks = _parquet_chunks(path, rows) if kind == "Parquet" else _root_chunks(path, rows, tree)
    places = range(0)
    with damaged(path, kind):
        for chunk in chunks:
            if not chunk:
                raise InputError(
                    f"{path}: found no column with one value per row; write a flat table"
                )
            _, first_array = chunk[0]
            places = range(places.stop, places.stop + len(first_array))
            columns = [Column(str(path), name, _cells(one), places, "row") for name, one in chunk]
            yield Table(str(path), columns)


@contextmanager
def damaged(path: str | Path, kind: str) -> Iterator[None]:
    """Turn whatever a format's library raises on a broken file into one line."""
    try:
        yield
    except (InputError, MemoryError, Warning):
        raise
    except Exception as error:
        cause = " ".join(str(error).split())[:120] or type(error).__name__
        raise InputError(
            f"{path}: this {kind} file is cut short or damaged ({cause}); copy or write it again"
        ) from error


def _cells(array: np.ndarray) -> Sequence[str] | np.ndarray:
    """A binary column's numbers as they are, and anything else as text."""
    if array.dtype.kind in "biuf":
        return array
    return ["" if cell is None else str(cell).strip() for cell in array]


def _parquet_chunks(path: str | Path, rows: int | None) -> Iterator[NamedArrays]:
    import pyarrow.parquet

    with pyarrow.parquet.ParquetFile(path) as file:
        in_parts = rows and file.metadata.num_rows
        for batch in file.iter_batches(rows) if in_parts else [file.read()]:
            pairs = zip(batch.column_names, batch.columns, strict=True)
            yield [(name, column.to_numpy(zero_copy_only=False)) for name, column in pairs]


@contextmanager
def open_root(path: str | Path) -> Iterator[dict[str, Any]]:
    """Yield the trees of a ROOT file by name."""
    import uproot

    with (
        open(path, "rb") as stream,
        damaged(path, "ROOT"),
        uproot.open(stream, array_cache=None) as file,
    ):
        if file.file.fEND > size_of(path):
            raise EOFError(f"it should have {file.file.fEND} bytes")
        classes = file.classnames(cycle=False)
        tree_classes = ("TTree", "TNtuple", "ROOT::RNT")
        yield {name: file[name] for name, kind in classes.items() if kind.startswith(tree_classes)}


def _root_chunks(path: str | Path, rows: int | None, name: str | None) -> Iterator[NamedArrays]:
    with open_root(path) as trees:
        if name not in trees and (name or len(trees) != 1):
            expected = f"the tree {name!r}" if name else "one tree"
            raise InputError(
                f"{path}: expected {expected} but found {', '.join(trees) or 'none'}; "
                "name the tree to read"
            )
        tree = trees[name or next(iter(trees))]
        # A branch with several values per row has a type such as `vector<int>` or `int[3]`.
        flat = [key for key, branch in tree.items() if not set("<[") & set(branch.typename)]
        total = max(tree.num_entries, 1)
        step = rows or total
        for start in range(0, total, step):
            arrays = tree.arrays(flat, entry_start=start, entry_stop=start + step) if flat else {}
            yield [(key, np.asarray(arrays[key])) for key in flat]


def write_table(path: str | Path, columns: Mapping[str, Any]) -> None:
    """Write `.csv` or `.parquet`, whole or not at all.

    Numbers read back exactly; NaN and None are empty cells.
    """
    write_chunks(path, [columns])


def write_chunks(path: str | Path, chunks: Iterable[Mapping[str, Any]]) -> None:
    """As `write_table`, for one or more blocks of rows with the same columns and types."""
    write = _write_csv if check_suffix(path) == ".csv" else _write_parquet
    with atomic(path) as scratch:
        write(scratch, chunks)


def _csv_cells(values: Any) -> list[Any]:
    array = np.asarray(values)
    # As a Python float, a float32 would show digits that it does not have.
    cells = list(map(str, array)) if array.dtype == np.float32 else array.tolist()
    if array.dtype.kind in "fO":
        return ["" if cell is None or str(cell) == "nan" else cell for cell in cells]
    return cells


def _write_csv(path: Path, chunks: Iterable[Mapping[str, Any]]) -> None:
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        for place, chunk in enumerate(chunks):
            if place == 0:
                writer.writerow(chunk.keys())
            columns = map(_csv_cells, chunk.values())
            writer.writerows(zip(*columns, strict=True))


def _write_parquet(path: Path, chunks: Iterable[Mapping[str, Any]]) -> None:
    import pyarrow.parquet

    def arrow_table(chunk: Mapping[str, Any]) -> Any:
        # With `from_pandas`, NaN is stored as a missing value.
        arrays = [pyarrow.array(np.asarray(values), from_pandas=True) for values in chunk.values()]
        return pyarrow.table(arrays, names=list(chunk))

    tables = map(arrow_table, chunks)
    first = next(tables)
    with pyarrow.parquet.ParquetWriter(path, first.schema) as writer:
        for table in chain([first], tables):
            writer.write_table(table)
