"""The fit of one track, from rough to exact."""

from dataclasses import replace

import numpy as np

from lumigrad.optics.medium import LIGHT_M_PER_NS
from lumigrad.tracking.apparatus import Apparatus
from lumigrad.tracking.fit import Fit, Stage, fit_stage, flat_indirect
from lumigrad.tracking.hypothesis import Hypothesis
from lumigrad.tracking.likelihood import Background
from lumigrad.tracking.observed import Observed
from lumigrad.tracking.seeds import first_guesses, wide_guesses

GLANCE = Stage(
    sensors=512, blur_rad=0.15, blur_ns=4.0, excess=0.2, fluctuating=False, steps=1, tolerance=0.0
)
ROUGH = Stage(
    sensors=512, blur_rad=0.15, blur_ns=4.0, excess=0.2, fluctuating=False, steps=8, tolerance=1.5
)
COARSE = Stage(
    sensors=768, blur_rad=0.04, blur_ns=1.5, excess=0.1, fluctuating=False, steps=8, tolerance=1.0
)
NEAR = Stage(
    sensors=1024, blur_rad=0.02, blur_ns=0.0, excess=0.04, fluctuating=True, steps=6, tolerance=0.5
)
EXACT = Stage(
    sensors=None, blur_rad=0.0, blur_ns=0.0, excess=0.02, fluctuating=True, steps=10, tolerance=0.15
)


def locate(
    apparatus: Apparatus, observed: Observed, point: tuple[np.ndarray, float], kind: str
) -> Fit:
    """An average track near the answer, with no rays traced."""
    groups = first_guesses(apparatus, observed, point, kind)
    fit = _best_descent(
        apparatus, observed, [_ranked(apparatus, observed, guesses)[0] for guesses in groups]
    )
    if apparatus.detector.geometry.shape.walled:
        return fit
    # Between strings the loss has a dip for every module that the track passes, so it is slid along
    # its own line.
    found, (track,) = fit.hypothesis, fit.hypothesis.tracks
    length_m = float(
        np.asarray(apparatus.forms(found, fluctuating=False).shapings[0].profile.centre_m)[-1]
    )
    slid = (
        replace(
            found,
            vertex_m=found.vertex_m + move_m * track.direction,
            t0_ns=found.t0_ns + move_m / LIGHT_M_PER_NS,
        )
        for move_m in length_m * np.linspace(-0.5, 0.5, 13)
    )
    return min(
        (fit_stage(apparatus, observed, start, fit.indirect, COARSE, fit) for start in slid),
        key=loss_of,
    )


def relocate(
    apparatus: Apparatus, observed: Observed, point: tuple[np.ndarray, float], poor: Fit
) -> Fit:
    """As `locate`, from many more guesses, for an event that the first fit does not describe."""
    guesses = wide_guesses(apparatus, poor.hypothesis, point)
    return (
        _best_descent(apparatus, observed, _ranked(apparatus, observed, guesses)[:5])
        if guesses
        else poor
    )


def _ranked(
    apparatus: Apparatus, observed: Observed, guesses: list[Hypothesis]
) -> list[Hypothesis]:
    indirect = flat_indirect(apparatus, observed, guesses[0])
    return sorted(
        guesses, key=lambda guess: fit_stage(apparatus, observed, guess, indirect, GLANCE).loss
    )


def _best_descent(apparatus: Apparatus, observed: Observed, starts: list[Hypothesis]) -> Fit:
    """Every start gets a rough fit, and the better half of those a coarse one."""

    def from_scratch(start: Hypothesis, stage: Stage, before: Fit | None = None) -> Fit:
        return fit_stage(
            apparatus, observed, start, flat_indirect(apparatus, observed, start), stage, before
        )

    roughs = sorted((from_scratch(start, ROUGH) for start in starts), key=loss_of)[
        : (len(starts) + 1) // 2
    ]
    return min((from_scratch(rough.hypothesis, COARSE, rough) for rough in roughs), key=loss_of)


def approach(apparatus: Apparatus, observed: Observed, fit: Fit) -> Fit:
    """With traced indirect light and, unless the apparatus is `plain`, the track's fluctuations.

    If the track then moves far, the light that was traced from it is stale, and the stage is
    repeated.
    """
    far_m = apparatus.detector.geometry.shape.half_size_m().min() / 30
    for _ in range(4):
        start = fit.hypothesis
        fit = fit_stage(apparatus, observed, start, apparatus.indirect(start, observed), NEAR, fit)
        moved_m = np.linalg.norm(fit.hypothesis.vertex_m - start.vertex_m)
        if moved_m < far_m and start.tracks[0].direction @ fit.hypothesis.tracks[
            0
        ].direction > np.cos(0.05):
            break
    return fit


def polish(apparatus: Apparatus, observed: Observed, fit: Fit) -> Fit:
    """With every hit, and with the mean of fresh indirect light and that which `approach` traced."""
    fresh = apparatus.indirect(fit.hypothesis, observed, 1)
    indirect = Background(*((old + new) / 2 for old, new in zip(fit.indirect, fresh, strict=True)))
    return fit_stage(apparatus, observed, fit.hypothesis, indirect, EXACT, fit)


def loss_of(fit: Fit) -> float:
    return fit.loss
