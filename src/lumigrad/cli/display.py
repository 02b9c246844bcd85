"""`lumigrad display`."""

from pathlib import Path
from typing import Annotated

import typer

from lumigrad.cli import common
from lumigrad.errors import InputError


def display(
    path: Annotated[
        Path, typer.Argument(metavar="EVENTS", help="Our HDF5, WatChMaL's, or a hits table.")
    ],
    output: Annotated[
        Path,
        typer.Option(
            "--output", "-o", metavar="FILE", help="Unrolled as .png or .pdf, or in 3-D as .html."
        ),
    ],
    detector_name: common.OptionalDetectorName = None,
    event: Annotated[
        int, typer.Option(min=0, metavar="N", help="Its position in the file, from 0.")
    ] = 0,
    fits: Annotated[
        Path | None,
        typer.Option(
            "--fits", metavar="FITS", help="A fit table: adds the rings and the predicted light."
        ),
    ] = None,
    column: common.Columns = None,
    unit: common.Units = None,
    tree: common.Tree = None,
    force: common.Force = False,
) -> None:
    """Draw one event."""
    common.check_output(output, force, path, detector_name, fits)
    if output.suffix.lower() not in (".png", ".pdf", ".html"):
        raise InputError(
            f"{output}: cannot tell the format from the name; end it in .png, .pdf or .html"
        )
    columns, units = (
        common.pairs(column, "--column", "time=tdc"),
        common.pairs(unit, "--unit", "time=us"),
    )

    from lumigrad.files import atomic
    from lumigrad.io.events.formats import read_events
    from lumigrad.io.results.track_tables import read_fits
    from lumigrad.tracking.inspect import Inspection

    with read_events(path, columns=columns, units=units, tree=tree) as events:
        if event >= len(events):
            raise InputError(
                f"{path}: it has {len(events)} events, counted from 0, so there is no event {event}"
            )
        detector = common.detector_for(events, detector_name)
        events.check(detector, range(event, event + 1))
        hits = events.hits(event)

    particles, light = [], None
    if fits:
        if (fit := read_fits(fits).get(event)) is None:
            raise InputError(
                f"{fits}: it has no row for event {event}; choose another --event, or fit this one"
            )
        if particles := [track.particle for track in fit.tracks]:
            common.say("predicting the light of the fitted tracks")
            try:
                light = Inspection(detector, hits, particles).light()
            except InputError as error:
                common.warn(
                    f"{fits}, event {event}: the rings are drawn with no prediction: {error}"
                )
        else:
            common.warn(
                f"{fits}: the fit of event {event} failed ({fit.status}), so only the hits are drawn"
            )

    title = f"{path.name.encode(errors='replace').decode()}, event {event}"
    if output.suffix.lower() == ".html":
        from lumigrad.plots.page import event_page

        with atomic(output) as scratch:
            scratch.write_text(
                event_page(detector, hits, particles, light, title), encoding="utf-8"
            )
    else:
        from lumigrad.plots.event import event_figure
        from lumigrad.plots.files import save_figure

        save_figure(event_figure(detector, hits, particles, light, title), output)
    common.say(f"wrote {output}")
