"""A fit of a spot from several starts, as one compiled program."""

from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from lumigrad.geometry.shapes import Shape
from lumigrad.geometry.vector import Vec
from lumigrad.inference.compiled import minimised
from lumigrad.inference.gauss_newton import Quadratic
from lumigrad.likelihoods.points.linearise import Lit, Readers, hit_terms, noise_loss
from lumigrad.likelihoods.points.spot import LOG_PHOTONS, POSITION, SIZE, TURN, PointLight, Spot

_ROUGH_STEPS = 4
_EXACT_STEPS = 4
_TIMELY_SHARE = 0.87
"""Of the light, in the hits that a rough descent looks at."""
_INSET_M = 0.02


class Setting(eqx.Module):
    light: PointLight
    readers: Readers
    volume: Shape
    """In which the spot has to stay."""
    longest_step: Array


class Found(NamedTuple):
    vector: Any
    axes: Any
    loss: Any
    """Less that of noise alone."""
    curvature: Any
    charge_pe: Any
    """The light on every sensor."""


@eqx.filter_jit
def descend(
    setting: Setting, lit: Lit, emission: Any, starts: Array, axes: Array, counts: Any
) -> Found:
    """`counts` has the number of starts that get a rough descent, and of exact ones for the best.

    With no rough descent, the first start is taken as it is.
    """
    light, readers = setting.light, setting.readers
    timely = lit._replace(blocks_in_use=lit.timely_blocks)
    counted = readers.unlit * lit.usable

    def rough(number: Array, best: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        def total(vector: Array) -> Array:
            return (
                _TIMELY_SHARE * counted.mean() * light.rough_total_pe(Spot.of(vector, axes[number]))
            )

        model = _model(setting, timely, emission, jnp.ones(()), axes[number], total)
        vector, local = _minimised(setting, model, starts[number], _ROUGH_STEPS)
        found = local.loss, *_rebased(vector, axes[number])
        return jax.tree.map(lambda new, old: jnp.where(local.loss < best[0], new, old), found, best)

    _, vector, best_axes = jax.lax.fori_loop(0, counts[0], rough, (jnp.inf, starts[0], axes[0]))

    def exact(_: Array, last: Found) -> Found:
        """The total is summed over every sensor once, and then follows its slope."""
        near, near_axes = last.vector, last.axes

        def log_total(vector: Array) -> tuple[Array, tuple[Array, Array]]:
            charge_pe, scale = light.on_every_sensor(Spot.of(vector, near_axes), emission)
            return jnp.log(counted @ charge_pe), (charge_pe, scale)

        (log_pe, (charge_pe, scale)), slope = jax.value_and_grad(log_total, has_aux=True)(near)

        def total(vector: Array) -> Array:
            return jnp.exp(log_pe + slope @ (vector - near))

        model = _model(setting, lit, emission, scale, near_axes, total)
        vector, local = _minimised(setting, model, near, _EXACT_STEPS)
        brighter = jnp.exp(vector[LOG_PHOTONS] - near[LOG_PHOTONS])
        return Found(
            *_rebased(vector, near_axes), local.loss, local.curvature, brighter * charge_pe
        )

    first = Found(vector, best_axes, jnp.zeros(()), jnp.eye(SIZE), 0 * counted)
    found = jax.lax.fori_loop(0, counts[1], exact, first)
    return found._replace(loss=found.loss - noise_loss(readers, lit))


def _model(setting: Setting, lit: Lit, emission: Any, scale: Array, axes: Array, total: Any) -> Any:
    def model(vector: Array) -> Quadratic:
        hits = hit_terms(setting.light, setting.readers, lit, emission, scale, vector, axes)
        total_pe, slope = jax.value_and_grad(total)(vector)
        return Quadratic(hits.loss + total_pe, hits.gradient + slope, hits.curvature)

    return model


def _minimised(setting: Setting, model: Any, start: Array, steps: int) -> tuple[Array, Quadratic]:
    return minimised(model, start, setting.longest_step, steps, partial(_inside, setting.volume))


def _inside(volume: Shape, vector: Array) -> Array:
    """A spot that is outside is moved towards the centre."""
    position_m = vector[POSITION]
    distance_m = jnp.linalg.norm(position_m) + 1e-6
    reach_m = volume.span(Vec.of(jnp.zeros(3)), Vec.of(position_m / distance_m), _INSET_M)[1]
    return vector.at[POSITION].set(position_m * jnp.minimum(reach_m / distance_m, 1))


def _rebased(vector: Array, axes: Array) -> tuple[Array, Array]:
    """The same spot, with its axes turned onto its direction."""
    first = Spot.of(vector, axes).direction.rows()
    third = jnp.cross(first, axes[1])
    third /= jnp.linalg.norm(third)
    return vector.at[TURN].set(0), jnp.stack([first, jnp.cross(third, first), third])
