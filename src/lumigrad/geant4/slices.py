"""Cutting the events at one energy into the slices of a `Profile`, and measuring each slice."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from lumigrad.emission.profile import ANGLE_LEVELS, DELAY_COSINES, EDGES, LOSSES_KEV_PER_MM, SLICES
from lumigrad.emission.source import Photons
from lumigrad.geant4.steps import Steps, row_dot
from lumigrad.optics.medium import LIGHT_M_PER_NS

Measured = dict[str, Any]
"""Numbers or NumPy arrays, by the names of an emitter's curves."""

_ANGLE_BINS = 7200
_CORE_WIDTHS_RAD = (0.5, 0.3, 0.2, 0.12, 0.12)
_CLIP_SIGMAS = 3.5
_LEAST_PER_EVENT = 240


@dataclass(frozen=True, eq=False)
class Points:
    """Points drawn in proportion to the light or to the deposit of some events.

    Each event has equally many, and they come event after event.
    """

    steps: Steps
    """The step of each point."""
    position_m: np.ndarray
    time_ns: np.ndarray
    totals: np.ndarray
    """Each event's light or deposit."""

    @staticmethod
    def choose(
        events: list[Steps], amounts: list[np.ndarray], count: int, rng: np.random.Generator
    ) -> tuple[Steps, np.ndarray]:
        """About `count` steps, drawn systematically by their amounts, and their events' totals.

        Events whose amounts are all zero are left out, and so are the last ones if there are too
        many for each to get its least number of points.
        """
        usable = [number for number, amount in enumerate(amounts) if amount.any()]
        usable = usable[: max(count // _LEAST_PER_EVENT, 1)]
        each = count // len(usable)
        chosen, totals = [], []
        for number in usable:
            cumulative = np.cumsum(amounts[number], dtype=float)
            levels = (np.arange(each) + 1 - rng.random()) / each * cumulative[-1]
            chosen.append(events[number][np.searchsorted(cumulative, levels)])
            totals.append(cumulative[-1])
        return Steps.join(chosen), np.array(totals)

    @cached_property
    def event(self) -> np.ndarray:
        """The event of each point."""
        return np.repeat(np.arange(len(self.totals)), len(self.steps) // len(self.totals))

    @cached_property
    def weight(self) -> np.ndarray:
        """Each point's share of the light or the deposit of all events."""
        return (self.totals / self.totals.sum() * len(self.totals) / len(self.steps))[self.event]

    @cached_property
    def z_m(self) -> np.ndarray:
        return self.position_m[:, 2].astype(float)

    @cached_property
    def scale_m(self) -> float:
        """The mean distance from the start, which the tables use as their unit of length."""
        return float(self.weight @ np.abs(self.z_m))

    def quantile_m(self, levels: np.ndarray | float) -> np.ndarray:
        """The distances before which the given shares of the weight lie."""
        weights, edges_m = np.histogram(self.z_m, 20_000, weights=self.weight)
        return np.interp(levels, np.append(0, np.cumsum(weights)), edges_m)

    def pooled(self) -> "Slices":
        """Cut at the quantiles of all events together."""
        row = np.searchsorted(self.quantile_m(EDGES[1:-1]), self.z_m)
        return Slices(self, row, cell=row)

    def aligned(self) -> "Slices":
        """Cut each event at its own quantiles."""
        rank = self.z_m.reshape(len(self.totals), -1).argsort(axis=1).argsort(axis=1)
        row = np.searchsorted(EDGES[1:-1], (rank.ravel() + 0.5) / rank.shape[1])
        return Slices(self, row, cell=self.event * SLICES + row)


@dataclass(frozen=True, eq=False)
class Slices:
    """Points, cut into slices along the track.

    A cell is one slice of one event where each event is cut on its own, and else a whole slice.
    """

    points: Points
    row: np.ndarray
    """The slice of each point."""
    cell: np.ndarray
    """The cell of each point."""

    def mean(self, values: np.ndarray) -> np.ndarray:
        """The weighted mean in each slice of a value per point, over all events."""
        return _mean(self.row, values, self.points.weight, SLICES)

    def cell_mean(self, values: np.ndarray) -> np.ndarray:
        """The weighted mean in each cell of a value per point."""
        return _mean(self.cell, values, self.points.weight, self.cell.max() + 1)

    @cached_property
    def from_centre_m(self) -> np.ndarray:
        """How far each point lies ahead of the centre of its cell."""
        return self.points.z_m - self.cell_mean(self.points.z_m)[self.cell]

    def extent(self) -> tuple[np.ndarray, np.ndarray]:
        """The centre and the length of each slice, in units of the points' scale."""
        # Lengths are averaged, since a rare slice across a gap would dominate their squares.
        cell_length_m = np.sqrt(12 * self.cell_mean(self.from_centre_m**2))
        scale_m = self.points.scale_m
        return self.mean(self.points.z_m) / scale_m, self.mean(cell_length_m[self.cell]) / scale_m

    def cores(self) -> tuple[np.ndarray, np.ndarray]:
        """The commonest direction of each cell's particles, and each slice's share that goes so.

        The (cells, 3) directions are found by mean shift, in ever narrower Gaussian windows.
        """
        directions = np.ascontiguousarray(self.points.steps.direction().T)
        near = np.ones(len(self.cell))
        for width_rad in _CORE_WIDTHS_RAD:
            summed = np.array([np.bincount(self.cell, part * near) for part in directions])
            core = (summed / np.maximum(np.linalg.norm(summed, axis=0), 1e-30)).astype(np.float32)
            cosine = (directions * core.take(self.cell, axis=1)).sum(axis=0)
            near = np.exp(np.maximum((cosine - 1) / width_rad**2, -50))
        return core.T, self.mean(near)

    def light(
        self, photons: Photons, slope: np.ndarray, offset_m: np.ndarray, light_m_per_ns: float
    ) -> Measured:
        """The slices of the Cherenkov light, given the photon of each point.

        Angles and delays are about the axis of each cell, which has a (cells, 2) slope and offset.
        """
        axis = np.column_stack([slope, np.ones(len(slope))])
        axis /= np.linalg.norm(axis, axis=1, keepdims=True)
        cosine = row_dot(photons.direction, axis.take(self.cell, axis=0)).clip(-1, 1)

        # A photon born beside the axis is that much nearer to, or further from, a distant sensor.
        drift_m = slope.take(self.cell, axis=0) * self.from_centre_m[:, None]
        beside_m = photons.position_m[:, :2] - (offset_m.take(self.cell, axis=0) + drift_m)
        head_start_ns = row_dot(beside_m, photons.direction[:, :2]) / light_m_per_ns
        delay_ns, spread_ns = self._delays(cosine, self._lag_ns() - head_start_ns)

        centre, length = self.extent()
        return {
            "centre": centre,
            "length": length,
            "angle_rad": self._quantiles(np.arccos(cosine)),
            "delay_ns": delay_ns,
            "spread_ns": spread_ns,
        }

    def deposit(self) -> Measured:
        """The slices of the deposited energy."""
        columns = len(LOSSES_KEV_PER_MM)
        place = np.interp(self.points.steps.loss_kev_per_mm(), LOSSES_KEV_PER_MM, range(columns))
        by_loss = self._histogram(place, columns, self.points.weight)
        centre, length = self.extent()
        return {
            "deposit_centre": centre,
            "deposit_length": length,
            "deposit_delay_ns": self.mean(self._lag_ns()),
            "loss_shares": by_loss / np.maximum(by_loss.sum(axis=1, keepdims=True), 1e-30),
        }

    def _lag_ns(self) -> np.ndarray:
        """The time of each point, less its distance over c."""
        return self.points.time_ns - self.points.z_m / LIGHT_M_PER_NS

    def _quantiles(self, angle_rad: np.ndarray) -> np.ndarray:
        """The angles at `ANGLE_LEVELS` in each slice, from a fine histogram."""
        column = np.minimum((angle_rad * (_ANGLE_BINS / np.pi)).astype(int), _ANGLE_BINS - 1)
        flat = np.bincount(
            self.row * _ANGLE_BINS + column, self.points.weight, SLICES * _ANGLE_BINS
        )
        cumulative = np.cumsum(flat.reshape(SLICES, -1) + 1e-16, axis=1)
        edges_rad = np.linspace(0, np.pi, _ANGLE_BINS + 1)
        return np.array(
            [np.interp(ANGLE_LEVELS, np.append(0, row / row[-1]), edges_rad) for row in cumulative]
        )

    def _delays(self, cosine: np.ndarray, delay_ns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The delay's mean and rms, by slice and by `DELAY_COSINES`, with outliers clipped.

        A direction that has next to no light takes its slice's values, which count as three points.
        """
        weight = self.points.weight
        columns = len(DELAY_COSINES)
        place = (cosine + 1) * (columns - 1) / 2
        prior = 3 * weight.mean()
        total = self._histogram(place, columns, weight) + prior

        def mean(values: np.ndarray) -> np.ndarray:
            summed = self._histogram(place, columns, weight * values)
            return (summed + prior * self.mean(values)[:, None]) / total

        nearest = self.row, np.rint(place).astype(int)
        for _ in range(3):  # Each round's moments are of the delays as clipped by the one before.
            centre_ns = mean(delay_ns)
            spread_ns = np.sqrt(np.maximum(mean(delay_ns**2) - centre_ns**2, 0))
            reach_ns = _CLIP_SIGMAS * spread_ns + 0.05
            delay_ns = delay_ns.clip(
                (centre_ns - reach_ns)[nearest], (centre_ns + reach_ns)[nearest]
            )
        return centre_ns, spread_ns

    def _histogram(self, place: np.ndarray, columns: int, weight: np.ndarray) -> np.ndarray:
        """A (slices, columns) histogram that shares each point between the columns beside it."""
        left = np.minimum(place.astype(int), columns - 2)
        to_right = weight * (place - left)
        flat = self.row * columns + left
        sums = np.bincount(flat, weight - to_right, SLICES * columns)
        sums += np.bincount(flat + 1, to_right, SLICES * columns)
        return sums.reshape(SLICES, columns)


def _mean(group: np.ndarray, values: np.ndarray, weight: np.ndarray, groups: int) -> np.ndarray:
    """The weighted mean of the values in each group, and 0 for an empty one."""
    total = np.maximum(np.bincount(group, weight, groups), 1e-30)
    return np.bincount(group, values * weight, groups) / total
