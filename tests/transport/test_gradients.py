"""Forward and reverse derivatives of expected rays against finite differences."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from lumigrad.detector.presets import preset
from lumigrad.emission.emitter import load_emitter
from lumigrad.emission.source import Rays, Source
from lumigrad.emission.track import TrackSource
from lumigrad.geometry.vector import Vec
from lumigrad.optics.medium import Surface
from lumigrad.transport.expected import Tracing, trace
from lumigrad.transport.tallies import FirstArrival

DETECTOR = preset("sk-like", geometry={"radius_m": 3, "height_m": 6, "sensors": 300})
CENTRES = DETECTOR.geometry.positions_m()
OPTICS = {
    "rayleigh_per_m": 0.08,
    "mie_per_m": 0.1,
    "absorption_per_m": 0.05,
    "mie_asymmetry": 0.5,
    "group_index": 1.35,
    "wall_reflectivity": 0.4,
    "wall_specular": 0.5,
    "sensor_reflectivity": 0.4,
    "sensor_specular": 0.5,
    "quantum_efficiency": 0.3,
    "efficiency": 1.0,
    "transit_spread_ns": 2.0,
}


class Beam(Source):
    """Rays that all start at one point and go one way, give or take `spread`."""

    position_m: jax.Array
    direction: jax.Array
    spread: jax.Array

    def emit(self, draws, medium):
        cosine, turn = draws.even()
        direction = Vec.of(self.direction).unit().deflected(1 - self.spread * cosine, turn)
        return Rays(Vec.of(self.position_m), direction, jnp.zeros(()), jnp.asarray(405.0), jnp.asarray(1e4))


def summary(counts):
    """The light on the far side and on the near side, and that which has arrived by a fixed time."""
    far = CENTRES[:, 0] > 0
    return jnp.array([counts.charge_pe @ far, counts.charge_pe @ ~far, counts.earlier_pe.sum()])


def with_optics(values):
    p = dict(zip(OPTICS, values, strict=True))
    medium = dataclasses.replace(DETECTOR.medium, **{name: p[name] for name in list(OPTICS)[:5]})
    sensors = dataclasses.replace(
        DETECTOR.sensors,
        surface=Surface(p["sensor_reflectivity"], p["sensor_specular"]),
        quantum_efficiency=p["quantum_efficiency"],
        efficiency=DETECTOR.sensors.efficiency * p["efficiency"],
        transit_spread_ns=p["transit_spread_ns"],
    )
    return dataclasses.replace(
        DETECTOR, medium=medium, wall=Surface(p["wall_reflectivity"], p["wall_specular"]), sensors=sensors
    )


def assert_three_agree(function, point, steps, seeds, slack):
    """Both modes equal central differences, within the noise measured over seeds.

    They need not equal each other seed by seed: two compiled programs round differently, and then thin other rays.
    """
    keys, mix = [jax.random.key(seed) for seed in range(seeds)], np.array([1.0, -0.7, 0.4])
    value, forward_mode = jax.jit(function), jax.jit(jax.jacfwd(function))
    reverse_mode = jax.jit(jax.grad(lambda point, key: function(point, key) @ mix))
    forward, reverse = (np.array([mode(point, key) for key in keys]) for mode in (forward_mode, reverse_mode))
    differences = np.array([[value(point + move, k) - value(point - move, k) for move in np.diag(steps)] for k in keys])
    differences = differences.swapaxes(1, 2) / (2 * steps)

    def allowed(gap):
        return 5 * gap.std(0, ddof=1) / seeds**0.5 + slack * np.abs(forward.mean(0)).max(0)

    for gap in (forward - differences, reverse - mix @ differences, reverse - mix @ forward):
        assert np.all(np.abs(gap.mean(0)) <= allowed(gap))
    # The comparison has teeth: for every parameter, a derivative of zero would have failed it.
    assert np.all((np.abs(forward.mean(0)) > allowed(forward - differences)).any(0))
    return forward_mode


@pytest.mark.slow
def test_every_optical_parameter():
    source = Beam(jnp.array([-1, 0.3, 0.2]), jnp.array([1, 0.5, 0.1]), jnp.asarray(0.3))

    def light(values, key):
        tally = FirstArrival(jnp.full(len(CENTRES), 19.0))
        return summary(trace(with_optics(values), source, key, Tracing(40_000, 12, 0.5), tally).tally)

    point = np.float32(list(OPTICS.values()))
    steps = point * np.float32([0.2, 0.2, 0.1, 0.2, 0.01, 0.1, 0.6, 0.1, 0.6, 0.1, 0.1, 0.05])
    assert_three_agree(light, point, steps, seeds=36, slack=0.03)


@pytest.mark.slow
def test_every_track_parameter():
    def light(p, key):
        source = TrackSource(p[0], p[1:4], jnp.array([0.3, 0, 0]) + jnp.array([0, *p[4:6]]), p[6], load_emitter("mu"))
        tally = FirstArrival(jnp.full(len(CENTRES), 14.0))
        counts = trace(DETECTOR, source, key, Tracing(30_000, 1, relaxation=0.1), tally).tally
        return jnp.array([counts.charge_pe @ CENTRES[:, 1], counts.charge_pe @ CENTRES[:, 2], counts.earlier_pe.sum()])

    point = np.float32([400, -0.5, 0.3, 0.2, 0.1, 0.05, 0.0])
    forward_mode = assert_three_agree(
        light, point, np.float32([2, 0.004, 0.004, 0.004, 5e-4, 5e-4, 0.05]), seeds=6, slack=0.02
    )
    at_threshold = forward_mode(np.float32([53.5, *point[1:]]), jax.random.key(0))
    assert np.isfinite(at_threshold).all()


@eqx.filter_jit
def gradient_of_light(parts):
    def light(parts):
        detector = dataclasses.replace(DETECTOR, medium=parts[1])
        return trace(detector, parts[0], jax.random.key(0), Tracing(64, 3, relaxation=0.1)).tally.sum()

    return jax.grad(light)(parts)


@pytest.mark.parametrize(
    ("start", "direction"),
    [
        ((0, 0, 0), (0, 0, 1)),
        ((0, 0, 0), (0, 0, -1)),
        ((0, 0, CENTRES[0, 2]), (1, 0, 0)),
        ((0, 0.25, CENTRES[0, 2]), (1, 0, 0)),
        ((2.75, 0, 0), (0, 0, 1)),
    ],
    ids=["up the axis", "down the axis", "through a centre", "tangent", "along the wall"],
)
@pytest.mark.slow
def test_gradients_are_finite_for_special_rays(start, direction):
    beam = Beam(jnp.array(start, float), jnp.array(direction, float), jnp.asarray(0.0))
    gradient = gradient_of_light((beam, DETECTOR.medium))
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(gradient))
    assert np.any(gradient[1].absorption_per_m < 0)
