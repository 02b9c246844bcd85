"""The table of parameters, against the detector's settings and against automatic derivatives."""

import subprocess
import sys

import jax
import numpy as np
import pytest

from lumigrad.detector.parameters import (
    CURVES,
    INNER,
    MAPS,
    PARAMETERS,
    SCALES,
    SPECTRA,
    TINTS,
    VARIATION,
    Coordinates,
    with_values,
)
from lumigrad.detector.presets import preset

TANK = {"radius_m": 3, "height_m": 6, "sensors": 100}
NUMBERS = tuple(name for name in PARAMETERS if name not in SPECTRA | INNER | TINTS | MAPS | CURVES | VARIATION)


@pytest.fixture(scope="module")
def detector():
    medium = {"base": "wbls-10", "rayleigh_m": 80, "absorption_m": 200}
    return preset("sk-like", geometry=TANK, medium=medium, sensors={"threshold_pe": 0.25, "charge_spread": 0.4})


def test_a_name_means_what_it_does_in_the_settings(detector):
    sensors = {"transit_spread_ns": 1.5, "charge_spread": 0.6, "threshold_pe": 0.3, "dark_rate_hz": 10.0}
    sensors |= {"time_walk_ns": -0.5, "light_scale": 0.8}
    values = {"rayleigh_scale": 0.5, "absorption_scale": 2.0, "wall_specular": 0.2, "sensor_reflectivity": 0.1}
    built = preset(
        "sk-like",
        geometry=TANK,
        medium={"base": "wbls-10", "rayleigh_m": 40, "absorption_m": 400},
        wall={"specular": 0.2},
        sensors=sensors | {"reflectivity": 0.1},
    )
    changed = with_values(detector, values | sensors)
    for found, expected in zip(jax.tree.leaves(changed), jax.tree.leaves(built), strict=True):
        np.testing.assert_allclose(np.asarray(found, float), np.asarray(expected, float), rtol=1e-6)


def test_the_origin_is_the_detector_itself(detector):
    same = Coordinates(detector, NUMBERS).detector_at(np.zeros(len(NUMBERS)))
    for found, expected in zip(jax.tree.leaves(same), jax.tree.leaves(detector), strict=True):
        np.testing.assert_allclose(np.asarray(found, float), np.asarray(expected, float), rtol=1e-6)


def test_slopes_are_the_derivatives_of_the_leaves(detector):
    names = tuple(name for name in NUMBERS if name not in SCALES)
    coordinates = Coordinates(detector, names)
    point = np.linspace(0.1, 0.9, len(names), dtype=np.float32)

    def leaves(point):
        moved = coordinates.detector_at(point)
        return [PARAMETERS[name].leaf_of(moved) for name in names]

    jacobian = np.array(jax.jit(jax.jacfwd(leaves))(point))
    np.testing.assert_allclose(jacobian, np.diag(coordinates.slopes(point)), rtol=1e-4)


def test_the_lowest_coordinates_are_those_of_the_bounds(detector):
    coordinates = Coordinates(detector, ("threshold_pe", "time_walk_ns", "fast_ns"))
    assert coordinates.lowest() == pytest.approx([-2.5, -np.inf, -np.inf])
    assert coordinates.values(coordinates.lowest())["threshold_pe"] == pytest.approx(0, abs=1e-7)


def test_the_table_does_not_import_jax():
    code = "import sys, lumigrad.detector.parameters; sys.exit('jax' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
