"""Scattered and reflected light, from a few rays smoothed over neighbouring sensors and in time.

Its gradient in the detector is that of the rays. Arrivals are binned, so the gradient in the speed
of light is absent.
"""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from lumigrad.detector.model import Detector
from lumigrad.emission.source import Source
from lumigrad.geometry.frame import Frame
from lumigrad.geometry.layout import Geometry
from lumigrad.geometry.vector import lookup, single, take
from lumigrad.optics.spectrum import floats
from lumigrad.programs import program
from lumigrad.sensors.response import ArrivalCounts, Jitter, Response
from lumigrad.transport.delays import DELAYS, DelayBins
from lumigrad.transport.expected import Tracing, trace_guided
from lumigrad.transport.planning import oversized
from lumigrad.transport.quadrature import NS_PER_M
from lumigrad.transport.tallies import Deposits, Tally, add_at

NEIGHBOURS = 9
PATCHES = 200
_POOLED = 0.3
"""A few rays say little of one patch, so in a tank those within this share of its radius count."""
_JITTERS = 2.0 ** np.arange(1, -5, -1)
"""The variances at which times are tabulated, in units of a lone photoelectron's jitter."""


class IndirectLight(NamedTuple):
    """What the rays of one source have found."""

    charge_pe: Array
    by_delay: Array
    first_ns: Array
    """From which each sensor's delays count."""

    def scaled(self, factor: float) -> "IndirectLight":
        return self._replace(charge_pe=single(factor) * np.asarray(self.charge_pe))


class IndirectTally(Tally):
    """Charge by sensor, and by patch and bin of `DelayBins`."""

    reference_ns: Array
    patch: Array
    step_ns: Array
    first_leg: int = eqx.field(static=True, default=1)
    """At 0 the direct light counts too."""

    def empty(self, detector: Detector) -> tuple[Array, Array]:
        return jnp.zeros(len(detector.geometry)), jnp.zeros(PATCHES * DELAYS)

    def add(
        self, total: tuple[Array, Array], deposits: Deposits, detector: Detector
    ) -> tuple[Array, Array]:
        by_sensor, by_delay = total
        charge_pe = jnp.where(deposits.leg >= self.first_leg, deposits.charge_pe, 0.0)
        reference_ns, patch = take((self.reference_ns, self.patch), deposits.sensor)
        cell = patch * DELAYS + DelayBins(self.step_ns).of(deposits.time_ns - reference_ns)
        return add_at(by_sensor, deposits.sensor, charge_pe), add_at(by_delay, cell, charge_pe)

    def finish(self, total: tuple[Array, Array], detector: Detector) -> tuple[Array, Array]:
        return total[0], total[1].reshape(PATCHES, DELAYS)


