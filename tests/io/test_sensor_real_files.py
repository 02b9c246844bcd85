"""The geometry files of real experiments."""

from pathlib import Path

import pytest

from lumigrad.detector.summary import summarise
from lumigrad.io.detectors.file import load_settings

DATA = Path(__file__).parents[3] / "shared/data"
SUPER_K = {"shape": "cylinder", "axis": [0, 0, 1], "radius_m": pytest.approx(16.95, abs=0.06), "sensor_radius_m": 0.254}
WALL_M = pytest.approx(16.86, abs=0.02)
"""WCSim's wall is a polygon with 16.84 m to its sides, and its bulbs' centres lie behind it."""
ANSWERS = {
    "geofile_SuperK_10col.txt": SUPER_K | {"sensors": 10_994},
    "geofile_SuperK_withOD_8col.txt": SUPER_K | {"sensors": 11_146, "ignored": 11_146},
    "geofile_SuperK_2010_8col.txt": SUPER_K | {"sensors": 11_146},
    "watchmal_superk.npz": SUPER_K | {"sensors": 11_146},
    "PMTINFO_SuperK.ratdb": SUPER_K | {"sensors": 11_038},
    "geofile_WCTE.txt": {"sensors": 1_843, "axis": [0, 1, 0], "radius_m": pytest.approx(1.6, abs=0.03)},
    "hyperk_20inch_pmts.csv": {"sensors": 19_746, "shape": "cylinder", "radius_m": pytest.approx(32.4, abs=0.05)},
    "../wcsim/hyperk_geometry.npz": {"sensors": 44_028, "shape": "cylinder", "sensor_radius_m": 0.254},
    "../wcsim/root/superk_mu.root": SUPER_K | {"sensors": 11_096, "radius_m": WALL_M, "assumptions": []},
    "../telescopes/orca6_data/sensors.csv": {"sensors": 3_348, "shape": "strings", "axis": [0, 0, 1]},
    "PMTPos_CD_LPMT_a.csv": {"sensors": 17_612, "shape": "sphere", "radius_m": pytest.approx(19.4, abs=0.05)},
    "PMTINFO_Eos.ratdb": {"sensors": 241, "shape": "cylinder", "axis": [0, 0, 1]},
    "icecube.geo": {"sensors": 5_160, "shape": "strings", "axis": [0, 0, 1]},
    "arca.geo": {"sensors": 2_070, "shape": "strings"},
    "pone_triangle.geo": {"sensors": 60, "shape": "strings"},
    "KM3NeT_00000133_20221025.detx": {"sensors": 378, "shape": "strings", "ignored": 21},
    "detx_v1.detx": {"sensors": 6},
    "detx_v3.detx": {"sensors": 6},
}


@pytest.mark.skipif(not DATA.exists(), reason="the reference data is absent")
@pytest.mark.parametrize("name", ANSWERS)
def test_a_real_file_gives_the_known_answer(name):
    summary = summarise(load_settings(DATA / "geometry" / name))
    assert {key: summary[key] for key in ANSWERS[name]} == ANSWERS[name]
    outward = [note for note in summary["assumptions"] if "outward" in note]
    assert [note.split()[0] for note in outward] == (["2,198"] if "2010" in name else [])
