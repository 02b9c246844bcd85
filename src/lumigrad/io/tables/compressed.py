"""Compressed files, which are told by their first bytes and unpacked as they are read."""

import bz2
import gzip
import lzma
import re
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

from lumigrad.io.tables.damage import check_expansion, damaged

_SIGNATURES = {
    "gzip": rb"\x1f\x8b",
    "bzip2": rb"BZh[1-9](1AY&SY|\x17rE8P)",
    "xz": rb"\xfd7zXZ\x00",
    "zstd": rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18",
    "zip": rb"PK\x03\x04",
}


def compression(path: str | Path, start: bytes) -> str | None:
    """How a file that opens with `start` is compressed, or None.

    A zip archive counts only if it holds one file, and that is no array of NumPy's.
    """
    name = next((name for name, magic in _SIGNATURES.items() if re.match(magic, start)), None)
    if name == "zip":
        with damaged(path, name), zipfile.ZipFile(path) as archive:
            members = _members(archive)
        return name if len(members) == 1 and not members[0].endswith(".npy") else None
    return name


def _members(archive: zipfile.ZipFile) -> list[str]:
    """The files in an archive, without its folders and what macOS adds."""
    names = archive.namelist()
    return [name for name in names if not re.search(r"/$|^__MACOSX/|\.DS_Store$", name)]


@contextmanager
def unpacked(path: str | Path, packed: IO[bytes], name: str | None) -> Iterator[Any]:
    """Yield the content of the open file `packed`, whose compression has this `name`."""
    if name is None:
        yield packed
        return
    with damaged(path, name), _opened(packed, name) as content:
        yield content


def _opened(packed: IO[bytes], name: str) -> Any:
    match name:
        case "gzip":
            return gzip.open(packed)
        case "bzip2":
            return bz2.open(packed)
        case "xz":
            return lzma.open(packed)
        case "zip":
            archive = zipfile.ZipFile(packed)
            return archive.open(_members(archive)[0])
    import pyarrow

    return pyarrow.CompressedInputStream(packed, name)


def unpacked_size(path: str | Path, name: str) -> int:
    """The bytes of a compressed file's content.

    Counting them is far quicker than parsing them, so this is where damage and bombs are refused.
    """
    size = 0
    with open(path, "rb") as packed, unpacked(path, packed, name) as content:
        while piece := content.read(1 << 20):
            size += len(piece)
            check_expansion(path, size, packed.tell())
    return size
