"""Results saved as they come, so that an interrupted batch can be finished.

`OUTPUT.partial` holds a signature and then records, each with its length and checksum. The first
describes the job; record N after it is the result of item N. A record that was cut off is dropped,
and its item done again.
"""

import errno
import json
import os
import struct
import time
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from itertools import islice
from pathlib import Path
from typing import IO

from lumigrad import cache
from lumigrad.batch.jobs import Job, require_same
from lumigrad.errors import InputError

Progress = Callable[[int, int], None]
"""A function that is told how many items are done, and how many there are."""

_SIGNATURE = b"lumigrad journal 1: an unfinished run; finish it with --resume\n\0"
_FRAME = struct.Struct("<QI")
"""The length and the checksum that precede a record."""
_SYNC_INTERVAL_S = 5.0


def journal_path(output: str | Path) -> Path:
    return Path(f"{output}.partial")


class Journal:
    """The results so far, as bytes, in order."""

    def __init__(self, file: IO[bytes], count: int) -> None:
        self._file = file
        self._count = count
        self._synced_at = time.monotonic()

    def __len__(self) -> int:
        return self._count

    def __iter__(self) -> Iterator[bytes]:
        with open(self._file.name, "rb") as file:
            results = islice(_records(file), 1, None)  # The first record is the job.
            for count, record in enumerate(results, 1):
                yield record
                if count == self._count:
                    return
        if self._count:
            raise OSError(f"{self._file.name} was damaged while in use")

    def append(self, record: bytes) -> None:
        _write(self._file, _framed(record))
        self._count += 1
        if time.monotonic() - self._synced_at > _SYNC_INTERVAL_S:
            os.fsync(self._file.fileno())
            self._synced_at = time.monotonic()


@contextmanager
def journal(
    output: str | Path, job: Job, resume: bool = False, force: bool = False
) -> Iterator[Journal]:
    """Yield the journal of `output`.

    Write the output inside the block: the journal is deleted when the block succeeds.

    Earlier results of the same `job` are kept with `resume`, dropped with `force`, and otherwise
    protected.
    """
    path = journal_path(output)
    path.parent.mkdir(parents=True, exist_ok=True)
    description = json.dumps({"lumigrad version": cache.EXACT_VERSION, **job}).encode()
    is_spent = False
    try:
        with path.open("ab", buffering=0) as file:
            _lock(file)
            start_again = force and not resume
            count, end = (0, 0) if start_again else _earlier(path, description, resume)
            saved = Journal(file, count)
            try:
                file.truncate(end)
                if not end:
                    _write(file, _SIGNATURE + _framed(description))
                yield saved
            except BaseException as error:
                is_spent = not len(saved)
                if not is_spent:
                    error.add_note(
                        f"{len(saved)} results are saved in {path}: "
                        "repeat the command with --resume to finish"
                    )
                raise
            is_spent = True
    finally:
        if is_spent:  # Windows deletes a file only once it is closed.
            path.unlink(missing_ok=True)


def _earlier(path: Path, description: bytes, resume: bool) -> tuple[int, int]:
    """How many sound results an earlier run left, and the byte at which they end."""
    count = end = 0
    with path.open("rb") as file:
        if not _SIGNATURE.startswith(file.read(len(_SIGNATURE))):
            raise InputError(
                f"{path}: this is not a journal of this lumigrad; "
                "move it, or add --force to replace it"
            )
        records = _records(file)
        earlier_job = next(records, b"{}")
        for _ in records:
            count += 1
            end = file.tell()
    if count and not resume:
        raise InputError(
            f"{path}: an unfinished run left {count} results; add --resume to finish it, or --force"
        )
    if count:
        require_same(path, json.loads(earlier_job), json.loads(description))
    return count, end


def _framed(record: bytes) -> bytes:
    return _FRAME.pack(len(record), _checksum(record)) + record


def _checksum(record: bytes) -> int:
    # It starts from 1, or the zeros that a crash can leave would pass as empty records.
    return zlib.crc32(record, 1)


def _records(file: IO[bytes]) -> Iterator[bytes]:
    """A journal's records, up to the first that is cut off or damaged."""
    size = os.fstat(file.fileno()).st_size
    file.seek(len(_SIGNATURE))
    while len(frame := file.read(_FRAME.size)) == _FRAME.size:
        length, checksum = _FRAME.unpack(frame)
        if length > size - file.tell() or _checksum(record := file.read(length)) != checksum:
            return
        yield record


def _write(file: IO[bytes], data: bytes) -> None:
    """Write all of `data`, of which an unbuffered file may take only a part at a time."""
    rest = memoryview(data)
    while rest:
        rest = rest[file.write(rest) :]


def _lock(file: IO[bytes]) -> None:
    """Keep a second run out.

    The lock dies with its process; a system that has no locks goes without.
    """
    with suppress(ImportError):
        import fcntl

        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            if error.errno in (errno.EAGAIN, errno.EACCES):
                raise InputError(
                    f"{file.name}: another run is writing it; wait, or choose another output"
                ) from None
