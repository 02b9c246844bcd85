"""A table reads the same however it was saved, or is refused with its place."""

import gzip

import numpy as np
import pytest
import uproot

from lumigrad.errors import InputError, InputWarning
from lumigrad.io.tables.table import read_chunks, read_table, write_table
from lumigrad.io.tables.text import read_lines

CLEAN = "sensor,x_m,note\n0,1.5,a\n1,-2.25,b\n2,1234.5,c\n"
X = [1.5, -2.25, 1234.5]


@pytest.fixture
def saved(tmp_path):
    def save(content, encoding="utf-8"):
        path = tmp_path / "table.dat"
        path.write_bytes(content if isinstance(content, bytes) else content.encode(encoding))
        return path

    return save


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-le", "utf-32-be", "cp1252"]
)
def test_encodings_and_line_endings(saved, encoding, ending):
    lines = ["time [µs]", "", "Čerenkov" if "utf" in encoding else "Müller €"]
    assert read_lines(saved(ending.join(lines) + ending, encoding)) == lines


@pytest.mark.parametrize(
    "text",
    [
        CLEAN,
        CLEAN.rstrip(),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", "   "),
        CLEAN.replace(",", " , "),
        CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.replace(",", " ").replace(".", ","),
        "sep=;\n" + CLEAN.replace(",", ";"),
        CLEAN.replace("\n", ",,\n"),
        CLEAN.replace("\n", "\n\n,,\n# remark, with 2 commas, here\n"),
        "Survey of 2024\n\n" + CLEAN,
        "Survey,,\nMade in,2024,\n" + CLEAN,
        "A long title with very many words\n" + CLEAN.replace(",", " "),
        "# " + CLEAN.replace(",", " "),
        CLEAN.replace("sensor,x_m", " Sensor ,X (M)"),
        CLEAN.replace("-", "\u2212"),
        CLEAN.replace("1234.5", '"1,234.5"'),
        CLEAN.replace(",b", ',"two\nlines, and ""quotes"""'),
        "sensor;x_m\n0;1,5\n1;-2,250\n2;1.234,5\n",
        "sensor x [cm]\n0 150\n1 -225 # moved\n2 1.2345D5\n",
        CLEAN.replace("note\n", "note\n-,-,-\n"),
        "sensor,x\n-,mm\n0,1500\n1,-2250\n2,1234500\n",
        ",sensor,x_m\n7,0.0,1.5\n8,1.0,-2.25\n9,2.0,1234.5\n",
        "x_m,sensor,pos_x\n1.5,0,9\n-2.25,1,9\n1234.5,2,9\n",
    ],
)
def test_ways_of_writing_one_table(saved, text):
    table = read_table(saved(text))
    assert table.column("sensor").integers().tolist() == [0, 1, 2]
    assert table.column("x", "pos_x").in_unit("m") == pytest.approx(X, rel=1e-15)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CLEAN.replace("-2.25", "abc"), r"line 3, column 'x_m': 'abc' is not a number"),
        (CLEAN.replace("-2.25", "1_0"), r"'1_0' is not a number"),
        (CLEAN.replace("-2.25", ""), r"line 3, column 'x_m': '' is not a finite"),
        (CLEAN.replace("1,-2", "1.5,-2"), r"line 3, column 'sensor': '1.5' is not a whole"),
        (CLEAN.replace("1,-2", "#N/A,-2"), r"line 3, column 'sensor'"),
        (CLEAN.replace("0,1.5", "O,1.5"), r"line 2, column 'sensor': 'O'"),
        (CLEAN.replace("0,1.5,a", "0,1,5,a"), r"line 2: expected 3 values but found 4"),
        (CLEAN[:-6], r"line 4: expected 3 values but found 2"),
        (CLEAN.replace(",b", ',"b'), r"line 3: a quote is never closed"),
        (CLEAN + CLEAN, r"line 5, column 'sensor'"),
        ("sensor;x\n0;1,234\n", r"line 2, column 'x': '1,234' could be 1.234 or 1234"),
        ("sensor;x\n1.000;1,5\n", r"'1.000' could be 1 or 1000"),
        ('sensor,x\n0,1.5\n1,"1,234"\n', r"could be 1.234 or 1234"),
        ("sensor,x_m,X (cm)\n0,1,100\n", r"'x_m' and 'X \(cm\)' could both be x"),
        ("sensor,x [furlong]\n0,1\n", r"unknown unit 'furlong'"),
        ("sensor,y\n0,1\n", r"no column 'x' among 'sensor', 'y'"),
        ("0,1\n1,2\n", r"there is no header"),
        ("\n\n", r"there is no table"),
        (b"a,b\n1,2\x00\x00\x01", r"binary data"),
        (CLEAN.encode("utf-16")[:-1], r"UTF-16 text is damaged"),
        (gzip.compress(b"PAR1" + bytes(9), mtime=0), r"Parquet format; unpack it"),
    ],
)
def test_refusals_name_the_place(saved, text, message):
    with pytest.raises(InputError, match=rf"table\.dat.*{message}"):
        table = read_table(saved(text))
        table.column("sensor").integers()
        table.column("x").in_unit("m")


