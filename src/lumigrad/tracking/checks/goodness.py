"""How well a fit describes its event's times."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import ndtri

from lumigrad.geometry.vector import single
from lumigrad.likelihoods.hypothesis import Shared
from lumigrad.likelihoods.linearise import Scene
from lumigrad.likelihoods.loss import at_sensors, node_lights
from lumigrad.likelihoods.model import LightModel
from lumigrad.likelihoods.nodes import TrackNodes, as_columns, joined
from lumigrad.likelihoods.observed import Observed
from lumigrad.likelihoods.selection import BLOCK, in_blocks
from lumigrad.likelihoods.tuning import CHARGE_EXCESS
from lumigrad.programs import minor_program
from lumigrad.tracking import tuning
from lumigrad.tracking.seeds.point import drawn_by_weight
from lumigrad.tracking.stages.stage import Fit


class Timing(NamedTuple):
    """The times of up to `BLOCK` hits, beside those that the fit expects."""

    row: np.ndarray
    pull: np.ndarray
    """Each time's rank among those that its charge makes likely, as a standard Gaussian's."""
    score: np.ndarray
    """The slope of each hit's loss in its time, per nanosecond."""
    toward: np.ndarray
    """(hits, 3) unit vectors from the vertex."""
    first_ns: np.ndarray
    """When direct light can first arrive, on every sensor of the detector."""

    @staticmethod
    def of(model: LightModel, observed: Observed, fit: Fit) -> "Timing":
        hypothesis, lit = fit.hypothesis, observed.lit
        row = lit[drawn_by_weight(observed.charge_pe[lit], BLOCK, np.random.default_rng(0))]
        selection = in_blocks((row, 1))
        emissions = model.emissions(hypothesis, fit.fluctuating)
        tracks = model.nodes(hypothesis, emissions)
        # A fit by rays does not keep its indirect light apart.
        is_kept = np.ndim(fit.indirect.charge_pe)
        indirect = fit.indirect if is_kept else model.indirect(hypothesis, observed)
        (scene,) = model.scenes(observed, selection, hypothesis, emissions, indirect, CHARGE_EXCESS)
        shared = jax.tree.map(single, hypothesis.shared)
        rank, score = np.asarray(_ranks_and_scores(tracks, shared, scene), float)[:, : len(row)]

        firsts_ns = list(map(model.first_ns, tracks))
        offset_m = model.position_m[row] - hypothesis.shared.vertex_m
        toward = offset_m / np.linalg.norm(offset_m, axis=1, keepdims=True)
        pull = ndtri(np.nan_to_num(rank)).clip(-3, 3)
        return Timing(row, pull, np.nan_to_num(score), toward, np.min(firsts_ns, axis=0))

    @property
    def goodness(self) -> float:
        """The mean square pull, less twice its error: 1 or less where the model holds."""
        return float(np.mean(self.pull**2) - 2 * np.sqrt(2 / len(self.row)))

    def delay(self, pattern_ns: np.ndarray) -> tuple[float, float]:
        """By what multiple of a pattern over the sensors the hits are late, and its error.

        This is a score test. Only the part counts that no other vertex or start could give.
        """
        by_track = np.column_stack([self.toward, np.ones(len(self.row))]) * self.score[:, None]
        by_pattern = pattern_ns[self.row] * self.score
        beyond = by_pattern - by_track @ np.linalg.lstsq(by_track, by_pattern)[0]
        information = beyond @ beyond + 1e-6
        # Times that are sharper than the model's have small scores, which would inflate both.
        sharpness = min(np.mean(self.pull**2), 1) + 1e-3
        return float(sharpness * beyond.sum() / information), float(sharpness / information**0.5)

    def stretch(self) -> tuple[float, float]:
        """By what share light takes longer on its way than the fit expects, and its error."""
        stretch, error = self.delay(self.first_ns)
        return stretch, math.hypot(error, tuning.STRETCH_SPREAD)

    def is_described(self) -> bool:
        stretch, error = self.stretch()
        is_stretched = abs(stretch) > tuning.STRETCH_ALLOWED + 4 * error
        return self.goodness < tuning.WORST_TIME_GOODNESS and not is_stretched


@minor_program
def _ranks_and_scores(tracks: list[TrackNodes], shared: Shared, scene: Scene) -> Array:
    """For the first block: the chance that each hit would have come earlier, and its score."""
    nodes = as_columns(joined([track.nodes for track in tracks]))
    readings, couplings, loss = scene.block(jnp.int32(0))
    lights = node_lights(nodes, couplings, jnp.concatenate(scene.cumulative), readings.spheres)

    def loss_and_rank(time_ns: Array) -> tuple[Array, Array]:
        at_time = readings._replace(time_ns=time_ns)
        light = at_sensors(lights, couplings, loss.responses, scene.decay, at_time, shared)
        is_saturated = loss.responses.ask(lambda one: one.is_saturated(readings.charge_pe))
        count = jnp.maximum(readings.charge_pe, jnp.where(is_saturated, light.charge_pe, 1))
        later = jnp.clip(1 - light.earlier_pe / light.charge_pe, 0, 1)
        return loss.time(readings.charge_pe, light), 1 - later**count

    ones = jnp.ones_like(readings.time_ns)
    _, score, rank = jax.jvp(loss_and_rank, (readings.time_ns,), (ones,), has_aux=True)
    return jnp.stack([rank, score])
