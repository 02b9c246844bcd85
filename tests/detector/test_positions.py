"""Moving the sensors of a detector, against detectors that are built with them there."""

import dataclasses

import jax
import numpy as np
import pytest

import lumigrad as lg
from lumigrad.geometry.frame import Frame
from lumigrad.geometry.intersect import first_hit

STRINGS = {"strings": 4, "modules_per_string": 3}
TURNED = Frame((40.0, -20.0, 3.0), ((0.0, 1.0, 0.0), (0.0, 0.0, 1.0), (1.0, 0.0, 0.0)))


@pytest.fixture(scope="module")
def modules():
    return dataclasses.replace(lg.preset("km3net", geometry=STRINGS), frame=TURNED)


def by_module(size_m):
    return np.repeat(np.random.default_rng(0).normal(0, size_m, (12, 3)), 31, axis=0)


@pytest.mark.parametrize("size_m", [0.001, 1.0])
def test_rays_find_every_channel_of_a_moved_module(modules, size_m):
    position_m = modules.positions_m() + by_module(size_m)
    moved = modules.with_positions(position_m)
    assert moved.positions_m() == pytest.approx(position_m, abs=1e-5)
    assert (moved.geometry.grid is modules.geometry.grid) == (size_m < 0.01)
    geometry = moved.geometry
    hit = first_hit(geometry, geometry.centre + geometry.facing * 0.5, geometry.facing * -1)
    assert np.array_equal(hit.sensor, np.arange(len(position_m)))


def test_small_moves_add_up_to_a_new_grid(modules):
    step_m = np.array([0.003, 0, 0])
    once = modules.with_positions(modules.positions_m() + step_m)
    twice = once.with_positions(once.positions_m() + step_m)
    assert once.geometry.grid is modules.geometry.grid is not twice.geometry.grid


@pytest.mark.parametrize("transform", [jax.grad, lambda function: jax.jit(jax.grad(function))])
def test_a_dome_follows_the_mean_of_its_channels_in_the_users_frame(modules, transform):
    def first_dome_x_m(position_m):
        return modules.with_positions(position_m).geometry.solids.centre.x[0]

    expected = np.zeros((12 * 31, 3))
    expected[:31, 1] = 1 / 31
    assert transform(first_dome_x_m)(modules.positions_m() + by_module(1.0)) == pytest.approx(expected)


def test_grad_alone_gets_a_new_grid(modules):
    def has_left(position_m):
        geometry = modules.with_positions(position_m).geometry
        return geometry.centre.x[0], jax.lax.stop_gradient(geometry).has_left_grid()

    assert not jax.grad(has_left, has_aux=True)(modules.positions_m() + by_module(1.0))[1]


def test_a_bulb_takes_its_sphere_along():
    tank = lg.preset("wcsim-sk", geometry={"radius_m": 2, "height_m": 4, "sensors": 60})
    inward_m = 0.01 * np.asarray(tank.geometry.facing.rows())
    solids = tank.with_positions(tank.positions_m() + inward_m).geometry.solids
    assert np.allclose((solids.centre - tank.geometry.solids.centre).rows(), inward_m, atol=1e-6)


@pytest.mark.parametrize(
    ("change", "message"),
    [(lambda p: p[:5], "each of the 372 sensors"), (lambda p: p * np.nan, "not finite"), (lambda p: p * 100, "out of")],
)
def test_bad_positions_are_refused(modules, change, message):
    with pytest.raises(lg.InputError, match=message):
        modules.with_positions(change(modules.positions_m()))


def test_a_module_cannot_be_bent(modules):
    position_m = modules.positions_m()
    position_m[40, 0] += 0.031
    with pytest.warns(lg.InputWarning, match="apart from its module"):
        shift_m = modules.with_positions(position_m).positions_m() - modules.positions_m()
    assert shift_m[31:62, 0] == pytest.approx(0.001, abs=1e-5)
