"""The paper's three seeds, and the choice among them. Ranges follow detector and emitter."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.spatial import KDTree

from lumigrad.emission.profile import SHARES
from lumigrad.emission.track import TrackSource
from lumigrad.geometry.vector import axes_along, single
from lumigrad.inference.losses import poisson
from lumigrad.likelihoods.hypothesis import Hypothesis, Own, Shared, Track
from lumigrad.likelihoods.model import LightModel
from lumigrad.tracking.rays.descent import Realisation
from lumigrad.tracking.rays.light import RayEvent, total_loss
from lumigrad.tracking.seeds.tracks import FIRST_ENERGY_MEV
from lumigrad.transport.expected import Tracing, trace

_PATCHES = 400
_PREFERENCE = 0.01
_ENERGIES = 57


class Search:
    """Scans of the charge pattern. With few, shallow rays, they compare patches of sensors."""

    def __init__(self, model: LightModel, event: RayEvent, tracing: Tracing) -> None:
        self._model = model
        self._event = event
        self._tracing = tracing
        self._sketch = Tracing(max(tracing.rays // 16, 4096), tracing.depth // 8, tracing.thinning)
        middles_m = np.random.default_rng(0).permutation(model.position_m)[:_PATCHES]
        self._patch = jax.device_put(np.int32(KDTree(middles_m).query(model.position_m)[1]))

    def best_start(self, by_grid: Shared, by_time: Shared) -> tuple[Hypothesis, RayEvent]:
        """A seed from two guesses at the flash, and the event with the floor that suits its energy.

        It is that from the grid, unless the other or their fusion has a loss that is 1 % lower.
        """
        anywhere = Hypothesis(by_grid, (self._track(np.ones(3), FIRST_ENERGY_MEV),))
        energy_mev = self._energy_mev(anywhere)
        gridded = self._slid(self._aimed(by_grid, energy_mev))
        timed = self._aimed(by_time, energy_mev)

        direction = gridded.tracks[0].direction
        along_m = (timed.shared.vertex_m - gridded.shared.vertex_m) @ direction
        t0_ns = (gridded.shared.t0_ns + timed.shared.t0_ns) / 2
        fused = Hypothesis(
            Shared(timed.shared.vertex_m - along_m * direction, t0_ns), gridded.tracks
        )

        log_energy = np.log(self._energy_mev(gridded))
        seeds = [
            one.with_tracks(one.tracks[0].having(log_energy=log_energy))
            for one in (gridded, timed, fused)
        ]
        event = self._event._replace(floor_pe=self._floor_pe(seeds[0].tracks[0]))
        lights = (Realisation.at(seed, event, 0, self._tracing).light for seed in seeds)
        losses = np.array([total_loss(light, event) for light in lights])
        losses[0] -= _PREFERENCE * abs(losses[0])
        return seeds[int(np.argmin(losses))], event

    def _track(self, direction: np.ndarray, energy_mev: float) -> Track:
        """Rays start at the vertex, so a gamma's vertex is where its light starts."""
        energy_mev = np.clip(energy_mev, *self._event.emitter.energy_range_mev)
        return Track(self._event.emitter.particle, axes_along(direction), Own(np.log(energy_mev)))

    def _photons(self, energy_mev: float) -> float:
        return float(self._model.emission(self._track(np.ones(3), energy_mev)).photons)

    def _floor_pe(self, track: Track) -> np.ndarray:
        sensors = jax.device_get(self._event.detector.sensors)
        ceiling = np.max(sensors.type.quantum_efficiency) * np.mean(sensors.efficiency)
        return single(0.1 * ceiling * self._photons(track.energy_mev) / self._tracing.rays + 1e-9)

    def _energy_mev(self, guess: Hypothesis) -> float:
        """The energy at which this track gives the observed total charge."""
        event, observed = self._event, self._event.observed
        halves_pe = Realisation.at(guess, event, 0, self._tracing).light.halves_pe
        expected_pe = max(halves_pe.mean(0)[observed.usable].sum(), 1e-6)
        observed_pe = np.sum(
            (observed.charge_pe - np.asarray(event.dark.charge_pe))[observed.usable]
        )
        wanted = self._photons(guess.tracks[0].energy_mev) * observed_pe / expected_pe
        energies_mev = np.geomspace(*event.emitter.energy_range_mev, _ENERGIES)
        return float(np.interp(wanted, list(map(self._photons, energies_mev)), energies_mev))

    def _aimed(self, flash: Shared, energy_mev: float) -> Hypothesis:
        """The best track whose light centres on the flash: on the sphere, then in narrow cones."""
        emission = self._model.emission(self._track(np.ones(3), energy_mev))
        back_m = SHARES @ np.asarray(emission.profile.centre_m)

        def best_of(directions: np.ndarray) -> Hypothesis:
            tracks = (self._track(direction, energy_mev) for direction in directions)
            return self._best([Hypothesis(flash, (track,)).advanced(-back_m) for track in tracks])

        sphere = [(polar, 16) for polar in (np.arange(8) + 0.5) * np.pi / 8]
        best = best_of(_rings(np.eye(3)[2], sphere))
        for opening in np.radians([90, 45, 22.5]):
            cone = [(opening * ring / 4, max(4 * ring, 1)) for ring in range(5)]
            best = best_of(_rings(best.tracks[0].direction, cone))
        return best

    def _slid(self, guess: Hypothesis) -> Hypothesis:
        """Times hardly say where on its own line a track lies. The size of its ring does."""
        reach_m = self._event.detector.geometry.shape.half_size_m().min() / 3
        return self._best(list(map(guess.advanced, np.linspace(-reach_m, reach_m, 25))))

    def _best(self, guesses: list[Hypothesis]) -> Hypothesis:
        losses = []
        for guess in guesses:
            (track,) = guess.tracks
            numbers = map(single, (track.energy_mev, guess.shared.vertex_m, track.direction))
            losses.append(_pattern_loss(*numbers, self._event, self._patch, tracing=self._sketch))
        return guesses[int(np.argmin(jax.device_get(losses)))]


@partial(jax.jit, static_argnames="tracing")
def _pattern_loss(
    energy_mev: Array,
    vertex_m: Array,
    direction: Array,
    event: RayEvent,
    patch: Array,
    tracing: Tracing,
) -> Array:
    """The loss of the charges, whatever their total. An even fifth stands for untraced light."""

    def by_patch(values: Array | float) -> Array:
        return jax.ops.segment_sum(jnp.where(event.observed.usable, values, 0.0), patch, _PATCHES)

    source = TrackSource(energy_mev, vertex_m, direction, jnp.zeros(()), event.emitter)
    expected = by_patch(trace(event.detector, source, event.key, tracing).tally)
    even, seen = by_patch(1.0), by_patch(event.observed.charge_pe)
    share = 0.8 * expected / (expected.sum() + 1e-20) + 0.2 * even / even.sum()
    return poisson(share / share.sum() * seen.sum() + 1e-9, seen).loss.sum()


def _rings(axis: np.ndarray, rings: list[tuple[float, int]]) -> np.ndarray:
    """Directions on rings about an axis, each given by its opening angle and number of points."""
    points = [(angle, 2 * np.pi * k / count) for angle, count in rings for k in range(count)]
    polar, azimuth = np.transpose(points)
    across = np.sin(polar) * [np.cos(azimuth), np.sin(azimuth)]
    return np.vstack([np.cos(polar), across]).T @ axes_along(axis)
