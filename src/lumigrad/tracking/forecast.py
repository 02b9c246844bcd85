"""The errors that a fit would report, from its expected Fisher matrix. No event is simulated, and no ray traced.

A fixed number of weighted probes stands for the sensors, so one compiled program serves every detector, and the
result is smooth in the detector's settings. Each probe counts twice, hit and not hit, by the chance of either.
"""

import copy
from dataclasses import replace
from functools import lru_cache
from types import SimpleNamespace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse
from scipy.spatial import KDTree

from lumigrad.detector.model import Detector
from lumigrad.emission.emitter import load_emitter
from lumigrad.emission.particle import Particle
from lumigrad.emission.spectra import cherenkov_spectrum
from lumigrad.geometry.frame import Frame
from lumigrad.geometry.shapes import Shape
from lumigrad.geometry.vector import Vec
from lumigrad.sensors.hits import Hits
from lumigrad.tracking import fit
from lumigrad.tracking.apparatus import Apparatus, Forms
from lumigrad.tracking.hypothesis import Hypothesis
from lumigrad.tracking.inspect import as_hypothesis
from lumigrad.tracking.likelihood import Background, linearise
from lumigrad.tracking.observed import Observed, crossing_ns, observe
from lumigrad.tracking.result import TrackFit
from lumigrad.tracking.selection import in_blocks
from lumigrad.tracking.single import EXACT
from lumigrad.tracking.summary import predict, summarise
from lumigrad.transport import quadrature, sightlines
from lumigrad.transport.quadrature import Cones, Nodes, Targets
from lumigrad.transport.sightlines import Curve, Sightlines

_PROBES = 2048
_RANKS = (np.arange(_PROBES) + 0.5) / _PROBES
_TURNS, _QUANTILES = ((np.arange(_PROBES) + 0.5) * step % 1 for step in ((5**0.5 - 1) / 2, 2**0.5))


def forecast(detector: Detector, particles: list[Particle]) -> list[TrackFit]:
    """The typical fit of each particle, alone in its event. Position errors are along the track and twice across."""
    probed = _Probed(detector, {particle.kind for particle in particles})
    return [probed.typical_fit(as_hypothesis(probed, detector, [replace(one, t0_ns=0.0)], 0.0)) for one in particles]


