"""The `lumigrad` command.

Command modules import NumPy and JAX inside their functions, so that help is quick.
"""

import errno
import gc
import os
import signal
import sys
import warnings
from collections.abc import Sequence
from typing import Annotated, Any

import typer

from lumigrad.cli import (
    calibrate,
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
from lumigrad.cli.common import say
from lumigrad.errors import AlreadyDone, InputError, InputWarning
from lumigrad.version import __version__

EVENT_PER_THREAD = {"OPENBLAS_NUM_THREADS": "1", "JAX_CPU_ENABLE_ASYNC_DISPATCH": "false"}
"""Where every core has an event of its own, the libraries' threads would only compete for it."""

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
)
# Commands, in the order in which help lists them.
app.command()(demo.demo)
app.command()(detector.detector)
app.command()(simulate.simulate)
app.command()(predict.predict)
app.command()(calibrate.calibrate)
app.command()(scale.scale)
app.command()(reconstruct.reconstruct)
app.command()(evaluate.evaluate)
app.command()(display.display)
app.command()(design.design)
app.add_typer(emitter.app, name="emitter")


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"lumigrad {__version__}")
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


def _line(kind: str, message: object, error: BaseException | None = None) -> None:
    """Notes on an exception say what became of the work, such as how to resume it."""
    text = "; ".join([str(message), *getattr(error, "__notes__", ())])
    say(f"{kind}: {' '.join(text.splitlines())}")


def run(arguments: Sequence[str] | None = None) -> int:
    """Run one command and return its exit status: 0 done, 2 bad input or usage, 1 anything else."""
    usual = warnings.showwarning

    def show(message: Warning | str, category: type[Warning], *place: Any, **more: Any) -> None:
        if issubclass(category, InputWarning):
            _line("warning", message)
        else:
            usual(message, category, *place, **more)

    command = typer.main.get_command(app)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("default", InputWarning)
            warnings.showwarning = show
            with command.make_context(
                "lumigrad", list(sys.argv[1:] if arguments is None else arguments)
            ) as context:
                command.invoke(context)
    except typer.Exit as done:
        return done.exit_code
    except AlreadyDone as done:
        _line("warning", done)
    except InputError as error:
        _line("error", error, error)
        return 2
    except KeyboardInterrupt as error:
        _line("error", "interrupted", error)
        return 1
    except BrokenPipeError:
        return 1
    except MemoryError as error:
        _line("error", "out of memory", error)
        return 1
    except OSError as error:
        full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        _line("error", "the disk is full; free some space" if full else error, error)
        return 1
    except Exception as error:
        if not hasattr(
            error, "format_message"
        ):  # Typer exports no class that covers all its usage errors.
            raise
        if type(error).__name__ == "NoArgsIsHelpError":
            say(error.format_message())
        else:
            _line("error", f"{error.format_message()} (see --help)")
        return 2
    return 0


def main() -> None:
    signal.signal(
        signal.SIGTERM, signal.default_int_handler
    )  # A batch system's stop is handled as Ctrl-C is.
    if sys.argv[1:2] in (["reconstruct"], ["design"]):
        os.environ.update(EVENT_PER_THREAD | dict(os.environ))
    if not {"-h", "--help", "--version"} & set(sys.argv):
        from lumigrad.cache import use_cache

        use_cache()
    # Importing JAX and tracing make millions of objects that all live on. Searching them for
    # garbage at Python's usual pace, and again at exit, takes a fifth of the time to a first fit.
    gc.set_threshold(100_000)
    status = run()
    gc.freeze()
    sys.exit(status)
