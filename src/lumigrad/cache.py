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

FOLDER_VARIABLE = "LUMIGRAD_CACHE"
"""The environment variable that names the folder, or says `off`. Worker processes inherit it."""


def _source_hash(package: Path) -> str:
    """A hash of a package's modules and shipped data, whatever its folder and its line endings."""
    files = [*package.rglob("[!.]*.py"), *package.rglob("[!.]*.npz")]
    digest = hashlib.sha256()
    for name in sorted(file.relative_to(package).as_posix() for file in files):
        content = (package / name).read_bytes().replace(b"\r\n", b"\n")
        digest.update(f"{name} {len(content)} ".encode() + content)
    return digest.hexdigest()


EXACT_VERSION = f"{__version__}+{_source_hash(Path(__file__).parent)[:12]}"
"""The release and a hash of the whole package, so that any edit makes another version.

It is taken on import, because a later edit does not change the code that this process has loaded.
"""


def use_cache(folder: str | Path | None = None) -> None:
    """Keep compiled code and tables between runs.

    They go in `folder`, else in $LUMIGRAD_CACHE, else in the user's cache folder. The commands call
    this; the library never does, because it changes JAX's settings for the whole process.
    """
    user_cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    chosen = folder or os.environ.get(FOLDER_VARIABLE) or user_cache / "lumigrad"
    os.environ[FOLDER_VARIABLE] = str(chosen)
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


def key(inputs: Iterable[object]) -> str:
    """A name for a result, which changes with the package's source and with any of the inputs.

    Each input is a text, a number or an array. Its shape and dtype count as well as its bytes.
    """
    digest = hashlib.sha256(EXACT_VERSION.encode())
    for array in map(np.asarray, inputs):
        if array.dtype.hasobject:  # Its bytes are addresses in memory, not values.
            raise TypeError(f"a cache key takes texts, numbers and arrays, not {array!r}")
        digest.update(f"{array.dtype} {array.shape}".encode() + array.tobytes())
    return digest.hexdigest()[:32]


def remembered(
    name: str, inputs: Iterable[object], make: Callable[[], dict[str, np.ndarray]]
) -> dict[str, np.ndarray]:
    """The arrays that `make` returns, read from the cache if they have been made before.

    They must depend only on the package's source and on `inputs`, which are as for `key`.
    """
    if (root := _folder()) is None:
        return make()
    path = root / "tables" / f"{name}-{key(inputs)}.npz"
    missing_or_damaged = (OSError, ValueError, EOFError, zipfile.BadZipFile)
    with suppress(*missing_or_damaged), np.load(path, allow_pickle=False) as stored:
        return dict(stored)
    arrays = make()
    with suppress(OSError), atomic(path) as scratch:
        np.savez(scratch, allow_pickle=False, **arrays)
    return arrays


def keep_note(subject: Iterable[object], text: str) -> None:
    """Save a text under the `key` of its subject, if there is a cache and it can be written."""
    if root := _folder():
        with suppress(OSError), atomic(root / "notes" / key(subject)) as scratch:
            scratch.write_text(text, encoding="utf-8")


def note(subject: Iterable[object]) -> str:
    """The text that `keep_note` saved on this subject, or an empty text if there is none."""
    if root := _folder():
        with suppress(OSError, ValueError):
            return (root / "notes" / key(subject)).read_text(encoding="utf-8")
    return ""


def _folder() -> Path | None:
    setting = os.environ.get(FOLDER_VARIABLE, "off")
    return None if setting in ("", "off") else Path(setting).expanduser()
