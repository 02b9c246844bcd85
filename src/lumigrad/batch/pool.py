"""One ordered map, run in this process, on local Dask workers, or on a Dask cluster."""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from typing import Any

from lumigrad.errors import InputError
from lumigrad.io import limits

Map = Callable[[Callable[[Any], Any], Iterable[Any]], Iterator[Any]]
LOOK_AHEAD = 4
"""Items in flight per thread: enough to ride out a slow one, few enough to keep memory flat."""


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextmanager
def pool(
    workers: int | None = None, scheduler: str | None = None, threads: int = 1
) -> Iterator[Map]:
    """Yield `map_(function, items)`, which gives the results in order and reads only a few items
    ahead.

    With neither `workers` nor `scheduler` it runs here, on `threads` threads. Otherwise `function`
    is pickled and unpickled once per worker, so bind heavy state into it (with `functools.partial`,
    or `Lazy`) and keep items light.
    """
    if workers is not None and scheduler is not None:
        raise InputError(
            "--workers starts a cluster and --scheduler joins one; give only one of them"
        )
    if workers is not None or scheduler is not None:
        from lumigrad.batch.cluster import cluster_map

        if workers is not None and workers < 1:
            raise InputError(f"cannot work with {workers} workers; ask for at least 1")
        limits.WORKERS.check(workers or 0)
        with cluster_map(workers, scheduler) as map_:
            yield map_
    elif threads <= 1:
        yield map
    else:
        executor = ThreadPoolExecutor(threads)
        try:
            yield lambda work, items: in_order(
                lambda item: executor.submit(work, item), items, lambda: threads
            )
        finally:
            executor.shutdown(wait=False, cancel_futures=True)


def in_order(
    submit: Callable[[Any], Any], items: Iterable[Any], threads: Callable[[], int]
) -> Iterator[Any]:
    """The results of the futures that `submit` makes, in the order of `items`."""
    waiting: deque[Any] = deque()
    for item in items:
        waiting.append(submit(item))
        while len(waiting) >= LOOK_AHEAD * threads():
            yield waiting.popleft().result()
    while waiting:
        yield waiting.popleft().result()


class Lazy:
    """Stands for the callable `build(*args, **kwargs)`, and builds it once in each process that
    calls it.

    Only the recipe is pickled, so the callable may hold locks, compiled code and subprocesses.
    """

    def __init__(self, build: Callable[..., Any], *args: Any, **kwargs: Any) -> None:
        self._recipe = partial(build, *args, **kwargs)
        self._built: Any = None
        self._lock = threading.Lock()

    def get(self) -> Any:
        with self._lock:
            if self._built is None:
                self._built = self._recipe()
        return self._built

    def __call__(self, *args: Any) -> Any:
        return self.get()(*args)

    def __reduce__(self) -> tuple[Any, ...]:
        return Lazy, (self._recipe,)