def test_a_table_without_a_header_goes_by_place(saved):
    with pytest.warns(InputWarning, match="line 2: 'Tube positions' was skipped as a title"):
        table = read_table(saved("# in mm\nTube positions\n0 1 2\n3 4 5\n"))
    assert not table.has_header and table.notes == ["in mm", "Tube positions"]
    assert table.column("x", named="2").in_unit("m", "mm").tolist() == [0.001, 0.004]


def test_names_may_be_numbers(saved):
    assert read_table(saved("sensor,405,445\n0,7,8\n1,9,10\n")).column("445").numbers().tolist() == [8, 10]


def test_a_given_unit_may_not_contradict_the_name(saved):
    with pytest.raises(InputError, match="the name says m but the unit was given as cm"):
        read_table(saved(CLEAN)).column("x").in_unit("m", "cm")


@pytest.mark.parametrize("kind", ["csv", "parquet", "tree", "rntuple"])
def test_every_digit_survives_in_every_format_whatever_the_name(tmp_path, kind):
    columns = {"n": np.arange(5), "t": np.array([8_330_867_200.123456, 1 / 3, np.nan, -np.inf, 1e-300])}
    path = tmp_path / f"table.{kind}"
    if kind in ("csv", "parquet"):
        write_table(path, columns)
    else:
        with uproot.recreate(path) as file:
            (file.mktree if kind == "tree" else file.mkrntuple)("table", columns)
    chunks = list(read_chunks(path.rename(tmp_path / "renamed.txt"), 2))
    assert [len(chunk) for chunk in chunks] == [2, 2, 1]
    for name, values in columns.items():
        np.testing.assert_array_equal(np.concatenate([c.column(name).numbers(finite=False) for c in chunks]), values)


def test_a_failed_write_leaves_the_old_file(tmp_path):
    path = tmp_path / "table.csv"
    path.write_text("old")
    with pytest.raises(ValueError, match="shorter"):
        write_table(path, {"a": [1, 2], "b": [1]})
    assert list(tmp_path.iterdir()) == [path] and path.read_text() == "old"


def test_missing_files_and_folders(tmp_path):
    with pytest.raises(InputError, match="no such file"):
        read_table(tmp_path / "absent.csv")
    with pytest.raises(InputError, match="this is a folder"):
        read_table(tmp_path)


def test_case_alone_does_not_confuse_names_that_differ_in_punctuation(tmp_path):
    (tmp_path / "counts.csv").write_text("SENSOR,Z-1,Z1\n0,5,7\n")
    table = read_table(tmp_path / "counts.csv")
    assert [table.column(name).integers()[0] for name in ("z-1", "z1")] == [5, 7]
