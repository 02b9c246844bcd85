"""Scintillation light: how much an energy deposit makes, and how late."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from lumigrad.emission.profile import LOSSES_KEV_PER_MM, Profile
from lumigrad.optics.medium import Scintillator


def photons_per_mev(scintillator: Scintillator, loss_kev_per_mm: Any) -> Any:
    """Chou's law, which is Birks's where its second constant is zero. For NumPy or JAX arrays."""
    birks, chou = scintillator.birks_mm_per_kev, scintillator.chou_mm2_per_kev2
    return scintillator.photons_per_mev / (1 + birks * loss_kev_per_mm + chou * loss_kev_per_mm**2)


def scintillation_photons(profile: Profile, scintillator: Scintillator) -> Array:
    """The photons of each slice of the deposit.

    Differentiable in the yield and in both quenching constants.
    """
    return profile.deposit_mev * (
        profile.loss_shares * photons_per_mev(scintillator, LOSSES_KEV_PER_MM)[None]
    ).sum(1)


def deexcitation_ns(scintillator: Scintillator, branch: Any, rising: Any, falling: Any) -> Any:
    """Delays from three uniform numbers each: an exponential rise, then a fast or a slow
    exponential fall.

    Differentiable in the three times. For NumPy or JAX arrays.
    """
    xp = branch.__array_namespace__()
    fall_ns = xp.where(branch < scintillator.fast_share, scintillator.fast_ns, scintillator.slow_ns)
    return -scintillator.rise_ns * xp.log(rising) - fall_ns * xp.log(falling)


def branch_weight(scintillator: Scintillator, branch: Array) -> Array:
    """A factor of 1 on a ray that `deexcitation_ns` delayed, which carries the gradient in the fast
    share.
    """
    chance = jnp.where(
        branch < scintillator.fast_share, scintillator.fast_share, 1 - scintillator.fast_share
    )
    return chance / jax.lax.stop_gradient(
        chance
    )  # The branch was drawn at the present value of its chance.
