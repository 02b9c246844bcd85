"""Measuring the slices of a sample of events at one energy."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lumigrad.emission.profile import ANGLE_LEVELS, DELAY_COSINES, EDGES, LOSSES_KEV_PER_MM, SLICES
from lumigrad.emission.source import Photons
from lumigrad.geant4.steps import Steps
from lumigrad.optics.medium import LIGHT_M_PER_NS

_ANGLE_BINS = 7200
_CORE_WIDTHS_RAD = (0.5, 0.3, 0.2, 0.12, 0.12)
_CLIP_SIGMAS = 3.5
_LEAST_PER_EVENT = 240


@dataclass(frozen=True, eq=False)
class Points:
    """Equally many points from each event, drawn in proportion to its light or its deposit.

    Event by event.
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
        """About `count` steps, by systematic sampling, and the totals of the events that had
        anything to give.
        """
        pairs = [
            (steps, np.cumsum(amount, dtype=float))
            for steps, amount in zip(events, amounts, strict=True)
        ]
        pairs = [(steps, ends) for steps, ends in pairs if ends[-1] > 0][
            : max(count // _LEAST_PER_EVENT, 1)
        ]
        each = count // len(pairs)
        chosen = [
            steps[np.searchsorted(ends, (np.arange(each) + 1 - rng.random()) / each * ends[-1])]
            for steps, ends in pairs
        ]
        return Steps.join(chosen), np.array([ends[-1] for _, ends in pairs])

    @cached_property
    def event(self) -> np.ndarray:
        return np.repeat(np.arange(len(self.totals)), len(self.steps) // len(self.totals))

    @cached_property
    def weight(self) -> np.ndarray:
        return (self.totals / self.totals.sum() * len(self.totals) / len(self.steps))[self.event]

    @cached_property
    def z(self) -> np.ndarray:
        return self.position_m[:, 2].astype(float)

    @cached_property
    def scale_m(self) -> float:
        """The mean distance from the start, which the tables use as their unit of length."""
        return float(self.weight @ np.abs(self.z))

    def quantile_m(self, levels: np.ndarray | float) -> np.ndarray:
        weights, edges = np.histogram(self.z, 20_000, weights=self.weight)
        return np.interp(levels, np.append(0, np.cumsum(weights)), edges)

    def pooled(self) -> "Slices":
        """Cut at the quantiles of all events together."""
        row = np.searchsorted(self.quantile_m(EDGES[1:-1]), self.z)
        return Slices(self, row, row)

    def aligned(self) -> "Slices":
        """Cut each event at its own quantiles."""
        order = self.z.reshape(len(self.totals), -1).argsort(axis=1)
        row = np.empty_like(order)
        np.put_along_axis(
            row,
            order,
            np.searchsorted(EDGES[1:-1], (np.arange(order.shape[1]) + 0.5) / order.shape[1]),
            1,
        )
        return Slices(self, row.ravel(), self.event * SLICES + row.ravel())


@dataclass(frozen=True, eq=False)
class Slices:
    points: Points
    row: np.ndarray
    """The slice of each point."""
    cell: np.ndarray
    """The same, but counted on from event to event where each has its own slices."""

    def mean(self, values: np.ndarray) -> np.ndarray:
        """One value per slice, over all events."""
        return _mean(self.row, values, self.points.weight, SLICES)

    def own_mean(self, values: np.ndarray) -> np.ndarray:
        """One value per cell."""
        return _mean(self.cell, values, self.points.weight, self.cell.max() + 1)

    @cached_property
    def from_centre_m(self) -> np.ndarray:
        return self.points.z - self.own_mean(self.points.z)[self.cell]

    def extent(self) -> dict[str, np.ndarray]:
        """The events' lengths are averaged, not their squares, which the rare slice across a gap
        would dominate.
        """
        centre_m = self.mean(self.points.z)
        length_m = self.mean(np.sqrt(12 * self.own_mean(self.from_centre_m**2))[self.cell])
        return {"centre": centre_m / self.points.scale_m, "length": length_m / self.points.scale_m}

    def cores(self) -> tuple[np.ndarray, np.ndarray]:
        """For each cell, the commonest direction of its particles, by mean shift, and the share
        that goes that way.
        """
        directions = np.ascontiguousarray(self.points.steps.direction().T)
        near = np.ones(len(self.cell))
        for width in _CORE_WIDTHS_RAD:
            core = np.array([np.bincount(self.cell, part * near) for part in directions])
            core = (core / np.maximum(np.linalg.norm(core, axis=0), 1e-30)).astype(np.float32)
            cosine = sum(
                part * axis[self.cell] for part, axis in zip(directions, core, strict=True)
            )
            near = np.exp(np.maximum((cosine - 1) / width**2, -50))
        return core.T, self.mean(near)

    def light(
        self, photons: Photons, slope: np.ndarray, offset_m: np.ndarray, speed: float
    ) -> dict[str, np.ndarray]:
        """Angles and delays about the axes of the cells, given as their (cells, 2) slopes and
        offsets.
        """
        axis = np.column_stack([slope, np.ones(len(slope))])
        axis = (axis / np.linalg.norm(axis, axis=1, keepdims=True)).take(self.cell, axis=0)
        cosine = np.einsum("ij,ij->i", photons.direction, axis).clip(-1, 1)
        on_axis = (
            offset_m.take(self.cell, axis=0)
            + slope.take(self.cell, axis=0) * self.from_centre_m[:, None]
        )
        head_start_m = np.einsum(
            "ij,ij->i", photons.position_m[:, :2] - on_axis, photons.direction[:, :2]
        )
        delay_ns = photons.time_ns - self.points.z / LIGHT_M_PER_NS - head_start_m / speed
        return (
            self.extent()
            | {"angle_rad": self._quantiles(np.arccos(cosine))}
            | self._delays(cosine, delay_ns)
        )

    def deposit(self) -> dict[str, np.ndarray]:
        losses = np.interp(
            self.points.steps.loss_kev_per_mm(),
            LOSSES_KEV_PER_MM,
            np.arange(len(LOSSES_KEV_PER_MM)),
        )
        shares = self._spread_over(losses, len(LOSSES_KEV_PER_MM), self.points.weight)
        return {f"deposit_{name}": values for name, values in self.extent().items()} | {
            "deposit_delay_ns": self.mean(self.points.time_ns - self.points.z / LIGHT_M_PER_NS),
            "loss_shares": shares / np.maximum(shares.sum(axis=1, keepdims=True), 1e-30),
        }

    def _quantiles(self, angle_rad: np.ndarray) -> np.ndarray:
        column = np.minimum((angle_rad * (_ANGLE_BINS / np.pi)).astype(int), _ANGLE_BINS - 1)
        counts = np.bincount(
            self.row * _ANGLE_BINS + column, self.points.weight, SLICES * _ANGLE_BINS
        )
        ends = np.cumsum(counts.reshape(SLICES, -1) + 1e-16, axis=1)
        edges = np.linspace(0, np.pi, _ANGLE_BINS + 1)
        return np.array(
            [np.interp(ANGLE_LEVELS, np.append(0, row / row[-1]), edges) for row in ends]
        )

    def _delays(self, cosine: np.ndarray, delay_ns: np.ndarray) -> dict[str, np.ndarray]:
        """Mean and rms, with outliers clipped.

        A direction that has next to no light takes its slice's values.
        """
        weight, columns = self.points.weight, len(DELAY_COSINES)
        place = (cosine + 1) * (columns - 1) / 2
        nearest = self.row * columns + np.rint(place).astype(int)
        prior = 3 * weight.mean()
        total = self._spread_over(place, columns, weight) + prior

        def mean(values: np.ndarray) -> np.ndarray:
            return (
                self._spread_over(place, columns, weight * values)
                + prior * self.mean(values)[:, None]
            ) / total

        for _ in range(2):
            centre = mean(delay_ns)
            reach = _CLIP_SIGMAS * np.sqrt(np.maximum(mean(delay_ns**2) - centre**2, 0)) + 0.05
            delay_ns = delay_ns.clip(
                (centre - reach).ravel()[nearest], (centre + reach).ravel()[nearest]
            )
        centre = mean(delay_ns)
        return {
            "delay_ns": centre,
            "spread_ns": np.sqrt(np.maximum(mean(delay_ns**2) - centre**2, 0)),
        }

    def _spread_over(self, place: np.ndarray, columns: int, weight: np.ndarray) -> np.ndarray:
        """A (slices, columns) histogram in which each point is shared between the two columns about
        its place.
        """
        left = np.minimum(place.astype(int), columns - 2)
        cell, right = self.row * columns + left, weight * (place - left)
        counts = np.bincount(cell, weight - right, SLICES * columns) + np.bincount(
            cell + 1, right, SLICES * columns
        )
        return counts.reshape(SLICES, columns)


def _mean(group: np.ndarray, values: np.ndarray, weight: np.ndarray, groups: int) -> np.ndarray:
    return np.bincount(group, values * weight, groups) / np.maximum(
        np.bincount(group, weight, groups), 1e-30
    )
