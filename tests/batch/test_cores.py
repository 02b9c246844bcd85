import os

import pytest

from lumigrad import threads
from lumigrad.batch import cores
from lumigrad.errors import InputError

QUOTA_1 = {"cpu,cpuacct/cpu.cfs_period_us": "100000\n"}


@pytest.mark.parametrize(
    ("membership", "files", "expected"),
    [
        ("0::/", {"cpu.max": "250000 100000\n"}, 3),
        ("0::/job/step", {"job/cpu.max": "50000 100000\n", "job/step/cpu.max": "max 100000\n"}, 1),
        ("0::/", {"cpu.max": "9900000 100000\n"}, 64),
        ("3:memory:/a\n2:cpu,cpuacct:/docker/a", QUOTA_1 | {"cpu,cpuacct/cpu.cfs_quota_us": "400000\n"}, 4),
        ("2:cpu,cpuacct:/", QUOTA_1 | {"cpu,cpuacct/cpu.cfs_quota_us": "-1\n"}, 64),
        (None, {}, 64),
    ],
)
def test_a_cpu_quota_limits_the_cores(tmp_path, monkeypatch, membership, files, expected):
    for name, text in (files | ({"membership": membership} if membership else {})).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(threads, "_MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(threads, "_CONTROL_GROUPS", tmp_path)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    assert threads.usable_cores() == expected


def test_the_threads_that_are_asked_for_also_limit_xla(monkeypatch):
    monkeypatch.setattr(os, "environ", {})
    monkeypatch.setattr(cores, "usable_cores", lambda: 8)
    assert (cores.use_threads(), os.environ["PJRT_NPROC"]) == (8, "8")
    assert (cores.use_threads(3), os.environ["PJRT_NPROC"]) == (3, "3")
    for count in (0, 10**6):
        with pytest.raises(InputError, match="threads"):
            cores.use_threads(count)
