"""One leg of a photon's way, shared by expected rays and sampled photons."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from lumigrad.detector.model import Detector
from lumigrad.emission.lamps import Laser
from lumigrad.emission.source import Draws, Rays, Source
from lumigrad.emission.spectra import sample_wavelength
from lumigrad.geometry.intersect import Hit, first_hit, incidence_on, surface_normal
from lumigrad.geometry.search import NO_SENSOR
from lumigrad.geometry.vector import Vec, choose, stored
from lumigrad.optics import scattering
from lumigrad.optics.interface import Interface
from lumigrad.optics.medium import Medium, OpticalDepth, Optics, Segment, Surface
from lumigrad.optics.spectrum import at
from lumigrad.sensors.types import SensorType
from lumigrad.transport.volumes import Boundary, interface, next_boundary, of_medium, volume_at

_TINY = 1e-12
BOUNDARY = NO_SENSOR - 1
"""The `solid` of a hit on the boundary between two volumes."""


class Flight(NamedTuple):
    """Rays at the start of a leg, in the tank's frame."""

    position_m: Vec
    direction: Vec
    time_ns: Array
    wavelength_nm: Array
    """A lamp's is one number for all rays. So are its optics then, and their derivatives."""
    optics: Optics
    volume: Array | None = None
    """Which of several nested volumes each ray is in."""

    def segment(self, length_m: Array) -> Segment:
        return Segment(self.position_m, self.direction, length_m)


class Reemitted(NamedTuple):
    """The scatters that are absorptions, after which a scintillator shines again."""

    happens: Array
    wavelength_nm: Array
    delay_ns: Array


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
    crosses: Array | None = None
    """Whether it passes into another volume, if there is any."""
    reemitted: Reemitted | None = None


def launch(detector: Detector, rays: Rays, size: int) -> Flight:
    """The first leg of `size` rays, which are given in the user's frame."""
    position_m, direction = detector.frame.rays_to_tank(rays.position_m, rays.direction)
    rays = stored(rays._replace(position_m=position_m, direction=direction))
    wavelength_nm = rays.wavelength_nm
    rays = jax.tree.map(lambda column: jnp.broadcast_to(column, (size,)), rays)
    if _reemits(detector) or jnp.ndim(wavelength_nm):
        wavelength_nm = rays.wavelength_nm
    volume = volume_at(detector.inner, rays.position_m) if detector.inner else None
    return flight_in(detector, rays.position_m, rays.direction, rays.time_ns, wavelength_nm, volume)


def flight_in(
    detector: Detector,
    position_m: Vec,
    direction: Vec,
    time_ns: Array,
    wavelength_nm: Array,
    volume: Array | None,
) -> Flight:
    """With the optics of each ray's wavelength and volume."""
    optics = of_medium(detector, volume, lambda medium: medium.optics(wavelength_nm))
    return Flight(position_m, direction, time_ns, wavelength_nm, optics, volume)


def source_medium(detector: Detector, source: Source) -> Medium:
    """What a source shines in: the innermost medium, with the index at a lamp's own place."""
    if detector.inner is None or not isinstance(source, Laser):
        return detector.target
    place_m, _ = detector.frame.rays_to_tank(Vec.of(source.position_m), Vec.of(source.direction))
    index = of_medium(detector, volume_at(detector.inner, place_m), lambda medium: medium.index)
    return dataclasses.replace(detector.target, index=index)


def birth_efficiency(detector: Detector) -> Any:
    """The spectrum of the chance with which light is thinned at birth. For NumPy or JAX arrays.

    It is the best quantum efficiency, unless the light may yet change its wavelength.
    """
    best = detector.sensors.best_quantum_efficiency()
    return best.max() if _reemits(detector) else best


