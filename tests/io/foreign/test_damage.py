"""Broken and oversized files of each experiment's format are refused in one line."""

import fuzz_files
import made_files
import numpy as np
import pyarrow.parquet
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from made_wcsim import trigger, write_wcsim

import lumigrad as lg
from lumigrad.io import limits


@pytest.fixture(scope="module", params=made_files.MAKERS)
def made(request, tmp_path_factory):
    path = tmp_path_factory.mktemp("made") / request.param
    return made_files.MAKERS[request.param](path, compress=False)


@settings(max_examples=15, derandomize=True, deadline=None, database=None)
@given(seed=st.integers(0, 2**32))
def test_random_damage_is_read_or_refused(made, seed):
    path = made.path.with_stem("damaged")
    rng = np.random.default_rng(seed)
    path.write_bytes(fuzz_files.damage(made.path.read_bytes(), fuzz_files.payload(made.path), rng))
    assert fuzz_files.outcome(path, made.detector) in ("read", "refused")


@pytest.mark.parametrize("share", [0.01, 0.5, 0.999])
def test_a_cut_off_file_is_refused(made, share):
    content = made.path.read_bytes()
    path = made.path.with_stem("short")
    path.write_bytes(content[: int(share * len(content))])
    with pytest.raises(lg.InputError, match="cut short or damaged"):
        lg.read_events(path)


def test_an_event_with_too_many_hits_is_refused(made, monkeypatch):
    monkeypatch.setattr(limits, "HITS_PER_EVENT", limits.HITS_PER_EVENT._replace(most=19))
    with lg.read_events(made.path, detector=made.detector) as events, pytest.raises(lg.InputError, match="20 hits"):
        events.hits(0)


def test_bombs_are_refused_before_they_are_unpacked(tmp_path):
    zeros = pyarrow.array([np.zeros(2_000_000)])
    names = ["sensor_pos_x", "sensor_pos_y", "sensor_pos_z", "t"]
    photons = pyarrow.StructArray.from_arrays([zeros] * 4, names)
    pyarrow.parquet.write_table(pyarrow.table({"photons": photons}), tmp_path / "bomb.parquet")
    padded = trigger(0, [], [], [], fTriggerInfo=np.zeros(2_000_000))
    write_wcsim(tmp_path / "bomb.root", {"fWCNumPMT": 1}, [{"wcsimrootevent": [padded]}])
    for path in tmp_path.iterdir():
        with lg.read_events(path) as events, pytest.raises(lg.InputError, match="limit of 200"):
            events.hits(0)
