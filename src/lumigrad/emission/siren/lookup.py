"""What the networks learn: an emitter's mean event as histograms, and its times as a formula."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy

from lumigrad.emission.curves import even_basis, even_energies_mev, smoother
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
_REACH_MARGIN = 1.1
"""A table's distances reach this many times as far as the end of the last slice."""


class Lookup(NamedTuple):
    """The histogram that one network is trained on."""

    density: np.ndarray
    """(energies, angles or dE/dx, distances), with a mean of 1 at each energy."""
    log_reach_m: np.ndarray
    """The knots of the distance that the last axis covers."""


def lookup_tables(emitter: Emitter) -> dict[str, Lookup]:
    """The histograms for the networks `light` and `deposit`."""
    energies_mev, profiles = _profiles(emitter)
    to_knots = smoother(energies_mev, emitter.floor_mev, 100 + energies_mev)

    def table(by_slice: np.ndarray, centre_m: np.ndarray, length_m: np.ndarray) -> Lookup:
        """`by_slice` is the (energies, slices, bins) density along the second coordinate."""
        length_m = np.minimum(length_m, 2 * np.abs(centre_m))  # No slice reaches behind the start.
        log_reach_m = to_knots @ np.log(_REACH_MARGIN * (centre_m + length_m / 2).max(axis=1))
        reach_m = np.exp(even_basis(ENERGIES) @ log_reach_m)
        edges_m = reach_m[:, None, None] * (edges(DISTANCE_BINS) + 1) / 2
        by_distance = DISTANCE_BINS * distance_shares(centre_m, length_m, edges_m)
        return Lookup((SHARES[:, None] * by_slice).swapaxes(1, 2) @ by_distance, log_reach_m)

    cosines = cosine_at(edges(ANGLE_BINS))
    by_cosine = 2 * angle_shares(profiles.angle_rad, cosines) / np.diff(cosines)
    by_loss = profiles.loss_shares * len(LOSSES_KEV_PER_MM)
    return {
        "light": table(by_cosine, profiles.centre_m, profiles.length_m),
        "deposit": table(by_loss, profiles.deposit_centre_m, profiles.deposit_length_m),
    }


def fit_timing(emitter: Emitter) -> np.ndarray:
    """The (3, 4) coefficients of `emission_delay_ns` that fit the times of the mean deposit."""
    energies_mev, profiles = _profiles(emitter)
    distance_m = profiles.deposit_centre_m
    delay_ns = profiles.deposit_delay_ns
    log_gev = np.log10(energies_mev / 1e3)
    start = np.concatenate(
        [
            np.polyfit(log_gev, np.log10(np.maximum(delay_ns[:, -4], 1e-4)), 3),  # A: a late delay.
            np.polyfit(log_gev, np.log10(distance_m[:, -1]), 3),  # L: the range.
            [0, 0, 0, 1.5],  # b
        ]
    )

    def residuals(coefficients: np.ndarray) -> np.ndarray:
        fitted_ns = emission_delay_ns(coefficients.reshape(3, 4), energies_mev[:, None], distance_m)
        misfit = (fitted_ns - delay_ns) / (0.2 + np.abs(delay_ns))
        # Without a pull towards the start, A and L would trade off against each other.
        return np.append(np.sqrt(SHARES) * misfit, 0.02 * (coefficients - start))

    return scipy.optimize.least_squares(residuals, start).x.reshape(3, 4)


def _profiles(emitter: Emitter) -> tuple[np.ndarray, Any]:
    """Energies, and the mean `Profile` at 1 g/cm³ as NumPy arrays with those on the first axis."""
    energies_mev = even_energies_mev(emitter.range_mev, emitter.floor_mev, ENERGIES)
    profiles = _averages(dataclasses.replace(emitter, density_g_per_cm3=1.0), energies_mev)
    return energies_mev, jax.tree.map(lambda values: np.asarray(values, float), profiles)


_averages = jax.jit(jax.vmap(Emitter.average, in_axes=(None, 0)))
