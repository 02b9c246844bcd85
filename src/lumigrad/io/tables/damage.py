"""The errors for a file that is broken, of another kind, or far larger unpacked than data are."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from lumigrad.errors import InputError
from lumigrad.io import limits

_HARMLESS_BYTES = 8 << 20
"""So little is read quickly, however well it was packed."""


class WrongKind(InputError):
    """A file seems sound, but holds something else than was asked for."""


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


def check_expansion(path: str | Path, unpacked_bytes: int, packed_bytes: int) -> None:
    """Refuse a decompression bomb."""
    most, what, remedy = limits.EXPANSION
    if unpacked_bytes > max(_HARMLESS_BYTES, most * packed_bytes):
        raise InputError(f"{path}: it unpacks to more than the limit of {most} {what}; {remedy}")
