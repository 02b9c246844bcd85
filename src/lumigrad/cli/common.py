"""What all commands share: options, the overwrite check and the progress bar.

It is quick to import.
"""

import os
import re
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from lumigrad.errors import InputError

if TYPE_CHECKING:
    from lumigrad.detector.model import Detector
    from lumigrad.io.events.event_file import EventFile

DETECTOR_HELP = "A preset's name, a detector TOML or a sensor file."
LOG_INTERVAL_S = 30.0

DetectorName = Annotated[
    str, typer.Option("--detector", "-d", metavar="DETECTOR", help=DETECTOR_HELP)
]
OptionalDetectorName = Annotated[
    str | None,
    typer.Option(
        "--detector", "-d", metavar="DETECTOR", help=f"{DETECTOR_HELP} Our event files carry one."
    ),
]
Force = Annotated[bool, typer.Option("--force", help="Replace the output if it exists.")]
Resume = Annotated[
    bool, typer.Option("--resume", help="Finish an interrupted run, keeping what it has done.")
]
Json = Annotated[bool, typer.Option("--json", help="Print JSON.")]
Seed = Annotated[
    int,
    typer.Option(
        "--seed", min=0, max=2**32 - 1, metavar="N", help="The same seed, the same result."
    ),
]
Workers = Annotated[
    int | None,
    typer.Option(
        "--workers", min=1, metavar="N", help="Share the work among N local Dask processes."
    ),
]
Scheduler = Annotated[
    str | None,
    typer.Option(
        "--scheduler", metavar="ADDRESS", help="Send the work to a running Dask scheduler."
    ),
]
EventRange = Annotated[
    str | None,
    typer.Option("--events", metavar="START:STOP", help="Only these events; STOP is not included."),
]
Columns = Annotated[
    list[str] | None,
    typer.Option(
        "--column",
        metavar="WHAT=NAME",
        help="A hits table's name for event, sensor, charge or time.",
    ),
]
Units = Annotated[
    list[str] | None,
    typer.Option("--unit", metavar="WHAT=UNIT", help="A hits table's unit: time=us."),
]
Tree = Annotated[
    str | None, typer.Option("--tree", metavar="NAME", help="The tree of hits in a ROOT file.")
]
Emitters = Annotated[
    list[str] | None,
    typer.Option(
        "--emitter",
        metavar="PARTICLE=EMITTER",
        help="Another emitter for a particle, by name or file.",
    ),
]


def say(message: str) -> None:
    """One line on stderr, exactly as given."""
    print(message, file=sys.stderr, flush=True)


def warn(message: str) -> None:
    say(f"warning: {message}")


def check_output(path: Path, force: bool, *inputs: str | Path | None, folder: bool = False) -> None:
    """Before the work: refuse an output that exists (unless forced), is one of `inputs`, or cannot
    be written.

    With `folder`, the output is a folder, and an empty one counts as absent.
    """
    if os.path.exists(path):
        if path.is_dir() != folder or not (folder or path.is_file()):
            raise InputError(
                f"{path}: this is not a {'folder' if folder else 'plain file'}; choose another output"
            )
        if any(given and os.path.exists(given) and path.samefile(given) for given in inputs):
            raise InputError(f"{path}: this is also an input; choose another output")
        if not force and (not folder or any(path.iterdir())):
            raise InputError(
                f"{path}: it already exists; add --force to replace it, or choose another output"
            )
    home = next(
        parent
        for parent in (path.absolute() / "_" if folder else path.absolute()).parents
        if parent.exists()
    )
    if not home.is_dir() or not os.access(home, os.W_OK | os.X_OK):
        raise InputError(f"{path}: cannot write in {home}; choose another output")


@contextmanager
def progress_bar(label: str) -> Iterator[Callable[[int, int], None]]:
    """Yield `progress(done, total)`.

    It draws a bar on a terminal, and writes an occasional line to a log.
    """
    if not sys.stderr.isatty():
        yield _log_lines(label)
        return
    from rich import progress
    from rich.console import Console

    columns = (
        progress.BarColumn(),
        progress.MofNCompleteColumn(),
        progress.TimeRemainingColumn(elapsed_when_finished=True),
    )
    title = progress.TextColumn("{task.description}", markup=False)
    with progress.Progress(
        title, *columns, console=Console(stderr=True), redirect_stdout=False
    ) as bar:
        task = bar.add_task(label, total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total)


def _log_lines(label: str) -> Callable[[int, int], None]:
    start = last = time.monotonic()

    def progress(done: int, total: int) -> None:
        nonlocal last
        now = time.monotonic()
        if done == total or now - last >= LOG_INTERVAL_S:
            last = now
            say(f"{label}: {done}/{total} after {now - start:.0f} s")

    return progress


def detector_for(events: "EventFile", name: str | None) -> "Detector":
    """The detector that `-d` names, or else the one that the events carry."""
    from lumigrad.io.detectors.file import load_detector

    detector = load_detector(name) if name else events.detector
    if detector is None:
        raise InputError(
            f"{events.path}: it carries no detector; give -d with a preset, a detector TOML or a sensor file"
        )
    return detector


def pairs(values: list[str] | None, option: str, example: str) -> dict[str, str]:
    """The values of a repeatable NAME=VALUE option."""
    found: dict[str, str] = {}
    for value in values or ():
        name, _, setting = (part.strip() for part in value.partition("="))
        if not name or not setting or name in found:
            raise InputError(
                f"{option} {value!r}: expected each name once, with a value, as in {option} {example}"
            )
        found[name] = setting
    return found


def event_range(text: str | None) -> slice:
    """The value of `--events`."""
    if text is None:
        return slice(None)
    match = re.fullmatch(r"\s*(\d{0,18})\s*:\s*(\d{0,18})\s*", text)
    if not match or (match[2] and int(match[2]) <= int(match[1] or 0)):
        raise InputError(
            f"--events {text!r}: expected START:STOP with START below STOP; 0:100 is the first hundred"
        )
    return slice(int(match[1] or 0), int(match[2]) if match[2] else None)
