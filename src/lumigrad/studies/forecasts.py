"""A scan's resolutions from the Fisher matrix, their slopes, and the best design for a cost."""

import math
from collections.abc import Callable, Mapping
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
from lumigrad.tracking.forecast.typical import forecast
from lumigrad.tracking.results.fits import CONE_68, TrackFit

_PLACEMENTS = 12
_ROUNDS = 12
_TOLERANCE = 2e-3
"""The search ends when it expects a smaller gain than this, in the logarithm of a resolution."""
_STEP = 0.1
"""The step of the central differences, as a share of the setting.

Resolutions are near power laws, so it can be long.
"""


class Forecaster:
    """Forecasts for the designs of a scan, each worked out once, in the order of `QUANTITIES`."""

    def __init__(self, scan: Scan) -> None:
        self._scan = scan
        self._known: dict[tuple[str, str], np.ndarray] = {}
        self._placed: dict[str, tuple[Detector, list[Particle]]] = {}
        for design in scan.designs():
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
        """The forecast resolutions of a design.

        With `like`, the tracks stand where they do in that design, stretched with the tank. The
        result is then a smooth function of the settings.
        """
        like = like or design
        key = label(design.changes), label(like.changes)
        if key not in self._known:
            model, particles = self._placements(like)
            detector = model if like is design else build_detector(design.settings, traceable=False)
            stretch = detector.geometry.shape.half_size_m() / model.geometry.shape.half_size_m()
            in_model_m = model.frame.point_to_tank([one.position_m for one in particles])
            starts_m = detector.frame.point_to_user(stretch * in_model_m).tolist()
            moved = [
                replace(one, energy_mev=design.energy_mev, position_m=tuple(start_m))
                for one, start_m in zip(particles, starts_m, strict=True)
            ]
            self._known[key] = _pooled(forecast(detector, moved))
        return self._known[key]

    def slopes(self, design: Design, name: str, like: Design | None = None) -> np.ndarray:
        """d ln(resolution) / d ln(setting), for the setting of that name.

        It is one-sided at the edge of what can be built, and NaN at a setting of 0.
        """
        value = design.value(name)
        by_value = {}
        if value > 0:
            by_value[value] = self.resolutions(design, like)
            step = max(round(_STEP * value), 1) if isinstance(value, int) else _STEP * value
            for near in {value - step, value + step} - {0}:
                with suppress(InputError):
                    neighbour = self._scan.design({**design.changes, name: near})
                    by_value[near] = self.resolutions(neighbour, like or design)
        if len(by_value) < 2:
            return np.full(len(QUANTITIES), math.nan)
        low, high = min(by_value), max(by_value)
        return np.log(by_value[high] / by_value[low]) / math.log(high / low)

    def best(self, progress: Callable[[int, int], None] = lambda done, total: None) -> Design:
        """The design with the least `cost.minimise` within `cost.limit`.

        The continuous settings range between their lowest and highest values, for each choice of
        all the others. Each search starts from that choice's best affordable design in the scan.
        """
        scan, cost = self._scan, self._scan.plan.cost
        if cost is None or cost.limit is None:
            raise InputError(f"{scan.source}: the best design needs a limit; add one under [cost]")
        goal = QUANTITIES.index(cost.minimise)
        ranges = {
            name: (min(values), max(values))
            for name, values in scan.axes.items()
            if name in self.continuous and name != "energy_mev" and 0 < min(values) < max(values)
        }

        starts: dict[str, Design] = {}
        affordable = [design for design in scan.designs() if scan.cost(design) <= cost.limit]
        for design in sorted(affordable, key=lambda design: self.resolutions(design)[goal]):
            choice = {name: value for name, value in design.changes.items() if name not in ranges}
            starts.setdefault(label(choice), design)

        found = list(starts.values())
        for done, start in enumerate(starts.values() if ranges else ()):
            progress(done, len(starts))
            found.append(self._descend(start, ranges, goal, cost.limit))
            progress(done + 1, len(starts))
        return min(found, key=lambda design: self.resolutions(design)[goal])

    def _descend(
        self, start: Design, ranges: Mapping[str, tuple[float, float]], goal: int, limit: float
    ) -> Design:
        """A local optimum of resolution number `goal`, within the ranges and the limit of cost.

        Each round takes the resolution for a power law about the best design so far, and tries
        that law's optimum within a trust region. The region shrinks when the trial is no better.
        """

        def settings_at(logs: np.ndarray) -> dict[str, float]:
            return dict(zip(ranges, np.exp(logs).tolist(), strict=True))

        def share_unspent(logs: np.ndarray) -> float:
            # A little is held back, since the settings will be rounded.
            return 0.9995 - self._scan.cost(start, settings_at(logs)) / limit

        low, high = np.log(list(ranges.values())).T
        best = start
        radius = 1.0
        for _ in range(_ROUNDS):
            here = np.log([best.value(name) for name in ranges])
            slopes = np.nan_to_num([self.slopes(best, name, start)[goal] for name in ranges])
            there = minimize(
                slopes.dot,
                here,
                method="SLSQP",
                bounds=Bounds(np.clip(here - radius, low, high), np.clip(here + radius, low, high)),
                constraints={"type": "ineq", "fun": share_unspent},
            ).x
            if slopes @ (here - there) < _TOLERANCE:
                break
            with suppress(InputError):  # Its sensors may overlap.
                trial = self._scan.design({**start.changes, **_rounded(settings_at(there), start)})
                better = self.resolutions(trial, start)[goal] < self.resolutions(best, start)[goal]
                if better and self._scan.cost(trial) <= limit:
                    best = trial
                    continue
            radius = np.abs(there - here).max() / 2
        return best

    def _placements(self, design: Design) -> tuple[Detector, list[Particle]]:
        """A design's detector, and the tracks that its forecast is for. The last one is kept."""
        if (key := label(design.changes)) not in self._placed:
            detector = build_detector(design.settings, traceable=False)
            gun = Gun.single(self._scan.plan.particle, design.energy_mev)
            rng = np.random.default_rng(self._scan.plan.seed)
            particles = [gun.draw(detector, rng)[0] for _ in range(_PLACEMENTS)]
            self._placed = {key: (detector, particles)}
        return self._placed[key]


def _rounded(settings: Mapping[str, float], like: Design) -> dict[str, float]:
    """The settings to five digits, or down to a whole number where `like` has one."""
    return {
        name: math.floor(value + 1e-6)
        if isinstance(like.value(name), int)
        else float(f"{value:.5g}")
        for name, value in settings.items()
    }


def _pooled(fits: list[TrackFit]) -> np.ndarray:
    """The 68th percentile of each of `QUANTITIES` over all the fits, for Gaussian errors."""
    normal = np.abs(np.random.default_rng(0).standard_normal((len(fits), 4000, 3)))
    misses = []
    for fit, draws in zip(fits, normal, strict=True):
        particle = fit.particle
        momentum_share = fit.energy_err_mev * particle.total_energy_mev / particle.momentum_mev**2
        miss = {
            "vertex_cm": 100 * np.linalg.norm(draws * fit.position_err_m, axis=1),
            "direction_deg": fit.direction_err_deg * np.linalg.norm(draws[:, :2], axis=1) / CONE_68,
            "momentum_percent": 100 * momentum_share * draws[:, 0],
            "t0_ns": fit.t0_err_ns * draws[:, 0],
        }
        misses.append([miss[name] for name in QUANTITIES])
    return np.quantile(np.hstack(misses), 0.68, axis=1)
