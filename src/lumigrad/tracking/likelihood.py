"""The loss of an event's charges and first arrivals, with its gradient and Fisher matrix in the
nodes' parameters.

Each node-sensor term is differentiated by that node's own position, direction, light and time
alone, in one reverse pass. A small matrix then takes those to the track parameters, so that more
parameters cost next to nothing. Sensors come in blocks that fit the processor's cache, and the
number of blocks in use is data, not shape: one compiled program serves every event.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from lumigrad.geometry.vector import Vec, take
from lumigrad.inference.losses import first_arrival, overdispersed
from lumigrad.tracking.hypothesis import HAZE, PER_TRACK, SHARED, WALK
from lumigrad.transport import quadrature
from lumigrad.transport.quadrature import Cones, Coupling, Nodes, Pulses, Targets
from lumigrad.transport.sightlines import Sightlines

BLOCK = 256
T = TypeVar("T")


TrackNodes = tuple[tuple[Nodes, ...], tuple[Nodes, ...]]
"""A track's Cherenkov nodes and any scintillation nodes, and their derivatives with the parameters
on a last axis.
"""


class Background(NamedTuple):
    """Light that the quadrature leaves out, on each sensor: all of it, before the hit, and per
    nanosecond then.
    """

    charge_pe: Any
    earlier_pe: Any
    rate_per_ns: Any


class Readings(NamedTuple):
    """What is known of each sensor."""

    charge_pe: Any
    time_ns: Any
    indirect: Background
    """Per photon emitted inside the detector."""
    dark: Background


class Selection(NamedTuple):
    """The sensors that take part, in (blocks, BLOCK) arrays, those with a hit first."""

    row: Any
    weight: Any
    """How many sensors this one stands for; 0 for padding."""
    blocks: Any
    """How many blocks have hits, and how many are in use."""


class Noise(NamedTuple):
    excess: Array
    """Charges have the variance `dispersion` (mean + `excess` mean²)."""
    dispersion: Array
    outliers_per_ns: Array


class Scene(NamedTuple):
    """All that stays fixed during one stage of a fit.

    What is per sensor is laid out like the selection.
    """

    selection: Selection
    spheres: tuple[Vec, Array]
    """The sensors' centres and radii."""
    readings: Readings
    couplings: tuple[Coupling, ...]
    cumulative: Any
    sightlines: Sightlines
    noise: Noise


def _joined(parts: Sequence[T], axis: int = 0) -> T:
    return jax.tree.map(lambda *rows: jnp.concatenate(rows, axis), *parts)


@jax.jit
def couple(
    nodes: tuple[Nodes, ...],
    cones: Cones,
    targets: Targets,
    sightlines: Sightlines,
    selection: Selection,
    widths: Array,
) -> tuple[tuple[Coupling, ...], Array, Array]:
    """One track's couplings, its charge from each kind of light, and when its Cherenkov light first
    arrives.

    `widths` are the transit-time spread and the blur in radians.
    """
    columns = jax.tree.map(lambda column: column[:, None], nodes)

    def of_block(block: Array) -> tuple[tuple[Coupling, ...], Array, Array]:
        chosen = take(targets, selection.row[block])
        couplings = (
            quadrature.cherenkov_coupling(
                columns[0], cones, chosen, sightlines, widths[0], widths[1]
            ),
            *(quadrature.scintillation_coupling(glow, chosen, sightlines) for glow in columns[1:]),
        )
        light = _pulses(columns, couplings, cones.cumulative, (chosen.centre, chosen.radius_m))
        return (
            couplings,
            jnp.stack([kind.charge_pe.sum(0) for kind in light]),
            light[0].time_ns.min(0),
        )

    def fill(block: Array, whole: T) -> T:
        return jax.tree.map(lambda blocks, part: blocks.at[block].set(part), whole, of_block(block))

    blank = jax.tree.map(
        lambda part: jnp.zeros((len(selection.row), *part.shape)), jax.eval_shape(of_block, 0)
    )
    return jax.lax.fori_loop(0, selection.blocks[1], fill, blank)


@jax.jit
def joined_tracks(couplings: list[tuple[Coupling, ...]]) -> tuple[Coupling, ...]:
    """The couplings of several tracks, as those of all their nodes."""
    return _joined(couplings, axis=1)


def _pulses(
    nodes: tuple[Nodes, ...],
    couplings: tuple[Coupling, ...],
    cumulative: Array,
    spheres: tuple[Vec, Array],
) -> list[Pulses]:
    kinds = zip(nodes, couplings, strict=True)
    return [quadrature.pulses(kind, coupling, cumulative, *spheres) for kind, coupling in kinds]