def next_hit(detector: Detector, flight: Flight, active: Array, layers: int = 0) -> Hit:
    """The sensor, wall or boundary that each ray meets first. See `first_hit`."""
    geometry, position_m, direction = detector.geometry, flight.position_m, flight.direction
    if (boundary := _boundary(detector, flight)) is None:
        return first_hit(geometry, position_m, direction, active, layers)
    is_outermost = flight.volume == len(detector.media) - 1
    hit = first_hit(geometry, position_m, direction, active & is_outermost, layers)
    is_nearer = boundary.distance_m < hit.distance_m
    return Hit(
        distance_m=jnp.where(is_nearer, boundary.distance_m, hit.distance_m),
        sensor=jnp.where(is_nearer, NO_SENSOR, hit.sensor),
        solid=jnp.where(is_nearer, BOUNDARY, hit.solid),
        passed=tuple(jnp.where(is_nearer, NO_SENSOR, solid) for solid in hit.passed),
    )


def is_inside(detector: Detector, flight: Flight) -> Array:
    """Light that is born outside the detector never enters it."""
    enters_m, leaves_m = detector.geometry.shape.span(flight.position_m, flight.direction)
    return (enters_m <= 0) & (leaves_m > 0)


def arrive(
    detector: Detector, flight: Flight, sensor: Array, length_m: Array, relaxed: bool = False
) -> tuple[Array, Array]:
    """The chance that light reaches a sensor and is recorded there, and when it arrives.

    The chance leaves out `birth_efficiency`, and the sensor's own efficiency.
    """
    medium, segment = detector.medium, flight.segment(length_m)
    row = jnp.maximum(sensor, 0)
    acceptance, delay_ns = recording(detector, flight, row, segment.end_m, relaxed)
    transmission = jnp.exp(-medium.optical_depth(flight.optics, segment).total)
    arrival_ns = flight.time_ns + medium.travel_time_ns(flight.optics, segment)
    return transmission * acceptance, arrival_ns + delay_ns


def recording(
    detector: Detector, flight: Flight, sensor: Array, point_m: Vec, relaxed: bool = False
) -> tuple[Array, Array]:
    """That chance for light that has reached a point of each sensor, and the glass's delay."""
    sensors, wavelength_nm = detector.sensors, flight.wavelength_nm
    incidence = incidence_on(detector.geometry, sensor, point_m, flight.direction, relaxed)

    def of(tube: SensorType) -> tuple[Array, Array]:
        chance = tube.acceptance(incidence, wavelength_nm)
        if sensors.type_of is not None or _reemits(detector):
            best = at(birth_efficiency(detector), wavelength_nm)
            chance *= at(tube.quantum_efficiency, wavelength_nm) / jnp.maximum(best, _TINY)
        return chance, tube.delay_ns(incidence)

    return sensors.ask(of, sensor)


def onward_chance(detector: Detector, flight: Flight, hit: Hit) -> Array:
    """The chance that light scatters on this leg or is reflected at its end.

    It is exact in a uniform medium. In another, `Bounce.chance` corrects it.
    """
    depth = detector.medium.optical_depth(flight.optics, flight.segment(hit.distance_m))
    stopped = -jnp.expm1(-depth.total)
    albedo = _albedo(detector, flight, depth)
    return stopped * albedo + (1 - stopped) * _surface(detector, flight, hit)[0]


