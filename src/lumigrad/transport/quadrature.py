"""Direct light by quadrature: a few nodes on the track, each seen by every sensor.

No rays, so no noise.

Gradients in the nodes are exact. The detector enters through `Sightlines`, and has none here.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from lumigrad.emission.profile import ANGLE_LEVELS, Profile
from lumigrad.geometry.vector import Vec, lookup, single, take
from lumigrad.optics.medium import LIGHT_M_PER_NS
from lumigrad.transport.sightlines import GLOW_TIMES_NS, Passage, Sightlines
from lumigrad.transport.visibility import NEAREST, along_rows

_COSINES = np.linspace(-1, 1, 1024)
_NS_PER_M = 4.5
"""About the slowness of light in water or ice. `Coupling.lag_ns` makes up the difference."""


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
        cumulative = single([1 - np.interp(-_COSINES, -row, ANGLE_LEVELS) for row in cosines])
        return Cones(
            cumulative,
            profile.length_m,
            profile.delay_ns,
            profile.spread_ns,
        )


class Targets(NamedTuple):
    """Sensors, one column each."""

    centre: Vec
    facing: Vec
    grain: Vec
    """See `Visibility`."""
    radius_m: Array
    gain: Array


class Coupling(NamedTuple):
    """What changes only slowly as a node moves, for each node and sensor.

    A fit holds it fixed for a few steps, which spares it most of the arithmetic and leaves its
    answer unbiased.
    """

    strength_m2: Array
    """Photoelectrons at one metre, for each photon within the window (for scintillation, for each
    photon).
    """
    lag_ns: Array
    """All of the arrival time but the flight to the sensor's centre at `_NS_PER_M`."""
    window: tuple[Array, Array] | None = None
    """Its two ends, as cosines beyond that of the sensor's centre."""
    sharpness_per_ns: Array | None = None
    """1 / (sqrt(2) sigma) of the recorded time."""


class Pulses(NamedTuple):
    """What each node gives each sensor."""

    charge_pe: Array
    time_ns: Array


def _reach(nodes: Nodes, centre: Vec, radius_m: Array) -> tuple[Vec, Array, Array]:
    """The offset of each sensor, its distance, and the inverse.

    A node within a sensor stays finite.
    """
    offset = centre - nodes.position_m
    square_m2 = offset.dot(offset) + radius_m**2 / 16
    inverse_m = jax.lax.rsqrt(square_m2)
    return offset, square_m2 * inverse_m, inverse_m


def _coupling(
    targets: Targets, sightlines: Sightlines, passage: Passage, offset: Vec, inverse_m: Array
) -> Coupling:
    distance_m, toward = 1 / inverse_m, offset * inverse_m
    incidence = -toward.dot(targets.facing)
    path_m = distance_m - targets.radius_m * sightlines.bulge(incidence)
    visible = (
        sightlines.area(incidence)
        + sightlines.nearness(incidence) * jnp.minimum(targets.radius_m * inverse_m, NEAREST)
        + sightlines.rows(incidence) * along_rows(toward, incidence, targets.grain)
    )
    area_m2 = jnp.pi * targets.radius_m**2 * jnp.maximum(visible, 0)
    survival = jnp.exp(jnp.minimum(passage.log_survival(path_m), 0))
    return Coupling(
        targets.gain * area_m2 * survival / (4 * jnp.pi),
        path_m * passage.ns_per_m(path_m) - distance_m * _NS_PER_M,
    )


def scintillation_coupling(nodes: Nodes, targets: Targets, sightlines: Sightlines) -> Coupling:
    assert sightlines.scintillation is not None
    offset, _, inverse_m = _reach(nodes, targets.centre, targets.radius_m)
    return _coupling(targets, sightlines, sightlines.scintillation, offset, inverse_m)


