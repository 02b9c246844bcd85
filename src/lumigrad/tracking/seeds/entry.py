"""A muon from outside: where the earliest hits crowd, and which line from there fits the times."""

from dataclasses import replace

import numpy as np

from lumigrad.geometry.patterns import on_sphere
from lumigrad.geometry.vector import single
from lumigrad.likelihoods.hypothesis import Hypothesis, Shared
from lumigrad.likelihoods.model import LightModel
from lumigrad.likelihoods.observed import Observed
from lumigrad.optics.medium import LIGHT_M_PER_NS
from lumigrad.tracking.seeds.point import HITS, agreement, drawn_by_weight
from lumigrad.tracking.seeds.tracks import missing_light, new_track, of_length

_DIRECTIONS = on_sphere(400, 1.0)
_CANDIDATES = 120
_ROUNDS = 6
_THROUGH = 3.0
"""A muon that goes through is given this many times the range that it needs for that."""


def entering_guesses(model: LightModel, observed: Observed, kind: str) -> list[Hypothesis]:
    """On the best line, a muon that goes through, and one that stops once it has made the light."""
    shared, direction = _best_line(model, observed)
    guess = Hypothesis(shared, (new_track(model, kind, direction, 5000.0),))
    enters_m, leaves_m = model.to_wall_m(guess)
    path_m = max(leaves_m - enters_m, 0.5)

    def going(length_m: float) -> Hypothesis:
        track = replace(of_length(model, guess.tracks[0], length_m), entering=True)
        return guess.with_tracks(track).advanced(enters_m)

    share = missing_light(model, observed, going(0.95 * path_m))
    through = going(_THROUGH * path_m)
    return [through, going(min(share, 0.9) * path_m)] if share < 1.3 else [through]


def _best_line(model: LightModel, observed: Observed) -> tuple[Shared, np.ndarray]:
    """A point near the entry, its time and a direction, by a random search that narrows."""
    rng, lit = np.random.default_rng(0), observed.lit
    row = lit[drawn_by_weight(np.minimum(observed.charge_pe[lit], 20), HITS, rng)]
    position_m, time_ns = single(model.position_m[row]), single(observed.time_ns[row])
    slowness = single(model.ns_per_m)
    cotangent = single(1 / np.tan(model.cone_rad))

    def goodness(starts_m: np.ndarray, ways: np.ndarray, width_ns: float) -> np.ndarray:
        offset_m = position_m - single(starts_m)[:, None]
        along_m = np.einsum("lhx,lx->lh", offset_m, single(ways))
        across_m2 = np.maximum(np.einsum("lhx,lhx->lh", offset_m, offset_m) - along_m**2, 0)
        emitted_m = np.maximum(along_m - cotangent * np.sqrt(across_m2), 0)
        flight_m = np.sqrt(across_m2 + (along_m - emitted_m) ** 2)
        started_ns = time_ns - emitted_m / single(LIGHT_M_PER_NS) - slowness * flight_m
        return np.array(agreement(started_ns, width_ns))

    size_m = model.half_size_m.max()
    spread_ns = model.detector.sensors.response.time_spread_ns()
    ways = _DIRECTIONS
    starts_m = np.tile(_earliest_cluster_m(model, observed), (len(ways), 1))
    for reach_rad in 0.2 * 0.6 ** np.arange(_ROUNDS):
        width_ns = np.hypot(spread_ns, 0.3 * reach_rad * size_m * slowness)
        scores, t0_ns = goodness(starts_m, ways, width_ns)
        best = np.argsort(-scores)[:6]
        found = Shared(starts_m[best[0]], float(t0_ns[best[0]])), ways[best[0]]
        parents = np.append(best, rng.choice(best, _CANDIDATES))
        is_new = np.arange(len(parents))[:, None] >= len(best)
        moves, turns = is_new * reach_rad * rng.standard_normal((2, len(parents), 3))
        starts_m = starts_m[parents] + moves * size_m / 4
        ways = ways[parents] + turns / 2
        ways /= np.linalg.norm(ways, axis=1, keepdims=True)
    return found


def _earliest_cluster_m(model: LightModel, observed: Observed) -> np.ndarray:
    """The middle of the sensors whose neighbours are the first to have light together."""
    time_ns = np.where(observed.charge_pe > 0, observed.time_ns, np.inf)
    together_ns = np.sort(time_ns[model.neighbours], axis=0)[len(model.neighbours) // 2]
    earliest = np.argsort(together_ns)[:5]
    return np.median(model.position_m[earliest], axis=0)
