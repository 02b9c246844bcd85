import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from scipy.integrate import dblquad

from lumigrad.detector.presets import preset
from lumigrad.geometry.grid import MARGIN
from lumigrad.geometry.intersect import first_hit
from lumigrad.geometry.layout import Geometry
from lumigrad.geometry.relaxation import LAYERS, footprint, overlap
from lumigrad.geometry.shapes import Box
from lumigrad.geometry.vector import Vec

RAYS = 2048
GEOMETRIES = {
    "cylinder": lambda: preset("sk-like").geometry,
    "sphere": lambda: preset("juno-like", geometry={"radius_m": 4, "sensors": 500}).geometry,
    "box": lambda: preset("box", geometry={"sensors": 800, "sensor_radius_m": 0.2}).geometry,
    "strings": lambda: preset("orca-like", geometry={"strings": 19, "sensor_radius_m": 2.0}).geometry,
}


def rays_in(geometry, rng):
    """Half of them anywhere, and half within a few sensor radii of the wall, nearly parallel to it."""
    half, radius = geometry.shape.half_size_m(), float(geometry.radius_m.max())
    points = rng.uniform(-half, half, (100 * RAYS, 3))
    depth = geometry.shape.depth_m(points)
    origin = np.vstack([points[depth > 0][: RAYS // 2], points[(depth > 0) & (depth < 2 * radius)][: RAYS // 2]])
    origin = np.resize(origin, (RAYS, 3))
    direction = rng.standard_normal((RAYS, 3))
    normal = np.asarray(geometry.shape.normal(Vec.of(origin)).rows())
    direction[RAYS // 2 :] -= 0.98 * (normal * np.sum(direction * normal, 1, keepdims=True))[RAYS // 2 :]
    direction /= np.linalg.norm(direction, axis=1, keepdims=True)
    return origin.astype(np.float32), direction.astype(np.float32)


def wall_by_bisection(shape, origin, direction):
    low, high = np.zeros(len(origin)), np.full(len(origin), 4 * shape.half_size_m().max())
    for _ in range(50):
        middle = (low + high) / 2
        inside = shape.depth_m(origin + middle[:, None] * direction) > 0
        low, high = np.where(inside, middle, low), np.where(inside, high, middle)
    return low


def assert_equals_brute_force(geometry, origin, direction):
    hit = jax.jit(first_hit)(geometry, Vec.of(origin), Vec.of(direction))
    origin, direction = origin.astype(float), direction / np.linalg.norm(direction.astype(float), axis=1)[:, None]
    centre, radius = geometry.positions_m(), np.asarray(geometry.radius_m, float)
    wall = wall_by_bisection(geometry.shape, origin, direction)
    checked = struck = 0
    for start, way, end, distance, sensor in zip(origin, direction, wall, *map(np.asarray, hit[:2]), strict=True):
        along = (centre - start) @ way
        gap = np.sum((centre - start) ** 2, axis=1) - radius**2
        square = along**2 - gap
        entry = np.where((square > 0) & (along > 0), along - np.sqrt(square.clip(0)), np.inf)
        # Rounding may go either way for a ray that starts in a sensor, or just touches one or its rim.
        if gap.min() < 0 or np.min(np.abs(square) / radius**2) < 1e-3 or abs(entry.min() - end) < 1e-3:
            continue
        assert sensor == (entry.argmin() if entry.min() < end else -1)
        assert distance == pytest.approx(min(entry.min(), end), abs=5e-3)
        checked, struck = checked + 1, struck + (sensor >= 0)
    assert checked > 0.7 * len(origin) and struck > 20


@pytest.mark.parametrize("name", GEOMETRIES)
def test_first_hit_equals_brute_force(name):
    geometry = GEOMETRIES[name]()
    assert_equals_brute_force(geometry, *rays_in(geometry, np.random.default_rng(1)))


@settings(max_examples=2, deadline=None, derandomize=True, phases=[Phase.generate])
@given(st.integers(0, 10**6), st.floats(1.0, 3.0))
def test_scattered_sensors_of_mixed_sizes(seed, side):
    rng = np.random.default_rng(seed)
    shape = Box([2 * side, 3, 4])
    position = rng.uniform(-shape.half_size_m(), shape.half_size_m(), (60, 3))
    geometry = Geometry.build(shape, position, rng.choice([0.05, 0.12, 0.3], 60))
    assert_equals_brute_force(geometry, *rays_in(geometry, rng))


def test_candidate_lists_do_not_grow_with_the_sensor_count():
    few, many = (preset("sk-like", geometry={"sensors": n, "sensor_radius_m": 0.1}).geometry for n in (500, 30_000))
    assert max(few.grid.candidates.shape[1], many.grid.candidates.shape[1]) <= 8


def test_a_geometry_with_no_grid_says_so_when_it_is_traced():
    shape = GEOMETRIES["box"]().shape
    bare = Geometry.build(shape, np.eye(3), 0.1, traceable=False)
    with pytest.raises(ValueError, match="no grid"):
        first_hit(bare, Vec.of(np.zeros((3, 3))), Vec.of(np.eye(3)))


@pytest.mark.parametrize("impact", [0.7, 0.95, 1.0, 1.1, 1.3])
def test_overlap_is_the_integral_of_the_beam_over_the_disc(impact):
    def beam(rho, phi):
        return rho * np.exp(-(rho**2 + impact**2 - 2 * rho * impact * np.cos(phi)) / 0.02) / (np.pi * 0.02)

    assert float(overlap(jnp.asarray(impact), 0.1)) == pytest.approx(2 * dblquad(beam, 0, np.pi, 0, 1)[0], abs=5e-4)


def test_the_sensors_that_a_ray_passes_equal_brute_force():
    geometry = GEOMETRIES["sphere"]()
    origin, direction = rays_in(geometry, np.random.default_rng(3))
    hit = jax.jit(first_hit, static_argnames="layers")(geometry, Vec.of(origin), Vec.of(direction), layers=LAYERS)
    offset = geometry.positions_m()[None] - origin[:, None]
    along = np.einsum("rsi,ri->rs", offset, direction)
    reached = np.minimum(along, wall_by_bisection(geometry.shape, origin, direction)[:, None])
    closest = np.linalg.norm(offset - reached[..., None] * direction[:, None], axis=-1)
    along = np.where((closest < (1 + MARGIN) * np.asarray(geometry.radius_m)[None]) & (along > 0), along, np.inf)
    order = np.argsort(along)[:, :LAYERS]
    expected = np.where(np.isfinite(np.take_along_axis(along, order, 1)), order, -1)
    assert np.sum(expected[:, -1] >= 0) > 100
    assert np.mean((np.transpose(hit.passed) == expected).all(1)) > 0.998  # Rounding decides a tie.


def test_relaxation_makes_no_light():
    geometry = GEOMETRIES["sphere"]()
    rng = np.random.default_rng(2)
    origin, direction = (Vec.of(rows) for rows in rays_in(geometry, rng))

    @jax.jit
    def soft(origin, direction):
        return footprint(geometry, origin, direction, first_hit(geometry, origin, direction, layers=LAYERS).passed, 0.1)

    shares = np.asarray(soft(origin, direction).share).sum(0)
    struck = np.asarray(jax.jit(first_hit)(geometry, origin, direction).sensor) >= 0
    assert shares.max() <= 1 + 1e-6
    assert abs((shares - struck).mean()) < 4 * (shares - struck).std() / RAYS**0.5 + 2e-3

    # A ray that has just been reflected leaves nothing on the sensor that it left.
    sensor = rng.integers(len(geometry), size=RAYS)
    outward = geometry.facing[sensor].deflected(rng.uniform(0.3, 1, RAYS), rng.random(RAYS))
    leaving = outward.deflected(rng.uniform(0.01, 1, RAYS), rng.random(RAYS))
    lit = soft(geometry.centre[sensor] + outward * geometry.radius_m[sensor], leaving)
    assert not np.any((np.asarray(lit.sensor) == sensor) & (np.asarray(lit.share) > 0))
