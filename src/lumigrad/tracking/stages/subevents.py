"""The other flashes of a readout, each fitted as an electron against the light of the rest."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from lumigrad.likelihoods.background import FlashLight, with_background
from lumigrad.likelihoods.hypothesis import Shared
from lumigrad.likelihoods.model import LightModel
from lumigrad.likelihoods.observed import (
    Gate,
    Observed,
    Readout,
    dark_per_ns,
)
from lumigrad.particles import species
from lumigrad.tracking.seeds.flashes import best_excess
from lumigrad.tracking.seeds.point import bright_point
from lumigrad.tracking.stages.single import approach, locate, polish
from lumigrad.tracking.stages.stage import Fit, Stage, fit_stage
from lumigrad.tracking.tuning import FLASH_PENALTY

DECAY_KIND = "e"
_MOST_FLASHES = 12
_MOST_FAILURES = 3
_LEAST_LOG_RATIO = 6.0
"""Of an excess that is worth a fit."""
_FEWEST_HITS = 10
_APART_NS = 40.0
"""Flashes that are closer in time are not told apart."""
_END_SPREAD_NS = 3.0
"""What the uncertain end of a track adds to the width of its decay's peak."""
_EARLY_NS = 20.0
"""A sensor's gate opens so long before a flash's direct light is due."""
_MARGIN = 1.3
"""The search allows the fitted flashes this much more light."""


class Flash(NamedTuple):
    observed: Observed
    fit: Fit

    @property
    def start_ns(self) -> float:
        return self.observed.origin_ns + float(self.fit.hypothesis.shared.t0_ns)

    def refitted(self, model: LightModel) -> "Flash":
        """In a detector that is a little different."""
        near = approach(model, self.observed, self.fit)
        return self._replace(fit=polish(model, self.observed, near))

    def light(self, model: LightModel) -> FlashLight:
        hypothesis = self.fit.hypothesis
        emissions = model.emissions(hypothesis, self.fit.fluctuating)
        traced = self.fit.traced or model.traced(hypothesis)
        return FlashLight.of(model, self.observed, hypothesis, emissions, traced)


class _Candidate(NamedTuple):
    log_ratio: float
    time_ns: float
    place_m: np.ndarray | None
    """With none, the time is that of the hits and not of their emission."""


def may_hide_decay(model: LightModel, fit: Fit) -> bool:
    """Whether a track stops in a tank whose light is prompt enough to show a second flash."""
    hypothesis, detector = fit.hypothesis, model.detector
    tracks = (track for track in hypothesis.tracks if not species(track.kind).showers)
    stops = any(model.depth_m(model.end_m(hypothesis.shared, track)) > 0 for track in tracks)
    return stops and model.walled and detector.medium.scintillator is None


def other_flashes(model: LightModel, readout: Readout, main: Flash, anywhere: bool) -> list[Flash]:
    """In time order. Unless `anywhere`, they are only those with light in the main one's gate."""
    search = _Search(model, readout, main)
    if not anywhere:
        search.taken_ns += [(-np.inf, 0.0), (main.observed.gate.closes_ns, np.inf)]
    found: list[Flash] = []
    failures = 0
    while len(found) < _MOST_FLASHES and failures < _MOST_FAILURES:
        candidate = search.best()
        if candidate.log_ratio < _LEAST_LOG_RATIO:
            break
        if flash := search.confirmed(candidate):
            found.append(flash)
            search.add(flash)
        else:
            failures += 1
            search.give_up(candidate)
    return sorted(found, key=lambda flash: flash.start_ns)


def without_others(model: LightModel, main: Observed, others: list[Flash]) -> Observed | None:
    """The main flash's hits with the others as their background, if any of those is in its gate."""
    opens_ns, closes_ns = main.origin_ns + np.array(main.gate)
    lights = [
        other.light(model)
        for other in others
        if opens_ns - main.gate.closes_ns < other.start_ns < closes_ns
    ]
    return with_background(model, main, lights) if lights else None


