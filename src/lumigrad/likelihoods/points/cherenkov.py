"""The light of a short track in a clear tank: the quadrature with one node, and a table of rays."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lumigrad.emission.profile import DELAY_COSINES, SHARES
from lumigrad.emission.track import TrackSource
from lumigrad.geometry.patterns import on_sphere
from lumigrad.geometry.vector import Vec, lookup, single, take
from lumigrad.likelihoods.hypothesis import Shared
from lumigrad.likelihoods.loss import Readings, predicted_light
from lumigrad.likelihoods.model import LightModel
from lumigrad.likelihoods.nodes import Emission
from lumigrad.likelihoods.observed import ns_per_m
from lumigrad.likelihoods.points.cells import trace_cells
from lumigrad.likelihoods.points.spot import PointLight, Spot
from lumigrad.likelihoods.points.yields import Yield, emissions_up_to
from lumigrad.likelihoods.tuning import POINT_ALIGNMENT
from lumigrad.optics.medium import LIGHT_M_PER_NS
from lumigrad.optics.spectrum import floats
from lumigrad.sensors.response import ArrivalCounts
from lumigrad.transport import quadrature
from lumigrad.transport.delays import DelayBins
from lumigrad.transport.quadrature import NS_PER_M, Cones, Nodes, Targets
from lumigrad.transport.tables import Tables

_MOST_MEV = 200.0
_SOURCES = 40
_TYPICAL_MEV = 15.0
_COSINES, _DISTANCES = 8, 6
"""The cells of the indirect light, in the angle from the track and in the distance."""
_BLUR_RAD = 0.06


class Point(NamedTuple):
    """A short track as one node."""

    cones: Cones
    centre_m: Any
    """How far ahead of its start the node is."""


class CherenkovLight(PointLight):
    targets: Targets
    tables: Tables
    size: Array
    """Each sensor's share of the indirect light, where that is even."""
    longest_m: Array
    ns_per_m: Array
    bins: DelayBins
    pattern: Array
    """The indirect charge per photon and unit of `size`, in each cell."""
    times: Array
    """Its `DelayBins.recorded`."""
    indirect_law: Array
    """Its total is a linear function of the direct light's: what is not seen at once scatters."""
    typical_pe: Array
    """Of one photon."""
    particles: "_Particles" = eqx.field(static=True)

    @staticmethod
    def of(model: LightModel, kinds: tuple[str, ...]) -> "CherenkovLight":
        detector, targets = model.detector, jax.device_put(model.targets)
        size = np.asarray(model.targets.efficiency * model.targets.spheres.radius_m**2, float)
        longest_m = 2 * np.linalg.norm(detector.geometry.shape.half_size_m())
        empty = floats(0.0)
        light = CherenkovLight(
            targets=targets,
            tables=model.tables,
            size=floats(size),
            longest_m=floats(longest_m),
            ns_per_m=floats(ns_per_m(detector)),
            bins=DelayBins(model.tracer.step_ns),
            pattern=empty,
            times=empty,
            indirect_law=empty,
            typical_pe=empty,
            particles=_Particles(model, kinds),
        )
        return _with_indirect(light, model)

    def emission_of(self, kind: str, photons: float) -> Point:
        log_photons, points = self.particles.yields[kind].log_photons, self.particles.points[kind]
        return points[np.argmin(np.abs(log_photons - np.log(photons)))]

    def rough_total_pe(self, spot: Spot) -> Array:
        return spot.photons * self.typical_pe

    def on_every_sensor(self, spot: Spot, emission: Point) -> tuple[Array, Array]:
        direct_pe = self.direct_pe(spot, emission)
        cell, _ = self.cells(spot, self.targets)
        shape = self.size * take(self.pattern, cell)
        indirect_pe = self.indirect_law[0] * spot.photons + self.indirect_law[1] * direct_pe.sum()
        scale = jnp.maximum(indirect_pe / shape.sum(), 0.3 * spot.photons)
        return direct_pe + scale * shape, scale / spot.photons

    def direct_pe(self, spot: Spot, emission: Point) -> Array:
        nodes = _node(spot)
        (coupling,) = self._couple(nodes, emission, self.targets)
        cumulative, spheres = emission.cones.cumulative, self.targets.spheres
        return quadrature.node_light(nodes, coupling, cumulative, spheres)[0][0]

    def at_hits(
        self, spot: Spot, emission: Point, scale: Array, row: Array, readings: Readings
    ) -> ArrivalCounts:
        targets, nodes = take(self.targets, row), _node(spot)
        cell, distance_m = self.cells(spot, targets)
        late_ns = readings.time_ns - spot.t0_ns - self.reference_ns(distance_m)
        place = self.bins.place(cell, late_ns)
        charge_pe = scale * take(self.size, row) * take(self.pattern, cell)
        indirect = ArrivalCounts(
            charge_pe, *(charge_pe * lookup(each, place) for each in self.times)
        )
        readings = readings._replace(spheres=targets.spheres, indirect=indirect)
        couplings = self._couple(nodes, emission, targets)
        cumulative = emission.cones.cumulative
        return predicted_light((nodes,), couplings, cumulative, self.tables, readings, Shared())

    def cells(self, spot: Spot, targets: Targets) -> tuple[Array, Array]:
        """Each sensor's cell, and its distance."""
        offset_m = targets.spheres.centre_m - spot.position_m
        distance_m = jnp.sqrt(offset_m.dot(offset_m) + 1e-6)
        cosine = offset_m.dot(spot.direction) / distance_m
        by_angle = jnp.clip((cosine + 1) / 2 * _COSINES, 0, _COSINES - 1).astype(jnp.int32)
        reach = jnp.sqrt(distance_m / self.longest_m) * (_DISTANCES + 2) - 1
        by_distance = jnp.clip(reach, 0, _DISTANCES - 1).astype(jnp.int32)
        return by_angle * _DISTANCES + by_distance, distance_m

    def reference_ns(self, distance_m: Array) -> Array:
        """A little before the direct light arrives."""
        return distance_m * self.ns_per_m - 2.0

    def _couple(self, nodes: Nodes, emission: Point, targets: Targets) -> tuple[Any, ...]:
        """They are held fixed in each step, as a track's are in each stage."""
        fixed = jax.lax.stop_gradient(nodes)
        return quadrature.couple((fixed,), emission.cones, targets, self.tables, _BLUR_RAD)


