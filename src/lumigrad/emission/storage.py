"""Emitter files: NumPy archives of plain arrays, with a JSON header that names their format.

A dictionary of arrays is stored under names such as `pooled/centre`.
"""

import json
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np

from lumigrad.errors import InputError
from lumigrad.files import atomic
from lumigrad.version import __version__

FORMAT = "lumigrad-emitter"
VERSION = 1
UNREADABLE = (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile, zlib.error)
"""What reading a damaged NumPy archive can raise."""


def read(path: Path) -> tuple[dict[str, Any], dict[str, Any]]:
    """The header and the arrays, as `write` was given them."""
    arrays: dict[str, Any] = {}
    try:
        with np.load(path, allow_pickle=False) as archive:
            for key, values in archive.items():
                group, _, name = key.rpartition("/")
                holder = arrays.setdefault(group, {}) if group else arrays
                holder[name] = values
        header = json.loads(str(arrays.pop("header")))
        found_format, found_version = header["format"], header["version"]
    except (*UNREADABLE, IndexError) as error:
        raise damaged(path) from error
    if (found_format, found_version) != (FORMAT, VERSION):
        raise InputError(
            f"{path}: is {found_format} version {found_version}, "
            f"not {FORMAT} version {VERSION}; build it again"
        )
    return header, arrays


def write(path: str | Path, header: Mapping[str, Any], arrays: dict[str, Any]) -> None:
    """Write a header of plain values, and `arrays`, which holds arrays or dictionaries of them."""
    text = json.dumps({"format": FORMAT, "version": VERSION, "lumigrad": __version__, **header})
    flat = {
        "/".join(level.key for level in levels): values
        for levels, values in jax.tree.leaves_with_path(arrays)
    }
    with atomic(path) as scratch, scratch.open("wb") as file:
        np.savez_compressed(file, header=np.array(text), **flat)


def damaged(path: Path) -> InputError:
    return InputError(
        f"{path}: not an emitter file, or a damaged one; make one with `lumigrad emitter build`"
    )


def shortened(values: np.ndarray) -> np.ndarray:
    """Values rounded to 1 part in 65,000, which leaves a zero byte in each for the compression."""
    bits = np.array(values, np.float32).view(np.uint32)
    return ((bits + np.uint32(0x80)) & np.uint32(0xFFFFFF00)).view(np.float32)
