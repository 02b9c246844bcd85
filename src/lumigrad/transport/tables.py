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
from lumigrad.geometry.vector import lookup
from lumigrad.optics.medium import Medium, Optics, Scintillator, Segment
from lumigrad.optics.spectrum import WAVELENGTHS_NM
from lumigrad.sensors.response import Response
from lumigrad.transport.visibility import Visibility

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


class Tables(NamedTuple):
    """The first five are functions of the cosine of incidence: see `Visibility`."""

    area: Curve
    """With the sensors' acceptance, as are the next two."""
    nearness: Curve
    rows: Curve
    lift: Curve
    bulge: Curve
    medium: Medium
    response: Response
    cherenkov: Transmission
    scintillation: Transmission | None
    decay: Decay | None


@jax.jit
def tabulate(detector: Detector, seen: Visibility) -> Tables:
    cosine = seen.cosine
    accepted = detector.sensors.type.acceptance(cosine)
    scintillator = detector.medium.scintillator
    scintillation, decay = None, None
    if scintillator is not None:
        scintillation = _transmission(detector, scintillator.spectrum, seen.longest_m)
        # One table serves all nodes and sensors, so it takes their typical width of prompt light.
        dispersion_ns = scintillation.dispersion_ns_per_m * seen.longest_m / 3
        ns_per_m = Optics(*(curve(jnp.zeros(())) for curve in scintillation.mean_optics)).ns_per_m
        curvature_ns = jnp.mean(detector.geometry.radius_m) * ns_per_m / 18**0.5
        decay = _decay(scintillator, detector.sensors.response, dispersion_ns**2 + curvature_ns**2)
    return Tables(
        area=Curve.through(cosine, seen.area * accepted, 6, jnp.ones_like(cosine)),
        nearness=Curve.through(cosine, seen.nearness * accepted, 4, seen.nearness_spread + 1e-5),
        rows=Curve.through(cosine, seen.rows * accepted, 5, (1 - cosine**2) ** 2 + 1e-5),
        lift=Curve.through(cosine, seen.lift, 2, seen.area + 1e-5),
        bulge=Curve.through(cosine, seen.bulge, 2, seen.area + 1e-5),
        medium=detector.medium,
        response=detector.sensors.response,
        cherenkov=_transmission(detector, cherenkov_spectrum(detector.medium), seen.longest_m),
        scintillation=scintillation,
        decay=decay,
    )


def _transmission(detector: Detector, spectrum: Array, longest_m: Any) -> Transmission:
    """Arrays here run over distance, over wavelength, or over both in that order."""
    optics = detector.medium.optics(jnp.asarray(WAVELENGTHS_NM))
    distance_m = jnp.linspace(0, 1, 64) ** 2 * longest_m
    spectrum = jnp.broadcast_to(spectrum, WAVELENGTHS_NM.shape)
    detectable = spectrum / spectrum.sum() * detector.sensors.type.quantum_efficiency
    log_light = jnp.log(detectable + 1e-30)[None] - jnp.outer(distance_m, optics.extinction_per_m)
    log_survival = logsumexp(log_light, axis=1)
    shares = jax.nn.softmax(log_light, axis=1)
    importance = jnp.maximum(jnp.exp((log_survival - log_survival[0]) / 2), 1e-3)

    means = Optics(*(jnp.sum(shares * values[None], axis=1) for values in optics))
    variance = jnp.sum(shares * (optics.ns_per_m[None] - means.ns_per_m[:, None]) ** 2, axis=1)
    return Transmission(
        log_survival=Curve.through(distance_m, log_survival, 4, importance),
        mean_optics=tuple(Curve.through(distance_m, mean, 2, importance) for mean in means),
        dispersion_ns_per_m=jnp.sqrt(jnp.average(variance, weights=importance) + 1e-12),
    )


def _decay(scintillator: Scintillator, response: Response, variance_ns2: Array) -> Decay:
    """The paper's Eq. 24, a rise and two falls, convolved with the transit time."""
    size = len(_DECAY_TIMES_NS)
    edges_ns = np.maximum(np.arange(size + 1) - 0.5, 0) * _DECAY_STEP_NS

    def exponential(lifetime_ns: Array) -> Array:
        return -jnp.diff(jnp.exp(-edges_ns / (lifetime_ns + 1e-4)))

    fast = scintillator.fast_share * exponential(scintillator.fast_ns)
    slow = (1 - scintillator.fast_share) * exponential(scintillator.slow_ns)
    emitted = fftconvolve(fast + slow, exponential(scintillator.rise_ns))[:size]
    transit = response.transit(jnp.asarray(_DECAY_TIMES_NS), variance_ns2 + _DECAY_STEP_NS**2)[1]
    density = jnp.maximum(fftconvolve(emitted, transit)[:size], 0)
    return Decay((jnp.cumsum(density) - density / 2) * _DECAY_STEP_NS, density)
