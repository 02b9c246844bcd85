"""How many threads a command works on."""

import os

import jax

from lumigrad.errors import InputError
from lumigrad.io import limits
from lumigrad.threads import usable_cores


def use_threads(threads: int | None = None) -> int:
    """The number of threads to work on, which is one for each usable core unless it is given.

    XLA's own threads are held to that number too, if JAX has not computed anything yet, and each
    of ours runs its own programs rather than waiting for one of those.
    """
    jax.config.update("jax_cpu_enable_async_dispatch", False)
    if threads is None:
        threads = usable_cores()
        os.environ.setdefault("PJRT_NPROC", str(threads))
        return threads
    if threads < 1:
        raise InputError(f"cannot work on {threads} threads; ask for at least 1")
    limits.THREADS.check(threads)
    os.environ["PJRT_NPROC"] = str(min(threads, usable_cores()))
    return threads
