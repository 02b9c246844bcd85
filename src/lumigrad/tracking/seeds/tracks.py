"""Whole first guesses: tracks through the bright point, with the energy that gives the charge."""

from dataclasses import replace

import numpy as np

from lumigrad.geometry.patterns import on_sphere
from lumigrad.geometry.vector import axes_along, single
from lumigrad.likelihoods.hypothesis import Hypothesis, Shared, Track
from lumigrad.likelihoods.model import LightModel
from lumigrad.likelihoods.observed import Observed
from lumigrad.particles import species
from lumigrad.tracking.seeds.directions import MOST_PE, likely_cones, likely_directions, ring_shape

FIRST_ENERGY_MEV = 500.0
MEV_PER_M = 170.0
"""An electron of this energy makes about as much light as a metre of a fast track."""
_ENOUGH_FOR_A_TOTAL = 1024
_DIRECT_SHARE = 0.75
"""About this much of an event's charge is direct light."""


def new_track(model: LightModel, kind: str, direction: np.ndarray, energy_mev: float) -> Track:
    """A gamma converts at half its mean distance, where its prior is least.

    A hadron stops a little before the end of its light, from where that stop can move either way.
    """
    track = Track.along(model.emitters[kind], direction, energy_mev)
    if species(kind).is_hadron:
        return track.having(stops_m=max(0.8 * model.length_m(track), 0.05))
    return track.having(conversion_m=track.own.conversion_m / 2)


def first_guesses(
    model: LightModel, observed: Observed, point: Shared, kind: str
) -> list[list[Hypothesis]]:
    """For each likely direction, a few tracks along one line, which times hardly tell apart."""
    guesses: list[list[Hypothesis]] = []
    energy_mev = max(FIRST_ENERGY_MEV, 1.5 * species(kind).dark_mev)
    for direction in likely_directions(model, observed, point):
        places_m = _places_on_line(model, observed, point, direction)
        for _ in range(1 if guesses else 2):
            start = _centred(
                model, new_track(model, kind, direction, energy_mev), point, places_m[1]
            )
            track = new_track(model, kind, direction, _matching_energy_mev(model, observed, start))
            energy_mev = track.energy_mev
        guesses.append([_centred(model, track, point, ahead_m) for ahead_m in places_m])
    return guesses


