"""What flashes say of the shared parameters, with each one's start and each sensor profiled out."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from lumigrad.calibration.events.knobs import GAIN, PHOTONS, Knobs
from lumigrad.calibration.events.light import flash_light, traced_geometry, tracer_for
from lumigrad.calibration.events.recorded import FEWEST_HITS, Recorded, flash_gate, lay_out
from lumigrad.calibration.events.scores import Lit, Nuisances, Scores, score_run
from lumigrad.calibration.inputs.freedom import Freedom
from lumigrad.calibration.inputs.runs import Run, source_names
from lumigrad.calibration.prediction import key_of, tracing_for
from lumigrad.calibration.stages.prompt_peaks import straight_flight_ns
from lumigrad.calibration.stages.screening import screen
from lumigrad.calibration.stages.tracing import turned_lamp
from lumigrad.detector.parameters import CURVES, RESPONSE
from lumigrad.detector.tube_settings import PER_SENSOR
from lumigrad.errors import warn
from lumigrad.geometry.vector import compact
from lumigrad.inference.gauss_newton import Quadratic, summed
from lumigrad.inference.profiling import ratio
from lumigrad.inference.shrinkage import SensorTerms, Shrinkage
from lumigrad.sensors.hits import Hits
from lumigrad.threads import Map
from lumigrad.transport.expected import Tracing
from lumigrad.transport.indirect import IndirectTracer

_USUAL_PER_SENSOR = ("efficiency", "time_offset_ns")
_DELAY = Nuisances._fields.index("delay_ns")
_RAYS_PER_PE = 10
_OPEN_RAYS_PER_PE = 150
"""Most rays miss even the enlarged modules of an open array."""
_LEAST_RAYS_PER_SENSOR = 30
_MOST_DEFAULT_RAYS = 4_000_000
_FEWEST_RAYS_ON_A_SENSOR = 4
_FAR_SPREADS = 3.0
_FURTHEST_LIT_M = 100.0
"""In an open array, sensors beyond this get too little direct light to matter."""


class Occupancy(NamedTuple):
    """For each sensor of one run or, on a first axis, of all."""

    flashes: np.ndarray
    """In which it took part."""
    hits: np.ndarray
    chance: np.ndarray
    """Of a hit in one flash, by the model."""
    dark_chance: np.ndarray


class RunTerms(NamedTuple):
    """One run's part of the fit, with the starts of its flashes profiled out."""

    shared: Quadratic
    sensors: SensorTerms
    start_step_ns: np.ndarray
    """How each flash's start should move,"""
    start_slopes_ns: np.ndarray
    """and how that follows the shared parameters."""
    occupancy: Occupancy


class _Task(NamedTuple):
    """The runs that share one source and one wavelength, and so their rays."""

    places: list[int]
    recorded: list[Recorded]
    nuisances: list[Nuisances]
    seed: tuple[int, ...]


