"""The loss of a spot, with its gradient and its Fisher matrix.

It is the loss of tracks, counted from that of dark noise alone. The sensors without a hit enter
through the spot's total charge, so that the work follows the number of hits.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from lumigrad.geometry.vector import take
from lumigrad.inference.gauss_newton import Quadratic, summed
from lumigrad.likelihoods.loss import Loss, Readings
from lumigrad.likelihoods.observed import Gate
from lumigrad.likelihoods.points.spot import SIZE, PointLight, Spot
from lumigrad.sensors.channels import Responses
from lumigrad.sensors.response import ArrivalCounts

BLOCK = 128


class Lit(NamedTuple):
    """An event's hits, in (blocks, BLOCK) arrays of one size for a detector."""

    row: Any
    charge_pe: Any
    """It is 0 for padding."""
    time_ns: Any
    blocks_in_use: Any
    timely_blocks: Any
    """The first ones, which hold the hits that may be direct light."""
    usable: Any
    """For every sensor."""


class Readers(NamedTuple):
    """What all events of a detector share."""

    responses: Responses
    dark_per_ns: Array
    unlit: Array
    """The loss of each sensor that has no hit, per photoelectron that it expects."""
    gate: Gate
    outliers: Any


def hit_terms(
    light: PointLight,
    readers: Readers,
    lit: Lit,
    emission: Any,
    scale: Array,
    vector: Array,
    axes: Array,
) -> Quadratic:
    """All but the term of the total. The outer product of the hits' scores is the Fisher matrix."""
    copies = jnp.repeat(vector[:, None], BLOCK, 1)

    def add_block(block: Array, total: Quadratic) -> Quadratic:
        row, charge_pe, time_ns = take(lit[:3], block)
        readings, loss = _readings(readers, row, charge_pe, time_ns)
        unlit = take(readers.unlit, row)

        def losses(copies: Array) -> Array:
            seen = light.at_hits(Spot.of(copies, axes), emission, scale, row, readings)
            in_total = unlit * (seen.charge_pe - readings.dark.charge_pe)
            return jnp.where(charge_pe > 0, loss.each(charge_pe, seen) - in_total, 0.0)

        each, pull_back = jax.vjp(losses, copies)
        (scores,) = pull_back(jnp.ones(BLOCK))
        curvature = jnp.sum(scores[:, None] * scores[None], axis=2)
        own: Any = each.sum(), scores.sum(1), curvature
        return summed([total, Quadratic(*own)])

    nothing: Any = jnp.zeros(()), jnp.zeros(SIZE), jnp.zeros((SIZE, SIZE))
    return jax.lax.fori_loop(0, lit.blocks_in_use, add_block, Quadratic(*nothing))


def noise_loss(readers: Readers, lit: Lit) -> Array:
    """That of the same hits with no event."""

    def add_block(block: Array, total: Array) -> Array:
        row, charge_pe, time_ns = take(lit[:3], block)
        readings, loss = _readings(readers, row, charge_pe, time_ns)
        return total + jnp.where(charge_pe > 0, loss.each(charge_pe, readings.dark), 0.0).sum()

    return jax.lax.fori_loop(0, lit.blocks_in_use, add_block, jnp.zeros(()))


def _readings(readers: Readers, row: Array, charge_pe: Array, time_ns: Array) -> tuple[Any, Loss]:
    """So few hits share no lumps of light, and count as independent."""
    gate, per_ns = readers.gate, take(readers.dark_per_ns, row)
    dark = ArrivalCounts(per_ns * gate.width_ns, per_ns * (time_ns - gate.opens_ns), per_ns)
    loss = Loss(readers.responses.at(row), gate, dispersion=1.0, outliers=readers.outliers)
    return Readings(None, charge_pe, time_ns, None, dark), loss  # type: ignore[arg-type]
