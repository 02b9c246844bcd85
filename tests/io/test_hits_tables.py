"""The same three events, saved in every way that experiments keep tables, read as the same hits."""

import bz2
import gzip
import lzma
import sqlite3
import warnings
import zipfile
from contextlib import closing

import awkward as ak
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import uproot
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from lumigrad.errors import InputError, InputWarning
from lumigrad.io import limits
from lumigrad.io.events import hit_rows, sorted_hits
from lumigrad.io.events.formats import read_events
from lumigrad.io.tables.table import write_table

pytestmark = pytest.mark.filterwarnings("error::lumigrad.errors.InputWarning")
COUNTS = [3, 1, 4]
HITS = {
    "sensor": np.array([0, 2, 5, 2, 0, 1, 2, 7]),
    "charge_pe": np.array([1.5, 2.25, 0.5, 3.0, 1.0, 4.5, 0.75, 9.0]),
    "time_ns": np.array([20.0, 17.0, 9.0, 3.0, 41.0, 7.0, 5.0, 66.0]),
}
FLAT = {"event": np.repeat([0, 1, 2], COUNTS), **HITS}
LISTS = {name: ak.unflatten(values, COUNTS) for name, values in HITS.items()}
EPOCH_NS = 1_700_000_000_999_999_990


@pytest.fixture(autouse=True)
def small_blocks(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(hit_rows, "_CHUNK", 3)
    monkeypatch.setattr(sorted_hits, "BLOCK", 3)


def text(columns, separator=","):
    rows = [columns, *zip(*columns.values(), strict=True)]
    return "".join(separator.join(map(str, row)) + "\n" for row in rows)


def saved(content):
    with open("hits", "wb") as file:
        file.write(content if isinstance(content, bytes) else content.encode())
    return "hits"


def parquet(columns):
    pq.write_table(pa.table(columns), "hits")
    return "hits"


def awkward_parquet(columns):
    ak.to_parquet(ak.Array(columns), "hits")
    return "hits"


def tree(columns, kind="mktree"):
    with uproot.recreate("hits.root") as file:
        getattr(file, kind)("events", columns)
        file.mktree("settings", {"version": np.arange(1)})
    return "hits.root"


def ntuple(columns):
    return tree(columns, "mkrntuple")


def database(columns):
    with closing(sqlite3.connect("hits.db")) as connection, connection:
        connection.execute("CREATE TABLE notes (word)")
        connection.execute(f'CREATE TABLE "my hits" ({", ".join(columns)})')
        rows = zip(*(np.asarray(values).tolist() for values in columns.values()), strict=True)
        connection.executemany(f'INSERT INTO "my hits" VALUES ({", ".join("?" * len(columns))})', rows)
    return "hits.db"


def zipped(content):
    with zipfile.ZipFile("packed.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("run/hits.csv", content)
        archive.writestr("__MACOSX/run/._hits.csv", "x")
    with open("packed.zip", "rb") as file:
        return file.read()


PACKERS = {
    "gzip": gzip.compress,
    "bzip2": bz2.compress,
    "xz": lzma.compress,
    "zstd": lambda content: pa.compress(content, "zstd", asbytes=True),
    "zip": zipped,
}
WRITERS = [lambda columns: saved(text(columns)), parquet, tree, database]


def identities_if_same(path, **options):
    """The identities of a file's events, after checking that these have the hits of `HITS`."""
    with read_events(path, **options) as events:
        for name, expected in LISTS.items():
            assert [getattr(event.hits, name).tolist() for event in events] == expected.tolist()
        return [event.identity for event in events]


@pytest.mark.parametrize("packing", PACKERS)
def test_compressed_text_is_read_and_a_cut_or_a_bomb_is_refused(packing):
    packed = PACKERS[packing](text(FLAT).encode("utf-16"))
    identities_if_same(saved(packed))
    with pytest.raises(InputError, match=f"this {packing} file is cut short"):
        read_events(saved(packed[:-9]))
    with pytest.raises(InputError, match="unpacks to more than the limit of 200 times"):
        read_events(saved(PACKERS[packing](b"\n" * (9 << 20))))


@pytest.mark.parametrize("write", [awkward_parquet, tree, ntuple])
@pytest.mark.parametrize("as_records", [False, True])
def test_a_row_for_each_event_with_lists_of_hits(write, as_records):
    hits = {"hits": ak.zip(LISTS)} if as_records else LISTS
    others = {"run": np.array([7, 7, 3]), "evt": np.array([50, 40, 50]), "true_t": ak.Array([[1.0], [], [2.0, 3.0]])}
    found = identities_if_same(write(others | hits))
    assert [(one.run, one.event_id) for one in found] == [(7, 50), (7, 40), (3, 50)]


def test_lists_need_no_event_column_and_may_be_empty_or_missing():
    lists = {name: [values[0], [], None, values[2]] for name, values in ak.to_list(LISTS).items()}
    with read_events(parquet(lists | {"time": [1, 2, 3, 4]})) as events:
        assert [(event.identity.event_id, len(event.hits)) for event in events] == [(0, 3), (1, 0), (2, 0), (3, 4)]
    lists["time_ns"][3] = [1.0]
    with pytest.raises(InputError, match="row 3: the lists 'sensor' and 'time_ns' differ in length"):
        read_events(parquet(lists))


def test_lists_of_a_fixed_length_end_at_their_count():
    padded = {name: np.asarray(ak.fill_none(ak.pad_none(one, 5), -1)) for name, one in LISTS.items()}
    identities_if_same(tree({"nhits": np.array(COUNTS), **padded}))


@pytest.mark.parametrize("write", WRITERS)
def test_runs_and_subevents_keep_events_apart_in_any_order(write):
    labels = {"RunID": [12, 12, 13], "event": [0, 0, 0], "sub_event": [0, 1, 0]}
    columns = {name: np.repeat(values, COUNTS) for name, values in labels.items()} | HITS
    order = np.random.default_rng(0).permutation(8)
    found = identities_if_same(write({name: values[order] for name, values in columns.items()}))
    assert [(one.run, one.event_id, one.subevent_id) for one in found] == [(12, 0, 0), (12, 0, 1), (13, 0, 0)]


def test_runs_that_are_words_keep_events_apart_too():
    with pytest.warns(InputWarning, match="'run' tells events apart"):
        identities_if_same(saved(text(FLAT | {"event": [5] * 8, "run": np.repeat(["b", "a", "c"], COUNTS)})))


@pytest.mark.parametrize("write", WRITERS)
@pytest.mark.parametrize("ids", [[1_000_017, 5_000_203, 5_000_950], [-1, 2**62, 2**62 + 1]])
def test_any_event_numbers(write, ids):
    found = identities_if_same(write(FLAT | {"event": np.repeat(ids, COUNTS)}))
    assert [one.event_id for one in found] == ids


def test_numbers_near_0_stay_positions_and_commands_skip_their_many_gaps():
    with pytest.warns(InputWarning, match="which the commands skip"):
        events = read_events(parquet(FLAT | {"event": np.repeat([100, 205, 307], COUNTS), "run": [4] * 8}))
    assert (len(events), events.select(), events.select(slice(101, 300))) == (308, [100, 205, 307], [205])
    assert (len(events[205].hits), events[205].identity.run, events[7].identity.event_id) == (1, 4, 7)


EPOCH_TIMES = EPOCH_NS + HITS["time_ns"].astype(int)


@pytest.mark.parametrize(
    ("write", "name", "times"),
    [
        *((write, "time_ns", EPOCH_TIMES) for write in WRITERS),
        (WRITERS[0], "time_s", [f"{one // 10**9}.{one % 10**9:09}" for one in EPOCH_TIMES]),
        (WRITERS[0], "time_ps", [f"{one}000" for one in EPOCH_TIMES]),
        (parquet, "time_ns", EPOCH_TIMES.astype("datetime64[ns]")),
    ],
)
def test_times_since_1970_keep_every_nanosecond(write, name, times):
    columns = {key: FLAT[key] for key in ("event", "sensor", "charge_pe")} | {name: times}
    with read_events(write(columns)) as events:
        found = [event.identity.time_origin_ns + int(one) for event in events for one in event.hits.time_ns]
    assert found == EPOCH_TIMES.tolist()


def test_such_times_that_were_rounded_before_they_were_saved_are_said():
    with pytest.warns(InputWarning, match="steps of 256 ns"):
        read_events(saved(text(FLAT | {"time_ns": EPOCH_TIMES.astype(float)})))


@pytest.mark.parametrize(("rows", "repeats"), [([*range(8)] * 2, 8), ([*range(8), 1, 1, 7], 3)])
def test_repeated_rows_are_counted_and_left_out(rows, repeats):
    with pytest.warns(InputWarning, match=f"{repeats} of its {len(rows)} hits repeat"):
        identities_if_same(parquet({name: values[rows] for name, values in FLAT.items()}))


def test_two_photons_at_one_time_are_no_repeat():
    with read_events(saved("event,sensor,q,t_ns\n0,1,1,5\n0,1,1,5\n0,2,1,5\n")) as events:
        assert len(events[0].hits) == 3


@pytest.mark.parametrize(
    ("header", "unit"),
    [
        ("event,sensor,charge_pC,time_ns", "pC"),
        ("event,sensor,chargeADC,time_ns", "ADC"),
        ("event,sensor,charge [fC],time_ns", "fC"),
        ("event,sensor,charge,time\n,,pC,ns", "pC"),
        ("evt,pmt,q,t\n-,-,(furlongs),(ns)", "furlongs"),
        ("event,sensor,charge,time\nindex,index,ADC counts,ns", "ADC"),
    ],
)
def test_a_charge_in_another_unit_is_refused_until_it_is_converted(header, unit):
    _, _, rows = text(FLAT | {"charge_pe": 4 * HITS["charge_pe"]}).partition("\n")
    with pytest.raises(InputError, match=f"the charge is in {unit}, not photoelectrons.*--unit charge="):
        read_events(saved(f"{header}\n{rows}"))
    identities_if_same("hits", units={"charge": "0.25pe"})


@pytest.mark.parametrize("group", ["string_id", "mPMT", "DU number"])
def test_sensors_that_count_within_their_group_are_refused(group):
    identities_if_same(saved(text(FLAT | {group: HITS["sensor"] // 3})))
    path = saved(text(FLAT | {group: HITS["sensor"] // 3, "sensor": HITS["sensor"] % 3}))
    with pytest.raises(InputError, match=f"split over the columns '{group}' and 'sensor'"):
        read_events(path)
    read_events(path, columns={"sensor": "sensor"}).close()


@pytest.mark.parametrize("separator", "\t,;|")
@pytest.mark.parametrize(
    ("title", "name", "cell"),
    [("", "gain 1 flag", 0), ("", "site", "hall 1 bay 2"), ("Run 5 of 12 in 2024\n", "note", "a b")],
)
def test_spaces_in_a_name_a_cell_or_a_title_do_not_outvote_the_separator(separator, title, name, cell):
    columns = {key.replace("_", " "): values for key, values in FLAT.items()} | {name: [cell] * 8}
    identities_if_same(saved(title + text(columns, separator)))


def test_tabs_and_spaces_that_both_align_numbers_both_separate_them():
    identities_if_same(saved(text(FLAT, " ").replace("\n0 ", "\n0\t").replace("\n2 ", "\n2\t").replace("t s", "t\ts")))


@pytest.mark.parametrize("write", [parquet, tree])
def test_a_binary_bomb_is_refused_before_it_is_read(write, monkeypatch):
    monkeypatch.setattr(limits, "HITS_PER_EVENT", limits.HITS_PER_EVENT._replace(most=1000))
    path = write({name: np.zeros(2_000_000, np.int8) for name in FLAT})
    with pytest.raises(InputError, match="unpacks to more than the limit"):
        read_events(path)


SAMPLES = {
    "lists in Parquet": lambda: awkward_parquet({"event": np.arange(3), "hits": ak.zip(LISTS)}),
    "lists in ROOT": lambda: tree(LISTS),
    "SQLite": lambda: database(FLAT),
    "runs": lambda: saved(text(FLAT | {"run": [1] * 8, "string": [0] * 8, "time_ns": EPOCH_TIMES})),
    **{name: lambda pack=pack: saved(pack(text(FLAT).encode())) for name, pack in PACKERS.items()},
}


@pytest.mark.parametrize("name", SAMPLES)
def test_damage_gives_events_or_one_line(name):
    with open(SAMPLES[name](), "rb") as file:
        sound = file.read()
    warnings.simplefilter("ignore", InputWarning)
    places = [place for place, byte in enumerate(sound) if byte]

    @settings(max_examples=25, derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck))
    @given(st.dictionaries(st.sampled_from(places), st.integers(0, 255), min_size=1, max_size=3))
    def check(edits):
        try:
            with read_events(saved(bytes(edits.get(place, byte) for place, byte in enumerate(sound)))) as events:
                assert all(event.identity.file == "hits" for event in events[:20])
        except InputError as error:
            assert len(str(error).splitlines()) == 1

    check()


def part(path, events, first=0):
    chosen = np.isin(FLAT["event"], events)
    columns = {name: values[chosen] for name, values in FLAT.items()}
    write_table(path, columns | {"event": columns["event"] - first})


def test_a_folder_is_read_in_natural_order_without_what_lies_beside_the_events(tmp_path):
    part("run/part-2.parquet", [0, 1])
    part("run/part-10.csv", [2])
    for name in ("_SUCCESS", "answers.json", ".part-2.crc"):
        (tmp_path / "run" / name).write_text("")
    found = identities_if_same("run")
    assert [(one.file[-6:], one.event_id) for one in found] == [("arquet", 0), ("arquet", 1), ("10.csv", 2)]
    (tmp_path / "run" / "truth.csv").write_text("event,energy\n0,5\n")
    with pytest.warns(InputWarning, match=r"found no events in truth\.csv"):
        identities_if_same("run")
    (tmp_path / "run" / "part-3.parquet").write_bytes(b"PAR1 cut")
    with pytest.raises(InputError, match=r"part-3\.parquet: this Parquet file is cut short"):
        read_events("run")


def test_files_that_each_count_from_0_are_not_merged_and_only_a_few_stay_open(tmp_path):
    for number in range(12):
        part(f"run={number // 3}/{number}.csv", [number % 3], first=number % 3)
    assert [one.event_id for one in identities_if_same(["run=0/0.csv", "run=0/1.csv", "run=0/2.csv"])] == [0, 0, 0]
    with read_events(tmp_path) as events:
        assert [len(events[number].hits) for number in (11, 0, 7, 3, 5, 10, 11)] == [4, 3, 1, 3, 4, 1, 4]
        assert len(events._open) < 6


def test_faults_of_several_inputs(tmp_path):
    part("a.csv", [0, 1])
    part("b.csv", [1, 2])
    with pytest.warns(InputWarning, match=r"it starts with event 1, with which a\.csv ends"):
        read_events(["a.csv", "b.csv"]).close()
    with pytest.raises(InputError, match="among the inputs twice"):
        read_events(["a.csv", tmp_path / "a.csv"])
    (tmp_path / "empty").mkdir()
    with pytest.raises(InputError, match="found no event file in this folder"):
        read_events("empty")


def test_no_damage_to_a_parquet_footer_aborts_the_process():
    """PyArrow does so, if it is asked carelessly about a column."""
    warnings.simplefilter("ignore", InputWarning)
    pq.write_table(pa.table(FLAT), "hits", row_group_size=4, store_schema=False)
    with open("hits", "rb") as file:
        sound = file.read()
    refused = 0
    for place in range(len(sound) - 8 - int.from_bytes(sound[-8:-4], "little"), len(sound) - 8):
        try:
            read_events(saved(sound[:place] + bytes([sound[place] ^ 2]) + sound[place + 1 :])).close()
        except InputError:
            refused += 1
    assert refused > 50