def draw_bounce(detector: Detector, flight: Flight, hit: Hit, draws: Draws) -> Bounce:
    """Draw a scatter or a reflection for each ray. It moves smoothly with the incoming ray."""
    # The optics reach the gradient through `bounce_weight` alone, so each draw has one estimator.
    detector, optics = stop_gradient((detector, flight.optics))
    medium, leg = detector.medium, flight.segment(hit.distance_m)
    reflectivity, specular = _surface(detector, flight, hit)

    free_m = medium.free_path_m(optics, leg, draws.uniform(3))
    depth, rates = medium.depth_and_rates(optics, flight.segment(free_m))
    stopped = -jnp.expm1(-medium.optical_depth(optics, leg).total)
    scattered = stopped * _albedo(detector, flight, rates)
    chance = scattered + (1 - stopped) * reflectivity

    scatters = draws.uniform(0) * chance < scattered
    is_mie = draws.uniform(1) * optics.scattering_per_m < optics.mie_per_m
    is_mirror = ~scatters & (draws.uniform(1) < specular)
    path_m = jnp.where(scatters, free_m, hit.distance_m)
    normal = surface_normal(detector.geometry, flight.segment(path_m).end_m, hit.solid)

    polar = draws.uniform(2)
    mie_cosine = scattering.mie_cosine(_asymmetry(detector, flight), polar, medium.mie_liu_share)
    cosine = jnp.where(is_mie, mie_cosine, scattering.rayleigh_cosine(polar))
    reemitted = None
    if _reemits(detector):
        reemitted = _draw_reemission(detector, flight, scatters, rates, draws)
        cosine = jnp.where(reemitted.happens, 2 * polar - 1, cosine)
    cosine = jnp.where(scatters, cosine, scattering.lambertian_cosine(polar))
    cosine, normal = stored((cosine, normal))
    diffused = choose(scatters, flight.direction, normal).deflected(cosine, draws.uniform(4))
    direction = choose(is_mirror, scattering.mirrored(flight.direction, normal), diffused)

    crosses = None
    if met := _interface(detector, flight, hit):
        on_boundary = ~scatters & (hit.solid == BOUNDARY)
        crosses = on_boundary & (draws.uniform(6) >= met.reflectance)
        direction = choose(on_boundary, choose(crosses, met.refracted, met.reflected), direction)

    log_density = jnp.log((rates.total + _TINY) / (stopped + _TINY)) - depth.total
    log_density = jnp.where(scatters, log_density, 0.0)
    fate = chance, scatters, is_mie, is_mirror, mie_cosine
    return Bounce(*fate, path_m, stored(direction).unit(), log_density, crosses, reemitted)


def bounce_weight(detector: Detector, flight: Flight, hit: Hit, bounce: Bounce) -> Array:
    """The probability of a bounce in a detector, over the density with which its place was drawn.

    Only its ratios matter. The derivative of its logarithm is the score of the paper's Eqs. 13
    and 31.
    """
    medium, optics = detector.medium, flight.optics
    depth, rates = medium.depth_and_rates(optics, flight.segment(bounce.path_m))
    asymmetry = _asymmetry(detector, flight)
    mie_density = scattering.mie_density(asymmetry, bounce.mie_cosine, medium.mie_liu_share)
    mie_per_m = optics.mie_per_m * mie_density
    local_factor = (rates.scattering + _TINY) / (optics.scattering_per_m + _TINY)
    scatter = local_factor * jnp.where(bounce.is_mie, mie_per_m, optics.rayleigh_per_m)
    if bounce.reemitted:
        absorbed_per_m = rates.absorption * _reemission(detector, flight)
        scatter = jnp.where(bounce.reemitted.happens, absorbed_per_m, scatter)

    reflectivity, specular = _surface(detector, flight, hit)
    reflection = reflectivity * jnp.where(bounce.is_mirror, specular, 1 - specular)
    if (met := _interface(detector, flight, hit)) and bounce.crosses is not None:
        fresnel = jnp.where(bounce.crosses, 1 - met.reflectance, met.reflectance)
        reflection = jnp.where(hit.solid == BOUNDARY, fresnel, reflection)
    odds = jnp.where(bounce.scatters, scatter, reflection)
    return odds * jnp.exp(-depth.total - bounce.log_density)


