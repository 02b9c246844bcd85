"""Compiled code, detector tables and short notes, kept between runs.

The folder is safe to delete at any time and to share between workers: entries are named by a hash
of all that they depend on, appear atomically, and are made again if they are missing or damaged.
"""

import hashlib
import os
import sys
import warnings
import zipfile
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path

import numpy as np

from lumigrad.files import atomic
from lumigrad.version import __version__

_ENABLED = "LUMIGRAD_CACHE"
"""The variable that names the folder, or says `off`. Worker processes inherit it."""


def use_cache(folder: str | Path | None = None) -> None:
    """Keep compiled code and tables in `folder`, else in $LUMIGRAD_CACHE, else in the user's cache
    folder.

    The commands call this; the library never does, because it changes JAX's settings for the whole
    process.
    """
    default = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "lumigrad"
    os.environ[_ENABLED] = str(folder or os.environ.get(_ENABLED) or default)
    if (root := _folder()) is None:
        return
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
    settings = {
        "jax_compilation_cache_dir": str(root / "compiled"),
        "jax_persistent_cache_min_compile_time_secs": 0.0,
    }
    for name, value in settings.items():
        os.environ[name.upper()] = str(value)
        if "jax" in sys.modules:
            sys.modules["jax"].config.update(name, value)


def remembered(
    name: str, inputs: Iterable[object], make: Callable[[], dict[str, np.ndarray]]
) -> dict[str, np.ndarray]:
    """The arrays that `make` returns, which must depend on `inputs` alone.

    Without a cache, just `make()`.
    """
    if (root := _folder()) is None:
        return make()
    digest = hashlib.sha256(__version__.encode() + Path(make.__code__.co_filename).read_bytes())
    for part in inputs:
        digest.update(np.asarray(part).tobytes() + b"|")
    path = root / "tables" / f"{name}-{digest.hexdigest()[:32]}.npz"
    with (
        suppress(OSError, ValueError, EOFError, zipfile.BadZipFile),
        np.load(path, allow_pickle=False) as stored,
    ):
        return dict(stored)
    arrays = make()
    with suppress(OSError), atomic(path) as scratch:
        np.savez(scratch, allow_pickle=False, **arrays)
    return arrays


def keep_note(name: str, text: str) -> None:
    if root := _folder():
        with suppress(OSError), atomic(root / "notes" / name) as scratch:
            scratch.write_text(text, encoding="utf-8")


def note(name: str) -> str:
    """What `keep_note` was given, or an empty text if that is lost."""
    if root := _folder():
        with suppress(OSError, ValueError):
            return (root / "notes" / name).read_text(encoding="utf-8")
    return ""


def _folder() -> Path | None:
    setting = os.environ.get(_ENABLED, "off")
    return None if setting in ("", "off") else Path(setting).expanduser()
