"""Tables in and out. Text, Parquet, ROOT and SQLite are told apart by content and read alike."""

import csv
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from lumigrad.errors import InputError
from lumigrad.files import atomic, check_suffix
from lumigrad.io.tables import binary, units
from lumigrad.io.tables.columns import Column
from lumigrad.io.tables.damage import WrongKind
from lumigrad.io.tables.delimited import TextTable
from lumigrad.io.tables.text import check_size, container, shown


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
            raise WrongKind(f"{missing} as there is no header; add one")
        first_names = ", ".join(map(shown, self.names[:20]))
        more = ", ..." if len(self.names) > 20 else ""
        raise WrongKind(f"{missing} among {first_names}{more}; rename the right one")


Chooser = Callable[[Table], Mapping[str, Column]]
"""Given a table with no rows, it returns the columns that it wants, under names of its own."""


def read_table(path: str | Path, tree: str | None = None) -> Table:
    """A whole table. `tree` chooses among the trees of a ROOT file or the tables of a database."""
    check_size(path)
    (table,) = read_chunks(path, None, tree)
    return table


def read_chunks(
    path: str | Path, rows: int | None = 100_000, tree: str | None = None
) -> Iterator[Table]:
    """A table of any size, `rows` at a time. There is always at least one chunk.

    Columns that hold lists are left out.
    """
    kind = container(path)
    if kind not in binary.KINDS:
        text = TextTable(path)
        for columns in text.chunks(rows):
            yield Table(str(path), columns, bool(text.header), text.notes)
        return
    with binary.open_tables(path, kind) as tables:
        stored = _one_table(path, kind, tables, tree)
        flat = [place for place, is_list in enumerate(stored.is_list) if not is_list]
        if not flat:
            raise WrongKind(f"{path}: found no column with one value per row; write a flat table")
        for columns in _stored_chunks(path, stored, flat, rows):
            yield Table(str(path), columns)


def read_chosen(
    path: str | Path, choose: Chooser, size: int, tree: str | None = None
) -> Iterator[dict[str, Column]]:
    """The columns that `choose` wants, about `size` values at a time. They may hold lists.

    Of several trees or tables, the only one that has these columns is read.
    """
    kind = container(path)
    if kind not in binary.KINDS:
        text = TextTable(path)
        columns = [Column(str(path), name, (), ()) for name in text.names]
        places = _chosen_places(Table(str(path), columns, bool(text.header)), choose)
        for columns in text.chunks(size):
            yield {key: columns[place] for key, place in places.items()}
        return
    with binary.open_tables(path, kind) as tables:
        if tree is None and len(tables) > 1:
            tree = _suited_table(path, tables, choose)
        stored = _one_table(path, kind, tables, tree)
        places = _chosen_places(_without_rows(path, stored), choose)
        for columns in _stored_chunks(path, stored, list(places.values()), size):
            yield dict(zip(places, columns, strict=True))


def _chosen_places(empty: Table, choose: Chooser) -> dict[str, int]:
    return {key: empty.columns.index(column) for key, column in choose(empty).items()}


def _without_rows(path: str | Path, stored: binary.StoredTable) -> Table:
    columns = [
        Column(str(path), name, (), (), counts=np.arange(0) if is_list else None)
        for name, is_list in zip(stored.names, stored.is_list, strict=True)
    ]
    return Table(str(path), columns)


def _suited_table(path: str | Path, tables: binary.Tables, choose: Chooser) -> str | None:
    """The name of the table in which `choose` finds its columns, if there is just one."""
    suited = []
    for name, opened in tables.items():
        with suppress(WrongKind):
            choose(_without_rows(path, opened()))
            suited.append(name)
    return suited[0] if len(suited) == 1 else None


def _one_table(
    path: str | Path, kind: str, tables: binary.Tables, name: str | None
) -> binary.StoredTable:
    """The table of this name, or the only one."""
    if name in tables:
        return tables[name]()
    if len(tables) == 1 and (not name or kind == "Parquet"):
        return next(iter(tables.values()))()
    word = "tree" if kind == "ROOT" else "table"
    expected = f"the {word} {name!r}" if name else f"one {word}"
    raise WrongKind(
        f"{path}: expected {expected} in this {kind} file but found "
        f"{', '.join(map(str, tables)) or 'none'}; name the {word} to read"
    )


def _stored_chunks(
    path: str | Path, stored: binary.StoredTable, places: list[int], size: int | None
) -> Iterator[list[Column]]:
    """The columns at these places of a binary table."""
    rows = np.arange(0)
    first_row = 0
    for chunk in stored.chunks(places, size):
        columns = []
        for place, (values, counts, padded) in zip(places, chunk, strict=True):
            rows = first_row + np.arange(len(values if counts is None else counts))
            lines = rows if counts is None else np.repeat(rows, counts)
            column = Column(str(path), stored.names[place], _cells(values), lines, "row")
            columns.append(replace(column, counts=counts, padded=padded, first_row=first_row))
        first_row += len(rows)
        yield columns


def _cells(array: np.ndarray) -> Sequence[str] | np.ndarray:
    """A binary column's numbers as they are, and anything else as text."""
    if array.dtype.kind in "biuf":
        return array
    return ["" if cell is None else str(cell).strip() for cell in array]


def write_table(path: str | Path, columns: Mapping[str, Any]) -> None:
    """Write `.csv` or `.parquet`, whole or not at all.

    Numbers read back exactly; NaN, None and what an array masks are empty cells.
    """
    write_chunks(path, [columns])


def write_chunks(path: str | Path, chunks: Iterable[Mapping[str, Any]]) -> None:
    """As `write_table`, for one or more blocks of rows with the same columns and types."""
    write = _write_csv if check_suffix(path) == ".csv" else _write_parquet
    with atomic(path) as scratch:
        write(scratch, chunks)


def with_blanks(numbers: Sequence[int | None]) -> np.ndarray:
    """Whole numbers as a column to write, in which None is an empty cell."""
    blank = [number is None for number in numbers]
    return np.ma.array([number or 0 for number in numbers], np.int64, mask=blank)


def _csv_cells(values: Any) -> list[Any]:
    array = np.asanyarray(values)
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
        arrays = [
            pyarrow.array(np.asanyarray(values), from_pandas=True) for values in chunk.values()
        ]
        return pyarrow.table(arrays, names=list(chunk))

    tables = map(arrow_table, chunks)
    first = next(tables)
    with pyarrow.parquet.ParquetWriter(path, first.schema) as writer:
        for table in chain([first], tables):
            writer.write_table(table)
