import numpy as np
import pytest
from scipy import stats

from lumigrad.detector.presets import preset
from lumigrad.geant4.bundled import bundled_tracks
from lumigrad.geant4.light import Cherenkov, Light, Scintillation
from lumigrad.geant4.steps import Steps
from lumigrad.optics.medium import Scintillator
from lumigrad.optics.spectrum import WAVELENGTHS_NM

AXIS = np.array([0.6, 0.0, 0.8])


def steps_of(count=1, beta=1.0, length_mm=5.0, deposit_mev=1.0):
    """Steps along AXIS whose chord is shorter than their path."""
    row = [0, 0, 0, 0, *(4 * AXIS), 0.02, beta, beta, length_mm, deposit_mev]
    return Steps.from_rows(np.tile(np.array(row, np.float32), (count, 1)))


@pytest.mark.parametrize("beta", [0.7, 0.8, 1.0])
def test_yield_is_the_textbook_370_per_ev_and_cm(beta):
    expected = 369.81 * (4.51 - 1.84) * 0.5 * max(1 - 1 / (1.34 * beta) ** 2, 0)
    assert Cherenkov(1.34).mean(steps_of(beta=beta))[0] == pytest.approx(expected, rel=1e-3)


def test_photons_near_threshold_lie_on_their_own_colour_s_cone():
    index = 1.30 + 30 / WAVELENGTHS_NM
    photons = Cherenkov(index).photons(steps_of(40_000, beta=0.73), np.random.default_rng(0))
    cosine = photons.direction @ AXIS
    np.testing.assert_allclose(cosine, 1 / (0.73 * (1.30 + 30 / photons.wavelength_nm)), atol=3e-4)
    nm = np.linspace(274.9, 673.8, 4000)
    cumulative = np.cumsum(np.clip(1 - (0.73 * (1.30 + 30 / nm)) ** -2, 0, None) / nm**2)
    assert stats.kstest(photons.wavelength_nm, lambda x: np.interp(x, nm, cumulative / cumulative[-1])).pvalue > 1e-3
    azimuth = np.arctan2(photons.direction[:, 1], photons.direction @ [0.8, 0, -0.6])
    assert stats.kstest(azimuth, stats.uniform(-np.pi, 2 * np.pi).cdf).pvalue > 1e-3


def test_scintillation_is_quenched_and_delayed():
    light = Scintillation(Scintillator(1000, 1e-3, 1e-6, 0.5, 3.0, 20.0, 0.9, WAVELENGTHS_NM == 400))
    assert light.mean(steps_of(deposit_mev=2.5))[0] == pytest.approx(2500 / (1 + 0.5 + 0.25))
    photons = light.photons(steps_of(40_000), np.random.default_rng(0))

    def cdf(t, fall):
        return 1 - (fall * np.exp(-t / fall) - 0.5 * np.exp(-t / 0.5)) / (fall - 0.5)

    assert stats.kstest(photons.time_ns - 0.01, lambda t: 0.9 * cdf(t, 3) + 0.1 * cdf(t, 20)).pvalue > 1e-3
    assert stats.kstest(photons.direction @ AXIS, stats.uniform(-1, 2).cdf).pvalue > 1e-3
    assert np.abs(photons.wavelength_nm - 400).max() <= 0.5


def test_bundled_tracks_make_the_published_light_in_bounded_batches():
    light, rng = Light(preset("sk-like", geometry={"sensors": 100}).medium), np.random.default_rng(0)
    tracks = bundled_tracks()
    assert sorted(track.kind for track in tracks) == ["e", "e", "mu", "mu", "mu"]
    for track, published in zip(tracks, (202_018, 214_841), strict=False):
        assert sum(map(len, light.batches(track.track, rng, share=0.2))) == pytest.approx(0.2 * published, rel=0.035)
    sizes = [len(batch) for batch in light.batches(Steps.join([tracks[0].track] * 2), rng)]
    assert len(sizes) == 2
    assert sum(sizes) == pytest.approx(2 * 202_018, rel=0.03)
