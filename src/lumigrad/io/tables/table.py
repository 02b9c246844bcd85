"""Tables in and out. Text, Parquet and flat ROOT trees are told apart by content and read alike."""

import csv
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from lumigrad.errors import InputError
from lumigrad.files import atomic
from lumigrad.io import limits
from lumigrad.io.tables import units
from lumigrad.io.tables.columns import Column
from lumigrad.io.tables.delimited import TextTable
from lumigrad.io.tables.text import container, shown

SUFFIXES = (".csv", ".parquet")


@dataclass(frozen=True, eq=False)
class Table:
    """Columns are converted on request, so those that nobody asks for may hold anything."""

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
        """The column called `name`, or else one of `aliases`.

        Case, spaces, punctuation and units do not count.
        """
        exact = [column for column in self.columns if column.name == name]
        exact = exact or [
            column for column in self.columns if column.name.casefold() == name.casefold()
        ]
        for names in ([name], aliases):
            keys = {units.split_name(name)[0] or name for name in names}
            found = exact or [column for column in self.columns if column.key in keys]
            if len(found) > 1:
                both = " and ".join(shown(column.name) for column in found[:2])
                raise InputError(
                    f"{self.path}: the columns {both} could both be {name}; rename one, or name the right one"
                )
            if found:
                return found[0]
        return None

    def column(self, name: str, *aliases: str, named: str | None = None) -> Column:
        """As `find`, but it has to exist.

        `named` is the user's own choice: a name, or a place counted from 1.
        """
        found = self.find(named) if named else self.find(name, *aliases)
        if (
            found is None
            and named
            and named.isdecimal()
            and len(named) < 9
            and 0 < int(named) <= len(self.columns)
        ):
            return self.columns[int(named) - 1]
        if found is None:
            names = ", ".join(map(shown, self.names[:20])) + (
                ", ..." if len(self.names) > 20 else ""
            )
            cause = (
                f"among {names}; rename the right one"
                if self.has_header
                else "as there is no header; add one"
            )
            raise InputError(f"{self.path}: found no column {named or name!r} {cause}")
        return found


def read_table(path: str | Path, tree: str | None = None) -> Table:
    """A whole table. `tree` chooses among the trees of a ROOT file."""
    container(path)
    limits.FILE_BYTES.check(Path(path).stat().st_size, path)
    (table,) = read_chunks(path, None, tree)
    return table


def read_chunks(
    path: str | Path, rows: int | None = 100_000, tree: str | None = None
) -> Iterator[Table]:
    """A table of any size, `rows` at a time. There is always at least one chunk."""
    kind = container(path)
    if kind not in ("Parquet", "ROOT"):
        text = TextTable(path)
        yield from (
            Table(str(path), columns, bool(text.header), text.notes)
            for columns in text.chunks(rows)
        )
        return
    start = 0
    with damaged(path, kind):
        for arrays in (
            _parquet_chunks(path, rows) if kind == "Parquet" else _root_chunks(path, rows, tree)
        ):
            if not arrays:
                raise InputError(
                    f"{path}: found no column with one value per row; write a flat table"
                )
            places = range(start, start + len(arrays[0][1]))
            start = places.stop
            yield Table(
                str(path),
                [Column(str(path), name, _cells(array), places, "row") for name, array in arrays],
            )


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
    return (
        array
        if array.dtype.kind in "biuf"
        else ["" if cell is None else str(cell).strip() for cell in array]
    )


def _parquet_chunks(path: str | Path, rows: int | None) -> Iterator[list[tuple[str, np.ndarray]]]:
    import pyarrow.parquet

    with pyarrow.parquet.ParquetFile(path) as file:
        for batch in file.iter_batches(rows) if rows and file.metadata.num_rows else [file.read()]:
            pairs = zip(batch.column_names, batch.columns, strict=True)
            yield [(name, column.to_numpy(zero_copy_only=False)) for name, column in pairs]


