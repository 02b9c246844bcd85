"""Direct light by quadrature: a few nodes on the track, each seen by every sensor.

There are no rays, so no noise. Gradients are exact in the nodes and, through `Tables`, in the
detector. Arrays have one row for each node and one column for each sensor.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from lumigrad.detector.model import Detector
from lumigrad.emission.profile import ANGLE_LEVELS, Profile
from lumigrad.geometry.vector import Vec, stored, take
from lumigrad.optics.medium import LIGHT_M_PER_NS, Medium, Segment
from lumigrad.sensors.channels import Responses
from lumigrad.sensors.response import ArrivalCounts, Jitter
from lumigrad.transport.tables import Decay, Reception, Tables, Transmission
from lumigrad.transport.visibility import NEAREST, Shadowing, Visibility

NS_PER_M = 4.5
"""About the slowness of light in water or ice. `Coupling.lag_ns` makes up the difference."""
_COSINES = np.linspace(-1, 1, 1024)


class Nodes(NamedTuple):
    """Pieces of track, in the tank's frame."""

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
        within = jax.vmap(_within)(jnp.cos(profile.angle_rad))
        return Cones(1 - within, profile.length_m, profile.delay_ns, profile.spread_ns)


def _within(quantiles: Array) -> Array:
    """The share of the light above each of `_COSINES`, from the cosines of its `ANGLE_LEVELS`.

    This is `interp`. As the cosines are even, counting the quantiles above each replaces a search.
    """
    quantiles = stored(quantiles)
    cell = jnp.ceil((quantiles + 1) * ((len(_COSINES) - 1) / 2)).astype(jnp.int32)
    counts = jnp.zeros(len(_COSINES), jnp.int32).at[cell].add(1)
    level = stored(jnp.clip(len(quantiles) - jnp.cumsum(counts), 1, len(quantiles) - 1))
    ends = quantiles[:-1], quantiles[1:], *jnp.stack([ANGLE_LEVELS[:-1], ANGLE_LEVELS[1:]])
    upper, lower, before, after = stored(take(ends, level - 1))
    part = (upper - _COSINES) / jnp.maximum(upper - lower, 1e-7)
    return before + jnp.clip(part, 0, 1) * (after - before)


class Spheres(NamedTuple):
    """The bounds of some sensors, and what kind each is. The last two are None if all are alike."""

    centre_m: Vec
    radius_m: Any
    group: Any = None
    """See `Visibility`."""
    type_of: Any = None


class Targets(NamedTuple):
    """The sensors on which light is summed."""

    spheres: Spheres
    facing: Vec
    shadowing: Shadowing
    efficiency: Any

    @staticmethod
    def of(detector: Detector, seen: Visibility) -> "Targets":
        geometry, sensors = detector.geometry, detector.sensors
        return Targets(
            spheres=Spheres(*geometry.bounds(), seen.group, sensors.type_of),
            facing=geometry.facing,
            shadowing=seen.shadowing,
            efficiency=sensors.live_efficiency(),
        )


class Coupling(NamedTuple):
    """What changes only slowly as a node moves.

    A fit holds it fixed for a few steps, which spares it most of the arithmetic and leaves its
    answer unbiased.
    """

    strength_m2: Array
    """Photoelectrons at one metre, per photon within the window, if there is one."""
    lag_ns: Array
    """All of the arrival time but the flight to the sensor's centre at `NS_PER_M`."""
    window: tuple[Array, Array] | None = None
    """Its two ends, as cosines beyond that of the sensor's centre. Scintillation has none."""
    variance_ns2: Array | None = None
    """Of the arrival time of Cherenkov light."""


