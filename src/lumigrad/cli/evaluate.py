"""`lumigrad evaluate`."""

import dataclasses
import itertools
import json
import math
from pathlib import Path
from typing import Annotated

import lumigrad as lg
from lumigrad.cli.common import EventRange, Json, argument, option, warn
from lumigrad.io.events.ranges import event_range

_LABELS = {
    "vertex_cm": ("vertex", "cm"),
    "direction_deg": ("direction", "deg"),
    "momentum_percent": ("momentum", "%"),
    "t0_ns": ("time", "ns"),
}


def evaluate(
    fits: Annotated[Path, argument("FITS", "A fit table.")],
    truth: Annotated[
        list[Path], argument("TRUTH...", "A truth table, or event files or folders with truth.")
    ],
    detector_name: Annotated[
        str | None,
        option(
            "DETECTOR", "As for reconstruct, if TRUTH is a telescope's file.", "--detector", "-d"
        ),
    ] = None,
    events: EventRange = None,
    as_json: Json = False,
) -> None:
    """Compare fits with the truth.

    A resolution is the 68th percentile of the error over all events, and a failed fit is an
    infinite error.
    """
    fitted, true = _paired(fits, truth, detector_name, events)
    name = f"{truth[0]} and {len(truth) - 1} more" if truth[1:] else truth[0]
    if not true:
        raise lg.InputError(
            f"{name}: found no true particle of a known kind for these events; give a truth table"
        )
    if unfitted := true.keys() - fitted.keys():
        warn(
            f"{fits} lacks {len(unfitted)} of the {len(true)} true events, "
            "which count as failed; see --events"
        )
    if untrue := fitted.keys() - true.keys():
        warn(
            f"{name} has no truth for {len(untrue)} of the {len(fitted)} fitted events, "
            "which are left out"
        )
    result = lg.evaluate(fitted, true)
    # Strict JSON has no infinity and no NaN, so both become null.
    plain = json.loads(json.dumps(dataclasses.asdict(result)), parse_constant=lambda _: None)
    print(json.dumps(plain, indent=2) if as_json else summary(result))


def _paired(
    fits: Path, truth: list[Path], detector_name: str | None, events: str | None
) -> "tuple[dict[int, lg.EventFit], dict[int, tuple[lg.Particle, ...]]]":
    """The fits that `--events` asks for, and the truth under the same numbers."""
    from lumigrad.io.results.matching import match_events
    from lumigrad.io.results.track_tables import read_named_fits, read_named_truth

    wanted = range(2**63)[event_range(events)] if events else range(-(2**63), 2**63)
    fitted, fit_identities = read_named_fits(fits)
    true, identities = read_named_truth(truth, detector_name)
    pairs = match_events(fit_identities, identities)
    # Unless both sides count alike, there is no telling whether an unfitted event is in the range.
    is_in_step = not events or all(number == paired for number, paired in pairs.items())
    unused = itertools.count(2**63)
    paired = {}
    for number, particles in true.items():
        if pairs.get(number, number) in wanted and (number in pairs or is_in_step):
            paired[pairs[number] if number in pairs else next(unused)] = particles
    return {number: fit for number, fit in fitted.items() if number in wanted}, paired


def summary(result: "lg.Resolution") -> str:
    """The resolutions as a table, and below it how often the fits were right."""
    lines = [
        f"{result.events} events, {result.failed} failed",
        f"{'':10}{'resolution':>12}   68 % interval",
    ]
    for name, (label, unit) in _LABELS.items():
        if not math.isnan(value := getattr(result, name)):
            low, high = result.intervals[name]
            lines.append(f"{label:10}{value:8.2f} {unit:3}   {low:.2f} to {high:.2f}")
    lines += [
        f"right particle: {result.right_particle:.1%}; "
        f"lost (beyond 2 m or 15 deg): {result.lost:.1%}",
        f"within one error (68% is right): {result.cover_position:.0%} in position, "
        f"{result.cover_direction:.0%} in direction, {result.cover_energy:.0%} in energy",
    ]
    return "\n".join(lines)
