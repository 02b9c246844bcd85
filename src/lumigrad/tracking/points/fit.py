"""From the hits of a small event to its result."""

import math
from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np

from lumigrad.detector.model import Detector
from lumigrad.emission.tables import Emitter
from lumigrad.geometry.vector import axes_along, compact, single
from lumigrad.inference.gauss_newton import covariance
from lumigrad.likelihoods.hypothesis import Hypothesis, Shared, Track
from lumigrad.likelihoods.model import LightModel
from lumigrad.likelihoods.observed import Observed, crossing_ns, dark_per_ns, gate_of, ns_per_m
from lumigrad.likelihoods.points.cherenkov import CherenkovLight
from lumigrad.likelihoods.points.linearise import BLOCK, Lit, Readers
from lumigrad.likelihoods.points.scintillation import ScintillationLight
from lumigrad.likelihoods.points.spot import LOG_PHOTONS, POSITION, SIZE, T0, TURN, PointLight
from lumigrad.likelihoods.points.yields import Yield
from lumigrad.likelihoods.tuning import OUTLIER_SHARE
from lumigrad.optics.medium import LIGHT_M_PER_NS
from lumigrad.particles import Particle
from lumigrad.programs import minor_program
from lumigrad.sensors.channels import Responses
from lumigrad.tracking import tuning
from lumigrad.tracking.points.descent import Found, Setting, descend
from lumigrad.tracking.points.seeds import Seed, by_centre_of_charge, by_four_hits
from lumigrad.tracking.results.fits import CONE_68, EventFit, TrackFit
from lumigrad.tracking.results.uncertainty import vertex_errors
from lumigrad.tracking.stages.misfit import patch_misfit
from lumigrad.transport.indirect import patches

_MOST_STARTS = 8
_ROUNDS = 3
_HITS_FOR_ONE_START = 160
"""Fewer hits have more minima: the starts are this number over theirs."""
_PROMPT_SHARE = 0.38
"""About this many hits agree with a seed for each photoelectron."""
_MOST_MEV, _MEV_PER_M = 70.0, 5.0
"""An electron is like a point up to this energy, and up to this much per metre of tank radius."""
_WITH_INDIRECT = 1.5


class _Fitted(NamedTuple):
    kind: str
    found: Found
    centre_m: float
    """How far ahead of the start its light is."""


