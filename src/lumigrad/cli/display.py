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
    subevent: Annotated[
        int | None,
        option("N", "A flash of --fits. By default a picture has 0, and a page has all.", min=0),
    ] = None,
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
        flashes = _fitted_flashes(fits, events, event) if fits else [[]]
        title = _title(events.identity(event), event)

    from lumigrad.plots.files import save_figure
    from lumigrad.plots.page import View, flashes_page
    from lumigrad.plots.scene import hits_by_flash

    if (subevent or 0) >= len(flashes):
        raise lg.InputError(
            f"{fits or events.name}: event {event} has no subevent {subevent}; "
            "give --fits with a table from reconstruct --subevents all, and count from 0"
        )
    parts = [hits]
    if flashes[1:]:
        parts = hits_by_flash(detector, hits, [tracks[0].particle for tracks in flashes])

    def view(number: int) -> View:
        hits, tracks = parts[number], flashes[number]
        particles = [track.particle for track in tracks]
        if not particles or detector.geometry.is_telescope:
            return View(hits, particles, None)
        common.say("predicting the light of the fitted tracks")
        try:
            return View(hits, particles, lg.Inspection(detector, hits, tracks).light())
        except lg.InputError as error:
            common.warn(f"{fits}, event {event}: the rings are drawn with no prediction: {error}")
            return View(hits, particles, None)

    title += f", subevent {subevent}" if subevent else ""
    if output.suffix.lower() != ".html":
        save_figure(lg.event_figure(detector, *view(subevent or 0), title), output)
    else:
        if flashes[1:] and subevent is None:
            page = flashes_page(detector, [view(number) for number in range(len(flashes))], title)
        else:
            page = lg.event_page(detector, *view(subevent or 0), title)
        with atomic(output) as scratch:
            scratch.write_text(page, "utf-8")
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


def _fitted_flashes(fits: Path, events: "EventFile", event: int) -> "list[list[lg.TrackFit]]":
    """The tracks of each flash that a fit table has for an event. A failed fit has none."""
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
        return [[]]
    return [list(flash.tracks) for flash in (fit, *fit.subevents) if flash.tracks]
