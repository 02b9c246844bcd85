"""The light of one photon of a source: direct on each sensor, and indirect by patch and delay."""

from dataclasses import replace
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lumigrad.calibration.events.knobs import Wiring
from lumigrad.detector.model import Detector
from lumigrad.emission.source import Source
from lumigrad.geometry.layout import Geometry
from lumigrad.geometry.patterns import neighbour_distance_m
from lumigrad.geometry.vector import take
from lumigrad.likelihoods.observed import Gate
from lumigrad.optics.spectrum import floats
from lumigrad.transport.delays import DELAYS
from lumigrad.transport.expected import Tracing, trace
from lumigrad.transport.indirect import PATCHES, IndirectTally, IndirectTracer
from lumigrad.transport.tallies import Deposits, Tally, add_at

_SLOPE_SHARE = 2
"""Slopes get this many times fewer rays."""
_LEAST_ENLARGEMENT, _MOST_ENLARGEMENT = 3.0, 20.0
_SIDES = 5


class FlashLight(NamedTuple):
    """At unit efficiency. Times count from the straight flight to the front of each sensor."""

    direct_pe: Any
    lag_ns: Any
    variance_ns2: Any
    """These two are the mean and the variance of the direct light's arrival."""
    indirect_pe: Any
    by_delay: Any
    """(patches, delays) as `IndirectTally` has it."""


def traced_geometry(detector: Detector) -> Geometry:
    """Rays hardly ever meet the modules of an open array, so it is traced as a telescope."""
    geometry = detector.geometry
    if geometry.shape.walled or geometry.is_telescope or detector.medium.has_own_depth:
        return geometry
    table = geometry.solid_table()
    room = np.median(neighbour_distance_m(table.centre_m)) / (2 * table.radius_m.max())
    if room < _LEAST_ENLARGEMENT:
        return geometry
    return replace(geometry, enlargement=min(room, _MOST_ENLARGEMENT)).rebuilt()


def tracer_for(tracer: IndirectTracer, source_m: np.ndarray, gate: Gate) -> IndirectTracer:
    """In a telescope, sensors share their delays by their distance and angle to the source."""
    geometry = tracer.geometry
    if not geometry.is_telescope:
        return tracer
    way_m = source_m - geometry.positions_m()
    distance_m = np.linalg.norm(way_m, axis=1)
    cosine = np.sum(way_m * np.asarray(geometry.facing.rows()), axis=1) / distance_m
    shell = np.digitize(distance_m, np.geomspace(2.0, 500.0, PATCHES // _SIDES - 1))
    side = np.digitize(cosine, np.linspace(-1, 1, _SIDES + 1)[1:-1])
    step_ns = min(float(tracer.step_ns), 1.1 * gate.closes_ns / DELAYS**2)
    return replace(tracer, patch=jnp.int32(shell * _SIDES + side), step_ns=floats(step_ns))


class _FlashTally(Tally):
    """The direct charge and its first two moments in time, and the indirect light."""

    straight_ns: Array
    indirect: IndirectTally

    def empty(self, detector: Detector) -> Any:
        return [jnp.zeros(len(detector.geometry))] * 3, self.indirect.empty(detector)

    def add(self, total: Any, deposits: Deposits, detector: Detector) -> Any:
        moments, indirect = total
        direct_pe = jnp.where(deposits.leg == 0, deposits.charge_pe, 0.0)
        lag_ns = jnp.clip(deposits.time_ns - take(self.straight_ns, deposits.sensor), -1e3, 1e3)
        terms = direct_pe, direct_pe * lag_ns, direct_pe * lag_ns**2
        moments = [
            add_at(old, deposits.sensor, new) for old, new in zip(moments, terms, strict=True)
        ]
        return moments, self.indirect.add(indirect, deposits, detector)

    def finish(self, total: Any, detector: Detector) -> Any:
        moments, indirect = total
        return moments, self.indirect.finish(indirect, detector)


@eqx.filter_jit
def flash_light(
    wiring: Wiring,
    start: Detector,
    point: Array,
    directions: Array,
    tracer: IndirectTracer,
    lamp: Source,
    straight_ns: Array,
    key: Array,
    tracing: Tracing,
) -> tuple[FlashLight, FlashLight]:
    """The light at a point, and on a first axis its slopes along each row of `directions`.

    The relative slopes come from other rays than the light. With the same ones a fit would favour
    whatever makes the rays less noisy.
    """
    fewer = replace(tracing, rays=max(tracing.rays // _SLOPE_SHARE, 1))
    own_key, other_key = jax.random.split(key)
    tally = _FlashTally(straight_ns, tracer.tally(straight_ns))

    def light_at(point: Array, key: Array, tracing: Tracing) -> FlashLight:
        detector = wiring.detector_at(start, point)
        moments, (by_sensor, by_delay) = trace(detector, lamp, key, tracing, tally).tally
        direct_pe, first, second = moments
        weight_pe = direct_pe + 1e-6 * direct_pe.mean()
        lag_ns = first / weight_pe
        variance_ns2 = jnp.maximum(second / weight_pe - lag_ns**2, 1e-4)
        if detector.geometry.is_telescope:
            # Its enlarged modules catch enough rays, and no two neighbours have the same light.
            indirect_pe = by_sensor + 1e-6 * by_sensor.mean()
        else:
            indirect_pe = tracer.smoothed(by_sensor, detector.sensors.type_of)
        return FlashLight(
            direct_pe, lag_ns, variance_ns2, indirect_pe, by_delay / (by_delay.mean() + 1e-30)
        )

    def along(direction: Array) -> tuple[FlashLight, FlashLight]:
        return jax.jvp(lambda at: light_at(at, other_key, fewer), (point,), (direction,))

    light = light_at(point, own_key, tracing)
    rough, slopes = jax.vmap(along, out_axes=(None, 0))(directions)
    amounts = ("direct_pe", "indirect_pe", "by_delay")
    rescaled = {
        name: _rescaled(*(getattr(each, name) for each in (slopes, rough, light)))
        for name in amounts
    }
    return light, slopes._replace(**rescaled)


def _rescaled(slopes: Array, rough: Array, amount: Array) -> Array:
    """Slopes of a `rough` amount of light as those of a finer one. With no rays, the mean's."""
    mean = slopes.mean(range(1, slopes.ndim), keepdims=True)
    return (slopes + 1e-4 * mean) / (rough + 1e-4 * rough.mean() + 1e-30)[None] * amount[None]
