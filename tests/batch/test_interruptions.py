"""Real processes are killed in mid-run, and the output is whole in the end."""

import os
import resource
import signal
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import pytest

WHOLE = [number**2 for number in range(60)]


class Run:
    def __init__(self, folder):
        self.output, self.hold, self.journal = (folder / f"out{suffix}" for suffix in ("", ".hold", ".partial"))
        self.processes = []

    def start(self, *arguments):
        command = [sys.executable, Path(__file__).with_name("cheap_job.py"), "squares", self.output, *arguments]
        # A shell that runs the tests in the background makes them ignore Ctrl-C, and children would inherit that.
        usual = signal.signal(signal.SIGINT, signal.default_int_handler)
        self.processes.append(subprocess.Popen(command, stderr=subprocess.PIPE, text=True, start_new_session=True))
        signal.signal(signal.SIGINT, usual)
        return self.processes[-1]

    def held(self, workers):
        """Start a run, and wait until it has saved some results and is stuck on a later one."""
        self.hold.touch()
        process, deadline = self.start(workers), time.monotonic() + 120
        while not (self.hold.read_text() and self.journal.stat().st_size > 2000):
            assert process.poll() is None and time.monotonic() < deadline
            time.sleep(0.02)
        return process

    def finish(self, process):
        self.hold.unlink(missing_ok=True)
        _, messages = process.communicate(timeout=120)  # The pipe closes only when the workers have gone too.
        return process.returncode, messages

    def assert_resumes(self):
        assert not self.output.exists()
        assert self.finish(self.start("0", "--resume")) == (0, "")
        assert list(map(int, self.output.read_text().split())) == WHOLE and not self.journal.exists()


@pytest.fixture
def run(tmp_path):
    run = Run(tmp_path)
    yield run
    for process in run.processes:
        if process.poll() is None:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)


def test_a_killed_worker_loses_nothing(run):
    pytest.importorskip("distributed")
    process = run.held("2")
    worker = int(run.hold.read_text())
    assert worker != process.pid
    os.kill(worker, signal.SIGKILL)
    assert run.finish(process)[0] == 0
    assert list(map(int, run.output.read_text().split())) == WHOLE


def test_a_killed_main_process_leaves_no_workers_and_resumes(run):
    pytest.importorskip("distributed")
    process = run.held("2")
    process.kill()
    assert run.finish(process)[0] == -signal.SIGKILL
    run.assert_resumes()


@pytest.mark.parametrize(("stop", "workers"), [(signal.SIGINT, "0"), (signal.SIGTERM, "0"), (signal.SIGINT, "1")])
def test_ctrl_c_says_how_to_resume(run, stop, workers):
    pytest.importorskip("distributed")
    process = run.held(workers)
    os.killpg(process.pid, stop)
    status, messages = run.finish(process)
    assert status == 1 and messages.count("\n") == 1 and "interrupted" in messages and "--resume" in messages, messages
    run.assert_resumes()


@pytest.mark.skipif(not hasattr(resource, "prlimit"), reason="needs Linux's prlimit")
def test_a_full_disk_says_how_to_resume(run):
    process = run.held("0")
    resource.prlimit(process.pid, resource.RLIMIT_FSIZE, (4000, 4000))
    status, messages = run.finish(process)
    assert status == 1 and messages.count("\n") == 1 and "disk is full" in messages and "--resume" in messages
    run.assert_resumes()


def test_a_second_run_is_kept_out(run):
    first = run.held("0")
    second = run.start("0", "--resume")
    assert "another run is writing it" in second.communicate(timeout=60)[1] and second.returncode == 2
    assert run.finish(first)[0] == 0
    assert list(map(int, run.output.read_text().split())) == WHOLE
