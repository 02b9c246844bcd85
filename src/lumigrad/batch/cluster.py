"""The ordered map on dask.distributed."""

import logging
import os
import pickle
import tempfile
import threading
import time
import uuid
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

from lumigrad.batch.pool import Map, in_order
from lumigrad.cache import use_cache
from lumigrad.errors import InputError, InputWarning
from lumigrad.version import __version__

CONNECT_TIMEOUT_S = 15
_LOCAL_SETTINGS: dict[str, Any] = {
    "distributed.worker.multiprocessing-method": "spawn",  # A fork of a process that has run JAX deadlocks.
    "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None,  # It would unmap XLA's buffers at each call.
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
    try:
        import dask
        import distributed
    except ImportError:
        raise InputError(
            "workers need Dask; install it with: pip install 'lumigrad[cluster]'"
        ) from None
    with ExitStack() as stack:
        if scheduler is None:
            stack.enter_context(dask.config.set(_LOCAL_SETTINGS))
            cluster = distributed.LocalCluster(
                n_workers=workers,
                threads_per_worker=1,
                processes=True,
                host="127.0.0.1",
                dashboard_address=None,
                scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
                memory_limit=0,  # Dask can spill none of our memory, so a limit could only stall a worker.
                local_directory=stack.enter_context(
                    tempfile.TemporaryDirectory(ignore_cleanup_errors=True)
                ),
                preload=[_IGNORE_CTRL_C],
                silence_logs=logging.CRITICAL,
            )
            client = distributed.Client(stack.enter_context(cluster), set_as_default=False)
        else:
            try:
                client = distributed.Client(
                    scheduler, timeout=CONNECT_TIMEOUT_S, set_as_default=False
                )
            except (OSError, ValueError) as error:
                raise InputError(
                    f"no Dask scheduler answers at {scheduler!r} ({error}); give the address that it printed"
                ) from None
        stack.callback(client.close)
        yield partial(_map, client)


def _map(client: Any, function: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[Any]:
    from concurrent.futures import CancelledError

    import cloudpickle
    from distributed import KilledWorker

    token = uuid.uuid4().hex
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        # A task and not scattered data, so that the scheduler can make it again when a worker is
        # lost.
        packed = client.submit(bytes, cloudpickle.dumps(function), key=f"function-{token}")

    def submit(item: Any) -> Any:
        # Wrapped, so that Dask does not search the item for tasks and keys.
        return client.submit(_call, __version__, token, packed, cloudpickle.dumps(item), pure=False)

    try:
        for result, messages in in_order(submit, items, _thread_counter(client)):
            for message in messages:
                warnings.warn(message, InputWarning, stacklevel=2)
            yield result
    except KilledWorker:
        raise ChildProcessError(
            "workers died again and again on the same work; give them more memory"
        ) from None
    except CancelledError:
        raise ConnectionError("the Dask scheduler was lost") from None


def _thread_counter(client: Any) -> Callable[[], int]:
    """A cluster grows as a batch system starts its jobs, so it is counted again every few seconds."""
    counted, count = time.monotonic(), sum(client.nthreads().values())
    if not count:
        warnings.warn(
            "the scheduler has no workers yet; waiting for some", InputWarning, stacklevel=2
        )

    def threads() -> int:
        nonlocal counted, count
        if time.monotonic() - counted > 5 and client.status == "running":
            counted, count = time.monotonic(), sum(client.nthreads().values())
        return max(count, 1)

    return threads


_functions: dict[str, Callable[[Any], Any]] = {}
"""On a worker: the last few functions that it was sent."""
_lock = threading.Lock()


def _call(version: str, token: str, function: bytes, item: bytes) -> tuple[Any, list[str]]:
    """On a worker: one item's result, and the warnings that its user should see."""
    if version != __version__:
        raise InputError(
            f"a worker has lumigrad {__version__} but this is {version}; install the same on all"
        )
    with _lock:
        if token not in _functions:
            if (
                "LUMIGRAD_CACHE" in os.environ
            ):  # A cluster's workers are not started by our command.
                use_cache()
            _functions[token] = pickle.loads(function)
            for stale in list(_functions)[:-4]:
                del _functions[stale]
        loaded = _functions[token]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", InputWarning)
        result = loaded(pickle.loads(item))
    return result, [
        str(warning.message) for warning in caught if issubclass(warning.category, InputWarning)
    ]
