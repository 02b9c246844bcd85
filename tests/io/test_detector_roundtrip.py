"""A detector comes back the same from a TOML and from an HDF5 group, however it was made."""

import dataclasses

import equinox as eqx
import h5py
import jax
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from lumigrad.detector.model import Numbering
from lumigrad.detector.presets import preset
from lumigrad.errors import InputError
from lumigrad.geometry.layout import Geometry
from lumigrad.geometry.shapes import Sphere
from lumigrad.io.detectors.file import load_detector, load_settings, save_detector
from lumigrad.io.detectors.sensor_files import npz, read_sensor_file
from lumigrad.io.detectors.store import fingerprint, read_detector, write_detector
from lumigrad.optics.spectrum import WAVELENGTHS_NM, floats

TINY = {
    "sk-like": {"radius_m": 2, "height_m": 4, "sensors": 60},
    "juno-like": {"radius_m": 2, "sensors": 60},
    "box": {"size_m": (1, 2, 1.5), "sensors": 60},
    "icecube-like": {"strings": 6, "modules_per_string": 10},
    "orca-like": {"strings": 6, "modules_per_string": 10},
}
FAR_AND_TURNED = {
    "centre_m": (587600.125, -40.0, -3450.0),
    "axes": Rotation.from_rotvec([0.3, -1, 2]).as_matrix().tolist(),
}


def calibrated():
    """Every kind of value is off its preset, the sensors have two sizes, and the numbering has gaps."""
    added = {"medium": {"density_g_per_cm3": 0.86}, "sensors": {"time_walk_ns": -0.7}}
    detector = preset("juno-like", geometry=TINY["juno-like"] | FAR_AND_TURNED, **added)
    rng = np.random.default_rng(1)
    mixed = Geometry.build(detector.geometry.shape, detector.geometry.positions_m(), rng.choice([0.1, 0.25], 60))
    detector = dataclasses.replace(detector, geometry=mixed)
    changed = jax.tree.map(
        lambda leaf: floats(np.asarray(leaf) * rng.uniform(0.9, 1, leaf.shape)) if leaf.dtype != bool else leaf,
        (detector.medium, detector.wall, detector.sensors),
    )
    detector = eqx.tree_at(lambda d: (d.medium, d.wall, d.sensors), detector, changed)
    detector = eqx.tree_at(
        lambda d: (d.sensors.time_offset_ns, d.sensors.live, d.medium.mie_per_m),
        detector,
        (floats(rng.normal(size=60)), jax.numpy.asarray(np.arange(60) % 7 > 0), floats((WAVELENGTHS_NM > 500) / 70)),
    )
    return dataclasses.replace(detector, numbering=Numbering(2 * np.arange(60), ignored=(1, 3, 500)))


@pytest.fixture(scope="module", params=[*TINY, "calibrated"])
def detector(request):
    return calibrated() if request.param == "calibrated" else preset(request.param, geometry=TINY[request.param])


def assert_same(found, expected):
    assert jax.tree.structure(found) == jax.tree.structure(expected)
    for name in ("medium", "wall", "sensors"):
        jax.tree.map(np.testing.assert_array_equal, getattr(found, name), getattr(expected, name))
    for name in ("shape", "centre", "facing", "radius_m"):
        jax.tree.map(np.testing.assert_array_equal, getattr(found.geometry, name), getattr(expected.geometry, name))
    assert fingerprint(found) == fingerprint(expected)


@pytest.mark.filterwarnings("error")
def test_a_saved_toml_loads_back_from_another_folder(detector, tmp_path):
    save_detector(detector, tmp_path / "first" / "tank.toml")
    (tmp_path / "first").rename(tmp_path / "moved")
    assert_same(load_detector(tmp_path / "moved" / "tank.toml"), detector)


def test_an_hdf5_group_reads_back(detector, tmp_path):
    with h5py.File(tmp_path / "events.h5", "w") as file:
        write_detector(file.create_group("detector"), detector)
    with h5py.File(tmp_path / "events.h5") as file:
        assert_same(read_detector(file["detector"]), detector)


