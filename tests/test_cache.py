import os
import shutil
import subprocess
import sys
from pathlib import Path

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
