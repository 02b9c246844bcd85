"""Networks evaluated once, on a grid, into an `Emitter` like any other."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lumigrad.emission.curves import KNOTS, even_basis, even_energies_mev, smoother
from lumigrad.emission.profile import ANGLE_LEVELS, DELAY_COSINES, EDGES, LOSSES_KEV_PER_MM, SHARES
from lumigrad.emission.siren.network import Network, density
from lumigrad.emission.siren.surrogate import (
    ANGLE_BINS,
    DISTANCE_BINS,
    Surrogate,
    centres,
    cosine_at,
    edges,
    emission_delay_ns,
)
from lumigrad.emission.tables import MODE_SHAPES, OVERALL_SHAPES, Emitter, bounded
from lumigrad.optics.spectrum import floats

_ENERGIES = 40
_COSINES = cosine_at(edges(ANGLE_BINS)).clip(-1, 1)
_SPREAD_NS = 0.01
"""The surrogate has no spread in time. A small one keeps what divides by it finite."""


def tabulate(surrogate: Surrogate) -> Emitter:
    """The emitter of some networks. Its track is straight, so `fluctuating` equals `average`."""
    energies_mev = even_energies_mev(surrogate.range_mev, surrogate.floor_mev, _ENERGIES)
    timing = np.asarray(surrogate.timing, float)
    light = np.asarray(_on_grid(surrogate.light, centres(ANGLE_BINS)), float)
    deposit = np.asarray(_on_grid(surrogate.deposit, centres(len(LOSSES_KEV_PER_MM))), float)
    sizes = {
        name.removeprefix("log_"): np.exp(even_basis(_ENERGIES) @ np.asarray(knots))
        for name, knots in surrogate.overall.items()
        if name.startswith("log_")
    }

    def slices_at(node: int) -> dict[str, np.ndarray]:
        photons = light[node] * np.diff(_COSINES)[:, None]
        centre_m, length_m, by_cosine = _cut(photons, sizes["light_reach_m"][node])
        deposit_m, deposit_length_m, by_loss = _cut(deposit[node], sizes["deposit_reach_m"][node])
        delay_ns = emission_delay_ns(timing, energies_mev[node], centre_m)
        return {
            "centre": centre_m / sizes["scale_m"][node],
            "length": length_m / sizes["scale_m"][node],
            "angle_rad": np.array([_quantiles_rad(shares) for shares in by_cosine]),
            "delay_ns": np.tile(delay_ns[:, None], len(DELAY_COSINES)),
            "spread_ns": np.full((len(SHARES), len(DELAY_COSINES)), _SPREAD_NS),
            "deposit_centre": deposit_m / sizes["deposit_scale_m"][node],
            "deposit_length": deposit_length_m / sizes["deposit_scale_m"][node],
            "deposit_delay_ns": emission_delay_ns(timing, energies_mev[node], deposit_m),
            "loss_shares": by_loss,
        }

    to_knots = smoother(energies_mev, surrogate.floor_mev, 100 + energies_mev)
    measured = map(slices_at, range(_ENERGIES))
    knots = jax.tree.map(lambda *values: np.tensordot(to_knots, values, 1), *measured)
    slices = jax.tree.map(floats, bounded(knots))
    no_modes = {name: floats(np.zeros((KNOTS, *shape))) for name, shape in MODE_SHAPES.items()}
    overall = {name: surrogate.overall[name] for name in OVERALL_SHAPES}
    return Emitter(
        **surrogate.common_fields(overall), pooled=slices, aligned=slices, modes=no_modes
    )


@jax.jit
def _on_grid(network: Network, second: Array) -> Array:
    """The (energies, second, distances) density, at the given values of the second coordinate."""
    distances = jnp.asarray(centres(DISTANCE_BINS))[None]
    return jax.lax.map(
        lambda energy: density(network, energy, second[:, None], distances),
        jnp.linspace(-1, 1, _ENERGIES),
    )


def _quantiles_rad(by_cosine: np.ndarray) -> np.ndarray:
    """The angles at `ANGLE_LEVELS`, from the share of the light in each bin of `_COSINES`."""
    from_the_front = np.append(0, np.cumsum(by_cosine[::-1]))
    return np.arccos(np.interp(ANGLE_LEVELS, from_the_front, _COSINES[::-1]))


def _cut(amounts: np.ndarray, reach_m: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Cut a (second coordinate, distances) histogram, which ends at `reach_m`, into slices.

    The result is each slice's centre, its length, and its shares along the second coordinate.
    """
    amounts = amounts + 1e-12
    by_distance = amounts.sum(axis=0)
    cumulative = np.append(0, np.cumsum(by_distance)) / by_distance.sum()
    edges_m = np.linspace(0, reach_m, len(cumulative))

    # The part of each slice that lies in each bin, from a first to a last share of the whole.
    first = np.clip(EDGES[:-1, None], cumulative[:-1], cumulative[1:])
    last = np.clip(EDGES[1:, None], cumulative[:-1], cumulative[1:])
    near_m, far_m = np.interp([first, last], cumulative, edges_m)
    middle_m = (near_m + far_m) / 2
    weights = (last - first) / SHARES[:, None]

    centre_m = (weights * middle_m).sum(axis=1)
    length_squared = 12 * (middle_m - centre_m[:, None]) ** 2 + (far_m - near_m) ** 2
    length_m = np.sqrt((weights * length_squared).sum(axis=1))
    return centre_m, length_m, weights @ (amounts / by_distance).T
