"""`lumigrad predict`."""

from pathlib import Path
from typing import Annotated

import typer

from lumigrad.cli import common
from lumigrad.errors import InputError


def predict(
    path: Annotated[
        Path, typer.Argument(metavar="RUNS.toml", help="A detector and its source runs.")
    ],
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="FILE", help="The counts: .csv or .parquet.")
    ],
    rays: Annotated[
        int | None, typer.Option(min=1, metavar="N", help="Rays per run.  [default: 1000000]")
    ] = None,
    sample: Annotated[
        bool, typer.Option("--sample", help="Draw photon by photon, in place of the mean.")
    ] = False,
    times: Annotated[
        Path | None, typer.Option(metavar="FILE", help="With --sample, also write hit times.")
    ] = None,
    seed: common.Seed = 0,
    workers: common.Workers = None,
    scheduler: common.Scheduler = None,
    force: common.Force = False,
) -> None:
    """Predict each sensor's photoelectrons in source runs."""
    if times and not sample:
        raise InputError("--times writes the times of single photoelectrons; add --sample")
    if times and times.resolve() == output.resolve():
        raise InputError(
            f"{output}: it is named for both the counts and the times; choose two files"
        )

    from lumigrad.batch.pool import pool, usable_cores
    from lumigrad.calibration import prediction
    from lumigrad.io.runs import read_runs, write_counts, write_times
    from lumigrad.io.tables.table import check_suffix

    job = read_runs(path)
    for target in filter(None, (output, times)):
        check_suffix(target)
        common.check_output(target, force, path, job.detector_path)
    if sample and rays:
        common.warn("--sample follows every photon, so --rays has no effect")

    with pool(workers, scheduler, usable_cores()) as map_, common.progress_bar("runs") as progress:
        if sample:
            counts, hits = prediction.sample_runs(
                job.detector, job.runs, seed=seed, map_=map_, progress=progress
            )
        else:
            rays = rays or prediction.DEFAULT_RAYS
            counts = prediction.predict(
                job.detector, job.runs, rays=rays, seed=seed, map_=map_, progress=progress
            )
    if times:
        write_times(times, job.detector, job.runs, hits)
    write_counts(output, job.detector, job.runs, counts)
    for run, row in zip(job.runs, counts, strict=True):
        if not row.any():
            common.warn(f"run {run.name!r} left no light on any sensor")
    common.say(f"wrote {output}: {counts.sum():,.0f} photoelectrons in {len(job.runs)} runs")
