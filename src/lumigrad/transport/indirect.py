"""Scattered and reflected light, from a modest number of rays smoothed over neighbouring sensors
and in time.
"""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import ndtr

from lumigrad.detector.model import Detector
from lumigrad.emission.lamps import Flash
from lumigrad.emission.source import Source
from lumigrad.geometry.layout import Geometry
from lumigrad.geometry.vector import single, take
from lumigrad.optics.spectrum import spectrum_at
from lumigrad.transport.expected import Tracing, trace
from lumigrad.transport.planning import suited_tracing
from lumigrad.transport.tallies import Deposits, Tally, add_at

_DELAYS = 40
_PATCHES = 200
_SMOOTHING_SENSORS = 30


class Afterglow(NamedTuple):
    """Indirect light.

    Its delays count from a reference time for each sensor, and are shared by a patch of them.
    """

    charge_pe: np.ndarray
    reference_ns: np.ndarray
    delay_shares: np.ndarray
    """(patches, delays)"""


class _Indirect(Tally):
    """Charge by sensor and by patch and delay, on a grid of delays that widens as the square of its
    index.
    """

    reference_ns: Array
    patch: Array
    step_ns: Array

    def empty(self, detector: Detector) -> tuple[Array, Array]:
        return jnp.zeros(len(detector.geometry)), jnp.zeros(_PATCHES * _DELAYS)

    def add(
        self, total: tuple[Array, Array], deposits: Deposits, detector: Detector
    ) -> tuple[Array, Array]:
        charge_pe = jnp.where(deposits.leg > 0, deposits.charge_pe, 0.0)
        reference_ns, patch = take((self.reference_ns, self.patch), deposits.sensor)
        place = jnp.sqrt(jnp.maximum(deposits.time_ns - reference_ns, 0) / self.step_ns)
        cell = patch * _DELAYS + jnp.clip(place, 0, _DELAYS - 1).astype(jnp.int32)
        return add_at(total[0], deposits.sensor, charge_pe), add_at(total[1], cell, charge_pe)

    def finish(self, total: tuple[Array, Array], detector: Detector) -> tuple[Array, Array]:
        return total


