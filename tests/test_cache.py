import shutil

import numpy as np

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
