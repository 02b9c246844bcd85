"""The cores that this process may keep busy, and a map that uses them and keeps the order."""

import math
import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import Any

from lumigrad.jax_modes import usual_modes

Map = Callable[[Callable[[Any], Any], Iterable[Any]], Iterable[Any]]
"""Anything that works like the built-in `map` on one sequence of items."""
LOOK_AHEAD = 4
"""Items in flight per thread: enough to ride out a slow one, few enough to keep memory flat."""
_MEMBERSHIP = Path("/proc/self/cgroup")
_CONTROL_GROUPS = Path("/sys/fs/cgroup")


def threaded_map(
    function: Callable[[Any], Any], items: Iterable[Any], threads: int | None = None
) -> Iterator[Any]:
    """As `map`, on so many threads, or by default on one for each usable core."""
    count = threads or usable_cores()
    if count == 1:
        yield from map(function, items)
        return
    executor = ThreadPoolExecutor(count)
    try:
        futures = (executor.submit(usual_modes()(function), item) for item in items)
        yield from in_order(futures, lambda: count)
    finally:
        executor.shutdown(wait=False, cancel_futures=True)


def in_order(
    futures: Iterable[Any],
    threads: Callable[[], int],
    result: Callable[[Any], Any] = lambda future: future.result(),
) -> Iterator[Any]:
    """The results of `futures`, which should be a generator that submits each item when asked.

    It is asked for only a few per thread beyond the result that is awaited. `threads` is a function
    because a cluster can grow, and `result` waits for one future.
    """
    waiting: deque[Any] = deque()
    for future in futures:
        waiting.append(future)
        while len(waiting) >= LOOK_AHEAD * threads():
            yield result(waiting.popleft())
    while waiting:
        yield result(waiting.popleft())


def usable_cores() -> int:
    """The cores that this process may run on, or fewer if its container or job has a CPU quota."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min([cores or 1, *map(math.ceil, _quotas())])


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
