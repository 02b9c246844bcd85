"""The public likelihood, against finite differences and against the fit that minimises it."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lumigrad as lg
from lumigrad.geometry.frame import Frame

TANK = {"radius_m": 5, "height_m": 10, "sensors": 900}
DETECTOR = lg.preset("super-k", geometry=TANK, medium={"rayleigh_m": 40}, sensors={"time_walk_ns": -0.5})
MUON = lg.Particle("mu", 500, (-1, 0.5, -1), (0.6, 0, 0.8), 4)


@pytest.fixture(scope="module")
def hits():
    return lg.simulate(DETECTOR, MUON, tracks="emitter").event(0).hits


@pytest.fixture(scope="module")
def nll(hits):
    return lg.likelihood(DETECTOR, hits, (MUON,))


@pytest.fixture(scope="module")
def differentiate(nll):
    return eqx.filter_jit(eqx.filter_grad(lambda both: nll(*both)))


def scaled(where, factor):
    return eqx.tree_at(where, DETECTOR, replace_fn=lambda leaf: leaf * factor)


@pytest.mark.parametrize(
    ("where", "factor"),
    [
        (lambda d: d.medium.absorption_per_m, 1.4),
        (lambda d: d.medium.rayleigh_per_m, 1.4),
        (lambda d: d.sensors.quantum_efficiency, 1.4),
        (lambda d: d.wall.reflectivity, 1.4),
        (lambda d: d.sensors.surface.reflectivity, 0.7),  # At 1.4 this event's loss is flat.
        (lambda d: d.sensors.transit_spread_ns, 1.4),
        (lambda d: d.sensors.charge_spread, 1.4),
        (lambda d: d.sensors.threshold_pe, 1.4),
        (lambda d: d.sensors.time_walk_ns, 1.4),
    ],
)
@pytest.mark.slow
def test_the_gradient_in_the_detector_is_that_of_a_likelihood_built_anew(hits, differentiate, where, factor):
    wrong = scaled(where, factor)
    gradient = differentiate((wrong, (as_arrays(MUON),)))[0]
    sides = [scaled(where, factor * step) for step in (1.05, 0.95)]
    up, down = (float(lg.likelihood(side, hits, (MUON,))(side, (MUON,))) for side in sides)
    assert float(jnp.sum(where(gradient) * where(wrong))) == pytest.approx((up - down) / 0.1, rel=0.03, abs=0.02)
    assert abs(up - down) > 0.02


def as_arrays(particle):
    return jax.tree.map(jnp.float32, particle)


def test_the_gradient_reaches_every_float_that_light_depends_on(differentiate):
    gradient = differentiate((DETECTOR, (as_arrays(MUON),)))[0]
    parts = gradient.medium, gradient.wall, gradient.sensors
    silent = [jax.tree_util.keystr(path) for path, leaf in jax.tree.leaves_with_path(parts) if not np.any(leaf)]
    assert silent == ["[0].index"]  # The phase index only opens a laser's fibre.
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(gradient))


def test_the_gradient_in_the_track_equals_finite_differences(nll, differentiate):
    near = lg.Particle("mu", 530.0, (-1.1, 0.6, -0.9), (0.6, 0.05, 0.8), 4.5)
    numbers, structure = jax.tree.flatten(near)
    slopes = jax.tree.leaves(differentiate((DETECTOR, (as_arrays(near),)))[1])
    for move, slope in zip(np.diag([1, *[0.001] * 3, *[0.0002] * 3, 0.02]), slopes, strict=True):
        up, down = (nll(DETECTOR, (structure.unflatten((numbers + sign * move).tolist()),)) for sign in (1, -1))
        assert float(slope) == pytest.approx(float(up - down) / (2 * move.sum()), rel=0.05, abs=0.002)


@pytest.mark.slow
def test_vmap_maps_over_particles_and_detectors(nll):
    energies_mev, spreads_ns = jnp.array([400.0, 500.0, 600.0]), jnp.array([1.0, 2.1, 4.0])

    def loss(energy_mev, spread_ns):
        detector = eqx.tree_at(lambda d: d.sensors.transit_spread_ns, DETECTOR, spread_ns)
        return nll(detector, (dataclasses.replace(MUON, energy_mev=energy_mev),))

    losses = jax.vmap(loss)(energies_mev, spreads_ns)
    assert np.argmin(losses) == 1
    assert float(losses[1]) == pytest.approx(float(nll(DETECTOR, (MUON,))), abs=0.05)


def test_a_particle_of_whole_numbers_has_a_gradient_and_may_hold_axes():
    assert jax.grad(lambda one: one.energy_mev * one.position_m[0])(MUON).position_m[0] == 500
    several = dataclasses.replace(MUON, energy_mev=jnp.arange(3.0))
    mapped = jax.vmap(lambda one: one.energy_mev + one.t0_ns, (lg.Particle("mu", 0, None, None, None),))
    assert mapped(several).tolist() == [4, 5, 6]


def test_it_is_the_loss_that_reconstruct_minimises(hits, nll):
    (fit,) = lg.reconstruct(DETECTOR, hits, particle="mu", model="plain")
    (first_loss, first), (loss, found) = fit.history[0], fit.history[-1]
    assert float(nll(DETECTOR, (found,))) == pytest.approx(loss, abs=8)  # Their indirect light has other rays.
    assert nll(DETECTOR, (found,)) < nll(DETECTOR, (MUON,)) + 1 < nll(DETECTOR, (first,))
    assert loss < first_loss - 100


@pytest.mark.slow
def test_the_frame_and_the_clock_do_not_matter(hits, nll):
    frame = Frame((4e5, -2e6, 30.0), ((0.0, 1.0, 0.0), (0.0, 0.0, 1.0), (1.0, 0.0, 0.0)))
    moved = dataclasses.replace(DETECTOR, frame=frame)
    place = tuple(frame.point_to_user(MUON.position_m)), tuple(frame.direction_to_user(MUON.direction))
    particles = (lg.Particle("mu", 500.0, *place, 8e9 + 4),)
    late = lg.Hits(hits.sensor, hits.charge_pe, hits.time_ns + 8e9)
    loss = lg.likelihood(moved, late, particles)(moved, particles)
    assert float(loss) == pytest.approx(float(nll(DETECTOR, (MUON,))), abs=0.05)


@pytest.mark.parametrize(
    ("particles", "message"),
    [
        (MUON, "write \\(particle,\\)"),
        ((), "give at least one particle"),
        ((dataclasses.replace(MUON, t0_ns=np.nan),), "with a vertex, direction and t0"),
        ((dataclasses.replace(MUON, t0_ns=950.0),), "give t0 on the clock of the hits"),
        ((dataclasses.replace(MUON, kind="pi0"),), "unknown particle 'pi0'"),
    ],
)
def test_bad_particles_are_refused(hits, particles, message):
    with pytest.raises(lg.InputError, match=message):
        lg.likelihood(DETECTOR, hits, particles)


def test_other_kinds_need_another_likelihood(nll):
    with pytest.raises(lg.InputError, match="make another"):
        nll(DETECTOR, (dataclasses.replace(MUON, kind="e"),))


@pytest.mark.slow
def test_the_gradient_in_the_positions_is_that_of_a_detector_built_anew():
    """With no indirect light, whose rays would differ between the two sides."""

    def sources_of_indirect_light(d):
        return d.medium.rayleigh_per_m, d.medium.mie_per_m, d.wall.reflectivity, d.sensors.surface.reflectivity

    dark = scaled(sources_of_indirect_light, 1e-6)
    hits = lg.simulate(dark, MUON, tracks="emitter").event(0).hits
    nll = lg.likelihood(dark, hits, (MUON,))
    position_m, facing = dark.positions_m(), np.asarray(dark.geometry.facing.rows(), float)
    gradient = jax.jit(jax.grad(lambda at: nll(dark.with_positions(at), (MUON,))))(position_m)

    def anew(position_m):
        other = dark.with_geometry(dark.geometry.shape, position_m, dark.geometry.radius_m, facing)
        return float(lg.likelihood(other, hits, (MUON,))(other, (MUON,)))

    for way in (facing, np.cross(facing, [0.6, 0.8, 0])):
        move_m = 0.01 * way * np.sign(np.sum(gradient * way, axis=1, keepdims=True))
        change = (anew(position_m + move_m) - anew(position_m - move_m)) / 2
        assert float(np.sum(gradient * move_m)) == pytest.approx(change, rel=0.05)
