"""Several tracks from one vertex: rings are added for as long as each earns its parameters."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from lumigrad.geometry.vector import axes_along
from lumigrad.likelihoods.hypothesis import Hypothesis, Track
from lumigrad.likelihoods.model import LightModel
from lumigrad.likelihoods.observed import Observed
from lumigrad.particles import species
from lumigrad.tracking.choices import MOST_TRACKS
from lumigrad.tracking.seeds.directions import unexplained_rings
from lumigrad.tracking.seeds.tracks import MEV_PER_M, energy_of_cone_mev, new_track, shortened
from lumigrad.tracking.stages.misfit import charge_goodness
from lumigrad.tracking.stages.single import COARSE, NEAR, approach, polish
from lumigrad.tracking.stages.stage import Fit, Stage, fit_stage, fitted_light, loss_of
from lumigrad.tracking.tuning import COMPLETE_GOODNESS, FAINTEST_RING, naming_penalty, ring_penalty

TRIAL = Stage(6, 2.0, sensors=512, blur_rad=0.06, blur_ns=2.0, excess=0.1, fluctuating=False)
_NOISE = 100.0
"""Two fits with their own indirect light may differ by this much loss, through its noise."""
_CLOSE, _HOPELESS = 20.0, 60.0
"""Margins of loss: a rough fit within the first is a rival, and one beyond the second is none."""
_CLEAR_RING, _APART_RAD = 6.0, 1.0
"""A ring of this significance, so far from the brightest, is no half of that one."""
_SPLIT_RAD = 0.17
_SPLIT_AZIMUTHS_RAD = np.pi * np.arange(3) / 3
_FAST_CONE = 0.9
"""A new hadron's ring has this share of the widest angle."""


def add_rings(
    model: LightModel, observed: Observed, fit: Fit, kinds: Sequence[str], count: int | None
) -> Fit:
    """Grow a fit to `count` tracks, or with None for as long as the penalised loss improves."""
    while len(fit.hypothesis.tracks) < (count or MOST_TRACKS):
        if not count and _is_complete(model, observed, fit):
            break
        near = _with_another_ring(model, observed, fit, kinds)
        # Most candidates are hopeless, and are dropped before any ray is traced for them.
        without = fit_stage(model, observed, fit.hypothesis, fit.indirect, replace(NEAR, steps=3))
        if not count and without.loss - near.loss < price_of_ring(model, observed, near) / 3:
            break
        near = _with_best_kinds(model, observed, approach(model, observed, near), kinds)
        richer = polish(model, observed, near)
        needed = richer.loss + price_of_ring(model, observed, richer)
        is_doubtful = not count and fit.loss < needed + _NOISE
        if is_doubtful and polish(model, observed, fit, like=richer).loss < needed:
            break
        fit = richer
    return fit


def as_gamma_pair(model: LightModel, observed: Observed, shower: Fit) -> Fit:
    """The best fit with two gammas, from that of one shower."""
    near = _with_another_ring(model, observed, shower, ["gamma"])
    return polish(model, observed, approach(model, observed, near))


def price_of_ring(model: LightModel, observed: Observed, fit: Fit) -> float:
    """The loss that the faintest of a fit's rings has to gain."""
    hypothesis = fit.hypothesis
    photons = model.emitted(hypothesis, model.emissions(hypothesis))[0]
    faintest = hypothesis.tracks[np.argmin(photons)]
    others = [track for track in hypothesis.tracks if track is not faintest]
    mass_mev = min(_mass_mev(faintest, other) for other in others)
    return ring_penalty(observed.charge_pe.sum(), photons.min() / photons.sum(), mass_mev)


def _is_complete(model: LightModel, observed: Observed, fit: Fit) -> bool:
    """Whether a fit leaves no light to explain. A lone shower may still be two that overlap."""
    first, *others = fit.hypothesis.tracks
    if species(first.kind).showers and not others:
        return False
    expected_pe = fitted_light(model, observed, fit).charge_pe
    ring, *_ = unexplained_rings(model, observed, expected_pe, fit.hypothesis.shared.vertex_m)
    is_described = charge_goodness(model, observed, expected_pe) < COMPLETE_GOODNESS
    return is_described and ring.significance < FAINTEST_RING


def _mass_mev(one: Track, other: Track) -> float:
    """That of two gammas with the light and the directions of two tracks."""
    opening = 1 - one.direction @ other.direction
    return float(np.sqrt(2 * _light_mev(one) * _light_mev(other) * max(opening, 0)))


def _with_another_ring(
    model: LightModel, observed: Observed, fit: Fit, kinds: Sequence[str]
) -> Fit:
    """Every start gets a rough fit, and the best two closer ones for as long as they are rivals."""
    starts = _starts(model, observed, fit, kinds)
    for stage, margin in ((TRIAL, _HOPELESS), (COARSE, _CLOSE), (NEAR, 0.0)):
        trials = (fit_stage(model, observed, start, fit.indirect, stage, fit) for start in starts)
        best, *others = sorted(trials, key=loss_of)
        rivals = [other for other in others[:1] if other.loss < best.loss + margin]
        starts = [one.hypothesis for one in (best, *rivals)]
    return best


