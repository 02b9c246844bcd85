"""From steps to photons, in NumPy: the number of steps differs in every event."""

from collections.abc import Iterator

import jax
import numpy as np

from lumigrad.emission.scintillation import deexcitation_ns, photons_per_mev
from lumigrad.emission.source import Photons
from lumigrad.emission.spectra import cone_cosine, frank_tamm
from lumigrad.geant4.steps import Steps
from lumigrad.optics.medium import CHERENKOV_BAND_NM, Medium, Scintillator
from lumigrad.optics.spectrum import WAVELENGTHS_NM

_BATCH = 250_000
_MOST_TRIES = 50


class Cherenkov:
    """Frank-Tamm emission at each step's mean speed and over its true length."""

    def __init__(self, index: np.ndarray) -> None:
        self.index = np.broadcast_to(np.asarray(index, float), WAVELENGTHS_NM.shape)
        self._highest = self.index[frank_tamm(np.inf * self.index) > 0].max()
        self._betas = np.linspace(1 / self._highest, 1, 512)
        self._per_m = frank_tamm(self.index, self._betas[:, None]).sum(axis=1)

    def mean(self, steps: Steps) -> np.ndarray:
        """The expected number of photons of each step."""
        return steps.length_m * np.interp(steps.mean_beta(), self._betas, self._per_m, left=0)

    def photons(self, emitting: Steps, rng: np.random.Generator) -> Photons:
        """One photon from each of the steps, which have to be above threshold."""
        wavelength_nm, cosine = self._colour(emitting.mean_beta(), rng)
        axis = emitting.direction()
        across = rng.standard_normal(axis.shape, np.float32)
        across = _unit(across - axis * np.einsum("ij,ij->i", across, axis)[:, None])
        direction = axis * cosine[:, None] + across * np.sqrt(1 - cosine**2)[:, None]
        position_m, time_ns = emitting.somewhere(rng)
        return Photons(position_m, direction, time_ns, wavelength_nm)

    def _colour(self, beta: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Wavelengths and cone cosines: flat in photon energy, then kept in proportion to the
        squared sine.
        """
        wavelength_nm, cosine = np.empty((2, len(beta)), np.float32)
        waiting, (bluest, reddest) = np.arange(len(beta)), CHERENKOV_BAND_NM
        for _ in range(_MOST_TRIES):
            speed = beta[waiting]
            wavelength_nm[waiting] = tried = 1 / rng.uniform(1 / reddest, 1 / bluest, len(waiting))
            index = self.index[(tried - WAVELENGTHS_NM[0] + 0.5).astype(int)]
            cosine[waiting] = cone = cone_cosine(index, speed)
            waiting = waiting[
                rng.random(len(waiting)) * (1 - (speed * self._highest) ** -2) > 1 - cone**2
            ]
            if not len(waiting):
                break
        return wavelength_nm, cosine


class Scintillation:
    """Isotropic light from each step's deposit, quenched by its dE/dx."""

    def __init__(self, scintillator: Scintillator) -> None:
        self.scintillator = jax.tree.map(np.asarray, scintillator)

    def mean(self, steps: Steps) -> np.ndarray:
        return steps.deposit_mev * photons_per_mev(self.scintillator, steps.loss_kev_per_mm())

    def photons(self, emitting: Steps, rng: np.random.Generator) -> Photons:
        count = len(emitting)
        position_m, time_ns = emitting.somewhere(rng)
        delay_ns = deexcitation_ns(
            self.scintillator, rng.random(count), *1 - rng.random((2, count))
        )
        weights = np.broadcast_to(self.scintillator.spectrum, WAVELENGTHS_NM.shape).astype(float)
        wavelength_nm = rng.permutation(
            np.repeat(WAVELENGTHS_NM, rng.multinomial(count, weights / weights.sum()))
        )
        direction = _unit(rng.standard_normal((count, 3), np.float32))
        return Photons(
            position_m, direction, time_ns + delay_ns, wavelength_nm + rng.uniform(-0.5, 0.5, count)
        )


class Light:
    """Every kind of light that a medium makes."""

    def __init__(self, medium: Medium) -> None:
        self.kinds: list[Cherenkov | Scintillation] = [
            Cherenkov(np.asarray(medium.cherenkov_index))
        ]
        if medium.scintillator is not None:
            self.kinds.append(Scintillation(medium.scintillator))

    def batches(
        self, steps: Steps, rng: np.random.Generator, share: float = 1.0
    ) -> Iterator[Photons]:
        """One Poisson draw of a `share` of the photons of some steps, in batches of bounded size."""
        for kind in self.kinds:
            ends = np.cumsum(rng.poisson(share * kind.mean(steps)))
            for first in range(0, ends[-1] if len(ends) else 0, _BATCH):
                rows = np.searchsorted(
                    ends, np.arange(first, min(first + _BATCH, ends[-1])), side="right"
                )
                yield kind.photons(steps[rows], rng)


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.sqrt(np.maximum(np.einsum("ij,ij->i", vectors, vectors), 1e-30))[:, None]
