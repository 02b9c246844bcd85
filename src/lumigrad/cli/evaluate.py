"""`lumigrad evaluate`."""

import dataclasses
import json
import math
from pathlib import Path
from typing import Annotated

import lumigrad as lg
from lumigrad.cli.common import EventRange, Json, argument, event_range, warn

_LABELS = {
    "vertex_cm": ("vertex", "cm"),
    "direction_deg": ("direction", "deg"),
    "momentum_percent": ("momentum", "%"),
    "t0_ns": ("time", "ns"),
}


def evaluate(
    fits: Annotated[Path, argument("FITS", "A fit table.")],
    truth: Annotated[Path, argument("TRUTH", "A truth table, or an event file with truth.")],
    events: EventRange = None,
    as_json: Json = False,
) -> None:
    """Compare fits with the truth.

    A resolution is the 68th percentile of the error over all events, and a failed fit is an
    infinite error.
    """
    wanted = range(2**62)[event_range(events)]
    fitted = {number: fit for number, fit in lg.read_fits(fits).items() if number in wanted}
    true = {number: one for number, one in lg.read_truth(truth).items() if number in wanted}
    if not true:
        raise lg.InputError(
            f"{truth}: found no true particle of a known kind for these events; give a truth table"
        )
    if unfitted := true.keys() - fitted.keys():
        warn(
            f"{fits} lacks {len(unfitted)} of the {len(true)} true events, "
            "which count as failed; see --events"
        )
    if untrue := fitted.keys() - true.keys():
        warn(
            f"{truth} has no truth for {len(untrue)} of the {len(fitted)} fitted events, "
            "which are left out"
        )
    result = lg.evaluate(fitted, true)
    # Strict JSON has no infinity and no NaN, so both become null.
    plain = json.loads(json.dumps(dataclasses.asdict(result)), parse_constant=lambda _: None)
    print(json.dumps(plain, indent=2) if as_json else summary(result))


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