class IndirectLight:
    """The set-up for one detector. Sources are in the tank's frame."""

    def __init__(self, detector: Detector, tracing: Tracing) -> None:
        geometry = detector.geometry
        position_m = geometry.positions_m()
        self.tracing = tracing
        self._gain = np.asarray(detector.sensors.live_efficiency(), float)
        self._area = np.asarray(geometry.radius_m, float) ** 2
        self._detector, self._oversize = oversized(detector.centred())
        self.patch = _patches(position_m)
        # Rays resolve about one part in a thousand of a tank; an open array's light falls too
        # steeply for as much.
        reach = (
            min(_SMOOTHING_SENSORS * len(geometry) / 10_000, 100) if geometry.shape.walled else 1
        )
        self.neighbours, self._passes = geometry.neighbour_mean(9), max(1, round(reach / 9))
        crossing_ns = 2 * np.linalg.norm(geometry.shape.half_size_m()) * 4.5
        self._step_ns = min(2 * crossing_ns, 3000) / _DELAYS**2

    def trace(
        self, source: Source, reference_ns: np.ndarray, key: Array, varied: Detector | None = None
    ) -> Afterglow:
        """`reference_ns` is about when direct light reaches each sensor.

        With `varied`, the same paths are reweighted to that slightly different detector, which adds
        no noise.
        """
        reference_ns = reference_ns - self._step_ns
        tally = _Indirect(single(reference_ns), jnp.asarray(self.patch), single(self._step_ns))
        if varied is None:
            gain, tallied = (
                self._gain,
                trace(self._detector, source, key, self.tracing, tally).tally,
            )
        else:
            gain = np.asarray(varied.sensors.live_efficiency(), float)
            tallied = _reweighted(self._detector, _optics(varied), source, key, self.tracing, tally)
        charge_pe, delays = (np.asarray(part, float).clip(0) for part in tallied)

        flux = charge_pe / self._area
        for _ in range(self._passes):
            flux = self.neighbours @ flux
        # Averaging does not quite conserve light, and an unlucky sensor must not be predicted to be
        # dark.
        smooth = (flux + 1e-2 * np.median(flux) + 1e-6 * flux.mean() + 1e-30) * self._area
        smooth *= charge_pe.sum() / smooth.sum() / self._oversize**2

        delays = delays.reshape(_PATCHES, _DELAYS)
        delays = delays + 0.1 * delays.sum(0) / _PATCHES + 1e-30
        return Afterglow(smooth * gain, reference_ns, delays / delays.sum(1, keepdims=True))

    def arrivals(
        self, light: Afterglow, row: np.ndarray, time_ns: np.ndarray, spread_ns: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """The expected charge on the given sensors before the given times, and per nanosecond at
        those times.
        """
        edges_ns = self._step_ns * np.arange(_DELAYS + 1) ** 2
        widths_ns = np.hypot(spread_ns, np.diff(edges_ns) / 2)
        # The response to each delay bin is tabulated, so that a hit costs one lookup and not forty
        # error functions.
        grid_ns = (
            np.linspace(0, 1, 512) ** 2 * (1.2 * edges_ns[-1] + 10 * spread_ns) - 5 * spread_ns
        )
        z = (grid_ns - (edges_ns[:-1, None] + edges_ns[1:, None]) / 2) / widths_ns[:, None]
        column = np.rint(
            np.interp(time_ns - light.reference_ns[row], grid_ns, np.arange(512))
        ).astype(int)
        kernels = (ndtr(z), np.exp(-z * z / 2) / (np.sqrt(2 * np.pi) * widths_ns[:, None]))
        earlier, rate = (
            np.einsum("pd,dg->pg", light.delay_shares, k)[self.patch[row], column] for k in kernels
        )
        return light.charge_pe[row] * earlier, light.charge_pe[row] * rate


def indirect_tracing(detector: Detector) -> Tracing:
    """Enough rays for a track fit.

    Water in a tank needs no pilot; other media and open arrays get one.
    """
    medium, half_m = detector.medium, detector.geometry.shape.half_size_m().max()
    scatters = (
        spectrum_at(medium.rayleigh_per_m, 400.0) + spectrum_at(medium.mie_per_m, 400.0)
    ) * half_m
    mirrors = max(float(detector.wall.reflectivity), float(detector.sensors.surface.reflectivity))
    if detector.geometry.shape.walled and scatters < 0.3 and mirrors < 0.4:
        return Tracing(rays=16_384, depth=6, thinning=0.5)
    return suited_tracing(
        detector.centred(),
        Flash(single([0, 0, 0]), single(400), single(1)),
        rays=48_000,
        untraced=5e-3,
    )


def _optics(detector: Detector) -> tuple:
    return (
        detector.medium,
        detector.wall,
        detector.sensors.surface,
        detector.sensors.quantum_efficiency,
    )


@eqx.filter_jit
def _reweighted(
    detector: Detector, optics: tuple, source: Source, key: Array, tracing: Tracing, tally: Tally
) -> tuple:
    """The tally under other optics, to first order."""

    def tallied(step: Array) -> tuple:
        between = jax.tree.map(
            lambda here, there: here + step * (there - here), _optics(detector), optics
        )
        return trace(eqx.tree_at(_optics, detector, between), source, key, tracing, tally).tally

    return jax.tree.map(jnp.add, *jax.jvp(tallied, (0.0,), (1.0,)))


def oversized(detector: Detector) -> tuple[Detector, float]:
    """Rays hardly ever meet the modules of an open array, so they are enlarged, and their charge
    scaled back.
    """
    geometry = detector.geometry
    factor = float(geometry.spacing_m) / (12 * float(np.max(np.asarray(geometry.radius_m))))
    if geometry.shape.walled or factor < 1.5:
        return detector, 1.0
    facing = np.asarray(geometry.facing.rows())
    enlarged = Geometry.build(
        geometry.shape, geometry.positions_m(), factor * np.asarray(geometry.radius_m), facing
    )
    return dataclasses.replace(detector, geometry=enlarged), factor


def _patches(position_m: np.ndarray) -> np.ndarray:
    """Each sensor's patch.

    The patches' centres are chosen one by one, each as far as can be from the others.
    """
    patch, gap = np.zeros(len(position_m), np.int32), np.full(len(position_m), np.inf)
    for number in range(min(_PATCHES, len(position_m) // 10 + 1)):
        distance = np.sum((position_m - position_m[np.argmax(gap)]) ** 2, axis=1)
        patch[distance < gap] = number
        gap = np.minimum(gap, distance)
    return patch
