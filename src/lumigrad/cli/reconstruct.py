"""`lumigrad reconstruct`."""

from pathlib import Path
from typing import Annotated

import typer

import lumigrad as lg
from lumigrad.cli import common
from lumigrad.cli.common import flag, option, output_option
from lumigrad.files import TABLE_SUFFIXES
from lumigrad.io.events.ranges import event_range


def reconstruct(
    path: common.Events,
    output: Annotated[Path, output_option("FILE", "The fit table: .csv or .parquet.")],
    detector_name: common.OptionalDetectorName = None,
    particle: Annotated[
        str, option("auto|mu,e,gamma,pi,p,pi0", "One, or a list to choose from. auto is mu,e.")
    ] = "auto",
    tracks: Annotated[str, option("N|auto", "How many tracks leave the vertex.")] = "1",
    subevents: Annotated[
        str, option("first|all", "all also fits the other flashes, such as decay electrons.")
    ] = "first",
    method: Annotated[
        str, option("quadrature|rays", "rays is far slower, for media with little direct light.")
    ] = "quadrature",
    rays: Annotated[
        int | None, option("N", "Rays in each step of --method rays.  [default: 150000]", min=1)
    ] = None,
    model: Annotated[
        str, option("fluctuating|plain", "plain fits the average track, which does not bend.")
    ] = "fluctuating",
    kink: Annotated[bool, flag("--kink", "Fit one track that turns sharply on its way.")] = False,
    calibration_error: Annotated[
        bool, flag("--calibration-error", "Also give the errors due to the calibration of -d.")
    ] = False,
    emitter: common.Emitters = None,
    seed: common.Seed = 0,
    selection: common.EventRange = None,
    column: common.Columns = None,
    unit: common.Units = None,
    tree: common.Tree = None,
    threads: common.Threads = None,
    workers: common.Workers = None,
    scheduler: common.Scheduler = None,
    resume: common.Resume = False,
    force: common.Force = False,
) -> None:
    """Fit tracks to the hits of each event."""
    common.check_output(output, force or resume, *path, detector_name, suffixes=TABLE_SUFFIXES)
    if tracks != "auto" and not (tracks.isdecimal() and len(tracks) < 9):
        raise lg.InputError(f"--tracks {tracks!r}: expected a whole number, or auto")
    if calibration_error and not detector_name:
        raise lg.InputError(
            "--calibration-error needs a calibration; "
            "give -d with the detector.toml that calibrate wrote"
        )
    wanted = event_range(selection)
    emitters = common.pairs(emitter, "--emitter", "mu=muon.npz")
    reading = common.table_options(column, unit, tree)

    from lumigrad.batch.fits import Part, fit_file
    from lumigrad.batch.jobs import digests
    from lumigrad.batch.pool import Lazy, use_threads
    from lumigrad.batch.run import Batch
    from lumigrad.io.detectors.store import fingerprint
    from lumigrad.tracking.checks.run import RunChecks
    from lumigrad.tracking.telescope.noise import MOST_READOUTS, as_found

    threads = use_threads(threads)
    with lg.read_events(path, detector=detector_name, **reading) as events:
        numbers = events.select(wanted)
        variations = lg.load_variations(str(detector_name)) if calibration_error else []
        settings = {
            "particle": particle,
            "tracks": tracks if tracks == "auto" else int(tracks),
            "subevents": subevents,
            "method": method,
            "rays": rays,
            "model": model,
            "seed": seed,
        }
        choices = {"emitters": emitters, "kink": kink, "variations": variations, **settings}
        parts, fingerprints = [], []
        for found, some in events.by_detector(detector_name, numbers):
            detector = common.required(found, events)
            if detector.geometry.is_telescope:
                # Its noise is that of the file's first events, whichever of them are fitted.
                first = sorted({*range(min(len(events), MOST_READOUTS)), some[0]})
                groups = (group for _, group in events.by_detector(detector_name, first))
                alike = next(group for group in groups if some[0] in group)
                events.check(detector, alike)
                detector = as_found(detector, map(events.hits, alike))
            fitter = Lazy(lg.Reconstructor, detector, **choices)
            fitter.get()  # Bad settings are refused here and now, not on a worker.
            events.check(detector, some)
            parts.append(Part(some, fitter, RunChecks(detector)))
            fingerprints.append(fingerprint(detector))
        job = {
            **settings,
            "detector": ", ".join(fingerprints),
            "choice of --kink": kink,
            "calibration's error": [fingerprint(varied) for varied in variations],
            "choice of emitters": digests(emitters),
            "choice of columns, units and tree": reading,
        }
        with common.progress_bar("fitting") as progress:
            batch = Batch(workers, scheduler, threads, resume, force, progress)
            statuses = fit_file(events, parts, output, job, batch)
    tally = ", ".join(f"{count} {status}" for status, count in statuses.most_common())
    common.say(f"wrote {output}: {len(numbers)} events ({tally or 'the input has none'})")
    if set(statuses) == {"error"}:
        common.say("error: every fit raised an exception; the warnings above name it")
        raise typer.Exit(1)
