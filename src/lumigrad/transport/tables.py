"""What the quadrature needs of a detector, as short polynomials that are differentiable in it.

Polynomials fuse into the arithmetic around them, where lookups would cost a gather each. A track
fit computes them once and holds them.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.signal import fftconvolve
from jax.scipy.special import logsumexp

from lumigrad.detector.model import Detector
from lumigrad.emission.spectra import cherenkov_spectrum
from lumigrad.geometry.solids import Incidence
from lumigrad.geometry.vector import lookup, take
from lumigrad.optics.medium import Medium, Optics, Scintillator, Segment
from lumigrad.optics.spectrum import WAVELENGTHS_NM
from lumigrad.programs import minor_program
from lumigrad.sensors.response import Response
from lumigrad.sensors.types import SensorType
from lumigrad.transport.visibility import Survey, Visibility

_TYPICAL_NM = 400.0
"""Where the glass's reflectivity is taken, if the quantum efficiency leaves it out."""
_DECAY_STEP_NS = 0.1
_DECAY_TIMES_NS = np.arange(-40.0, 360.0, _DECAY_STEP_NS)


class Curve(NamedTuple):
    """A polynomial on an interval, constant beyond it."""

    coefficients: Array
    middle: Array
    half_width: Array

    @staticmethod
    def through(x: Array, y: Array, degree: int, weight: Array) -> "Curve":
        """The weighted least-squares fit to some points."""
        middle = (x.max() + x.min()) / 2
        half_width = (x.max() - x.min()) / 2
        powers = jnp.vander((x - middle) / half_width, degree + 1)
        # The weights only say where the curve has to be good.
        solver = jax.lax.stop_gradient(jnp.linalg.pinv(powers * weight[:, None]) * weight[None])
        # Only the change along the curve is fitted, which keeps rounding errors small.
        coefficients = jnp.matmul(solver, y - y[0], precision="highest")
        return Curve(coefficients.at[-1].add(y[0]), middle, half_width)

    def __call__(self, x: Array) -> Array:
        x = jnp.clip((x - self.middle) * (1 / self.half_width), -1, 1)
        value = self.coefficients[0]
        for power in range(1, len(self.coefficients)):
            value = value * x + self.coefficients[power]
        return value


class Transmission(NamedTuple):
    """Light of one spectrum against distance, summed over wavelengths as the sensors weigh them."""

    log_survival: Curve
    """The logarithm of quantum efficiency times transmission, where the medium is uniform."""
    mean_optics: tuple[Curve, ...]
    """Each field of `Optics`, averaged over the light that gets that far."""
    dispersion_ns_per_m: Array
    """The rms of the slowness over that light."""

    def along(self, medium: Medium, segment: Segment) -> tuple[Array, Array]:
        """The detectable share of the light that passes each segment, and its travel time."""
        optics = Optics(*(curve(segment.length_m) for curve in self.mean_optics))
        log_survival = self.log_survival(segment.length_m)
        if not medium.is_uniform:
            uniform_depth = optics.extinction_per_m * segment.length_m
            log_survival -= medium.optical_depth(optics, segment).total - uniform_depth
        return jnp.exp(jnp.minimum(log_survival, 0)), medium.travel_time_ns(optics, segment)


class Decay(NamedTuple):
    """When scintillation light is recorded, counted from when prompt light would arrive."""

    cumulative: Array
    density: Array

    def __call__(self, wait_ns: Array) -> tuple[Array, Array]:
        """The share that is recorded before `wait_ns`, and its density per nanosecond."""
        place = (wait_ns - float(_DECAY_TIMES_NS[0])) / _DECAY_STEP_NS
        return lookup(self.cumulative, place), lookup(self.density, place)


class Reception(NamedTuple):
    """How one group of sensors takes light. The curves are in the cosine of incidence."""

    area: Curve
    """See `Survey`. It includes the sensors' acceptance, as do the next two."""
    nearness: Curve
    shadows: Curve
    lift: Curve
    bulge: Curve
    delay_ns: Curve | None
    cherenkov: Transmission
    scintillation: Transmission | None


class Tables(NamedTuple):
    receptions: Reception
    """With a first axis over the groups of `Visibility`."""
    medium: Medium
    responses: tuple[Response, ...]
    """Of each type of sensor."""
    decay: Decay | None

    @property
    def response(self) -> Response:
        """That of the first type, which stands for all where a typical one will do."""
        return self.responses[0]

    def reception(self, group: Array | None) -> Reception:
        """That of each of some sensors, on the last axis of every array."""
        if group is None:
            return jax.tree.map(lambda each: each[0], self.receptions)
        return jax.tree.map(lambda each: jnp.moveaxis(take(each, group), 0, -1), self.receptions)


def tabulate(detector: Detector, seen: Visibility) -> Tables:
    receptions, decay = _curves(detector, seen)
    responses = tuple(tube.response for tube in detector.sensors.tubes)
    return Tables(receptions, detector.medium, responses, decay)


