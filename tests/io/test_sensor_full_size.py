"""Full-size files in the experiments' formats, made here from the detectors' rounded dimensions.

They have the habits of the real files: wrong headers, sizes in the wrong unit, outward normals and no stated unit.
"""

import json

import numpy as np
import pytest

from lumigrad.detector.summary import summarise
from lumigrad.io.detectors.file import load_settings


def tank_cm(radius, half_height, columns, rows, on_cap, pitch):
    """Rows of x, y, z, an inward normal and WCSim's location: columns on the barrel, and a square grid on each cap."""
    heights = pitch * (np.arange(rows) - (rows - 1) / 2)
    outward = np.exp(2j * np.pi * (np.arange(columns) + 0.5) / columns)
    tubes = [[radius * u.real, radius * u.imag, z, -u.real, -u.imag, 0, 1] for u in outward for z in heights]
    steps = pitch * (np.arange(-60, 60) + 0.5)
    grid = sorted(((x, y) for x in steps for y in steps), key=lambda point: np.hypot(*point))[:on_cap]
    tubes += [[x, y, side * half_height, 0, 0, -side, 1 - side] for side in (1, -1) for x, y in grid]
    return np.array(tubes)


SUPER_K = tank_cm(1690, 1810, columns=150, rows=51, on_cap=1748, pitch=70.7)
HYPER_K = tank_cm(3240, 3296, columns=208, rows=65, on_cap=3113, pitch=100)
IN_SUPER_K = {"shape": "cylinder", "axis": [0, 0, 1], "radius_m": 16.9, "height_m": 36.2, "sensors": 11_146}
IN_SUPER_K |= {"sensor_radius_m": 0.254, "centre_m": [0, 0, 0]}
IN_HYPER_K = IN_SUPER_K | {"radius_m": 32.4, "height_m": 65.92, "sensors": 19_746}


def save(path, *columns, header="", delimiter=" "):
    np.savetxt(path, np.column_stack(columns), "%.8g", delimiter, header=header, comments="")


def counted(rows):
    return np.arange(1, len(rows) + 1)


def geofile_of_10_columns(path):
    numbers = counted(SUPER_K)
    save(path, numbers, numbers + 11_146, 0 * numbers, SUPER_K, header="1696.32 3637.84 11146 25.40\n0 0 0")
    return IN_SUPER_K


def geofile_with_an_outer_tube_behind_each_inner_one(path):
    outer = SUPER_K * [1.11, 1.11, 1.11, -1, -1, -1, 0] + [0, 0, 0, 0, 0, 0, 3]
    tubes = np.stack([SUPER_K, outer], axis=1).reshape(-1, 7)
    save(path, counted(tubes), tubes, header="1886.01 3620.00 22292 25.40\n0 0 0")
    return IN_SUPER_K | {"ignored": 11_146}


def geofile_with_its_size_in_mm_and_outward_normals(path):
    tubes = SUPER_K.copy()
    tubes[tubes[:, 6] == 0, 3:6] *= -1
    save(path, counted(tubes), tubes, header="1697.24 3627.84 11146 254.00\n0 0 0")
    return IN_SUPER_K | {"assumed": ["254 was read as mm", "1,748 normals point outward"]}