class Flashes:
    """The runs of a calibration, and the present values of their flashes and of the sensors."""

    def __init__(self, knobs: Knobs, flashes: Sequence[Sequence[Hits]], freedom: Freedom) -> None:
        self.knobs = knobs
        detector, runs = knobs.detector, knobs.runs
        self.recorded = list(map(partial(_laid_out, knobs), runs, flashes))
        self.start_ns = [np.zeros(recorded.flashes) for recorded in self.recorded]
        wanted = {*_USUAL_PER_SENSOR, *freedom.free} - {*freedom.fixed}
        self.kinds = [place for place, name in enumerate(PER_SENSOR) if name in wanted]
        self.values = np.zeros((len(detector.geometry), len(PER_SENSOR)))
        """What has been added to each sensor's `Nuisances`."""
        if _DELAY in self.kinds:
            self.values[:, _DELAY] = self._far_offsets_ns()
        self.dead = self.hot = np.zeros(len(self.values), bool)
        self.shrinkage: Shrinkage | None = None
        self._terms: list[RunTerms] = []
        self._point = np.zeros(len(knobs.free))

        labels = list(zip(source_names(runs), (run.wavelength_nm for run in runs), strict=True))
        places = range(len(runs))
        self.groups = [[at for at in places if labels[at] == one] for one in dict.fromkeys(labels)]
        self._tracer = IndirectTracer.of(traced_geometry(detector), Tracing(), many_rays=True)

    def default_rays(self) -> int:
        """For each source and wavelength: enough to add a few per cent to the variance."""
        charges_pe = [
            sum(self.recorded[at].charge_pe.sum() for at in group) for group in self.groups
        ]
        least: float = _LEAST_RAYS_PER_SENSOR * len(self.values)
        per_pe = _RAYS_PER_PE
        if self._tracer.geometry.is_telescope:
            least, per_pe = 2 * _FEWEST_RAYS_ON_A_SENSOR / self._least_share(), _OPEN_RAYS_PER_PE
        return int(min(max(per_pe * np.median(charges_pe), least), _MOST_DEFAULT_RAYS))

    def warn_of_few_rays(self, rays: int) -> None:
        """Direct light on a sensor that no ray meets would be taken for indirect light."""
        share = self._least_share()
        if rays * share < _FEWEST_RAYS_ON_A_SENSOR:
            warn(
                f"only about {rays * share:.1g} rays meet each of the smallest sensors, which "
                f"biases the fit; give {_FEWEST_RAYS_ON_A_SENSOR / share:,.0f} rays or more"
            )

    def _least_share(self) -> float:
        """Of a source's rays, about how many meet the smallest sensor that it has to light."""
        geometry = self._tracer.geometry
        if geometry.enlargement is None:
            return float(geometry.radius_m.min() / geometry.shape.half_size_m().max()) ** 2 / 4
        distance_m = min(np.ptp(geometry.positions_m(), axis=0).max(), _FURTHEST_LIT_M)
        return (geometry.enlargement * float(geometry.radius_m.min()) / distance_m) ** 2 / 4

    def tracing(self, point: np.ndarray, rays: int) -> Tracing:
        runs = [self.knobs.runs[group[0]] for group in self.groups]
        detector = replace(self.knobs.detector_at(point), geometry=self._tracer.geometry)
        suited = tracing_for(detector, runs, rays)
        return Tracing(rays, suited.depth, max(suited.thinning or 0, 0.5))

    def linearise(
        self,
        point: np.ndarray,
        tracing: Tracing,
        seed: tuple[int, ...],
        map_: Map,
        tick: Callable[[], None],
    ) -> Quadratic:
        """Move the flashes and the sensors along with the point, and trace fresh rays there."""
        self.follow(point)
        tasks = [
            _Task(
                group,
                [self._usable(at) for at in group],
                [self._nuisances(at) for at in group],
                (*seed, number),
            )
            for number, group in enumerate(self.groups)
        ]
        work = partial(_terms_of, self.knobs, self._tracer, self.kinds, point, tracing)
        by_place: dict[int, RunTerms] = {}
        for task, terms in zip(tasks, map_(work, tasks), strict=True):
            by_place.update(zip(task.places, terms, strict=True))
            tick()
        self._terms = [by_place[place] for place in sorted(by_place)]
        shared = summed([terms.shared for terms in self._terms])
        sensors = summed([terms.sensors for terms in self._terms])
        # Silences alone understate the information, so a dim sensor with no hit would seem odd.
        has_hits = np.any([terms.occupancy.hits for terms in self._terms], axis=0)
        self.shrinkage = Shrinkage.of(sensors, self.values[:, self.kinds], has_hits[:, None])
        return self.shrinkage.profiled(shared)

    def follow(self, point: np.ndarray) -> None:
        """Take the step of the flashes and the sensors that belongs to the step to this point."""
        step, self._point = point - self._point, point
        if not (self._terms and self.shrinkage):
            return
        longest = np.array([1, self._spread_ns(), 0.3, 1])
        change = np.zeros_like(self.values)
        change[:, self.kinds] = self.shrinkage.step(step)
        self.values += change.clip(-longest, longest)
        # A delay that all sensors share is that of the flashes.
        self.values[:, _DELAY] -= self.values[:, _DELAY].mean()
        for start_ns, terms in zip(self.start_ns, self._terms, strict=True):
            step_ns = terms.start_step_ns + terms.start_slopes_ns @ step
            start_ns += step_ns.clip(-longest[_DELAY], longest[_DELAY])
        columns = zip(*(terms.occupancy for terms in self._terms), strict=True)
        self.occupancy = Occupancy(*map(np.array, columns))
        self._terms = []
        self._screen(np.exp(self.values[:, 0] - change[:, 0].clip(-1, 1)))

    def _screen(self, efficiency: np.ndarray) -> None:
        """Leave out dead and hot sensors from now on. Their hits are turned into photoelectrons."""
        flashes, hits, chance, dark_chance = self.occupancy
        expected_pe = -np.log1p(-np.minimum(chance, 0.999))
        per_hit_pe = ratio(expected_pe, chance)
        signal_pe = flashes * np.maximum(expected_pe - dark_chance, 0) / efficiency
        dead, hot = screen(
            hits * per_hit_pe, flashes > 0, signal_pe, flashes * dark_chance, per_hit_pe - 1 + 1e-3
        )
        self.dead, self.hot = self.dead | dead, self.hot | hot
        self.values[self.dead | self.hot] = 0

    def _usable(self, place: int) -> Recorded:
        recorded = self.recorded[place]
        return recorded._replace(weight=recorded.weight * ~(self.dead | self.hot)[recorded.row])

    def _nuisances(self, place: int) -> Nuisances:
        knobs, recorded = self.knobs, self.recorded[place]
        sensors, run = knobs.detector.sensors, knobs.runs_at(self._point)[place]
        starts = [
            np.asarray(1.0 if (own := getattr(sensors, name)) is None else own)
            for name in PER_SENSOR
        ]
        efficiency, offset_ns, gain, dark_scale = np.broadcast_arrays(*starts)
        light, delay_ns, log_gain, log_dark = self.values.T
        log_light = np.log(efficiency * run.photons / run.flashes + 1e-30) + light
        log_gain = np.log(gain) + log_gain + self._point[knobs.places(GAIN)].sum()
        return Nuisances(
            log_light[recorded.row],
            (offset_ns + delay_ns)[recorded.row] + self.start_ns[place][recorded.flash],
            log_gain[recorded.row],
            (np.log(dark_scale + 1e-6) + log_dark)[recorded.row],
        )

    def _spread_ns(self) -> float:
        return max(self.knobs.detector.sensors.response.time_spread_ns(), 1.0)

    def _far_offsets_ns(self) -> np.ndarray:
        """How far each sensor's hits crowd from the others', if too far for a descent to find."""
        rows, residuals_ns = [], []
        detector, spread_ns = self.knobs.detector, self._spread_ns()
        for run, recorded in zip(self.knobs.runs, self.recorded, strict=True):
            expected_ns = straight_flight_ns(detector, run) + np.asarray(
                detector.sensors.time_offset_ns
            )
            rows.append(recorded.row[recorded.is_hit])
            residuals_ns.append((recorded.time_ns - expected_ns[recorded.row])[recorded.is_hit])
        row, residual_ns = np.concatenate(rows), np.concatenate(residuals_ns)
        sorted_ns = np.append(residual_ns[np.lexsort((residual_ns, row))], 0)
        counts = np.bincount(row, minlength=len(self.values))
        firsts = np.cumsum(counts) - counts
        early_ns, middle_ns = (sorted_ns[firsts + counts * tenths // 10] for tenths in (2, 5))
        is_peak = (counts >= 10) & (middle_ns - early_ns < 2 * spread_ns)
        return np.where(is_peak & (np.abs(middle_ns) > _FAR_SPREADS * spread_ns), middle_ns, 0.0)


def _laid_out(knobs: Knobs, run: Run, flashes: Sequence[Hits]) -> Recorded:
    recorded, left_out = lay_out(knobs.detector, run, flashes)
    if left_out:
        warn(
            f"run {run.name!r}: {left_out} of {len(flashes)} flashes have fewer than {FEWEST_HITS} "
            "hits and are left out, so its light will seem too bright"
        )
    return recorded


def _terms_of(
    knobs: Knobs,
    tracer: IndirectTracer,
    kinds: list[int],
    point: np.ndarray,
    tracing: Tracing,
    task: _Task,
) -> list[RunTerms]:
    start, run = knobs.detector.centred(), knobs.runs[task.places[0]]
    start, gate = replace(start, geometry=tracer.geometry), flash_gate(knobs.detector_at(point))
    tracer = tracer_for(tracer, knobs.detector.frame.point_to_tank(run.position_m), gate)
    lamp = turned_lamp(run.model_copy(update={"photons": 1.0}), knobs.detector.frame, task.seed)
    straight_ns = compact(straight_flight_ns(knobs.detector, run))
    of_light, of_response = knobs.of_light(run.wavelength_nm), knobs.places(*RESPONSE, *CURVES)
    # A spare coordinate, which moves nothing, keeps the arrays from being empty.
    padded = np.append(point, 0)
    directions = compact(np.eye(len(padded))[of_light or [-1]])
    light = flash_light(
        knobs.wiring,
        start,
        compact(padded),
        directions,
        tracer,
        lamp,
        straight_ns,
        key_of(*task.seed),
        tracing,
    )
    lit = Lit(*light, tracer, straight_ns, gate)

    terms = []
    for place, recorded, nuisances in zip(task.places, task.recorded, task.nuisances, strict=True):
        scores = score_run(knobs.wiring, start, padded, of_response, lit, recorded, nuisances)
        own = Nuisances(*scores.by_nuisance)
        photons = [at for at in knobs.places(PHOTONS) if knobs.free[at].runs == (place,)]
        shared = np.zeros((len(point), len(recorded.row)))
        shared[of_light] = scores.by_light[: len(of_light)]
        shared[of_response] = scores.by_response
        shared[photons] = own.log_efficiency
        shared[knobs.places(GAIN)] = own.log_gain
        terms.append(_run_terms(recorded, scores, shared.T, kinds, len(start.geometry)))
    return terms


def _run_terms(
    recorded: Recorded, scores: Scores, shared: np.ndarray, kinds: list[int], sensors: int
) -> RunTerms:
    """The outer product of the rows' slopes estimates the Fisher matrix."""
    weight, rows = recorded.weight, np.arange(len(recorded.row))
    by_flash = csr_array((weight, (recorded.flash, rows)))
    by_sensor = csr_array((weight, (recorded.row, rows)), shape=(sensors, len(rows)))

    # Refitting a flash's start takes from every slope the part that is like the start's own.
    of_start = scores.by_nuisance[_DELAY] * recorded.is_hit
    stiffness = by_flash @ of_start**2
    start_slopes_ns = -ratio(by_flash @ (of_start[:, None] * shared), stiffness[:, None])
    shared = shared + of_start[:, None] * start_slopes_ns[recorded.flash]
    own = scores.by_nuisance[kinds].T

    def outer_by_sensor(others: np.ndarray) -> np.ndarray:
        products = (own[:, :, None] * others[:, None]).reshape(len(rows), -1)
        return (by_sensor @ products).reshape(sensors, len(kinds), others.shape[1])

    flashes = by_sensor.sum(1)
    chances = (ratio(by_sensor @ each, flashes) for each in (scores.hit_chance, scores.dark_pe))
    return RunTerms(
        shared=Quadratic(
            weight @ scores.loss, weight @ shared, shared.T @ (weight[:, None] * shared)
        ),
        sensors=SensorTerms(by_sensor @ own, outer_by_sensor(own), outer_by_sensor(shared)),
        start_step_ns=-ratio(by_flash @ of_start, stiffness),
        start_slopes_ns=start_slopes_ns,
        occupancy=Occupancy(flashes, by_sensor @ recorded.is_hit, *chances),
    )
