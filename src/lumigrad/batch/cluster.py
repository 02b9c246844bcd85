"""The ordered map on dask.distributed, which is imported only when workers are asked for."""

import ctypes
import logging
import math
import os
import pickle
import sys
import tempfile
import threading
import time
import uuid
import warnings
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager, suppress
from functools import lru_cache, partial
from typing import Any

from lumigrad import cache
from lumigrad.errors import InputError, InputWarning, warn
from lumigrad.io import limits
from lumigrad.jax_modes import usual_modes
from lumigrad.threads import Map, in_order

CONNECT_TIMEOUT_S = 15
RECOUNT_INTERVAL_S = 5.0
WAIT_VARIABLE = "LUMIGRAD_WORKER_WAIT_S"
"""The environment variable that says how long to wait for new workers when all have gone."""
_USUAL_WAIT_S = 600
_LOCAL_SETTINGS: dict[str, Any] = {
    # A fork of a process that has run JAX deadlocks.
    "distributed.worker.multiprocessing-method": "spawn",
    # Dask would also set this in our own environment. See `_keep_freed_memory`.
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

    workers = _Workers(client)
    token = uuid.uuid4().hex
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        # This is a task and not scattered data, so that it can be made again when a worker is lost.
        sent_function = client.submit(bytes, cloudpickle.dumps(function), key=f"function-{token}")
    submit = partial(client.submit, _call, cache.EXACT_VERSION, token, sent_function, pure=False)
    # Items go pickled, so that Dask does not search them for tasks and keys.
    futures = (submit(cloudpickle.dumps(item)) for item in items)
    try:
        for result, messages in in_order(futures, workers.threads, workers.result):
            for message in messages:
                warn(message)
            yield result
    except KilledWorker:
        raise ChildProcessError(
            "workers died again and again on the same work; give them more memory or time"
        ) from None
    except CancelledError:
        raise ConnectionError("the Dask scheduler was lost") from None


class _Workers:
    """A cluster's workers, which come and go as a batch system starts and ends its jobs."""

    def __init__(self, client: Any) -> None:
        self._client = client
        self._patience_s = _patience_s()
        self._count = sum(client.nthreads().values())
        self._counted_at = time.monotonic()
        self._give_up_at = math.inf  # The first workers may be in a queue for any time.
        if not self._count:
            warn("the scheduler has no workers yet; waiting for some")

    def threads(self) -> int:
        """Their number of threads, and at least 1. They are counted every few seconds."""
        is_due = time.monotonic() - self._counted_at >= RECOUNT_INTERVAL_S
        if is_due and self._client.status == "running":
            self._recount()
        return max(self._count, 1)

    def result(self, future: Any) -> Any:
        """A future's result, unless the workers go and no others come."""
        timeout_s = RECOUNT_INTERVAL_S
        while future.status != "error":
            with suppress(TimeoutError):
                return future.result(timeout_s)
            if future.status == "finished":  # The time was too short to fetch it.
                timeout_s *= 2
            self.threads()
        return future.result()

    def _recount(self) -> None:
        had_workers = self._count > 0
        self._count = sum(self._client.nthreads().values())
        self._counted_at = time.monotonic()
        if self._count:
            self._give_up_at = math.inf
        elif had_workers:
            self._give_up_at = self._counted_at + self._patience_s
            warn(f"all workers have gone; waiting up to {self._patience_s:g} s for new ones")
        if self._counted_at >= self._give_up_at:
            raise ConnectionError(
                "all workers have gone, as at a batch job's time limit, and none came within "
                f"{self._patience_s:g} s; start new ones, or wait longer with {WAIT_VARIABLE}"
            )


def _patience_s() -> float:
    setting = os.environ.get(WAIT_VARIABLE) or _USUAL_WAIT_S
    with suppress(ValueError):
        if float(setting) >= 0:
            return float(setting)
    raise InputError(f"{WAIT_VARIABLE} is {setting!r}; give a number of seconds, or inf")


def _keep_freed_memory() -> None:
    """Undo the trimming of memory that Dask asks of the GNU C library in the workers it starts.

    It would hand XLA's buffers back to the system after each call, to be paged in again at the
    next. The new thresholds are those up to which that library goes when it is left alone.
    """
    trim_threshold, mmap_threshold = -1, -3  # Their numbers in malloc.h.
    if sys.platform == "linux" and "MALLOC_TRIM_THRESHOLD_" in os.environ:
        with suppress(AttributeError):  # Another C library, which has not heeded Dask either.
            ctypes.CDLL(None).mallopt(trim_threshold, 64 << 20)
            ctypes.CDLL(None).mallopt(mmap_threshold, 32 << 20)


_loading = threading.Lock()


@lru_cache(4)
def _loaded(token: str, function: bytes) -> Callable[[Any], Any]:
    """On a worker, a function that it was sent. It is unpickled once for each map's `token`."""
    _keep_freed_memory()
    # A cluster's workers are not started by our command, which would have done this.
    if cache.FOLDER_VARIABLE in os.environ:
        cache.use_cache()
    return pickle.loads(function)


@usual_modes()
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
