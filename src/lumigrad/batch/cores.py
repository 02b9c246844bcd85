"""How many cores this process may keep busy."""

import math
import os
from contextlib import suppress
from pathlib import Path

from lumigrad.errors import InputError
from lumigrad.io import limits

_MEMBERSHIP = Path("/proc/self/cgroup")
_CONTROL_GROUPS = Path("/sys/fs/cgroup")


def usable_cores() -> int:
    """The cores that this process may run on, or fewer if its container or job has a CPU quota."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min([cores or 1, *map(math.ceil, _quotas())])


def use_threads(threads: int | None = None) -> int:
    """The number of threads to work on, which is one for each usable core unless it is given.

    XLA's own threads are held to that number too, if JAX has not computed anything yet.
    """
    if threads is None:
        threads = usable_cores()
        os.environ.setdefault("PJRT_NPROC", str(threads))
        return threads
    if threads < 1:
        raise InputError(f"cannot work on {threads} threads; ask for at least 1")
    limits.THREADS.check(threads)
    os.environ["PJRT_NPROC"] = str(min(threads, usable_cores()))
    return threads


def _quotas() -> list[float]:
    """The CPU quotas, in cores, of this process's Linux control groups and all those above them."""
    try:
        memberships = [line.split(":", 2) for line in _MEMBERSHIP.read_text().splitlines()]
    except OSError:
        return []
    quotas = []
    for _, controllers, name in memberships:
        # Version 2 of control groups names no controllers, and keeps both numbers in one file.
        files = ("cpu.cfs_quota_us", "cpu.cfs_period_us") if controllers else ("cpu.max",)
        group = Path(name.lstrip("/"))
        for level in (group, *group.parents):
            folder = _CONTROL_GROUPS / controllers / level
            with suppress(OSError, ValueError):  # A group with no quota has no file, or "max".
                text = " ".join((folder / file).read_text() for file in files)
                quota_us, period_us = map(int, text.split())
                quotas.append(quota_us / period_us)
    return [quota for quota in quotas if quota > 0]
