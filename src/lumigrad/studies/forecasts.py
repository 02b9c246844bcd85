"""A scan's resolutions from the Fisher matrix alone: their values, their slopes, and the best
design for a cost.
"""

import math
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy.optimize import Bounds, minimize

from lumigrad.detector.build import build_detector
from lumigrad.detector.model import Detector
from lumigrad.emission.emitter import load_emitter
from lumigrad.errors import InputError
from lumigrad.io.scan import Design, Scan, is_finite_number, label
from lumigrad.particles import Particle
from lumigrad.simulation.gun import Gun
from lumigrad.studies.resolution import QUANTITIES
from lumigrad.tracking.forecast import forecast
from lumigrad.tracking.results.fits import CONE_68, TrackFit

_PLACEMENTS = 12
_ROUNDS, _TOLERANCE = 12, 2e-3
_STEP = 0.1
"""Of the central differences, in the logarithm of a setting.

Resolutions are near power laws, so it can be long.
"""


class Forecaster:
    """Results are in the order of `QUANTITIES`. Each design is worked out once."""

    def __init__(self, scan: Scan) -> None:
        self._scan = scan
        self._known: dict[tuple[str, str], np.ndarray] = {}
        self._placed: dict[str, tuple[Detector, list[Particle]]] = {}
        designs = scan.designs()
        for design in designs:
            try:
                load_emitter(scan.plan.particle).require_energy(design.energy_mev)
            except InputError as error:
                raise InputError(f"{scan.where(design.changes)}: {error}") from None
        self.continuous = [
            name
            for name, values in scan.axes.items()
            if name != "rays" and all(is_finite_number(value) and value >= 0 for value in values)
        ]
        """The varied settings that are plain numbers."""

    def resolutions(self, design: Design, like: Design | None = None) -> np.ndarray:
        """With `like`, tracks stand where they do in that design, stretched with the tank, which is
        smooth.
        """
        like = like or design
        key = label(design.changes), label(like.changes)
        if key not in self._known:
            model, particles = self._placements(like)
            detector = model if like is design else build_detector(design.settings, traceable=False)
            stretch = detector.geometry.shape.half_size_m() / model.geometry.shape.half_size_m()
            starts_m = detector.frame.point_to_user(
                stretch * model.frame.point_to_tank([one.position_m for one in particles])
            )
            moved = zip(particles, map(tuple, starts_m.tolist()), strict=True)
            particles = [
                replace(one, energy_mev=design.energy_mev, position_m=start_m)
                for one, start_m in moved
            ]
            self._known[key] = _pooled(forecast(detector, particles))
        return self._known[key]

    def slopes(self, design: Design, name: str, like: Design | None = None) -> np.ndarray:
        """d ln(resolution) / d ln(setting).

        One-sided at the edge of what can be built, and NaN at a setting of 0.
        """
        value, sides = design.value(name), {}
        if value > 0:
            sides[value] = self.resolutions(design, like)
            step = max(round(_STEP * value), 1) if isinstance(value, int) else _STEP * value
            for near in filter(None, (value - step, value + step)):
                with suppress(InputError):
                    sides[near] = self.resolutions(
                        self._scan.design({**design.changes, name: near}), like or design
                    )
        if len(sides) < 2:
            return np.full(len(QUANTITIES), math.nan)
        return np.log(sides[max(sides)] / sides[min(sides)]) / math.log(max(sides) / min(sides))

    def best(self, progress: Callable[[int, int], None] = lambda done, total: None) -> Design:
        """The design with the least `cost.minimise` within `cost.limit`.

        The continuous settings range between their lowest and highest values, for each choice of
        all the others.
        """
        cost = self._scan.plan.cost
        if cost is None or cost.limit is None:
            raise InputError(
                f"{self._scan.source}: the best design needs a limit; add one under [cost]"
            )
        goal, limit = QUANTITIES.index(cost.minimise), cost.limit
        ranges = {
            name: (min(self._scan.axes[name]), max(self._scan.axes[name]))
            for name in self.continuous
        }
        ranges = {
            name: ends
            for name, ends in ranges.items()
            if 0 < ends[0] < ends[1] and name != "energy_mev"
        }

        starts: dict[str, Design] = {}
        affordable = [design for design in self._scan.designs() if self._scan.cost(design) <= limit]
        for design in sorted(affordable, key=lambda design: self.resolutions(design)[goal]):
            starts.setdefault(
                label({k: v for k, v in design.changes.items() if k not in ranges}), design
            )
        found = list(starts.values())
        for done, start in enumerate(starts.values() if ranges else ()):
            progress(done, len(starts))
            found.append(self._descend(start, ranges, goal, limit))
            progress(done + 1, len(starts))
        return min(found, key=lambda design: self.resolutions(design)[goal])

    def _descend(
        self, start: Design, ranges: Mapping[str, tuple[float, float]], goal: int, limit: float
    ) -> Design:
        """Take the resolution for a power law near the best design so far, go to its optimum, and
        repeat.
        """
        best, reach = start, 1.0
        for _ in range(_ROUNDS):
            here = np.log([best.value(name) for name in ranges])
            slopes = np.nan_to_num([self.slopes(best, name, start)[goal] for name in ranges])
            low, high = np.log(list(ranges.values())).T
            logs = minimize(
                slopes.dot,
                here,
                method="SLSQP",
                bounds=Bounds(np.clip(here - reach, low, high), np.clip(here + reach, low, high)),
                constraints={
                    "type": "ineq",
                    "fun": lambda logs: 0.9995 - self._cost(start, ranges, logs) / limit,
                },
            ).x
            if slopes @ (here - logs) < _TOLERANCE:
                break
            changes = {
                name: math.floor(value + 1e-6)
                if isinstance(start.value(name), int)
                else float(f"{value:.5g}")
                for name, value in zip(ranges, np.exp(logs).tolist(), strict=True)
            }
            with suppress(InputError):  # Its sensors may overlap.
                trial = self._scan.design({**start.changes, **changes})
                better = self.resolutions(trial, start)[goal] < self.resolutions(best, start)[goal]
                if better and self._scan.cost(trial) <= limit:
                    best = trial
                    continue
            reach = np.abs(logs - here).max() / 2
        return best

    def _cost(self, design: Design, names: Iterable[str], logs: np.ndarray) -> float:
        return self._scan.cost(design, dict(zip(names, np.exp(logs).tolist(), strict=True)))

    def _placements(self, design: Design) -> tuple[Detector, list[Particle]]:
        if (key := label(design.changes)) not in self._placed:
            plan, detector = self._scan.plan, build_detector(design.settings, traceable=False)
            gun, rng = (
                Gun.single(plan.particle, design.energy_mev),
                np.random.default_rng(plan.seed),
            )
            self._placed = {
                key: (detector, [gun.draw(detector, rng)[0] for _ in range(_PLACEMENTS)])
            }
        return self._placed[key]


def _pooled(fits: list[TrackFit]) -> np.ndarray:
    """The 68th percentile of each absolute error, over all the fits, if their errors are Gaussian."""
    normal = np.abs(np.random.default_rng(0).standard_normal((len(fits), 4000, 3)))
    errors = []
    for fit, draws in zip(fits, normal, strict=True):
        particle = fit.particle
        momentum_err = fit.energy_err_mev * particle.total_energy_mev / particle.momentum_mev**2
        errors.append(
            [
                100 * np.linalg.norm(draws * fit.position_err_m, axis=1),
                fit.direction_err_deg * np.linalg.norm(draws[:, :2], axis=1) / CONE_68,
                100 * momentum_err * draws[:, 0],
                fit.t0_err_ns * draws[:, 0],
            ]
        )
    return np.quantile(np.hstack(errors), 0.68, axis=1)
