"""One leg of a photon's way, shared by expected rays and sampled photons."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from lumigrad.detector.model import Detector
from lumigrad.emission.source import Draws
from lumigrad.geometry.intersect import Hit, incidence_on, surface_normal
from lumigrad.geometry.search import NO_SENSOR
from lumigrad.geometry.vector import Vec, choose
from lumigrad.optics import scattering
from lumigrad.optics.medium import OpticalDepth, Optics, Segment, Surface
from lumigrad.optics.spectrum import at
from lumigrad.sensors.types import SensorType

_TINY = 1e-12


class Flight(NamedTuple):
    """Rays at the start of a leg, in the tank's frame."""

    position_m: Vec
    direction: Vec
    time_ns: Array
    wavelength_nm: Array
    optics: Optics

    def segment(self, length_m: Array) -> Segment:
        return Segment(self.position_m, self.direction, length_m)


class Bounce(NamedTuple):
    """How each leg ends, given that its light goes on."""

    chance: Array
    """That the light does go on, if it would be stopped at the place that was drawn."""
    scatters: Array
    is_mie: Array
    is_mirror: Array
    mie_cosine: Array
    path_m: Array
    """To the scatter or to the surface."""
    direction: Vec
    """From there on."""
    log_density: Array
    """Of a scatter's place, per metre. It is 0 for a reflection."""


def launch(detector: Detector, flight: Flight, size: int) -> Flight:
    """The first leg of `size` rays, from the same in the user's frame."""
    position_m, direction = detector.frame.rays_to_tank(flight.position_m, flight.direction)
    flight = flight._replace(position_m=position_m, direction=direction)
    return jax.tree.map(lambda column: jnp.broadcast_to(column, (size,)), flight)


def is_inside(detector: Detector, flight: Flight) -> Array:
    """Light that is born outside the detector never enters it."""
    enters_m, leaves_m = detector.geometry.shape.span(flight.position_m, flight.direction)
    return (enters_m <= 0) & (leaves_m > 0)


def arrive(
    detector: Detector, flight: Flight, sensor: Array, length_m: Array
) -> tuple[Array, Array]:
    """The chance that light reaches a sensor and is recorded there, and when it arrives.

    The chance leaves out the best quantum efficiency of any type, and the sensor's own efficiency.
    """
    medium, sensors, segment = detector.medium, detector.sensors, flight.segment(length_m)
    sensor, wavelength_nm = jnp.maximum(sensor, 0), flight.wavelength_nm
    incidence = incidence_on(detector.geometry, sensor, segment.end_m, flight.direction)

    def recording(tube: SensorType) -> tuple[Array, Array]:
        chance = tube.acceptance(incidence, wavelength_nm)
        if sensors.type_of is not None:
            best = at(sensors.best_quantum_efficiency(), wavelength_nm)
            chance *= at(tube.quantum_efficiency, wavelength_nm) / jnp.maximum(best, _TINY)
        return chance, tube.delay_ns(incidence)

    acceptance, delay_ns = sensors.ask(recording, sensor)
    transmission = jnp.exp(-medium.optical_depth(flight.optics, segment).total)
    arrival_ns = flight.time_ns + medium.travel_time_ns(flight.optics, segment)
    return transmission * acceptance, arrival_ns + delay_ns


def onward_chance(detector: Detector, flight: Flight, hit: Hit) -> Array:
    """The chance that light scatters on this leg or is reflected at its end.

    It is exact in a uniform medium. In another, `Bounce.chance` corrects it.
    """
    depth = detector.medium.optical_depth(flight.optics, flight.segment(hit.distance_m))
    stopped = -jnp.expm1(-depth.total)
    return stopped * _albedo(depth) + (1 - stopped) * _surface(detector, flight, hit)[0]


