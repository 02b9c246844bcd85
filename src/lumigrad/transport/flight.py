"""One leg of a photon's way, shared by expected rays and sampled photons."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from lumigrad.detector.model import Detector
from lumigrad.emission.source import Draws
from lumigrad.geometry.intersect import Hit, surface_normal
from lumigrad.geometry.search import NO_SENSOR
from lumigrad.geometry.vector import Vec, choose, take
from lumigrad.optics import scattering
from lumigrad.optics.medium import LIGHT_M_PER_NS, Medium
from lumigrad.optics.spectrum import at

_TINY = 1e-12


class Colour(NamedTuple):
    """What the medium is like at a ray's wavelength. It is looked up once, at birth."""

    rayleigh_per_m: Array
    mie_per_m: Array
    extinction_per_m: Array
    ns_per_m: Array

    @staticmethod
    def of(medium: Medium, wavelength_nm: Array) -> "Colour":
        rayleigh, mie = (
            at(medium.rayleigh_per_m, wavelength_nm),
            at(medium.mie_per_m, wavelength_nm),
        )
        extinction = rayleigh + mie + at(medium.absorption_per_m, wavelength_nm) + _TINY
        return Colour(
            rayleigh, mie, extinction, at(medium.group_index, wavelength_nm) / LIGHT_M_PER_NS
        )


class Flight(NamedTuple):
    """Rays at the start of a leg, in the tank's frame."""

    position_m: Vec
    direction: Vec
    time_ns: Array
    colour: Colour


def chances(detector: Detector, flight: Flight, hit: Hit) -> tuple[Array, Array]:
    """The probabilities that a photon scatters on this leg, and that it is reflected at the end of
    it.
    """
    colour = flight.colour
    lost = -jnp.expm1(-colour.extinction_per_m * hit.distance_m)
    scattered = lost * (colour.rayleigh_per_m + colour.mie_per_m) / colour.extinction_per_m
    return scattered, (1 - lost) * _surface(detector, hit)[0]


def acceptance(detector: Detector, direction: Vec, sensor: Array) -> Array:
    """The chance that light arriving on a sensor is recorded, over the quantum and per-sensor
    efficiencies.
    """
    return detector.sensors.type.acceptance(
        -direction.dot(take(detector.geometry.facing, jnp.maximum(sensor, 0)))
    )


def bounce(detector: Detector, flight: Flight, hit: Hit, draws: Draws) -> tuple[Flight, Array]:
    """The next leg of photons that are known to scatter or reflect, and the score of what was
    drawn.

    Each draw has one estimator. It is made with the optics held fixed and moves smoothly with the
    incoming ray; the optics reach the gradient through the score alone, which is a log-weight that
    matters only by its derivative. So the path never depends on an optical parameter, and
    forward-mode derivatives in them are cheap.
    """
    colour, asymmetry = flight.colour, detector.medium.mie_asymmetry
    reflectivity, specular = _surface(detector, hit)
    fixed, fixed_asymmetry = stop_gradient(
        (colour, asymmetry)
    )  # as above: draws see the optics as constants

    scattered, reflected = chances(detector, flight, hit)
    scatters = draws.uniform(0) * (scattered + reflected) < scattered
    branch, polar = draws.uniform(1), draws.uniform(2)
    is_mie = branch * (fixed.rayleigh_per_m + fixed.mie_per_m) < fixed.mie_per_m
    is_mirror = branch < specular

    free_m = scattering.free_path_m(fixed.extinction_per_m, hit.distance_m, draws.uniform(3))
    path_m = jnp.where(scatters, free_m, hit.distance_m)
    position_m = flight.position_m + flight.direction * path_m
    normal = surface_normal(detector.geometry, position_m, hit.sensor)

    mie_cosine = scattering.mie_cosine(fixed_asymmetry, polar)
    cosine = jnp.where(is_mie, mie_cosine, scattering.rayleigh_cosine(polar))
    cosine = jnp.where(scatters, cosine, scattering.lambertian_cosine(polar))
    diffused = choose(scatters, flight.direction, normal).deflected(cosine, draws.uniform(4))
    direction = choose(
        ~scatters & is_mirror, scattering.mirrored(flight.direction, normal), diffused
    ).unit()

    rate = jnp.where(
        is_mie,
        colour.mie_per_m * scattering.mie_density(asymmetry, mie_cosine),
        colour.rayleigh_per_m,
    )
    within_leg = -jnp.expm1(-fixed.extinction_per_m * hit.distance_m)
    odds = jnp.where(
        scatters, rate * within_leg, reflectivity * jnp.where(is_mirror, specular, 1 - specular)
    )
    extinction = colour.extinction_per_m - jnp.where(scatters, fixed.extinction_per_m, 0)
    score = jnp.log(jnp.maximum(odds, 1e-18)) - extinction * path_m
    return Flight(position_m, direction, flight.time_ns + path_m * colour.ns_per_m, colour), score


def _surface(detector: Detector, hit: Hit) -> tuple[Array, Array]:
    """The reflectivity and the specular share of what each ray meets."""
    wall, sensor = detector.wall, detector.sensors.surface
    wall_reflectivity = wall.reflectivity if detector.geometry.shape.walled else 0.0
    on_wall = hit.sensor == NO_SENSOR
    return jnp.where(on_wall, wall_reflectivity, sensor.reflectivity), jnp.where(
        on_wall, wall.specular, sensor.specular
    )


def launch(
    detector: Detector,
    position_m: Vec,
    direction: Vec,
    time_ns: Array,
    wavelength_nm: Array,
    size: int,
) -> Flight:
    """The first leg of `size` rays given in the user's frame."""
    flight = Flight(
        *detector.frame.rays_to_tank(position_m, direction),
        time_ns,
        Colour.of(detector.medium, wavelength_nm),
    )
    return jax.tree.map(lambda column: jnp.broadcast_to(column, (size,)), flight)


def is_inside(detector: Detector, flight: Flight) -> Array:
    """Light that is born outside the detector never enters it."""
    enters_m, leaves_m = detector.geometry.shape.span(flight.position_m, flight.direction)
    return (enters_m <= 0) & (leaves_m > 0)
