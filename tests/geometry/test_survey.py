import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from lumigrad.geometry import patterns
from lumigrad.geometry.survey import clear_bare_faces, survey

SHIFT_M = np.array([587_600.0, -31.0, -3450.0])
TURN = Rotation.from_rotvec([0.4, -1.1, 0.7])


def cylinder(count=800, height_m=5):
    return patterns.on_cylinder(count, 0.05, 2, height_m)


def with_a_hole(position_m):
    return position_m[np.linalg.norm(position_m - position_m[len(position_m) // 3], axis=1) > 1.5]


CASES = {
    "cylinder": (cylinder(), "cylinder", [2, 2, 2.5]),
    "sparse cylinder": (cylinder(60), "cylinder", [2, 2, 2.5]),
    "cylinder with the inertia of a sphere": (cylinder(height_m=3.3), "cylinder", [2, 2, 1.65]),
    "pancake": (cylinder(height_m=0.8), "cylinder", [2, 2, 0.4]),
    "cylinder with a hole": (with_a_hole(cylinder()), "cylinder", [2, 2, 2.5]),
    "sphere with a hole": (with_a_hole(patterns.on_sphere(500, 3)), "sphere", [3, 3, 3]),
    "box with a hole": (with_a_hole(patterns.on_box(900, 0.05, (3, 4, 5))), "box", [1.5, 2, 2.5]),
    "cube": (patterns.on_box(600, 0.05, (4, 4, 4)), "box", [2, 2, 2]),
    "strings": (patterns.on_strings(7, 20, 12, 9), "strings", [20, 20, 49.5]),
    "three strings, which lie on a cylinder": (patterns.on_strings(3, 100, 20, 50), "strings", [57.735, 57.735, 475]),
}


@pytest.mark.parametrize("case", CASES)
def test_the_tank_is_found_and_turns_and_shifts_with_the_sensors(case):
    position_m, shape, half_size_m = CASES[case]
    upright, moved = survey(position_m), survey(TURN.apply(position_m) + SHIFT_M)
    assert upright.shape == moved.shape == shape
    np.testing.assert_array_equal(upright.axes, np.eye(3))
    np.testing.assert_array_equal(upright.centre_m, 0)
    np.testing.assert_allclose(upright.half_size_m, half_size_m, atol=1e-3)

    np.testing.assert_allclose(moved.axes @ moved.axes.T, np.eye(3), atol=1e-13)
    assert np.linalg.det(moved.axes) > 0
    probes_m = np.random.default_rng(0).normal(size=(200, 3)) * half_size_m
    depth_m = moved.depth_m(moved.local(TURN.apply(probes_m) + SHIFT_M))
    np.testing.assert_allclose(depth_m, upright.depth_m(probes_m), atol=2e-3)


def test_sensors_that_stand_off_the_wall_neither_tilt_nor_shrink_it():
    position_m = cylinder()
    position_m[(position_m[:, 0] > 0.5) & (np.arange(800) % 2 == 0)] *= 0.9
    tank = survey(position_m[:, [1, 2, 0]])
    assert tank.shape == "cylinder"
    np.testing.assert_allclose(tank.axes[2], [0, 1, 0], atol=1e-4)
    np.testing.assert_allclose(tank.half_size_m, [2, 2, 2.5], atol=1e-3)


def test_no_sensor_of_a_rough_survey_is_behind_the_wall():
    position_m = cylinder() + np.random.default_rng(0).normal(scale=0.01, size=(800, 3))
    tank = survey(position_m)
    assert tank.shape == "cylinder"
    assert tank.depth_m(tank.local(position_m)).min() > -1e-12
    np.testing.assert_allclose(tank.half_size_m, [2, 2, 2.5], atol=0.05)


def test_a_barrel_without_caps_gets_them_clear_of_its_end_rows():
    position_m = cylinder()
    position_m = position_m[np.abs(position_m[:, 2]) < 2.49]
    tank = clear_bare_faces(survey(position_m), position_m, np.full(len(position_m), 0.05))
    assert tank.shape == "cylinder"
    np.testing.assert_allclose(tank.half_size_m, [2, 2, position_m[:, 2].max() + 0.05], atol=1e-3)


def test_sensors_that_fill_a_volume_have_no_wall():
    assert survey(np.random.default_rng(0).uniform(size=(400, 3))).shape == "strings"


@pytest.mark.parametrize("shape", [None, "cylinder", "sphere", "box", "strings"])
@pytest.mark.parametrize(
    "position_m", [[[1, 2, 3]], [[0, 0, 0], [0, 0, 1]], [[0, 0, 0], [1, 0, 0], [0, 1, 0], [1, 1, 0]]]
)
def test_a_point_a_line_and_a_plane_are_enclosed(position_m, shape):
    position_m = np.array(position_m, float)
    tank = survey(position_m, shape)
    assert tank.shape == (shape or "strings")
    assert tank.depth_m(tank.local(position_m)).min() > -1e-9
    assert tank.half_size_m.max() < 2
