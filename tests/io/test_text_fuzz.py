"""Damaged text gives a result or a one-line InputError, and nothing else."""

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from lumigrad.errors import InputError
from lumigrad.io.events.formats import read_events
from lumigrad.io.results.track_tables import read_fits, read_truth
from lumigrad.io.tables.toml import read_toml
from lumigrad.studies.resolution import evaluate

TRACKS = "particle,energy_mev,x_m,y_m,z_m,dir_x,dir_y,dir_z,t0_ns"
READERS = {
    "hits": (lambda path: list(read_events(path)), "event,sensor,charge_pe,time_ns\n1,5,1.5,9.25\n0,7,2,-3e1\n"),
    "spaced hits": (lambda path: list(read_events(path)), "Run 5\n# a\nevent pmt q t [us]\n0 5 1,5 9\n0 7 2 3\n"),
    "truth": (read_truth, f"event,track,{TRACKS}\n0,0,mu,500,1,2,3,0,0,1,4.5\n0,1,e,20,1,2,3,1,0,0,4.5\n"),
    "fits": (
        lambda path: evaluate(fits := read_fits(path), {n: [t.particle for t in f.tracks] for n, f in fits.items()}),
        f"event,status,{TRACKS},contained\n0,ok,mu,500,1,2,3,0,0,1,4.5,True\n1,few_hits,,,,,,,,,,False\n",
    ),
    "toml": (read_toml, 'base = "box"\n[medium]\nmie_m = inf # off\n[[run]]\nat = [1.5, -2, {a = 3e2}]\n'),
}
SCRAPS = [*",;\t |\"'#.-+e[]{}()=\\\n\r\0_09", "nan", "inf", "1e999", "1e-320", "9" * 30, "1,234", "µ", "²", "\u2028"]
edits = st.lists(
    st.tuples(
        st.integers(0, 140), st.integers(0, 6), st.sampled_from([b"", *map(str.encode, SCRAPS)]) | st.binary(max_size=3)
    ),
    min_size=1,
    max_size=4,
)


@pytest.mark.filterwarnings("ignore::lumigrad.errors.InputWarning", "error::RuntimeWarning")
@pytest.mark.parametrize("name", READERS)
@settings(max_examples=250, derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck))
@given(edits=edits)
def test_damaged_text(tmp_path, name, edits):
    read, text = READERS[name]
    content = bytearray(text.encode())
    for place, length, scrap in edits:
        start = place % (len(content) + 1)
        content[start : start + length] = scrap
    (tmp_path / "file").write_bytes(content)
    try:
        read(tmp_path / "file")
    except InputError as error:
        assert len(str(error).splitlines()) == 1
