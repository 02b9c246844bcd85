"""From a track's parameters to the nodes of the quadrature."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lumigrad.emission.profile import ANGLE_LEVELS, EDGES, SHARES, TILT_MODES, Profile
from lumigrad.emission.scintillation import scintillation_photons
from lumigrad.emission.tables import Emitter
from lumigrad.geometry.shapes import Shape
from lumigrad.geometry.vector import Vec, stored, take
from lumigrad.likelihoods.hypothesis import (
    OWN_PLACES,
    SHARED_PLACES,
    SHARED_SIZE,
    Own,
    Shared,
    heading,
    named,
)
from lumigrad.likelihoods.tuning import sharpened
from lumigrad.optics.medium import LIGHT_M_PER_NS, Scintillator
from lumigrad.programs import minor_program
from lumigrad.transport.quadrature import Cones, Nodes

_SPARE = 1.5
"""Nodes cover this many times the way to the wall, so that the track can still move."""


class Emission(NamedTuple):
    """A track's light at one energy. Near that, its yield and its length follow power laws."""

    log_energy: Array
    profile: Profile
    cones: Cones
    cherenkov_power: Array
    length_power: Array
    cone_power: Array
    """That of the cosine of the cone at the track's start."""
    scintillation: Array | None
    """Photons in each slice of the deposit."""
    conversion_m: Array
    """The mean distance at which a gamma converts."""
    covered: Array
    """The share of the light that the slices hold: see `up_to_wall`."""

    @property
    def yield_power(self) -> Any:
        """The power of the energy with which most of the light grows."""
        return self.cherenkov_power if self.scintillation is None else 1.0

    @property
    def photons(self) -> Array:
        """All that the track makes, inside the detector or not."""
        return self.profile.photons + (
            0 if self.scintillation is None else self.scintillation.sum()
        )


class TrackNodes(NamedTuple):
    """A track's nodes as one array, which passes between programs faster than many."""

    numbers: Any
    """(kinds, 8, slices): the fields of its Cherenkov `Nodes`, and of any scintillation's."""
    slopes: Array
    """(numbers.size, parameters) derivatives in the shared parameters and the track's own."""

    @property
    def nodes(self) -> tuple[Nodes, ...]:
        return tuple(Nodes(Vec(*kind[:3]), Vec(*kind[3:6]), *kind[6:]) for kind in self.numbers)

    def photons(self) -> np.ndarray:
        """Of each kind, inside the detector."""
        on_host = self._replace(numbers=np.asarray(self.numbers, float))
        return np.array([kind.photons.sum() for kind in on_host.nodes])


@minor_program
def emission_at(
    emitter: Emitter, log_energy: Array, fluctuating: Any, scintillator: Scintillator | None
) -> Emission:
    """Of the average track, or of one that is `fluctuating`, with its modes."""

    def profile_at(log_energy: Array) -> Profile:
        energy_mev = jnp.exp(log_energy)
        both = emitter.fluctuating(energy_mev), emitter.average(energy_mev)
        return jax.tree.map(lambda yes, no: jnp.where(fluctuating, yes, no), *both)

    profile, slope = jax.jvp(profile_at, (log_energy,), (jnp.ones_like(log_energy),))
    middle = len(ANGLE_LEVELS) // 2
    cone_power = -jnp.tan(profile.angle_rad[:4, middle]) * slope.angle_rad[:4, middle]
    return Emission(
        log_energy=log_energy,
        profile=profile,
        cones=Cones.of(sharpened(profile)),
        cherenkov_power=slope.photons / profile.photons,
        length_power=slope.centre_m.sum() / profile.centre_m.sum(),
        cone_power=jnp.clip(cone_power.mean(), -0.5, 0),
        scintillation=scintillation_photons(profile, scintillator) if scintillator else None,
        conversion_m=emitter.conversion_m(jnp.exp(log_energy)),
        covered=jnp.ones((), float),
    )


@minor_program
def up_to_wall(emission: Emission, start_m: Array, direction: Array, shape: Shape) -> Emission:
    """With all slices on the part of a track that is inside the detector, and a little beyond.

    A muon that leaves after a tenth of its range would otherwise have three nodes for its whole
    ring. The slices of a contained track stay as they are.
    """
    profile = emission.profile
    reach_m = _SPARE * shape.span(Vec.of(start_m), Vec.of(direction).unit())[1] + 0.5
    covered = jnp.interp(reach_m, profile.centre_m, EDGES[1:])
    middles = covered * (EDGES[:-1] + SHARES / 2)
    parent = jnp.sum(middles[:, None] > EDGES[None, 1:-1], axis=1)
    parent_start, parent_share = jnp.stack([EDGES[:-1], SHARES])[:, parent]
    place = (middles - parent_start) / parent_share - 0.5
    part = covered * SHARES / parent_share

    centre_m = profile.centre_m[parent] + place * profile.length_m[parent]
    deposit_length_m = profile.deposit_length_m[parent]
    profile = profile._replace(
        centre_m=centre_m,
        length_m=part * profile.length_m[parent],
        tilt_modes=profile.tilt_modes[:, parent],
        offset_modes=profile.offset_modes[:, parent],
        shift_modes=profile.shift_modes[:, parent] * (centre_m / profile.centre_m[parent])[None],
        deposit_centre_m=profile.deposit_centre_m[parent] + place * deposit_length_m,
        deposit_length_m=part * deposit_length_m,
        deposit_delay_ns=profile.deposit_delay_ns[parent],
    )
    scintillation = jax.tree.map(lambda photons: part * photons[parent], emission.scintillation)
    cones = take(emission.cones, parent)._replace(length_m=profile.length_m)
    return emission._replace(
        profile=profile, cones=cones, scintillation=scintillation, covered=covered
    )