class IndirectTracer(eqx.Module):
    """What is worked out once for a geometry. Sources are in the tank's frame."""

    geometry: Geometry
    """In which the rays fly: see `oversized`."""
    oversize: Array
    patch: Array
    """For each sensor, the group with which it shares one distribution of delays."""
    pooling: Array
    """(PATCHES, PATCHES) the weight of each patch's rays in the delays of each."""
    neighbours: Array
    """(NEIGHBOURS, sensors) the rows nearest to each sensor, itself among them."""
    step_ns: Array
    tracing: Tracing = eqx.field(static=True)
    many_rays: bool = eqx.field(static=True)
    """Whether the light is that of a calibration, which needs less smoothing and no oversizing."""

    @staticmethod
    def of(geometry: Geometry, tracing: Tracing, many_rays: bool = False) -> "IndirectTracer":
        position_m = geometry.positions_m()
        ranks = np.arange(1, min(NEIGHBOURS, len(geometry)) + 1)
        neighbours = KDTree(position_m).query(position_m, ranks)[1]
        crossing_ns = 2 * np.linalg.norm(geometry.shape.half_size_m()) * NS_PER_M
        traced, oversize = (geometry, 1.0) if many_rays else oversized(geometry)
        patch = patches(position_m)
        pooling = np.eye(PATCHES)
        if geometry.shape.walled and not many_rays:
            pooling = _nearness(position_m, patch, _POOLED * geometry.shape.half_size_m().min())
        return IndirectTracer(
            geometry=traced,
            oversize=floats(oversize),
            patch=jax.device_put(patch),
            pooling=floats(pooling + (0.005 if many_rays else 0.1) / PATCHES),
            neighbours=jax.device_put(np.int32(neighbours.T)),
            step_ns=floats(min(2 * crossing_ns, 3000) / DELAYS**2),
            tracing=tracing,
            many_rays=many_rays,
        )

    @eqx.filter_jit
    def light(
        self,
        detector: Detector,
        guide: Detector | None,
        source: Source,
        first_ns: Array,
        key: Array,
    ) -> IndirectLight:
        """The indirect light on every sensor.

        `first_ns` is about when direct light reaches each. For `guide`, see `trace_guided`.
        """
        tally = self.tally(first_ns)
        traced = dataclasses.replace(detector, geometry=self.geometry, frame=Frame())
        guide = guide and dataclasses.replace(guide, geometry=self.geometry, frame=Frame())
        by_sensor, by_delay = trace_guided(traced, guide, source, key, self.tracing, tally).tally

        charge_pe = (
            self.smoothed(by_sensor, detector.sensors.type_of) * detector.sensors.live_efficiency()
        )
        return IndirectLight(charge_pe, by_delay, first_ns)

    @program
    def arrivals(
        self, light: IndirectLight, time_ns: Array, response: Response, row: Any = None
    ) -> ArrivalCounts:
        """That light at one time for each sensor, or for each of some rows."""
        row = jnp.arange(len(time_ns)) if row is None else row
        charge_pe, first_ns = take((light.charge_pe, light.first_ns), row)
        earlier, density = self.timing(light.by_delay, row, time_ns - first_ns, response)
        return ArrivalCounts(charge_pe, charge_pe * earlier, charge_pe * density)

    def mean_rate_per_ns(self, light: IndirectLight, time_ns: np.ndarray) -> np.ndarray:
        """That light on the average sensor, which is far less noisy than on any one."""
        edges_ns = float(self.step_ns) * np.arange(DELAYS + 1) ** 2
        shares = np.asarray(light.by_delay, float).sum(0) + 1e-30
        density = shares / shares.sum() / np.diff(edges_ns)
        delay_ns = time_ns - np.asarray(light.first_ns).mean()
        middles_ns = (edges_ns[1:] + edges_ns[:-1]) / 2
        return np.mean(light.charge_pe) * np.interp(delay_ns, middles_ns, density, left=0, right=0)

    def tally(self, first_ns: Array) -> IndirectTally:
        return IndirectTally(first_ns - self.step_ns, self.patch, self.step_ns)

    def smoothed(self, charge_pe: Array, type_of: Array | None) -> Array:
        """Each sensor's charge, from the mean light per area of its neighbours."""
        area = self.geometry.radius_m**2
        if type_of is not None:
            # Types differ in efficiency, so each one's area is weighted to match its own light.
            totals = (add_at(jnp.zeros(3), type_of, each) for each in (charge_pe + 1e-12, area))
            area *= take(jnp.divide(*totals), type_of) / (charge_pe.sum() + 1e-12)
        flux = charge_pe / area
        # Rays resolve about 0.3 % of a tank. An open array's light falls too steeply for as much.
        walled = self.geometry.shape.walled
        reach = min(0.003 * len(area), 100) if walled and not self.many_rays else 1
        for _ in range(max(1, round(reach / NEIGHBOURS))):
            flux = take(flux, self.neighbours).mean(0)
        # An unlucky sensor must not be predicted to be dark.
        smooth = (
            flux + (1e-2 if walled and not self.many_rays else 1e-6) * flux.mean() + 1e-12
        ) * area
        return smooth * (charge_pe.sum() / smooth.sum()) / self.oversize**2

    def timing(
        self,
        by_delay: Array,
        row: Array,
        wait_ns: Array,
        response: Response,
        jitter_ns2: Array | None = None,
    ) -> tuple[Array, Array]:
        """The share of some sensors' light that is recorded before a wait, and its density.

        Waits count from the first light. Both are tabulated for each patch, so that a sensor costs
        one lookup. `jitter_ns2` is each hit's `Jitter`, by default that of a lone photoelectron.
        """
        by_delay = jnp.matmul(self.pooling, by_delay, precision="highest") + 1e-12
        shares = by_delay / by_delay.sum(1, keepdims=True)
        bins = DelayBins(self.step_ns)
        place = bins.place(take(self.patch, row), wait_ns + self.step_ns)

        def tables(jitter: Jitter | None) -> Array:
            return bins.recorded(shares, response, jitter)

        if jitter_ns2 is None or response.jitter_ns is None:
            earlier, density = tables(None)
            return lookup(earlier, place), lookup(density, place)

        lone_ns2 = response.lone_jitter().variance_ns2
        levels = jax.vmap(lambda share: tables(Jitter(share * lone_ns2, 0.0)), out_axes=1)(_JITTERS)
        level = jnp.clip(jnp.log2(_JITTERS[0] * lone_ns2 / jitter_ns2), 0, len(_JITTERS) - 1.001)
        below = level.astype(jnp.int32)

        def between_levels(table: Array) -> Array:
            wider, narrower = (
                lookup(table.ravel(), place + (below + step) * table.shape[1]) for step in (0, 1)
            )
            return wider + (level - below) * (narrower - wider)

        return between_levels(levels[0]), between_levels(levels[1])


def patches(position_m: np.ndarray) -> np.ndarray:
    """Each sensor's patch. Centres are chosen one by one, each as far as can be from the others."""
    patch = np.zeros(len(position_m), np.int32)
    gap = np.full(len(position_m), np.inf)
    for number in range(min(PATCHES, len(position_m) // 10 + 1)):
        distance = np.sum((position_m - position_m[np.argmax(gap)]) ** 2, axis=1)
        patch[distance < gap] = number
        gap = np.minimum(gap, distance)
    return patch


def _nearness(position_m: np.ndarray, patch: np.ndarray, width_m: float) -> np.ndarray:
    """A Gaussian in the distance between the centres of each two patches."""
    sensors = np.maximum(np.bincount(patch, minlength=PATCHES), 1)
    centres_m = np.column_stack([np.bincount(patch, x, PATCHES) / sensors for x in position_m.T])
    return np.exp(-0.5 * cdist(centres_m, centres_m, "sqeuclidean") / width_m**2)
