"""Small files of each format, written here from its description, and then damaged at random."""

import io
import warnings

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from lumigrad.detector.summary import summarise
from lumigrad.errors import InputError
from lumigrad.geometry import patterns
from lumigrad.io.detectors.file import load_settings
from lumigrad.io.detectors.sensor_files import read_sensor_file
from lumigrad.io.tables.table import write_table

POSITION_M = np.array([[1.5, 0, 0.25], [0, -1.5, 0.5], [0, 0.5, 2]])

LABELLED = """Detector radius & height 43.28 313.87
Type 1 ID PMT number & size 2 25.40
Type 2 ID PMT number & size 1 4.00
OD PMT number & size 1 10.00
Centre offset 0.00 0.00 0.00
2 1 1 0 -150 50 0 1 0 1
1 0 1 150 0 25 -1 0 0 1
1 0 1 0 50 200 0 0 -1 6
1 0 1 0 0 300 0 0 1 5
"""
BARE_8 = """150 400 4 254.00
0 0 0
1 150 0 25 -1 0 0 1
2 170 0 25 1 0 0 3
3 0 -150 50 0 1 0 1
4 0 50 200 0 0 -1 0
"""
BARE_10 = "150 400 3 25.4\n0 0 0\n1 4 0 150 0 25 -1 0 0 1\n2 5 0 0 -150 50 0 1 0 1\n3 6 0 0 50 200 0 0 -1 0\n"
GEO = """### Metadata ###
Medium: ice
DOM Radius [cm]:\t16.5
### Modules ###
0 0.5 2 2 1
1.5\t0\t0.25\t1\t1
0 -1.5 0.5 1 2
"""
RATDB = """// Two tables, and one that is not about positions.
{ name: "OTHER", url: "http://a/b", nested: {x: [1]}, }
{
"name": "PMTINFO", index: "side", /* in
millimetres */
"x": [1500.0d, 0,], "y": [0, -1.5e3], z: [250., 500.0f], // the wall
"dir_x": [-2, 0], "dir_y": [0, 3], "dir_z": [0, 0],
}
{"name": "PMTINFO", "index": "top", "x": [0], "y": [500], "z": [2000], "dir_x": [0], "dir_y": [0], "dir_z": [-1]}
"""
TOML = """version = 1
base = "sk-like"
[geometry]
shape = "box"
size_m = [2, 3, 4]
sensors = 20
axes = [[0, 1, 0], [0, 0, 1], [1, 0, 0]]
[medium]
base = "wbls-1"
rayleigh_m = {wavelength_nm = [300, 400], factor = [1, 2]}
mie_m = inf
index = {wavelength_nm = [300, 400], value = [1.4, 1.3]}
scintillator.fast_ns = 3
[sensors]
efficiency = {sensor = [1, 2], value = [0.5, 1]}
masked = [3]
angular_response = [0, 1]
window_ns = [0, 10]
"""


def detx(version):
    """Three modules, each with two tubes that look down and one sideways, and a base."""
    lines = ["# made here", "7 4" if version == 1 else f"7 V{version}\n0.0 9e9\nUTM WGS84 33N 1.0 2.0 -3.0\n4"]
    looks = np.array([[0.6, 0, -0.8], [0, 0.6, -0.8], [1, 0, 0]])
    for module, centre_m in zip((801, 802, 803, 900), [*POSITION_M, [0, 0, -9]], strict=True):
        pose = f"{' '.join(map(str, centre_m))} 1 0 0 0 0.0 " * (version >= 4) + "0 " * (version == 5)
        lines += ["", f"{module} 1 {module % 100} {pose}{3 * (module < 900)}"]
        for look in looks[: 3 * (module < 900)]:
            lines.append(f" 5 {' '.join(map(str, [*(centre_m + 0.2 * look), *look]))} 0.0" + " 0" * (version >= 3))
    return "\n".join(lines) + "\n"


def npz(**arrays):
    np.savez(stream := io.BytesIO(), **arrays)
    return stream.getvalue()