def _block(
    nodes: tuple[Nodes, ...], haze: Array, walk_ns: Array, scene: Scene, block: Array, timed: bool
) -> tuple[Array, Array]:
    """Each sensor's expected charge, and the loss of its time."""
    spheres, readings, couplings = jax.tree.map(
        lambda blocks: blocks[block], (scene.spheres, scene.readings, scene.couplings)
    )
    photons = jnp.exp(haze) * sum(kind.photons.sum(0) for kind in nodes)
    other = Background(
        *(
            photons * each + fixed
            for each, fixed in zip(readings.indirect, readings.dark, strict=True)
        )
    )
    light = _pulses(nodes, couplings, scene.cumulative, spheres)
    expected_pe = other.charge_pe + sum(kind.charge_pe.sum(0) for kind in light)
    if not timed:
        return expected_pe, jnp.zeros(BLOCK)
    time_ns = readings.time_ns - walk_ns * jnp.log(jnp.maximum(readings.charge_pe, 1))
    arrivals = [
        quadrature.arrivals(*kind, time_ns, scene.sightlines)
        for kind in zip(light, couplings, strict=True)
    ]
    earlier_pe, rate = (sum(parts) for parts in zip(other[1:], *arrivals, strict=True))
    loss = first_arrival(
        readings.charge_pe,
        1 - earlier_pe / expected_pe,
        rate / expected_pe,
        scene.noise.outliers_per_ns,
    )
    return expected_pe, jnp.where(readings.charge_pe > 0, loss, 0.0)


@jax.jit
def linearise(
    tracks: list[TrackNodes], scene: Scene, haze: ArrayLike = 0.0, walk_ns: ArrayLike = 0.0
) -> tuple[Array, Array, Array]:
    """The loss of each block, the gradient and the Fisher matrix, from each track's nodes and their
    derivatives.
    """

    def among_all(number: int, slope: Array) -> Array:
        own = jnp.pad(
            slope[:, SHARED:],
            ((0, 0), (number * PER_TRACK, (len(tracks) - 1 - number) * PER_TRACK)),
        )
        return jnp.hstack([slope[:, :SHARED], own])

    nodes = _joined([nodes for nodes, _ in tracks])
    slopes = _joined(
        [
            jax.tree.map(partial(among_all, number), slopes)
            for number, (_, slopes) in enumerate(tracks)
        ]
    )
    per_sensor = jax.tree.map(
        lambda column: jnp.broadcast_to(column[:, None], (len(column), BLOCK)), nodes
    )
    count = SHARED + len(tracks) * PER_TRACK
    ones, zeros = jnp.ones(BLOCK), jnp.zeros(BLOCK)

    def in_parameters(by_node: tuple[Nodes, ...], by_haze: Array, by_walk: Array) -> Array:
        direct = jnp.eye(count)[:, HAZE, None] * by_haze + jnp.eye(count)[:, WALK, None] * by_walk
        # One product for each channel: XLA makes scalar code of whatever it fuses into a
        # concatenation.
        pairs = zip(jax.tree.leaves(slopes), jax.tree.leaves(by_node), strict=True)
        return sum(
            (jnp.matmul(slope.T, term, precision="highest") for slope, term in pairs), direct
        )

    def add_block(
        block: Array, total: tuple[Array, Array, Array], timed: bool
    ) -> tuple[Array, Array, Array]:
        (expected_pe, time_loss), pull_back = jax.vjp(
            partial(_block, scene=scene, block=block, timed=timed),
            per_sensor,
            haze * ones,
            walk_ns * ones,
        )
        weight = scene.selection.weight[block]
        terms = overdispersed(expected_pe, scene.readings.charge_pe[block], scene.noise.excess)
        share = weight / scene.noise.dispersion
        rows = [
            (in_parameters(*pull_back((ones, zeros))), share * terms.slope, share * terms.weight)
        ]
        if timed:
            # The outer product of the times' scores estimates their Fisher matrix.
            rows.append((in_parameters(*pull_back((zeros, ones))), weight, weight))
        jacobian, slope, curvature = (
            jnp.concatenate(parts, axis=-1) for parts in zip(*rows, strict=True)
        )
        return (
            total[0].at[block].set(jnp.sum(share * terms.loss + weight * time_loss)),
            total[1] + jnp.matmul(jacobian, slope, precision="highest"),
            total[2] + jnp.matmul(jacobian * curvature, jacobian.T, precision="highest"),
        )

    with_hits, in_use = scene.selection.blocks
    total = (jnp.zeros(len(scene.selection.weight)), jnp.zeros(count), jnp.zeros((count, count)))
    total = jax.lax.fori_loop(
        0, with_hits, lambda block, total: add_block(block, total, True), total
    )
    return jax.lax.fori_loop(
        with_hits, in_use, lambda block, total: add_block(block, total, False), total
    )
