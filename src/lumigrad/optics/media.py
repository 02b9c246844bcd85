"""The optics of named media, as NumPy functions of wavelength in nanometres.

Rates are per metre.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lumigrad.optics import telescopes, wcsim

Curve = Callable[[np.ndarray], np.ndarray]

_POPE_FRY_NM = (460, 465, *range(470, 701, 10))
# fmt: off
_POPE_FRY_PER_M = (
    0.00979, 0.01011, 0.0106, 0.0127, 0.0150, 0.0204, 0.0325, 0.0409, 0.0434,
    0.0474, 0.0565, 0.0619, 0.0695, 0.0896, 0.1351, 0.2224, 0.2644, 0.2755,
    0.2916, 0.3108, 0.340, 0.410, 0.439, 0.465, 0.516, 0.624,
)
# fmt: on
_SELLMEIER = (
    (0.5672526103, 0.005085550461),
    (0.1736581125, 0.01814938654),
    (0.02121531502, 0.02617260739),
    (0.1138493213, 10.73888649),
)


def water_absorption(nm: np.ndarray) -> np.ndarray:
    """Super-K's absorption rate, after Abe et al., NIM A 737 (2014) 253.

    Its red part is a power law up to 464 nm, and follows Pope and Fry (1997) above that.
    """
    power_law = 0.624 * 3.24e-2 * (nm / 500) ** 10.9
    red = np.where(nm < 464, power_law, np.interp(nm, _POPE_FRY_NM, _POPE_FRY_PER_M))
    return 0.624 * 2.96e7 / nm**4 + red


def water_rayleigh(nm: np.ndarray) -> np.ndarray:
    """Super-K's rate of symmetric scattering, after Abe et al."""
    return 8.51e7 / nm**4 * (1 + 1.14e5 / nm**2)


def water_mie(nm: np.ndarray) -> np.ndarray:
    """Super-K's rate of forward scattering, after Abe et al."""
    return 1e-4 * (1 + 4.62e6 * (nm - 392) ** 2 / nm**4)


def water_index(nm: np.ndarray) -> np.ndarray:
    """The phase index at 19 °C, after Daimon and Masumura, Appl. Opt. 46 (2007) 3811."""
    square_um2 = (nm / 1000) ** 2
    terms = (strength * square_um2 / (square_um2 - pole_um2) for strength, pole_um2 in _SELLMEIER)
    return np.sqrt(1 + sum(terms))


def photonsim_index(nm: np.ndarray) -> np.ndarray:
    """The index of water in PhotonSim, which the paper's Cherenkov light is made with."""
    energy_ev = (1.84, 2.07, 2.48, 2.76, 3.10, 3.31, 3.54, 3.81, 4.13, 4.51)
    index = (1.333, 1.334, 1.335, 1.337, 1.338, 1.339, 1.340, 1.342, 1.343, 1.345)
    return np.interp(1239.842 / nm, energy_ev, index)


def group_index(nm: np.ndarray, index: np.ndarray) -> np.ndarray:
    """The group index n - λ dn/dλ, from the phase index on a fine grid."""
    return index - nm * np.gradient(index, nm, edge_order=2)


def wbls_emission(nm: np.ndarray) -> np.ndarray:
    """The emission spectrum of WbLS, not normalised: a Moyal density, cut to 340-550 nm."""
    reduced = (np.clip(nm, 340, 550) - 373.26) / 14.77
    return np.where((nm >= 340) & (nm <= 550), np.exp(-(reduced + np.exp(-reduced)) / 2), 0.0)


def lab_emission(nm: np.ndarray) -> np.ndarray:
    """That of linear alkylbenzene with PPO and bis-MSB, roughly: a Moyal density about 422 nm."""
    reduced = (np.clip(nm, 380, 560) - 422) / 11
    return np.where((nm >= 380) & (nm <= 560), np.exp(-(reduced + np.exp(-reduced)) / 2), 0.0)


def lab_reemission(nm: np.ndarray) -> np.ndarray:
    """The chance that what its dyes absorb is emitted again. They absorb little beyond 420 nm."""
    return np.interp(nm, [400, 430, 450], [0.8, 0.3, 0.0])


def _lab_absorption(nm: np.ndarray) -> np.ndarray:
    """The solvent's 69 m, and the dyes' edge, which is 1 m at 400 nm."""
    return np.maximum(1 / 69 + np.exp(np.minimum((400 - nm) / 4.5, 3)), water_absorption(nm))


def _index_through(
    nm: np.ndarray, at_nm: float, index: float, steepness: float = 1.0
) -> np.ndarray:
    """Water's dispersion, moved to pass through one known index."""
    return index + steepness * (water_index(nm) - water_index(np.array(at_nm)))


def _sea_rate(nm: np.ndarray, at_375_m: float, at_473_m: float) -> np.ndarray:
    """The rate per metre on the power law through two known lengths."""
    return (nm / 473) ** (np.log(at_375_m / at_473_m) / np.log(473 / 375)) / at_473_m


