"""Every sampler against its density, by one chi-square harness."""

from itertools import pairwise

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import quad
from scipy.stats import chisquare

from lumigrad.detector.presets import preset
from lumigrad.emission.lamps import Flash, Laser
from lumigrad.emission.source import Draws
from lumigrad.geometry.vector import Vec
from lumigrad.optics import scattering
from lumigrad.optics.medium import Medium, OpticalDepth, Segment

DRAWS = Draws.from_key(jax.random.key(0), 200_000, lattice=False)


def assert_follows(values, density, low, high):
    values, edges = np.asarray(values, float), np.linspace(low, high, 31)
    assert low - 1e-5 <= values.min() and values.max() <= high + 1e-5
    expected = np.array([quad(density, a, b)[0] for a, b in pairwise(edges)])
    counts = np.histogram(values.clip(low, high), edges)[0]
    assert chisquare(counts, expected / expected.sum() * len(values)).pvalue > 1e-3


def flat(_):
    return 1.0


@pytest.mark.parametrize("axis", [(0, 0, 1), (0, 0, -1), (1, 0, 0), (0.6, -0.64, 0.48)])
def test_rayleigh_directions(axis):
    turned = Vec.of(axis).deflected(scattering.rayleigh_cosine(DRAWS.uniform(0)), DRAWS.uniform(1))
    rows = np.asarray(turned.rows(), float)
    assert np.allclose(np.linalg.norm(rows, axis=1), 1, atol=1e-5)
    assert_follows(rows @ axis, lambda c: 1 + c * c, -1, 1)
    first = np.cross(axis, [0.3, 0.9, 0.1])
    assert_follows(np.arctan2(rows @ first, rows @ np.cross(axis, first)), flat, -np.pi, np.pi)


@pytest.mark.parametrize("g", [0.0, 0.3, 0.95])
def test_mie(g):
    def density(c):
        return (1 - g * g) / 2 / (1 + g * g - 2 * g * c) ** 1.5

    assert_follows(scattering.mie_cosine(jnp.asarray(g), DRAWS.uniform(0)), density, -1, 1)
    assert float(scattering.mie_density(jnp.asarray(g), jnp.asarray(0.4))) == pytest.approx(density(0.4), rel=1e-5)


def test_lambertian():
    assert_follows(scattering.lambertian_cosine(DRAWS.uniform(0)), lambda c: c, 0, 1)


def free_paths(kind, rate):
    medium = kind(0.0, 0.0, rate, 0.0, 1.33, 1.33, 1.33)
    way = Segment(Vec.of([0, 0, 0]), Vec.of([0, 0, 1]), jnp.full(len(DRAWS.index), 20.0))
    return medium.free_path_m(medium.optics(400.0), way, DRAWS.uniform(0))


@pytest.mark.parametrize("rate", [1e-9, 0.02, 0.3])
def test_free_path(rate):
    assert_follows(free_paths(Medium, rate), lambda s: np.exp(-rate * s), 0, 20)


def test_free_path_where_the_rate_grows_with_height():
    class Growing(Medium):
        def optical_depth(self, optics, segment):
            return OpticalDepth(optics.absorption_per_m * 4 * jnp.expm1(segment.end_m.z / 4), 0.0)

    assert_follows(free_paths(Growing, 0.01), lambda s: np.exp(s / 4 - 0.04 * np.expm1(s / 4)), 0, 20)


def test_streams_and_forks_are_independent():
    columns = [DRAWS.uniform(0), DRAWS.uniform(1), DRAWS.fork(1).uniform(0), jnp.roll(DRAWS.uniform(0), 1)]
    for other in columns[1:]:
        cells = np.histogram2d(columns[0], other, 20)[0]
        assert chisquare(cells.ravel()).pvalue > 1e-3


@pytest.mark.parametrize("lattice", [True, False])
def test_lamps_are_uniform_in_solid_angle(lattice):
    medium = preset("sk-like", geometry={"radius_m": 5, "height_m": 10, "sensors": 900}).medium
    draws = Draws.from_key(jax.random.key(1), 200_000, lattice)
    assert_follows(Flash([0, 0, 0], 405, 1).emit(draws, medium).direction.x, flat, -1, 1)
    wide = Laser([0, 0, 0], [0, 2, 0], 405, 1, numerical_aperture=1.2)
    assert_follows(wide.emit(draws, medium).direction.y, flat, np.sqrt(1 - (1.2 / 1.33) ** 2), 1)
