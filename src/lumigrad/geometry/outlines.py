"""Bulbs and modules as plain numbers, for setting up without JAX.

Every solid is a sphere, and every channel is a cap of one. A plain sensor is a whole sphere. A bulb
is the cap that stands out of the wall. A module is a dome with many small caps, and blind between.
"""

from typing import NamedTuple

import numpy as np

NO_MODULE = -1


class Outlines(NamedTuple):
    """The shape about each sensor, in NumPy. A length is zero where it does not apply."""

    module: np.ndarray
    """Sensors with the same number share a dome. A tube on its own has `NO_MODULE`."""
    dome_radius_m: np.ndarray
    height_m: np.ndarray
    """How far its bulb, or its module's dome, stands out of the wall."""

    @staticmethod
    def plain(count: int) -> "Outlines":
        return Outlines(np.full(count, NO_MODULE), np.zeros(count), np.zeros(count))

    @property
    def is_plain(self) -> bool:
        return not (self.height_m.any() or self.dome_radius_m.any())

    def curvature_m(self, radius_m: np.ndarray) -> np.ndarray:
        """The radius of the solid of each sensor, given the radius of the sensor's own rim."""
        height_m = np.where(self.height_m > 0, self.height_m, radius_m)
        bulb_m = (radius_m**2 + height_m**2) / (2 * height_m)
        return np.where(self.module != NO_MODULE, self.dome_radius_m, bulb_m)

    def sunk_m(self, radius_m: np.ndarray) -> np.ndarray:
        """How far behind the wall the centre of that solid lies."""
        return np.where(self.height_m > 0, self.curvature_m(radius_m) - self.height_m, 0.0)


class SolidTable(NamedTuple):
    """The solids of some sensors, in NumPy. Vectors are (solids, 3)."""

    centre_m: np.ndarray
    radius_m: np.ndarray
    axis: np.ndarray
    foot_m: np.ndarray
    """Where the axis passes through the wall."""
    solid: np.ndarray
    """The row among these of each sensor."""
    rim: np.ndarray
    """For each sensor, the cosine between its axis and the edge of its cap."""

    @staticmethod
    def of(
        position_m: np.ndarray, radius_m: np.ndarray, facing: np.ndarray, outlines: Outlines
    ) -> "SolidTable":
        """A bulb's position is its sphere's centre. A dome's is where its tubes' axes meet."""
        in_module = outlines.module != NO_MODULE
        label = np.where(in_module, len(in_module) + outlines.module, np.arange(len(in_module)))
        _, first, solid = np.unique(label, return_index=True, return_inverse=True)

        sphere_m, sunk_m = outlines.curvature_m(radius_m), outlines.sunk_m(radius_m)
        rim = np.where(outlines.height_m > 0, sunk_m / sphere_m, -1.0)
        rim[in_module] = np.sqrt(1 - np.minimum(radius_m / sphere_m, 1)[in_module] ** 2)

        centre_m, axis = position_m[first], facing[first]
        if (domes := in_module[first]).any():
            centre_m[domes] = _meeting_points_m(position_m, facing, solid)[domes]
            is_sparse = domes & (np.bincount(solid) < 3)  # So few axes may not fix a point.
            centre_m[is_sparse] = (position_m - 0.93 * sphere_m[:, None] * facing)[first[is_sparse]]
            axis[domes] = _mean_directions(facing, solid)[domes]
        foot_m = centre_m + sunk_m[first, None] * axis
        return SolidTable(centre_m, sphere_m[first], axis, foot_m, solid, rim)

    def channels(self) -> np.ndarray:
        """(most channels, solids) the sensors of each solid. The last fills any spare places."""
        counts = np.bincount(self.solid)
        places = np.minimum(np.arange(counts.max())[:, None], counts - 1)
        return np.argsort(self.solid, kind="stable")[np.cumsum(counts) - counts + places]


def _sums(values: np.ndarray, solid: np.ndarray) -> np.ndarray:
    sums = np.zeros((solid.max() + 1, *values.shape[1:]))
    np.add.at(sums, solid, values)
    return sums


def _meeting_points_m(position_m: np.ndarray, facing: np.ndarray, solid: np.ndarray) -> np.ndarray:
    """For each solid, the point that is nearest to the axes of all its sensors."""
    across = np.eye(3) * (1 + 1e-9) - facing[:, :, None] * facing[:, None, :]
    pulls_m = _sums(across @ position_m[:, :, None], solid)
    return np.linalg.solve(_sums(across, solid), pulls_m)[:, :, 0]


def _mean_directions(facing: np.ndarray, solid: np.ndarray) -> np.ndarray:
    """A module whose tubes look all ways alike is taken to look down."""
    total = _sums(facing, solid) + np.array([0, 0, -1e-6])
    return total / np.linalg.norm(total, axis=1, keepdims=True)
