"""A whole detector, as one pytree that `jax.jit`, `jax.grad` and `equinox.tree_at` accept."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from lumigrad import cache
from lumigrad.detector.volumes import Inner
from lumigrad.errors import InputError, warn
from lumigrad.geometry.frame import Frame
from lumigrad.geometry.layout import Geometry
from lumigrad.geometry.shapes import Shape
from lumigrad.jax_modes import usual_modes
from lumigrad.optics.medium import Medium, Surface
from lumigrad.sensors.channels import Sensors

_RIGID_M = 1e-3
"""The channels of a module count as moving alike if they differ by less than this."""


class Numbering:
    """The user's number for each row of the per-sensor arrays.

    It sits in the pytree as static metadata: kernels know rows only.
    """

    def __init__(self, numbers: np.ndarray, ignored: np.ndarray | tuple[int, ...] = ()) -> None:
        self.numbers = np.asarray(numbers, np.int64)
        self.ignored = np.asarray(ignored, np.int64)
        """Numbers that exist but take no part, such as the tubes of an outer detector."""
        self._order = np.argsort(self.numbers)
        self._identity = cache.key([self.numbers, self.ignored])

    def rows(self, numbers: np.ndarray, place: str = "") -> np.ndarray:
        """The row of each of the user's numbers, and -1 for an ignored one.

        `place` opens the error message.
        """
        nearest = np.searchsorted(self.numbers, numbers, sorter=self._order)
        rows = self._order[np.minimum(nearest, len(self.numbers) - 1)]
        known = self.numbers[rows] == numbers
        strangers = np.setdiff1d(np.asarray(numbers)[~known], self.ignored)
        if len(strangers):
            raise InputError(
                f"{place + ': ' if place else ''}sensor {strangers[0]} is not in the detector, "
                f"whose {len(self.numbers)} sensors run from {self.numbers.min()} to "
                f"{self.numbers.max()}; check the detector, and count from 0"
            )
        return np.where(known, rows, -1)

    def __hash__(self) -> int:
        return hash(self._identity)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Numbering) and self._identity == other._identity


class Detector(eqx.Module):
    """A tank, what fills it, its wall and its sensors.

    It is differentiable in `medium`, `wall` and `sensors`, and through `with_positions` in the
    places of the sensors. For another tank or other sensors, see `with_geometry`.
    """

    geometry: Geometry
    medium: Medium
    wall: Surface
    sensors: Sensors
    numbering: Numbering = eqx.field(static=True)
    frame: Frame = eqx.field(static=True, default=Frame())
    inner: Inner | None = None

    @property
    def media(self) -> tuple[Medium, ...]:
        """Of each volume, from the centre outwards. The tank's own is the last."""
        return (*(self.inner.media if self.inner else ()), self.medium)

    @property
    def target(self) -> Medium:
        """The medium in which events take place: the innermost."""
        return self.media[0]

    def require_one_volume(self, what: str) -> None:
        """Refuse work that needs a straight line from the light to each sensor."""
        if self.inner is not None:
            raise InputError(
                f"{what} cannot follow light through the boundary of [inner]; "
                "use a detector of one volume"
            )

    def with_geometry(
        self, shape: Shape, position_m: Any, radius_m: Any, facing: Any = None
    ) -> "Detector":
        """The same media, wall and kind of sensor in another shape.

        Give (n, 3) positions, and one radius or n. The shape's coordinates become the user's. The
        sensors are numbered from 0, are all whole spheres of the first type, and face along the
        wall's normal unless `facing` has a direction for each.
        """
        position_m = np.asarray(position_m, float)
        _check_layout(shape, position_m, np.asarray(radius_m, float), facing)
        if facing is not None:
            facing = facing / np.linalg.norm(facing, axis=1, keepdims=True)
        count = len(position_m)
        sensors = dataclasses.replace(
            self.sensors.all_alike(),
            efficiency=jnp.ones(count),
            time_offset_ns=jnp.zeros(count),
            live=jnp.ones(count, bool),
        )
        geometry = Geometry.build(shape, position_m, radius_m, facing)
        numbering = Numbering(np.arange(count))
        return Detector(geometry, self.medium, self.wall, sensors, numbering, inner=self.inner)

    def positions_m(self) -> np.ndarray:
        """The centre of each sensor in the user's frame, as an (n, 3) array."""
        return self.frame.point_to_user(self.geometry.positions_m())

    @usual_modes()
    def with_positions(self, position_m: Any) -> "Detector":
        """The same detector with its sensors at (n, 3) positions, such as `positions_m() + shift`.

        It is differentiable in the positions. The tank stays and nothing turns. A module is rigid,
        and moves by the mean of its channels' moves.

        Plain numbers may move sensors any distance within the tank. Under `jit` or `vmap` the
        search grid cannot be built anew, so rays may miss a sensor that has moved by more than a
        third of its radius: take a larger step outside them. The quadrature has no such limit.
        """
        count = len(self.geometry)
        is_traced = _is_traced(position_m)
        position_m = jnp.asarray(position_m) if is_traced else np.asarray(position_m, float)
        if position_m.shape != (count, 3):
            raise InputError(
                f"the positions have the shape {position_m.shape}; give three numbers for each of "
                f"the {count} sensors, in the order of `positions_m()`"
            )
        in_tank_m = (position_m - np.array(self.frame.centre_m))[:, None] * np.array(
            self.frame.axes
        )
        shift_m = in_tank_m.sum(-1) - self.geometry.centre.rows()
        geometry = self.geometry.moved(shift_m)

        # Under `grad` alone the values are known, and only their tangents have to be set aside.
        known_m, known = jax.lax.stop_gradient((shift_m, geometry))
        if not _is_traced(known):
            self._check_move(np.asarray(known_m), known)
            if known.has_left_grid():
                geometry = known.rebuilt().moved(shift_m - known_m)
        return dataclasses.replace(self, geometry=geometry)

    def _check_move(self, shift_m: np.ndarray, moved: Geometry) -> None:
        """Refuse to take a sensor out of the tank, and warn if a module would be bent."""
        numbers = self.numbering.numbers
        if not (finite := np.isfinite(shift_m).all(axis=1)).all():
            raise InputError(
                f"the position of sensor {numbers[finite.argmin()]} is not finite; give metres"
            )
        before_m, after_m = self.geometry.positions_m(), moved.positions_m()
        depth_m = moved.shape.depth_m
        outermost_m = np.minimum(depth_m(before_m), 0) - np.asarray(moved.radius_m)
        if (outside := depth_m(after_m) < outermost_m).any():
            raise InputError(
                f"sensor {numbers[outside.argmax()]} would move out of the detector; give metres "
                "in the frame of `positions_m()`, or describe a larger tank"
            )
        if (bent := np.abs(after_m - before_m - shift_m).max(axis=1) > _RIGID_M).any():
            warn(
                f"sensor {numbers[bent.argmax()]} was moved apart from its module, which is rigid "
                "and takes the mean move; move all of a module's channels alike"
            )

    def centred(self) -> "Detector":
        """The same detector for a user whose coordinates are the tank's own."""
        return dataclasses.replace(self, frame=Frame())

    def require_inside(self, position_m: object, what: str) -> None:
        """Refuse a position, in the user's frame, that is outside the tank or inside a sensor."""
        geometry = self.geometry
        point_m = self.frame.point_to_tank(position_m)
        found = f"{what} at ({_listed(position_m)}) m"
        if not geometry.shape.depth_m(point_m) > 0:
            size = _listed(2 * geometry.shape.half_size_m(), " x ")
            raise InputError(
                f"{found} is outside the detector, which measures {size} m about "
                f"({_listed(self.frame.centre_m)}); give a position inside it, in metres"
            )
        gaps_m = geometry.clearances_m(point_m)
        if gaps_m.min() < 0:
            number = self.numbering.numbers[gaps_m.argmin()]
            raise InputError(f"{found} is inside sensor {number}; move it clear of the sensor")


def _is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def _listed(values: Any, separator: str = ", ") -> str:
    return separator.join(f"{value:g}" for value in np.asarray(values, float))


def _check_layout(shape: Shape, position_m: np.ndarray, radius_m: np.ndarray, facing: Any) -> None:
    """Refuse arguments of `with_geometry` that describe no sensors in the shape."""
    if position_m.shape[1:] != (3,) or not position_m.size or not np.isfinite(position_m).all():
        raise InputError(
            f"the positions have the shape {position_m.shape}; give three finite numbers per sensor"
        )
    count = len(position_m)
    if radius_m.shape not in ((), (count,)) or not np.all((radius_m > 0) & (radius_m < np.inf)):
        raise InputError(
            f"cannot use these radii for {count} sensors; give one above 0 for all, or one for each"
        )
    if np.any(outside := shape.depth_m(position_m) < -radius_m):
        raise InputError(
            f"sensor {outside.argmax()} is outside the shape; give metres from the shape's centre"
        )
    if facing is None:
        return
    if np.shape(facing) != position_m.shape or not np.all(np.linalg.norm(facing, axis=1) > 0):
        raise InputError(
            f"cannot use `facing` for {count} sensors; give each a direction that is not zero"
        )