class _Probed(Apparatus):
    """An apparatus whose sensors are the probes, laid out anew for each track."""

    def __init__(self, detector: Detector, kinds: set[str]) -> None:
        self.detector, self.plain, self.glows = detector.centred(), False, detector.medium.scintillator is not None
        self.emitters = {kind: load_emitter(kind).for_medium(detector.medium) for kind in kinds}
        self.everyone = in_blocks(2 * _PROBES, (np.arange(2 * _PROBES), np.ones(2 * _PROBES)))
        self._form = lru_cache(self._make_form)
        alone: Any = SimpleNamespace(neighbours=sparse.eye_array(2 * _PROBES), patch=np.arange(2 * _PROBES))
        self.indirect_light = alone
        self._nearest = KDTree(detector.geometry.positions_m())
        self._gate_ns = observe(Hits(*np.zeros((3, 0))), detector).gate_ns

    def typical_fit(self, hypothesis: Hypothesis) -> TrackFit:
        forms, axes = self.forms(hypothesis, fluctuating=True), hypothesis.tracks[0].axes
        weight, indirect_ratio = self._lay_out(hypothesis, float(np.asarray(forms.shapings[0].profile.centre_m).mean()))
        observed, indirect, chance = self._typical_event(hypothesis, forms, weight, indirect_ratio)

        scene = fit.build_scene(self, observed, hypothesis, forms, indirect, EXACT)
        share = np.concatenate([weight * chance, weight * (1 - chance)])[scene.selection.row]
        scene = scene._replace(selection=scene.selection._replace(weight=np.float32(scene.selection.weight * share)))
        curvature = np.asarray(linearise(self.nodes(hypothesis, forms), scene)[2], float)
        free = fit.freedom(self, hypothesis, forms, True)[0]
        curvature = (curvature + fit.priors(hypothesis, forms).curvature)[np.ix_(free, free)]

        # The energy comes from the total charge, for which each probe collects the light of all that it stands for.
        whole, once = copy.copy(self), np.concatenate([weight, 0 * weight])
        whole.targets = self.targets._replace(gain=np.float32(self.targets.gain * once))  # type: ignore[arg-type]
        summed = Background(*(once * part for part in indirect))
        typical = fit.Fit(hypothesis, 0.0, 0 * free, curvature, free, True, summed)
        observed = replace(observed, charge_pe=predict(whole, observed, typical).charge_pe, usable=once > 0)
        return summarise(whole, observed, typical, Frame(axes=tuple(map(tuple, axes.T.tolist())))).tracks[0]  # type: ignore[arg-type]

    def _lay_out(self, hypothesis: Hypothesis, middle_m: float) -> tuple[np.ndarray, float]:
        """Place the probes. Return how many sensors each stands for, and the ratio of indirect to direct light."""
        geometry, track = self.detector.geometry, hypothesis.tracks[0]
        origin_m = hypothesis.vertex_m + middle_m / 2 * track.direction
        origin_m = origin_m if geometry.shape.depth_m(origin_m) > 0 else hypothesis.vertex_m
        radius_m, gain = np.asarray(geometry.radius_m, float), np.asarray(self.detector.sensors.gain(), float)
        if geometry.shape.walled:
            position_m, facing, area_m2, range_m = _wall_probes(geometry.shape, origin_m, track.axes)
            gap_m, row = self._nearest.query(position_m)
            covered_m2 = np.where(gap_m < max(1.5 * float(geometry.spacing_m), 2 * np.median(gap_m)), area_m2, 0)
            weight = len(geometry) * covered_m2 / covered_m2.sum()
            coverage = np.pi * np.sum(radius_m**2) / covered_m2.sum()
            ratio = _indirect_ratio(self.detector, range_m, coverage * covered_m2.sum() / area_m2.sum())
        else:
            row, weight = _module_probes(self._nearest.data - origin_m)
            position_m, facing = self._nearest.data[row], np.asarray(geometry.facing.rows())[row]
            coverage, ratio = 0.0, 0.0
        once = Targets(Vec(*position_m.T), Vec(*facing.T), radius_m[row], gain[row])  # type: ignore[arg-type]
        self.targets = self.host_targets = jax.tree.map(lambda column: np.float32(np.tile(column, 2)), once)
        self.position_m, self.sightlines = np.tile(position_m, (2, 1)), _sightlines(self.detector, coverage)
        return weight, ratio

    def _typical_event(
        self, hypothesis: Hypothesis, forms: Forms, weight: np.ndarray, indirect_ratio: float
    ) -> tuple[Observed, Background, np.ndarray]:
        """Hits on the first copy of the probes, the indirect light, and each probe's chance of a hit.

        A hit has the mean charge of a hit there, and its time is one fixed quantile of the first arrival.
        """
        sensors, (light,) = self.detector.sensors, self.direct(hypothesis, forms)
        size = self.host_targets.gain * self.host_targets.radius_m**2
        indirect_pe = indirect_ratio * size * (weight @ light.charge_pe[:_PROBES]) / (weight @ size[:_PROBES] + 1e-30)
        fade_ns, (opens_ns, closes_ns) = crossing_ns(self.detector) / 2, self._gate_ns
        # A fit's clock starts at the brightest moment, and this one at the vertex.
        gate_ns = (opens_ns, max(closes_ns, light.first_ns.max()))
        dark_per_ns = float(sensors.dark_rate_hz) * 1e-9 + 1e-9
        expected_pe = light.charge_pe + indirect_pe + dark_per_ns * np.ptp(gate_ns)
        chance = -np.expm1(-expected_pe)
        count = expected_pe / chance
        wanted_pe = expected_pe * (1 - np.tile(_QUANTILES, 2) ** (1 / count))

        def left(time_ns: np.ndarray) -> np.ndarray:
            return np.exp(-np.maximum(time_ns - light.first_ns, 0) / fade_ns)

        nodes = self.nodes(hypothesis, forms)[0][0]
        pulses = _pulses(nodes, forms.cones[0], self.targets, self.sightlines, sensors.transit_spread_ns)
        time_ns, step_ns = np.full(2 * _PROBES, opens_ns), np.ptp(gate_ns)
        while (step_ns := step_ns / 2) > 0.003:
            trial_ns = time_ns + step_ns
            earlier_pe = np.asarray(_earlier_pe(pulses, np.float32(trial_ns), self.sightlines), float)
            earlier_pe += indirect_pe * (1 - left(trial_ns)) + dark_per_ns * (trial_ns - opens_ns)
            time_ns = np.where(earlier_pe < wanted_pe, trial_ns, time_ns)

        hit, everywhere = np.arange(2 * _PROBES) < _PROBES, np.ones(2 * _PROBES, bool)
        rate = np.where(time_ns > light.first_ns, left(time_ns) / fade_ns, 0)
        indirect = Background(*(indirect_pe / max(light.photons, 1.0) * part for part in (1, 1 - left(time_ns), rate)))
        return Observed(count * hit, time_ns * hit, everywhere, 0.0, gate_ns, 0), indirect, chance[:_PROBES]