class _Particles:
    """The tables of each kind of particle, which stay outside compiled code."""

    def __init__(self, model: LightModel, kinds: tuple[str, ...]) -> None:
        self.yields, self.points = {}, {}
        for kind in kinds:
            emissions = emissions_up_to(model.emitters[kind], _MOST_MEV, None)
            columns = [
                (one.log_energy, np.log(one.photons), one.profile.yield_spread) for one in emissions
            ]
            self.yields[kind] = Yield(*np.array(columns, float).T)
            aligned = emissions_up_to(model.emitters[kind], _MOST_MEV, None, fluctuating=True)
            self.points[kind] = jax.device_put(list(map(_merged, emissions, aligned)))

    def __hash__(self) -> int:
        return 0

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Particles)


def _merged(emission: Emission, aligned: Emission) -> Point:
    """A distant sensor sees a slice's place on the track only as a delay that depends on angle."""
    profile = emission.profile
    narrowing_rad = POINT_ALIGNMENT * (aligned.profile.angle_rad - profile.angle_rad)
    profile = profile._replace(angle_rad=profile.angle_rad + narrowing_rad)
    cumulative = np.asarray(_cones_of(profile).cumulative, float)
    centre_m = SHARES @ profile.centre_m
    ahead_m = (profile.centre_m - centre_m)[:, None]
    delay_ns = profile.delay_ns + ahead_m * (1 / LIGHT_M_PER_NS - NS_PER_M * DELAY_COSINES)
    edges = np.clip(np.append(DELAY_COSINES - 0.125, 1), -1, 1)
    columns = np.round((edges + 1) / 2 * (cumulative.shape[1] - 1)).astype(int)
    weights = SHARES[:, None] * (np.diff(cumulative[:, columns]) + 1e-6)
    mean_ns = np.average(delay_ns, 0, weights)
    variance_ns2 = np.average(profile.spread_ns**2 + (delay_ns - mean_ns) ** 2, 0, weights)
    rows = SHARES @ cumulative, np.array(1e-3), mean_ns, np.sqrt(variance_ns2)
    return Point(Cones(*(single(row[None]) for row in rows)), single(centre_m))


