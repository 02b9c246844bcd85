"""Gradients of relaxed rays in the positions of sensors, against a closed form and finite differences."""

import dataclasses

import jax
import numpy as np
import pytest

import lumigrad as lg
from lumigrad.geometry.shapes import Sphere

RADIUS_M, ABSORPTION_M, PHOTONS = 0.3, 4.0, 1e4
POSITION_M = np.array([[1.5, 0, 0.2], [-0.3, 1.2, 0.5], [0.2, -1.0, -1.1], [-1.4, -0.6, 0.9]])
FLASH = lg.Flash([0, 0, 0], 405, PHOTONS)


def tank(acceptance_map, position_m=POSITION_M):
    """A few sensors that stand free in a sphere, and all look up."""
    small = {"radius_m": 3, "height_m": 6, "sensors": 50}
    medium = {"absorption_m": ABSORPTION_M, "rayleigh_m": 1e9, "mie_m": 1e9}
    base = lg.preset("sk-like", geometry=small, medium=medium, sensors={"quantum_efficiency": 1.0})
    detector = base.with_geometry(Sphere(3.0), position_m, RADIUS_M, np.tile([0.0, 0, 1], (4, 1)))
    tube = dataclasses.replace(detector.sensors.type, acceptance_map=acceptance_map, per_incident_photon=True)
    return dataclasses.replace(detector, sensors=dataclasses.replace(detector.sensors, type=tube))


@jax.jit
def light_and_gradient(detector, position_m, weights):
    def light(position_m):
        tracing = lg.Tracing(200_000, depth=1, relaxation=0.1)
        return lg.trace(detector.with_positions(position_m), FLASH, jax.random.key(0), tracing).tally @ weights

    return jax.value_and_grad(light)(position_m)


def test_the_gradient_is_that_of_a_spheres_solid_angle():
    def light(position_m):
        distance_m = np.linalg.norm(position_m, axis=-1, keepdims=True)
        edge = np.sqrt(1 - (RADIUS_M / distance_m) ** 2)
        cosine = edge + (1 - edge) * (np.arange(2000) + 0.5) / 2000
        path_m = distance_m * cosine - np.sqrt(RADIUS_M**2 - distance_m**2 * (1 - cosine**2))
        return PHOTONS * np.mean((1 - edge) / 2 * np.exp(-path_m / ABSORPTION_M), axis=-1)

    exact = np.transpose([light(POSITION_M + step) - light(POSITION_M - step) for step in 1e-4 * np.eye(3)]) / 2e-4
    _, gradient = light_and_gradient(tank(np.ones((3, 3))), POSITION_M, np.ones(4))
    assert np.asarray(gradient) == pytest.approx(exact, abs=0.03 * np.abs(exact).max())


def test_the_gradient_follows_an_uneven_cathode_and_a_shadow():
    position_m = np.vstack([POSITION_M[:3], [2.3, 0.5, 0.3]])  # The first hides a part of the last.
    detector, weights = tank(np.outer([0.1, 0.5, 1.0], [0.4, 0.8, 1.0]), position_m), np.array([1.0, 1, 1, 4])
    _, gradient = light_and_gradient(detector, position_m, weights)
    steps_m = 0.005 * np.eye(12).reshape(12, 4, 3)
    ahead, behind = (
        np.array([light_and_gradient(detector, position_m + sign * step, weights)[0] for step in steps_m])
        for sign in (1, -1)
    )
    differences = (ahead - behind).reshape(4, 3) / 0.01
    assert np.asarray(gradient) == pytest.approx(differences, abs=0.01 * float(np.abs(differences).max()))
