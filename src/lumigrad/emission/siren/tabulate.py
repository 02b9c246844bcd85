"""Networks evaluated once, on a grid, into an `Emitter` like any other."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lumigrad.emission.curves import KNOTS, basis, even_energies_mev, smoother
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
from lumigrad.emission.tables import MODE_SHAPES, Emitter, bounded
from lumigrad.optics.spectrum import floats

_ENERGIES = 40
_SPREAD_NS = 0.01
"""The surrogate has no spread in time. A small one keeps what divides by it finite."""


def tabulate(surrogate: Surrogate) -> Emitter:
    """Its track is straight and has no modes, so `fluctuating` is the same as `average`."""
    energies = even_energies_mev(surrogate.range_mev, surrogate.floor_mev, _ENERGIES)
    at_energies, timing = basis(np.linspace(0, 1, _ENERGIES)), np.asarray(surrogate.timing, float)
    size_m = {
        name: np.exp(at_energies @ np.asarray(knots))
        for name, knots in surrogate.overall.items()
        if "log_" in name
    }
    cosines = cosine_at(edges(ANGLE_BINS)).clip(-1, 1)
    light = (
        np.asarray(_on_grid(surrogate.light, centres(ANGLE_BINS)), float)
        * np.diff(cosines)[:, None]
    )
    deposit = np.asarray(_on_grid(surrogate.deposit, centres(len(LOSSES_KEV_PER_MM))), float)

    rows = []
    for node, energy in enumerate(energies):
        centre_m, length_m, by_cosine = _cut(light[node], size_m["log_light_reach_m"][node])
        deposit_centre_m, deposit_length_m, by_loss = _cut(
            deposit[node], size_m["log_deposit_reach_m"][node]
        )
        within = np.cumsum(np.pad(by_cosine[:, ::-1], ((0, 0), (1, 0))), axis=1)
        delay_ns = np.tile(emission_delay_ns(timing, energy, centre_m)[:, None], len(DELAY_COSINES))
        scale_m, deposit_scale_m = size_m["log_scale_m"][node], size_m["log_deposit_scale_m"][node]
        rows.append(
            {
                "centre": centre_m / scale_m,
                "length": length_m / scale_m,
                "angle_rad": np.arccos(
                    [np.interp(ANGLE_LEVELS, shares, cosines[::-1]) for shares in within]
                ),
                "delay_ns": delay_ns,
                "spread_ns": np.full_like(delay_ns, _SPREAD_NS),
                "deposit_centre": deposit_centre_m / deposit_scale_m,
                "deposit_length": deposit_length_m / deposit_scale_m,
                "deposit_delay_ns": emission_delay_ns(timing, energy, deposit_centre_m),
                "loss_shares": by_loss,
            }
        )
    fit = smoother(energies, float(surrogate.floor_mev), 100 + energies)
    sliced = jax.tree.map(
        floats,
        bounded({name: np.tensordot(fit, [row[name] for row in rows], 1) for name in rows[0]}),
    )
    overall = {name: knots for name, knots in surrogate.overall.items() if "reach" not in name}
    still = {name: floats(np.zeros((KNOTS, *shape))) for name, shape in MODE_SHAPES.items()}
    return Emitter(
        surrogate.kind,
        surrogate.range_mev,
        surrogate.floor_mev,
        surrogate.index,
        overall,
        sliced,
        sliced,
        still,
        density_g_per_cm3=surrogate.density_g_per_cm3,
    )


@jax.jit
def _on_grid(network: Network, second: Array) -> Array:
    """(energies, second, distances)"""
    distances = jnp.asarray(centres(DISTANCE_BINS))[None]
    return jax.lax.map(
        lambda energy: density(network, energy, second[:, None], distances),
        jnp.linspace(-1, 1, _ENERGIES),
    )


def _cut(amounts: np.ndarray, reach_m: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Slice a (second, distances) histogram: each slice's centre and length, and its shares on the
    second axis.
    """
    amounts = amounts + 1e-12
    along = amounts.sum(axis=0)
    ends = np.append(0, np.cumsum(along)) / along.sum()
    # Where each slice begins and ends in each bin, as a share of all and then in metres.
    first, last = (np.clip(edge[:, None], ends[:-1], ends[1:]) for edge in (EDGES[:-1], EDGES[1:]))
    near_m, far_m = (
        np.interp(share, ends, np.linspace(0, reach_m, len(ends))) for share in (first, last)
    )
    weights = (last - first) / SHARES[:, None]
    centre_m = (weights * (near_m + far_m) / 2).sum(axis=1)
    scatter = 12 * ((near_m + far_m) / 2 - centre_m[:, None]) ** 2 + (far_m - near_m) ** 2
    return centre_m, np.sqrt((weights * scatter).sum(axis=1)), weights @ (amounts / along).T
