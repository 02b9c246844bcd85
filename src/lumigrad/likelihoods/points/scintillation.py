"""Scintillation light from a point of the inner volume, which is bent on its way to the sensors.

There is no straight line of sight, so rays are traced once, from sources at a series of depths.
They are tabulated by the angle between the way to a sensor and the normal of the nearest boundary.
In a sphere those two coordinates say all. In a cylinder they leave out the corners.
"""

import dataclasses
import hashlib
import json
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lumigrad import cache
from lumigrad.detector.model import Detector
from lumigrad.emission.tables import Emitter
from lumigrad.emission.track import TrackSource
from lumigrad.geometry.interpolation import Corners, corners_about, interpolated
from lumigrad.geometry.shapes import Shape
from lumigrad.geometry.vector import Vec, lookup, single, take
from lumigrad.likelihoods.loss import Readings, total_light
from lumigrad.likelihoods.observed import gate_of
from lumigrad.likelihoods.points.cells import trace_cells
from lumigrad.likelihoods.points.spot import PointLight, Spot
from lumigrad.likelihoods.points.yields import Yield, emissions_up_to
from lumigrad.optics.medium import LIGHT_M_PER_NS
from lumigrad.optics.spectrum import floats, spectrum_at
from lumigrad.sensors.response import ArrivalCounts
from lumigrad.transport.delays import DELAYS, WAITS, DelayBins
from lumigrad.transport.planning import suited_tracing

_DEPTHS, _ANGLES = 40, 48
_RAYS = 250_000
_MOST_MEV = 1e4
_TYPICAL_MEV = 1.0
_BLUE_NM = 430.0
_EARLY_NS = 3.0
"""Bent light can come this much sooner than light along the straight line."""


class ScintillationLight(PointLight):
    """Its photons are those of the scintillation, and of Cherenkov light as much as that counts."""

    inner: Shape
    deepest_m: Array
    ns_per_m: Array
    """Inside and outside."""
    sensor_m: Vec
    facing: Vec
    size: Array
    bins: DelayBins
    log_ratio: Array
    """Of the light to the plain light of `sight`, for each depth and angle."""
    times: Array
    """Their `DelayBins.recorded`."""
    total_pe: Array
    """Of one photon, at each depth."""

    @staticmethod
    def of(detector: Detector, emitter: Emitter) -> tuple["ScintillationLight", Yield]:
        """In the tank's frame. The emitter is an electron's."""
        assert detector.inner is not None
        geometry, shape, empty = detector.geometry, detector.inner.shape, floats(0.0)
        media = detector.target, detector.medium
        slowness = [spectrum_at(one.group_index, _BLUE_NM) / LIGHT_M_PER_NS for one in media]
        light = ScintillationLight(
            inner=shape,
            deepest_m=floats(shape.half_size_m().min()),
            ns_per_m=floats(slowness),
            sensor_m=geometry.bounds()[0],
            facing=geometry.facing,
            size=detector.sensors.live_efficiency() * geometry.radius_m**2,
            bins=DelayBins(floats(0.8 * gate_of(detector).closes_ns / DELAYS**2)),
            log_ratio=empty,
            times=empty,
            total_pe=empty,
        )
        traced, cherenkov_worth = _cached_rays(light, detector, emitter)
        emissions = emissions_up_to(emitter, _MOST_MEV, detector.target.scintillator)
        photons = [one.photons + (cherenkov_worth - 1) * one.profile.photons for one in emissions]
        log_energy = np.array([one.log_energy for one in emissions], float)
        return _with_table(light, detector, traced), Yield(
            log_energy, np.log(photons), 0 * log_energy
        )

    def emission_of(self, kind: str, photons: float) -> None:
        return None

    def rough_total_pe(self, spot: Spot) -> Array:
        return spot.photons * lookup(self.total_pe, self._by_depth(spot.position_m)[0])

    def on_every_sensor(self, spot: Spot, emission: None) -> tuple[Array, Array]:
        plain_pe, corners, _ = self.sight(spot.position_m, jnp.arange(len(self.size)))
        return spot.photons * plain_pe * self._ratio(corners), jnp.ones(())

    def at_hits(
        self, spot: Spot, emission: None, scale: Array, row: Array, readings: Readings
    ) -> ArrivalCounts:
        plain_pe, corners, reference_ns = self.sight(spot.position_m, row)
        charge_pe = spot.photons * plain_pe * self._ratio(corners)
        column = self.bins.place(jnp.zeros((), int), readings.time_ns - spot.t0_ns - reference_ns)
        earlier, density = (
            sum(weight * lookup(table, column + cell * WAITS) for cell, weight in corners)
            for table in self.times
        )
        light = ArrivalCounts(charge_pe, charge_pe * earlier, charge_pe * density)
        return total_light(light, readings.dark)

    def sight(self, position_m: Vec, row: Array) -> tuple[Array, Corners, Array]:
        """For each sensor: its light if nothing bent or stopped it, its four nearest cells with
        their weights, and the time from which its delays count.
        """
        sensor_m, facing, size = take((self.sensor_m, self.facing, self.size), row)
        offset_m = sensor_m - position_m
        distance_m = jnp.sqrt(offset_m.dot(offset_m))
        toward = offset_m * (1 / distance_m)
        plain_pe = size * (1 - toward.dot(facing)) / (8 * distance_m**2) + 1e-20
        inside_m = jnp.clip(self.inner.span(position_m, toward)[1], 0, distance_m)
        flight_ns = self.ns_per_m[0] * inside_m + self.ns_per_m[1] * (distance_m - inside_m)

        by_depth, outward = self._by_depth(position_m)
        by_angle = jnp.clip((toward.dot(outward) + 1) / 2 * _ANGLES - 0.5, 0, _ANGLES - 1)
        corners = corners_about((by_depth, by_angle), (_DEPTHS, _ANGLES))
        return plain_pe, corners, flight_ns - _EARLY_NS

    def _ratio(self, corners: Corners) -> Array:
        return jnp.exp(interpolated(self.log_ratio, corners))

    def _by_depth(self, position_m: Vec) -> tuple[Array, Vec]:
        """A point's place among the depths, which crowd at the boundary, and the way out."""
        outward = -self.inner.normal(position_m + Vec.of([1e-4, 0, 0]))
        depth_m = self.inner.span(position_m, outward)[1]
        return jnp.sqrt(jnp.clip(depth_m / self.deepest_m, 1e-6, 1)) * (_DEPTHS - 1), outward


