"""`lumigrad display`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import lumigrad as lg
from lumigrad.cli import common
from lumigrad.cli.common import option, output_option
from lumigrad.files import atomic

if TYPE_CHECKING:
    from lumigrad.io.events.event_file import EventFile
    from lumigrad.simulation.event import Identity


def display(
    path: common.Events,
    output: Annotated[Path, output_option("FILE", "Unrolled as .png or .pdf, or in 3-D as .html.")],
    detector_name: common.OptionalDetectorName = None,
    event: Annotated[int, option("N", "Its position in EVENTS, from 0.", min=0)] = 0,
    fits: Annotated[
        Path | None,
        option("FITS", "A fit table: adds the rings and the predicted light.", "--fits"),
    ] = None,
    column: common.Columns = None,
    unit: common.Units = None,
    tree: common.Tree = None,
    force: common.Force = False,
) -> None:
    """Draw one event."""
    common.check_output(
        output, force, *path, detector_name, fits, suffixes=(".png", ".pdf", ".html")
    )
    reading = common.table_options(column, unit, tree)
    with lg.read_events(path, detector=detector_name, **reading) as events:
        if event >= len(events):
            raise lg.InputError(
                f"{events.name}: it has {len(events)} events, counted from 0, "
                f"so there is no event {event}"
            )
        ((found, _),) = events.by_detector(detector_name, [event])
        detector = common.required(found, events)
        events.check(detector, [event])
        hits = events.hits(event)
        particles = _fitted_particles(fits, events, event) if fits else []
        title = _title(events.identity(event), event)

    light = None
    if particles:
        common.say("predicting the light of the fitted tracks")
        try:
            light = lg.Inspection(detector, hits, particles).light()
        except lg.InputError as error:
            common.warn(f"{fits}, event {event}: the rings are drawn with no prediction: {error}")

    if output.suffix.lower() == ".html":
        with atomic(output) as scratch:
            scratch.write_text(lg.event_page(detector, hits, particles, light, title), "utf-8")
    else:
        from lumigrad.plots.files import save_figure

        save_figure(lg.event_figure(detector, hits, particles, light, title), output)
    common.say(f"wrote {output}")


def _title(identity: "Identity", event: int) -> str:
    """The event's file and its own numbers."""
    name = Path(identity.file or "").name.encode(errors="replace").decode()
    numbers = {
        "run": identity.run,
        "subrun": identity.subrun,
        "event": event if identity.event_id is None else identity.event_id,
        "sub-event": identity.subevent_id,
    }
    return ", ".join([name, *(f"{key} {one}" for key, one in numbers.items() if one is not None)])


def _fitted_particles(fits: Path, events: "EventFile", event: int) -> "list[lg.Particle]":
    """The particles that a fit table has for one event. There are none if its fit failed."""
    from lumigrad.io.results.matching import match_events
    from lumigrad.io.results.track_tables import read_named_fits

    fitted, identities = read_named_fits(fits, from_origin=True)
    if identities.get(event) == events.identity(event):  # This spares reading the other events.
        pairs = {event: event}
    else:
        pairs = match_events(identities, {one: events.identity(one) for one in events.select()})
    if event not in pairs:
        raise lg.InputError(
            f"{fits}: it has no row for event {event}; choose another --event, or fit this one"
        )
    fit = fitted[pairs[event]]
    if not fit.tracks:
        common.warn(
            f"{fits}: the fit of event {event} failed ({fit.status}), so only the hits are drawn"
        )
    return [track.particle for track in fit.tracks]
