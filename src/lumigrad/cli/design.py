"""`lumigrad design`."""

from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Annotated

import typer

from lumigrad.cli import common
from lumigrad.errors import InputError


def design(
    path: Annotated[Path, typer.Argument(metavar="SCAN.toml", help="The designs to compare.")],
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="DIR", help="For the table and the plots.")
    ],
    fast: Annotated[
        bool, typer.Option("--fast", help="Only forecast, from the Fisher matrix. Fit no events.")
    ] = False,
    workers: common.Workers = None,
    scheduler: common.Scheduler = None,
    resume: common.Resume = False,
    force: common.Force = False,
) -> None:
    """Compare the resolutions of detector designs."""
    common.check_output(output, True, folder=True)
    if fast and (workers or scheduler or resume):
        raise InputError(
            "--fast runs here and saves nothing on its way; leave out --workers, --scheduler and --resume"
        )

    from lumigrad.batch.pool import usable_cores
    from lumigrad.batch.run import Batch
    from lumigrad.io.scan import read_scan
    from lumigrad.studies.design import BEST, PICTURE, TABLE, run_scan, summary

    scan = read_scan(path)
    inputs = path, path.parent / scan.plan.detector
    names = [TABLE, PICTURE, BEST] if scan.plan.cost and scan.plan.cost.limit else [TABLE, PICTURE]
    for name in names:
        common.check_output(output / name, force or resume, *inputs)

    with ExitStack() as bar:

        def phase(name: str) -> Callable[[int, int], None]:
            bar.close()
            return bar.enter_context(common.progress_bar(name))

        batch = (
            None
            if fast
            else Batch(workers, scheduler, usable_cores(), resume, force, phase("fitting"))
        )
        outcomes = run_scan(scan, output, batch, phase)
    print(summary(scan, outcomes))
    common.say(f"wrote {', '.join(names)} in {output}")
