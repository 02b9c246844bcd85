"""Scintillation light: how much an energy deposit makes, and how late."""

from typing import Any

import jax
from jax import Array

from lumigrad.emission.profile import LOSSES_KEV_PER_MM, Profile
from lumigrad.optics.medium import Scintillator


def photons_per_mev(scintillator: Scintillator, loss_kev_per_mm: Any) -> Any:
    """The yield at a given dE/dx, by Chou's law: the paper's Eq. 23. For NumPy or JAX arrays.

    Where its second constant is zero, it is Birks's law.
    """
    birks = scintillator.birks_mm_per_kev * loss_kev_per_mm
    chou = scintillator.chou_mm2_per_kev2 * loss_kev_per_mm**2
    return scintillator.photons_per_mev / (1 + birks + chou)


def scintillation_photons(profile: Profile, scintillator: Scintillator) -> Array:
    """The photons of each slice of the deposit: the paper's Eq. 22, averaged over its dE/dx.

    They are differentiable in the yield and in both quenching constants.
    """
    quenched = photons_per_mev(scintillator, LOSSES_KEV_PER_MM)
    return profile.deposit_mev * (profile.loss_shares * quenched[None]).sum(axis=1)


def deexcitation_ns(scintillator: Scintillator, branch: Any, rising: Any, falling: Any) -> Any:
    """Delays drawn from the paper's Eq. 24: an exponential rise, then one of the falls.

    `branch`, `rising` and `falling` are uniform numbers, in NumPy or JAX arrays. The delays are
    differentiable in the time constants.
    """
    xp = branch.__array_namespace__()
    _, fall_ns = _chosen_fall(scintillator, branch)
    return -scintillator.rise_ns * xp.log(rising) - fall_ns * xp.log(falling)


def branch_weight(scintillator: Scintillator, branch: Array) -> Array:
    """A factor of 1 that gives the rays of `deexcitation_ns` a gradient in the shares.

    That gradient is the score term of the paper's Eq. 13.
    """
    chance, _ = _chosen_fall(scintillator, branch)
    # The branch was drawn at the present value of its chance.
    return chance / jax.lax.stop_gradient(chance)


def _chosen_fall(scintillator: Scintillator, branch: Any) -> tuple[Any, Any]:
    """The share and the decay time of the component that each uniform number picks."""
    xp = branch.__array_namespace__()
    (share, fall_ns), *others = scintillator.falls()
    passed = share
    for other_share, other_ns in others:
        share = xp.where(branch < passed, share, other_share)
        fall_ns = xp.where(branch < passed, fall_ns, other_ns)
        passed = passed + other_share
    return share, fall_ns
