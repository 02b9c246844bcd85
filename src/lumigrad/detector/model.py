"""A whole detector, as one pytree that `jax.jit`, `jax.grad` and `equinox.tree_at` accept."""

import dataclasses

import equinox as eqx
import numpy as np

from lumigrad.errors import InputError
from lumigrad.geometry.frame import Frame
from lumigrad.geometry.layout import Geometry
from lumigrad.optics.medium import Medium, Surface
from lumigrad.sensors.response import Sensors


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
        """The row of each of the user's numbers, and -1 for an ignored one. `place` opens the error message."""
        nearest = np.searchsorted(self.numbers, numbers, sorter=self._order)
        rows = self._order[np.minimum(nearest, len(self.numbers) - 1)]
        known = self.numbers[rows] == numbers
        strangers = np.setdiff1d(np.asarray(numbers)[~known], self.ignored)
        if len(strangers):
            raise InputError(
                f"{place + ': ' if place else ''}sensor {strangers[0]} is not in the detector, whose {len(self.numbers)} "
                f"sensors run from {self.numbers.min()} to {self.numbers.max()}; check the detector, and count from 0"
            )
        return np.where(known, rows, -1)

    def __hash__(self) -> int:
        return self._identity

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Numbering) and self._identity == other._identity


class Detector(eqx.Module):
    """Differentiable in `medium`, `wall` and `sensors`. To change the geometry, build a new one."""

    geometry: Geometry
    medium: Medium
    wall: Surface
    sensors: Sensors
    numbering: Numbering = eqx.field(static=True)
    frame: Frame = eqx.field(static=True, default=Frame())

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
        gaps = np.linalg.norm(self.geometry.positions_m() - point, axis=1) - np.asarray(self.geometry.radius_m)
        if gaps.min() < 0:
            number = self.numbering.numbers[gaps.argmin()]
            raise InputError(f"{what} at ({shown}) m is inside sensor {number}; move it clear of the sensor")
