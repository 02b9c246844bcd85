import os
import shutil
import subprocess
import sys
import zlib
from pathlib import Path

import cramjam
import numpy as np
import pytest

from lumigrad import cache
from lumigrad.cache import remembered


def test_tables_are_made_once_and_again_if_damaged_or_deleted(tmp_path, monkeypatch):
    monkeypatch.setenv("LUMIGRAD_CACHE", str(tmp_path / "cache"))
    made = []

    def table(size):
        def make():
            made.append(size)
            return {"values": np.arange(size)}

        return remembered("table", [size], make)["values"].tolist()

    assert (table(2), table(2), table(3), made) == ([0, 1], [0, 1], [0, 1, 2], [2, 3])
    for path in tmp_path.rglob("*.npz"):
        path.write_bytes(path.read_bytes()[:40])
    assert (table(2), made) == ([0, 1], [2, 3, 2])
    shutil.rmtree(tmp_path / "cache")
    assert (table(2), made) == ([0, 1], [2, 3, 2, 2])


def test_inputs_with_the_same_bytes_but_another_shape_type_or_division_get_their_own_tables(tmp_path, monkeypatch):
    monkeypatch.setenv("LUMIGRAD_CACHE", str(tmp_path))
    zeros = [[np.zeros(6)], [np.zeros((2, 3))], [np.zeros((3, 2))], [np.zeros(6, int)], [np.zeros(12, np.float32)]]
    cases = [*zeros, [b"a|b"], [b"a", b"b"]]
    for place, inputs in enumerate(cases):
        assert remembered("table", inputs, lambda place=place: {"place": np.array(place)})["place"] == place
    with pytest.raises(TypeError, match="texts, numbers and arrays"):
        remembered("table", [{"size": 1}], dict)


def test_a_change_anywhere_in_the_package_remakes_a_table_but_a_move_does_not(tmp_path):
    package = shutil.copytree(Path(cache.__file__).parent, tmp_path / "a" / "lumigrad")
    script = tmp_path / "caller.py"
    script.write_text("from lumigrad.cache import remembered\nremembered('table', [1], lambda: print('made') or {})\n")

    def is_made():
        environment = os.environ | {"PYTHONPATH": str(package.parent), "LUMIGRAD_CACHE": str(tmp_path / "cache")}
        return (
            b"made" in subprocess.run([sys.executable, script], env=environment, capture_output=True, check=True).stdout
        )

    assert is_made()
    package = package.parent.rename(tmp_path / "b") / "lumigrad"
    assert not is_made()
    for changed in (package / "optics" / "medium.py", package / "emission" / "data" / "mu.npz"):
        changed.write_bytes(changed.read_bytes() + b"#")
        assert is_made()


@pytest.fixture
def fresh_process(monkeypatch):
    """The environment of a command that has not yet imported JAX."""
    monkeypatch.setattr(os, "environ", {})
    monkeypatch.delitem(sys.modules, "jax", raising=False)
    return os.environ


def test_compiled_code_that_was_cut_short_is_made_again(tmp_path):
    script = "import lumigrad; lumigrad.use_cache(); import jax; assert jax.jit(lambda x: x + 1)(1) == 2"

    def run():
        subprocess.run([sys.executable, "-c", script], env=os.environ | {"LUMIGRAD_CACHE": str(tmp_path)}, check=True)

    run()
    (entry,) = tmp_path.glob("compiled/*lambda*-cache")
    entry.write_bytes(entry.read_bytes()[:100])
    run()
    assert cache._unpacks(entry.read_bytes())


def test_only_damaged_code_is_dropped(tmp_path, fresh_process):
    cache.use_cache(tmp_path)
    for name, whole in {"zlib": zlib.compress(bytes(999)), "zstd": bytes(cramjam.zstd.compress(bytes(999)))}.items():
        for size in (0, 9, None):
            (tmp_path / "compiled" / f"{name}-{size}-cache").write_bytes(whole[:size])
    cache.use_cache(tmp_path)
    assert {path.name for path in tmp_path.glob("compiled/*-cache")} == {"zlib-None-cache", "zstd-None-cache"}


def test_with_no_home_there_is_no_cache(fresh_process, monkeypatch):
    monkeypatch.setattr(os.path, "expanduser", lambda path: path)  # As for a user whom the system does not know.
    cache.use_cache()
    assert (fresh_process["LUMIGRAD_CACHE"], fresh_process["JAX_COMPILATION_CACHE_DIR"]) == ("off", "")


def test_the_users_own_jax_cache_is_kept_but_ours_can_be_moved(tmp_path, fresh_process):
    cache.use_cache(tmp_path / "first")
    cache.use_cache(tmp_path / "second")
    assert fresh_process["JAX_COMPILATION_CACHE_DIR"] == str(tmp_path / "second" / "compiled")
    assert (tmp_path / "second").stat().st_mode & 0o077 == 0
    fresh_process["JAX_COMPILATION_CACHE_DIR"] = "own"
    cache.use_cache(tmp_path / "third")
    assert fresh_process["JAX_COMPILATION_CACHE_DIR"] == "own"
    assert fresh_process["LUMIGRAD_CACHE"] == str(tmp_path / "third")
