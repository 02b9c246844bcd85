"""`lumigrad calibrate`."""

from functools import partial
from pathlib import Path
from typing import Annotated

import lumigrad as lg
from lumigrad.cli import common
from lumigrad.cli.common import argument, option, output_option


def calibrate(
    path: Annotated[Path, argument("RUNS.toml", "A starting detector, and counts or events.")],
    output: Annotated[Path, output_option("DIR", "The folder for the results.")],
    loss: Annotated[
        str, option("poisson|neyman|sqrt", "Only poisson is unbiased at low counts.")
    ] = "poisson",
    rays: Annotated[
        int | None, option("N", "Rays per run in all. By default they follow the counts.", min=1)
    ] = None,
    seed: common.Seed = 0,
    threads: common.Threads = None,
    workers: common.Workers = None,
    scheduler: common.Scheduler = None,
    resume: common.Resume = False,
    force: common.Force = False,
) -> None:
    """Fit a detector's optics and sensors to source runs, and to samples of tracks."""
    checkpoint = output / "checkpoint.npz"
    report = output / "report.html"
    parameters = output / "parameters.csv"  # It is written last, so it marks a finished run.
    if checkpoint.exists() and not (resume or force):
        raise lg.InputError(
            f"{output}: it holds an unfinished calibration; "
            "add --resume to finish it, or --force to start again"
        )
    common.check_output(output, force or resume, folder=True)
    nothing_to_resume = resume and not force and not checkpoint.exists()
    if nothing_to_resume and not parameters.exists() and any(output.glob("[!.]*")):
        raise lg.InputError(
            f"{output}: it holds no calibration to resume; add --force, or choose another output"
        )

    from lumigrad.batch.jobs import already_done, digest, record_done
    from lumigrad.batch.pool import pool, use_threads
    from lumigrad.io.detectors.store import fingerprint
    from lumigrad.io.results.calibration import FILES
    from lumigrad.plots.calibration import write_report

    threads = use_threads(threads)
    job = lg.read_runs(path)
    from_events = bool(job.flashes or job.samples)
    if job.counts_path is None and not from_events:
        raise lg.InputError(
            f"{path}: the key 'counts' is missing; "
            'name the table to fit, as in counts = "counts.csv", or give each run its events'
        )
    if from_events and loss != "poisson":
        raise lg.InputError(f"{path}: events are fitted by their own likelihood; leave --loss out")
    choices = [*job.flashes, *(sample.events for sample in job.samples)]
    inputs = {
        "runs file": path,
        "table of counts": job.counts_path,
        "table of times": job.times_path,
        **{f"file {choice.path.name}": choice.path for choice in choices if choice.path.is_file()},
    }
    for name in (*FILES, report.name):
        common.check_output(output / name, True, job.detector_path, *inputs.values())
    if job.counts_path is None:
        fit = partial(lg.calibrate_events, job.detector, job.read_flashes(), job.read_samples())
    else:
        counts = lg.read_counts(job.counts_path, job.detector, job.runs)
        times = lg.read_times(job.times_path, job.detector, job.runs) if job.times_path else None
        tables = job.detector, job.runs, counts
        fit = partial(lg.calibrate, *tables, times=times, loss=loss, checkpoint=checkpoint)
    description = {
        "detector": fingerprint(job.detector),
        "loss": loss,
        "number of rays": rays,
        "seed": seed,
        **{name: digest(file) for name, file in inputs.items() if file},
    }
    if nothing_to_resume and parameters.exists():
        raise already_done(parameters, description)
    if not resume:
        checkpoint.unlink(missing_ok=True)

    try:
        with (
            pool(workers, scheduler, threads) as map_,
            common.progress_bar("batches of rays") as progress,
        ):
            result = fit(freedom=job.freedom, rays=rays, seed=seed, map_=map_, progress=progress)
        lg.save_calibration(result, output)
        write_report(result, job.detector, report)
    except (KeyboardInterrupt, OSError, MemoryError) as error:
        if checkpoint.exists():
            error.add_note("add --resume to carry on from the last step")
        raise
    record_done(parameters, description)
    checkpoint.unlink(missing_ok=True)
    print(summary(result))
    common.say(f"wrote {output}; open {report}")


def summary(result: "lg.Calibration") -> str:
    """Each fitted parameter with its error, and then the goodness of the fit."""
    width = max((len(estimate.label) for estimate in result.estimates), default=0)
    lines = []
    for one in result.estimates:
        error = "UNCONSTRAINED" if one.error == float("inf") else f"+- {one.error:.2g}"
        lines.append(f"{one.label:{width}}  {one.value:<11.6g} {error}")
    chi2, dof, _ = result.goodness
    state = "converged" if result.converged else "NOT CONVERGED"
    goodness = f"chi-square {chi2.sum():,.0f} for {dof.sum():,.0f} degrees of freedom; {state}"
    lines += [
        f"sensors differ in {name} by {spread:.2g}"
        for name, spread in result.sensor_spreads.items()
    ]
    if found := result.positions:
        shift_m, error_m = (
            ((each**2).sum(1) ** 0.5).mean() for each in (found.shift_m, found.error_m)
        )
        lines.append(
            f"{len(found.numbers):,} {found.kind}s moved by {shift_m:.3g} m on average, "
            f"with errors of {error_m:.2g} m; see positions.csv"
        )
    return "\n".join([*lines, goodness if result.runs else state])
