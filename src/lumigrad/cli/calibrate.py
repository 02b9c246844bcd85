"""`lumigrad calibrate`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from lumigrad.cli import common
from lumigrad.errors import InputError

if TYPE_CHECKING:
    from lumigrad.calibration.results.calibration import Calibration

CHECKPOINT, REPORT = "checkpoint.npz", "report.html"


def calibrate(
    path: Annotated[
        Path,
        typer.Argument(metavar="RUNS.toml", help="A starting detector, source runs, their counts."),
    ],
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="DIR", help="The folder for the results.")
    ],
    loss: Annotated[
        str,
        typer.Option(metavar="poisson|neyman|sqrt", help="Only poisson is unbiased at low counts."),
    ] = "poisson",
    rays: Annotated[
        int | None,
        typer.Option(
            min=1, metavar="N", help="Rays per run in all. By default they follow the counts."
        ),
    ] = None,
    seed: common.Seed = 0,
    workers: common.Workers = None,
    scheduler: common.Scheduler = None,
    resume: common.Resume = False,
    force: common.Force = False,
) -> None:
    """Fit a detector's optics and sensors to source runs."""
    checkpoint, last = output / CHECKPOINT, output / "parameters.csv"
    if checkpoint.exists() and not (resume or force):
        raise InputError(
            f"{output}: it holds an unfinished calibration; add --resume to finish it, or --force to start again"
        )
    common.check_output(output, force or resume, folder=True)
    no_checkpoint = resume and not force and not checkpoint.exists()
    if no_checkpoint and not last.exists() and any(output.glob("[!.]*")):
        raise InputError(
            f"{output}: it holds no calibration to resume; add --force, or choose another output"
        )

    from lumigrad.batch.jobs import already_done, digest, record_done
    from lumigrad.batch.pool import pool, usable_cores
    from lumigrad.calibration import fit
    from lumigrad.io.detectors.store import fingerprint
    from lumigrad.io.results.calibration import FILES, save_calibration
    from lumigrad.io.runs import read_counts, read_runs, read_times
    from lumigrad.plots.calibration import write_report

    job = read_runs(path)
    if job.counts_path is None:
        raise InputError(
            f"{path}: the key 'counts' is missing; name the table to fit, as in counts = \"counts.csv\""
        )
    for name in (*FILES, REPORT):
        common.check_output(
            output / name, True, path, job.detector_path, job.counts_path, job.times_path
        )
    counts = read_counts(job.counts_path, job.detector, job.runs)
    times = read_times(job.times_path, job.detector, job.runs) if job.times_path else None
    files = {
        "runs file": path,
        "table of counts": job.counts_path,
        "table of times": job.times_path,
    }
    described = {
        "detector": fingerprint(job.detector),
        "loss": loss,
        "number of rays": rays,
        "seed": seed,
    }
    described |= {name: digest(file) for name, file in files.items() if file}
    if no_checkpoint and last.exists():
        raise already_done(last, described)
    if not resume:
        checkpoint.unlink(missing_ok=True)

    try:
        with (
            pool(workers, scheduler, usable_cores()) as map_,
            common.progress_bar("batches of rays") as progress,
        ):
            result = fit.calibrate(
                job.detector,
                job.runs,
                counts,
                times=times,
                freedom=job.freedom,
                loss=loss,
                rays=rays,
                seed=seed,
                checkpoint=checkpoint,
                map_=map_,
                progress=progress,
            )
        save_calibration(result, output)
        write_report(result, job.detector, output / REPORT)
    except (KeyboardInterrupt, OSError, MemoryError) as error:
        if checkpoint.exists():
            error.add_note("add --resume to carry on from the last step")
        raise
    record_done(last, described)
    checkpoint.unlink()
    print(summary(result))
    common.say(f"wrote {output}; open {output / REPORT}")


def summary(result: "Calibration") -> str:
    width = max((len(estimate.label) for estimate in result.estimates), default=0)
    lines = []
    for one in result.estimates:
        error = "UNCONSTRAINED" if one.error == float("inf") else f"+- {one.error:.2g}"
        lines.append(f"{one.label:{width}}  {one.value:<11.6g} {error}")
    chi2, dof, _ = result.goodness
    state = "converged" if result.converged else "NOT CONVERGED"
    return "\n".join(
        [*lines, f"chi-square {chi2.sum():,.0f} for {dof.sum():,.0f} degrees of freedom; {state}"]
    )
