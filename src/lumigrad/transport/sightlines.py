"""What direct light needs to know of a detector, measured once and kept as short polynomials.

Polynomials fuse into the arithmetic around them, where tables would cost a gather each. Nothing is tuned by hand.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import Polynomial
from scipy.special import logsumexp

from lumigrad.cache import remembered
from lumigrad.detector.model import Detector
from lumigrad.emission.spectra import cherenkov_spectrum
from lumigrad.geometry.intersect import first_hit
from lumigrad.geometry.layout import Geometry
from lumigrad.geometry.vector import Vec
from lumigrad.optics.medium import LIGHT_M_PER_NS, Scintillator
from lumigrad.optics.spectrum import WAVELENGTHS_NM

GLOW_TIMES_NS = np.arange(-40.0, 360.0, 0.1)
_PROBES, _BINS = 2**18, 48


class Curve(NamedTuple):
    """A polynomial on an interval, constant beyond it."""

    coefficients: Array
    middle: Array
    half_width: Array

    @staticmethod
    def through(x: np.ndarray, y: np.ndarray, degree: int, weight: np.ndarray | None = None) -> "Curve":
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
    """The first three are functions of the cosine of incidence."""

    area: Curve
    """The share of a sensor's disc that neither the wall nor its neighbours hide, times its acceptance."""
    lift: Curve
    """How far in front of the centre the visible part lies, in radii."""
    bulge: Curve
    """How much sooner than the centre the light meets the surface, in radii."""
    cherenkov: Passage
    scintillation: Passage | None
    glow_cumulative: Array | None
    """The share of scintillation light recorded by each of `GLOW_TIMES_NS`, with the transit-time spread."""
    glow_density: Array | None


def survey_sightlines(detector: Detector) -> Sightlines:
    geometry = detector.geometry
    identity = (
        geometry.shape.name,
        *jax.tree.leaves((geometry.shape, geometry.centre, geometry.radius_m, geometry.facing)),
    )
    return _sightlines(detector, remembered("visibility", identity, lambda: _visibility(geometry)))


def ideal_sightlines(detector: Detector, coverage: float) -> Sightlines:
    """With no survey: a wall hides half of each sphere, and sensors cannot take more light than reaches the wall."""
    walled, ones = detector.geometry.shape.walled, np.ones(_BINS)
    cosine = np.linspace(0.05 if walled else -1, 1, _BINS)
    area = np.minimum((1 + cosine) / 2, cosine / coverage) if walled else ones
    seen = {"cosine": cosine, "probes": ones, "area": area, "lift": 0 * ones, "bulge": 2 / 3 * ones}
    return _sightlines(detector, seen)


def _sightlines(detector: Detector, seen: dict[str, np.ndarray]) -> Sightlines:
    scintillator = detector.medium.scintillator
    cosine, weight = seen["cosine"], np.sqrt(seen["probes"])
    accepted = np.asarray(detector.sensors.acceptance(jnp.asarray(cosine, float)))
    glow = None if scintillator is None else _glow_density(scintillator, float(detector.sensors.transit_spread_ns))
    return Sightlines(
        area=Curve.through(cosine, seen["area"] * accepted, 6, weight),
        lift=Curve.through(cosine, seen["lift"], 2, weight * seen["area"] + 1e-3),
        bulge=Curve.through(cosine, seen["bulge"], 2, weight * seen["area"] + 1e-3),
        cherenkov=_passage(detector, np.asarray(cherenkov_spectrum(detector.medium), float)),
        scintillation=None if scintillator is None else _passage(detector, np.asarray(scintillator.spectrum, float)),
        glow_cumulative=None if glow is None else jnp.asarray((np.cumsum(glow) - glow / 2) * 0.1, float),
        glow_density=None if glow is None else jnp.asarray(glow, float),
    )


def _visibility(geometry: Geometry) -> dict[str, np.ndarray]:
    """Aim rays at the discs of random sensors from random places nearby, and bin what arrives by its incidence."""
    rng = np.random.default_rng(0)
    sensor = rng.integers(len(geometry), size=3 * _PROBES)
    centre, radius = geometry.positions_m()[sensor], np.asarray(geometry.radius_m, float)[sensor, None]
    facing = np.column_stack([geometry.facing.x, geometry.facing.y, geometry.facing.z])[sensor]

    outward = _unit(rng.standard_normal(centre.shape))
    range_m = min(30 * float(geometry.spacing_m), 1.5 * geometry.shape.half_size_m().min())
    origin = centre + outward * range_m * rng.uniform(0.15, 1, radius.shape)
    clear_m = float(geometry.grid.shell_m) if geometry.shape.walled else 0.0
    depth_m = geometry.shape.depth_m(origin)
    inside = np.resize(np.flatnonzero(depth_m > min(clear_m, depth_m.max() / 2)), _PROBES)
    sensor, centre, radius, facing, outward, origin = (
        a[inside] for a in (sensor, centre, radius, facing, outward, origin)
    )

    aside = _unit(np.cross(outward, rng.standard_normal(centre.shape))) * np.sqrt(rng.random(radius.shape))
    direction = _unit(centre + aside * radius - origin)
    hit = jax.jit(first_hit)(geometry, *(Vec(*rows.T.astype(np.float32)) for rows in (origin, direction)))
    arrived = np.asarray(hit.sensor) == sensor

    cosine = np.sum(outward * facing, axis=1)
    bulge = (np.linalg.norm(centre - origin, axis=1) - np.asarray(hit.distance_m)) / radius[:, 0]
    lift = np.sum(aside * facing, axis=1) / np.maximum(1 - cosine**2, 0.05)
    # Bins of equal population, so that none is empty whatever range of incidence the layout allows.
    bins = np.array_split(np.argsort(cosine), _BINS)
    return {
        "cosine": np.append([cosine[part].mean() for part in bins], 1.0),
        "probes": np.array([len(part) for part in bins + bins[-1:]]),
        "area": np.array([arrived[part].mean() for part in bins + bins[-1:]]),
        "lift": np.array([_mean(lift[part], arrived[part]) for part in bins + bins[-1:]]),
        "bulge": np.array([_mean(bulge[part], arrived[part]) for part in bins + bins[-1:]]),
    }


def _passage(detector: Detector, spectrum: np.ndarray) -> Passage:
    medium = detector.medium

    def on_grid(values: Array) -> np.ndarray:
        return np.broadcast_to(np.asarray(values, float), WAVELENGTHS_NM.shape)

    extinction = on_grid(medium.rayleigh_per_m) + on_grid(medium.mie_per_m) + on_grid(medium.absorption_per_m)
    slowness = on_grid(medium.group_index) / LIGHT_M_PER_NS
    distance_m = np.linspace(0, 1, 64) ** 2 * 2 * np.linalg.norm(detector.geometry.shape.half_size_m())
    detectable = np.maximum(spectrum / spectrum.sum() * on_grid(detector.sensors.quantum_efficiency), 1e-300)
    log_light = np.log(detectable) - np.outer(distance_m, extinction)
    log_survival = logsumexp(log_light, axis=1)
    colours = np.exp(log_light - log_survival[:, None])
    importance = np.maximum(np.exp((log_survival - log_survival[0]) / 2), 1e-3)
    mean = colours @ slowness
    dispersion = np.sqrt(np.average(np.sum(colours * (slowness - mean[:, None]) ** 2, axis=1), weights=importance))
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


def _unit(rows: np.ndarray) -> np.ndarray:
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


def _mean(values: np.ndarray, chosen: np.ndarray) -> float:
    return float(values[chosen].sum() / max(chosen.sum(), 1))
