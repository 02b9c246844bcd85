"""One ordered map, run in this process, on local Dask workers, or on a Dask cluster."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

from lumigrad.batch.cluster import cluster_map
from lumigrad.batch.cores import use_threads
from lumigrad.errors import InputError
from lumigrad.threads import Map, threaded_map, usable_cores

__all__ = ["Lazy", "pool", "usable_cores", "use_threads"]


@contextmanager
def pool(
    workers: int | None = None, scheduler: str | None = None, threads: int = 1
) -> Iterator[Map]:
    """Yield `map_(function, items)`, which keeps the order and reads only a few items ahead.

    With neither `workers` nor `scheduler` it runs here, on `threads` threads. Otherwise `function`
    is pickled and unpickled once per worker, so bind heavy state into it (with `functools.partial`,
    or `Lazy`) and keep items light.
    """
    if workers is not None and scheduler is not None:
        raise InputError(
            "--workers starts a cluster and --scheduler joins one; give only one of them"
        )
    if workers is not None or scheduler is not None:
        with cluster_map(workers, scheduler) as map_:
            yield map_
    else:
        yield partial(threaded_map, threads=max(threads, 1))


class Lazy:
    """The callable that `build(*args, **kwargs)` returns, built once in each process that uses it.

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
