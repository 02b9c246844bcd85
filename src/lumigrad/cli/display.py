"""`lumigrad display`."""

from pathlib import Path
from typing import Annotated

import lumigrad as lg
from lumigrad.cli import common
from lumigrad.cli.common import option, output_option
from lumigrad.files import atomic


def display(
    path: common.Events,
    output: Annotated[Path, output_option("FILE", "Unrolled as .png or .pdf, or in 3-D as .html.")],
    detector_name: common.OptionalDetectorName = None,
    event: Annotated[int, option("N", "Its position in the file, from 0.", min=0)] = 0,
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
        output, force, path, detector_name, fits, suffixes=(".png", ".pdf", ".html")
    )
    reading = common.table_options(column, unit, tree)
    with lg.read_events(path, detector=detector_name, **reading) as events:
        if event >= len(events):
            raise lg.InputError(
                f"{path}: it has {len(events)} events, counted from 0, so there is no event {event}"
            )
        detector = common.detector_for(events, detector_name)
        events.check(detector, range(event, event + 1))
        hits = events.hits(event)

    particles = _fitted_particles(fits, event) if fits else []
    light = None
    if particles:
        common.say("predicting the light of the fitted tracks")
        try:
            light = lg.Inspection(detector, hits, particles).light()
        except lg.InputError as error:
            common.warn(f"{fits}, event {event}: the rings are drawn with no prediction: {error}")

    title = f"{path.name.encode(errors='replace').decode()}, event {event}"
    if output.suffix.lower() == ".html":
        with atomic(output) as scratch:
            scratch.write_text(lg.event_page(detector, hits, particles, light, title), "utf-8")
    else:
        from lumigrad.plots.files import save_figure

        save_figure(lg.event_figure(detector, hits, particles, light, title), output)
    common.say(f"wrote {output}")


def _fitted_particles(fits: Path, event: int) -> "list[lg.Particle]":
    """The particles that a fit table has for one event. There are none if its fit failed."""
    if (fit := lg.read_fits(fits).get(event)) is None:
        raise lg.InputError(
            f"{fits}: it has no row for event {event}; choose another --event, or fit this one"
        )
    if not fit.tracks:
        common.warn(
            f"{fits}: the fit of event {event} failed ({fit.status}), so only the hits are drawn"
        )
    return [track.particle for track in fit.tracks]