def draw_bounce(detector: Detector, flight: Flight, hit: Hit, draws: Draws) -> Bounce:
    """Draw a scatter or a reflection for each ray. It moves smoothly with the incoming ray."""
    # The optics reach the gradient through `bounce_weight` alone, so each draw has one estimator.
    detector, optics = stop_gradient((detector, flight.optics))
    medium, leg = detector.medium, flight.segment(hit.distance_m)
    reflectivity, specular = _surface(detector, flight, hit)

    free_m = medium.free_path_m(optics, leg, draws.uniform(3))
    depth, rates = medium.depth_and_rates(optics, flight.segment(free_m))
    stopped = -jnp.expm1(-medium.optical_depth(optics, leg).total)
    scattered = stopped * _albedo(rates)
    chance = scattered + (1 - stopped) * reflectivity

    scatters = draws.uniform(0) * chance < scattered
    is_mie = draws.uniform(1) * optics.scattering_per_m < optics.mie_per_m
    is_mirror = ~scatters & (draws.uniform(1) < specular)
    path_m = jnp.where(scatters, free_m, hit.distance_m)
    normal = surface_normal(detector.geometry, flight.segment(path_m).end_m, hit.solid)

    polar = draws.uniform(2)
    mie_cosine = scattering.mie_cosine(medium.mie_asymmetry, polar)
    cosine = jnp.where(is_mie, mie_cosine, scattering.rayleigh_cosine(polar))
    cosine = jnp.where(scatters, cosine, scattering.lambertian_cosine(polar))
    diffused = choose(scatters, flight.direction, normal).deflected(cosine, draws.uniform(4))
    direction = choose(is_mirror, scattering.mirrored(flight.direction, normal), diffused).unit()

    log_density = jnp.log((rates.total + _TINY) / (stopped + _TINY)) - depth.total
    log_density = jnp.where(scatters, log_density, 0.0)
    return Bounce(chance, scatters, is_mie, is_mirror, mie_cosine, path_m, direction, log_density)


def bounce_weight(detector: Detector, flight: Flight, hit: Hit, bounce: Bounce) -> Array:
    """The probability of a bounce in a detector, over the density with which its place was drawn.

    Only its ratios matter. The derivative of its logarithm is the score of the paper's Eqs. 13
    and 31.
    """
    medium, optics = detector.medium, flight.optics
    depth, rates = medium.depth_and_rates(optics, flight.segment(bounce.path_m))
    mie_per_m = optics.mie_per_m * scattering.mie_density(medium.mie_asymmetry, bounce.mie_cosine)
    local_factor = (rates.scattering + _TINY) / (optics.scattering_per_m + _TINY)
    scatter = local_factor * jnp.where(bounce.is_mie, mie_per_m, optics.rayleigh_per_m)

    reflectivity, specular = _surface(detector, flight, hit)
    reflection = reflectivity * jnp.where(bounce.is_mirror, specular, 1 - specular)
    odds = jnp.where(bounce.scatters, scatter, reflection)
    return odds * jnp.exp(-depth.total - bounce.log_density)


def next_leg(detector: Detector, flight: Flight, bounce: Bounce) -> Flight:
    flown = flight.segment(bounce.path_m)
    time_ns = flight.time_ns + detector.medium.travel_time_ns(flight.optics, flown)
    return flight._replace(position_m=flown.end_m, direction=bounce.direction, time_ns=time_ns)


def _albedo(depth: OpticalDepth) -> Array:
    """The share of the stopped light that is scattered, and not absorbed."""
    return depth.scattering / (depth.total + _TINY)


def _surface(detector: Detector, flight: Flight, hit: Hit) -> tuple[Array, Array]:
    """The reflectivity and the specular share of what each ray meets.

    The blind parts of a bulb or a module reflect as the wall does.
    """
    geometry = detector.geometry
    normal = surface_normal(geometry, flight.segment(hit.distance_m).end_m, hit.solid)
    # The angle only chooses a reflectivity here: the scores are not meant to follow it.
    cosine = stop_gradient(-flight.direction.dot(normal))

    def of(surface: Surface) -> tuple[Array, Array]:
        return surface.reflected(flight.wavelength_nm, cosine), surface.specular

    wall_reflectivity, wall_specular = of(detector.wall)
    if not geometry.shape.walled:
        wall_reflectivity = jnp.where(hit.solid == NO_SENSOR, 0.0, wall_reflectivity)
    glass = detector.sensors.ask(lambda tube: of(tube.surface), jnp.maximum(hit.sensor, 0))
    on_wall = hit.sensor == NO_SENSOR
    return jnp.where(on_wall, wall_reflectivity, glass[0]), jnp.where(
        on_wall, wall_specular, glass[1]
    )
