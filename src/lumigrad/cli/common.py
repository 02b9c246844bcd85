"""What all commands share: options, the overwrite check and the progress bar.

Help has to be quick, so no module of `cli` imports NumPy or JAX at its top. They reach the public
names through `lg`, which imports each when it is first used, and import the rest inside functions.
"""

import math
import os
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import lumigrad as lg
from lumigrad.files import TABLE_SUFFIXES, check_suffix

if TYPE_CHECKING:
    from lumigrad.io.events.event_file import EventFile

DETECTOR_HELP = "A preset, a detector TOML, a sensor file, or an event file with its detector."
LOG_INTERVAL_S = 30.0


def argument(metavar: str, text: str) -> Any:
    """A positional argument, with what help calls it and says of it."""
    return typer.Argument(metavar=metavar, help=text)


def option(metavar: str, text: str, *names: str, **limits: Any) -> Any:
    """An option, with what help calls its value and says of it.

    It is named after its parameter, unless `names` are given.
    """
    return typer.Option(*names, metavar=metavar, help=text, **limits)


def output_option(metavar: str, text: str) -> Any:
    """The option `--output`, or `-o`."""
    return option(metavar, text, "--output", "-o")


def flag(name: str, text: str) -> Any:
    """An option that takes no value."""
    return typer.Option(name, help=text)


Events = Annotated[list[Path], argument("EVENTS...", "Event files of any format, or folders.")]
EventsOutput = Annotated[Path, output_option("FILE", ".h5, or a hits table: .csv or .parquet.")]
Layout = Annotated[str, option("lumigrad|watchmal", "The layout of an .h5 output.")]
Truth = Annotated[Path | None, option("FILE", "Also write the truth as a table.")]
DetectorName = Annotated[str, option("DETECTOR", DETECTOR_HELP, "--detector", "-d")]
OptionalDetectorName = Annotated[
    str | None,
    option("DETECTOR", f"{DETECTOR_HELP} Some EVENTS carry one.", "--detector", "-d"),
]
Force = Annotated[bool, flag("--force", "Replace the output if it exists.")]
Resume = Annotated[bool, flag("--resume", "Finish an interrupted run, keeping what it has done.")]
Json = Annotated[bool, flag("--json", "Print JSON.")]
Seed = Annotated[int, option("N", "The same seed, the same result.", min=0, max=2**32 - 1)]
RandomSeed = Annotated[
    int | None,
    option("N", "The same seed, the same result.  [default: 0]", min=0, max=2**32 - 1),
]
Threads = Annotated[int | None, option("N", "Use N threads.  [default: all usable cores]", min=1)]
Workers = Annotated[int | None, option("N", "Share the work among N local Dask processes.", min=1)]
Scheduler = Annotated[str | None, option("ADDRESS", "Send the work to a running Dask scheduler.")]
EventRange = Annotated[
    str | None, option("START:STOP", "Only these events; STOP is not included.", "--events")
]
Columns = Annotated[
    list[str] | None,
    option(
        "WHAT=NAME", "A hits table's name for event, sensor, charge, time, run, subrun or subevent."
    ),
]
Units = Annotated[
    list[str] | None, option("WHAT=UNIT", "A hits table's unit: time=us, or charge=0.625pe.")
]
Tree = Annotated[str | None, option("NAME", "The tree or table of hits in a ROOT or SQLite file.")]
Emitters = Annotated[
    list[str] | None, option("PARTICLE=EMITTER", "Another emitter for a particle, by name or file.")
]


def say(message: str) -> None:
    """One line on stderr, exactly as given."""
    print(message, file=sys.stderr, flush=True)


def warn(message: str) -> None:
    """Print a warning as one line on stderr."""
    say(f"warning: {' '.join(message.splitlines())}")


def check_output(
    path: Path,
    force: bool,
    *inputs: str | Path | None,
    folder: bool = False,
    suffixes: Sequence[str] = (),
) -> None:
    """Refuse, before the work, an output that could not or should not be written.

    It may not be one of `inputs`, nor exist unless forced, and it has to end in one of `suffixes`
    if any are given. With `folder`, the output is a folder, and an empty one counts as absent.
    """
    if suffixes:
        check_suffix(path, suffixes)
    if os.path.exists(path):
        if not (path.is_dir() if folder else path.is_file()):
            expected = "folder" if folder else "plain file"
            raise lg.InputError(f"{path}: this is not a {expected}; choose another output")
        if any(given and os.path.exists(given) and path.samefile(given) for given in inputs):
            raise lg.InputError(f"{path}: this is also an input; choose another output")
        if not force and (not folder or any(path.iterdir())):
            raise lg.InputError(
                f"{path}: it already exists; add --force to replace it, or choose another output"
            )
    home = path.absolute() if folder else path.absolute().parent
    nearest = next(one for one in (home, *home.parents) if one.exists())
    if not nearest.is_dir() or not os.access(nearest, os.W_OK | os.X_OK):
        raise lg.InputError(f"{path}: cannot write in {nearest}; choose another output")


def check_event_outputs(
    output: Path, truth: Path | None, force: bool, *inputs: str | Path | None
) -> None:
    """As `check_output`, for an event file and the table that `--truth` may name."""
    check_output(output, force, *inputs)
    if truth:
        check_output(truth, force, *inputs, suffixes=TABLE_SUFFIXES)
        if truth.resolve() == output.resolve():
            raise lg.InputError(f"{truth}: this is both the output and --truth; give two names")


def say_default_seed(seed: int | None) -> None:
    """Say which seed made a random sample, if the user chose none."""
    if seed is None:
        say("used the default --seed 0; give each job another seed, or they all draw the same")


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

    with progress.Progress(
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.MofNCompleteColumn(),
        progress.TimeRemainingColumn(elapsed_when_finished=True),
        console=Console(stderr=True),
        redirect_stdout=False,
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


def table_options(
    column: list[str] | None, unit: list[str] | None, tree: str | None
) -> dict[str, Any]:
    """The arguments of `read_events` that `--column`, `--unit` and `--tree` give."""
    return {
        "columns": pairs(column, "--column", "time=tdc"),
        "units": pairs(unit, "--unit", "time=us"),
        "tree": tree,
    }


def required(detector: "lg.Detector | None", events: "EventFile") -> "lg.Detector":
    """The detector of these events, which has to be known."""
    if detector is None:
        raise lg.InputError(
            f"{events.name}: it carries no detector; "
            "give -d with a preset, a detector TOML or a sensor file"
        )
    return detector


def pairs(values: list[str] | None, option: str, example: str) -> dict[str, str]:
    """The values of a repeatable NAME=VALUE option."""
    found: dict[str, str] = {}
    for value in values or ():
        name, _, setting = (part.strip() for part in value.partition("="))
        if not name or not setting or name in found:
            raise lg.InputError(
                f"{option} {value!r}: expected each name once, with a value, "
                f"as in {option} {example}"
            )
        found[name] = setting
    return found


def numbers_in(text: str, separator: str) -> list[float]:
    """The numbers between separators, or none at all unless every part is a finite number."""
    try:
        numbers = [float(part) for part in text.split(separator)]
    except ValueError:
        return []
    return numbers if all(map(math.isfinite, numbers)) else []
