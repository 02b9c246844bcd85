"""One event whose tracks are known, and what its charges and first arrivals say of the detector's
settings.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lumigrad.detector.model import Detector
from lumigrad.detector.parameters import SCINTILLATION, Coordinates
from lumigrad.detector.readout import Readout
from lumigrad.emission.track import TrackSource
from lumigrad.errors import InputError
from lumigrad.geometry.vector import single
from lumigrad.inference.losses import first_arrival, poisson
from lumigrad.optics.medium import LIGHT_M_PER_NS
from lumigrad.particles import Particle
from lumigrad.sensors.hits import Hits
from lumigrad.sensors.response import ArrivalCounts
from lumigrad.transport.expected import Tracing, trace
from lumigrad.transport.tallies import FirstArrival

TIMES = tuple(name for name, row in SCINTILLATION.items() if row.unit == "ns")
_EARLY_NS, _AFTERGLOW_NS = 30.0, 200.0
_OUTLIERS = 0.02


class Evidence(NamedTuple):
    """In the `Coordinates` of the free parameters."""

    loss: float
    gradient: np.ndarray
    curvature: np.ndarray
    variance: np.ndarray
    """Of the gradient, from counting alone. It is the curvature where rays are plentiful."""


@dataclass(frozen=True, eq=False)
class KnownEvent:
    """In the tank's frame, on a clock that starts with the first particle.

    Arrays have one entry per sensor.
    """

    sources: tuple[TrackSource, ...]
    charge_pe: np.ndarray
    time_ns: np.ndarray
    usable: np.ndarray
    closes_ns: float

    @staticmethod
    def of(detector: Detector, hits: Hits, particles: Sequence[Particle]) -> "KnownEvent":
        """Only the hits count that come while the tracks' light can."""
        numbers = [(one.t0_ns, *one.position_m, *one.direction) for one in particles]
        if (
            not numbers
            or not np.isfinite(numbers).all()
            or not all(any(one.direction) for one in particles)
        ):
            raise InputError(
                "its tracks are not known; give at least one particle, with a vertex, direction and t0"
            )
        origin_ns, frame, sources = min(one.t0_ns for one in particles), detector.frame, []
        for one in particles:
            position_m, direction = (
                frame.point_to_tank(one.position_m),
                frame.direction_to_tank(one.direction),
            )
            moved = replace(
                one,
                position_m=tuple(position_m),
                direction=tuple(direction),
                t0_ns=one.t0_ns - origin_ns,
            )
            sources.append(TrackSource.of(moved, detector.medium))

        crossing_m = 2 * np.linalg.norm(detector.geometry.shape.half_size_m())
        crossing_ns = (
            crossing_m * np.median(np.asarray(detector.medium.group_index)) / LIGHT_M_PER_NS
        )
        closes_ns = float(
            max(one.t0_ns for one in particles) - origin_ns + 2 * crossing_ns + _AFTERGLOW_NS
        )
        charge_pe, time_ns, usable = Readout.of(hits, detector).gated(
            origin_ns, (-_EARLY_NS, closes_ns)
        )
        if not charge_pe.any():
            raise InputError(
                f"no hit comes within {closes_ns:.0f} ns of its tracks; give t0 on the clock of the hits"
            )
        # The tally of first arrivals takes the offsets off itself, so that it can be differentiated
        # in them.
        time_ns += np.asarray(detector.sensors.time_offset_ns)
        return KnownEvent(tuple(sources), single(charge_pe), single(time_ns), usable, closes_ns)

    def evidence(
        self,
        detector: Detector,
        names: tuple[str, ...],
        point: np.ndarray,
        key: Array,
        tracing: Tracing,
    ) -> Evidence:
        """From two independent traces: one's residuals meet the other's Jacobian, so ray noise adds
        no bias.
        """
        keys = jax.random.split(key, (2, len(self.sources)))
        traces = [
            [
                _trace(np.float32(point), detector, source, self.time_ns, own, names, tracing)
                for source, own in zip(self.sources, row, strict=True)
            ]
            for row in keys
        ]
        (light, slopes), (other, other_slopes) = (
            jax.tree.map(lambda *parts: np.sum(parts, 0, dtype=float), *jax.device_get(row))
            for row in traces
        )
        dark_pe = float(detector.sensors.dark_rate_hz) * 1e-9 * (self.closes_ns + _EARLY_NS)
        grain_pe = light.charge_pe.sum() / tracing.rays + 1e-9
        expected_pe = np.array([light.charge_pe, other.charge_pe]) + dark_pe
        jacobian = np.array([slopes.charge_pe, other_slopes.charge_pe])
        share = self.usable / (1 + float(detector.sensors.charge_spread) ** 2)
        levers = jacobian * (share / (expected_pe + grain_pe))[..., None] / 2
        crossed, lever = np.einsum("tsi,tsj->ij", levers, jacobian[::-1]), levers.sum(0)
        # Ray noise raises the loss, through the logarithm. The gap between the traces says by how
        # much.
        mean_pe = np.maximum(expected_pe.mean(0), grain_pe)
        raised = self.charge_pe * ((expected_pe[0] - expected_pe[1]) / mean_pe) ** 2 / 8
        charges = Evidence(
            float(
                share @ (np.asarray(poisson(mean_pe, jnp.asarray(self.charge_pe)).loss) - raised)
            ),
            np.einsum("tsi,ts->i", levers, expected_pe[::-1] - self.charge_pe),
            (crossed + crossed.T) / 2,
            lever.T
            * (expected_pe.mean(0) * (1 + float(detector.sensors.charge_spread) ** 2))
            @ lever,
        )
        if not set(names) & set(TIMES):
            return charges

        both = jax.tree.map(single, [(light, slopes), (other, other_slopes)])
        mean = jax.tree.map(lambda a, b: (a + b) / 2, *both)
        waited_ns = self.time_ns - np.asarray(detector.sensors.time_offset_ns) + _EARLY_NS
        flat = np.float32(dark_pe + 0.01 * grain_pe), np.float32(self.closes_ns + _EARLY_NS)
        evaluated = [_time_loss(*one, self.charge_pe, waited_ns, *flat) for one in (mean, *both)]
        losses, scores = (np.array(part, float) for part in zip(*evaluated, strict=True))
        # Times must not compete with charges: they speak only of the settings that delay the light.
        each = scores * np.isin(names, TIMES)
        # Ray noise biases a logarithm, and twice as much in one trace as in the mean of two: a
        # jackknife removes it.
        fisher, jackknife = each[0].T @ each[0], np.array([2, -0.5, -0.5])
        times = Evidence(float(jackknife @ losses), jackknife @ each.sum(1), fisher, fisher)
        return jax.tree.map(np.add, charges, times)


