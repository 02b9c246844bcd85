import itertools
import os
import platform
import socket
import subprocess
import sys
import threading
import time
import uuid
import warnings

import jax.numpy as jnp
import pytest

from lumigrad.batch import cluster
from lumigrad.batch.pool import Lazy, pool
from lumigrad.errors import InputError, InputWarning
from lumigrad.threads import LOOK_AHEAD
from lumigrad.version import __version__


def test_threads_keep_the_order_and_read_only_a_little_ahead():
    source, together = itertools.count(), threading.Barrier(2, timeout=30)

    def work(number):
        if number < 2:
            together.wait()
        time.sleep(0.01 * (number % 2 == 0))
        return number

    with pool(threads=2) as map_:
        assert list(itertools.islice(map_(work, source), 10)) == list(range(10))
    assert next(source) <= 10 + 2 * LOOK_AHEAD


def test_two_workers_after_jax_has_run_equal_serial_and_build_their_state_once(tmp_path):
    pytest.importorskip("distributed")

    main = os.getpid()

    def build():
        state, lock = uuid.uuid4(), threading.Lock()

        def work(number):
            (tmp_path / str(os.getpid())).touch()
            deadline = time.monotonic() + 120
            while os.getpid() != main and len(list(tmp_path.iterdir())) < 3 and time.monotonic() < deadline:
                time.sleep(0.05)  # Until the other worker has been given work too.
            with lock:  # No lock can be pickled.
                return float(jnp.sin(number)), os.getpid(), state

        return work

    def complain(number):
        if number:
            raise InputError("bad item")
        warnings.warn("odd item", InputWarning, stacklevel=1)

    work = Lazy(build)
    serial = [work(number)[0] for number in range(30)]
    with pool(workers=2) as map_:
        values, processes, states = zip(*map_(work, range(30)), strict=True)
        with pytest.warns(InputWarning, match="odd item"), pytest.raises(InputError, match="bad item"):
            list(map_(complain, range(2)))
    assert list(values) == serial
    assert len(set(processes) - {main}) == len(set(states)) == 2


def test_joining_a_scheduler_leaves_it_running():
    distributed = pytest.importorskip("distributed")
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp://"}
    with distributed.LocalCluster(n_workers=1, threads_per_worker=1, processes=False, **local) as running:
        for _ in range(2):
            with pool(scheduler=running.scheduler_address) as map_:
                assert list(map_(len, [(abs, -1), "abc"])) == [2, 3]  # Dask would take the first for a task.


def test_a_worker_with_other_source_code_refuses_the_work():
    with pytest.raises(InputError, match="install the same on all"):
        cluster._call(__version__, "token", b"", b"")


def test_refusals(monkeypatch):
    pytest.importorskip("distributed")
    with pytest.raises(InputError, match="only one"), pool(2, ""):
        pass
    with pytest.raises(InputError, match="more than the limit"), pool(10**6):
        pass
    monkeypatch.setattr(cluster, "CONNECT_TIMEOUT_S", 0.3)
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{silent.getsockname()[1]}"
        with pytest.raises(InputError, match="no Dask scheduler answers"), pool(scheduler=address):
            pass


def test_when_all_workers_go_the_map_waits_for_new_ones_but_not_for_ever(monkeypatch):
    distributed = pytest.importorskip("distributed")
    monkeypatch.setattr(cluster, "RECOUNT_INTERVAL_S", 0.05)
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp://"}
    with distributed.LocalCluster(n_workers=1, threads_per_worker=1, processes=False, **local) as running:

        def expiring(replaced):
            yield -1
            running.scale(0)
            while running.scheduler.workers:
                time.sleep(0.02)
            if replaced:
                threading.Timer(0.5, running.scale, [1]).start()
            yield -2

        with pool(scheduler=running.scheduler_address) as map_:
            with pytest.warns(InputWarning, match="all workers have gone; waiting up to 600 s"):
                assert list(map_(abs, expiring(replaced=True))) == [1, 2]
            monkeypatch.setenv(cluster.WAIT_VARIABLE, "0.2")
            with pytest.warns(InputWarning), pytest.raises(ConnectionError, match=r"none came within 0\.2 s"):
                list(map_(abs, expiring(replaced=False)))


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="only the GNU C library trims")
def test_a_worker_that_dask_started_does_not_page_its_buffers_in_at_every_call():
    script = """
import pickle, resource
from lumigrad.batch.cluster import _loaded
def faults():
    before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
    for _ in range(50):
        b"x" * (1 << 20)
    return resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before
trimmed = faults()
_loaded("token", pickle.dumps(abs))
assert faults() < trimmed / 10
"""
    subprocess.run([sys.executable, "-c", script], env=os.environ | {"MALLOC_TRIM_THRESHOLD_": "65536"}, check=True)
