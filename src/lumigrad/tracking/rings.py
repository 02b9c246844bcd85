"""Several tracks from one vertex: rings are added one by one for as long as each earns its
parameters.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from lumigrad.tracking.apparatus import Apparatus
from lumigrad.tracking.fit import Fit, Stage, fit_stage
from lumigrad.tracking.hypothesis import SHIFTS, TILTS, Hypothesis, Track
from lumigrad.tracking.observed import Observed
from lumigrad.tracking.seeds import DIRECTIONS, ring_scores, ring_template, with_energy
from lumigrad.tracking.single import COARSE, NEAR, approach, loss_of, polish
from lumigrad.tracking.summary import fitted_light
from lumigrad.tracking.tuning import ring_penalty

MOST_TRACKS = 4
TRIAL = Stage(
    sensors=512, blur_rad=0.06, blur_ns=2.0, excess=0.1, fluctuating=False, steps=6, tolerance=2.0
)
_SPLIT_RAD = 0.2


def add_rings(
    apparatus: Apparatus, observed: Observed, fit: Fit, kinds: Sequence[str], count: int | None
) -> Fit:
    """Grow a fit to `count` tracks, or with None for as long as the penalised likelihood improves."""
    needed = -np.inf if count else ring_penalty(observed.charge_pe.sum())
    while len(fit.hypothesis.tracks) < (count or MOST_TRACKS):
        near = fit_stage(
            apparatus,
            observed,
            _best_trial(apparatus, observed, fit, kinds),
            fit.indirect,
            NEAR,
            fit,
        )
        # Most candidates are hopeless, and are dropped before any ray is traced for them.
        without = fit_stage(
            apparatus, observed, fit.hypothesis, fit.indirect, replace(NEAR, steps=3)
        )
        if without.loss - near.loss < needed / 2:
            break
        near = _with_best_kinds(apparatus, observed, approach(apparatus, observed, near), kinds)
        richer = polish(apparatus, observed, near)
        charges_pe = fitted_light(apparatus, observed, richer).by_track.sum(1)
        faintest = charges_pe.min() / charges_pe.sum()
        if not count and fit.loss - richer.loss < ring_penalty(observed.charge_pe.sum(), faintest):
            break
        fit = richer
    return fit


def _best_trial(
    apparatus: Apparatus, observed: Observed, fit: Fit, kinds: Sequence[str]
) -> Hypothesis:
    """A rough fit with one more ring, tried wherever the present rings leave light unexplained."""
    tracks = tuple(track.having(TILTS, 0).having(SHIFTS, 0) for track in fit.hypothesis.tracks)
    starts = _starts(
        apparatus,
        observed,
        fit,
        replace(fit.hypothesis, tracks=tracks),
        "e" if "e" in kinds else kinds[0],
    )
    trials = sorted(
        (fit_stage(apparatus, observed, start, fit.indirect, TRIAL) for start in starts),
        key=loss_of,
    )
    return fit_stage(apparatus, observed, trials[0].hypothesis, fit.indirect, COARSE).hypothesis


def unexplained_rings(
    apparatus: Apparatus, observed: Observed, expected_pe: np.ndarray, vertex_m: np.ndarray
) -> list[np.ndarray]:
    """The three directions in which a faint ring would be most significant, over the light expected
    already.
    """
    row, template = apparatus.shuffled(observed)[:4000], ring_template()
    seen_pe, expected_pe = observed.charge_pe[row], expected_pe[row]
    surplus = (np.minimum(seen_pe, 3 * expected_pe + 5) - expected_pe) / (expected_pe + 0.5)
    scores = ring_scores(apparatus, vertex_m, row, surplus - surplus.mean(), template)
    scores /= np.sqrt(
        ring_scores(apparatus, vertex_m, row, 1 / (expected_pe + 0.5), template**2) + 1e-9
    )
    directions = []
    for _ in range(3):
        directions.append(DIRECTIONS[np.argmax(scores)].astype(float))
        scores[DIRECTIONS @ directions[-1] > np.cos(0.5)] = -np.inf
    return directions


def _starts(
    apparatus: Apparatus, observed: Observed, fit: Fit, plain: Hypothesis, kind: str
) -> list[Hypothesis]:
    prediction = fitted_light(apparatus, observed, fit)
    expected_pe, seen_pe = prediction.charge_pe, observed.charge_pe
    directions = unexplained_rings(apparatus, observed, expected_pe, plain.vertex_m)
    brightest = int(np.argmax(prediction.by_track.sum(1)))
    first = plain.tracks[brightest]
    mev_per_pe = first.energy_mev / prediction.by_track[brightest].sum()
    starts = []
    for direction in directions:
        toward = apparatus.position_m - plain.vertex_m
        within = observed.usable & (toward @ direction > 0.55 * np.linalg.norm(toward, axis=1))
        energy_mev = np.clip(
            2 * np.sum((seen_pe - expected_pe)[within]) * mev_per_pe,
            0.1 * first.energy_mev,
            3 * first.energy_mev,
        )
        starts.append(
            replace(
                plain, tracks=(*plain.tracks, _new_track(apparatus, kind, direction, energy_mev))
            )
        )

    # Two rings that overlap look like one that lies between them, so that one is also tried in two
    # halves.
    aside = starts[0].tracks[-1].direction - first.direction
    aside = _SPLIT_RAD * aside / (np.linalg.norm(aside) + 1e-9)
    halves = (
        _new_track(apparatus, first.kind, first.direction - aside, _light_mev(first) / 2),
        _new_track(apparatus, kind, first.direction + aside, _light_mev(first) / 2),
    )
    others = tuple(track for track in plain.tracks if track is not first)
    return [*starts, replace(plain, tracks=(*others, *halves))]


def _with_best_kinds(
    apparatus: Apparatus, observed: Observed, fit: Fit, kinds: Sequence[str]
) -> Fit:
    """Try each track as another particle, and keep every change that helps.

    Then try all of them as gammas.
    """

    def better(fit: Fit, wanted: list[str]) -> Fit:
        tracks = fit.hypothesis.tracks
        if wanted == [track.kind for track in tracks] or not set(wanted) <= set(kinds):
            return fit
        changed = tuple(
            track
            if kind == track.kind
            else _new_track(apparatus, kind, track.direction, _light_mev(track))
            for track, kind in zip(tracks, wanted, strict=True)
        )
        start = fit_stage(
            apparatus, observed, replace(fit.hypothesis, tracks=changed), fit.indirect, TRIAL
        ).hypothesis
        return min(fit, fit_stage(apparatus, observed, start, fit.indirect, NEAR, fit), key=loss_of)

    for number in range(len(fit.hypothesis.tracks)):
        wanted = [track.kind for track in fit.hypothesis.tracks]
        wanted[number] = "e" if wanted[number] == "mu" else "mu"
        fit = better(fit, wanted)
    return better(fit, ["gamma"] * len(fit.hypothesis.tracks))


_MUON_DARK_MEV = 110.0
"""A muon makes about as much light as an electron with this much less energy."""


def _light_mev(track: Track) -> float:
    return (
        max(track.energy_mev - _MUON_DARK_MEV, track.energy_mev / 8)
        if track.kind == "mu"
        else track.energy_mev
    )


def _new_track(apparatus: Apparatus, kind: str, direction: np.ndarray, light_mev: float) -> Track:
    energy_mev = light_mev + _MUON_DARK_MEV * (kind == "mu")
    return with_energy(
        apparatus, Track.along(kind, direction / np.linalg.norm(direction), energy_mev), energy_mev
    )
