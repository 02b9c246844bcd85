"""Where a track may point: rings found by a Hough transform, and other clues."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from lumigrad.geometry.patterns import on_sphere
from lumigrad.geometry.vector import single
from lumigrad.likelihoods.hypothesis import Shared
from lumigrad.likelihoods.model import LightModel
from lumigrad.likelihoods.observed import Observed
from lumigrad.tracking.seeds.point import HITS, drawn_by_weight

MOST_PE = 20
"""No sensor counts for more than this in a search."""
_DIRECTIONS = single(on_sphere(1000, 1.0))
_NEAREST = KDTree(_DIRECTIONS)
_ANGLES_RAD = np.arccos(np.linspace(-1, 1, 256))
_RING_WIDTH_RAD = 0.12
_CONE_SHARES = (0.4, 0.55, 0.7, 0.83, 0.92, 0.97)


def ring_shape(angle_rad: np.ndarray, cone_rad: float) -> np.ndarray:
    """A soft ring about a cone, which is 1 on it."""
    return np.exp(-0.5 * ((angle_rad - cone_rad) / _RING_WIDTH_RAD) ** 2)


def likely_directions(model: LightModel, observed: Observed, point: Shared) -> list[np.ndarray]:
    """The best ring as seen from the bright point, and whichever other clues point elsewhere."""
    lit, detector = observed.lit, model.detector
    walled = model.walled
    scintillates = detector.medium.scintillator is not None
    offset_m = model.position_m[lit] - point.vertex_m
    distance_m = np.linalg.norm(offset_m, axis=1) + 1e-9
    weight = charge_pe = np.minimum(observed.charge_pe[lit], MOST_PE)
    if scintillates:
        # Scintillation has no direction. The ring stands out from it as bright and early hits.
        late_ns = observed.time_ns[lit] - point.t0_ns - distance_m * model.ns_per_m
        bright = _surplus(np.sqrt(observed.charge_pe[lit]), distance_m)
        weight = bright + _surplus(-late_ns, distance_m)
    chosen = drawn_by_weight(np.abs(weight), 2 * HITS, np.random.default_rng(0))
    votes = np.cbrt(weight[chosen])
    scores = _hough(offset_m[chosen], votes - scintillates * votes.mean(), _template(model))
    best = _DIRECTIONS[np.argmax(scores)].astype(float)

    # From a point too far back, a small ring is a spot, which the light's mean direction finds.
    clues = [(weight * np.abs(weight) / distance_m) @ offset_m]
    if not walled:
        clues += _drift_directions(offset_m, observed.time_ns[lit], charge_pe)
    if not walled or scintillates or len(lit) < HITS:
        elsewhere = np.where(_DIRECTIONS @ best < 0.6, scores, -np.inf)
        clues += [_DIRECTIONS[np.argmax(elsewhere)], -best]
    directions = [best]
    for clue in clues:
        clue = np.asarray(clue, float) / (np.linalg.norm(clue) + 1e-30)
        if clue.any() and np.max(np.dot(directions, clue)) < np.cos(0.35):
            directions.append(clue)
    return directions


def likely_cones(
    model: LightModel, observed: Observed, point: Shared
) -> list[tuple[np.ndarray, float]]:
    """For each of a few angles up to the widest, the best ring of that angle, and the angle."""
    lit = observed.lit
    row = lit[drawn_by_weight(observed.charge_pe[lit], 2 * HITS, np.random.default_rng(0))]
    offset_m, votes = model.position_m[row] - point.vertex_m, np.cbrt(observed.charge_pe[row])
    cones = []
    for cone_rad in model.cone_rad * np.array(_CONE_SHARES):
        best = _DIRECTIONS[np.argmax(_hough(offset_m, votes, ring_shape(_ANGLES_RAD, cone_rad)))]
        cones.append((best.astype(float), float(cone_rad)))
    return cones


class Ring(NamedTuple):
    direction: np.ndarray
    significance: float
    """Roughly in standard deviations."""


def unexplained_rings(
    model: LightModel, observed: Observed, expected_pe: np.ndarray, vertex_m: np.ndarray
) -> list[Ring]:
    """The three faint rings that would stand out most from the expected light, best first."""
    row = model.shuffled(observed)[:4000]
    offset_m, template = model.position_m[row] - vertex_m, _template(model)
    expected_pe = expected_pe[row]
    seen_pe = np.minimum(observed.charge_pe[row], 3 * expected_pe + 5)
    variance = expected_pe + 0.5
    surplus = (seen_pe - expected_pe) / variance
    scores = _hough(offset_m, surplus - surplus.mean(), template)
    scores /= np.sqrt(_hough(offset_m, 1 / variance, template**2) + 1e-9)
    rings = []
    for _ in range(3):
        rings.append(Ring(_DIRECTIONS[np.argmax(scores)].astype(float), float(scores.max())))
        scores[_DIRECTIONS @ rings[-1].direction > np.cos(0.5)] = -np.inf
    return rings


def _template(model: LightModel) -> np.ndarray:
    """A ring with some light inside it, at evenly spaced cosines."""
    cone_rad = model.cone_rad
    return ring_shape(_ANGLES_RAD, cone_rad) + 0.3 * (cone_rad > _ANGLES_RAD)


def _hough(offset_m: np.ndarray, weight: np.ndarray, template: np.ndarray) -> np.ndarray:
    """For each of `_DIRECTIONS`, the weighted sum over sensors of a template in the cosine."""
    toward = offset_m / (np.linalg.norm(offset_m, axis=1, keepdims=True) + 1e-9)
    # Each sensor counts as the nearest of the same directions, which is well within a ring's width.
    votes = np.bincount(_NEAREST.query(toward)[1], weight, len(_DIRECTIONS))
    return _ring_matrix(single(template).tobytes()) @ single(votes)


@lru_cache(16)
def _ring_matrix(template: bytes) -> np.ndarray:
    """A template at the cosine between each two of `_DIRECTIONS`."""
    values = np.frombuffer(template, np.float32)
    cosine = _DIRECTIONS @ _DIRECTIONS.T
    return values[((cosine + 1.001) * (len(values) / 2.002)).astype(np.int32)]


def _surplus(values: np.ndarray, distance_m: np.ndarray) -> np.ndarray:
    """What is left after a smooth trend with distance, in standard deviations and clipped."""
    values = np.clip(values, *np.percentile(values, [1, 99]))
    trend = np.vander(distance_m.mean() / (distance_m + distance_m.mean()), 3)
    left = values - trend @ np.linalg.lstsq(trend, values)[0]
    return np.clip(left / (left.std() + 1e-9), -3, 3)


def _drift_directions(
    offset_m: np.ndarray, time_ns: np.ndarray, weight: np.ndarray
) -> list[np.ndarray]:
    """In an open array, hits follow the track: their drift with time, and their longest axis."""
    lower_ns, median_ns, upper_ns = np.percentile(time_ns, [25, 50, 75])
    central = np.abs(time_ns - median_ns) <= 2 * (upper_ns - lower_ns)
    hits = np.column_stack([offset_m, time_ns])[central]
    moments = np.cov(hits.T, aweights=weight[central] ** 2, ddof=0)
    drift = moments[3, :3] + 1e-9
    longest = np.linalg.eigh(moments[:3, :3])[1][:, -1]
    return [drift / np.linalg.norm(drift), longest, -longest]
