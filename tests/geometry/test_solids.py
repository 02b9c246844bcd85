"""Bulbs and modules, against closed forms and a search through all of them."""

import jax
import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import lumigrad as lg
from lumigrad.geometry.intersect import first_hit
from lumigrad.geometry.outlines import NO_MODULE, Outlines, SolidTable
from lumigrad.io.detectors.store import fingerprint

RAYS = 2000
MODULE = {
    "dome_radius_m": 0.34,
    "dome_height_m": 0.15,
    "module_rings": {"angle_deg": (0, 18, 36), "tubes": (1, 6, 12)},
    "sensors": 19 * 30,
    "sensor_radius_m": 0.04,
}


def hybrid(bulb_height_m=0.18):
    tank = {"radius_m": 2, "height_m": 4, "sensors": 90, "sensor_radius_m": 0.254}
    return lg.preset("super-k", geometry=tank, sensors={"bulb_height_m": bulb_height_m, "type_2": MODULE})


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.floats(0.02, 1), st.floats(0.05, 1))
def test_a_bulb_has_its_height_and_meets_the_wall_at_its_radius(radius_m, share):
    outlines = Outlines(np.array([NO_MODULE]), np.zeros(1), np.array([share * radius_m]))
    table = SolidTable.of(np.zeros((1, 3)), np.array([radius_m]), np.array([[0.0, 0, 1]]), outlines)
    assert table.radius_m[0] - table.foot_m[0, 2] == pytest.approx(share * radius_m)
    assert table.radius_m[0] * np.sqrt(1 - table.rim[0] ** 2) == pytest.approx(radius_m)


@settings(max_examples=2, deadline=None, derandomize=True, phases=[Phase.generate])
@given(st.integers(0, 10**6))
def test_a_ray_meets_the_nearest_solid_and_the_channel_under_that_point(seed):
    geometry, rng = hybrid().geometry, np.random.default_rng(seed)
    table, facing = geometry.solid_table(), np.asarray(geometry.facing.rows(), float)
    origin_m = rng.uniform(-1.25, 1.25, (RAYS, 3))
    direction = rng.standard_normal((RAYS, 3))
    direction /= np.linalg.norm(direction, axis=1, keepdims=True)
    rays = lg.Vec.of(np.float32(origin_m)), lg.Vec.of(np.float32(direction))
    hit = jax.device_get(jax.jit(first_hit)(geometry, *rays))

    offset_m = table.centre_m[None] - origin_m[:, None]
    along_m = np.einsum("rsx,rx->rs", offset_m, direction)
    square_m2 = along_m**2 - np.sum(offset_m**2, axis=2) + table.radius_m**2
    entry_m = np.where((square_m2 > 0) & (along_m > 0), along_m - np.sqrt(square_m2.clip(0)), 1e9)
    solid, point_m = entry_m.argmin(1), origin_m + entry_m.min(1)[:, None] * direction
    is_met = geometry.shape.depth_m(point_m) > 0
    normal = (point_m - table.centre_m[solid]) / table.radius_m[solid, None]
    on_cap = (normal @ facing.T >= table.rim) & (table.solid == solid[:, None]) & is_met[:, None]
    expected = np.where(on_cap.any(1), on_cap.argmax(1), -1)

    assert np.mean(hit.sensor != expected) < 0.003, "rounding may go either way at a rim"
    assert np.quantile(np.abs(hit.distance_m - entry_m.min(1))[is_met], 0.997) < 1e-3
    assert np.sum(expected >= 90) > 20 and np.sum(is_met & (expected < 0)) > 20, "on tubes of modules, and between"


def test_from_the_centre_of_a_sphere_a_bulb_fills_the_circle_in_which_it_cuts_the_wall():
    black = {"reflectivity": 0, "angular_response": "isotropic", "quantum_efficiency": 0.2, "bulb_height_m": 0.1}
    detector = lg.preset(
        "juno-like",
        geometry={"radius_m": 4, "sensors": 200},
        medium={"base": "water", "rayleigh_m": np.inf, "mie_m": np.inf, "absorption_m": np.inf},
        wall={"reflectivity": 0},
        sensors=black,
    )
    light = lg.trace(detector, lg.Flash((0, 0, 0), 400, 1.0), jax.random.key(0), lg.Tracing(200_000, 1)).tally
    curvature_m = (0.25**2 + 0.1**2) / (2 * 0.1)
    centre_m = 4 + curvature_m - 0.1
    cosine = (4**2 + centre_m**2 - curvature_m**2) / (2 * 4 * centre_m)
    assert float(light.sum()) == pytest.approx(0.2 * 200 * (1 - cosine) / 2, rel=0.01)


def test_a_hybrid_detector_is_stored_whole(tmp_path):
    detector = lg.preset("wcsim-hk", geometry={"radius_m": 3, "height_m": 5, "sensors": 90}, sensors={"type_2": MODULE})
    lg.save_detector(detector, tmp_path / "tank.toml")
    lg.write_events(tmp_path / "events.h5", [], detector)
    for name in ("tank.toml", "events.h5"):
        assert fingerprint(lg.load_detector(tmp_path / name)) == fingerprint(detector)
