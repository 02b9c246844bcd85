"""The loss by quadrature, with its gradient and Fisher matrix in the tracks: the paper's Eq. 20.

Each node-sensor term is differentiated by that node's own position, direction, light and time
alone, in one reverse pass. A small matrix then takes those to the track parameters, so that more
parameters cost next to nothing. Sensors come in blocks that fit the processor's cache, and the
number of blocks in use is data, not shape: one compiled program serves every event.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lumigrad.geometry.vector import single, stored, take
from lumigrad.inference.gauss_newton import Quadratic, summed
from lumigrad.likelihoods.hypothesis import SHARED_PLACES, SHARED_SIZE, named
from lumigrad.likelihoods.loss import Loss, Readings, at_sensors, node_lights
from lumigrad.likelihoods.nodes import TrackNodes, as_columns, joined
from lumigrad.likelihoods.selection import BLOCK, Selection
from lumigrad.programs import program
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


def linearise(tracks: list[TrackNodes], shared: np.ndarray, scenes: Sequence[Scene]) -> Quadratic:
    """The loss, its gradient and the Fisher matrix of Eq. 20. `shared` is a vector."""
    parts = []
    for scene in scenes:
        by_block, *derivatives = _of_batch(tracks, single(shared), scene)
        # Rival fits differ by a millionth of their loss, so it is summed in double precision.
        loss = np.asarray(by_block, float).sum()
        parts.append(Quadratic(loss, *(np.asarray(one, float) for one in derivatives)))
    return summed(parts)


class _Term(NamedTuple):
    """The charge's or the time's part of each sensor's loss, as a function of one quantity."""

    loss: Array
    slope: Array
    fisher: Array
    cotangents: Any
    """The derivatives of that quantity in the nodes' light and in the shared parameters."""


@program
def _of_batch(tracks: list[TrackNodes], shared: Array, scene: Scene) -> tuple[Array, Array, Array]:
    """Each block's loss, the gradient and the Fisher matrix."""
    # With a copy of its inputs for each sensor, one reverse pass gives every sensor's derivatives.
    nodes, shared = jax.tree.map(
        lambda values: jnp.repeat(values[:, None], BLOCK, 1),
        (joined([track.nodes for track in tracks]), shared),
    )
    cumulative = jnp.concatenate(scene.cumulative)
    slopes = jnp.stack([track.slopes.T for track in tracks])
    ones = jnp.ones(BLOCK)

    def add_block(block: Array, total: Any) -> Any:
        readings, couplings, loss = scene.block(block)
        charge_pe, weight = readings.charge_pe, scene.selection.weight[block]
        lights, to_nodes = jax.vjp(
            lambda nodes: node_lights(nodes, couplings, cumulative, readings.spheres), nodes
        )

        def light(lights: Any, shared: Array) -> Any:
            nuisances = named(SHARED_PLACES, shared)
            return at_sensors(lights, couplings, loss.responses, scene.decay, readings, nuisances)

        def charge_term() -> _Term:
            expected_pe, pull_back = jax.vjp(lambda *at: light(*at).charge_pe, lights, shared)
            terms: Any = loss.charge_terms(charge_pe, expected_pe)
            return _Term._make([*terms, pull_back(ones)])

        def time_term() -> _Term:
            # The outer product of the times' scores estimates their Fisher matrix.
            value, pull_back = jax.vjp(lambda *at: loss.time(charge_pe, light(*at)), lights, shared)
            return _Term(value, ones, ones, pull_back(ones))

        def add_term(number: Array, total: Any) -> Any:
            term = jax.lax.switch(number, [charge_term, time_term])
            by_lights, by_shared = term.cotangents
            jacobian = _in_parameters(slopes, to_nodes(by_lights)[0], by_shared)
            weighted, turned = stored((jacobian * (weight * term.fisher), jacobian.T))
            return (
                total[0].at[block].add(jnp.sum(weight * term.loss)),
                total[1] + _product(jacobian, weight * term.slope),
                total[2] + _product(weighted, turned),
            )

        has_hits = block < scene.selection.blocks_with_hits
        return jax.lax.fori_loop(0, 1 + has_hits, add_term, total)

    size = SHARED_SIZE + len(tracks) * (slopes.shape[1] - SHARED_SIZE)
    nothing = jnp.zeros(len(scene.selection.row)), jnp.zeros(size), jnp.zeros((size, size))
    return jax.lax.fori_loop(0, scene.selection.blocks_in_use, add_block, nothing)


def _in_parameters(slopes: Array, by_node: Any, by_shared: Array) -> Array:
    """The chain rule, from (tracks, parameters, numbers of a track's nodes) `slopes`."""
    # XLA makes scalar code of whatever it fuses into a join.
    numbers = stored(jax.tree.leaves(by_node))
    by_number = jnp.concatenate([one.reshape(len(slopes), -1, BLOCK) for one in numbers], axis=1)
    by_track = jnp.stack(stored(list(map(_product, slopes, by_number))))
    own = by_track[:, SHARED_SIZE:].reshape(-1, BLOCK)
    shared = stored(by_shared + by_track[:, :SHARED_SIZE].sum(0))
    return stored(jnp.concatenate([shared, own]))


def _product(left: Array, right: Array) -> Any:
    return jnp.matmul(left, right, precision="highest")