def couple(
    nodes: tuple[Nodes, ...],
    cones: Cones,
    targets: Targets,
    tables: Tables,
    blur_rad: ArrayLike = 0.0,
    blur_ns: ArrayLike = 0.0,
) -> tuple[Coupling, ...]:
    """The couplings of the Cherenkov nodes, and then of any scintillation nodes.

    The blurs widen the Cherenkov light, for a fit that is still far from its answer.
    """
    medium, reception = tables.medium, tables.reception(targets.spheres.group)
    cherenkov = _cherenkov_coupling(nodes[0], cones, targets, medium, reception, blur_rad, blur_ns)
    if (scintillation := reception.scintillation) is None:
        return (cherenkov,)
    return cherenkov, _isotropic_coupling(nodes[1], targets, medium, reception, scintillation)


def node_light(
    nodes: Nodes, coupling: Coupling, cumulative: Array, spheres: Spheres
) -> tuple[Array, Array]:
    """The charge that each node gives each sensor, and its time. `cumulative` is the `Cones`'."""
    offset_m, distance_m, inverse_m = _separation(nodes, spheres)
    photons = nodes.photons
    if coupling.window is not None:
        cosine = stored(offset_m.dot(nodes.direction)) * inverse_m
        photons = photons * _share_within(cumulative, coupling.window, cosine)
    charge_pe = photons * coupling.strength_m2 * inverse_m**2
    return stored(charge_pe), nodes.time_ns + coupling.lag_ns + distance_m * NS_PER_M


def arrivals(
    light: tuple[Array, Array],
    coupling: Coupling,
    responses: Responses,
    decay: Decay | None,
    time_ns: Array,
    jitter: Jitter | None = None,
) -> ArrivalCounts:
    """The `node_light` of all nodes, at one time for each sensor: the paper's Eqs. 14 and 15."""
    charge_pe, arrival_ns = light
    wait_ns = stored(time_ns - arrival_ns)
    if (variance_ns2 := coupling.variance_ns2) is not None:
        earlier, density = responses.ask(lambda one: one.transit(wait_ns, variance_ns2, jitter))
    else:
        assert decay is not None
        earlier, density = decay(wait_ns)
    earlier_pe, rate_per_ns = stored((charge_pe * earlier, charge_pe * density))
    return ArrivalCounts(charge_pe.sum(0), earlier_pe.sum(0), rate_per_ns.sum(0))


def first_light_ns(nodes: Nodes, spheres: Spheres, tables: Tables) -> Array:
    """When light could first reach the front of each sensor. Every third node is enough."""
    columns = jax.tree.map(lambda column: column[::3, None], nodes)
    offset_m, distance_m, inverse_m = _separation(columns, spheres)
    way = Segment(columns.position_m, offset_m * inverse_m, distance_m - spheres.radius_m * (2 / 3))
    _, travel_ns = tables.reception(None).cherenkov.along(tables.medium, way)
    return jnp.min(columns.time_ns + travel_ns, axis=0)


def _separation(nodes: Nodes, spheres: Spheres) -> tuple[Vec, Array, Array]:
    """The offset of each sensor, its distance, and the inverse. All stay finite within a sensor."""
    offset_m = spheres.centre_m - nodes.position_m
    square_m2 = stored(offset_m.dot(offset_m) + spheres.radius_m**2 / 16)
    inverse_m = jax.lax.rsqrt(square_m2)
    return offset_m, square_m2 * inverse_m, inverse_m


def _isotropic_coupling(
    nodes: Nodes, targets: Targets, medium: Medium, reception: Reception, transmission: Transmission
) -> Coupling:
    radius_m = targets.spheres.radius_m
    offset_m, distance_m, inverse_m = _separation(nodes, targets.spheres)
    toward = offset_m * inverse_m
    incidence = stored(-toward.dot(targets.facing))
    visible = (
        reception.area(incidence)
        + reception.nearness(incidence) * jnp.minimum(radius_m * inverse_m, NEAREST)
        + reception.shadows(incidence) * targets.shadowing.pattern(toward, incidence)
    )
    area_m2 = jnp.pi * radius_m**2 * jnp.maximum(visible, 0)
    way = Segment(nodes.position_m, toward, distance_m - radius_m * reception.bulge(incidence))
    survival, travel_ns = transmission.along(medium, way)
    if reception.delay_ns is not None:
        travel_ns += reception.delay_ns(incidence)
    return Coupling(
        strength_m2=targets.efficiency * area_m2 * survival / (4 * jnp.pi),
        lag_ns=travel_ns - distance_m * NS_PER_M,
    )


