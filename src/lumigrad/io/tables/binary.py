"""The tables in Parquet, ROOT and SQLite files, each read a few columns and rows at a time."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from lumigrad.io import limits
from lumigrad.io.tables import sqlite
from lumigrad.io.tables.damage import check_expansion, damaged
from lumigrad.io.tables.delimited import batches
from lumigrad.io.tables.text import size_of

KINDS = ("Parquet", "ROOT", "SQLite")


class Cells(NamedTuple):
    """Some rows of one column."""

    values: np.ndarray
    counts: np.ndarray | None = None
    """How many of the values are in each row, if the column holds lists."""
    padded: bool = False
    """Whether the type of these lists fixes their length, so that their ends may be unused."""


class StoredTable(NamedTuple):
    names: list[str]
    """A file may repeat a name. A field of a record is named as in `hits.time`."""
    is_list: list[bool]
    chunks: Callable[[Sequence[int], int | None], Iterator[list[Cells]]]
    """The columns at these places, about so many values at a time. There is at least one chunk."""


Tables = dict[str, Callable[[], StoredTable]]
"""For the name of each table in a file, the function that opens it."""


@contextmanager
def open_tables(path: str | Path, kind: str) -> Iterator[Tables]:
    """Yield the tables of a file in one of `KINDS`. Parquet has one, whose name is empty."""
    if kind == "ROOT":
        with open_root(path) as trees:
            yield {name: partial(_root_table, path, tree) for name, tree in trees.items()}
    elif kind == "SQLite":
        with sqlite.open_sqlite(path) as database:
            tables = sqlite.tables(database).items()
            yield {name: partial(_sqlite_table, database, name, names) for name, names in tables}
    else:
        import pyarrow.parquet

        options = {"buffer_size": 1 << 20, "pre_buffer": False}
        with damaged(path, kind), pyarrow.parquet.ParquetFile(path, **options) as file:
            yield {"": partial(_parquet_table, path, file)}


def _check_size(path: str | Path, values: int, unpacked_bytes: int) -> None:
    """Refuse a bomb, by what a file says of its columns: their longest, and their bytes."""
    check_expansion(path, unpacked_bytes, size_of(path))
    if values > limits.HITS_PER_EVENT.most:
        check_expansion(path, 8 * values, size_of(path))


def longest_column(file: Any, group: int) -> int:
    """The most values that a column has in one row group of a Parquet file, by its metadata."""
    # PyArrow aborts the process if it is asked about a column whose metadata are damaged. Starting
    # to read no rows meets the same damage, and raises an exception.
    next(file.reader.iter_batches(0, [group]), None)
    stored = file.metadata.row_group(group)
    return max((stored.column(place).num_values for place in range(stored.num_columns)), default=0)


def _parquet_table(path: str | Path, file: Any) -> StoredTable:
    layout = file.metadata
    limits.COLUMNS.check(layout.num_columns, path)
    groups = range(layout.num_row_groups)
    longest = max(1, sum(longest_column(file, group) for group in groups))
    _check_size(path, longest, sum(layout.row_group(group).total_byte_size for group in groups))

    def leaves(table: Any) -> list[tuple[str, Any, Any]]:
        pairs = zip(table.column_names, table.columns, strict=True)
        return [leaf for name, array in pairs for leaf in _arrow_leaves(name, array)]

    def chunks(places: Sequence[int], size: int | None) -> Iterator[list[Cells]]:
        if size and layout.num_rows:
            rows = max(1, size * layout.num_rows // longest)
            parts = file.iter_batches(rows, use_threads=False)
        else:
            parts = [file.read()]
        for found in map(leaves, parts):
            yield [_arrow_cells(*found[place][1:]) for place in places]

    empty = leaves(file.schema_arrow.empty_table())
    is_list = [lists is not None for _, _, lists in empty]
    return StoredTable([name for name, _, _ in empty], is_list, chunks)


def _arrow_leaves(name: str, array: Any, lists: Any = None) -> Iterator[tuple[str, Any, Any]]:
    """Each field within a column: its name, its values, and the `lists` that they are in, if any.

    Lists of lists are left out.
    """
    import pyarrow

    if isinstance(array, pyarrow.ChunkedArray):
        array = array.combine_chunks()
    if isinstance(array, pyarrow.ExtensionArray):  # Awkward Array writes these.
        array = array.storage
    if isinstance(array, pyarrow.StructArray):
        for field, values in zip(array.type, array.flatten(), strict=True):
            yield from _arrow_leaves(f"{name}.{field.name}".lstrip("."), values, lists)
    elif not pyarrow.types.is_nested(array.type):
        yield name, array, lists
    elif lists is None and str(array.type).startswith(("list", "large_list", "fixed_size_list")):
        yield from _arrow_leaves(name, array.flatten(), array)


def _arrow_cells(array: Any, lists: Any) -> Cells:
    import pyarrow

    if pyarrow.types.is_timestamp(array.type) or pyarrow.types.is_duration(array.type):
        kind = pyarrow.timestamp if pyarrow.types.is_timestamp(array.type) else pyarrow.duration
        array = array.cast(kind("ns")).cast("int64")
    if array.null_count and pyarrow.types.is_integer(array.type):
        array = array.cast("string")  # As floats, long numbers would lose their last digits.
    values = array.to_numpy(zero_copy_only=False)
    if lists is None:
        return Cells(values)
    counts = lists.value_lengths().fill_null(0).to_numpy()
    return Cells(values, counts, pyarrow.types.is_fixed_size_list(lists.type))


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


def _root_table(path: str | Path, tree: Any) -> StoredTable:
    is_ntuple = hasattr(tree, "cluster_summaries")
    # A record has branches of its own, and no values but theirs.
    branches = {name: branch for name, branch in tree.items() if not len(branch.keys())}
    names = list(branches)
    # The type of a list is spelled as `vector<int>` or `int[3]`, unless it is a list of records.
    is_list = [
        bool(set("<[") & set(one.typename)) or (is_ntuple and one.array(entry_stop=1).ndim > 1)
        for one in branches.values()
    ]

    def chunks(places: Sequence[int], size: int | None) -> Iterator[list[Cells]]:
        chosen = [branches[names[place]] for place in places]
        longest, block = _ntuple_extent(tree) if is_ntuple else _tree_extent(chosen)
        unpacked_bytes = 0 if is_ntuple else sum(one.uncompressed_bytes for one in chosen)
        _check_size(path, max(longest, tree.num_entries), unpacked_bytes)
        total = max(tree.num_entries, 1)
        values = max(longest, total) if any(is_list[place] for place in places) else total
        step = max(1, size * total // values) if size else total
        # A block is unpacked whole, however little of it is asked for.
        stride = step * max(1, -(-block // step))
        for start in range(0, total, stride):
            arrays = [one.array(entry_start=start, entry_stop=start + stride) for one in chosen]
            for first in range(0, min(stride, total - start), step):
                yield [_awkward_cells(array[first : first + step]) for array in arrays]

    return StoredTable(names, is_list, chunks)


def _tree_extent(branches: list[Any]) -> tuple[int, int]:
    """About how many values the longest of these branches has, and the most entries in a basket."""
    longest = max(branch.uncompressed_bytes // 8 for branch in branches)
    block = max(np.diff(branch.entry_offsets).max(initial=1) for branch in branches)
    return longest, int(block)


def _ntuple_extent(ntuple: Any) -> tuple[int, int]:
    """How many values the longest column of an RNTuple has, and the most entries in a cluster."""
    longest = sum(
        max((sum(page.num_elements for page in column.pages) for column in cluster), default=0)
        for cluster in ntuple.page_link_list
    )
    return longest, max((cluster.num_entries for cluster in ntuple.cluster_summaries), default=1)


def _awkward_cells(array: Any) -> Cells:
    import awkward

    if array.ndim == 1:
        return Cells(np.asarray(array))
    padded = isinstance(array.type.content, awkward.types.RegularType)
    while array.ndim > 2:
        array = awkward.flatten(array, axis=2)
    return Cells(np.asarray(awkward.flatten(array)), np.asarray(awkward.num(array)), padded)


def _sqlite_table(database: Any, table: str, names: list[str]) -> StoredTable:
    def chunks(places: Sequence[int], size: int | None) -> Iterator[list[Cells]]:
        chosen = ", ".join(sqlite.quoted(names[place]) for place in places)
        cursor = database.execute(f"SELECT {chosen} FROM {sqlite.quoted(table)}")
        for rows in batches(cursor, size):
            columns = list(zip(*rows, strict=True)) or [()] * len(places)
            yield [_sqlite_cells(column) for column in columns]

    return StoredTable(names, [False] * len(names), chunks)


def _sqlite_cells(values: Sequence[Any]) -> Cells:
    """SQLite lets each cell of a column have its own type."""
    is_numeric = set(map(type, values)) in ({int}, {float})
    return Cells(np.array(values, None if is_numeric else object))