def _starts(
    model: LightModel, observed: Observed, fit: Fit, kinds: Sequence[str]
) -> list[Hypothesis]:
    """The fit's tracks without their fluctuations, and one more wherever light is unexplained.

    That is tried as a shower and as a track.
    """
    found, prediction = fit.hypothesis, fitted_light(model, observed, fit)
    showers = [kind for kind in kinds if species(kind).showers]
    sharp = [kind for kind in ("pi", "mu", "p") if kind in kinds]
    tracks = [track.averaged() for track in found.tracks]
    if len(tracks) == 1 and showers and species(tracks[0].kind).showers:
        partner = showers[-1]  # A second shower is most often the other gamma of a pi0.
    else:
        partner = showers[0] if showers else sharp[0]
    charges_pe = prediction.by_track.sum(1)
    brightest = tracks[np.argmax(charges_pe)]
    surplus_pe = (observed.charge_pe - prediction.charge_pe) * observed.usable
    offset_m = model.position_m - found.shared.vertex_m

    def beside(added: Track) -> Hypothesis:
        if species(added.kind).converts:
            return found.with_tracks(*(_as(model, one, added.kind) for one in tracks), added)
        return found.with_tracks(*tracks, added)

    starts = []
    rings = unexplained_rings(model, observed, prediction.charge_pe, found.shared.vertex_m)
    is_clear = rings[0].significance > _CLEAR_RING
    for way, significance in rings:
        if is_clear and significance < rings[0].significance / 2:
            break
        is_ahead = offset_m @ way > 0.55 * np.linalg.norm(offset_m, axis=1)
        share = np.clip(2 * surplus_pe[is_ahead].sum() / charges_pe.max(), 0.05, 3)
        for kind in dict.fromkeys([partner, *sharp[:1]]):
            starts.append(beside(_track_of_light(model, kind, way, share * _light_mev(brightest))))
    if is_clear and rings[0].direction @ brightest.direction < np.cos(_APART_RAD):
        return starts

    # Two rings that overlap look like one between them, so that one is also tried in two halves.
    aside = starts[0].tracks[-1].direction
    _, *across = axes_along(brightest.direction, aside)
    others = [track for track in tracks if track is not brightest]
    half_mev = _light_mev(brightest) / 2
    own_kind = partner if species(partner).converts else brightest.kind
    for azimuth_rad in _SPLIT_AZIMUTHS_RAD[: 3 if species(brightest.kind).showers else 1]:
        aside = _SPLIT_RAD * (np.cos(azimuth_rad) * across[0] + np.sin(azimuth_rad) * across[1])
        left = _track_of_light(model, own_kind, brightest.direction - aside, half_mev)
        right = _track_of_light(model, partner, brightest.direction + aside, half_mev)
        starts.append(found.with_tracks(*others, left, right))
    return starts


def _with_best_kinds(model: LightModel, observed: Observed, fit: Fit, kinds: Sequence[str]) -> Fit:
    """Try each ring as each other charged particle, and then all of them as gammas."""

    def cost(fit: Fit) -> float:
        tracks = sorted(fit.hypothesis.tracks, key=_light_mev, reverse=True)
        return fit.loss + naming_penalty([track.kind for track in tracks])

    def roughly(tracks: Sequence[Track]) -> Fit:
        start = found.with_tracks(*(track.averaged() for track in tracks))
        return fit_stage(model, observed, start, indirect, TRIAL)

    found, indirect = fit.hypothesis, fit.indirect
    as_found = cost(roughly(found.tracks))

    def better(fit: Fit, changes: dict[int, str]) -> Fit:
        tracks = list(fit.hypothesis.tracks)
        for number, kind in changes.items():
            tracks[number] = _as(model, tracks[number], kind)
        if tracks == list(fit.hypothesis.tracks):
            return fit
        rough = roughly(tracks)
        if cost(rough) > as_found + _HOPELESS:
            return fit
        near = fit_stage(model, observed, rough.hypothesis, fit.indirect, NEAR, fit)
        return min(fit, near, key=cost)

    neutral = [kind for kind in kinds if species(kind).converts]
    charged = [kind for kind in kinds if kind not in neutral]
    # All but the newest and the first ring have been tried beside their neighbours already.
    for number in (len(fit.hypothesis.tracks) - 1, 0):
        before = fit.hypothesis.tracks[number].kind
        for kind in charged:
            if kind != before:
                fit = better(fit, {number: kind})
    for kind in neutral:
        fit = better(fit, dict.fromkeys(range(len(fit.hypothesis.tracks)), kind))
    return fit


def _as(model: LightModel, track: Track, kind: str) -> Track:
    """The track of another particle that makes about the same ring."""
    if kind == track.kind:
        return track
    return _track_of_light(model, kind, track.direction, _light_mev(track))


def _light_mev(track: Track) -> float:
    """The energy of the electron that makes as much light."""
    whole_mev = max(track.energy_mev - species(track.kind).dark_mev, track.energy_mev / 8)
    return min(whole_mev, MEV_PER_M * track.own.stops_m or whole_mev)


def _track_of_light(model: LightModel, kind: str, direction: np.ndarray, light_mev: float) -> Track:
    """A hadron that is faint has more often stopped early than been slow."""
    energy_mev = light_mev + species(kind).dark_mev
    if not species(kind).is_hadron:
        return new_track(model, kind, direction, energy_mev)
    cone_rad = _FAST_CONE * model.cone_rad
    fast_mev = max(energy_mev, energy_of_cone_mev(model, kind, cone_rad))
    share = light_mev / (fast_mev - species(kind).dark_mev)
    return shortened(new_track(model, kind, direction, fast_mev), share)