def cherenkov_coupling(
    nodes: Nodes,
    cones: Cones,
    targets: Targets,
    sightlines: Sightlines,
    spread_ns: ArrayLike,
    blur_rad: ArrayLike = 0.0,
) -> Coupling:
    """The angular density is averaged over a window as wide as the sensor and the node appear.

    So the thin ring does not alias. `blur_rad` widens the window, for a fit that is still far from
    its answer. `spread_ns` is the transit-time spread.
    """
    offset, distance_m, inverse_m = _reach(nodes, targets.centre, targets.radius_m)
    incidence, cosine = (
        -offset.dot(targets.facing) * inverse_m,
        offset.dot(nodes.direction) * inverse_m,
    )
    plain = _coupling(targets, sightlines, sightlines.cherenkov, offset, inverse_m)
    lift = sightlines.lift(incidence) * targets.radius_m * inverse_m
    middle = jnp.clip(
        cosine + lift * (targets.facing.dot(nodes.direction) + incidence * cosine), -1, 1
    )

    sine2, length_m = 1 - middle**2, cones.length_m[:, None]
    angle2 = (0.75 * targets.radius_m**2 + length_m**2 * sine2 / 4) * inverse_m**2 + jnp.square(
        blur_rad
    )
    half_window = jnp.sqrt(angle2 * (sine2 + angle2 / 4) + 1e-6)
    low, high = jnp.maximum(middle - half_window, -1), jnp.minimum(middle + half_window, 1)

    # Along a node, the particle's progress and the shorter way to the sensor cancel on the cone and
    # nowhere else.
    skew_ns = length_m * (1 / LIGHT_M_PER_NS - _NS_PER_M * middle) / 12**0.5
    dispersion_ns = distance_m * sightlines.cherenkov.dispersion_ns_per_m
    curvature_ns = targets.radius_m * _NS_PER_M / 18**0.5
    variance = (
        _by_cosine(cones.spread_ns, middle) ** 2 + skew_ns**2 + dispersion_ns**2 + curvature_ns**2
    )
    return Coupling(
        strength_m2=plain.strength_m2 * 2 / (high - low),
        lag_ns=plain.lag_ns + _by_cosine(cones.delay_ns, middle),
        window=(low - cosine, high - cosine),
        sharpness_per_ns=jax.lax.rsqrt(2 * (variance + jnp.square(spread_ns))),
    )


def pulses(
    nodes: Nodes, coupling: Coupling, cumulative: Array, centre: Vec, radius_m: Array
) -> Pulses:
    """`cumulative` is that of the `Cones`. Scintillation, which has no window, does not read it."""
    offset, distance_m, inverse_m = _reach(nodes, centre, radius_m)
    photons = nodes.photons
    if coupling.window is not None:
        cosine = offset.dot(nodes.direction) * inverse_m
        below, within = (_by_cosine(cumulative, cosine + end) for end in coupling.window)
        photons = photons * jnp.where(within > below, within - below, 0.0)
    return Pulses(
        photons * coupling.strength_m2 * inverse_m**2,
        nodes.time_ns + coupling.lag_ns + distance_m * _NS_PER_M,
    )


@jax.jit
def first_light_ns(nodes: Nodes, targets: Targets, sightlines: Sightlines) -> Array:
    """When light could first reach the front of each sensor.

    Every third node is enough for that.
    """
    columns = jax.tree.map(lambda column: column[::3, None], nodes)
    path_m = _reach(columns, targets.centre, targets.radius_m)[1] - targets.radius_m * (2 / 3)
    return jnp.min(columns.time_ns + path_m * sightlines.cherenkov.ns_per_m(path_m), axis=0)


def arrivals(
    light: Pulses, coupling: Coupling, time_ns: Array, sightlines: Sightlines
) -> tuple[Array, Array]:
    """Each sensor's expected charge before its given time, and per nanosecond at that time."""
    wait_ns = time_ns - light.time_ns
    if coupling.sharpness_per_ns is not None:
        z = wait_ns * coupling.sharpness_per_ns
        earlier, rate = (
            (1 + jax.lax.erf(z)) / 2,
            jnp.exp(-z * z) * coupling.sharpness_per_ns / jnp.pi**0.5,
        )
    else:
        assert sightlines.glow_cumulative is not None and sightlines.glow_density is not None
        place = (wait_ns - float(GLOW_TIMES_NS[0])) / float(GLOW_TIMES_NS[1] - GLOW_TIMES_NS[0])
        earlier, rate = (
            lookup(sightlines.glow_cumulative, place),
            lookup(sightlines.glow_density, place),
        )
    return (light.charge_pe * earlier).sum(0), (light.charge_pe * rate).sum(0)


def _by_cosine(tables: Array, cosine: Array) -> Array:
    """Interpolate each node's row of `tables`, which runs over evenly spaced cosines from -1 to 1."""
    rows, columns = tables.shape
    place = (cosine + 1) * ((columns - 1) / 2)
    column = jnp.clip(place.astype(jnp.int32), 0, columns - 2)
    first = column + columns * jnp.arange(rows, dtype=jnp.int32)[:, None]
    low, high = take(tables.ravel(), first), take(tables.ravel(), first + 1)
    return low + (place - column) * (high - low)
