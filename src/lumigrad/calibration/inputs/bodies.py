"""The rigid bodies that a calibration can move: single sensors, modules or whole strings."""

import re
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from lumigrad.detector.model import Detector
from lumigrad.errors import InputError
from lumigrad.geometry.patterns import neighbour_distance_m

KINDS = ("sensor", "module", "string")
AXES = ("x", "y", "z")
NAME = re.compile(rf"({'|'.join(KINDS)})_(position|{'|'.join(AXES)})_m(?:@(\d{{1,18}}))?")
"""Of some of their coordinates in `[fit]`: the kind of body, the axis and any number."""
_LEANING = 0.25
"""The next module of a string stands aside by less than this share of the modules' spacing."""


class Bodies(NamedTuple):
    kind: str
    body: np.ndarray
    """The place among these of each sensor."""
    numbers: np.ndarray
    """A sensor's own. Modules and strings count from 0, in the order of their first sensors."""
    spacing_m: float
    """From a typical solid to the nearest other one."""

    @staticmethod
    def of(detector: Detector, kind: str) -> "Bodies":
        table = detector.geometry.solid_table()
        gaps_m = np.minimum(neighbour_distance_m(table.centre_m), 1e3)
        spacing_m = float(np.median(gaps_m))
        if kind == "sensor" and len(table.centre_m) < len(table.solid):
            raise InputError(
                "fit: the tubes of a module cannot move on their own; free module_position_m"
            )
        if kind == "sensor":
            return Bodies(kind, table.solid, detector.numbering.numbers, spacing_m)
        if kind == "string" and detector.geometry.shape.walled:
            raise InputError(
                "fit: this detector is a tank, and has no strings; free sensor_position_m or "
                'module_position_m, or give it [geometry] shape = "strings"'
            )
        label = table.solid
        if kind == "string":
            label = _strings(table.centre_m, spacing_m)[table.solid]
        _, first, body = np.unique(label, return_index=True, return_inverse=True)
        return Bodies(kind, np.argsort(np.argsort(first))[body], np.arange(len(first)), spacing_m)

    def named(self, name: str) -> np.ndarray:
        """The (bodies, 3) mask of the coordinates that a `NAME` stands for."""
        kind, axis, number = parts_of(name)
        chosen = np.ones(len(self.numbers), bool) if number is None else self.numbers == int(number)
        if not chosen.any():
            raise InputError(
                f"fit: {name} names no {kind}; they run from {self.numbers.min()} to "
                f"{self.numbers.max()}"
            )
        return np.outer(chosen, [axis in (one, "position") for one in AXES])

    def centres_m(self, detector: Detector) -> np.ndarray:
        """The mean position of each body's sensors, in the user's frame."""
        sums_m = [np.bincount(self.body, column) for column in detector.positions_m().T]
        return np.transpose(sums_m / np.bincount(self.body))


def parts_of(name: str) -> tuple[str, ...]:
    """The groups of `NAME`, or none for another name."""
    return match.groups() if (match := NAME.fullmatch(name)) else ()


def moved(detector: Detector, body: np.ndarray, shift_m: np.ndarray) -> Detector:
    """With each body shifted by its row, but stopped before it would vanish into the wall."""
    geometry, position_m = detector.geometry, detector.positions_m()
    depth_m = geometry.shape.depth_m(geometry.positions_m())
    after_m = geometry.shape.depth_m(detector.frame.point_to_tank(position_m + shift_m[body]))
    room_m = np.maximum(depth_m, 0) + np.asarray(geometry.radius_m) / 2
    share = np.ones(len(shift_m))
    np.minimum.at(share, body, room_m / np.maximum(depth_m - after_m, room_m))
    return detector.with_positions(position_m + (share[:, None] * shift_m)[body])


def _strings(centre_m: np.ndarray, spacing_m: float) -> np.ndarray:
    """A label for each module, which it shares with those that it hangs above or below."""
    places_m, place = np.unique(centre_m[:, :2].round(2), axis=0, return_inverse=True)
    pairs = KDTree(places_m).query_pairs(_LEANING * spacing_m, output_type="ndarray")
    links = coo_array((np.ones(len(pairs)), tuple(pairs.T)), shape=(len(places_m),) * 2)
    return connected_components(links, directed=False)[1][place]