@contextmanager
def open_root(path: str | Path) -> Iterator[dict[str, Any]]:
    """The trees of a ROOT file by name.

    WCSim's own files are refused: uproot misreads them, at times silently.
    """
    import uproot

    with (
        open(path, "rb") as stream,
        damaged(path, "ROOT"),
        uproot.open(stream, array_cache=None) as file,
    ):
        if file.file.fEND > Path(path).stat().st_size:
            raise EOFError(f"it should have {file.file.fEND} bytes")
        classes = file.classnames(cycle=False)
        if {"wcsimT", "wcsimGeoT"} & set(classes):
            raise InputError(
                f"{path}: this is a WCSim ROOT file, which only WCSim's own classes can read; "
                "convert it to HDF5 and .npz with WatChMaL's DataTools (github.com/WatChMaL/DataTools)"
            )
        yield {
            name: file[name]
            for name, kind in classes.items()
            if kind.startswith(("TTree", "TNtuple", "ROOT::RNT"))
        }


def _root_chunks(
    path: str | Path, rows: int | None, name: str | None
) -> Iterator[list[tuple[str, np.ndarray]]]:
    with open_root(path) as trees:
        if name not in trees and (name or len(trees) != 1):
            wish = f"the tree {name!r}" if name else "one tree"
            raise InputError(
                f"{path}: expected {wish} but found {', '.join(trees) or 'none'}; name the tree to read"
            )
        tree = trees[name or next(iter(trees))]
        flat = [key for key in tree.keys() if not set("<[") & set(tree[key].typename)]  # noqa: SIM118
        total = max(tree.num_entries, 1)
        for start in range(0, total, rows or total):
            arrays = (
                tree.arrays(flat, entry_start=start, entry_stop=start + (rows or total))
                if flat
                else {}
            )
            yield [(key, np.asarray(arrays[key])) for key in flat]


def check_suffix(path: str | Path, suffixes: Sequence[str] = SUFFIXES) -> str:
    """The suffix that chooses an output's format. Call it before the work, too."""
    suffix = Path(path).suffix.lower()
    if suffix not in suffixes:
        raise InputError(
            f"{path}: cannot tell which format to write; end the name with {' or '.join(suffixes)}"
        )
    return suffix


def write_table(path: str | Path, columns: Mapping[str, Any]) -> None:
    """Write `.csv` or `.parquet`, whole or not at all.

    Numbers read back exactly; NaN and None are empty cells.
    """
    write_chunks(path, [columns])


def write_chunks(path: str | Path, chunks: Iterable[Mapping[str, Any]]) -> None:
    """As `write_table`, for one or more blocks of rows with the same columns and types."""
    write = _write_csv if check_suffix(path) == ".csv" else _write_parquet
    with atomic(path) as scratch:
        write(scratch, iter(chunks))


def _text(values: Any) -> list[Any]:
    array = np.asarray(values)
    cells = list(map(str, array)) if array.dtype == np.float32 else array.tolist()
    if array.dtype.kind in "fO":
        return ["" if cell is None or str(cell) == "nan" else cell for cell in cells]
    return cells


def _write_csv(path: Path, chunks: Iterator[Mapping[str, Any]]) -> None:
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        for place, chunk in enumerate(chunks):
            if place == 0:
                writer.writerow(chunk)
            writer.writerows(zip(*map(_text, chunk.values()), strict=True))


def _write_parquet(path: Path, chunks: Iterator[Mapping[str, Any]]) -> None:
    import pyarrow.parquet

    def arrow(values: Any) -> Any:
        array = np.asarray(values)
        return pyarrow.array(array, mask=np.isnan(array) if array.dtype.kind == "f" else None)

    tables = (
        pyarrow.table({name: arrow(values) for name, values in chunk.items()}) for chunk in chunks
    )
    first = next(tables)
    with pyarrow.parquet.ParquetWriter(path, first.schema) as writer:
        writer.write_table(first)
        for table in tables:
            writer.write_table(table)