def next_leg(detector: Detector, flight: Flight, bounce: Bounce) -> Flight:
    flown = flight.segment(bounce.path_m)
    time_ns = flight.time_ns + detector.medium.travel_time_ns(flight.optics, flown)
    wavelength_nm, volume = flight.wavelength_nm, flight.volume
    if volume is None and not bounce.reemitted:
        return flight._replace(position_m=flown.end_m, direction=bounce.direction, time_ns=time_ns)
    if (boundary := _boundary(detector, flight)) and bounce.crosses is not None:
        volume = jnp.where(bounce.crosses, boundary.beyond, jnp.asarray(volume))
    if again := bounce.reemitted:
        wavelength_nm = jnp.where(again.happens, again.wavelength_nm, wavelength_nm)
        time_ns += jnp.where(again.happens, again.delay_ns, 0.0)
    return flight_in(detector, flown.end_m, bounce.direction, time_ns, wavelength_nm, volume)


def _boundary(detector: Detector, flight: Flight) -> Boundary | None:
    if detector.inner is None or flight.volume is None:
        return None
    return next_boundary(detector.inner, flight.position_m, flight.direction, flight.volume)


def _interface(detector: Detector, flight: Flight, hit: Hit) -> Interface | None:
    """What each ray would meet at its end, if that is on a boundary."""
    if (boundary := _boundary(detector, flight)) is None or flight.volume is None:
        return None
    end_m, volumes = flight.segment(hit.distance_m).end_m, (flight.volume, boundary.beyond)
    return interface(detector, end_m, flight.direction, flight.wavelength_nm, volumes)


def _asymmetry(detector: Detector, flight: Flight) -> Array:
    return of_medium(detector, flight.volume, lambda medium: medium.mie_asymmetry)


def _reemits(detector: Detector) -> bool:
    return any(medium.reemits for medium in detector.media)


def _reemission(detector: Detector, flight: Flight) -> Array:
    """The chance that each ray's light comes back if it is absorbed."""

    def chance(medium: Medium) -> Array:
        spectrum = medium.scintillator.reemission if medium.scintillator else None
        return at(0.0 if spectrum is None else spectrum, flight.wavelength_nm)

    return of_medium(detector, flight.volume, chance)


def _draw_reemission(
    detector: Detector, flight: Flight, scatters: Array, rates: OpticalDepth, draws: Draws
) -> Reemitted:
    def drawn(medium: Medium) -> tuple[Array, Array]:
        if not (medium.reemits and (dyes := medium.scintillator)):
            return flight.wavelength_nm, jnp.zeros_like(flight.time_ns)
        longer_nm = sample_wavelength(dyes.spectrum, draws.uniform(8), flight.wavelength_nm)
        mean_ns = 0.0 if dyes.reemission_ns is None else dyes.reemission_ns
        return longer_nm, -mean_ns * jnp.log(draws.uniform(9))

    absorbed_per_m = rates.absorption * _reemission(detector, flight)
    is_absorbed = draws.uniform(7) * (absorbed_per_m + rates.scattering) < absorbed_per_m
    return Reemitted(scatters & is_absorbed, *of_medium(detector, flight.volume, drawn))


def _albedo(detector: Detector, flight: Flight, depth: OpticalDepth) -> Array:
    """The share of the stopped light that is scattered or emitted again."""
    going_on = depth.scattering
    if _reemits(detector):
        going_on += depth.absorption * _reemission(detector, flight)
    return going_on / (depth.total + _TINY)


def _surface(detector: Detector, flight: Flight, hit: Hit) -> tuple[Array, Array]:
    """The reflectivity and the specular share of what each ray meets.

    The blind parts of a bulb or a module reflect as the wall does. A boundary loses no light.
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
    if detector.inner:
        wall_reflectivity = jnp.where(hit.solid == BOUNDARY, 1.0, wall_reflectivity)
    glass = detector.sensors.ask(lambda tube: of(tube.surface), jnp.maximum(hit.sensor, 0))
    on_wall = hit.sensor == NO_SENSOR
    return jnp.where(on_wall, wall_reflectivity, glass[0]), jnp.where(
        on_wall, wall_specular, glass[1]
    )
