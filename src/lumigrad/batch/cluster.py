"""The ordered map on dask.distributed, which is imported only when workers are asked for."""

import logging
import os
import pickle
import tempfile
import threading
import time
import uuid
import warnings
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager
from functools import lru_cache, partial
from typing import Any

from lumigrad import cache
from lumigrad.batch.ordered import Map, in_order
from lumigrad.errors import InputError, InputWarning, warn
from lumigrad.io import limits

CONNECT_TIMEOUT_S = 15
_LOCAL_SETTINGS: dict[str, Any] = {
    # A fork of a process that has run JAX deadlocks.
    "distributed.worker.multiprocessing-method": "spawn",
    # Trimming would unmap XLA's buffers at each call.
    "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None,
    "distributed.scheduler.http.routes": [],
    "distributed.worker.http.routes": [],
    "distributed.worker.profile.enabled": False,
    "distributed.admin.low-level-log-length": 100,
}
_IGNORE_CTRL_C = "import signal\nsignal.signal(signal.SIGINT, signal.SIG_IGN)"
"""Ctrl-C reaches every process of the terminal.

Workers leave it to the main one, which closes them in order.
"""


@contextmanager
def cluster_map(workers: int | None, scheduler: str | None) -> Iterator[Map]:
    """Yield a map on the running `scheduler`, or else on this many new local processes."""
    if workers is not None and workers < 1:
        raise InputError(f"cannot work with {workers} workers; ask for at least 1")
    limits.WORKERS.check(workers or 0)
    try:
        import dask
        import distributed
    except ImportError:
        raise InputError(
            "workers need Dask; install it with: pip install 'lumigrad[cluster]'"
        ) from None
    connect = partial(distributed.Client, set_as_default=False)
    with ExitStack() as stack:
        if scheduler is None:
            stack.enter_context(dask.config.set(_LOCAL_SETTINGS))
            folder = stack.enter_context(tempfile.TemporaryDirectory(ignore_cleanup_errors=True))
            cluster = distributed.LocalCluster(
                n_workers=workers,
                threads_per_worker=1,
                processes=True,
                host="127.0.0.1",
                dashboard_address=None,
                scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
                # Dask can spill none of our memory, so a limit could only stall a worker.
                memory_limit=0,
                local_directory=folder,
                preload=[_IGNORE_CTRL_C],
                silence_logs=logging.CRITICAL,
            )
            client = connect(stack.enter_context(cluster))
        else:
            try:
                client = connect(scheduler, timeout=CONNECT_TIMEOUT_S)
            except (OSError, ValueError) as error:
                raise InputError(
                    f"no Dask scheduler answers at {scheduler!r} ({error}); "
                    "give the address that it printed"
                ) from None
        stack.callback(client.close)
        yield partial(_map, client)


def _map(client: Any, function: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[Any]:
    """Send the function once and the items one by one, and repeat the workers' warnings here."""
    import cloudpickle
    from distributed import KilledWorker

    token = uuid.uuid4().hex
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        # This is a task and not scattered data, so that it can be made again when a worker is lost.
        sent_function = client.submit(bytes, cloudpickle.dumps(function), key=f"function-{token}")
    submit = partial(client.submit, _call, cache.EXACT_VERSION, token, sent_function, pure=False)
    # Items go pickled, so that Dask does not search them for tasks and keys.
    futures = (submit(cloudpickle.dumps(item)) for item in items)
    try:
        for result, messages in in_order(futures, _thread_counter(client)):
            for message in messages:
                warn(message)
            yield result
    except KilledWorker:
        raise ChildProcessError(
            "workers died again and again on the same work; give them more memory"
        ) from None
    except CancelledError:
        raise ConnectionError("the Dask scheduler was lost") from None


def _thread_counter(client: Any) -> Callable[[], int]:
    """A function that gives the cluster's number of threads, and at least 1.

    A cluster grows as a batch system starts its jobs, so it is counted again every few seconds.
    """
    count = sum(client.nthreads().values())
    counted_at = time.monotonic()
    if not count:
        warn("the scheduler has no workers yet; waiting for some")

    def threads() -> int:
        nonlocal count, counted_at
        if time.monotonic() - counted_at > 5 and client.status == "running":
            count = sum(client.nthreads().values())
            counted_at = time.monotonic()
        return max(count, 1)

    return threads


_loading = threading.Lock()


@lru_cache(4)
def _loaded(token: str, function: bytes) -> Callable[[Any], Any]:
    """On a worker, a function that it was sent. It is unpickled once for each map's `token`."""
    # A cluster's workers are not started by our command, which would have done this.
    if cache.FOLDER_VARIABLE in os.environ:
        cache.use_cache()
    return pickle.loads(function)


def _call(version: str, token: str, function: bytes, item: bytes) -> tuple[Any, list[str]]:
    """On a worker, compute one item's result and the warnings that the user should see."""
    if version != cache.EXACT_VERSION:
        raise InputError(
            f"a worker has lumigrad {cache.EXACT_VERSION} but this is {version}; "
            "install the same on all"
        )
    with _loading:
        loaded = _loaded(token, function)
    with warnings.catch_warnings(record=True, action="always", category=InputWarning) as caught:
        result = loaded(pickle.loads(item))
    return result, [str(one.message) for one in caught if issubclass(one.category, InputWarning)]
