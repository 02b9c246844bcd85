"""The light of a particle of one energy, cut into slices along its track."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

SLICES = 24
TILT_MODES = 8
SHIFT_MODES = 4

_EVEN = np.arange(SLICES + 1) / SLICES
EDGES = _EVEN - 0.6 * np.sin(2 * np.pi * _EVEN) / (2 * np.pi)
"""The share of the light that comes before each slice, and then 1.

Slices are finer at both ends of the track.
"""
SHARES = np.diff(EDGES)
"""The share of the light in each slice."""

_RANK = np.linspace(0, 1, 128)
ANGLE_LEVELS = np.where(_RANK < 0.5, 2 * _RANK**2, 1 - 2 * (1 - _RANK) ** 2)
"""The probabilities of the angular quantiles.

They crowd towards both tails. Between two of them, light is uniform in the cosine.
"""
DELAY_COSINES = np.linspace(-1, 1, 9)
"""The directions at which delays are tabulated."""
LOSSES_KEV_PER_MM = np.geomspace(100, 25_600, 17)
"""The values of dE/dx among which the deposit is shared."""


class Profile(NamedTuple):
    """The light and the energy deposit of a particle of one energy, in S slices along its track.

    A slice holds its part, `SHARES`, of the Cherenkov light. The deposited energy is cut into
    slices of its own, with the same shares. Distances count along the initial direction, from the
    start of the track or from a gamma's first interaction.
    """

    photons: Array
    """Cherenkov photons in the band 275-674 nm."""
    yield_spread: Array
    """Their relative rms from event to event."""
    s_max_m: Array
    """1.1 times the distance within which 99.99 % of them are made."""
    centre_m: Array
    """(S,) mean distance."""
    length_m: Array
    """(S,) the length of a uniform segment with the same spread: sqrt(12) times the rms."""
    angle_rad: Array
    """(S, len(ANGLE_LEVELS)) quantiles of the angle between a photon and its slice's direction."""
    delay_ns: Array
    """(S, len(DELAY_COSINES)) the light's delay, for a distant sensor at each of those cosines.

    The cosine is from the slice's direction. The delay is behind the light of a point on the
    slice's axis that left the start at the speed of light.
    """
    spread_ns: Array
    """(S, len(DELAY_COSINES)) the rms of that delay, with outliers clipped."""
    tilt_modes: Array
    """(TILT_MODES, S) slopes.

    With unit Gaussian coefficients a[m] for each transverse axis e, slice k points along the
    initial direction plus e * sum(a[m] * tilt_modes[m, k]).
    """
    offset_modes: Array
    """(TILT_MODES, S) metres by which the same coefficients move each slice along e."""
    shift_modes: Array
    """(SHIFT_MODES, S) metres added to `centre_m` per unit Gaussian coefficient."""
    deposit_mev: Array
    """(S,) the energy left in each slice of the deposit."""
    deposit_centre_m: Array
    """(S,) as `centre_m`, for the deposit."""
    deposit_length_m: Array
    """(S,) as `length_m`, for the deposit."""
    deposit_delay_ns: Array
    """(S,) mean time of the deposit, less its distance over c."""
    loss_shares: Array
    """(S, len(LOSSES_KEV_PER_MM)) the share of a slice's deposit that is made at each dE/dx."""


def at_density(profile: Profile, density_g_per_cm3: float) -> Profile:
    """A profile in water of 1 g/cm³, scaled to another density.

    Every rate per metre is in proportion to the density, so a track is the same in g/cm². Its
    dE/dx goes as the density, and its lengths, times and Cherenkov light as the inverse.
    """
    if density_g_per_cm3 == 1:
        return profile
    stretched = {
        name: values / density_g_per_cm3
        for name, values in profile._asdict().items()
        if name.endswith(("_m", "_ns")) or name in ("photons", "offset_modes", "shift_modes")
    }
    # Each scaled dE/dx is shared between its neighbours on the fixed grid, which keeps the mean.
    columns = np.arange(len(LOSSES_KEV_PER_MM))
    moved_to = np.interp(density_g_per_cm3 * LOSSES_KEV_PER_MM, LOSSES_KEV_PER_MM, columns)
    sharing = (1 - np.abs(moved_to[:, None] - columns)).clip(0)
    loss_shares = jnp.dot(profile.loss_shares, sharing, precision="highest")
    return profile._replace(**stretched, loss_shares=loss_shares)


def angle_shares(angle_rad: np.ndarray, cosines: np.ndarray) -> np.ndarray:
    """The share of the light between each two neighbours of some sorted cosines.

    `angle_rad` has quantiles on its last axis, and the result has the bins there.
    """

    def share_within(quantiles_rad: np.ndarray) -> np.ndarray:
        return np.interp(-cosines, -np.cos(quantiles_rad), ANGLE_LEVELS)

    return np.abs(np.diff(np.apply_along_axis(share_within, -1, angle_rad.astype(float))))


def distance_shares(centre_m: np.ndarray, length_m: np.ndarray, edges_m: np.ndarray) -> np.ndarray:
    """The share of each slice, as a uniform segment, in each bin of distance, on a new last axis.

    What lies before the first bin joins it.
    """
    before = np.clip((edges_m - centre_m[..., None]) / length_m[..., None] + 0.5, 0, 1)
    before[..., 0] = 0
    return np.diff(before)
