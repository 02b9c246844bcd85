"""Output files: their format follows their suffix, and they are either whole or absent."""

import os
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from lumigrad.errors import InputError

TABLE_SUFFIXES = (".csv", ".parquet")


def check_suffix(path: str | Path, suffixes: Sequence[str] = TABLE_SUFFIXES) -> str:
    """An output's suffix in lower case, which has to be one of several `suffixes`.

    Call it before the work too, so that a wrong name costs no time.
    """
    suffix = Path(path).suffix.lower()
    if suffix not in suffixes:
        choices = " or ".join([", ".join(suffixes[:-1]), suffixes[-1]])
        raise InputError(f"{path}: cannot tell which format to write; end the name with {choices}")
    return suffix


@contextmanager
def atomic(path: str | Path) -> Iterator[Path]:
    """Yield a scratch path with the same suffix, which replaces `path` if the block succeeds."""
    target = Path(path)
    target.parent.mkdir(parents=True, exist_ok=True)
    scratch = target.with_name(f".{target.stem[:100]}.{uuid.uuid4().hex[:8]}{target.suffix}")
    try:
        yield scratch
        with scratch.open("rb+") as written:
            os.fsync(written.fileno())
        scratch.replace(target)
    finally:
        scratch.unlink(missing_ok=True)