@partial(jax.jit, static_argnames=("names", "tracing"))
def _trace(
    point: Array,
    detector: Detector,
    source: TrackSource,
    time_ns: Array,
    key: Array,
    names: tuple[str, ...],
    tracing: Tracing,
) -> tuple[Any, Any]:
    """The expected light and its Jacobian. Arrivals are left out unless a time is free."""

    def light(point: Array) -> tuple[Any, Any]:
        varied = Coordinates(detector, names).detector_at(point)
        if set(names) & set(TIMES):
            counts = trace(varied, source, key, tracing, FirstArrival(time_ns)).tally
        else:
            counts = ArrivalCounts(
                trace(varied, source, key, tracing).tally, jnp.zeros(()), jnp.zeros(())
            )
        return counts, counts

    return jax.jacfwd(light, has_aux=True)(point)[::-1]


@jax.jit
def _time_loss(
    light: ArrivalCounts,
    slopes: ArrivalCounts,
    charge_pe: Array,
    waited_ns: Array,
    flat_pe: Array,
    gate_ns: Array,
) -> tuple[Array, Array]:
    """The loss of all first arrivals, and each one's gradient.

    `flat_pe` is spread evenly over the gate.
    """

    def losses(light: ArrivalCounts) -> Array:
        whole_pe = light.charge_pe + flat_pe
        later = 1 - (light.earlier_pe + flat_pe * waited_ns / gate_ns) / whole_pe
        density = (light.rate_per_ns + flat_pe / gate_ns) / whole_pe
        return jnp.where(
            charge_pe > 0, first_arrival(charge_pe, later, density, _OUTLIERS / gate_ns), 0.0
        )

    each, along = jax.linearize(losses, light)
    return each.sum(), jax.vmap(along, -1, -1)(slopes)
