"""A job's description, which keeps a run from being resumed with other inputs or settings.

An unfinished run keeps it in its journal. For a finished one it is a note in the cache.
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
"""All that a run's results depend on: names as a message would give them, and JSON values."""


def digest(path: str | Path) -> str:
    """A hash that stands for an input file in a job, so that it may be moved but not changed."""
    with open(path, "rb") as file:
        return "sha256:" + hashlib.file_digest(file, "sha256").hexdigest()[:16]


def digests(choices: Mapping[str, str]) -> dict[str, str]:
    """Settings whose values are either names or files, with each file replaced by its digest."""
    return {
        key: digest(value) if os.path.isfile(value) else value for key, value in choices.items()
    }


def require_same(place: str | Path, old: Job, new: Job) -> None:
    """Refuse to resume, and name the first thing that differs between two jobs."""
    for name in {**new, **old}:
        # Values are compared as JSON, in which a tuple equals a list and NaN equals NaN.
        if json.dumps(old.get(name), sort_keys=True) != json.dumps(new.get(name), sort_keys=True):
            raise InputError(
                f"{place}: cannot resume, "
                f"as the {name} was {old.get(name)!r} and is now {new.get(name)!r}; "
                "repeat the first command, or start again with --force and without --resume"
            )


def record_done(output: str | Path, job: Job) -> None:
    """Note in the cache which job made this output."""
    cache.keep_note(_identity(output), json.dumps(job))


def already_done(output: str | Path, job: Job) -> AlreadyDone:
    """What to raise for a finished output. One that another job made is refused."""
    try:
        old = dict(json.loads(cache.note(_identity(output))))
    except (ValueError, TypeError):
        return AlreadyDone(
            f"{output} is finished and was kept, but this version of lumigrad has no record of its "
            "settings to compare; add --force to make it again"
        )
    require_same(output, old, json.loads(json.dumps(job)))
    return AlreadyDone(f"{output} is finished and was kept")


def _identity(output: str | Path) -> list[str]:
    """An output's content and its path, which counts because two jobs can give the same bytes."""
    return [digest(output), os.path.realpath(output)]
