"""A point-like event, and what any model of its light has to answer."""

from abc import abstractmethod
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from lumigrad.geometry.vector import Vec
from lumigrad.likelihoods.loss import Readings
from lumigrad.sensors.response import ArrivalCounts

SIZE = 7
POSITION, T0, LOG_PHOTONS, TURN = slice(0, 3), 3, 4, slice(5, 7)
"""The places in a spot's vector of parameters. The first four are as in `Shared`."""


class Spot(NamedTuple):
    """The centre of the light, in the tank's frame and on the event's clock."""

    position_m: Vec
    t0_ns: Array
    photons: Array
    direction: Vec

    @staticmethod
    def of(vector: Array, axes: Array) -> "Spot":
        """The vector may have a second axis, with a copy for each sensor."""
        first, *across = (Vec.of(axis) for axis in axes)
        direction = first + across[0] * vector[TURN][0] + across[1] * vector[TURN][1]
        photons = jnp.exp(vector[LOG_PHOTONS])
        return Spot(Vec(*vector[POSITION]), vector[T0], photons, direction.unit())


class PointLight(eqx.Module):
    """`emission` is whatever `emission_of` has returned for the particle."""

    @abstractmethod
    def emission_of(self, kind: str, photons: float) -> Any:
        """The rest of what is known of the light of a particle that makes so many photons."""

    @abstractmethod
    def on_every_sensor(self, spot: Spot, emission: Any) -> tuple[Array, Array]:
        """The expected charges, and the `scale` with which `at_hits` agrees with them."""

    @abstractmethod
    def rough_total_pe(self, spot: Spot) -> Array:
        """Their sum, at next to no cost."""

    @abstractmethod
    def at_hits(
        self, spot: Spot, emission: Any, scale: Array, row: Array, readings: Readings
    ) -> ArrivalCounts:
        """With dark noise. The `readings` come without their spheres and their indirect light."""
