"""Convex volumes, centred on the origin. A shape knows its wall and nothing of its sensors."""

from abc import abstractmethod
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from lumigrad.geometry.vector import Vec, choose, safe_sqrt

Span = tuple[Array, Array]
"""The signed distances along a line at which it enters a volume, and leaves it."""


class Shape(eqx.Module):
    """A convex volume. Subclass it and write the four abstract methods to add a shape."""

    name: ClassVar[str] = "custom"
    walled: ClassVar[bool] = True
    """Whether the boundary is a wall. If not, light that reaches it is gone."""

    @abstractmethod
    def span(self, origin: Vec, direction: Vec, inset_m: Any = 0.0) -> Span:
        """The signed distances in metres at which each line enters and leaves the shape.

        The shape is first shrunk by `inset_m` on every side. A line that misses it leaves no later
        than it enters.
        """

    @abstractmethod
    def normal(self, point: Vec) -> Vec:
        """The inward unit normal of the wall nearest to a point."""

    @abstractmethod
    def depth_m(self, points: np.ndarray) -> np.ndarray:
        """How far inside the wall each of (..., 3) points lies. It is negative outside.

        This is for setting up, and uses NumPy.
        """

    @abstractmethod
    def half_size_m(self) -> np.ndarray:
        """Half the sides of the box that encloses the shape."""


def length(metres: Any) -> Array:
    """The converter for a shape's fields, which makes them arrays of floats."""
    return jnp.asarray(metres, dtype=float)


class Cylinder(Shape):
    """A closed cylinder along z."""

    name: ClassVar[str] = "cylinder"
    radius_m: Array = eqx.field(converter=length)
    height_m: Array = eqx.field(converter=length)

    def span(self, origin: Vec, direction: Vec, inset_m: Any = 0.0) -> Span:
        zero = jnp.zeros_like(origin.z)
        start_xy = Vec(origin.x, origin.y, zero)
        velocity_xy = Vec(direction.x, direction.y, zero)
        barrel = _round_span(start_xy, velocity_xy, self.radius_m - inset_m)
        return _common(barrel, _slab_span(origin.z, direction.z, self.height_m / 2 - inset_m))

    def normal(self, point: Vec) -> Vec:
        zero = jnp.zeros_like(point.z)
        radial = Vec(point.x, point.y, zero)
        from_cap_m = self.height_m / 2 - jnp.abs(point.z)
        on_cap = from_cap_m < self.radius_m - safe_sqrt(radial.dot(radial))
        axial = Vec(zero, zero, jnp.where(point.z < 0, -1.0, 1.0))
        return -choose(on_cap, axial, radial.unit())

    def depth_m(self, points: np.ndarray) -> np.ndarray:
        from_barrel = float(self.radius_m) - np.hypot(points[..., 0], points[..., 1])
        return np.minimum(from_barrel, float(self.height_m) / 2 - np.abs(points[..., 2]))

    def half_size_m(self) -> np.ndarray:
        return np.array([self.radius_m, self.radius_m, self.height_m], float) / [1, 1, 2]


class Strings(Cylinder):
    """The open water or ice around an array: a cylinder, wider than the array, with no wall."""

    name: ClassVar[str] = "strings"
    walled: ClassVar[bool] = False


class Sphere(Shape):
    """A sphere about the origin."""

    name: ClassVar[str] = "sphere"
    radius_m: Array = eqx.field(converter=length)

    def span(self, origin: Vec, direction: Vec, inset_m: Any = 0.0) -> Span:
        return _round_span(origin, direction, self.radius_m - inset_m)

    def normal(self, point: Vec) -> Vec:
        return -point.unit()

    def depth_m(self, points: np.ndarray) -> np.ndarray:
        return float(self.radius_m) - np.linalg.norm(points, axis=-1)

    def half_size_m(self) -> np.ndarray:
        return np.full(3, float(self.radius_m))


class Box(Shape):
    """A box whose edges lie along the axes."""

    name: ClassVar[str] = "box"
    size_m: Array = eqx.field(converter=length)
    """The three full sides."""

    def span(self, origin: Vec, direction: Vec, inset_m: Any = 0.0) -> Span:
        half = Vec.of(self.size_m / 2 - inset_m)
        in_x = _slab_span(origin.x, direction.x, half.x)
        in_xy = _common(in_x, _slab_span(origin.y, direction.y, half.y))
        return _common(in_xy, _slab_span(origin.z, direction.z, half.z))

    def normal(self, point: Vec) -> Vec:
        gaps = Vec.of(self.size_m / 2) - Vec(jnp.abs(point.x), jnp.abs(point.y), jnp.abs(point.z))
        on_x = (gaps.x <= gaps.y) & (gaps.x <= gaps.z)
        on_y = ~on_x & (gaps.y <= gaps.z)
        faces = zip((on_x, on_y, ~on_x & ~on_y), (point.x, point.y, point.z), strict=True)
        return Vec(*(jnp.where(on, jnp.where(side < 0, 1.0, -1.0), 0.0) for on, side in faces))

    def depth_m(self, points: np.ndarray) -> np.ndarray:
        return np.min(self.half_size_m() - np.abs(points), axis=-1)

    def half_size_m(self) -> np.ndarray:
        return np.asarray(self.size_m, float) / 2


SHAPES: dict[str, Any] = {shape.name: shape for shape in (Cylinder, Sphere, Box, Strings)}
"""The shapes that a file can name."""


def _slab_span(start: Array, speed: Array, half: Array) -> Span:
    """The range of t in which |start + speed t| <= half.

    A parallel line is tilted by 1e-9, which keeps gradients finite.
    """
    slowness = 1 / jnp.where(jnp.abs(speed) < 1e-9, 1e-9, speed)
    middle, reach = -start * slowness, half * jnp.abs(slowness)
    return middle - reach, middle + reach


def _round_span(start: Vec, velocity: Vec, radius: Array) -> Span:
    """The range of t in which |start + velocity t| <= radius."""
    speed2 = jnp.maximum(velocity.dot(velocity), 1e-12)
    middle = -start.dot(velocity) / speed2
    closest = start + velocity * middle
    reach = safe_sqrt((radius * jnp.abs(radius) - closest.dot(closest)) / speed2)
    return middle - reach, middle + reach


def _common(a: Span, b: Span) -> Span:
    """The part of a line that lies in both spans."""
    return jnp.maximum(a[0], b[0]), jnp.minimum(a[1], b[1])
