"""`lumigrad predict`."""

from collections.abc import Callable, Iterator, Sequence
from itertools import accumulate, chain
from pathlib import Path
from typing import Annotated, Any

import lumigrad as lg
from lumigrad.cli import common
from lumigrad.cli.common import argument, flag, option, output_option
from lumigrad.files import TABLE_SUFFIXES


def predict(
    path: Annotated[Path, argument("RUNS.toml", "A detector and its source runs.")],
    output: Annotated[Path, output_option("FILE", "Counts: .csv or .parquet. Flashes: .h5.")],
    rays: Annotated[int | None, option("N", "Rays per run.  [default: 1000000]", min=1)] = None,
    sample: Annotated[
        bool, flag("--sample", "Draw photon by photon, in place of the mean.")
    ] = False,
    times: Annotated[Path | None, option("FILE", "With --sample, also write hit times.")] = None,
    seed: common.RandomSeed = None,
    threads: common.Threads = None,
    workers: common.Workers = None,
    scheduler: common.Scheduler = None,
    force: common.Force = False,
) -> None:
    """Predict each sensor's photoelectrons in source runs, or draw the hits of each flash."""
    as_events = output.suffix.lower() == ".h5"
    if as_events and (times or not sample):
        raise lg.InputError(
            f"{output}: an event file holds the hits of single flashes; "
            "use --sample without --times, or write counts to a .csv"
        )
    if times and not sample:
        raise lg.InputError("--times writes the times of single photoelectrons; add --sample")
    if times and times.resolve() == output.resolve():
        raise lg.InputError(
            f"{output}: it is named for both the counts and the times; choose two files"
        )

    from lumigrad.batch.pool import pool, use_threads
    from lumigrad.calibration.prediction import DEFAULT_RAYS

    threads = use_threads(threads)
    job = lg.read_runs(path)
    suffixes = (".h5",) if as_events else TABLE_SUFFIXES
    for target in filter(None, (output, times)):
        common.check_output(target, force, path, job.detector_path, suffixes=suffixes)
    if sample and rays:
        common.warn("--sample follows every photon, so --rays has no effect")
    if as_events:
        _write_flashes(job.detector, job.runs, output, seed or 0)
        common.say_default_seed(seed)
        return

    work = "runs" if sample else "batches of rays"
    with pool(workers, scheduler, threads) as map_, common.progress_bar(work) as progress:
        how: dict[str, Any] = {"seed": seed or 0, "map_": map_, "progress": progress}
        if sample:
            counts, hits = lg.sample_runs(job.detector, job.runs, **how)
        else:
            counts = lg.predict(job.detector, job.runs, rays=rays or DEFAULT_RAYS, **how)
    if times:
        lg.write_times(times, job.detector, job.runs, hits)
    lg.write_counts(output, job.detector, job.runs, counts)
    for run, row in zip(job.runs, counts, strict=True):
        if not row.any():
            common.warn(f"run {run.name!r} left no light on any sensor")
    if sample:
        common.say_default_seed(seed)
    common.say(f"wrote {output}: {counts.sum():,.0f} photoelectrons in {len(job.runs)} runs")


def _write_flashes(
    detector: "lg.Detector", runs: Sequence["lg.Run"], output: Path, seed: int
) -> None:
    """One event for each flash, run after run. It prints what `select` finds each run's."""
    ends = list(accumulate(run.flashes for run in runs))
    flashes = [lg.sample_flashes(detector, run, seed=seed) for run in runs]

    def events(progress: Callable[[int, int], None]) -> Iterator["lg.Event"]:
        for number, hits in enumerate(chain(*flashes)):
            yield lg.Event(number, hits)
            progress(number + 1, ends[-1])

    with common.progress_bar("flashes") as progress:
        lg.write_events(output, events(progress), detector, seed=seed)
    for run, end in zip(runs, ends, strict=True):
        print(f'{run.name}: select = "{end - run.flashes}:{end}"')
    common.say(f"wrote {output}: {ends[-1]:,} flashes in {len(runs)} runs")
