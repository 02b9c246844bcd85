"""The loss by quadrature, with its gradient and Fisher matrix in the tracks: the paper's Eq. 20.

Each node-sensor term is differentiated by that node's own position, direction, light and time
alone, in one reverse pass. A small matrix then takes those to the track parameters, so that more
parameters cost next to nothing. Sensors come in blocks that fit the processor's cache, and the
number of blocks in use is data, not shape: one compiled program serves every event.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from lumigrad.geometry.vector import take
from lumigrad.inference.gauss_newton import Quadratic
from lumigrad.likelihoods.hypothesis import OWN_SIZE, SHARED_PLACES, SHARED_SIZE, Shared, named
from lumigrad.likelihoods.loss import Loss, Readings, predicted_light
from lumigrad.likelihoods.nodes import TrackNodes, as_columns, joined
from lumigrad.likelihoods.selection import BLOCK, Selection
from lumigrad.transport import quadrature
from lumigrad.transport.quadrature import Cones, Coupling, Nodes, Targets
from lumigrad.transport.tables import Tables


class Scene(NamedTuple):
    """All that stays fixed during one stage of a fit. Sensors are laid out like the selection."""

    selection: Selection
    readings: Readings
    couplings: tuple[Coupling, ...]
    cumulative: Any
    tables: Tables
    loss: Loss

    def block(self, number: Array) -> tuple[Readings, tuple[Coupling, ...], Loss]:
        readings, couplings = take((self.readings, self.couplings), number)
        return readings, couplings, self.loss._replace(responses=self.loss.responses.at(number))


class Coupled(NamedTuple):
    """One track on the blocks of a selection."""

    couplings: tuple[Coupling, ...]
    charges_pe: tuple[Array, ...]
    """Of its Cherenkov light, and then of any scintillation."""
    first_ns: Array
    """When its Cherenkov light first arrives."""


@jax.jit
def couple(
    nodes: tuple[Nodes, ...],
    cones: Cones,
    targets: Targets,
    tables: Tables,
    selection: Selection,
    blur: Array,
) -> Coupled:
    """`blur` is in radians and in nanoseconds: see `quadrature.couple`."""
    nodes = as_columns(nodes)

    def of_block(block: Array) -> Coupled:
        chosen = take(targets, selection.row[block])
        couplings = quadrature.couple(nodes, cones, chosen, tables, *blur)
        charges_pe, times_ns = zip(
            *(
                quadrature.node_light(kind, coupling, cones.cumulative, chosen.spheres)
                for kind, coupling in zip(nodes, couplings, strict=True)
            ),
            strict=True,
        )
        return Coupled(couplings, tuple(part.sum(0) for part in charges_pe), times_ns[0].min(0))

    def fill(block: Array, whole: Coupled) -> Coupled:
        return jax.tree.map(lambda blocks, part: blocks.at[block].set(part), whole, of_block(block))

    shapes = jax.eval_shape(of_block, 0)
    blank = jax.tree.map(lambda part: jnp.zeros((len(selection.row), *part.shape)), shapes)
    return jax.lax.fori_loop(0, selection.blocks_in_use, fill, blank)


@jax.jit
def linearise(tracks: list[TrackNodes], shared: Array, scene: Scene) -> Quadratic:
    """Each block's loss, the gradient and the Fisher matrix of Eq. 20. `shared` is a vector."""
    size = SHARED_SIZE + len(tracks) * OWN_SIZE
    nodes = joined([track.nodes for track in tracks])
    slopes = joined([_among_all(track, number, size) for number, track in enumerate(tracks)])
    # With a copy of its inputs for each sensor, one reverse pass gives every sensor's derivatives.
    copies = jax.tree.map(lambda values: jnp.repeat(values[:, None], BLOCK, 1), (nodes, shared))
    ones, zeros = jnp.ones(BLOCK), jnp.zeros(BLOCK)

    def in_parameters(by_node: tuple[Nodes, ...], by_shared: Array) -> Array:
        # One product for each channel: XLA makes scalar code of whatever it fuses into a join.
        pairs = zip(jax.tree.leaves(slopes), jax.tree.leaves(by_node), strict=True)
        through_nodes = sum(_product(slope.T, term) for slope, term in pairs)
        return through_nodes + _product(jnp.eye(size, SHARED_SIZE), by_shared)

    def add_block(block: Array, total: Any, has_hits: bool) -> Quadratic:
        readings, couplings, loss = scene.block(block)
        if not has_hits:
            # With constants here, the compiler drops all that only a hit needs.
            readings = readings._replace(charge_pe=zeros)

        def predict(nodes: tuple[Nodes, ...], shared: Array) -> tuple[Array, Array]:
            nuisances: Shared = named(SHARED_PLACES, shared)
            light = predicted_light(
                nodes, couplings, scene.cumulative, scene.tables, readings, nuisances
            )
            time_loss = loss.time(readings.charge_pe, light) if has_hits else zeros
            return light.charge_pe, time_loss

        (expected_pe, time_loss), pull_back = jax.vjp(predict, *copies)
        weight = scene.selection.weight[block]
        charge_loss, slope, fisher = loss.charge_terms(readings.charge_pe, expected_pe)
        rows = [(in_parameters(*pull_back((ones, zeros))), weight * slope, weight * fisher)]
        if has_hits:
            # The outer product of the times' scores estimates their Fisher matrix.
            rows.append((in_parameters(*pull_back((zeros, ones))), weight, weight))
        jacobian, slope, fisher = joined(rows, axis=-1)
        return Quadratic(
            loss=total.loss.at[block].set(jnp.sum(weight * (charge_loss + time_loss))),
            gradient=total.gradient + _product(jacobian, slope),
            curvature=total.curvature + _product(jacobian * fisher, jacobian.T),
        )

    rows, _, with_hits, in_use = scene.selection
    total: Any = jnp.zeros(len(rows)), jnp.zeros(size), jnp.zeros((size, size))
    total = jax.lax.fori_loop(0, with_hits, partial(add_block, has_hits=True), Quadratic(*total))
    return jax.lax.fori_loop(with_hits, in_use, partial(add_block, has_hits=False), total)


def _among_all(track: TrackNodes, number: int, size: int) -> tuple[Nodes, ...]:
    """A track's slopes, with zeros for the other tracks' parameters."""

    def padded(slope: Array) -> Array:
        before = number * OWN_SIZE
        after = size - SHARED_SIZE - OWN_SIZE - before
        own = jnp.pad(slope[:, SHARED_SIZE:], ((0, 0), (before, after)))
        return jnp.hstack([slope[:, :SHARED_SIZE], own])

    return jax.tree.map(padded, track.slopes)


def _product(left: Array, right: Array) -> Any:
    return jnp.matmul(left, right, precision="highest")
