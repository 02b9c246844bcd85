"""SQLite databases, opened so that reading never changes or locks them."""

import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from lumigrad.errors import InputError
from lumigrad.io.tables.text import head, size_of

_LARGEST_PAGE = 65_536
"""The header writes this size as 1."""


@contextmanager
def open_sqlite(path: str | Path) -> Iterator[sqlite3.Connection]:
    """Yield a read-only connection, and turn SQLite's errors into one line.

    Locks fail on many cluster file systems, so they are used only if there is a journal to heed.
    """
    has_journal = any(Path(f"{path}-{ending}").exists() for ending in ("wal", "journal"))
    address = Path(path).absolute().as_uri() + ("?mode=ro" if has_journal else "?immutable=1")
    with sqlite_errors(path):
        if not has_journal:
            _require_whole(path)
        with closing(sqlite3.connect(address, uri=True, check_same_thread=False)) as connection:
            connection.text_factory = lambda text: text.decode(errors="replace")
            connection.execute("PRAGMA trusted_schema = OFF")
            connection.execute("PRAGMA cell_size_check = ON")
            yield connection


@contextmanager
def sqlite_errors(path: str | Path) -> Iterator[None]:
    """Turn what SQLite raises on a broken or a busy database into one line."""
    try:
        yield
    except (sqlite3.Error, UnicodeDecodeError) as error:
        cause = " ".join(str(error).split())[:120]
        if "locked" in cause:
            raise InputError(
                f"{path}: another program is writing this SQLite file; let it finish"
            ) from None
        raise InputError(
            f"{path}: this SQLite file is cut short or damaged ({cause}); copy or write it again"
        ) from error


def _require_whole(path: str | Path) -> None:
    """SQLite itself reads the missing end of a cut-off page as zeros."""
    page_bytes = int.from_bytes(head(path)[16:18], "big")
    if size_of(path) % (page_bytes if page_bytes > 1 else _LARGEST_PAGE):
        raise sqlite3.DatabaseError("it ends within a page")


def tables(connection: sqlite3.Connection) -> dict[str, list[str]]:
    """The names of the stored columns of each table.

    Views, virtual tables and computed columns are programs, which may never end, and are left out.
    """
    stored = "SELECT name FROM sqlite_master WHERE type = 'table' AND rootpage > 0"
    names = [str(name) for (name,) in connection.execute(stored)]
    return {
        name: [row[1] for row in connection.execute(f"PRAGMA table_info({quoted(name)})")]
        for name in names
        if not name.startswith("sqlite_")
    }


def quoted(name: str) -> str:
    """The name of a table or a column as SQL takes it, whatever characters it has."""
    return '"' + name.replace('"', '""') + '"'