def _places_m(light: ScintillationLight) -> np.ndarray:
    """One at each depth."""
    radius_m = light.inner.half_size_m()[0]
    depths_m = np.maximum(float(light.deepest_m) * np.linspace(0, 1, _DEPTHS) ** 2, 2e-3)
    return np.outer(np.maximum(radius_m - depths_m, 0.01), [0.8, 0.6, 0])


@eqx.filter_jit
def _seen_from(light: ScintillationLight, place_m: Array) -> tuple[Array, Array, Array, Array]:
    """Each sensor's plain light, its cell of angle, its reference time and the table's light."""
    position_m = Vec.of(place_m)
    plain_pe, corners, reference_ns = light.sight(position_m, jnp.arange(len(light.size)))
    by_angle = sum(weight * (cell % _ANGLES) for cell, weight in corners)
    ratio = light._ratio(corners) if light.log_ratio.ndim else 1.0
    return plain_pe, jnp.round(by_angle).astype(jnp.int32), reference_ns, plain_pe * ratio


def _cached_rays(
    light: ScintillationLight, detector: Detector, emitter: Emitter
) -> tuple[np.ndarray, float]:
    digest = hashlib.sha256(str(jax.tree.structure(detector.sensors)).encode())
    for leaf in jax.tree.leaves((detector, emitter.overall)):
        digest.update(np.asarray(leaf).tobytes())
    subject = "scintillation light", digest.hexdigest(), _RAYS, _DEPTHS, _ANGLES
    try:
        table, worth = json.loads(cache.note(subject))
        return np.reshape(table, (_DEPTHS, _ANGLES, DELAYS)), float(worth)
    except (ValueError, TypeError):
        traced, worth = _trace(light, detector, emitter)
        cache.keep_note(subject, json.dumps([traced.ravel().tolist(), worth]))
        return traced, worth


def _trace(
    light: ScintillationLight, detector: Detector, emitter: Emitter
) -> tuple[np.ndarray, float]:
    """Photoelectrons per photon by depth, angle and delay, and the worth of a Cherenkov photon."""
    emission = emissions_up_to(emitter, _TYPICAL_MEV, detector.target.scintillator)[-1]
    energy_mev, places_m = np.exp(emission.log_energy), _places_m(light)

    def source(place_m: np.ndarray, kind: Any = "scintillation") -> TrackSource:
        way = single([-0.6, 0.8, 0])
        return TrackSource(single(energy_mev), single(place_m), way, single(0), emitter, kind)

    tracing = suited_tracing(detector, source(places_m[-1]), _RAYS, untraced=1e-3)

    def traced(seed: int, kind: str) -> np.ndarray:
        _, cell, reference_ns, _ = map(np.asarray, _seen_from(light, single(places_m[seed])))
        lamp, step_ns = source(places_m[seed], kind), float(light.bins.step_ns)
        return trace_cells(detector, lamp, cell, reference_ns, step_ns, tracing, seed, 0)[:_ANGLES]

    table = np.array([traced(depth, "scintillation") for depth in range(_DEPTHS)])
    table /= np.sum(np.asarray(emission.scintillation))
    of_cherenkov = traced(_DEPTHS - 1, "cherenkov").sum() / max(emission.profile.photons, 1e-9)
    return table, float(of_cherenkov / table[-1].sum())


def _with_table(
    light: ScintillationLight, detector: Detector, traced: np.ndarray
) -> ScintillationLight:
    traced = traced.copy()
    traced[..., -1] = 0  # That light comes after the gate.
    charge_pe = traced.sum(2)
    even = dataclasses.replace(light, size=detector.geometry.radius_m**2)
    places_m = single(_places_m(light))

    log_ratio = np.zeros((_DEPTHS, _ANGLES))
    for depth, place_m in enumerate(places_m):
        plain_pe, cell, _, _ = map(np.asarray, _seen_from(even, place_m))
        plain_pe = np.bincount(cell, plain_pe, _ANGLES)
        few = 1e-3 * plain_pe.mean()
        mean = charge_pe[depth].sum() / plain_pe.sum()
        log_ratio[depth] = np.log((charge_pe[depth] + few * mean) / (plain_pe + few))

    # Interpolation between the angles must not change a depth's total.
    even = dataclasses.replace(even, log_ratio=floats(log_ratio.ravel()))
    totals_pe = np.array([np.asarray(_seen_from(even, place_m)[3]).sum() for place_m in places_m])
    log_ratio += np.log(charge_pe.sum(1) / totals_pe)[:, None]

    shares = traced.reshape(-1, DELAYS) + 0.01 * traced.mean((0, 1))
    shares /= shares.sum(1, keepdims=True)
    return dataclasses.replace(
        light,
        log_ratio=floats(log_ratio.ravel()),
        times=jax.jit(DelayBins.recorded)(light.bins, single(shares), detector.sensors.response),
        total_pe=floats(charge_pe.sum(1) * float(light.size.sum() / even.size.sum())),
    )
