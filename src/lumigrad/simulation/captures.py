"""The gammas of a neutron's capture on hydrogen or on gadolinium."""

import numpy as np

RELEASED_MEV = {"capture-h": 2.2233, "capture-gd": 7.937}
"""The energy that each kind of shot releases, on gadolinium in the likelier of its two isotopes."""
_GD_155_MEV, _GD_155_SHARE = 8.536, 0.185
_TEMPERATURE_MEV = 0.58
"""Of the constant-temperature law for the density of gadolinium's levels."""
_LOWEST_MEV = 1.0
"""Below this, levels are few, and the rest of the energy is given to one gamma."""


def gammas_mev(kind: str, rng: np.random.Generator) -> list[float]:
    """Gadolinium's cascade is statistical: dipole gammas, in proportion to the levels reached."""
    left_mev = RELEASED_MEV[kind]
    if kind == "capture-h":
        return [left_mev]
    if rng.random() < _GD_155_SHARE:
        left_mev = _GD_155_MEV
    energies_mev = []
    while left_mev > _LOWEST_MEV:
        energy_mev = rng.gamma(4, _TEMPERATURE_MEV)
        if energy_mev < left_mev:
            energies_mev.append(energy_mev)
            left_mev -= energy_mev
    return [*energies_mev, left_mev]