# The content, and the numbers, the radii and the ignored numbers that it should give.
FILES = {
    "labelled geofile": (LABELLED, [0, 1, 2], [0.254, 0.254, 0.04], [3]),
    "8-column geofile": (BARE_8, [0, 2, 3], [0.254] * 3, [1]),
    "10-column geofile": (BARE_10, [0, 1, 2], [0.254] * 3, []),
    "geo": (GEO, [0, 1, 2], [0.165] * 3, []),
    "ratdb": (RATDB, [0, 1, 2], None, []),
    **{f"detx {version}": (detx(version), [801, 802, 803], None, [900]) for version in range(1, 6)},
    "csv": ("Tube ID;X [cm];Y [cm];Z [cm];r\n3;0;50;200;9\n2;0;-150;50;9\n1;150,0;0;25;9\n", [0, 1, 2], None, []),
    "sizes": (
        "id,x_m,y_m,z_m,radius_mm\n5,1.5,0,.25,40\n6,0,-1.5,.5,40\n9,0,.5,2,99\n",
        [5, 6, 9],
        [0.04, 0.04, 0.099],
        [],
    ),
    "status": ("x_m,y_m,z_m,status\n1.5,0,.25,ON\n0,-1.5,.5,OFF\n0,.5,2,ON\n", [0, 1, 2], None, []),
    "channels": (
        "{x: [0, 1500, 0], y: [500, 0, -1500], z: [2000, 250, 500], channel_number: [9, 4, 6]}",
        [4, 6, 9],
        None,
        [],
    ),
    "veto tube": (LABELLED.replace("0 0 -1 6", "0 0 -1 10"), [0, 1, 2], [0.254, 0.254, 0.04], [3]),
    "remark": ("# positions in mm\nx y z\n1500 0 250\n0 -1500 500\n0 500 2000\n", [0, 1, 2], None, []),
    "headerless": ("4 1.5 0 0.25 -1 0 0\n5 0 -1.5 0.5 0 1 0\n6 0 0.5 2 0 0 -1\n", [4, 5, 6], None, []),
    "npz": (npz(position=100 * POSITION_M, orientation=-POSITION_M), [0, 1, 2], None, []),
}


def written(folder, content):
    path = folder / "sensors.dat"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


@pytest.mark.parametrize("name", FILES)
def test_each_format_is_recognised_by_content(name, tmp_path):
    content, numbers, radius_m, ignored = FILES[name]
    windows = [content.replace("\n", "\r\n").encode("utf-16")] if isinstance(content, str) else []
    for saved in [content, *windows]:
        found = read_sensor_file(written(tmp_path, saved))
        np.testing.assert_allclose(found.position_m, POSITION_M, atol=1e-9)
        assert (found.numbers.tolist(), found.ignored.tolist()) == (numbers, ignored)
        assert found.radius_m is None if radius_m is None else found.radius_m == pytest.approx(radius_m)
        if found.facing is not None:
            np.testing.assert_allclose(np.linalg.norm(found.facing, axis=1), 1)


def test_one_table_of_a_ratdb_can_be_chosen(tmp_path):
    np.testing.assert_allclose(read_sensor_file(written(tmp_path, RATDB), table_name="top").position_m, POSITION_M[2:])
    with pytest.raises(InputError, match=r"PMTINFO\[side\], PMTINFO\[top\]"):
        read_sensor_file(written(tmp_path, RATDB), table_name="bottom")


def test_columns_and_unit_can_be_named(tmp_path):
    path = written(tmp_path, "1 1 1500.0 0 250\n1 2 0 -1500 500\n2 1 0 500 2000\n")
    with pytest.raises(InputError, match="cannot tell which"):
        read_sensor_file(path)
    found = read_sensor_file(path, "mm", {"x": 3, "y": 4, "z": 5})
    np.testing.assert_allclose(found.position_m, POSITION_M)
    assert not found.assumptions


