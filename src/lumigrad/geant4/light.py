"""From steps to photons. This is in NumPy, since the number of steps differs in every event."""

from collections.abc import Iterator

import jax
import numpy as np
from jax.typing import ArrayLike

from lumigrad.emission.scintillation import deexcitation_ns, photons_per_mev
from lumigrad.emission.source import Photons
from lumigrad.emission.spectra import IN_BAND, cone_cosine, frank_tamm
from lumigrad.geant4.steps import Steps, row_dot
from lumigrad.optics.medium import CHERENKOV_BAND_NM, Medium, Scintillator
from lumigrad.optics.spectrum import WAVELENGTHS_NM

_BATCH = 250_000
_MOST_TRIES = 50


class Cherenkov:
    """Frank-Tamm emission at each step's mean speed and over its true length."""

    def __init__(self, index: ArrayLike) -> None:
        self.index = np.broadcast_to(np.asarray(index, float), WAVELENGTHS_NM.shape)
        self._highest_index = self.index[IN_BAND].max()
        self._betas = np.linspace(1 / self._highest_index, 1, 512)
        self._per_m = frank_tamm(self.index, self._betas[:, None]).sum(axis=1)

    def mean(self, steps: Steps) -> np.ndarray:
        """The expected number of photons of each step."""
        return steps.length_m * np.interp(steps.mean_beta(), self._betas, self._per_m, left=0)

    def photons(self, emitting: Steps, rng: np.random.Generator) -> Photons:
        """One photon from each of the steps, which have to be above threshold."""
        wavelength_nm, cosine = self._draw_cones(emitting.mean_beta(), rng)
        axis = emitting.direction()
        anywhere = rng.standard_normal(axis.shape, np.float32)
        across = _unit(anywhere - axis * row_dot(anywhere, axis)[:, None])
        direction = axis * cosine[:, None] + across * np.sqrt(1 - cosine**2)[:, None]
        position_m, time_ns = emitting.somewhere(rng)
        return Photons(position_m, direction, time_ns, wavelength_nm)

    def _draw_cones(
        self, beta: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """A wavelength for each speed, and the cosine of the cone at that wavelength.

        Wavelengths are tried flat in photon energy, and kept in proportion to the squared sine.
        """
        wavelength_nm, cosine = np.empty((2, len(beta)), np.float32)
        bluest_nm, reddest_nm = CHERENKOV_BAND_NM
        waiting = np.arange(len(beta))
        for _ in range(_MOST_TRIES):
            tried_nm = 1 / rng.uniform(1 / reddest_nm, 1 / bluest_nm, len(waiting))
            index = self.index[(tried_nm - WAVELENGTHS_NM[0] + 0.5).astype(int)]
            tried_cosine = cone_cosine(index, beta[waiting])
            wavelength_nm[waiting], cosine[waiting] = tried_nm, tried_cosine
            most_sine_squared = 1 - (beta[waiting] * self._highest_index) ** -2
            waiting = waiting[rng.random(len(waiting)) * most_sine_squared > 1 - tried_cosine**2]
            if not len(waiting):
                break
        return wavelength_nm, cosine


class Scintillation:
    """Isotropic light from each step's deposit, quenched by its dE/dx."""

    def __init__(self, scintillator: Scintillator) -> None:
        self.scintillator = jax.tree.map(np.asarray, scintillator)

    def mean(self, steps: Steps) -> np.ndarray:
        """The expected number of photons of each step."""
        return steps.deposit_mev * photons_per_mev(self.scintillator, steps.loss_kev_per_mm())

    def photons(self, emitting: Steps, rng: np.random.Generator) -> Photons:
        """One photon from each of the steps."""
        count = len(emitting)
        position_m, time_ns = emitting.somewhere(rng)
        branch, rising, falling = rng.random((3, count))
        delay_ns = deexcitation_ns(self.scintillator, branch, 1 - rising, 1 - falling)
        weights = np.broadcast_to(self.scintillator.spectrum, WAVELENGTHS_NM.shape).astype(float)
        in_each_bin = rng.multinomial(count, weights / weights.sum())
        bin_nm = rng.permutation(np.repeat(WAVELENGTHS_NM, in_each_bin))
        return Photons(
            position_m=position_m,
            direction=_unit(rng.standard_normal((count, 3), np.float32)),
            time_ns=time_ns + delay_ns,
            wavelength_nm=bin_nm + rng.uniform(-0.5, 0.5, count),
        )


class Light:
    """Every kind of light that a medium makes."""

    def __init__(self, medium: Medium) -> None:
        self.kinds: list[Cherenkov | Scintillation] = [Cherenkov(medium.cherenkov_index)]
        if medium.scintillator is not None:
            self.kinds.append(Scintillation(medium.scintillator))

    def batches(
        self, steps: Steps, rng: np.random.Generator, share: float = 1.0
    ) -> Iterator[Photons]:
        """One Poisson draw of a `share` of the steps' photons, in batches of bounded size."""
        for kind in self.kinds:
            counts = rng.poisson(share * kind.mean(steps))
            cumulative, total = np.cumsum(counts), counts.sum()
            for first in range(0, total, _BATCH):
                numbers = np.arange(first, min(first + _BATCH, total))
                yield kind.photons(steps[np.searchsorted(cumulative, numbers, side="right")], rng)


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.sqrt(np.maximum(row_dot(vectors, vectors), 1e-30))[:, None]
