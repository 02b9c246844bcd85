"""`lumigrad design`."""

from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Annotated

import lumigrad as lg
from lumigrad.cli import common
from lumigrad.cli.common import argument, flag, output_option


def design(
    path: Annotated[Path, argument("SCAN.toml", "The designs to compare.")],
    output: Annotated[Path, output_option("DIR", "For the table and the plots.")],
    fast: Annotated[
        bool, flag("--fast", "Only forecast, from the Fisher matrix. Fit no events.")
    ] = False,
    threads: common.Threads = None,
    workers: common.Workers = None,
    scheduler: common.Scheduler = None,
    resume: common.Resume = False,
    force: common.Force = False,
) -> None:
    """Compare the resolutions of detector designs."""
    common.check_output(output, True, folder=True)
    if fast and (workers or scheduler or resume):
        raise lg.InputError(
            "--fast runs here and saves nothing on its way; "
            "leave out --workers, --scheduler and --resume"
        )

    from lumigrad.batch.pool import use_threads
    from lumigrad.batch.run import Batch
    from lumigrad.io.scan import read_scan
    from lumigrad.studies.design import BEST, PICTURE, TABLE, run_scan, summary

    threads = use_threads(threads)
    scan = read_scan(path)
    names = [TABLE, PICTURE, BEST] if scan.plan.cost and scan.plan.cost.limit else [TABLE, PICTURE]
    for name in names:
        common.check_output(output / name, force or resume, path, path.parent / scan.plan.detector)

    with ExitStack() as bar:

        def phase(name: str) -> Callable[[int, int], None]:
            """End the last phase's progress bar, and start another."""
            bar.close()
            return bar.enter_context(common.progress_bar(name))

        batch = None
        if not fast:
            batch = Batch(workers, scheduler, threads, resume, force, phase("fitting"))
        outcomes = run_scan(scan, output, batch, phase)
    print(summary(scan, outcomes))
    common.say(f"wrote {', '.join(names)} in {output}")