@pytest.mark.parametrize(
    ("position_m", "unit", "scale"),
    [
        (patterns.on_cylinder(3000, 0.25, 17, 36), "m", 1),
        (patterns.on_cylinder(3000, 0.25, 17, 36), "cm", 100),
        (patterns.on_sphere(3000, 9), "mm", 1000),
        (patterns.on_strings(19, 125, 10, 17), "m", 1),
    ],
)
def test_an_unstated_unit_is_guessed_and_said(position_m, unit, scale, tmp_path):
    write_table(
        tmp_path / "a.csv",
        dict(zip("xyz", scale * position_m.T, strict=True)) | {"radius": scale * np.hypot(*position_m.T[:2])},
    )
    found = read_sensor_file(tmp_path / "a.csv")
    np.testing.assert_allclose(found.position_m, position_m, atol=1e-9)
    assert f"no unit: {unit} was assumed" in found.assumptions[0]
    assert found.radius_m is None


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (BARE_8.rsplit("4 0", 1)[0], "found 3 tubes but the header says 4"),
        (BARE_8[:-6], "line 6: expected the 8 values"),
        (BARE_8.replace("3 0 -150", "1 0 -150"), "sensor 0 is listed 2 times"),
        (BARE_10.replace("-150", "-15O"), "line 4, column 'y'"),
        (LABELLED.replace("size 2", "size 3"), "found 2 type 1 tubes"),
        (GEO.replace("ice", "air"), "line 2: unknown medium"),
        (GEO.replace("2 2 1", "2 1 1"), "listed twice"),
        (RATDB.replace('"z": [2000]', '"z": [2000, 1]'), "z has 2 values but x has 1"),
        (RATDB.replace('"top"', '"side"'), "several versions"),
        (RATDB[:-4], "ends within a table"),
        ('{"x": ' + "[" * 10_000, "nesting"),
        (detx(3).replace("V3", "V6"), "version 6"),
        (detx(5).rsplit("\n\n", 1)[0], "found 3 modules but the header says 4"),
        (detx(2).replace("\n4\n", "\n4000000000\n"), "limit"),
        ("x,y,z\n1,2,3\n1,2,3\n", "same place"),
        ("x,y,z\n1,2,3\n1,nan,3\n", "line 3"),
        ("0 1.5 2\n1 2.5 3\n2 0.5 1\n3 4.5 2\n", "cannot tell which"),
        ("a,b,c\n1,2,3\n", "no column 'x'"),
        (npz(position=np.array([[1, 2, None]])), "pickles are never opened"),
        (npz(position=np.zeros((3, 2))), "shape"),
        (npz(position=POSITION_M)[:-30], "damaged"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 40 else "",
)
def test_a_bad_file_is_refused_with_its_place(content, message, tmp_path):
    with pytest.raises(InputError, match=rf"sensors\.dat.*{message}"):
        read_sensor_file(written(tmp_path, content))


SCRAPS = [
    *b'0 -1 1e308 nan inf 99999999999999999999 1e-320 x v9 true "" [] {} [[1]] { ] # // , ; . = \xff'.split(),
    b"\n",
    b"",
]
EDITS = st.lists(
    st.tuples(st.integers(0, 999), st.sampled_from(["word", "bytes", "cut", "line"]), st.sampled_from(SCRAPS)),
    min_size=1,
    max_size=3,
)


def damage(content, edits):
    for place, kind, scrap in edits:
        if kind in ("word", "line"):
            gap = b" " if kind == "word" else b"\n"
            parts = content.split(gap)
            parts[place % len(parts)] = scrap
            content = gap.join(parts)
        else:
            at = place % (len(content) + 1)
            content = content[:at] + scrap + (content[at + 1 :] if kind == "bytes" else b"")
    return content


@pytest.mark.parametrize("name", [*FILES, "toml"])
@settings(max_examples=25, derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck))
@given(edits=EDITS)
def test_a_damaged_file_gives_a_detector_or_one_line(name, edits, tmp_path):
    content = TOML if name == "toml" else FILES[name][0]
    path = written(tmp_path, damage(content.encode() if isinstance(content, str) else content, edits))
    with warnings.catch_warnings(action="ignore"):
        warnings.simplefilter("error", RuntimeWarning)
        try:
            summary = summarise(load_settings(path))
        except InputError as error:
            assert "\n" not in str(error)
        else:
            assert np.isfinite([*summary["centre_m"], summary["sensor_radius_m"]]).all()
