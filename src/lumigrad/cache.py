"""Compiled code, detector tables and short notes, kept between runs.

The folder may be deleted at any time: entries are named by a hash of all that they depend on, and
are made again if they are missing or damaged. It holds code that is run, so it should be shared
only with those who may run anything as its user.
"""

import functools
import hashlib
import operator
import os
import sys
import threading
import warnings
import zipfile
import zlib
from collections import deque
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from lumigrad.files import atomic
from lumigrad.version import __version__

Function = TypeVar("Function", bound=Callable)

FOLDER_VARIABLE = "LUMIGRAD_CACHE"
"""The environment variable that names the folder, or says `off`. Worker processes inherit it."""
_JAX_FOLDER = "jax_compilation_cache_dir"
_OUR_JAX_FOLDER = "LUMIGRAD_JAX_CACHE"
"""The environment variable with the folder that we gave JAX, which tells it from the user's own."""
_ZSTANDARD = b"\x28\xb5\x2f\xfd"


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

    They go in `folder`, else in $LUMIGRAD_CACHE, else in the user's cache folder if there is one.
    If the user has given JAX a cache of its own, compiled code stays there. The commands call this;
    the library never does, because it changes JAX's settings for the whole process.
    """
    os.environ[FOLDER_VARIABLE] = str(folder or os.environ.get(FOLDER_VARIABLE) or _usual_folder())
    if root := _folder():
        with suppress(OSError):
            root.mkdir(mode=0o700, parents=True, exist_ok=True)
    jax = sys.modules.get("jax")
    current = getattr(jax.config, _JAX_FOLDER) if jax else os.environ.get(_JAX_FOLDER.upper())
    if current and current != os.environ.get(_OUR_JAX_FOLDER):
        return
    if root:
        _drop_damaged(root / "compiled")
        warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
    os.environ[_OUR_JAX_FOLDER] = compiled = str(root / "compiled") if root else ""
    settings = {_JAX_FOLDER: compiled, "jax_persistent_cache_min_compile_time_secs": 0.0}
    for name, value in settings.items():
        os.environ[name.upper()] = str(value)
        if jax:
            jax.config.update(name, value)


def _usual_folder() -> Path | str:
    """Our place in the user's cache folder, or `off` where there is no home, as in some jobs."""
    try:
        return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "lumigrad")
    except RuntimeError:
        return "off"


def _drop_damaged(compiled: Path) -> None:
    """Delete compiled code that a kill or a full disk has cut short, which JAX never replaces.

    Only what has changed since the last call is unpacked. The file `checked` has the time of that.
    """
    checked = compiled / "checked"
    with suppress(OSError), atomic(checked) as next_checked:
        since = checked.stat().st_mtime if checked.exists() else 0.0
        next_checked.touch()
        for entry in compiled.glob("*-cache"):
            with suppress(FileNotFoundError):  # Another process is doing the same.
                status = entry.stat()
                is_new = max(status.st_mtime, status.st_ctime) >= since
                if is_new and not _unpacks(entry.read_bytes()):
                    entry.unlink()


def _unpacks(entry: bytes) -> bool:
    """Whether an entry is whole. JAX packs it with Zstandard where that is installed, else zlib."""
    import cramjam

    try:
        (cramjam.zstd if entry.startswith(_ZSTANDARD) else zlib).decompress(entry)
    except (cramjam.DecompressionError, zlib.error):
        return False
    return True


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


def recalled(count: int) -> Callable[[Function], Function]:
    """Keep each thread's last few results of a function in memory, by its arguments' identity.

    The arguments are positional, and neither they nor the result may ever be changed in place.
    """

    def decorate(function: Any) -> Any:
        local = threading.local()

        @functools.wraps(function)
        def recall(*arguments: Any) -> Any:
            recent = vars(local).setdefault("recent", deque(maxlen=count))
            for earlier, result in recent:
                if all(map(operator.is_, earlier, arguments)):
                    return result
            result = function(*arguments)
            recent.appendleft((arguments, result))
            return result

        return recall

    return decorate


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


def is_on() -> bool:
    return _folder() is not None


def _folder() -> Path | None:
    setting = os.environ.get(FOLDER_VARIABLE, "off")
    return None if setting in ("", "off") else Path(os.path.expanduser(setting))