def _cherenkov_coupling(
    nodes: Nodes,
    cones: Cones,
    targets: Targets,
    medium: Medium,
    reception: Reception,
    blur_rad: ArrayLike,
    blur_ns: ArrayLike,
) -> Coupling:
    """The angular density is averaged over a window as wide as the sensor and the node appear.

    So the thin ring does not alias.
    """
    radius_m = targets.spheres.radius_m
    length_m = cones.length_m[:, None]
    offset_m, distance_m, inverse_m = _separation(nodes, targets.spheres)
    incidence = -offset_m.dot(targets.facing) * inverse_m
    cosine = offset_m.dot(nodes.direction) * inverse_m

    # The window is centred on the part of the sensor that can be seen.
    lift_rad = reception.lift(incidence) * radius_m * inverse_m
    facing_across = targets.facing.dot(nodes.direction) + incidence * cosine
    middle = stored(jnp.clip(cosine + lift_rad * facing_across, -1, 1))
    sine2 = 1 - middle**2
    size_m2 = 0.75 * radius_m**2 + length_m**2 * sine2 / 4
    angle2 = size_m2 * inverse_m**2 + jnp.square(blur_rad)
    half_window = jnp.sqrt(angle2 * (sine2 + angle2 / 4) + 1e-6)
    low = jnp.maximum(middle - half_window, -1)
    high = jnp.minimum(middle + half_window, 1)

    # Along a node, the particle's progress and the shorter way cancel only on the cone.
    skew_ns = length_m * (1 / LIGHT_M_PER_NS - NS_PER_M * middle) / 12**0.5
    dispersion_ns = distance_m * reception.cherenkov.dispersion_ns_per_m
    curvature_ns = radius_m * NS_PER_M / 18**0.5
    emission_ns = _by_cosine(cones.spread_ns, middle)
    widths_ns = (skew_ns, dispersion_ns, curvature_ns, emission_ns, blur_ns)

    isotropic = _isotropic_coupling(nodes, targets, medium, reception, reception.cherenkov)
    return Coupling(
        strength_m2=isotropic.strength_m2 * 2 / (high - low),
        lag_ns=isotropic.lag_ns + _by_cosine(cones.delay_ns, middle),
        window=(low - cosine, high - cosine),
        variance_ns2=jnp.asarray(sum(jnp.square(width) for width in widths_ns)),
    )


def _by_cosine(table: Array, cosine: Array) -> Array:
    """Interpolate each node's row of a short table, which runs evenly over the cosines.

    A sum of ramps needs no lookup, and so fuses with the arithmetic around it.
    """
    rises = jnp.diff(table, axis=1)
    place = (cosine + 1) * (rises.shape[1] / 2)
    ramps = (rises[:, k, None] * jnp.clip(place - k, 0, 1) for k in range(rises.shape[1]))
    return table[:, :1] + sum(ramps)


def _share_within(cumulative: Array, window: tuple[Array, Array], cosine: Array) -> Array:
    """The share of each node's light between two ends, which are cosines beyond `cosine`."""
    rows, columns = cumulative.shape
    first_of_row = columns * jnp.arange(rows, dtype=jnp.int32)[:, None]
    shares = cumulative.ravel()

    def below(cosine: Array) -> Array:
        place = (cosine + 1) * ((columns - 1) / 2)
        column = jnp.clip(place.astype(jnp.int32), 0, columns - 2)
        cell = stored(first_of_row + column)
        low, high = stored((take(shares, cell), take(shares, cell + 1)))
        return low + (place - column) * (high - low)

    low, high = (below(cosine + end) for end in window)
    return jnp.where(high > low, high - low, 0.0)