@minor_program
def _curves(detector: Detector, seen: Visibility) -> tuple[Reception, Decay | None]:
    medium, tubes = detector.medium, detector.sensors.tubes
    has_delays = any(tube.type.delay_map_ns is not None for tube in tubes)
    receptions = [
        _reception(medium, tube.type, survey, seen.longest_m, has_delays)
        for tube, surveys in zip(tubes, seen.surveys, strict=False)
        for survey in surveys
    ]
    decay = None
    if medium.scintillator is not None and (light := receptions[0].scintillation):
        # One table serves all nodes and sensors, so it takes their typical width of prompt light.
        dispersion_ns = light.dispersion_ns_per_m * seen.longest_m / 3
        ns_per_m = Optics(*(curve(jnp.zeros(())) for curve in light.mean_optics)).ns_per_m
        curvature_ns = jnp.mean(detector.geometry.radius_m) * ns_per_m / 18**0.5
        decay = _decay(medium.scintillator, tubes[0].response, dispersion_ns**2 + curvature_ns**2)
    return jax.tree.map(lambda *each: jnp.stack(each), *receptions), decay


def _reception(
    medium: Medium, tube: SensorType, survey: Survey, longest_m: Array, has_delays: bool
) -> Reception:
    cosine = survey.cosine
    incidence = Incidence(cosine[:, None] + 0 * survey.angle, survey.angle, survey.place)
    chances = tube.acceptance(incidence, jnp.asarray(_TYPICAL_NM))
    accepted = chances.mean(1)
    delay_ns = jnp.mean(chances * tube.delay_ns(incidence), axis=1) / (accepted + 1e-9)
    visible, oblique = jnp.abs(survey.area) + 1e-5, (1 - cosine**2) ** 2 + 1e-5

    def transmission(spectrum: Array) -> Transmission:
        return _transmission(medium, spectrum, tube.quantum_efficiency, longest_m)

    return Reception(
        area=Curve.through(cosine, survey.area * accepted, 6, jnp.ones_like(cosine)),
        nearness=Curve.through(
            cosine, survey.nearness * accepted, 4, survey.nearness_spread + 1e-5
        ),
        shadows=Curve.through(cosine, survey.shadows * accepted, 5, oblique),
        lift=Curve.through(cosine, survey.lift, 2, visible),
        bulge=Curve.through(cosine, survey.bulge, 2, visible),
        delay_ns=Curve.through(cosine, delay_ns, 3, visible) if has_delays else None,
        cherenkov=transmission(cherenkov_spectrum(medium)),
        scintillation=transmission(medium.scintillator.spectrum) if medium.scintillator else None,
    )


def _transmission(
    medium: Medium, spectrum: Array, quantum_efficiency: Array, longest_m: Any
) -> Transmission:
    """Arrays here run over distance, over wavelength, or over both in that order."""
    optics = medium.optics(jnp.asarray(WAVELENGTHS_NM))
    distance_m = jnp.linspace(0, 1, 64) ** 2 * longest_m
    spectrum = jnp.broadcast_to(spectrum, WAVELENGTHS_NM.shape)
    detectable = spectrum / spectrum.sum() * quantum_efficiency
    log_light = jnp.log(detectable + 1e-30)[None] - jnp.outer(distance_m, optics.extinction_per_m)
    log_survival = logsumexp(log_light, axis=1)
    shares = jax.nn.softmax(log_light, axis=1)
    importance = jnp.maximum(jnp.exp((log_survival - log_survival[0]) / 2), 1e-3)

    means = jax.tree.map(lambda values: jnp.sum(shares * values[None], axis=1), optics)
    variance = jnp.sum(shares * (optics.ns_per_m[None] - means.ns_per_m[:, None]) ** 2, axis=1)
    return Transmission(
        log_survival=Curve.through(distance_m, log_survival, 4, importance),
        mean_optics=tuple(
            Curve.through(distance_m, mean, 2, importance) for mean in jax.tree.leaves(means)
        ),
        dispersion_ns_per_m=jnp.sqrt(jnp.average(variance, weights=importance) + 1e-12),
    )


def _decay(scintillator: Scintillator, response: Response, variance_ns2: Array) -> Decay:
    """The paper's Eq. 24, a rise and some falls, convolved with the transit time."""
    size = len(_DECAY_TIMES_NS)
    edges_ns = np.maximum(np.arange(size + 1) - 0.5, 0) * _DECAY_STEP_NS

    def exponential(lifetime_ns: Array) -> Array:
        return -jnp.diff(jnp.exp(-edges_ns / (lifetime_ns + 1e-4)))

    falls: Any = sum(share * exponential(fall_ns) for share, fall_ns in scintillator.falls())
    emitted = fftconvolve(falls, exponential(scintillator.rise_ns))[:size]
    transit = response.transit(jnp.asarray(_DECAY_TIMES_NS), variance_ns2 + _DECAY_STEP_NS**2)[1]
    density = jnp.maximum(fftconvolve(emitted, transit)[:size], 0)
    return Decay((jnp.cumsum(density) - density / 2) * _DECAY_STEP_NS, density)
