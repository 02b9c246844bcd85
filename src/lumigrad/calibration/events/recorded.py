"""The flashes of a run, laid out as one row for each hit and one for each sensor's silences."""

from collections.abc import Iterable
from operator import methodcaller
from typing import Any, NamedTuple

import numpy as np

from lumigrad.calibration.inputs.runs import Run
from lumigrad.calibration.stages.prompt_peaks import straight_flight_ns
from lumigrad.calibration.survey.prompt import TimedHits
from lumigrad.detector.model import Detector
from lumigrad.errors import InputError
from lumigrad.likelihoods.observed import Gate, Readout, brightest_moment, gate_of
from lumigrad.optics.spectrum import spectrum_at
from lumigrad.sensors.hits import Hits, is_sound

FEWEST_HITS = 5
_EARLY_NS = 50.0
_MOST_SCATTERS = 5.0


class Recorded(NamedTuple):
    """The rows of the hits come first. Each of the rest stands for `weight` flashes with no hit."""

    row: Any
    flash: Any
    charge_pe: Any
    """As reported, and 0 for no hit."""
    time_ns: Any
    """As reported, less the flash's rough start."""
    weight: Any

    @property
    def is_hit(self) -> Any:
        return self.charge_pe > 0

    @property
    def flashes(self) -> int:
        return int(self.flash.max()) + 1

    def by_sensor(self, values: np.ndarray, sensors: int) -> np.ndarray:
        return np.bincount(self.row, self.weight * values, sensors)


def flash_gate(detector: Detector) -> Gate:
    """When hits count, from the start of their flash."""
    opens_ns, closes_ns = detector.sensors.response.window_ns
    return Gate(-min(_EARLY_NS, max(-opens_ns, 10.0)), min(gate_of(detector).closes_ns, closes_ns))


def lay_out(detector: Detector, run: Run, flashes: Iterable[Hits]) -> tuple[Recorded, int]:
    """The rows of a run, and how many flashes had too few hits to find their start."""
    _require_direct_light(detector, run)
    sensors, gate = detector.sensors, flash_gate(detector)
    straight_ns = straight_flight_ns(detector, run) + np.asarray(sensors.time_offset_ns)
    window_ns = 3 * max(sensors.response.time_spread_ns(), 1.0)
    gain = 1.0 if sensors.gain_scale is None else np.asarray(sensors.gain_scale)
    silent = np.zeros(len(straight_ns))
    parts: list[Recorded] = []
    left_out = 0
    for number, hits in enumerate(flashes):
        row = detector.numbering.rows(hits.sensor, f"run {run.name!r}, flash {number}")
        residual_ns = (hits.time_ns - straight_ns[row])[(row >= 0) & is_sound(hits)]
        start_ns = brightest_moment(residual_ns, np.ones(len(residual_ns)), window_ns)
        observed = Readout.of(hits, detector).gated(start_ns, gate)
        if len(lit := observed.lit) < FEWEST_HITS:
            left_out += 1
            continue
        silent += observed.usable & (observed.charge_pe == 0)
        is_capped = sensors.responses.ask(methodcaller("is_saturated", observed.charge_pe))
        charge_pe = observed.charge_pe * np.where(is_capped, 1.0, gain)
        time_ns = observed.time_ns + observed.delay_ns
        flash, weight = np.full(len(lit), len(parts)), np.ones(len(lit))
        parts.append(Recorded(lit, flash, charge_pe[lit], time_ns[lit], weight))
    if not parts:
        raise InputError(
            f"run {run.name!r}: none of its {left_out} flashes has {FEWEST_HITS} hits on live "
            "sensors; check its events, or drop the run"
        )
    row = np.flatnonzero(silent)
    parts.append(Recorded(row, np.zeros_like(row), 0.0 * row, 0.0 * row, silent[row]))
    return Recorded(*map(np.concatenate, zip(*parts, strict=True))), left_out


def _require_direct_light(detector: Detector, run: Run) -> None:
    """A flash is timed by its prompt peak, and between strings in ice it has none."""
    if detector.geometry.shape.walled:
        return
    medium, source_m = detector.medium, detector.frame.point_to_tank(run.position_m)
    distance_m = np.linalg.norm(detector.geometry.solid_table().centre_m - source_m, axis=1)
    near_m = np.sort(distance_m)[:FEWEST_HITS].max()
    rates = medium.rayleigh_per_m, medium.mie_per_m
    scatters = near_m * sum(spectrum_at(rate, run.wavelength_nm) for rate in rates)
    if scatters > _MOST_SCATTERS:
        raise InputError(
            f"run {run.name!r}: its light scatters about {scatters:.0f} times on the way to the "
            "nearest modules, so no prompt peak times its flashes; calibrate on a table of counts"
        )


def timed_hits(detector: Detector, runs: Iterable[Recorded]) -> TimedHits:
    """The hits of these runs, for a fit of positions."""
    sensors, parts, flashes = detector.sensors, [], 0
    for place, recorded in enumerate(runs):
        row, flash, charge_pe, time_ns, _ = (column[recorded.is_hit] for column in recorded)
        walk_ns = sensors.responses.at(row).ask(methodcaller("walk_ns", charge_pe))
        time_ns = time_ns - np.asarray(sensors.time_offset_ns)[row] - np.asarray(walk_ns)
        mean_pe = np.bincount(row, charge_pe)[row] / np.bincount(row)[row]
        parts.append((np.full(len(row), place), flashes + flash, row, time_ns, mean_pe))
        flashes += recorded.flashes
    return TimedHits(*map(np.concatenate, zip(*parts, strict=True)))