@jax.jit
def _pulses(nodes: tuple[Nodes, ...], cones: Cones, targets: Targets, lines: Sightlines, spread_ns: Array) -> list[Any]:
    columns = jax.tree.map(lambda column: column[:, None], nodes)
    couplings = [
        quadrature.cherenkov_coupling(columns[0], cones, targets, lines, spread_ns),
        *(quadrature.scintillation_coupling(glow, targets, lines) for glow in columns[1:]),
    ]
    return [
        (quadrature.pulses(kind, coupling, cones.cumulative, targets.centre, targets.radius_m), coupling)
        for kind, coupling in zip(columns, couplings, strict=True)
    ]


@jax.jit
def _earlier_pe(pulses: list[Any], time_ns: Array, lines: Sightlines) -> Array:
    return sum((quadrature.arrivals(light, coupling, time_ns, lines)[0] for light, coupling in pulses), jnp.zeros(()))


def _wall_probes(shape: Shape, origin_m: np.ndarray, axes: np.ndarray) -> tuple[np.ndarray, ...]:
    """Points on the wall, densest near the ring: their places, normals and areas, and the mean way to the wall."""
    angles = np.linspace(0, np.pi, 721)
    density = 1 + 12 * np.exp(-0.5 * ((angles - np.radians(41)) / np.radians(11)) ** 2)
    running = np.cumsum(density * np.sin(angles)) * angles[1]
    angle, turn = np.interp(_RANKS * running[-1], running, angles), 2 * np.pi * _TURNS
    solid_angle = 2 * np.pi * running[-1] / _PROBES / np.interp(angle, angles, density)
    direction = np.column_stack([np.cos(angle), np.sin(angle) * np.cos(turn), np.sin(angle) * np.sin(turn)]) @ axes
    range_m, normal = (np.asarray(part, float) for part in _to_wall(shape, np.float32(origin_m), np.float32(direction)))
    area_m2 = solid_angle * range_m**2 / np.maximum(-np.sum(normal * direction, axis=1), 0.05)
    return origin_m + range_m[:, None] * direction, normal, area_m2, np.average(range_m, weights=solid_angle)


@jax.jit
def _to_wall(shape: Shape, origin_m: Array, direction: Array) -> tuple[Array, Array]:
    start, aim = Vec(*(origin_m + 0 * direction).T), Vec(*direction.T)
    range_m = shape.span(start, aim)[1]
    return range_m, shape.normal(start + aim * range_m).rows()


def _module_probes(offset_m: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The modules of an open array that are nearest to the track. The rest see next to nothing."""
    order = np.argsort(np.linalg.norm(offset_m, axis=1))
    return np.resize(order, _PROBES), (np.arange(_PROBES) < len(order)).astype(float)


def _indirect_ratio(detector: Detector, range_m: Any, coverage: float) -> float:
    """As in an integrating sphere: each leg passes the same share of the light on to the next."""
    medium, wall, glass = jax.tree.map(np.asarray, (detector.medium, detector.wall, detector.sensors.surface))
    scattering = medium.rayleigh_per_m + medium.mie_per_m
    extinction = scattering + medium.absorption_per_m + 1e-12
    arrives = np.exp(-extinction * range_m)
    reflected = coverage * glass.reflectivity + (1 - coverage) * wall.reflectivity
    onward = np.minimum(scattering / extinction * (1 - arrives) + arrives * reflected, 0.99)
    direct = np.asarray(cherenkov_spectrum(detector.medium)) * np.asarray(detector.sensors.quantum_efficiency) * arrives
    return float(np.sum(direct * onward / (1 - onward)) / (np.sum(direct) + 1e-30))


def _sightlines(detector: Detector, coverage: float) -> Sightlines:
    """With no survey: a wall hides half of each sphere, and sensors cannot take more light than reaches the wall."""
    walled, scintillator = detector.geometry.shape.walled, detector.medium.scintillator
    cosine = np.linspace(0.05 if walled else -1, 1, 48)
    area = np.minimum((1 + cosine) / 2, cosine / coverage) if walled else np.ones(48)
    accepted = np.asarray(detector.sensors.acceptance(jnp.asarray(cosine, float)))
    spread_ns = float(detector.sensors.transit_spread_ns)
    glow = None if scintillator is None else sightlines.glow_time_density(scintillator, spread_ns)
    return Sightlines(
        area=Curve.through(cosine, area * accepted, 6),
        lift=Curve.through(cosine, np.zeros(48), 2),
        bulge=Curve.through(cosine, np.full(48, 2 / 3), 2),
        cherenkov=sightlines.passage_of(detector, np.asarray(cherenkov_spectrum(detector.medium), float)),
        scintillation=None
        if scintillator is None
        else sightlines.passage_of(detector, np.asarray(scintillator.spectrum)),
        glow_cumulative=None if glow is None else jnp.asarray((np.cumsum(glow) - glow / 2) * 0.1, float),
        glow_density=None if glow is None else jnp.asarray(glow, float),
    )