def track_nodes(
    shared: Shared, own: Own, axes: Array, emission: Emission, shape: Shape
) -> tuple[Nodes, ...]:
    """One node for each slice of the Cherenkov light, and then for each of any scintillation."""
    profile = emission.profile
    log_ratio = own.log_energy - emission.log_energy
    axis = Vec.of(heading(axes, own.turn))

    def across(amounts: Array) -> Vec:
        offset = Vec.of(axes[1]) * amounts[0] + Vec.of(axes[2]) * amounts[1]
        return offset - axis * offset.dot(axis)

    def summed(coefficients: Array, modes: Array) -> Array:
        return jnp.matmul(coefficients, modes, precision="highest")

    tilts = own.tilts.reshape(2, TILT_MODES)
    tilt = across(summed(tilts, profile.tilt_modes))
    offset_m = across(summed(tilts, profile.offset_modes))
    # Shifts act on the logarithm: a shower can run far ahead of its mean, but not behind its start.
    log_shift = summed(own.shifts, profile.shift_modes) / profile.centre_m
    stretch = jnp.exp(log_ratio * emission.length_power + log_shift)
    # Only its cone tells the energy of a track that stops early. The cones stay as they are, so a
    # wider one is had by lengthening the direction, and with it every cosine.
    opening = jnp.exp(jnp.where(own.stops_m > 0, -log_ratio * emission.cone_power, 0))
    kink_rad = jnp.sqrt(jnp.sum(own.kink_turn**2) + 1e-12)
    bend = axis * (jnp.cos(kink_rad) - 1) + across(own.kink_turn) * (jnp.sin(kink_rad) / kink_rad)

    def nodes(centre_m: Array, length_m: Array, photons: Array, delay_ns: Any) -> Nodes:
        length_m = length_m + 1e-6
        distance_m = centre_m * stretch + own.conversion_m
        past_kink_m = distance_m - own.kink_at_m
        straight_m = Vec.of(shared.vertex_m) + axis * distance_m + offset_m
        position_m = straight_m + bend * jnp.maximum(past_kink_m, 0)
        direction = (axis + tilt + bend * jnp.clip(past_kink_m / length_m + 0.5, 0, 1)).unit()

        # Only the part of a node that is inside and before any stop shines, from its middle.
        enters_m, leaves_m = shape.span(position_m, direction)
        stops_m = jnp.where(own.stops_m > 0, own.stops_m - distance_m, length_m)
        ends_m = enters_m, jnp.minimum(leaves_m, stops_m)
        enters_m, leaves_m = (jnp.clip(end, -length_m / 2, length_m / 2) for end in ends_m)
        middle_m = (enters_m + leaves_m) / 2
        return Nodes(
            position_m=position_m + direction * middle_m,
            direction=direction * opening,
            photons=photons * jnp.maximum(leaves_m - enters_m, 0) / length_m,
            time_ns=shared.t0_ns + (distance_m + middle_m) / LIGHT_M_PER_NS + delay_ns,
        )

    photons = emission.covered * profile.photons * jnp.exp(log_ratio * emission.cherenkov_power)
    cherenkov = nodes(profile.centre_m, profile.length_m, photons * SHARES, 0.0)
    if emission.scintillation is None:
        return (cherenkov,)
    return cherenkov, nodes(
        centre_m=profile.deposit_centre_m,
        length_m=profile.deposit_length_m,
        photons=emission.scintillation * jnp.exp(log_ratio),
        delay_ns=profile.deposit_delay_ns,
    )


@minor_program
def nodes_and_slopes(vector: Array, axes: Array, emission: Emission, shape: Shape) -> TrackNodes:
    """From the vector of the shared parameters and one track's own."""

    def numbers_at(vector: Array) -> tuple[Array, Array]:
        own = named(OWN_PLACES, vector[SHARED_SIZE:])
        nodes = track_nodes(named(SHARED_PLACES, vector), own, axes, emission, shape)
        numbers = jnp.array([jax.tree.leaves(kind) for kind in stored(nodes)])
        return numbers.ravel(), numbers

    slopes, numbers = jax.jacfwd(numbers_at, has_aux=True)(vector)
    return TrackNodes(numbers, slopes)


def photons_of(nodes: Iterable[Nodes]) -> Any:
    """All that some nodes emit inside the detector."""
    return sum(kind.photons.sum(0) for kind in nodes)


def joined(parts: list[Any]) -> Any:
    """The nodes, cones or couplings of several tracks, as those of one."""
    return jax.tree.map(lambda *rows: jnp.concatenate(rows), *parts)


def as_columns(nodes: tuple[Nodes, ...]) -> tuple[Nodes, ...]:
    """With a second axis, along which they meet the sensors."""
    return jax.tree.map(lambda values: values[:, None], nodes)
