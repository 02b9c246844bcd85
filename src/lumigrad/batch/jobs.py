"""A job's description: all that its results depend on, so that a run is never resumed with anything
else.

An unfinished run keeps it in its journal. For a finished one it is in the cache, under the digest
of the output.
"""

import hashlib
import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from lumigrad import cache
from lumigrad.errors import AlreadyDone, InputError

Job = Mapping[str, Any]
"""Names as a message would give them, and values in JSON's types."""


def digest(path: str | Path) -> str:
    """Stands for an input file in a job's description: it may be moved or copied, but not changed."""
    with open(path, "rb") as file:
        return "sha256:" + hashlib.file_digest(file, "sha256").hexdigest()[:16]


def digests(choices: Mapping[str, str]) -> dict[str, str]:
    """The same for settings whose values are either names or files."""
    return {
        key: digest(value) if os.path.isfile(value) else value
        for key, value in sorted(choices.items())
    }


def require_same(place: str | Path, old: Job, new: Job) -> None:
    for key in {**new, **old}:
        if json.dumps(old.get(key)) != json.dumps(new.get(key)):
            raise InputError(
                f"{place}: cannot resume, as the {key} was {old.get(key)!r} and is now {new.get(key)!r}; "
                "repeat the first command, or start again with --force and without --resume"
            )


def record_done(output: str | Path, job: Job) -> None:
    cache.keep_note(_note_name(output), json.dumps(job))


def already_done(output: str | Path, job: Job) -> AlreadyDone:
    """What to raise for a finished output. One that another job made is refused."""
    try:
        old = dict(json.loads(cache.note(_note_name(output))))
    except (ValueError, TypeError):
        return AlreadyDone(
            f"{output} is finished and was kept, but the cache has no record of its settings to compare; "
            "add --force to make it again"
        )
    require_same(output, old, json.loads(json.dumps(job)))
    return AlreadyDone(f"{output} is finished and was kept")


def _note_name(output: str | Path) -> str:
    """Two jobs can give the same bytes, so the path counts too."""
    return hashlib.sha256(
        os.fsencode(Path(output).resolve()) + digest(output).encode()
    ).hexdigest()[:32]
