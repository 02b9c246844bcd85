"""First guesses from the hits alone: a point from the times, a direction from the ring, an energy
from the charge.
"""

import numpy as np
from scipy.special import ndtri

from lumigrad.geometry.patterns import on_sphere
from lumigrad.geometry.vector import single
from lumigrad.optics.medium import LIGHT_M_PER_NS
from lumigrad.tracking.apparatus import Apparatus
from lumigrad.tracking.hypothesis import CONVERSION, LOG_ENERGY, Hypothesis, Track
from lumigrad.tracking.observed import Observed, ns_per_m
from lumigrad.tracking.selection import in_blocks

_HITS = 384
_CANDIDATES = 160
_ENOUGH_FOR_A_TOTAL = 2048


DIRECTIONS = single(on_sphere(1000, 1.0))


def bright_point(apparatus: Apparatus, observed: Observed) -> tuple[np.ndarray, float]:
    """The place and time of the flash that explains the most hit times, by a random search that
    narrows.
    """
    detector, rng = apparatus.detector, np.random.default_rng(0)
    shape, slowness = detector.geometry.shape, single(ns_per_m(detector))
    lit = observed.lit
    row = lit[np.argsort(-observed.charge_pe[lit] / rng.exponential(size=len(lit)))[:_HITS]]
    position_m = single(apparatus.position_m[row])
    spread_ns = float(detector.sensors.transit_spread_ns)
    # The first of many photons comes early, by Blom's estimate of the lowest of n Gaussians.
    time_ns = single(
        observed.time_ns[row] - spread_ns * ndtri(0.625 / (observed.charge_pe[row].clip(1) + 0.25))
    )

    def goodness(points: np.ndarray, width_ns: float) -> tuple[np.ndarray, np.ndarray]:
        square = sum(
            (single(points[:, axis, None]) - position_m[:, axis]) ** 2 for axis in range(3)
        )
        emitted_ns = time_ns - slowness * np.sqrt(square)
        flash_ns = np.sort(emitted_ns, axis=1)[:, len(row) // 3, None]
        for _ in range(2):
            weight = np.exp(
                -np.minimum(((emitted_ns - flash_ns) / single(width_ns * 2**0.5)) ** 2, 30)
            )
            flash_ns = (weight * emitted_ns).sum(1, keepdims=True) / weight.sum(1, keepdims=True)
        return weight.sum(1), flash_ns[:, 0]

    half_m = shape.half_size_m()
    reach_m = half_m.max() / 3
    if shape.walled:
        points = rng.uniform(-half_m, half_m, (4 * _CANDIDATES, 3))
    else:
        reach_m = min(reach_m, float(detector.geometry.spacing_m) * 2)
        points = position_m[
            rng.integers(len(row), size=2 * _CANDIDATES)
        ] + reach_m * rng.standard_normal((2 * _CANDIDATES, 3))
    for _ in range(5):
        points = points[shape.depth_m(points) > 0]
        scores, flash_ns = goodness(points, np.hypot(spread_ns, 0.4 * reach_m * slowness))
        best = np.argsort(-scores)[:6]
        found = points[best[0]], float(flash_ns[best[0]])
        reach_m /= 2
        nearby = points[rng.choice(best, _CANDIDATES)] + reach_m * rng.standard_normal(
            (_CANDIDATES, 3)
        )
        points = np.vstack([points[best], nearby])
    return found


def ring_scores(
    apparatus: Apparatus,
    vertex_m: np.ndarray,
    row: np.ndarray,
    weight: np.ndarray,
    template: np.ndarray,
) -> np.ndarray:
    """A Hough transform: for each of `DIRECTIONS`, the weighted sum over sensors of a template in
    the cosine.
    """
    toward = apparatus.position_m[row] - vertex_m
    toward /= np.linalg.norm(toward, axis=1, keepdims=True) + 1e-9
    cosine = DIRECTIONS @ single(toward.T)
    return np.einsum(
        "ds,s->d",
        single(template)[((cosine + 1.001) * (len(template) / 2.002)).astype(np.int32)],
        single(weight),
    )


def ring_template(cone_rad: float = 0.72, width_rad: float = 0.12) -> np.ndarray:
    """A soft ring with some light inside it, at evenly spaced cosines."""
    angle = np.arccos(np.linspace(-1, 1, 256))
    return np.exp(-0.5 * ((angle - cone_rad) / width_rad) ** 2) + 0.3 * (angle < cone_rad)


def first_guesses(
    apparatus: Apparatus, observed: Observed, point: tuple[np.ndarray, float], kind: str
) -> list[list[Hypothesis]]:
    """For each likely direction, tracks through the bright point.

    Times hardly tell where on its line a track lies.
    """
    point_m, flash_ns = point
    shape, lit = apparatus.detector.geometry.shape, observed.lit
    offset_m, charge_pe = (
        apparatus.position_m[lit] - point_m,
        np.minimum(observed.charge_pe[lit], 20),
    )
    stride_m = shape.half_size_m().min() / 9

    guesses, track = [], None
    for direction in _directions(apparatus, observed, point):
        ahead_m = [-2 * stride_m, 0.0]
        if shape.walled and not apparatus.glows:
            # The place on the line from which the charge looks most like a Cherenkov ring.
            moves_m = stride_m * np.arange(-9, 14)
            moves_m = moves_m[
                (shape.depth_m(point_m + np.outer(moves_m, direction)) > 0) | (moves_m == 0)
            ]
            along_m = offset_m @ direction - moves_m[:, None]
            across_m = np.linalg.norm(np.cross(offset_m, direction), axis=1)
            ring_m = moves_m[
                np.argmax(
                    np.exp(-0.5 * ((np.arctan2(across_m, along_m) - 0.7) / 0.12) ** 2) @ charge_pe
                )
            ]
            ahead_m = [ring_m - stride_m, ring_m, *([0.0] if abs(ring_m) > 1.5 * stride_m else [])]
        energy_mev = 500.0 if track is None else track.energy_mev
        for _ in range(2 if track is None else 1):
            start = _centred(
                apparatus, Track.along(kind, direction, energy_mev), point_m, flash_ns, ahead_m[1]
            )
            track = _with_observed_charge(apparatus, observed, start)
            energy_mev = track.energy_mev
        assert track is not None
        guesses.append([_centred(apparatus, track, point_m, flash_ns, ahead) for ahead in ahead_m])
    return guesses


def wide_guesses(
    apparatus: Apparatus, near: Hypothesis, point: tuple[np.ndarray, float]
) -> list[Hypothesis]:
    """Tracks that come to the bright point from all sides, as when it is the spot where a muon
    leaves the tank.
    """
    (track,), shape = near.tracks, apparatus.detector.geometry.shape
    back_m = -shape.half_size_m().min() / 20
    guesses = [
        _centred(
            apparatus,
            with_energy(apparatus, Track.along(track.kind, way, 1), track.energy_mev),
            *point,
            back_m,
        )
        for way in on_sphere(40, 1.0)
    ]
    return [guess for guess in guesses if np.linalg.norm(guess.vertex_m - point[0]) > -back_m]


def _directions(
    apparatus: Apparatus, observed: Observed, point: tuple[np.ndarray, float]
) -> list[np.ndarray]:
    """The best ring, and whichever other clues point elsewhere."""
    point_m, flash_ns = point
    lit, walled = observed.lit, apparatus.detector.geometry.shape.walled
    offset_m, charge_pe = (
        apparatus.position_m[lit] - point_m,
        np.minimum(observed.charge_pe[lit], 20),
    )
    distance_m = np.linalg.norm(offset_m, axis=1) + 1e-9
    weight = charge_pe
    if apparatus.glows:
        # Scintillation has no direction. The Cherenkov ring stands out from it as hits that are
        # bright and early.
        late_ns = observed.time_ns[lit] - flash_ns - distance_m * ns_per_m(apparatus.detector)
        weight = sum(
            _surplus(values, distance_m) for values in (np.sqrt(observed.charge_pe[lit]), -late_ns)
        )
    chosen = np.argsort(-np.abs(weight) / np.random.default_rng(0).exponential(size=len(lit)))[
        : 2 * _HITS
    ]
    scores = ring_scores(
        apparatus,
        point_m,
        lit[chosen],
        np.cbrt(weight[chosen]) - apparatus.glows * np.cbrt(weight[chosen]).mean(),
        ring_template(),
    )
    best = DIRECTIONS[np.argmax(scores)].astype(float)

    # Seen from a point too far back, a small ring is a spot, which the mean direction of the light
    # finds.
    clues = [(weight * np.abs(weight) / distance_m) @ offset_m]
    if not walled:
        clues += _drift_directions(offset_m, observed.time_ns[lit], charge_pe)
    if not walled or apparatus.glows or len(lit) < _HITS:
        clues += [DIRECTIONS[np.argmax(np.where(DIRECTIONS @ best < 0.6, scores, -np.inf))], -best]
    directions = [best]
    for clue in clues:
        clue = np.asarray(clue, float) / (np.linalg.norm(clue) + 1e-30)
        if clue.any() and np.max(np.dot(directions, clue)) < np.cos(0.35):
            directions.append(clue)
    return directions


def _with_observed_charge(
    apparatus: Apparatus, observed: Observed, hypothesis: Hypothesis
) -> Track:
    """A step towards the energy at which a single track's direct light is three quarters of the
    observed charge.
    """
    (track,) = hypothesis.tracks
    forms = apparatus.forms(hypothesis, fluctuating=False)
    usable = apparatus.shuffled(observed)
    # In an open array a few modules have nearly all the light, and none of them may be missed.
    rows = usable[: _ENOUGH_FOR_A_TOTAL if apparatus.detector.geometry.shape.walled else None]
    (light,) = apparatus.direct(
        hypothesis, forms, in_blocks(len(observed.usable), (rows, np.ones(len(rows))))
    )
    (form,), direct_pe = (
        forms.shapings,
        light.charge_pe[: len(rows)].mean() * len(usable) / max(light.inside, 0.3),
    )
    ratio = 0.75 * observed.charge_pe.sum() / max(direct_pe, 1e-6)
    # A muon's yield steepens towards threshold, so a step down is shortened.
    power = apparatus.yield_power(form) * (1.5 if ratio < 1 and track.kind == "mu" else 1.0)
    return with_energy(apparatus, track, track.energy_mev * ratio ** (1 / power))


def with_energy(apparatus: Apparatus, track: Track, energy_mev: float) -> Track:
    """The energy is kept in the emitter's range, and a gamma converts at its likeliest distance."""
    emitter = apparatus.emitters[track.kind]
    track = track.having(LOG_ENERGY, np.log(np.clip(energy_mev, *emitter.energy_range_mev)))
    return track.having(CONVERSION, 0.25 if track.kind == "gamma" else 0.0)


def _centred(
    apparatus: Apparatus, track: Track, point_m: np.ndarray, flash_ns: float, ahead_m: float
) -> Hypothesis:
    """The track whose light comes on average from `ahead_m` beyond the point, or as near as the
    wall allows.
    """
    profile = (
        apparatus.forms(Hypothesis(point_m, 0.0, (track,)), fluctuating=False).shapings[0].profile
    )
    moves_m = (ahead_m - float(np.mean(np.asarray(profile.centre_m)))) * np.linspace(1, 0, 20)
    move_m = moves_m[
        np.argmax(
            apparatus.detector.geometry.shape.depth_m(point_m + np.outer(moves_m, track.direction))
            > 0
        )
    ]
    return Hypothesis(
        point_m + move_m * track.direction, flash_ns + move_m / LIGHT_M_PER_NS, (track,)
    )


def _surplus(values: np.ndarray, distance_m: np.ndarray) -> np.ndarray:
    """What is left of the values after a smooth trend with distance, in standard deviations and
    clipped.
    """
    values = np.clip(values, *np.percentile(values, [1, 99]))
    trend = np.vander(distance_m.mean() / (distance_m + distance_m.mean()), 3)
    left = values - trend @ np.linalg.lstsq(trend, values)[0]
    return np.clip(left / (left.std() + 1e-9), -3, 3)


def _drift_directions(
    offset_m: np.ndarray, time_ns: np.ndarray, weight: np.ndarray
) -> list[np.ndarray]:
    """In an open array the hits follow the track: how their place drifts with time, and their
    longest axis.
    """
    central = np.abs(time_ns - np.median(time_ns)) <= 2 * np.subtract(
        *np.percentile(time_ns, [75, 25])
    )
    moments = np.cov(
        np.column_stack([offset_m, time_ns])[central].T, aweights=weight[central] ** 2, ddof=0
    )
    drift, longest = moments[3, :3] + 1e-9, np.linalg.eigh(moments[:3, :3])[1][:, -1]
    return [drift / np.linalg.norm(drift), longest, -longest]