_cones_of = jax.jit(Cones.of)


def _node(spot: Spot) -> Nodes:
    node = Nodes(spot.position_m, spot.direction, spot.photons, spot.t0_ns)
    return jax.tree.map(lambda value: jnp.reshape(value, (1, -1)), node)


@eqx.filter_jit
def _seen_from(light: CherenkovLight, spot: Spot, emission: Point) -> tuple[Array, ...]:
    cell, distance_m = light.cells(spot, light.targets)
    return cell, light.reference_ns(distance_m), light.direct_pe(spot, emission).sum()


def _with_indirect(light: CherenkovLight, model: LightModel) -> CherenkovLight:
    """From electrons of a typical energy, all over the tank and in all directions."""
    detector, rng, cells = model.detector, np.random.default_rng(0), _COSINES * _DISTANCES
    shape, size = detector.geometry.shape, np.asarray(light.size, float)
    places_m = shape.half_size_m() * rng.uniform(-1, 1, (20 * _SOURCES, 3))
    places_m = 0.9 * places_m[shape.depth_m(places_m) > 0]
    photons = light.particles.yields["e"].photons(_TYPICAL_MEV)
    emission = light.emission_of("e", photons)
    efficiency = size.sum() / np.sum(np.asarray(model.targets.spheres.radius_m, float) ** 2)

    by_delay, sizes, totals = 0.0, np.zeros(cells), []
    for seed, (place_m, way) in enumerate(zip(places_m, on_sphere(_SOURCES, 1.0), strict=False)):
        spot = Spot(Vec(*single(place_m)), single(0), single(1), Vec(*single(way)))
        cell, reference_ns, direct_pe = map(np.asarray, _seen_from(light, spot, emission))
        source = TrackSource(single(_TYPICAL_MEV), place_m, way, single(0), model.emitters["e"])
        step_ns, tracing = float(light.bins.step_ns), model.tracer.tracing
        traced = trace_cells(detector, source, cell, reference_ns, step_ns, tracing, seed, 1)
        traced = efficiency * traced[:cells] / photons
        by_delay, sizes = by_delay + traced, sizes + np.bincount(cell, size, cells)
        totals.append((direct_pe, traced.sum()))

    # A cell that few sensors have been in is given the mean of all.
    rare = 2e-3 * sizes.sum() / cells
    mean = np.sum(by_delay, 0) / sizes.sum() + 1e-20
    per_size = (by_delay + (rare + 0.01 * sizes[:, None]) * mean) / (1.01 * sizes + rare)[:, None]
    pattern = per_size.sum(1)
    direct_pe, indirect_pe = np.transpose(totals).astype(float)
    response = detector.sensors.response
    new = {
        "pattern": floats(pattern),
        "times": _recorded(light.bins, single(per_size / pattern[:, None]), response),
        "indirect_law": floats(np.polyfit(direct_pe, indirect_pe, 1)[::-1]),
        "typical_pe": floats(np.mean(direct_pe + indirect_pe)),
    }
    return dataclasses.replace(light, **new)


_recorded = jax.jit(DelayBins.recorded)