class PointFit:
    """It fits electrons. In a Cherenkov detector it also says how a muon would fare."""

    def __init__(self, detector: Detector, light: PointLight, yields: dict[str, Yield]) -> None:
        self._detector, self._yields = detector, yields
        self._has_ring = detector.inner is None
        self._volume = detector.inner.shape if detector.inner else detector.geometry.shape
        self._position_m = np.asarray(detector.geometry.bounds()[0].rows(), float)
        self._patch = patches(self._position_m)
        self._ns_per_m, self._crossing_ns = ns_per_m(detector), crossing_ns(detector)
        self._radius_m = float(self._volume.half_size_m().min())
        self._width_ns = math.hypot(detector.sensors.response.time_spread_ns(), 2.0)

        sensors, ones = detector.sensors, np.ones(len(detector.geometry))
        missed = _missed(sensors.responses, single(ones))
        self._dark_per_ns = dark_per_ns(jax.device_get(sensors)) * ones
        self._passing = 1 - np.asarray(missed, float)
        self._dispersion = np.asarray(sensors.responses.ask(lambda one: one.charge_dispersion()))
        gate = jax.tree.map(single, gate_of(detector))
        # Stray times are counted as light, which a scintillator's precision does not allow.
        outliers = OUTLIER_SHARE if self._has_ring else OUTLIER_SHARE / 50
        readers = Readers(
            sensors.responses, single(self._dark_per_ns), single(self._passing), gate, outliers
        )
        stride_m = self._radius_m / 10
        longest_step = single([*[stride_m] * 3, 5 * stride_m, 0.5, 0.4, 0.4])
        self._setting = jax.device_put(Setting(light, readers, self._volume, longest_step))

    @staticmethod
    def of_cherenkov(model: LightModel, detector: Detector, kinds: tuple[str, ...]) -> "PointFit":
        light = CherenkovLight.of(model, kinds)
        return PointFit(detector, light, light.particles.yields)

    @staticmethod
    def of_scintillator(detector: Detector, emitter: Emitter) -> "PointFit":
        light, electrons = ScintillationLight.of(detector.centred(), emitter)
        return PointFit(detector, light, {"e": electrons})

    def __call__(self, observed: Observed) -> EventFit | None:
        """None if the event is no point after all: it is too bright, or more like a muon."""
        lit = self._in_blocks(observed)
        electron = self._descend("e", lit, self._seeds(observed), _ROUNDS)
        result = self._result(observed, electron)
        if not self._has_ring:
            return result
        if result.tracks and result.tracks[0].particle.energy_mev > most_mev(self._detector):
            return None
        if "mu" not in self._yields or not result.tracks:
            return result
        vector, axes = electron.found.vector, electron.found.axes
        muon = self._descend("mu", lit, [(vector, axes)], 1)
        log_ratio = float(electron.found.loss - muon.found.loss)
        is_muon = log_ratio > 0 and result.log_ratio_noise > tuning.NOISE_LOG_RATIO
        return None if is_muon else replace(result, log_ratio_mu_e=log_ratio)

    def _timely(self, observed: Observed) -> np.ndarray:
        """The rows of the hits that may be direct light."""
        near = observed.lit[np.abs(observed.time_ns[observed.lit]) < 0.6 * self._crossing_ns]
        return near if len(near) else observed.lit

    def _seeds(self, observed: Observed) -> list[tuple[np.ndarray, np.ndarray]]:
        """The vector and the axes of each start."""
        near = self._timely(observed)
        hits = self._position_m[near], observed.time_ns[near]
        light = self._setting.light
        if isinstance(light, CherenkovLight):
            seeds = by_four_hits(*hits, self._volume, self._ns_per_m, self._width_ns)
            seeds = seeds[: max(round(_HITS_FOR_ONE_START / seeds[0].prompt_hits), 1)]
            hits_per_photon = _PROMPT_SHARE * float(light.typical_pe)
        else:
            assert isinstance(light, ScintillationLight)
            seeds = by_centre_of_charge(
                *hits, observed.charge_pe[near], self._volume, self._ns_per_m
            )
            hits_per_photon = float(np.asarray(light.total_pe).mean())

        def start(seed: Seed) -> tuple[np.ndarray, np.ndarray]:
            log_photons = np.log(seed.prompt_hits / hits_per_photon)
            return np.array([*seed.position_m, seed.t0_ns, log_photons, 0, 0]), axes_along(
                seed.direction
            )

        return list(map(start, seeds))

    def _descend(
        self, kind: str, lit: Lit, starts: list[tuple[np.ndarray, np.ndarray]], rounds: int
    ) -> _Fitted:
        emission = self._setting.light.emission_of(kind, np.exp(starts[0][0][LOG_PHOTONS]))
        vectors, axes = (np.array(column) for column in zip(*starts, strict=True))
        padded = (
            single(np.resize(vectors, (_MOST_STARTS, SIZE))),
            single(np.resize(axes, (_MOST_STARTS, 3, 3))),
        )
        found = descend(
            self._setting, lit, emission, *padded, compact(np.array([len(starts), rounds]))
        )
        found = jax.tree.map(lambda each: np.asarray(each, float), found)
        return _Fitted(kind, found, float(emission.centre_m) if emission else 0.0)

    def _in_blocks(self, observed: Observed) -> Lit:
        row = observed.lit[np.argsort(np.abs(observed.time_ns[observed.lit]))]
        counts = len(row), len(self._timely(observed))
        in_use, timely = (np.int32(-(-count // BLOCK)) for count in counts)
        shape = len(observed.usable) // BLOCK + 1, BLOCK

        def padded(values: np.ndarray) -> np.ndarray:
            return np.pad(compact(values), (0, math.prod(shape) - len(row))).reshape(shape)

        columns = map(padded, (row, observed.charge_pe[row], observed.time_ns[row]))
        return Lit(*columns, in_use, timely, observed.usable)  # type: ignore[call-arg]

    def _result(self, observed: Observed, fitted: _Fitted) -> EventFit:
        found, frame, light_of = fitted.found, self._detector.frame, self._yields[fitted.kind]
        if not np.isfinite(found.loss):
            return EventFit("no_minimum")
        vector, direction = found.vector, found.axes[0]
        # A weak prior keeps the errors of a fit to noise finite.
        prior = np.diag(np.asarray(self._setting.longest_step, float) ** -2 / 100)
        errors = covariance(found.curvature + prior)
        photons = float(np.exp(vector[LOG_PHOTONS]))
        energy_mev = light_of.energy_mev(photons)
        start_m = vector[POSITION] - fitted.centre_m * direction
        particle = Particle(
            kind=fitted.kind,
            energy_mev=energy_mev,
            position_m=tuple(frame.point_to_user(start_m).tolist()),
            direction=tuple(frame.direction_to_user(direction).tolist()),
            t0_ns=observed.origin_ns + float(vector[T0]) - fitted.centre_m / LIGHT_M_PER_NS,
        )

        floors = tuning.POINT if self._has_ring else tuning.SCINTILLATION_POINT
        position_err_m, t0_err_ns = vertex_errors(errors, direction, floors.along_m, frame)
        cone_deg = math.degrees(CONE_68 * math.sqrt(np.diag(errors[TURN, TURN]).mean()))
        cone_deg = math.hypot(cone_deg, floors.direction_deg_at(energy_mev))
        # The scores of crowded sensors promise more than counting allows.
        variance = max(errors[LOG_PHOTONS, LOG_PHOTONS], 1 / found.charge_pe.sum())
        relative_err = floors.energy_factor * math.sqrt(variance)
        relative_err = math.hypot(relative_err, tuning.POINT_ENERGY_SPREAD * self._has_ring)
        track = TrackFit(
            particle=particle,
            energy_err_mev=light_of.energy_err_mev(photons, relative_err),
            position_err_m=position_err_m,
            direction_err_deg=min(cone_deg, 180.0),
            t0_err_ns=t0_err_ns,
        )

        dark_pe = self._dark_per_ns * observed.gate.width_ns
        spread = tuning.POINT_PATCH_SPREAD if self._has_ring else tuning.PATCH_SPREAD
        expected_pe = found.charge_pe + dark_pe
        misfit = patch_misfit(self._patch, observed, expected_pe, self._dispersion, spread)
        log_ratio = -float(found.loss)
        # An event that noise could have made is as bad as one that the model does not describe.
        like_noise = tuning.WORST_GOODNESS * tuning.NOISE_LOG_RATIO / max(log_ratio, 1.0)
        goodness = max(misfit, like_noise)
        return EventFit(
            status="ok",
            tracks=(track,),
            nll=float(found.loss),
            goodness=goodness,
            described=goodness < tuning.WORST_GOODNESS,
            log_ratio_noise=log_ratio,
            history=((float(found.loss), particle),),
        )


def most_mev(detector: Detector) -> float:
    return min(_MOST_MEV, _MEV_PER_M * float(detector.geometry.shape.half_size_m().min()))


def most_charge_pe(model: LightModel) -> float:
    """About the most that a point gives, which spares brighter events the trial."""
    track = Track.along(model.emitters["e"], np.array([0.6, 0.0, 0.8]), most_mev(model.detector))
    at_centre = Hypothesis(Shared(), (track,))
    (light,) = model.direct(at_centre, model.emissions(at_centre))
    dark_pe = gate_of(model.detector).width_ns * dark_per_ns(model.detector.sensors)
    return float(np.sum(_WITH_INDIRECT * light.charge_pe + np.asarray(dark_pe)))


@minor_program
def _missed(responses: Responses, ones: jax.Array) -> jax.Array:
    return responses.ask(lambda one: one.below_threshold(ones)[0])
