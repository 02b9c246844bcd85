"""A particle's energy from its photons, and back."""

from typing import NamedTuple

import jax
import numpy as np

from lumigrad.emission.tables import Emitter
from lumigrad.geometry.vector import single
from lumigrad.likelihoods.nodes import Emission, emission_at
from lumigrad.optics.medium import Scintillator

_ENERGIES = 28


def emissions_up_to(
    emitter: Emitter, most_mev: float, scintillator: Scintillator | None, fluctuating: bool = False
) -> list[Emission]:
    """At energies that crowd where its light sets in."""
    (least_mev, highest_mev), floor_mev = emitter.energy_range_mev, float(emitter.floor_mev)
    most_mev = min(most_mev, highest_mev)
    energies_mev = floor_mev + np.geomspace(least_mev - floor_mev, most_mev - floor_mev, _ENERGIES)
    return [
        jax.device_get(emission_at(emitter, single(log_mev), np.bool_(fluctuating), scintillator))
        for log_mev in np.log(energies_mev)
    ]


class Yield(NamedTuple):
    """Beyond its ends, the light is in proportion to the energy."""

    log_energy: np.ndarray
    log_photons: np.ndarray
    spread: np.ndarray
    """The relative rms of the photons, from event to event."""

    def photons(self, energy_mev: float) -> float:
        log_energy = np.log(energy_mev)
        ratio = np.interp(log_energy, self.log_energy, self.log_photons - self.log_energy)
        return float(np.exp(log_energy + ratio))

    def energy_mev(self, photons: float) -> float:
        log_photons = np.log(photons)
        ratio = np.interp(log_photons, self.log_photons, self.log_energy - self.log_photons)
        return float(np.exp(log_photons + ratio))

    def energy_err_mev(self, photons: float, relative_err: float) -> float:
        spread = np.interp(np.log(photons), self.log_photons, self.spread)
        power = np.log(self.energy_mev(1.05 * photons) / self.energy_mev(photons)) / np.log(1.05)
        return float(self.energy_mev(photons) * power * np.hypot(relative_err, spread))
