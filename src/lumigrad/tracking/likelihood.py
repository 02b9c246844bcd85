"""The loss of an event's charges and first arrivals, with its gradient and Fisher matrix in the nodes' parameters.

Each node-sensor term is differentiated by that node's own position, direction, light and time alone, in one reverse
pass. A small matrix then takes those to the track parameters, so that more parameters cost next to nothing.
Sensors come in blocks that fit the processor's cache, and the number of blocks in use is data, not shape: one
compiled program serves every event.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from lumigrad.inference.losses import first_arrival, overdispersed
from lumigrad.tracking.hypothesis import PER_TRACK, SHARED
from lumigrad.transport import quadrature
from lumigrad.transport.quadrature import Cones, Nodes, Pulses, Targets
from lumigrad.transport.sightlines import Sightlines

BLOCK = 256
T = TypeVar("T")


class Readings(NamedTuple):
    """Sensors in (blocks, BLOCK) arrays, those with a hit first."""

    targets: Targets
    weight: Array
    """How many sensors this one stands for; 0 for padding."""
    charge_pe: Array
    time_ns: Array
    blocks: Array
    """How many blocks have hits, and how many are in use."""


class Background(NamedTuple):
    """Light that the quadrature leaves out, laid out like `Readings`: all of it, before the hit, and per ns then."""

    charge_pe: Array
    earlier_pe: Array
    rate_per_ns: Array


class Noise(NamedTuple):
    excess: Array
    """Charges have the variance `dispersion` (mean + `excess` mean²)."""
    dispersion: Array
    transit_spread_ns: Array
    outliers_per_ns: Array
    blur_rad: Array


class Scene(NamedTuple):
    """All that stays fixed during one stage of a fit."""

    readings: Readings
    sightlines: Sightlines
    cones: tuple[Cones, ...]
    """One for each track."""
    indirect: Background
    """Per photon emitted inside the detector."""
    dark: Background
    noise: Noise


def _joined(parts: Sequence[T]) -> T:
    return jax.tree.map(lambda *rows: jnp.concatenate(rows), *parts)


def _pulses(nodes: tuple[Nodes, ...], targets: Targets, scene: Scene) -> list[Pulses]:
    cones = _joined(scene.cones)
    cherenkov = quadrature.cherenkov_pulses(nodes[0], cones, targets, scene.sightlines, scene.noise.blur_rad)
    return [cherenkov, *(quadrature.scintillation_pulses(glow, targets, scene.sightlines) for glow in nodes[1:])]


def _block(nodes: tuple[Nodes, ...], scene: Scene, block: Array, timed: bool) -> tuple[Array, Array]:
    """Each sensor's expected charge, and the loss of its time."""
    readings = scene.readings
    targets, observed_pe, time_ns, indirect, dark = jax.tree.map(
        lambda blocks: blocks[block],
        (readings.targets, readings.charge_pe, readings.time_ns, scene.indirect, scene.dark),
    )
    photons = sum(kind.photons.sum(0) for kind in nodes)
    other = Background(*(photons * per_photon + fixed for per_photon, fixed in zip(indirect, dark, strict=True)))
    pulses = _pulses(nodes, targets, scene)
    expected_pe = other.charge_pe + sum(kind.charge_pe.sum(0) for kind in pulses)
    if not timed:
        return expected_pe, jnp.zeros(BLOCK)
    arrivals = [
        (other.earlier_pe, other.rate_per_ns),
        quadrature.cherenkov_arrivals(pulses[0], time_ns, scene.noise.transit_spread_ns),
        *(quadrature.scintillation_arrivals(glow, time_ns, scene.sightlines) for glow in pulses[1:]),
    ]
    earlier_pe, rate = (sum(parts) for parts in zip(*arrivals, strict=True))
    loss = first_arrival(observed_pe, 1 - earlier_pe / expected_pe, rate / expected_pe, scene.noise.outliers_per_ns)
    return expected_pe, jnp.where(observed_pe > 0, loss, 0.0)


@jax.jit
def linearise(tracks: list[tuple[tuple[Nodes, ...], tuple[Nodes, ...]]], scene: Scene) -> tuple[Array, Array, Array]:
    """The loss of each block, the gradient and the Fisher matrix, from each track's nodes and their derivatives."""

    def among_all(number: int, slope: Array) -> Array:
        own = jnp.pad(slope[:, SHARED:], ((0, 0), (number * PER_TRACK, (len(tracks) - 1 - number) * PER_TRACK)))
        return jnp.hstack([slope[:, :SHARED], own])

    nodes = _joined([nodes for nodes, _ in tracks])
    slopes = _joined([jax.tree.map(partial(among_all, number), slopes) for number, (_, slopes) in enumerate(tracks)])
    per_sensor = jax.tree.map(lambda column: jnp.broadcast_to(column[:, None], (len(column), BLOCK)), nodes)
    count = SHARED + len(tracks) * PER_TRACK
    ones, zeros = jnp.ones(BLOCK), jnp.zeros(BLOCK)

    def in_parameters(by_node: tuple[Nodes, ...]) -> Array:
        # One product for each channel: XLA makes scalar code of whatever it fuses into a concatenation.
        pairs = zip(jax.tree.leaves(slopes), jax.tree.leaves(by_node), strict=True)
        return sum((jnp.matmul(slope.T, term, precision="highest") for slope, term in pairs), jnp.zeros(()))

    def add_block(block: Array, total: tuple[Array, Array, Array], timed: bool) -> tuple[Array, Array, Array]:
        (expected_pe, time_loss), pull_back = jax.vjp(lambda nodes: _block(nodes, scene, block, timed), per_sensor)
        weight = scene.readings.weight[block]
        terms = overdispersed(expected_pe, scene.readings.charge_pe[block], scene.noise.excess)
        share = weight / scene.noise.dispersion
        rows = [(in_parameters(*pull_back((ones, zeros))), share * terms.slope, share * terms.weight)]
        if timed:
            # The outer product of the times' scores estimates their Fisher matrix.
            rows.append((in_parameters(*pull_back((zeros, ones))), weight, weight))
        jacobian, slope, curvature = (jnp.concatenate(parts, axis=-1) for parts in zip(*rows, strict=True))
        return (
            total[0].at[block].set(jnp.sum(share * terms.loss + weight * time_loss)),
            total[1] + jnp.matmul(jacobian, slope, precision="highest"),
            total[2] + jnp.matmul(jacobian * curvature, jacobian.T, precision="highest"),
        )

    with_hits, in_use = scene.readings.blocks
    total = (jnp.zeros(len(scene.readings.weight)), jnp.zeros(count), jnp.zeros((count, count)))
    total = jax.lax.fori_loop(0, with_hits, lambda block, total: add_block(block, total, True), total)
    return jax.lax.fori_loop(with_hits, in_use, lambda block, total: add_block(block, total, False), total)


@jax.jit
def direct_light(
    nodes: tuple[Nodes, ...], cones: Cones, targets: Targets, sightlines: Sightlines
) -> tuple[Array, Array]:
    """Each target's charge from Cherenkov light and from scintillation, and when the first direct light arrives."""
    columns = jax.tree.map(lambda column: column[:, None], nodes)
    cherenkov = quadrature.cherenkov_pulses(columns[0], cones, targets, sightlines)
    glow = sum(quadrature.scintillation_pulses(kind, targets, sightlines).charge_pe.sum(0) for kind in columns[1:])
    charge_pe = cherenkov.charge_pe.sum(0)
    return jnp.stack([charge_pe, glow + jnp.zeros_like(charge_pe)]), cherenkov.time_ns.min(0)
