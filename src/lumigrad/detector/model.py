"""A whole detector, as one pytree that `jax.jit`, `jax.grad` and `equinox.tree_at` accept."""

import dataclasses
from typing import Any

import equinox as eqx
import numpy as np

from lumigrad.errors import InputError
from lumigrad.geometry.frame import Frame
from lumigrad.geometry.layout import Geometry
from lumigrad.geometry.shapes import Shape
from lumigrad.optics.medium import Medium, Surface
from lumigrad.sensors.channels import Sensors


class Numbering:
    """The user's number for each row of the per-sensor arrays.

    It sits in the pytree as static metadata: kernels know rows only.
    """

    def __init__(self, numbers: np.ndarray, ignored: np.ndarray | tuple[int, ...] = ()) -> None:
        self.numbers = np.asarray(numbers, np.int64)
        self.ignored = np.asarray(ignored, np.int64)
        """Numbers that exist but take no part, such as the tubes of an outer detector."""
        self._order = np.argsort(self.numbers)
        self._identity = hash((self.numbers.tobytes(), self.ignored.tobytes()))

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
                f"{place + ': ' if place else ''}sensor {strangers[0]} is not in the detector, whose "
                f"{len(self.numbers)} sensors run from {self.numbers.min()} to {self.numbers.max()}; "
                "check the detector, and count from 0"
            )
        return np.where(known, rows, -1)

    def __hash__(self) -> int:
        return self._identity

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Numbering) and self._identity == other._identity


class Detector(eqx.Module):
    """Differentiable in `medium`, `wall` and `sensors`.

    To change the geometry, see `with_geometry`.
    """

    geometry: Geometry
    medium: Medium
    wall: Surface
    sensors: Sensors
    numbering: Numbering = eqx.field(static=True)
    frame: Frame = eqx.field(static=True, default=Frame())

    def with_geometry(
        self, shape: Shape, position_m: Any, radius_m: Any, facing: Any = None
    ) -> "Detector":
        """The same medium, wall and kind of sensor in another shape, whose coordinates become the
        user's.

        Give (n, 3) positions, and one radius or n. The sensors are numbered from 0, are all alike,
        and face along the wall's normal unless `facing` has a direction for each.
        """
        position_m, radius_m = np.asarray(position_m, float), np.asarray(radius_m, float)
        if position_m.shape[1:] != (3,) or not position_m.size or not np.isfinite(position_m).all():
            raise InputError(
                f"the positions have the shape {position_m.shape}; give three finite numbers per sensor"
            )
        count = len(position_m)
        if radius_m.shape not in ((), (count,)) or not np.all(
            (radius_m > 0) & np.isfinite(radius_m)
        ):
            raise InputError(
                f"cannot use these radii for {count} sensors; give one above 0 for all, or one for each"
            )
        if np.any(outside := shape.depth_m(position_m) < -radius_m):
            raise InputError(
                f"sensor {outside.argmax()} is outside the shape; give metres from the shape's centre"
            )
        if facing is not None:
            if np.shape(facing) != position_m.shape or not np.all(
                np.linalg.norm(facing, axis=1) > 0
            ):
                raise InputError(
                    f"cannot use `facing` for {count} sensors; give each a direction that is not zero"
                )
            facing = facing / np.linalg.norm(facing, axis=1, keepdims=True)
        alike: Any = {
            "efficiency": np.ones(count),
            "time_offset_ns": np.zeros(count),
            "live": np.ones(count, bool),
        }
        sensors = dataclasses.replace(self.sensors, **alike)
        geometry = Geometry.build(shape, position_m, radius_m, facing)
        return Detector(geometry, self.medium, self.wall, sensors, Numbering(np.arange(count)))

    def centred(self) -> "Detector":
        """The same detector for a user whose coordinates are the tank's own."""
        return dataclasses.replace(self, frame=Frame())

    def require_inside(self, position_m: object, what: str) -> None:
        """Refuse a position, in the user's frame, that is outside the tank or inside a sensor."""
        point = self.frame.point_to_tank(position_m)
        shown = ", ".join(f"{value:g}" for value in np.asarray(position_m, float))
        if not self.geometry.shape.depth_m(point) > 0:
            size = " x ".join(f"{2 * half:g}" for half in self.geometry.shape.half_size_m())
            centre = ", ".join(f"{value:g}" for value in self.frame.centre_m)
            raise InputError(
                f"{what} at ({shown}) m is outside the detector, which measures {size} m about ({centre}); "
                "give a position inside it, in metres"
            )
        gaps = np.linalg.norm(self.geometry.positions_m() - point, axis=1) - np.asarray(
            self.geometry.radius_m
        )
        if gaps.min() < 0:
            number = self.numbering.numbers[gaps.argmin()]
            raise InputError(
                f"{what} at ({shown}) m is inside sensor {number}; move it clear of the sensor"
            )
