"""What the networks learn: an emitter's mean event as histograms, and its emission times as a
formula.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy.optimize import least_squares

from lumigrad.emission.curves import basis, even_energies_mev, smoother
from lumigrad.emission.profile import LOSSES_KEV_PER_MM, SHARES, angle_shares, distance_shares
from lumigrad.emission.siren.surrogate import (
    ANGLE_BINS,
    DISTANCE_BINS,
    cosine_at,
    edges,
    emission_delay_ns,
)
from lumigrad.emission.tables import Emitter

ENERGIES = 96
_SAFETY = 1.1


class Lookup(NamedTuple):
    density: np.ndarray
    """(energies, second coordinate, distances), with a mean of 1 at each energy."""
    log_reach_m: np.ndarray
    """Knots of the distance that the last axis covers."""


def lookup_tables(emitter: Emitter) -> dict[str, Lookup]:
    energies, profiles = _profiles(emitter)
    fit = smoother(energies, float(emitter.floor_mev), 100 + energies)
    cosines = cosine_at(edges(ANGLE_BINS))
    by_cosine = 2 * angle_shares(profiles.angle_rad, cosines) / np.diff(cosines)

    def table(second: np.ndarray, centre_m: np.ndarray, length_m: np.ndarray) -> Lookup:
        length_m = np.minimum(
            length_m, 2 * np.abs(centre_m)
        )  # No slice may reach behind the start of the table.
        log_reach_m = fit @ np.log(_SAFETY * (centre_m + length_m / 2).max(axis=1))
        ends_m = (
            np.exp(basis(np.linspace(0, 1, ENERGIES)) @ log_reach_m)[:, None, None]
            * (edges(DISTANCE_BINS) + 1)
            / 2
        )
        along = DISTANCE_BINS * distance_shares(centre_m, length_m, ends_m)
        return Lookup((SHARES[:, None] * second).swapaxes(1, 2) @ along, log_reach_m)

    by_loss = profiles.loss_shares * len(LOSSES_KEV_PER_MM)
    return {
        "light": table(by_cosine, profiles.centre_m, profiles.length_m),
        "deposit": table(by_loss, profiles.deposit_centre_m, profiles.deposit_length_m),
    }


def fit_timing(emitter: Emitter) -> np.ndarray:
    """The coefficients of `emission_delay_ns`, from the times at which the mean event deposits its
    energy.
    """
    energies, profiles = _profiles(emitter)
    distance_m, delay_ns = profiles.deposit_centre_m, profiles.deposit_delay_ns
    start = np.zeros((3, 4))
    start[0] = np.polyfit(np.log10(energies / 1e3), np.log10(np.maximum(delay_ns[:, -4], 1e-4)), 3)
    start[1] = np.polyfit(np.log10(energies / 1e3), np.log10(distance_m[:, -1]), 3)
    start[2, -1] = 1.5

    def residuals(flat: np.ndarray) -> np.ndarray:
        misfit = (
            emission_delay_ns(flat.reshape(3, 4), energies[:, None], distance_m) - delay_ns
        ) / (0.2 + np.abs(delay_ns))
        return np.append(
            np.sqrt(SHARES) * misfit, 0.02 * (flat - start.ravel())
        )  # A and L trade off without the pull.

    return least_squares(residuals, start.ravel()).x.reshape(3, 4)


def _profiles(emitter: Emitter) -> tuple[np.ndarray, Any]:
    """A `Profile` of NumPy arrays, with the energies on their first axis."""
    energies = even_energies_mev(emitter.range_mev, emitter.floor_mev, ENERGIES)
    return energies, jax.tree.map(
        lambda values: np.asarray(values, float),
        _averages(replace(emitter, density_g_per_cm3=1.0), energies),
    )


_averages = jax.jit(jax.vmap(Emitter.average, in_axes=(None, 0)))
