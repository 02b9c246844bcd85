"""Levenberg and Marquardt's method, as in `minimise`, for use inside a compiled program."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from lumigrad.inference.gauss_newton import Quadratic

_LEAST_DAMPING = 1e-3


def minimised(
    model: Callable[[Array], Quadratic],
    start: Array,
    unit: Array,
    steps: Any,
    project: Callable[[Array], Array] = lambda vector: vector,
) -> tuple[Array, Quadratic]:
    """The best of so many evaluations. No parameter moves by more than its `unit` in a step."""

    def step(_: Array, state: Any) -> Any:
        trial, vector, local, damping = state
        tried = model(trial)
        is_better = tried.loss < local.loss
        vector, local = jax.tree.map(
            lambda new, old: jnp.where(is_better, new, old), (trial, tried), (vector, local)
        )
        damping = jnp.where(is_better, jnp.maximum(damping / 4, _LEAST_DAMPING), 4 * damping + 0.03)
        matrix = local.curvature * jnp.outer(unit, unit)
        matrix += jnp.diag(damping * jnp.diag(matrix) + 0.1)
        move = -jax.scipy.linalg.solve(matrix, local.gradient * unit, assume_a="pos")
        trial = vector + unit * move / jnp.maximum(jnp.abs(move).max(), 1)
        return project(trial), vector, local, damping

    unknown: Any = jnp.asarray(jnp.inf), jnp.zeros_like(start), jnp.eye(len(start))
    state = start, start, Quadratic(*unknown), jnp.asarray(_LEAST_DAMPING)
    _, vector, local, _ = jax.lax.fori_loop(0, steps, step, state)
    return vector, local