@pytest.fixture(scope="module")
def tank():
    return preset("sk-like", geometry=TINY["sk-like"])


def test_a_saved_toml_is_short_and_plain(tank, tmp_path):
    changed = eqx.tree_at(lambda d: d.medium.rayleigh_per_m, tank, floats(1 / 186.5))
    save_detector(changed, tmp_path / "tank.toml", covariance="covariance.csv")
    lines = (tmp_path / "tank.toml").read_text().splitlines()
    assert {"version = 1", "rayleigh_m = 186.5", 'absorption_m = "water"', "reflectivity = 0.05"} <= set(lines)
    assert len(lines) < 50
    assert load_settings(tmp_path / "tank.toml").calibration.covariance == tmp_path / "covariance.csv"
    assert fingerprint(load_detector(tmp_path / "tank.toml")) == fingerprint(changed)


def test_an_unphysical_detector_is_refused_and_nothing_is_written(tank, tmp_path):
    with pytest.raises(InputError, match=r"wall\.reflectivity"):
        save_detector(eqx.tree_at(lambda d: d.wall.reflectivity, tank, floats(np.nan)), tmp_path / "tank.toml")
    assert not list(tmp_path.iterdir())


def test_a_shape_of_the_users_own_is_not_saved_as_its_parent(tank, tmp_path):
    class Dome(Sphere):
        pass

    domed = eqx.tree_at(lambda d: d.geometry.shape, tank, Dome(3.0))
    with pytest.raises(InputError, match="Dome"):
        save_detector(domed, tmp_path / "dome.toml")
    with h5py.File(tmp_path / "events.h5", "w") as file, pytest.raises(InputError, match="Dome"):
        write_detector(file, domed)


def test_the_fingerprint_notices_small_changes(tank):
    variants = [
        tank,
        eqx.tree_at(lambda d: d.sensors.efficiency, tank, floats(np.where(np.arange(60) == 5, 1.00001, 1))),
        dataclasses.replace(tank, numbering=Numbering(np.arange(1, 61))),
        dataclasses.replace(tank, frame=dataclasses.replace(tank.frame, centre_m=(0.0, 0.0, 1e-3))),
        dataclasses.replace(tank, sensors=dataclasses.replace(tank.sensors, per_incident_photon=True)),
    ]
    assert len(set(map(fingerprint, variants))) == len(variants)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda file: file.attrs.modify("version", 3), "upgrade lumigrad"),
        (lambda file: file.pop("medium/index"), "damaged"),
        (lambda file: (file.pop("sensors/live"), file.create_dataset("sensors/live", data=[True])), "sensors/live"),
    ],
)
def test_a_damaged_or_newer_group_is_refused(tank, tmp_path, damage, message):
    with h5py.File(tmp_path / "events.h5", "w") as file:
        write_detector(file, tank)
        damage(file)
        with pytest.raises(InputError, match=message):
            read_detector(file)


def test_a_watchmal_geometry_is_written_in_the_users_frame(tank, tmp_path):
    moved = dataclasses.replace(tank, frame=dataclasses.replace(tank.frame, centre_m=(1.0, 0.0, 0.0)))
    npz.write(tmp_path / "tank.npz", moved)
    with np.load(tmp_path / "tank.npz") as written:
        np.testing.assert_allclose(written["position"][0], [300, 0, -162.5])
        np.testing.assert_allclose(written["orientation"][0], [-1, 0, 0], atol=1e-6)
        assert written["tube_no"][0] == 1
    np.testing.assert_allclose(
        read_sensor_file(tmp_path / "tank.npz").position_m - [1, 0, 0], tank.geometry.positions_m(), atol=1e-9
    )
    with pytest.raises(InputError, match="by row"):
        npz.write(tmp_path / "gaps.npz", dataclasses.replace(tank, numbering=Numbering(2 * np.arange(60))))
