"""Where and when the light was made, from the times alone, as if it all came from one point."""

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import ndtri

from lumigrad.geometry.vector import single
from lumigrad.likelihoods.hypothesis import Shared
from lumigrad.likelihoods.model import LightModel
from lumigrad.likelihoods.observed import Observed

HITS = 384
"""So many hits stand for all in a search."""
_TIMED_HITS = 256
_CANDIDATES = 160
_ROUNDS = 5


def drawn_by_weight(weight: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """The places of up to `count` entries, drawn without replacement in proportion to weight."""
    return np.argsort(-weight / rng.exponential(size=len(weight)))[:count]


def agreement(emitted_ns: np.ndarray, width_ns: float) -> tuple[np.ndarray, np.ndarray]:
    """For each row of times, how many of them agree on one moment, and that moment."""
    flash_ns = np.sort(emitted_ns, axis=1)[:, emitted_ns.shape[1] // 3]
    for _ in range(2):
        pull2 = np.square(emitted_ns - flash_ns[:, None])
        pull2 *= single(-0.5 / width_ns**2)
        weight = np.exp(np.maximum(pull2, -30, out=pull2), out=pull2)
        count = weight.sum(1)
        flash_ns = np.vecdot(weight, emitted_ns) / count
    return count, flash_ns


def bright_point(model: LightModel, observed: Observed) -> Shared:
    """The flash that explains the most hit times, by a random search that narrows."""
    geometry, rng = model.detector.geometry, np.random.default_rng(0)
    slowness = single(model.ns_per_m)
    spread_ns = model.detector.sensors.response.time_spread_ns()
    row = observed.lit[drawn_by_weight(observed.charge_pe[observed.lit], _TIMED_HITS, rng)]
    position_m = single(model.position_m[row])
    # The first of many photons comes early, by Blom's estimate of the lowest of n Gaussians.
    early_ns = spread_ns * ndtri(0.625 / (observed.charge_pe[row].clip(1) + 0.25))
    time_ns = single(observed.time_ns[row] - early_ns)

    def goodness(points: np.ndarray, width_ns: float) -> tuple[np.ndarray, np.ndarray]:
        flight_m = single(cdist(points, position_m))
        return agreement(time_ns - slowness * flight_m, width_ns)

    def scattered(centres_m: np.ndarray, reach_m: float) -> np.ndarray:
        return centres_m + reach_m * rng.standard_normal(centres_m.shape)

    half_m = model.half_size_m
    reach_m = half_m.max() / 3
    if model.walled:
        points = rng.uniform(-half_m, half_m, (4 * _CANDIDATES, 3))
    else:
        reach_m = min(reach_m, 2 * float(geometry.spacing_m))
        points = scattered(position_m[rng.integers(len(row), size=2 * _CANDIDATES)], reach_m)
    for _ in range(_ROUNDS):
        points = points[model.depth_m(points) > 0]
        scores, flash_ns = goodness(points, np.hypot(spread_ns, 0.4 * reach_m * slowness))
        best = np.argsort(-scores)[:6]
        found = Shared(points[best[0]], float(flash_ns[best[0]]))
        reach_m /= 2
        points = np.vstack(
            [points[best], scattered(points[rng.choice(best, _CANDIDATES)], reach_m)]
        )
    return found
