"""The deep sea and the deep ice of neutrino telescopes, in NumPy. Rates are per metre.

The sea's figures are KM3NeT's (M. de Jong's Jpp, through T. Gal's LumenManufaktur.jl). The ice's
are IceCube's (Aartsen et al., arXiv:1301.5361).
"""

import numpy as np

ICECUBE_DEPTH_M = 1948.07
"""IceCube counts z from this depth."""
ICE_ASYMMETRY = 0.9
ICE_SCATTERING_PER_M, ICE_DUST_PER_M = 0.035, 0.008
"""Typical of its layers at 400 nm: the effective scattering, and the absorption by dust."""
DUST_POWER = 1.084107
SEA_MOLECULAR_SHARE = 0.17
_SEA_ATMOSPHERES = 295
"""Between the depths of ORCA and of ARCA, whose indices differ by 0.0015."""
_SEA_NM = (300, 310, 330, 350, 375, 412, 440, 475, 488, 510, 532, 555, 650, 676, 715)
_SEA_ABSORPTION_M = (
    5.95,
    11.9,
    16.4,
    20.6,
    29.5,
    48.5,
    67.5,
    59,
    55.1,
    26.1,
    19.9,
    14.7,
    2.8,
    2.3,
    1,
)


def sea_absorption(nm: np.ndarray) -> np.ndarray:
    return 1 / np.interp(nm, _SEA_NM, _SEA_ABSORPTION_M)


def sea_scattering(nm: np.ndarray) -> np.ndarray:
    """By molecules and particles together."""
    x = 550 / nm
    return 0.0017 * x**4.3 + 0.01005 * x**1.7 + 0.00234 * x**0.3


def sea_index(nm: np.ndarray) -> np.ndarray:
    return 1.3201 + 1.4e-5 * _SEA_ATMOSPHERES + 16.2566 / nm - 4383 / nm**2 + 1.1455e6 / nm**3


def pure_ice_absorption(nm: np.ndarray) -> np.ndarray:
    return 6954.09 * np.exp(-6617.754 / nm)


def ice_absorption(nm: np.ndarray) -> np.ndarray:
    return ICE_DUST_PER_M * (nm / 400) ** -DUST_POWER + pure_ice_absorption(nm)


def ice_scattering(nm: np.ndarray) -> np.ndarray:
    return ICE_SCATTERING_PER_M * (nm / 400) ** -0.898609 / (1 - ICE_ASYMMETRY)


def ice_index(nm: np.ndarray) -> np.ndarray:
    return np.polyval([2.09354, -4.68271, 3.99993, -1.57988, 1.55749], nm / 1000)


def ice_group_index(nm: np.ndarray) -> np.ndarray:
    """IceCube's own fit, which is not quite what the slope of `ice_index` gives."""
    return ice_index(nm) * np.polyval([-0.711832, 1.42568, -0.954648, 1.227106], nm / 1000)
