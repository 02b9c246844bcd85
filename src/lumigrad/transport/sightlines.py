"""What direct light needs to know of a detector, measured once and kept as short polynomials.

Polynomials fuse into the arithmetic around them, where tables would cost a gather each.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import Polynomial
from scipy.special import logsumexp

from lumigrad.detector.model import Detector
from lumigrad.emission.spectra import cherenkov_spectrum
from lumigrad.optics.medium import LIGHT_M_PER_NS, Scintillator
from lumigrad.optics.spectrum import WAVELENGTHS_NM
from lumigrad.transport.visibility import Visibility

GLOW_TIMES_NS = np.arange(-40.0, 360.0, 0.1)


class Curve(NamedTuple):
    """A polynomial on an interval, constant beyond it."""

    coefficients: Array
    middle: Array
    half_width: Array

    @staticmethod
    def through(
        x: np.ndarray, y: np.ndarray, degree: int, weight: np.ndarray | None = None
    ) -> "Curve":
        fitted = Polynomial.fit(x, y, degree, w=weight)
        parts = (fitted.coef, fitted.domain.mean(), np.ptp(fitted.domain) / 2)
        return Curve(*(jnp.asarray(np.float32(part)) for part in parts))

    def __call__(self, x: Array) -> Array:
        x = jnp.clip((x - self.middle) * (1 / self.half_width), -1, 1)
        value = self.coefficients[-1]
        for power in range(len(self.coefficients) - 2, -1, -1):
            value = value * x + self.coefficients[power]
        return value


class Passage(NamedTuple):
    """Light of one spectrum against distance, as the sensors weigh it."""

    log_survival: Curve
    """The logarithm of quantum efficiency times transmission."""
    ns_per_m: Curve
    dispersion_ns_per_m: Array


class Sightlines(NamedTuple):
    """The first five are functions of the cosine of incidence."""

    area: Curve
    """The share of a sensor's disc that neither the wall nor its neighbours hide, times its
    acceptance.
    """
    nearness: Curve
    """What that gains per radius over distance: seen from close by, the nearer edge looks larger.
    """
    rows: Curve
    """What it gains per unit of `along_rows`: neighbours shadow a sensor more along their rows than
    between them.
    """
    lift: Curve
    """How far in front of the centre the visible part lies, in radii."""
    bulge: Curve
    """How much sooner than the centre the light meets the surface, in radii."""
    cherenkov: Passage
    scintillation: Passage | None
    glow_cumulative: Array | None
    """The share of scintillation light recorded by each of `GLOW_TIMES_NS`, with the transit-time
    spread.
    """
    glow_density: Array | None


def sightlines_of(detector: Detector, seen: Visibility) -> Sightlines:
    scintillator = detector.medium.scintillator
    cosine, weight = seen.cosine, np.sqrt(seen.probes)
    accepted = np.asarray(detector.sensors.type.acceptance(jnp.asarray(cosine, float)))
    glow = (
        None
        if scintillator is None
        else _glow_density(scintillator, float(detector.sensors.transit_spread_ns))
    )
    return Sightlines(
        area=Curve.through(cosine, seen.area * accepted, 6, weight),
        nearness=Curve.through(
            cosine, seen.nearness * accepted, 4, weight * seen.nearness_spread + 1e-3
        ),
        rows=Curve.through(cosine, seen.rows * accepted, 5, weight * (1 - cosine**2) ** 2 + 1e-3),
        lift=Curve.through(cosine, seen.lift, 2, weight * seen.area + 1e-3),
        bulge=Curve.through(cosine, seen.bulge, 2, weight * seen.area + 1e-3),
        cherenkov=_passage(detector, np.asarray(cherenkov_spectrum(detector.medium), float)),
        scintillation=None
        if scintillator is None
        else _passage(detector, np.asarray(scintillator.spectrum, float)),
        glow_cumulative=None
        if glow is None
        else jnp.asarray((np.cumsum(glow) - glow / 2) * 0.1, float),
        glow_density=None if glow is None else jnp.asarray(glow, float),
    )


def _passage(detector: Detector, spectrum: np.ndarray) -> Passage:
    medium = detector.medium

    def on_grid(values: Array) -> np.ndarray:
        return np.broadcast_to(np.asarray(values, float), WAVELENGTHS_NM.shape)

    extinction = (
        on_grid(medium.rayleigh_per_m)
        + on_grid(medium.mie_per_m)
        + on_grid(medium.absorption_per_m)
    )
    slowness = on_grid(medium.group_index) / LIGHT_M_PER_NS
    distance_m = (
        np.linspace(0, 1, 64) ** 2 * 2 * np.linalg.norm(detector.geometry.shape.half_size_m())
    )
    detectable = np.maximum(
        spectrum / spectrum.sum() * on_grid(detector.sensors.quantum_efficiency), 1e-300
    )
    log_light = np.log(detectable) - np.outer(distance_m, extinction)
    log_survival = logsumexp(log_light, axis=1)
    colours = np.exp(log_light - log_survival[:, None])
    importance = np.maximum(np.exp((log_survival - log_survival[0]) / 2), 1e-3)
    mean = colours @ slowness
    dispersion = np.sqrt(
        np.average(np.sum(colours * (slowness - mean[:, None]) ** 2, axis=1), weights=importance)
    )
    return Passage(
        Curve.through(distance_m, log_survival, 4, importance),
        Curve.through(distance_m, mean, 2, importance),
        jnp.asarray(np.float32(dispersion)),
    )


def _glow_density(scintillator: Scintillator, spread_ns: float) -> np.ndarray:
    """The rise, the two falls and the transit-time spread, convolved."""
    edges_ns = np.maximum(np.arange(len(GLOW_TIMES_NS) + 1) - 0.5, 0) * 0.1

    def decay(time_ns: Array) -> np.ndarray:
        return -np.diff(np.exp(-edges_ns / max(float(time_ns), 1e-6)))

    fast = float(scintillator.fast_share)
    fall = fast * decay(scintillator.fast_ns) + (1 - fast) * decay(scintillator.slow_ns)
    blur = np.exp(-0.5 * (GLOW_TIMES_NS / max(spread_ns, 0.2)) ** 2)
    shares = np.convolve(np.convolve(blur / blur.sum(), fall), decay(scintillator.rise_ns))
    return np.maximum(shares[: len(GLOW_TIMES_NS)], 0) / 0.1
