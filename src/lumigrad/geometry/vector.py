"""Three-vectors, and the small operations on arrays that the kernels share.

Vectors are kept as three arrays, which XLA's CPU back end vectorises far better than one (n, 3)
array.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.experimental.xla_metadata import set_xla_metadata
from jax.typing import ArrayLike

T = TypeVar("T")
_ROW = 64


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Vec:
    """Any number of vectors.

    The components broadcast like arrays; a scale goes on the right: `v * 2`.
    """

    x: Array
    y: Array
    z: Array

    @staticmethod
    def of(rows: Any) -> Vec:
        """From an array whose last axis is x, y, z."""
        rows = jnp.asarray(rows, dtype=float)
        return Vec(rows[..., 0], rows[..., 1], rows[..., 2])

    def rows(self) -> Array:
        """As an array whose last axis is x, y, z."""
        return jnp.stack(jnp.broadcast_arrays(self.x, self.y, self.z), axis=-1)

    def __add__(self, other: Vec) -> Vec:
        return Vec(self.x + other.x, self.y + other.y, self.z + other.z)

    def __sub__(self, other: Vec) -> Vec:
        return Vec(self.x - other.x, self.y - other.y, self.z - other.z)

    def __neg__(self) -> Vec:
        return Vec(-self.x, -self.y, -self.z)

    def __mul__(self, scale: ArrayLike) -> Vec:
        return Vec(self.x * scale, self.y * scale, self.z * scale)

    def __getitem__(self, index: Any) -> Vec:
        return Vec(self.x[index], self.y[index], self.z[index])

    def dot(self, other: Vec) -> Array:
        return self.x * other.x + self.y * other.y + self.z * other.z

    def unit(self) -> Vec:
        return self * jax.lax.rsqrt(jnp.maximum(self.dot(self), 1e-20))

    def across(self) -> tuple[Vec, Vec]:
        """Two unit vectors that complete this unit vector to a basis, with no singular direction.

        The method and the names `a` and `b` are those of Duff et al., JCGT 6 (2017) 1.
        """
        sign = jnp.where(self.z < 0, -1.0, 1.0)
        a = -1 / (sign + self.z)
        b = self.x * self.y * a
        first = Vec(1 + sign * self.x**2 * a, sign * b, -sign * self.x)
        second = Vec(b, sign + self.y**2 * a, -self.y)
        return first, second

    def deflected(self, cosine: ArrayLike, turn: ArrayLike) -> Vec:
        """The unit vector at a polar `cosine` from this one, and an azimuth of 2 pi `turn`."""
        first, second = self.across()
        sine = safe_sqrt(1 - jnp.square(cosine))
        along_first, along_second = stored(_on_circle(jnp.asarray(turn)))
        return self * cosine + first * (sine * along_first) + second * (sine * along_second)


def _on_circle(turn: Array) -> tuple[Array, Array]:
    """The cosine and sine of 2 pi `turn`, to 1e-6, from the Taylor series of the half angle.

    This vectorises, whereas XLA's own functions call the C library once for each element.
    """
    half = jnp.pi * (turn - jnp.round(turn))
    h2 = half * half
    sine = half * (1 - h2 / 6 * (1 - h2 / 20 * (1 - h2 / 42 * (1 - h2 / 72 * (1 - h2 / 110)))))
    tail = 1 - h2 / 12 * (1 - h2 / 30 * (1 - h2 / 56 * (1 - h2 / 90 * (1 - h2 / 132))))
    cosine = 1 - h2 / 2 * tail
    return 1 - 2 * sine * sine, 2 * sine * cosine


def choose(condition: ArrayLike, yes: Vec, no: Vec) -> Vec:
    """`jnp.where` for vectors."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), yes, no)


@jax.custom_jvp
def safe_sqrt(square: Array) -> Array:
    """The square root, zero below zero, with a slope that stays finite there."""
    return jnp.sqrt(jnp.maximum(square, 0.0))


@safe_sqrt.defjvp
def _safe_sqrt_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    root = safe_sqrt(*primals)
    return root, tangents[0] * jnp.where(root > 0, 0.5 / jnp.maximum(root, 1e-3), 0.0)


def stored(tree: T) -> T:
    """The same arrays, computed once and kept in memory. It changes the speed and nothing else.

    XLA's CPU back end would repeat their whole computation in every loop that reads them, and
    without vector instructions in a loop that looks rows up. It drops `optimization_barrier` before
    it fuses loops, but it does not fuse across a call that may not be inlined.
    """
    with set_xla_metadata(inlineable="false"):
        return _unchanged(tree)


@jax.jit
def _unchanged(tree: T) -> T:
    return tree


def take(tree: T, index: Array) -> T:
    """Rows `index` of every array in a pytree.

    The indices must be in range: they are not checked.
    """
    return jax.tree.map(
        lambda column: column.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False),
        tree,
    )


def lookup(table: Array, position: ArrayLike) -> Array:
    """Linear interpolation at a fractional row number, constant beyond both ends."""
    position = jnp.clip(position, 0, len(table) - 1)
    row = jnp.clip(position.astype(jnp.int32), 0, len(table) - 2)
    low, high = take(table, row), take(table, row + 1)
    return low + (position - row) * (high - low)


def running_sum(values: Array) -> Array:
    """`cumsum` of floats, by products with a triangular matrix, which a CPU does far faster."""
    rows = jnp.pad(values, (0, -len(values) % _ROW)).reshape(-1, _ROW)
    within = jnp.matmul(rows, np.tri(_ROW, dtype=values.dtype).T, precision="highest")
    if len(rows) > 1:
        before = jnp.pad(running_sum(within[:-1, -1]), (1, 0))
        within = stored(within + stored(before)[:, None])
    return within.ravel()[: len(values)]


def count_below(ascending: Array, values: Array) -> Array:
    """`searchsorted`, capped at the last index: a bisection with no bounds checks."""

    def halve(state: tuple[Array, Array]) -> tuple[Array, Array]:
        index, size = state
        half = size // 2
        in_upper_half = take(ascending, index + (half - 1)) < values
        return jnp.where(in_upper_half, index + half, index), size - half

    start = (jnp.zeros(values.shape, jnp.int32), jnp.int32(len(ascending)))
    return jax.lax.while_loop(lambda state: state[1] > 1, halve, start)[0]


def axes_along(direction: np.ndarray, roughly_across: np.ndarray | None = None) -> np.ndarray:
    """A (3, 3) NumPy array of orthonormal rows, of which the first is along `direction`."""
    if roughly_across is None:
        roughly_across = np.cross(direction, np.eye(3)[np.argmin(np.abs(direction))])
    third = np.cross(direction, roughly_across)
    rows = np.array([direction, np.cross(third, direction), third])
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


def single(values: Any) -> Any:
    """The values in single precision and NumPy, which a kernel takes faster than a JAX array."""
    return np.asarray(values, np.float32)


def compact(values: Any) -> Any:
    """As `single`, but whole numbers stay whole."""
    values = np.asarray(values)
    return values.astype(np.float32 if values.dtype.kind == "f" else np.int32, copy=False)
