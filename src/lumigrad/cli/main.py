"""The `lumigrad` command: its subcommands, its one-line errors and its exit statuses."""

import errno
import functools
import gc
import os
import signal
import sys
import warnings
from collections.abc import Sequence
from typing import Annotated, Any

import typer

import lumigrad as lg
from lumigrad.cli import (
    calibrate,
    convert,
    demo,
    design,
    detector,
    display,
    emitter,
    evaluate,
    predict,
    reconstruct,
    scale,
    simulate,
)
from lumigrad.cli.common import say, warn
from lumigrad.errors import AlreadyDone, InputError, InputWarning
from lumigrad.jax_modes import ignore_the_shell

EVENT_PER_THREAD = {"OPENBLAS_NUM_THREADS": "1"}
"""Where every core has an event of its own, the libraries' threads would only compete for it."""

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
)
# Help lists the commands in this order.
for _command in (
    demo.demo,
    detector.detector,
    simulate.simulate,
    convert.convert,
    predict.predict,
    calibrate.calibrate,
    scale.scale,
    reconstruct.reconstruct,
    evaluate.evaluate,
    display.display,
    design.design,
):
    app.command()(_command)
app.add_typer(emitter.app, name="emitter")


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"lumigrad {lg.__version__}")
        raise typer.Exit


@app.callback(context_settings={"help_option_names": ["-h", "--help"]})
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """Simulate, calibrate and reconstruct optical particle detectors.

    Units are metres, nanoseconds, MeV of kinetic energy, nanometres and photoelectrons.
    """


def _fail(status: int, message: object, error: BaseException) -> int:
    """Print an error as one line, and return the exit status.

    The notes on an exception say what became of the work, such as how to resume it.
    """
    text = "; ".join([str(message), *getattr(error, "__notes__", ())])
    say(f"error: {' '.join(text.splitlines())}")
    return status


def run(arguments: Sequence[str] | None = None) -> int:
    """Run one command and return its exit status: 0 done, 2 bad input or usage, 1 anything else."""
    show_as_usual = warnings.showwarning
    warn_once = functools.cache(warn)  # A file among many is opened more than once.

    def show(message: Warning | str, category: type[Warning], *place: Any, **more: Any) -> None:
        if issubclass(category, InputWarning):
            warn_once(str(message))
        else:
            show_as_usual(message, category, *place, **more)

    command = typer.main.get_command(app)
    words = list(sys.argv[1:] if arguments is None else arguments)
    try:
        with warnings.catch_warnings(action="default", category=InputWarning):
            warnings.showwarning = show
            with command.make_context("lumigrad", words) as context:
                command.invoke(context)
    except typer.Exit as done:
        return done.exit_code
    except AlreadyDone as done:
        warn(str(done))
    except InputError as error:
        return _fail(2, error, error)
    except KeyboardInterrupt as error:
        return _fail(1, "interrupted", error)
    except BrokenPipeError:
        return 1
    except MemoryError as error:
        return _fail(1, "out of memory", error)
    except OSError as error:
        full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        return _fail(1, "the disk is full; free some space" if full else error, error)
    except Exception as error:
        # Typer exports no class that covers all its usage errors.
        if not hasattr(error, "format_message"):
            raise
        if type(error).__name__ != "NoArgsIsHelpError":
            return _fail(2, f"{error.format_message()} (see --help)", error)
        say(error.format_message())
        return 2
    return 0


def main() -> None:
    """Set up this process for a command, run it and exit."""
    ignore_the_shell()
    # A batch system's stop is handled as Ctrl-C is.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    if sys.argv[1:2] in (["reconstruct"], ["design"]):
        os.environ.update(EVENT_PER_THREAD | dict(os.environ))
    if not {"-h", "--help", "--version"} & set(sys.argv):
        lg.use_cache()
    # Importing JAX and tracing make millions of objects that all live on. Searching them for
    # garbage at Python's usual pace, and again at exit, takes a fifth of the time to a first fit.
    gc.set_threshold(100_000)
    status = run()
    gc.freeze()
    sys.exit(status)
