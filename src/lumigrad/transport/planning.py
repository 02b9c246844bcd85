"""Choosing how to trace a detector, from how long light survives in it."""

import dataclasses

import jax
import numpy as np

from lumigrad.detector.model import Detector
from lumigrad.emission.lamps import Flash
from lumigrad.emission.source import Source
from lumigrad.geometry.layout import Geometry
from lumigrad.geometry.vector import single
from lumigrad.jax_modes import usual_modes
from lumigrad.optics.media import water_absorption
from lumigrad.optics.medium import Medium, Surface
from lumigrad.optics.spectrum import WAVELENGTHS_NM, floats, spectrum_at
from lumigrad.sensors.types import SensorType
from lumigrad.transport.expected import Tracing
from lumigrad.transport.sampled import survival
from lumigrad.transport.sparse import is_sparse, suited_thinning

_DEPTHS = (8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256)
_THINNINGS = (0.25, 0.5, 0.75, 0.875, 0.9375)
_BLUE_NM = 400.0
_ON_A_SPHERE = np.sqrt(np.linspace(0, 1, 21)[1::2])
"""Equally likely cosines between light and the normal of the surface that it meets."""


@usual_modes()
def suited_tracing(
    detector: Detector,
    source: Source,
    rays: int = 100_000,
    relaxation: float = 0.0,
    untraced: float = 5e-4,
) -> Tracing:
    """Settings that leave about `untraced` of the light or less, from a pilot of sampled photons.

    Not for use under `jit`. They come from a short list, so that similar detectors share compiled
    code.
    """
    if is_sparse(detector) and not relaxation:
        return Tracing(rays, thinning=suited_thinning(detector))
    alive = survival(detector, source, jax.random.key(0))
    enough = (depth for depth in _DEPTHS if depth >= len(alive) or alive[depth] <= untraced)
    depth = next(enough, _DEPTHS[-1])
    legs_per_photon = max(np.sum(alive[:depth]), 1.0)
    thinning = min(_THINNINGS, key=lambda share: abs(np.log((1 - share) * legs_per_photon)))
    return Tracing(rays, depth, thinning, relaxation)


def indirect_tracing(detector: Detector) -> Tracing:
    """Enough rays for a track fit's indirect light. Only clear water in a tank needs no pilot."""
    if _is_clear_tank(detector, most_scatters=0.3, most_reflectivity=0.4):
        return Tracing(rays=12_288, depth=6, thinning=0.75)
    flash = Flash(single([0, 0, 0]), single(_BLUE_NM), single(1))
    return suited_tracing(detector.centred(), flash, rays=96_000, untraced=5e-3)


def repeatable_tracing(detector: Detector) -> tuple[Tracing, Detector]:
    """Settings and a guide for `trace_guided`, whose paths are the same in any clear tank.

    Rays are not thinned, since resampling lets one rounding error change every later path. Where
    light bounces many times, weights would drift too far from 1, and the detector is its own guide.
    """
    if _is_clear_tank(detector, most_scatters=1.0, most_reflectivity=0.5):
        return Tracing(rays=49_152, depth=6, thinning=None), _typical_tank(detector)
    return dataclasses.replace(indirect_tracing(detector), thinning=None), detector


def _typical_tank(detector: Detector) -> Detector:
    """The same geometry with typical optics. As a guide, their values affect only the noise."""
    half_size_m = detector.geometry.shape.half_size_m().max()
    medium = Medium(
        rayleigh_per_m=floats(0.15 / half_size_m * (_BLUE_NM / WAVELENGTHS_NM) ** 4),
        mie_per_m=floats(0.02 / half_size_m),
        absorption_per_m=floats(water_absorption(WAVELENGTHS_NM)),
        mie_asymmetry=floats(0.8),
        index=detector.medium.index,
        group_index=detector.medium.group_index,
        cherenkov_index=detector.medium.cherenkov_index,
    )
    efficiency = 0.02 + np.exp(-(((WAVELENGTHS_NM - _BLUE_NM) / 100) ** 2))
    tube = SensorType(Surface(floats(0.25), floats(0.8)), floats(efficiency))
    sensors = dataclasses.replace(detector.sensors.all_alike(), type=tube)
    wall = Surface(floats(0.1), floats(0.3))
    return dataclasses.replace(detector, medium=medium, wall=wall, sensors=sensors)


def oversized(geometry: Geometry) -> tuple[Geometry, float]:
    """An open array with larger modules, since rays hardly ever meet them, and the factor."""
    radius_m = np.asarray(geometry.radius_m)
    factor = float(geometry.spacing_m) / (12 * float(radius_m.max()))
    if geometry.shape.walled or factor < 1.5 or not geometry.outlines().is_plain:
        return geometry, 1.0
    facing = np.asarray(geometry.facing.rows())
    return Geometry.build(geometry.shape, geometry.positions_m(), factor * radius_m, facing), factor


def _is_clear_tank(detector: Detector, most_scatters: float, most_reflectivity: float) -> bool:
    """Whether blue light scatters less often than that from centre to wall, and reflects less."""
    shape, medium = detector.geometry.shape, detector.medium
    scattering_per_m = np.add(np.asarray(medium.rayleigh_per_m), np.asarray(medium.mie_per_m))
    scatters = spectrum_at(scattering_per_m, _BLUE_NM) * shape.half_size_m().max()
    surfaces = detector.wall, *(tube.type.surface for tube in detector.sensors.tubes)
    reflectivity = max(surface.most_reflected(_ON_A_SPHERE).mean() for surface in surfaces)
    is_simple = shape.walled and detector.inner is None and not medium.reemits
    return is_simple and scatters < most_scatters and reflectivity < most_reflectivity