def short_guesses(
    model: LightModel, observed: Observed, point: Shared, kind: str
) -> list[Hypothesis]:
    """For a hadron: the ring's angle gives its energy, and the charge then how far it shines."""
    cones = likely_cones(model, observed, point)
    # The times of a small ring hardly say how far away it started, so that is also varied.
    axis = cones[len(cones) // 2][0]
    moves_m = model.half_size_m.min() * np.arange(-16, 17) / 40
    guesses = []
    for direction, cone_rad in cones:
        track = new_track(model, kind, direction, energy_of_cone_mev(model, kind, cone_rad))
        track = shortened(track, missing_light(model, observed, _centred(model, track, point, 0.0)))
        ahead_m = _ring_place_m(model, observed, point, axis, moves_m, cone_rad)
        guesses.append(_centred(model, track, point, 0.0))
        guesses.append(_centred(model, replace(track, axes=axes_along(axis)), point, ahead_m))
    return guesses


def energy_of_cone_mev(model: LightModel, kind: str, cone_rad: float) -> float:
    """The kinetic energy at which a particle's Cherenkov cone has this angle."""
    beta = min(np.cos(model.cone_rad) / np.cos(cone_rad), 0.99)
    return species(kind).mass_mev * (1 / np.sqrt(1 - beta**2) - 1)


def shortened(track: Track, share: float) -> Track:
    """A hadron that makes about this share of its light."""
    return track.having(stops_m=max(track.own.stops_m * min(share, 1.0), 0.1))


def wide_guesses(model: LightModel, near: Track, point: Shared) -> list[Hypothesis]:
    """Tracks that come to the bright point from all sides, as when a muon leaves the tank there."""
    back_m = model.half_size_m.min() / 20
    tracks = (new_track(model, near.kind, way, near.energy_mev) for way in on_sphere(40, 1.0))
    guesses = (_centred(model, track, point, -back_m) for track in tracks)
    return [one for one in guesses if np.linalg.norm(one.shared.vertex_m - point.vertex_m) > back_m]


def stopping_guesses(model: LightModel, near: Hypothesis) -> list[Hypothesis]:
    """For a muon that seems to leave: some that start further back, and stop short of the wall.

    Both make a small ring, and a descent does not get from one to the other.
    """
    (track,) = near.tracks
    if not is_muon(track) or model.depth_m(model.end_m(near.shared, track)) > 0:
        return []
    stride_m = min(model.half_size_m.min() / 7, 1.0)
    guesses = []
    for back_m in (stride_m, 2 * stride_m):
        start = near.advanced(-back_m)
        to_wall_m = model.to_wall_m(start)[1]
        shorter = of_length(model, track, max(to_wall_m - stride_m, stride_m))
        guesses.append(start.with_tracks(shorter))
    return [one for one in guesses if model.depth_m(one.shared.vertex_m) > 0]


def is_muon(track: Track) -> bool:
    """Whether it shines evenly to the end of its range."""
    return not (species(track.kind).showers or species(track.kind).is_hadron)


def light_centre_m(model: LightModel, track: Track) -> float:
    """About how far along a track its light is made."""
    whole_m = float(np.mean(np.asarray(model.emission(track).profile.centre_m)))
    return min(whole_m, track.own.stops_m / 2 or whole_m)


def _places_on_line(
    model: LightModel, observed: Observed, point: Shared, direction: np.ndarray
) -> list[float]:
    """How far beyond the bright point the light may centre. The second place is the likeliest."""
    stride_m = model.half_size_m.min() / 9
    if not model.walled or model.detector.medium.scintillator is not None:
        return [-2 * stride_m, 0.0]

    moves_m, cone_rad = stride_m * np.arange(-9, 14), model.cone_rad
    ring_m = _ring_place_m(model, observed, point, direction, moves_m, cone_rad)
    places_m = [ring_m - stride_m, ring_m]
    return [*places_m, 0.0] if abs(ring_m) > 1.5 * stride_m else places_m


def _ring_place_m(
    model: LightModel,
    observed: Observed,
    point: Shared,
    direction: np.ndarray,
    moves_m: np.ndarray,
    cone_rad: float,
) -> float:
    """The move along a line after which the charge looks most like a ring of that angle."""
    depth_m = model.depth_m(point.vertex_m + np.outer(moves_m, direction))
    moves_m = moves_m[(depth_m > 0) | (moves_m == 0)]
    offset_m = model.position_m[observed.lit] - point.vertex_m
    along_m = single(offset_m @ direction) - single(moves_m[:, None])
    across_m = single(np.linalg.norm(np.cross(offset_m, direction), axis=1))
    on_ring = ring_shape(np.arctan2(across_m, along_m), cone_rad)
    return moves_m[np.argmax(on_ring @ np.minimum(observed.charge_pe[observed.lit], MOST_PE))]


def missing_light(model: LightModel, observed: Observed, guess: Hypothesis) -> float:
    """The factor by which a single track's light falls short of the observed charge."""
    emissions = model.emissions(guess)
    usable = model.shuffled(observed)
    # In an open array a few modules have nearly all the light, and none of them may be missed.
    rows = usable[:_ENOUGH_FOR_A_TOTAL] if model.walled else usable
    (light,) = model.direct(guess, emissions, rows)
    (inside,) = model.emitted(guess, emissions)[1]
    direct_pe = light.charge_pe.mean() * len(usable) / max(inside, 0.3)
    return _DIRECT_SHARE * observed.charge_pe.sum() / max(direct_pe, 1e-6)


def _matching_energy_mev(model: LightModel, observed: Observed, guess: Hypothesis) -> float:
    """A step towards the energy at which a single track gives the observed charge."""
    (track,), ratio = guess.tracks, missing_light(model, observed, guess)
    power = float(model.emission(track).yield_power)
    if ratio < 1 and species(track.kind).dark_mev:
        power *= 1.5  # The yield steepens towards threshold, so a step down is shortened.
    return track.energy_mev * ratio ** (1 / power)


def of_length(model: LightModel, track: Track, length_m: float) -> Track:
    """The track with the energy at which it shines about so far."""
    for _ in range(2):
        emission = model.emission(track)
        ratio = length_m / np.asarray(emission.profile.centre_m, float)[-1]
        energy_mev = track.energy_mev * ratio ** (1 / float(emission.length_power))
        track = new_track(model, track.kind, track.direction, energy_mev)
    return track


def _centred(model: LightModel, track: Track, point: Shared, ahead_m: float) -> Hypothesis:
    """The track whose light centres `ahead_m` beyond the point, or as near as the wall allows."""
    moves_m = (ahead_m - light_centre_m(model, track)) * np.linspace(1, 0, 20)
    vertices_m = point.vertex_m + np.outer(moves_m, track.direction)
    is_inside = model.depth_m(vertices_m) > 0
    return Hypothesis(point, (track,)).advanced(moves_m[np.argmax(is_inside)])
