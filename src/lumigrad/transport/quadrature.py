"""Direct light by quadrature: a few nodes on the track, each seen by every sensor. No rays, so no noise.

Gradients in the nodes are exact. The detector enters through `Sightlines`, and has none here.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lumigrad.emission.profile import ANGLE_LEVELS, Profile
from lumigrad.geometry.vector import Vec, lookup, take
from lumigrad.transport.sightlines import GLOW_TIMES_NS, Passage, Sightlines

_COSINES = np.linspace(-1, 1, 2048)


class Nodes(NamedTuple):
    """Pieces of track in the tank's frame: one row each, with one column or a column per sensor."""

    position_m: Vec
    direction: Vec
    photons: Array
    time_ns: Array


class Cones(NamedTuple):
    """How each node spreads its Cherenkov light, in angle and in time."""

    cumulative: Array
    """The share of the light below each of a row of evenly spaced cosines."""
    length_m: Array
    delay_ns: Array
    spread_ns: Array

    @staticmethod
    def of(profile: Profile) -> "Cones":
        """In NumPy, and so without a gradient in the energy."""
        cosines = np.cos(np.maximum.accumulate(np.asarray(profile.angle_rad, float), axis=1))
        cumulative = np.float32([1 - np.interp(-_COSINES, -row, ANGLE_LEVELS) for row in cosines])
        return Cones(jnp.asarray(cumulative), profile.length_m, profile.delay_ns, profile.spread_ns)


class Targets(NamedTuple):
    """Sensors, one column each."""

    centre: Vec
    facing: Vec
    radius_m: Array
    gain: Array


class Pulses(NamedTuple):
    """What each node gives each sensor."""

    charge_pe: Array
    time_ns: Array
    spread_ns: Array
    """Before the transit-time spread."""


class _View(NamedTuple):
    toward: Vec
    inverse_m: Array
    incidence: Array
    charge_per_intensity: Array
    """Photoelectrons for one photon per steradian."""
    distance_m: Array
    flight_ns: Array


def _view(nodes: Nodes, targets: Targets, sightlines: Sightlines, passage: Passage) -> _View:
    offset = targets.centre - nodes.position_m
    # The floor of half a radius keeps a node that passes through a sensor finite.
    square_m2 = jnp.maximum(offset.dot(offset), targets.radius_m**2 / 4)
    inverse_m = jax.lax.rsqrt(square_m2)
    distance_m, toward = square_m2 * inverse_m, offset * inverse_m
    incidence = -toward.dot(targets.facing)
    path_m = distance_m - targets.radius_m * sightlines.bulge(incidence)
    solid_angle = jnp.pi * (targets.radius_m * inverse_m) ** 2 * jnp.maximum(sightlines.area(incidence), 0)
    charge = targets.gain * solid_angle * jnp.exp(jnp.minimum(passage.log_survival(path_m), 0))
    return _View(toward, inverse_m, incidence, charge, distance_m, path_m * passage.ns_per_m(path_m))


def cherenkov_pulses(
    nodes: Nodes, cones: Cones, targets: Targets, sightlines: Sightlines, blur_rad: Array | float = 0.0
) -> Pulses:
    """The angular density is a difference of its cumulative over a window as wide as the sensor and the node appear.

    So the thin ring does not alias. `blur_rad` widens the window, for a fit that is still far from its answer.
    """
    view = _view(nodes, targets, sightlines, sightlines.cherenkov)
    cosine = view.toward.dot(nodes.direction)
    lift = sightlines.lift(view.incidence) * targets.radius_m * view.inverse_m
    cosine = jnp.clip(cosine + lift * (targets.facing.dot(nodes.direction) + view.incidence * cosine), -1, 1)

    sine2 = 1 - cosine**2
    length_m = cones.length_m[:, None]
    angle2 = (0.75 * targets.radius_m**2 + length_m**2 * sine2 / 4) * view.inverse_m**2 + blur_rad**2
    half_window = jnp.sqrt(angle2 * (sine2 + angle2 / 4) + 1e-6)
    low, high = jnp.maximum(cosine - half_window, -1), jnp.minimum(cosine + half_window, 1)
    share = _by_cosine(cones.cumulative, high) - _by_cosine(cones.cumulative, low)
    intensity = nodes.photons * jnp.maximum(share, 0) / (2 * jnp.pi * (high - low))

    # Along a node, the particle's progress and the shorter way to the sensor cancel on the cone and nowhere else.
    skew_ns = length_m * (3.336 - 4.5 * cosine) / 12**0.5
    dispersion_ns = view.distance_m * sightlines.cherenkov.dispersion_ns_per_m
    spread2 = _by_cosine(cones.spread_ns, cosine) ** 2 + skew_ns**2 + dispersion_ns**2 + targets.radius_m**2
    time_ns = nodes.time_ns + _by_cosine(cones.delay_ns, cosine) + view.flight_ns
    return Pulses(intensity * view.charge_per_intensity, time_ns, jnp.sqrt(spread2))


def scintillation_pulses(nodes: Nodes, targets: Targets, sightlines: Sightlines) -> Pulses:
    assert sightlines.scintillation is not None
    view = _view(nodes, targets, sightlines, sightlines.scintillation)
    return Pulses(
        nodes.photons / (4 * jnp.pi) * view.charge_per_intensity, nodes.time_ns + view.flight_ns, jnp.zeros(())
    )


def cherenkov_arrivals(pulses: Pulses, time_ns: Array, transit_spread_ns: Array) -> tuple[Array, Array]:
    """Each sensor's expected charge before its given time, and per nanosecond at that time."""
    sharpness = jax.lax.rsqrt(2 * (pulses.spread_ns**2 + transit_spread_ns**2))
    z = (time_ns - pulses.time_ns) * sharpness
    earlier = pulses.charge_pe * (1 + jax.lax.erf(z)) / 2
    rate = pulses.charge_pe * jnp.exp(-jnp.minimum(z * z, 30)) * sharpness / jnp.pi**0.5
    return earlier.sum(0), rate.sum(0)


def scintillation_arrivals(pulses: Pulses, time_ns: Array, sightlines: Sightlines) -> tuple[Array, Array]:
    """As `cherenkov_arrivals`."""
    assert sightlines.glow_cumulative is not None and sightlines.glow_density is not None
    place = (time_ns - pulses.time_ns - float(GLOW_TIMES_NS[0])) / float(GLOW_TIMES_NS[1] - GLOW_TIMES_NS[0])
    earlier, rate = lookup(sightlines.glow_cumulative, place), lookup(sightlines.glow_density, place)
    return (pulses.charge_pe * earlier).sum(0), (pulses.charge_pe * rate).sum(0)


def _by_cosine(tables: Array, cosine: Array) -> Array:
    """Interpolate each node's row of `tables`, which runs over evenly spaced cosines from -1 to 1."""
    rows, columns = tables.shape
    place = (cosine + 1) * ((columns - 1) / 2)
    column = jnp.clip(place.astype(jnp.int32), 0, columns - 2)
    first = column + columns * jnp.arange(rows, dtype=jnp.int32)[:, None]
    low, high = take(tables.ravel(), first), take(tables.ravel(), first + 1)
    return low + (place - column) * (high - low)
