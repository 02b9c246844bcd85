"""The loss by quadrature, with its gradient and Fisher matrix in the tracks: the paper's Eq. 20.

Each node-sensor term is differentiated by that node's own position, direction, light and time
alone, in one reverse pass. A small matrix then takes those to the track parameters, so that more
parameters cost next to nothing. Sensors come in blocks that fit the processor's cache, and the
number of blocks in use is data, not shape: one compiled program serves every event.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lumigrad.geometry.vector import single, stored, take
from lumigrad.inference.gauss_newton import Quadratic, summed
from lumigrad.likelihoods.hypothesis import OWN_SIZE, SHARED_PLACES, SHARED_SIZE, named
from lumigrad.likelihoods.loss import Loss, NodeLights, Readings, at_sensors, node_lights
from lumigrad.likelihoods.nodes import TrackNodes, as_columns, joined
from lumigrad.likelihoods.selection import BLOCK, Selection
from lumigrad.programs import program
from lumigrad.sensors.response import ArrivalCounts
from lumigrad.transport import quadrature
from lumigrad.transport.quadrature import Cones, Coupling, Targets
from lumigrad.transport.tables import Tables


class Scene(NamedTuple):
    """All that stays fixed during one stage of a fit, for one batch of a selection's sensors."""

    selection: Selection
    readings: Readings
    couplings: list[tuple[Coupling, ...]]
    """Of each track, as is the next."""
    cumulative: list[Array]
    decay: Any
    loss: Loss

    def block(self, number: Array) -> tuple[Readings, tuple[Coupling, ...], Loss]:
        readings, couplings = stored(take((self.readings, self.couplings), number))
        loss = self.loss._replace(responses=self.loss.responses.at(number))
        return readings, stored(joined(couplings)), loss


class Coupled(NamedTuple):
    """One track on the blocks of a batch."""

    couplings: tuple[Coupling, ...]
    charges_pe: tuple[Array, ...]
    """Of its Cherenkov light, and then of any scintillation."""
    first_ns: Array
    """When its Cherenkov light first arrives."""


@program
def couple(
    track: TrackNodes,
    cones: Cones,
    targets: Targets,
    tables: Tables,
    batch: Selection,
    blur: Array,
) -> Coupled:
    """`blur` is in radians and in nanoseconds: see `quadrature.couple`."""
    nodes, targets = as_columns(track.nodes), take(targets, batch.row)

    def of_block(block: Array) -> Coupled:
        chosen = stored(take(targets, block))
        couplings = stored(quadrature.couple(nodes, cones, chosen, tables, *blur))
        lights, _ = stored(node_lights(nodes, couplings, cones.cumulative, chosen.spheres))
        charges_pe, times_ns = zip(*lights, strict=True)
        sums = tuple(part.sum(0) for part in charges_pe), times_ns[0].min(0)
        return Coupled(couplings, *stored(sums))

    def fill(block: Array, whole: Coupled) -> Coupled:
        def put(blocks: Array, part: Array) -> Array:
            return jax.lax.dynamic_update_index_in_dim(blocks, part, block, 0)

        return jax.tree.map(put, whole, of_block(block))

    shapes = jax.eval_shape(of_block, 0)
    blank = jax.tree.map(lambda part: jnp.zeros((len(batch.row), *part.shape)), shapes)
    return jax.lax.fori_loop(0, batch.blocks_in_use, fill, blank)


def linearise(
    tracks: list[TrackNodes], shared: np.ndarray, scenes: Sequence[Scene], fisher: bool = True
) -> Quadratic:
    """The loss, its gradient and the Fisher matrix of Eq. 20. `shared` is a vector.

    Without `fisher` that matrix is left at zero, which halves the work.
    """
    size = SHARED_SIZE + len(tracks) * OWN_SIZE
    parts = [Quadratic(0.0, np.zeros(size), np.zeros((size, size)))]
    for scene in scenes:
        by_block, *derivatives = _of_batch(tracks, single(shared), scene, np.bool_(fisher))
        # Rival fits differ by a millionth of their loss, so it is summed in double precision.
        loss = np.asarray(by_block, float).sum()
        parts.append(Quadratic(loss, *(np.asarray(one, float) for one in derivatives)))
    return summed(parts)