@dataclass(frozen=True)
class Material:
    """A named medium: its spectra as functions of wavelength, and its other settings."""

    rayleigh_per_m: Curve
    mie_per_m: Curve
    absorption_per_m: Curve
    index: Curve
    mie_asymmetry: float
    density_g_per_cm3: float = 1.0
    scintillator: Mapping[str, Any] | None = None
    mie_liu_share: float | None = None
    group_index: Curve | None = None


def _wbls(
    photons_per_mev: float, rise_ns: float, fast_ns: float, slow_ns: float, fast_share: float
) -> Material:
    """Water-based liquid scintillator, which here scatters and absorbs as water does.

    The values follow Caravaca et al., arXiv:2006.00173, and Callaghan et al., arXiv:2210.03876.
    """
    scintillator = {
        "photons_per_mev": photons_per_mev,
        "birks_mm_per_kev": 1.65e-5,
        "chou_mm2_per_kev2": 1.33e-9,
        "rise_ns": rise_ns,
        "fast_ns": fast_ns,
        "slow_ns": slow_ns,
        "fast_share": fast_share,
    }
    return replace(_WATER, scintillator=scintillator)


_WATER = Material(water_rayleigh, water_mie, water_absorption, water_index, mie_asymmetry=0.95)

# Ice and sea water are round, homogeneous values for studies. Neither may be clearer than pure
# water in the red. Their Mie rates are the effective scattering rates over 1 - asymmetry.
MEDIA = {
    "water": _WATER,
    "wcsim": Material(
        wcsim.rayleigh,
        np.zeros_like,
        wcsim.absorption,
        wcsim.index,
        0.95,
        density_g_per_cm3=wcsim.DENSITY_G_PER_CM3,
    ),
    "wbls-1": _wbls(236, 0.00, 2.25, 15.1, 0.96),
    "wbls-5": _wbls(748, 0.06, 2.35, 23.2, 0.94),
    "wbls-10": _wbls(1387, 0.13, 2.70, 27.1, 0.94),
    # JUNO's scintillator, through its published values at 430 nm. The spectra are smooth guesses.
    "lab": Material(
        rayleigh_per_m=lambda nm: (430 / nm) ** 4 / 28.2,
        mie_per_m=np.zeros_like,
        absorption_per_m=_lab_absorption,
        index=lambda nm: _index_through(nm, 430, 1.49, steepness=2.0),
        mie_asymmetry=0.95,
        density_g_per_cm3=0.856,
        scintillator={
            "photons_per_mev": 10_000,
            "birks_mm_per_kev": 1.4e-4,
            "chou_mm2_per_kev2": 0.0,
            "rise_ns": 0.0,
            "fast_ns": 4.6,
            "slow_ns": 15.1,
            "fast_share": 0.707,
            "tail_ns": (76.1, 397.0),
            "tail_share": (0.060, 0.028),
            "spectrum": "lab",
            "reemission": "lab",
            "reemission_ns": 1.5,
        },
    ),
    "acrylic": Material(
        rayleigh_per_m=np.zeros_like,
        mie_per_m=np.zeros_like,
        absorption_per_m=lambda nm: 1 / 5 + np.exp(np.minimum((350 - nm) / 15, 4)),
        index=lambda nm: _index_through(nm, 430, 1.50, steepness=1.6),
        mie_asymmetry=0.95,
        density_g_per_cm3=1.19,
    ),
    "ice": Material(
        rayleigh_per_m=np.zeros_like,
        mie_per_m=lambda nm: np.full_like(nm, 1 / (30 * (1 - 0.9))),
        absorption_per_m=lambda nm: np.maximum(1 / 100, water_absorption(nm)),
        index=lambda nm: _index_through(nm, 400, 1.32),
        mie_asymmetry=0.9,
        density_g_per_cm3=0.92,
    ),
    "sea": Material(
        rayleigh_per_m=np.zeros_like,
        mie_per_m=lambda nm: _sea_rate(nm, 122, 265) / (1 - 0.8),
        absorption_per_m=lambda nm: np.maximum(_sea_rate(nm, 26, 60), water_absorption(nm)),
        # This steepness gives 1.36 at 375 nm.
        index=lambda nm: _index_through(nm, 473, 1.35, steepness=1.25),
        mie_asymmetry=0.8,
        density_g_per_cm3=1.038,  # As in JGeane.hh of KM3NeT's jppy.
    ),
    "deep-sea": Material(
        rayleigh_per_m=lambda nm: telescopes.SEA_MOLECULAR_SHARE * telescopes.sea_scattering(nm),
        mie_per_m=lambda nm: (1 - telescopes.SEA_MOLECULAR_SHARE) * telescopes.sea_scattering(nm),
        absorption_per_m=telescopes.sea_absorption,
        index=telescopes.sea_index,
        mie_asymmetry=0.924,
        density_g_per_cm3=1.038,
    ),
    "deep-ice": Material(
        rayleigh_per_m=np.zeros_like,
        mie_per_m=telescopes.ice_scattering,
        absorption_per_m=telescopes.ice_absorption,
        index=telescopes.ice_index,
        mie_asymmetry=telescopes.ICE_ASYMMETRY,
        density_g_per_cm3=0.92,
        mie_liu_share=0.45,
        group_index=telescopes.ice_group_index,
    ),
}
