"""Fitted tracks as a function of the detector, against exact symmetries and against new fits."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lumigrad as lg
from lumigrad.geometry.frame import Frame
from lumigrad.tracking.results.systematics import Variations
from lumigrad.transport.quadrature import NS_PER_M

pytestmark = pytest.mark.slow

TANK = lg.preset("sk-like", geometry={"radius_m": 5, "height_m": 10, "sensors": 900})
TURNED = Frame((40.0, -20.0, 3.0), ((0.0, 1.0, 0.0), (0.0, 0.0, 1.0), (1.0, 0.0, 0.0)))
DETECTOR = dataclasses.replace(TANK, frame=TURNED)
ELECTRON = lg.Particle("e", 500.0, (39.0, -19.5, 2.0), (0.6, 0.0, 0.8), 4.0)


@pytest.fixture(scope="module")
def hits():
    return lg.simulate(DETECTOR, ELECTRON, tracks="emitter").event(0).hits


@pytest.fixture(scope="module")
def tracks(hits):
    too_few = lg.Hits(hits.sensor[:3], hits.charge_pe[:3], hits.time_ns[:3])
    return lg.differentiable_fits(DETECTOR, [hits, too_few], particle="e")


def changed(where, change):
    return eqx.tree_at(where, DETECTOR, replace_fn=change)


def test_at_its_own_detector_it_gives_the_tracks_of_reconstruct(hits, tracks):
    (found,), failed = tracks(DETECTOR)
    (fit,) = lg.reconstruct(DETECTOR, hits, particle="e")
    assert np.array(jax.tree.leaves(found)) == pytest.approx(jax.tree.leaves(fit.tracks[0].particle), abs=1e-4)
    assert failed == ()


def test_the_vertex_follows_the_sensors_and_the_start_their_offsets(tracks):
    """Times are in metres of flight."""

    def start(shift):
        later = changed(lambda d: d.sensors.time_offset_ns, lambda offset_ns: offset_ns + NS_PER_M * shift[3])
        (found,), _ = tracks(later.with_positions(DETECTOR.positions_m() + shift[None, :3]))
        return jnp.array([*found.position_m, found.t0_ns / NS_PER_M])

    assert np.asarray(jax.jit(jax.jacrev(start))(jnp.zeros(4))) == pytest.approx(np.diag([1, 1, 1, -1]), abs=0.02)


def test_the_gradient_of_the_energy_is_that_of_new_fits(hits, tracks):
    def murkier(extra_per_m):
        return changed(lambda d: d.medium.absorption_per_m, lambda per_m: per_m + extra_per_m)

    slope = jax.grad(lambda extra: tracks(murkier(extra))[0][0].momentum_mev)(0.0)
    clear, murky = (lg.reconstruct(murkier(extra), hits, particle="e")[0].tracks[0].particle for extra in (0, 0.03))
    assert float(slope) / clear.energy_mev == pytest.approx(np.log(murky.energy_mev / clear.energy_mev) / 0.03, rel=0.1)


def test_each_sensors_error_counts_on_its_own_unless_it_is_part_of_a_body(hits, tracks):
    gradient = eqx.filter_grad(lambda detector: tracks(detector)[0][0].energy_mev)(DETECTOR)
    brighter = changed(lambda d: d.sensors.efficiency, lambda efficiency: 1.1 * efficiency)
    off = brighter.with_positions(DETECTOR.positions_m() + np.array([0.02, 0, 0]))
    (fit,) = lg.reconstruct(DETECTOR, hits, particle="e", variations=Variations([off], body=np.zeros(900, int)))
    error = fit.tracks[0].calibration_err
    assert error.energy_mev == pytest.approx(0.1 * np.linalg.norm(gradient.sensors.efficiency), rel=0.02)
    assert error.position_m[0] > 0.0199


def test_what_has_no_gradient_is_refused(hits, tracks):
    with pytest.raises(lg.InputError, match="differs from that one in its values alone"):
        tracks(dataclasses.replace(DETECTOR, sensors=dataclasses.replace(DETECTOR.sensors, saturation_pe=50.0)))
    with pytest.raises(lg.InputError, match="leave method out"):
        lg.differentiable_fits(DETECTOR, hits, method="rays")
