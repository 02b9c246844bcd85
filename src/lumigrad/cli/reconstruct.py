"""`lumigrad reconstruct`."""

from pathlib import Path
from typing import Annotated

import typer

from lumigrad.cli import common
from lumigrad.errors import InputError


def reconstruct(
    path: Annotated[
        Path, typer.Argument(metavar="EVENTS", help="Our HDF5, WatChMaL's, or a hits table.")
    ],
    output: Annotated[
        Path,
        typer.Option("--output", "-o", metavar="FILE", help="The fit table: .csv or .parquet."),
    ],
    detector_name: common.OptionalDetectorName = None,
    particle: Annotated[
        str, typer.Option(metavar="auto|mu|e|gamma", help="auto chooses by likelihood.")
    ] = "auto",
    tracks: Annotated[
        str, typer.Option(metavar="N|auto", help="How many tracks leave the vertex.")
    ] = "1",
    method: Annotated[
        str,
        typer.Option(
            metavar="quadrature|rays",
            help="rays is far slower, for media with little direct light.",
        ),
    ] = "quadrature",
    rays: Annotated[
        int | None,
        typer.Option(
            min=1, metavar="N", help="Rays in each step of --method rays.  [default: 150000]"
        ),
    ] = None,
    model: Annotated[
        str,
        typer.Option(
            metavar="fluctuating|plain", help="plain fits the average track, which does not bend."
        ),
    ] = "fluctuating",
    kink: Annotated[
        bool, typer.Option("--kink", help="Fit one track that turns sharply on its way.")
    ] = False,
    calibration_error: Annotated[
        bool,
        typer.Option(
            "--calibration-error", help="Also give the errors due to the calibration of -d."
        ),
    ] = False,
    emitter: common.Emitters = None,
    seed: common.Seed = 0,
    event_range: common.EventRange = None,
    column: common.Columns = None,
    unit: common.Units = None,
    tree: common.Tree = None,
    workers: common.Workers = None,
    scheduler: common.Scheduler = None,
    resume: common.Resume = False,
    force: common.Force = False,
) -> None:
    """Fit tracks to the hits of each event."""
    common.check_output(output, force or resume, path, detector_name)
    if tracks != "auto" and not (tracks.isdecimal() and len(tracks) < 9):
        raise InputError(f"--tracks {tracks!r}: expected a whole number, or auto")
    if calibration_error and not detector_name:
        raise InputError(
            "--calibration-error needs a calibration; give -d with the detector.toml that calibrate wrote"
        )
    wanted = common.event_range(event_range)
    emitters = common.pairs(emitter, "--emitter", "mu=muon.npz")
    columns, units = (
        common.pairs(column, "--column", "time=tdc"),
        common.pairs(unit, "--unit", "time=us"),
    )

    from lumigrad.batch.fits import fit_file
    from lumigrad.batch.jobs import digests
    from lumigrad.batch.pool import Lazy, usable_cores
    from lumigrad.batch.run import Batch
    from lumigrad.io.detectors.store import fingerprint
    from lumigrad.io.events.formats import read_events
    from lumigrad.io.tables.table import check_suffix
    from lumigrad.tracking.reconstruct import Reconstructor

    check_suffix(output)
    with read_events(path, columns=columns, units=units, tree=tree) as events:
        numbers = events.select(wanted)
        detector = common.detector_for(events, detector_name)
        variations = []
        if detector_name and calibration_error:
            from lumigrad.io.results.calibration import load_variations

            variations = load_variations(detector_name)
        count = tracks if tracks == "auto" else int(tracks)
        settings = {
            "particle": particle,
            "tracks": count,
            "method": method,
            "rays": rays,
            "model": model,
            "seed": seed,
        }
        fitter = Lazy(
            Reconstructor, detector, emitters=emitters, kink=kink, variations=variations, **settings
        )
        fitter.get()  # Bad settings are refused here and now, not on a worker.
        events.check(detector, numbers)
        job = {
            **settings,
            "detector": fingerprint(detector),
            "choice of --kink": kink,
            "calibration's error": [fingerprint(varied) for varied in variations],
            "choice of emitters": digests(emitters),
            "choice of columns, units and tree": [
                sorted(columns.items()),
                sorted(units.items()),
                tree,
            ],
        }
        with common.progress_bar("fitting") as progress:
            batch = Batch(workers, scheduler, usable_cores(), resume, force, progress)
            statuses = fit_file(events, numbers, fitter, output, job, batch)
    tally = ", ".join(f"{count} {status}" for status, count in statuses.most_common())
    common.say(f"wrote {output}: {len(numbers)} events ({tally or 'the input has none'})")
