import subprocess
import sys
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from lumigrad.geometry.vector import Vec, stored
from lumigrad.programs import program
from lumigrad.sensors.response import Response


@pytest.fixture(autouse=True)
def own_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("LUMIGRAD_CACHE", str(tmp_path))


def as_in_a_new_run(traces):
    @program
    def scaled(vector, response):
        traces.append(1)
        return {"vector": stored(vector * response.transit_spread_ns) * response.window_ns[1], "none": None}

    return scaled


def test_a_later_run_traces_only_what_is_new_or_damaged(tmp_path):
    traces, vector = [], Vec.of(np.ones((2, 3)))

    def run(vector, response):
        return as_in_a_new_run(traces)(vector, response)["vector"].x.tolist()

    assert run(vector, Response(2.0, window_ns=(0, 10))) == [20, 20]
    assert (run(vector, Response(3.0, window_ns=(0, 10))), len(traces)) == ([30, 30], 1)
    assert (run(vector, Response(3.0, window_ns=(0, 20))), len(traces)) == ([60, 60], 2)
    assert (run(vector[:1], Response(3.0, window_ns=(0, 20))), len(traces)) == ([60], 3)
    for path in tmp_path.rglob("*.npz"):
        path.write_bytes(path.read_bytes()[:100])
    assert (run(vector, Response(3.0, window_ns=(0, 10))), len(traces)) == ([30, 30], 4)


class Edited(Response):
    pass


class Pair(NamedTuple):
    transit_spread_ns: float
    window_ns: tuple


@pytest.mark.parametrize("response", [Edited(2.0), Pair(2.0, (0.0, 950.0))])
def test_a_class_of_the_users_is_traced_in_every_run(response):
    traces = []
    for _ in range(2):
        assert as_in_a_new_run(traces)(Vec.of([1, 1, 1]), response)["vector"].x == 1900
    assert len(traces) == 2


def test_a_program_is_differentiable_and_follows_the_precision():
    scaled, response = as_in_a_new_run([]), Response(2.0, window_ns=(0, 10))
    scaled(Vec.of([1, 2, 3]), response)
    slope = eqx.filter_jit(eqx.filter_grad(lambda response: scaled(Vec.of([1, 2, 3]), response)["vector"].z))
    assert slope(response).transit_spread_ns == 30
    with jax.enable_x64():
        assert scaled(Vec.of([1, 2, 3]), response)["vector"].x.dtype == jnp.float64


def test_another_process_finds_the_trace_of_a_detector():
    script = """
import lumigrad as lg
from lumigrad.programs import program
program(lambda detector: print("traced") or detector.wall.reflectivity)(lg.preset("sk-like", geometry={"sensors": 60}))
"""
    runs = [subprocess.run([sys.executable, "-c", script], capture_output=True, check=True) for _ in range(2)]
    assert [run.stdout.split() for run in runs] == [[b"traced"], []]
