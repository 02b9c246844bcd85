"""`lumigrad demo`."""

from pathlib import Path
from typing import Annotated

import lumigrad as lg
from lumigrad.cli.common import Force, check_output, output_option, progress_bar, say

_EVENTS = 4
_Folder = Annotated[Path, output_option("DIR", "For the events, the fits and a picture.")]


def demo(
    output: _Folder = Path("lumigrad-demo"),
    force: Force = False,
) -> None:
    """Simulate a few events, fit them, and draw one.

    Files that are already in DIR are kept, so it can be run again.
    """
    paths = [output / name for name in ("events.h5", "fits.csv", "event.png")]
    check_output(output, True, folder=True)
    for path in paths:
        check_output(path, True)
    say(
        f"Simulating and fitting {_EVENTS} Geant4 tracks in sk-like. "
        "A first run also compiles the code."
    )

    from lumigrad.batch.pool import pool, usable_cores
    from lumigrad.plots.files import save_figure
    from lumigrad.simulation.run import replay_bundled

    detector = lg.preset("sk-like")
    simulation = replay_bundled(detector, _EVENTS)
    reconstruct = lg.Reconstructor(detector)

    def simulated_and_fitted(number: int) -> "tuple[lg.Event, lg.EventFit]":
        event = simulation.event(number)
        return event, reconstruct(event.hits)

    events, fits = [], []
    with progress_bar("fitting") as progress, pool(threads=min(usable_cores(), 2)) as map_:
        for event, fit in map_(simulated_and_fitted, simulation.numbers):
            events.append(event)
            fits.append(fit)
            progress(len(fits), _EVENTS)
    print(comparison(events, fits))

    for path in paths:
        if path.exists() and not force:
            say(f"kept {path}, which exists; --force replaces it")
            continue
        if path.suffix == ".h5":
            origin = simulation.description
            lg.write_events(path, events, detector, seed=simulation.seed, origin=origin)
        elif path.suffix == ".csv":
            lg.write_fits(path, enumerate(fits))
        else:
            fitted = [track.particle for track in fits[0].tracks]
            title = "Event 0 and its fitted ring"
            save_figure(lg.event_figure(detector, events[0].hits, fitted, title=title), path)
        say(f"wrote {path}")


def comparison(events: "list[lg.Event]", fits: "list[lg.EventFit]") -> str:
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


def _cells(particle: "lg.Particle") -> str:
    vertex = "".join(f"{value:7.2f}" for value in particle.position_m)
    direction = "".join(f"{value:7.3f}" for value in particle.direction)
    return f"{particle.kind:9}{particle.energy_mev:5.0f} {vertex} {direction}{particle.t0_ns:9.2f}"
