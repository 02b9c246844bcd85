"""Predicted light, hits and the sensors' response give a loss. No fit of tracks has another."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from lumigrad.likelihoods import tuning
from lumigrad.likelihoods.hypothesis import Shared
from lumigrad.likelihoods.nodes import photons_of
from lumigrad.likelihoods.observed import Gate
from lumigrad.sensors.channels import Responses
from lumigrad.sensors.response import ArrivalCounts
from lumigrad.transport import quadrature
from lumigrad.transport.quadrature import Coupling, Nodes, Spheres
from lumigrad.transport.tables import Decay, Tables


class Readings(NamedTuple):
    """What is known of each sensor before the direct light is summed."""

    spheres: Spheres
    charge_pe: Any
    time_ns: Any
    indirect: ArrivalCounts
    """Per photon emitted inside the detector."""
    dark: ArrivalCounts


class NodeLights(NamedTuple):
    by_kind: list[tuple[Array, Array]]
    """The `node_light` of the Cherenkov nodes, and then of any scintillation nodes."""
    photons: Array
    """All that they emit."""


def predicted_light(
    nodes: tuple[Nodes, ...],
    couplings: tuple[Coupling, ...],
    cumulative: Array,
    tables: Tables,
    readings: Readings,
    shared: Shared,
) -> ArrivalCounts:
    """Direct light by quadrature, with indirect light and dark noise, at each hit's time."""
    lights = node_lights(nodes, couplings, cumulative, readings.spheres)
    responses = Responses(tables.responses, readings.spheres.type_of)
    return at_sensors(lights, couplings, responses, tables.decay, readings, shared)


def node_lights(
    nodes: tuple[Nodes, ...], couplings: tuple[Coupling, ...], cumulative: Array, spheres: Spheres
) -> NodeLights:
    """The first half of `predicted_light`, which knows nothing of the hits."""
    by_kind = [
        quadrature.node_light(kind, coupling, cumulative, spheres)
        for kind, coupling in zip(nodes, couplings, strict=True)
    ]
    return NodeLights(by_kind, photons_of(nodes))


def at_sensors(
    lights: NodeLights,
    couplings: tuple[Coupling, ...],
    responses: Responses,
    decay: Decay | None,
    readings: Readings,
    shared: Shared,
) -> ArrivalCounts:
    """The second half of `predicted_light`, which knows nothing of where the nodes are."""
    photons = jnp.exp(shared.log_indirect_scale) * lights.photons
    indirect = jax.tree.map(lambda each: photons * each, readings.indirect)
    time_ns = readings.time_ns - shared.time_walk_ns * jnp.log(jnp.maximum(readings.charge_pe, 1))
    direct_pe: Any = sum(charge_pe.sum(0) for charge_pe, _ in lights.by_kind)
    expected_pe = direct_pe + indirect.charge_pe + readings.dark.charge_pe
    jitter = responses.ask(
        lambda one: one.jitter(readings.charge_pe, direct_pe, expected_pe, tuning.CHARGE_EXCESS)
    )
    direct = [
        quadrature.arrivals(light, coupling, responses, decay, time_ns, jitter)
        for light, coupling in zip(lights.by_kind, couplings, strict=True)
    ]
    return total_light(indirect, readings.dark, *direct)


def total_light(*parts: ArrivalCounts) -> ArrivalCounts:
    return jax.tree.map(lambda *each: sum(each), *parts)


class Loss(NamedTuple):
    """The paper's Eq. 19, sensor by sensor. An event's loss is the sum of `charge` and `time`."""

    responses: Responses
    gate: Gate
    excess: Any = tuning.CHARGE_EXCESS
    dispersion: Any = tuning.CHARGE_DISPERSION
    outliers: Any = tuning.OUTLIER_SHARE

    def charge(self, charge_pe: Array, expected_pe: Array) -> Array:
        """The loss of each sensor's charge, or of its having no hit."""
        at_any_time = ArrivalCounts(expected_pe, 0 * expected_pe, expected_pe)
        log_prob = self.responses.ask(lambda one: one.log_prob(charge_pe, at_any_time, self.excess))
        tube, total = self._dispersions()
        return -log_prob.charge * tube / total

    def time(self, charge_pe: Array, light: ArrivalCounts) -> Array:
        """The loss of each hit's time, and 0 with no hit."""
        outliers_per_ns = self.outliers / self.gate.width_ns
        arguments = charge_pe, light, self.excess, outliers_per_ns
        return -self.responses.ask(lambda one: one.log_prob(*arguments)).time

    def each(self, charge_pe: Array, light: ArrivalCounts) -> Array:
        return self.charge(charge_pe, light.charge_pe) + self.time(charge_pe, light)

    @jax.jit
    def charge_terms(self, charge_pe: Array, expected_pe: Array) -> tuple[Array, Array, Array]:
        """`charge`, its slope in the expected charge, and its weight in the Fisher matrix."""
        ones = jnp.ones_like(expected_pe)
        loss, slope = jax.jvp(lambda mean: self.charge(charge_pe, mean), (expected_pe,), (ones,))
        tube, total = self._dispersions()
        variance = expected_pe * (tube + self.excess * expected_pe)
        return loss, slope, tube / (total * variance)

    def _dispersions(self) -> tuple[Array, Array]:
        """A charge's variance over its mean: for Poisson light, and with a track's lumps too."""
        tube = self.responses.ask(lambda one: one.charge_dispersion())
        return tube, tube + self.dispersion - 1
