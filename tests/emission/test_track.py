import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from lumigrad.emission.emitter import load_emitter
from lumigrad.emission.profile import ANGLE_LEVELS, SHARES
from lumigrad.emission.scintillation import scintillation_photons
from lumigrad.emission.source import Draws
from lumigrad.emission.track import TrackSource
from lumigrad.errors import InputError
from lumigrad.geant4.bundled import bundled_tracks
from lumigrad.optics.media import wbls_emission
from lumigrad.optics.medium import Medium, Scintillator
from lumigrad.optics.spectrum import WAVELENGTHS_NM
from lumigrad.particles import Particle

RAYS = 60_000
WATER = Medium(0, 0, 0, 0, 1.33, 1.33, load_emitter("mu").index)
SCINTILLATOR = Scintillator(500, 1.3e-4, 1e-8, 0.5, 3.0, 20.0, 0.9, wbls_emission(WAVELENGTHS_NM))
LOADED = dataclasses.replace(WATER, scintillator=SCINTILLATOR)
MUON = Particle("mu", 1000.0, (1.0, 2.0, 3.0), (0.0, 3.0, 4.0), 5.0)
AXIS = np.array([0.0, 0.6, 0.8])


@eqx.filter_jit
def emit(source, medium):
    return source.emit(Draws.from_key(jax.random.key(0), RAYS, lattice=False), medium)


def test_cherenkov_rays_follow_the_profile():
    rays, profile = emit(TrackSource.of(MUON, WATER), WATER), load_emitter("mu").average(1000.0)
    distance_m = (np.asarray(rays.position_m.rows()) - MUON.position_m) @ AXIS
    assert distance_m.mean() == pytest.approx(float(SHARES @ profile.centre_m), abs=4 * distance_m.std() / RAYS**0.5)
    assert np.mean(rays.time_ns - 5 - distance_m / 0.299792458) == pytest.approx(0.08, abs=0.03)

    def cdf(minus_cosine):
        return SHARES @ [np.interp(minus_cosine, -np.cos(row), ANGLE_LEVELS) for row in np.asarray(profile.angle_rad)]

    assert stats.kstest(-np.asarray(rays.direction.rows()) @ AXIS, cdf).pvalue > 1e-3
    nm = np.linspace(274.9, 673.8, 4000)
    cumulative = np.cumsum((1 - np.interp(nm, WAVELENGTHS_NM, WATER.cherenkov_index) ** -2) / nm**2)
    assert stats.kstest(rays.wavelength_nm, lambda x: np.interp(x, nm, cumulative / cumulative[-1])).pvalue > 1e-3


@pytest.mark.parametrize("number", [0, 1])
def test_quenched_yield_matches_geant4_step_by_step(number):
    """Birks's constant here is that of a pure scintillator, eight times that of the water-based one."""
    kind, energy_mev, steps = bundled_tracks()[number]
    loss = steps.deposit_mev / np.maximum(steps.length_m, 1e-12) * (steps.length_m > 0)
    stepwise = np.sum(500 * steps.deposit_mev / (1 + 1.3e-4 * loss + 1e-8 * loss**2))
    assert stepwise < 0.98 * 500 * energy_mev
    photons = scintillation_photons(load_emitter(kind).average(energy_mev), SCINTILLATOR).sum()
    assert photons == pytest.approx(stepwise, rel=0.005)


def test_all_light_is_the_sum_of_its_kinds():
    def moments(light):
        rays = emit(TrackSource.of(MUON, LOADED, light=light), LOADED)
        values = np.array([np.ones(RAYS), rays.direction.z, rays.time_ns, rays.wavelength_nm]) * np.asarray(
            rays.photons
        )
        return values.mean(axis=1, dtype=float), values.std(axis=1, dtype=float) / RAYS**0.5

    (both, error), (prompt, _), (glow, _) = map(moments, ("all", "cherenkov", "scintillation"))
    assert (np.abs(both - prompt - glow) < 6 * error).all()
    assert abs(glow[1] / glow[0]) < 4 / (3 * RAYS) ** 0.5
    assert glow[2] / glow[0] - 5 - 2.45 / 0.2998 == pytest.approx(0.5 + 0.9 * 3 + 0.1 * 20, abs=0.4)


def test_gradients_match_finite_differences_and_closed_forms():
    def observable(pair):
        rays = emit(*pair)
        return jnp.mean(rays.photons * (rays.time_ns + rays.position_m.z - 9 * rays.direction.y)) / 1e5

    pair = TrackSource.of(MUON, LOADED), LOADED
    track, medium = eqx.filter_jit(eqx.filter_grad(observable))(pair)
    for where, step, slope, tolerance in (
        (lambda p: p[0].energy_mev, 10.0, track.energy_mev, 0.02),
        (lambda p: p[0].t0_ns, 1.0, track.t0_ns, 1e-3),
        (lambda p: p[0].position_m, np.array([0, 0, 1.0]), track.position_m[2], 1e-3),
        (lambda p: p[0].direction, np.array([0, 0.1, 0]), track.direction[1], 0.01),
        (lambda p: p[1].scintillator.photons_per_mev, 100.0, medium.scintillator.photons_per_mev, 0.03),
        (lambda p: p[1].scintillator.birks_mm_per_kev, 1e-4, medium.scintillator.birks_mm_per_kev, 0.08),
        (lambda p: p[1].scintillator.rise_ns, 0.4, medium.scintillator.rise_ns, 1e-3),
        (lambda p: p[1].scintillator.fast_ns, 1.0, medium.scintillator.fast_ns, 1e-3),
        (lambda p: p[1].scintillator.slow_ns, 5.0, medium.scintillator.slow_ns, 1e-3),
    ):
        above, below = (observable(eqx.tree_at(where, pair, where(pair) + side * step)) for side in (1, -1))
        assert slope == pytest.approx(float((above - below) / (2 * np.max(step))), rel=tolerance)
    glow = scintillation_photons(load_emitter("mu").average(1000.0), SCINTILLATOR).sum()
    assert medium.scintillator.fast_share == pytest.approx(float(glow * (3 - 20) / 1e5), rel=0.15)


def test_a_gamma_starts_at_its_mean_conversion_point():
    source = TrackSource.of(dataclasses.replace(MUON, kind="gamma"), WATER)
    np.testing.assert_allclose(source.position_m, MUON.position_m + 0.5 * AXIS, atol=0.01)


def test_bad_kinds_of_light_are_refused():
    with pytest.raises(InputError, match="did you mean 'cherenkov'"):
        TrackSource.of(MUON, WATER, light="cerenkov")
    with pytest.raises(InputError, match="does not scintillate"):
        emit(TrackSource.of(MUON, WATER, light="scintillation"), WATER)