@dataclass
class _Search:
    """Its times count from the origin of the main flash."""

    model: LightModel
    readout: Readout
    main: Flash
    lights: list[FlashLight] = field(default_factory=list)
    taken_ns: list[tuple[float, float]] = field(default_factory=list)
    """The start times that have been dealt with,"""
    crowded_ns: list[tuple[float, float]] = field(default_factory=list)
    """and the times at which the direct light of those arrives."""

    def __post_init__(self) -> None:
        sensors, hits = self.readout.sensors, self.readout.hits
        self._origin_ns = self.main.observed.origin_ns
        self._time_ns = hits.time_ns - self._origin_ns
        self._crossing_ns = self.model.crossing_ns
        self._width_ns = np.hypot(sensors.response.time_spread_ns(), _END_SPREAD_NS)
        self._per_ns = np.broadcast_to(dark_per_ns(sensors), sensors.live.shape)[hits.row]
        self.add(self.main)

    def add(self, flash: Flash) -> None:
        light = flash.light(self.model)
        self.lights.append(light)
        row, _, time_ns, _ = self.readout.hits
        own_per_ns = light.at(self.model, row, time_ns).rate_per_ns
        # Few rays come late, and a hit where none happened to go would look like another flash.
        per_ns = np.maximum(own_per_ns, light.mean_rate_per_ns(self.model, time_ns))
        self._per_ns = self._per_ns + _MARGIN * per_ns
        start_ns = flash.start_ns - self._origin_ns
        self.taken_ns.append((start_ns - _APART_NS, start_ns + _APART_NS))
        self.crowded_ns.append((start_ns - self._crossing_ns / 2, start_ns + self._crossing_ns))

    def give_up(self, candidate: _Candidate) -> None:
        time_ns = candidate.time_ns
        if candidate.place_m is None:
            self.crowded_ns.append(
                (time_ns - self._crossing_ns / 2, time_ns + self._crossing_ns / 2)
            )
        else:
            self.taken_ns.append((time_ns - _APART_NS / 2, time_ns + _APART_NS / 2))

    def best(self) -> _Candidate:
        """A sharp peak from where a track of the main flash ends, or a broad one from anywhere."""
        hypothesis, row = self.main.fit.hypothesis, self.readout.hits.row
        per_ns = self._per_ns * self.readout.live.sum()
        broad_ns, taken_ns = self._crossing_ns / 6, self.taken_ns + self.crowded_ns
        candidates = [_Candidate(*best_excess(self._time_ns, per_ns, broad_ns, taken_ns), None)]
        for track in hypothesis.tracks:
            end_m = self.model.end_m(hypothesis.shared, track)
            if species(track.kind).showers:
                end_m = hypothesis.shared.vertex_m  # A particle too slow to shine stops near it.
            if self.model.depth_m(end_m) > 0:
                emitted_ns = self._time_ns - self._flight_ns(end_m)[row]
                excess = best_excess(emitted_ns, per_ns, self._width_ns, self.taken_ns)
                candidates.append(_Candidate(*excess, end_m))
        return max(candidates, key=lambda one: one.log_ratio)

    def confirmed(self, candidate: _Candidate) -> Flash | None:
        """The candidate's fit, if that is a new flash and earns its parameters."""
        model = self.model
        if (point := self._point(candidate)) is None:
            return None
        observed, opens_ns = self._observed(point)
        late_ns = observed.time_ns - opens_ns - _EARLY_NS
        prompt_pe = np.where(np.abs(late_ns) < 3 * self._width_ns, observed.charge_pe, 0.0)
        if np.count_nonzero(prompt_pe) < _FEWEST_HITS:
            return None
        rough = locate(
            model, observed._replace(charge_pe=prompt_pe), Shared(point.vertex_m), DECAY_KIND
        )
        observed = with_background(model, observed, self.lights, opens_ns)
        fit = polish(model, observed, approach(model, observed, rough))

        dimmest = np.log(model.emitters[DECAY_KIND].energy_range_mev[0])
        nothing = fit.hypothesis.with_tracks(rough.hypothesis.tracks[0].having(log_energy=dimmest))
        without = fit_stage(model, observed, nothing, fit.indirect, Stage(steps=1))
        flash = Flash(observed, fit)
        start_ns = flash.start_ns - self._origin_ns
        is_new = not any(first_ns < start_ns < last_ns for first_ns, last_ns in self.taken_ns)
        return flash if is_new and without.loss - fit.loss > FLASH_PENALTY else None

    def _point(self, candidate: _Candidate) -> Shared | None:
        if candidate.place_m is not None:
            return Shared(candidate.place_m, candidate.time_ns)
        window = Gate(-self._crossing_ns / 3, self._crossing_ns / 3)
        observed = self.readout.gated(self._origin_ns + candidate.time_ns, window)
        if len(observed.lit) < _FEWEST_HITS:
            return None
        point = bright_point(self.model, observed)
        return point._replace(t0_ns=candidate.time_ns + point.t0_ns)

    def _observed(self, point: Shared) -> tuple[Observed, np.ndarray]:
        """The hits on the clock of a flash at a point, and when each sensor's gate opens.

        A sensor that an earlier hit may have blinded is left out, whether it fires again or not.
        """
        readout, response = self.readout, self.readout.sensors.response
        opens_ns = self._flight_ns(point.vertex_m) - _EARLY_NS
        late_ns = self._time_ns - point.t0_ns - opens_ns[readout.hits.row]
        blind_ns = np.ptp(response.window_ns) if response.integration_ns else np.inf
        live = readout.live.copy()
        live[readout.hits.row[(late_ns < 0) & (late_ns > -blind_ns)]] = False
        hits = readout.hits.at(live[readout.hits.row] & (late_ns >= 0))
        gate = Gate(-_EARLY_NS, self._crossing_ns + 2 * _EARLY_NS)
        origin_ns = self._origin_ns + point.t0_ns
        return readout._replace(hits=hits, live=live).gated(origin_ns, gate), opens_ns

    def _flight_ns(self, place_m: np.ndarray) -> np.ndarray:
        distance_m = np.linalg.norm(self.model.position_m - place_m, axis=1)
        return distance_m * self.model.ns_per_m
