"""Lines and points that explain the times of an event's modules, from many random starts."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lumigrad.geometry.vector import Vec, single
from lumigrad.likelihoods.telescope.tables import Front

_MODULES = 48
_BATCH = 128
_WIDTHS = np.array([8, 8, 4, 4, 2, 2, 1, 1, 1, 1])
"""The width of the residuals in each step, over that of the last."""
_FALL_M = 25.0
"""Each module pulls a source towards it as if its light fell by a factor of e over this."""


class Solutions(NamedTuple):
    """Best first."""

    place_m: Any
    direction: Any
    t0_ns: Any
    loss: Any

    def at(self, chosen: Any) -> "Solutions":
        return Solutions(*(column[chosen] for column in self))


def scan(
    front: Front,
    position_m: np.ndarray,
    time_ns: np.ndarray,
    weight: np.ndarray,
    width_ns: float,
    starts: int,
    is_line: bool,
) -> Solutions:
    """The modules come best first."""
    rng, count = np.random.default_rng(0), min(len(time_ns), _MODULES)
    position_m, time_ns, weight = position_m[:count], time_ns[:count], weight[:count]
    beside = rng.choice(count, starts, p=weight**2 / np.sum(weight**2))
    aside_m = rng.normal(0, 3 * width_ns, (starts, 3))
    direction = rng.standard_normal((starts, 3))
    direction /= np.linalg.norm(direction, axis=1, keepdims=True)
    t0_ns = time_ns[beside] - 0.8 * front.ns_per_m * np.linalg.norm(aside_m, axis=1)

    modules = [single(np.resize(column, _MODULES)) for column in (*position_m.T, time_ns)]
    weight = single(np.pad(weight, (0, _MODULES - count)))
    begun = np.column_stack([position_m[beside] + aside_m, direction, t0_ns])
    settings = front, *modules, weight, single(width_ns), is_line
    found = [_descend(single(batch), *settings) for batch in np.split(begun, starts // _BATCH)]
    vectors, loss = (np.concatenate(column).astype(float) for column in zip(*found, strict=True))
    order = np.argsort(loss)[: np.isfinite(loss).sum()]
    return Solutions(vectors[:, :3], vectors[:, 3:6], vectors[:, 6], loss).at(order)


@jax.jit
def _descend(starts: Array, *settings: Any) -> tuple[Array, Array]:
    return jax.vmap(lambda start: _descend_one(start, *settings))(starts)


def _descend_one(
    start: Array,
    front: Front,
    x: Array,
    y: Array,
    z: Array,
    time_ns: Array,
    weight: Array,
    width_ns: Array,
    is_line: Array,
) -> tuple[Array, Array]:
    """Least squares, with weights that are renewed in each step as for Cauchy's law."""

    def residuals(vector: Array) -> tuple[Array, Array]:
        offset_m, direction = Vec(x, y, z) - Vec(*vector[:3]), Vec(*vector[3:6]).unit()
        along_m = jnp.where(is_line, offset_m.dot(direction), 0.0)
        aside_m = jnp.sqrt(jnp.maximum(offset_m.dot(offset_m) - along_m**2, 0) + 1)
        flight_ns = jnp.where(is_line, front.of_line_ns(along_m, aside_m), front.ns_per_m * aside_m)
        return time_ns - vector[6] - flight_ns, aside_m

    def step(vector: Array, factor: Array) -> tuple[Array, None]:
        (late_ns, aside_m), (slopes, nearing) = residuals(vector), jax.jacfwd(residuals)(vector)
        share = 1 / (1 + (late_ns / (factor * width_ns)) ** 2)
        of_time, of_distance = (
            2 * weight * share / (factor * width_ns) ** 2,
            weight * share / _FALL_M,
        )
        gradient = (of_time * late_ns) @ slopes + of_distance @ nearing
        matrix = slopes.T * of_time @ slopes + nearing.T * (of_distance / aside_m) @ nearing
        damping = jnp.diag(jnp.array([*[1 / (8 * width_ns) ** 2] * 3, 10, 10, 10, 1e-4]))
        vector -= jax.scipy.linalg.solve(matrix + damping, gradient, assume_a="pos")
        return vector.at[3:6].divide(jnp.linalg.norm(vector[3:6])), None

    vector, _ = jax.lax.scan(step, start, jnp.asarray(_WIDTHS, float))
    late_ns, aside_m = residuals(vector)
    chance = jnp.exp(-aside_m / _FALL_M / 2) / (1 + (late_ns / width_ns) ** 2)
    return vector, -weight @ jnp.log(chance + 1e-3)
