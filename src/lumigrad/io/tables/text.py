"""The one place where bytes become text, whichever editor, system or spreadsheet saved them."""

import codecs
import io
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from lumigrad.errors import InputError
from lumigrad.io import limits
from lumigrad.io.tables.compressed import compression, unpacked, unpacked_size

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_ZERO_BYTES = {
    (1, 2, 3): "utf-32-le",
    (0, 1, 2): "utf-32-be",
    (1, 3): "utf-16-le",
    (0, 2): "utf-16-be",
}
"""The encodings of files with no mark, by which of every four bytes are zero in Latin text."""
_CONTAINERS = {
    b"\x89HDF\r\n\x1a\n": "HDF5",
    b"PAR1": "Parquet",
    b"root\x00": "ROOT",
    b"SQLite format 3\x00": "SQLite",
    b"PK\x03\x04": "zip",
    b"\xd0\xcf\x11\xe0": "Excel",
}
_TYPOGRAPHY = str.maketrans(
    {
        "\ufeff": "",
        "\u200b": "",
        "\x1a": "",
        "\xa0": " ",
        "\u202f": " ",
        "\u2009": " ",
        "\u3000": " ",
        "\u2212": "-",
    }
)
"""Invisible characters are dropped, and typographic spaces and minus signs become plain ones."""


def _as_windows_1252(error: UnicodeError) -> tuple[str, int]:
    """Decode bytes that are not UTF-8 as Windows-1252.

    Legacy code pages agree on digits and Latin letters, so this choice cannot change a number.
    """
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error("lumigrad-legacy", _as_windows_1252)


def head(path: str | Path, size: int = 4096) -> bytes:
    """The first bytes of a file. This is where a missing or unreadable file gets its message."""
    path = Path(path)
    try:
        if path.is_dir():
            raise InputError(f"{path}: this is a folder; give a file")
        if path.exists() and not path.is_file():
            raise InputError(
                f"{path}: this is a pipe or a device, which cannot be read twice; save it as a file"
            )
        with path.open("rb") as file:
            return file.read(size)
    except FileNotFoundError:
        raise InputError(f"{path}: no such file; check the path") from None
    except OSError as error:
        raise InputError(
            f"{path}: cannot be read ({error.strerror}); check the path and its permissions"
        ) from None


def size_of(path: str | Path) -> int:
    """The bytes in a file, with the messages of `head` if it cannot be read."""
    head(path)
    return Path(path).stat().st_size


def container(path: str | Path) -> str | None:
    """A file's binary format, told by its first bytes, or None for text and all else.

    It is `HDF5`, `Parquet`, `ROOT`, `SQLite`, `zip` (as .npz and .xlsx are) or `Excel`. Compressed
    text is text.
    """
    start = head(path)
    return None if compression(path, start) else _container(start)


def _container(start: bytes) -> str | None:
    return next((name for magic, name in _CONTAINERS.items() if start.startswith(magic)), None)


def check_size(path: str | Path, limit: limits.Limit = limits.FILE_BYTES) -> None:
    """Refuse a file that is too large to be read whole, once it is unpacked."""
    packing = compression(path, head(path))
    limit.check(unpacked_size(path, packing) if packing else size_of(path), path)


def _start_of_text(path: str | Path, packing: str | None) -> bytes:
    """The first bytes of a file that should hold text, and whose compression is `packing`."""
    with open(path, "rb") as file, unpacked(path, file, packing) as content:
        start = content.read(4096)
    kind = "tar" if start[257:262] == b"ustar" else _container(start)
    if kind is None:
        return start
    if packing or kind == "tar":
        raise InputError(f"{path}: this is a packed file in {kind} format; unpack it")
    remedy = "unpack it, or save it" if kind == "zip" else "save it"
    raise InputError(
        f"{path}: expected text but found a file in {kind} format; {remedy} as text, such as CSV"
    )


def _encoding(start: bytes) -> str:
    """The encoding of a file that starts with these bytes."""
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if start.startswith(mark):
            return encoding
    zeros = tuple(place for place in range(4) if start[place::4].count(0) > len(start) / 8)
    return _ZERO_BYTES.get(zeros, "utf-8")


def iter_lines(path: str | Path) -> Iterator[str]:
    """The lines of a text file of any size, without their endings, which may be LF, CRLF or CR.

    The file may be compressed.
    """
    packing = compression(path, head(path))
    encoding = _encoding(_start_of_text(path, packing))
    errors = "lumigrad-legacy" if encoding == "utf-8" else "strict"
    if packing:
        unpacked_size(path, packing)
    with open(path, "rb") as packed, unpacked(path, packed, packing) as content:
        file = io.TextIOWrapper(content, encoding, errors)
        read_line = partial(file.readline, limits.LINE_CHARACTERS.most + 1)
        try:
            for number, line in enumerate(iter(read_line, ""), 1):
                if "\0" in line:
                    raise InputError(
                        f"{path}, line {number}: expected text but found binary data; "
                        "check the file"
                    )
                limits.LINE_CHARACTERS.check(len(line), path)
                yield (line if line.isascii() else line.translate(_TYPOGRAPHY)).rstrip("\n\x1a")
        except UnicodeError:
            raise InputError(
                f"{path}: its {encoding.upper()} text is damaged or cut short; save it again"
            ) from None


def read_lines(path: str | Path, limit: limits.Limit = limits.FILE_BYTES) -> list[str]:
    """All lines of a text file, blank ones included: line N of the file is item N - 1."""
    check_size(path, limit)
    return list(iter_lines(path))


def is_legacy(path: str | Path) -> bool:
    """Whether a small file is in a code page, so that its letters beyond ASCII were a guess."""
    content = Path(path).read_bytes()
    is_utf_8 = content.decode(errors="ignore").encode() == content
    return _encoding(head(path)) == "utf-8" and not is_utf_8


def read_text(path: str | Path, limit: limits.Limit = limits.FILE_BYTES) -> str:
    """A whole text file, with each line ended by LF."""
    return "\n".join(read_lines(path, limit)) + "\n"


def shown(value: object) -> str:
    """A piece of a user's file, quoted and short enough for a one-line message."""
    text = repr(value)
    return text if len(text) <= 60 else f"{text[:56]}...{text[-1]}"
