"""`lumigrad evaluate`."""

import dataclasses
import itertools
import json
import math
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import lumigrad as lg
from lumigrad.cli.common import EventRange, Json, argument, option, warn
from lumigrad.io.events.ranges import event_range

if TYPE_CHECKING:
    from lumigrad.io.results.track_tables import Truth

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
    decays: Annotated[
        Path | None, option("FILE", "A table of true decay electrons, if TRUTH lacks them.")
    ] = None,
) -> None:
    """Compare fits with the truth.

    A resolution is the 68th percentile of the error over all events, and a failed fit is an
    infinite error.
    """
    fitted, true, electrons = _paired(fits, truth, decays, detector_name, events)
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
    result = lg.evaluate(fitted, true, electrons)
    # Strict JSON has no infinity and no NaN, so both become null.
    plain = json.loads(json.dumps(dataclasses.asdict(result)), parse_constant=lambda _: None)
    print(json.dumps(plain, indent=2) if as_json else summary(result))


def _paired(
    fits: Path,
    truth: list[Path],
    decays: Path | None,
    detector_name: str | None,
    events: str | None,
) -> "tuple[dict[int, lg.EventFit], Truth, Truth]":
    """The fits that `--events` asks for, and the truth and its decays under the same numbers."""
    from lumigrad.io.results.matching import match_events
    from lumigrad.io.results.track_tables import read_decays, read_named_fits, read_named_truth

    wanted = range(2**63)[event_range(events)] if events else range(-(2**63), 2**63)
    fitted, fit_identities = read_named_fits(fits)
    true, identities, electrons = read_named_truth(truth, detector_name)
    electrons = read_decays(decays) if decays else electrons
    pairs = match_events(fit_identities, identities)
    # Unless both sides count alike, there is no telling whether an unfitted event is in the range.
    is_in_step = not events or all(number == paired for number, paired in pairs.items())
    unused = itertools.count(2**63)
    paired, paired_decays = {}, {}
    for number, particles in true.items():
        if pairs.get(number, number) in wanted and (number in pairs or is_in_step):
            as_fitted = pairs[number] if number in pairs else next(unused)
            paired[as_fitted], paired_decays[as_fitted] = particles, electrons.get(number, ())
    return (
        {number: fit for number, fit in fitted.items() if number in wanted},
        paired,
        paired_decays,
    )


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
    lines += _confusion("true particle", result.particles) + _confusion("true rings", result.rings)
    if result.entering:
        lines.append(f"flagged as entering: {result.entering:.1%} of events")
    if result.tagged > 0:
        lines.append(
            f"decay electrons over 15 MeV and after 100 ns: {result.tagged:.1%} of {result.decays} "
            f"found within 10 ns, to {result.decay_vertex_cm:.0f} cm"
        )
    elif result.decays:
        lines.append(f"none of {result.decays} decay electrons was found; see --subevents all")
    if result.tagged > 0 or result.false_flashes:
        lines.append(f"flashes with no true decay: {100 * result.false_flashes:.1f} per 100 events")
    return "\n".join(lines)


def _confusion(title: str, table: Mapping[Any, Mapping[Any, int]]) -> list[str]:
    """A row for each true value, with a column for each fitted one."""
    fitted = sorted({value for counts in table.values() for value in counts})
    rows = [(title, fitted)]
    rows += [(true, [counts.get(value, 0) for value in fitted]) for true, counts in table.items()]
    return [f"{name:<14}" + "".join(f"{cell:>7}" for cell in cells) for name, cells in rows]
