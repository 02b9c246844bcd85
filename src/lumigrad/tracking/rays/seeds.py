"""The paper's three seeds, and the choice among them.

Every range follows from the detector and the emitter.
"""

from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.spatial import KDTree

from lumigrad.emission.profile import SHARES
from lumigrad.emission.tables import Emitter
from lumigrad.emission.track import TrackSource
from lumigrad.geometry.vector import axes_along
from lumigrad.inference.losses import poisson
from lumigrad.optics.medium import LIGHT_M_PER_NS
from lumigrad.particles import Particle
from lumigrad.tracking.rays.descent import Start
from lumigrad.tracking.rays.flashes import LightPoint
from lumigrad.tracking.rays.model import Scene, dark_pe, photons_at
from lumigrad.transport.expected import Tracing, trace

_PATCHES = 400
_PREFERENCE = 0.01
_ENERGIES = 57


def best_start(
    kind: str, flashes: tuple[LightPoint, LightPoint], scene: Scene, tracing: Tracing
) -> Start:
    """The seed from the grid, unless that from multilateration or their fusion has a loss that is 1
    % lower.
    """
    search = _Search(scene, tracing)
    middling_mev = float(np.clip(500.0, *scene.emitter.energy_range_mev))
    anywhere = Particle(kind, middling_mev, tuple(flashes[0].position_m), (3**-0.5,) * 3)
    energy_mev = search.energy_mev(anywhere)
    by_grid, by_time = (
        search.aimed(replace(anywhere, energy_mev=energy_mev), flash) for flash in flashes
    )
    by_grid = search.slid(by_grid)

    direction, gap_m = (
        np.array(by_grid.direction),
        np.subtract(by_time.position_m, by_grid.position_m),
    )
    fused = replace(
        by_grid,
        position_m=tuple(by_time.position_m - direction * (gap_m @ direction)),
        t0_ns=(by_grid.t0_ns + by_time.t0_ns) / 2,
    )
    energy_mev = search.energy_mev(by_grid)
    first, *others = (
        Start.at(replace(seed, energy_mev=energy_mev), scene, tracing)
        for seed in (by_grid, by_time, fused)
    )
    rival = min(others, key=lambda start: start.loss)
    return rival if rival.loss < first.loss - _PREFERENCE * abs(first.loss) else first


@jax.jit
def centres_m(emitter: Emitter, energy_mev: Array) -> Array:
    """How far along the track each slice of its light is made."""
    return emitter.average(energy_mev).centre_m


class _Search:
    """Scans of the charge pattern.

    They use few, shallow rays, and so compare patches of sensors.
    """

    def __init__(self, scene: Scene, tracing: Tracing) -> None:
        self.scene, self.tracing = scene, tracing
        self.sketch = Tracing(max(tracing.rays // 16, 4096), tracing.depth // 8, tracing.thinning)
        position_m = scene.detector.geometry.positions_m()
        middles_m = np.random.default_rng(0).permutation(position_m)[:_PATCHES]
        self.patch = jax.device_put(np.int32(KDTree(middles_m).query(position_m)[1]))

    def energy_mev(self, particle: Particle) -> float:
        """The energy at which this track gives the observed total charge."""
        scene = self.scene
        energies_mev = np.geomspace(*scene.emitter.energy_range_mev, _ENERGIES, dtype=np.float32)
        photons = np.array(
            [photons_at(energy, scene.emitter, scene.detector.medium) for energy in energies_mev]
        )
        expected_pe = Start.at(particle, scene, self.tracing).charge_pe[scene.usable].sum()
        observed_pe = np.sum(scene.charge_pe) - float(dark_pe(scene)) * np.sum(scene.usable)
        wanted = (
            np.interp(particle.energy_mev, energies_mev, photons)
            * observed_pe
            / max(expected_pe, 1e-6)
        )
        return float(np.interp(wanted, photons, energies_mev).clip(*scene.emitter.energy_range_mev))

    def aimed(self, particle: Particle, flash: LightPoint) -> Particle:
        """The best track whose light centres on the flash: over the whole sphere, and then in three
        narrowing cones.
        """
        back_m = float(
            SHARES @ np.asarray(centres_m(self.scene.emitter, np.float32(particle.energy_mev)))
        )
        best = replace(particle, position_m=tuple(flash.position_m), t0_ns=flash.time_ns)

        def best_of(directions: np.ndarray) -> tuple[float, float, float]:
            tracks = [
                _advanced(replace(best, direction=tuple(direction)), -back_m)
                for direction in directions
            ]
            return self._best(tracks).direction

        sphere = [(polar, 16) for polar in (np.arange(8) + 0.5) * np.pi / 8]
        direction = best_of(_rings(np.eye(3)[2], sphere))
        for opening in np.radians([90, 45, 22.5]):
            cone = [(opening * ring / 4, max(4 * ring, 1)) for ring in range(5)]
            direction = best_of(_rings(np.array(direction), cone))
        return _advanced(replace(best, direction=direction), -back_m)

    def slid(self, particle: Particle) -> Particle:
        """Times hardly say where on its own line a track lies. The size of its ring does."""
        reach_m = self.scene.detector.geometry.shape.half_size_m().min() / 3
        return self._best(
            [_advanced(particle, ahead_m) for ahead_m in np.linspace(-reach_m, reach_m, 25)]
        )

    def _best(self, particles: list[Particle]) -> Particle:
        tracks = np.array(
            [[one.energy_mev, *one.position_m, *one.direction] for one in particles], np.float32
        )
        losses = [_pattern_loss(track, self.scene, self.patch, self.sketch) for track in tracks]
        return particles[int(np.argmin(jax.device_get(losses)))]


@partial(jax.jit, static_argnames="tracing")
def _pattern_loss(track: Array, scene: Scene, patch: Array, tracing: Tracing) -> Array:
    """The loss of the charges, whatever their total.

    An even fifth stands for the light that is not traced.
    """
    source = TrackSource(track[0], track[1:4], track[4:], jnp.zeros(()), scene.emitter)
    charge_pe = trace(scene.detector, source, scene.key, tracing).tally
    expected, even, observed = (
        jax.ops.segment_sum(jnp.where(scene.usable, each, 0.0), patch, _PATCHES)
        for each in (charge_pe, 1.0, scene.charge_pe)
    )
    share = 0.8 * expected / (expected.sum() + 1e-20) + 0.2 * even / even.sum()
    return poisson(share / share.sum() * observed.sum() + 1e-9, observed).loss.sum()


def _advanced(particle: Particle, ahead_m: float) -> Particle:
    position_m = particle.position_m + ahead_m * np.array(particle.direction)
    return replace(
        particle, position_m=tuple(position_m), t0_ns=particle.t0_ns + ahead_m / LIGHT_M_PER_NS
    )


def _rings(axis: np.ndarray, rings: list[tuple[float, int]]) -> np.ndarray:
    """Directions on rings about an axis, each given by its opening angle and its number of points."""
    polar, azimuth = np.transpose(
        [(angle, 2 * np.pi * k / count) for angle, count in rings for k in range(count)]
    )
    local = np.column_stack(
        [np.cos(polar), np.sin(polar) * np.cos(azimuth), np.sin(polar) * np.sin(azimuth)]
    )
    return local @ axes_along(axis)