def labelled_geofile_of_a_small_tank_along_y(path):
    tubes = tank_cm(160, 140, columns=60, rows=16, on_cap=240, pitch=16)[:, [1, 2, 0, 4, 5, 3, 6]]
    header = "Detector radius & height 43.28 313.87\nType 1 ID PMT number & size 1440 4.00\n"
    header += "Type 2 ID PMT number & size 0 0.00\nOD PMT number & size 0 0.00\nCentre offset 0 0 0"
    numbers = counted(tubes)[::-1]
    save(path, numbers, numbers // 19, numbers % 19, tubes, header=header)
    return {
        "sensors": 1_440,
        "axis": [0, 1, 0],
        "radius_m": 1.6,
        "height_m": 2.8,
        "sensor_radius_m": 0.04,
        "assumed": ["dark rate"],
    }


def watchmal_geometry(path):
    with path.open("wb") as file:
        np.savez(file, position=HYPER_K[:, :3], orientation=HYPER_K[:, 3:6], tube_no=counted(HYPER_K))
    return IN_HYPER_K | {"assumed": ["no sensor size"]}


def table_in_unstated_centimetres(path):
    header = "tube_id,x,y,z,r,dir_x,dir_y,dir_z"
    from_axis = np.hypot(HYPER_K[:, 0], HYPER_K[:, 1])
    save(path, counted(HYPER_K)[::-1], HYPER_K[:, :3], from_axis, HYPER_K[:, 3:6], header=header, delimiter=",")
    return IN_HYPER_K | {"assumed": ["cm was assumed", "no sensor size"]}


def ratdb_with_a_table_for_each_face(path):
    tables = []
    for location, name in enumerate(["top", "barrel", "bottom"]):
        x, y, z = (10 * SUPER_K[SUPER_K[:, 6] == location, :3]).T.tolist()
        tables.append(json.dumps({"name": f"PMTINFO_{name}", "x": x, "y": y, "z": z}))
    path.write_text("\n".join(tables))
    return IN_SUPER_K | {"assumed": ["3 tables", "no sensor size"]}


def sphere_in_millimetres_without_a_header(path):
    polar = np.pi * (np.arange(1, 117) + 0.5) / 118
    in_ring = np.round(234 * np.sin(polar)).astype(int)
    azimuth = np.concatenate([2 * np.pi * np.arange(count) / count for count in in_ring])
    polar = np.repeat(polar, in_ring)
    unit = [np.sin(polar) * np.cos(azimuth), np.sin(polar) * np.sin(azimuth), np.cos(polar)]
    save(path, counted(polar) - 1, 19_434 * np.transpose(unit), np.degrees(polar), np.degrees(azimuth))
    assumed = ["read as sensor x y z;", "mm was assumed", "no sensor size"]
    return {"shape": "sphere", "sensors": len(polar), "radius_m": 19.434, "assumed": assumed}


def prometheus_array_deep_in_ice(path):
    feet = np.random.default_rng(0).normal([(125 * (k % 9), 108 * (k // 9)) for k in range(86)], 5)
    modules = [[x, y, -1450 - 17 * k, string, k + 1] for string, (x, y) in enumerate(feet, 1) for k in range(60)]
    save(path, modules, header="### Metadata ###\nMedium:\tice\nDOM Radius [cm]:\t30\n### Modules ###", delimiter="\t")
    return {
        "shape": "strings",
        "sensors": 5_160,
        "axis": [0, 0, 1],
        "sensor_radius_m": 0.165,
        "assumed": ["30 cm", "no sensor size"],
    }


def detx_with_a_base_under_each_string(path):
    lines = ["133 V5", "0.0 9e9", "UTM WGS84 33N 587600.0 4016800.0 -3450.0", "399"]
    for string, floor in np.ndindex(21, 19):
        x, y, z = 90 * (string % 5), 80 * (string // 5), 36 * floor
        lines.append(
            f"{808_000_000 + 100 * string + floor} {string} {floor} {x} {y} {z} 1 0 0 0 0 0 {31 * (floor > 0)}"
        )
        lines += [f" {tube} {x} {y} {z - 0.2} 0 0 -1 0 0" for tube in range(31 * (floor > 0))]
    path.write_text("\n".join(lines))
    return {"shape": "strings", "sensors": 378, "ignored": 21, "axis": [0, 0, 1], "assumed": ["no sensor size"]}


@pytest.mark.parametrize(
    "write",
    [
        geofile_of_10_columns,
        geofile_with_an_outer_tube_behind_each_inner_one,
        geofile_with_its_size_in_mm_and_outward_normals,
        labelled_geofile_of_a_small_tank_along_y,
        watchmal_geometry,
        table_in_unstated_centimetres,
        ratdb_with_a_table_for_each_face,
        sphere_in_millimetres_without_a_header,
        prometheus_array_deep_in_ice,
        detx_with_a_base_under_each_string,
    ],
)
def test_a_full_size_file_gives_the_detector_that_it_was_made_from(write, tmp_path):
    expected = dict(write(tmp_path / "sensors.dat"))
    assumed = expected.pop("assumed", [])
    summary = summarise(load_settings(tmp_path / "sensors.dat"))
    for key, value in expected.items():
        assert summary[key] == pytest.approx(value, abs=1e-3), key
    about_the_file = [note for note in summary["assumptions"] if not note.startswith("the medium")]
    assert len(about_the_file) == len(assumed), about_the_file
    for note, words in zip(about_the_file, assumed, strict=True):
        assert words in note