@program
def _of_batch(tracks: list[TrackNodes], shared: Array, scene: Scene, fisher: Any) -> Any:
    """Each block's loss, the gradient and the Fisher matrix."""
    # With a copy of its inputs for each sensor, one reverse pass gives every sensor's derivatives.
    nodes, shared = jax.tree.map(
        lambda values: jnp.repeat(values[:, None], BLOCK, 1),
        (joined([track.nodes for track in tracks]), shared),
    )
    cumulative = jnp.concatenate(scene.cumulative)
    slopes = [track.slopes.T for track in tracks]
    ones = jnp.ones(BLOCK)

    def add_block(block: Array, totals: Any) -> Any:
        losses, by_copy, curvature = totals
        readings, couplings, loss = scene.block(block)
        charge_pe, weight = readings.charge_pe, scene.selection.weight[block]
        has_hits = block < scene.selection.blocks_with_hits
        lights, to_nodes = jax.vjp(
            lambda nodes: node_lights(nodes, couplings, cumulative, readings.spheres), nodes
        )

        def with_slopes(quantity: Callable[[ArrivalCounts], Array]) -> tuple[Array, Any]:
            """Some quantity of each sensor, and its slopes in `lights` and in `shared`."""

            def of(lights: NodeLights, shared: Array) -> Array:
                context = couplings, loss.responses, scene.decay, readings
                return quantity(at_sensors(lights, *context, named(SHARED_PLACES, shared)))

            value, pull_back = jax.vjp(of, lights, shared)
            return value, pull_back(ones)

        expected_pe, of_charge = with_slopes(lambda light: light.charge_pe)
        charge_loss, slope, information = loss.charge_terms(charge_pe, expected_pe)
        time_loss, of_time = jax.lax.cond(
            has_hits,
            lambda: with_slopes(lambda light: loss.time(charge_pe, light)),
            lambda: jax.tree.map(jnp.zeros_like, (expected_pe, of_charge)),
        )

        def in_copies(charge_factor: Any, time_factor: Any) -> Any:
            """The slopes of a sum of the expected charge and the time's loss, sensor by sensor."""
            by_lights, by_shared = jax.tree.map(
                lambda one, other: charge_factor * one + time_factor * other, of_charge, of_time
            )
            return *to_nodes(by_lights), by_shared

        def add_term(is_time: Array, curvature: Array) -> Array:
            # The outer product of the times' scores estimates their Fisher matrix.
            factors = jnp.sqrt(weight * information) * (1 - is_time), jnp.sqrt(weight) * is_time
            jacobian = _in_parameters(slopes, *in_copies(*stored(factors)))
            return curvature + _product(jacobian, stored(jacobian.T))

        return (
            losses.at[block].set(jnp.sum(weight * (charge_loss + time_loss))),
            jax.tree.map(jnp.add, by_copy, in_copies(*stored((weight * slope, weight)))),
            jax.lax.fori_loop(0, fisher * (1 + has_hits), add_term, curvature),
        )

    size = SHARED_SIZE + len(tracks) * OWN_SIZE
    no_slopes = jax.tree.map(jnp.zeros_like, (nodes, shared))
    nothing = jnp.zeros(len(scene.selection.row)), no_slopes, jnp.zeros((size, size))
    blocks = scene.selection.blocks_in_use
    losses, by_copy, curvature = jax.lax.fori_loop(0, blocks, add_block, nothing)
    sums = jax.tree.map(lambda copies: copies.sum(1, keepdims=True), by_copy)
    return losses, _in_parameters(slopes, *sums)[:, 0], curvature


def _in_parameters(slopes: list[Array], by_node: Any, by_shared: Array) -> Array:
    """The chain rule, from each track's (parameters, numbers of its nodes) `slopes`."""
    # XLA makes scalar code of whatever it fuses into a join.
    numbers = stored(jax.tree.leaves(by_node))
    shape = len(slopes), -1, by_shared.shape[1]
    by_number = jnp.concatenate([one.reshape(shape) for one in numbers], axis=1)
    by_track = list(map(_product, slopes, stored(list(by_number))))
    shared = stored(by_shared + sum(one[:SHARED_SIZE] for one in by_track))
    return stored(jnp.concatenate([shared, *(one[SHARED_SIZE:] for one in by_track)]))


def _product(left: Array, right: Array) -> Any:
    return jnp.matmul(left, right, precision="highest")
