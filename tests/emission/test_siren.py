import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from lumigrad.emission.emitter import load_emitter, load_surrogate
from lumigrad.emission.profile import SHARES, angle_shares
from lumigrad.emission.siren import network
from lumigrad.emission.siren.source import SirenSource
from lumigrad.emission.siren.surrogate import emission_delay_ns
from lumigrad.emission.siren.training import Training, balanced_chances, train
from lumigrad.emission.source import Draws
from lumigrad.errors import InputError
from lumigrad.optics.medium import Medium
from lumigrad.particles import Particle

WATER = Medium(0, 0, 0, 0, 1.33, 1.33, load_emitter("mu").index)
COSINES = np.cos(np.radians([0, 30, 38, 41, 44, 60, 90, 180]))


def test_the_network_is_a_plain_siren():
    weights = jax.tree.map(np.asarray, network.initial(np.random.default_rng(0), 16, 2))
    points = layer = np.random.default_rng(1).uniform(-1, 1, (50, 3))
    for matrix, bias in zip([weights["first"], *weights["hidden"]], weights["biases"], strict=True):
        layer = np.sin(30 * (layer @ matrix + bias))
    expected = (layer @ weights["last"] + weights["last_bias"]) ** 2
    np.testing.assert_allclose(jax.jit(network.output)(weights, points), expected, atol=1e-5)


@pytest.mark.parametrize("particle", ["mu", "e"])
def test_shipped_networks_agree_with_the_tables(particle):
    for energy_mev in (330.0, 1500.0):
        table, siren = (load_emitter(name).average(energy_mev) for name in (particle, f"{particle}-siren"))
        assert SHARES @ siren.centre_m == pytest.approx(float(SHARES @ table.centre_m), rel=0.02)
        assert SHARES @ siren.deposit_centre_m == pytest.approx(float(SHARES @ table.deposit_centre_m), rel=0.03)
        shares = [SHARES @ angle_shares(np.asarray(profile.angle_rad), COSINES) for profile in (table, siren)]
        np.testing.assert_allclose(*shares, atol=0.02)


def test_the_stretched_exponential_matches_photonsim():
    lags_ns = emission_delay_ns(np.asarray(load_surrogate("mu-siren").timing), 1000.0, np.arange(5.0))
    np.testing.assert_allclose(lags_ns, [0, 0.013, 0.045, 0.117, 0.286], atol=0.04)


def test_importance_sampled_rays_give_the_tabulated_profile_and_its_slope():
    source = SirenSource.trained(Particle("mu", 600.0, (0, 0, 0), (0, 0, 1)), WATER)

    def moments(energy_mev):
        rays = eqx.tree_at(lambda s: s.energy_mev, source, energy_mev).emit(
            Draws.from_key(jax.random.key(0), 50_000), WATER
        )
        return jnp.stack([rays.photons.mean(), jnp.mean(rays.photons * rays.position_m.z)]), rays

    def tabulated(energy_mev):
        profile = source.emitter.average(energy_mev)
        return profile.photons * jnp.stack([1, SHARES @ profile.centre_m])

    values, slopes, rays = jax.jit(lambda energy: jax.jvp(moments, (energy,), (1.0,), has_aux=True))(600.0)
    expected, expected_slopes = jax.jit(lambda energy: jax.jvp(tabulated, (energy,), (1.0,)))(600.0)
    np.testing.assert_allclose(values, expected, rtol=0.01)
    np.testing.assert_allclose(slopes, expected_slopes, rtol=0.03)
    assert rays.photons.std() < 0.4 * rays.photons.mean()
    shares = np.histogram(-rays.direction.z, -COSINES, weights=rays.photons)[0] / rays.photons.sum()
    np.testing.assert_allclose(
        shares, SHARES @ angle_shares(np.asarray(source.emitter.average(600.0).angle_rad), COSINES), atol=0.01
    )


def test_batches_weigh_energies_equally_and_favour_the_ring():
    rng = np.random.default_rng(0)
    density = rng.random((3, 20, 10)) * np.array([1, 10, 100])[:, None, None]
    chances = balanced_chances(density, np.ones(density.shape, bool))
    np.testing.assert_allclose(chances.sum(axis=(1, 2)), 1 / 3)
    assert 3 * chances[0][density[0] >= np.quantile(density[0], 0.9)].sum() == pytest.approx(0.2 + 0.8 * 0.1)


def test_training_learns_and_resumes_exactly(tmp_path):
    muon, settings, checkpoint = load_emitter("mu"), Training(8, 1, 200, 128), tmp_path / "checkpoint"
    _, early = train(muon, dataclasses.replace(settings, steps=50), checkpoint)
    seen = []
    resumed, late = train(muon, settings, checkpoint, lambda done, total: seen.append(done))
    whole, _ = train(muon, settings)
    assert late["light"] < 0.7 * early["light"]
    assert seen == [150, 200, 250]
    assert eqx.tree_equal(resumed, whole)
    with pytest.raises(InputError, match="width 8, not 9"):
        train(muon, dataclasses.replace(settings, width=9), checkpoint)
