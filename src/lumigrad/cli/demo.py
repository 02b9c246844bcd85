"""`lumigrad demo`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from lumigrad.cli import common

if TYPE_CHECKING:
    from lumigrad.particles import Particle
    from lumigrad.simulation.event import Event
    from lumigrad.tracking.results.fits import EventFit

_EVENTS = 4
_FILES = ("events.h5", "fits.csv", "event.png")


def demo(
    output: Annotated[
        Path,
        typer.Option(
            "--output", "-o", metavar="DIR", help="For the events, the fits and a picture."
        ),
    ] = Path("lumigrad-demo"),
    force: common.Force = False,
) -> None:
    """Simulate a few events, fit them, and draw one.

    Files that are already in DIR are kept, so it can be run again.
    """
    paths = events_path, fits_path, picture_path = [output / name for name in _FILES]
    common.check_output(output, True, folder=True)
    for path in paths:
        common.check_output(path, True)
    wanted = [path for path in paths if force or not path.exists()]
    common.say(
        f"Simulating and fitting {_EVENTS} Geant4 tracks in sk-like. A first run also compiles the code."
    )

    from lumigrad.batch.pool import pool, usable_cores
    from lumigrad.detector.presets import preset
    from lumigrad.io.events.formats import write_events
    from lumigrad.io.results.track_tables import write_fits
    from lumigrad.plots.event import event_figure
    from lumigrad.plots.files import save_figure
    from lumigrad.simulation.run import replay_bundled
    from lumigrad.tracking.reconstruct import Reconstructor

    detector = preset("sk-like")
    simulation, reconstruct = replay_bundled(detector, _EVENTS), Reconstructor(detector)
    events, fits = [], []

    def simulated_and_fitted(number: int) -> tuple["Event", "EventFit"]:
        event = simulation.event(number)
        return event, reconstruct(event.hits)

    with common.progress_bar("fitting") as progress, pool(threads=min(usable_cores(), 2)) as map_:
        for event, fit in map_(simulated_and_fitted, simulation.numbers):
            events.append(event)
            fits.append(fit)
            progress(len(fits), _EVENTS)
    print(comparison(events, fits))

    if events_path in wanted:
        write_events(
            events_path, events, detector, seed=simulation.seed, origin=simulation.description
        )
    if fits_path in wanted:
        write_fits(fits_path, enumerate(fits))
    if picture_path in wanted:
        fitted = [track.particle for track in fits[0].tracks]
        save_figure(
            event_figure(detector, events[0].hits, fitted, title="Event 0 and its fitted ring"),
            picture_path,
        )
    for path in paths:
        common.say(
            f"wrote {path}" if path in wanted else f"kept {path}, which exists; --force replaces it"
        )


def comparison(events: "list[Event]", fits: "list[EventFit]") -> str:
    """Each fit below its truth, and how far apart they are."""
    from lumigrad.studies.resolution import residuals

    lines = [
        f"{'event':11}{'particle':9}{'MeV':>5}{'vertex (m)':>22}{'direction':>22}{'t0 (ns)':>9}"
    ]
    for event, fit in zip(events, fits, strict=True):
        lines.append(f"{event.number:<5}true  {_cells(event.truth[0])}")
        if not fit.tracks:
            lines.append(f"     fit   failed: {fit.status}")
            continue
        (miss,) = residuals(fit, event.truth)
        lines.append(f"     fit   {_cells(fit.tracks[0].particle)}")
        lines.append(
            f"     off by{'':7}{miss.momentum_percent:5.1f} %{miss.vertex_cm:19.1f} cm"
            f"{miss.direction_deg:18.2f} deg{miss.t0_ns:9.2f}"
        )
    return "\n".join(lines)


def _cells(particle: "Particle") -> str:
    vertex = "".join(f"{value:7.2f}" for value in particle.position_m)
    direction = "".join(f"{value:7.3f}" for value in particle.direction)
    return f"{particle.kind:9}{particle.energy_mev:5.0f} {vertex} {direction}{particle.t0_ns:9.2f}"
