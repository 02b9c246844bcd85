"""Emitter files: NumPy archives of plain arrays, with a JSON header that gives the format's
version.
"""

import json
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from lumigrad.errors import InputError
from lumigrad.files import atomic
from lumigrad.version import __version__

FORMAT, VERSION = "lumigrad-emitter", 1
Arrays = dict[str, np.ndarray]


def read(path: Path) -> tuple[dict[str, Any], Arrays]:
    try:
        with np.load(path, allow_pickle=False) as archive:
            arrays = dict(archive)
        header = json.loads(str(arrays.pop("header")))
        found = header["format"], header["version"]
    except (
        OSError,
        ValueError,
        KeyError,
        TypeError,
        EOFError,
        zipfile.BadZipFile,
        zlib.error,
    ) as error:
        raise damaged(path) from error
    if found != (FORMAT, VERSION):
        raise InputError(
            f"{path}: is {found[0]} version {found[1]}, not {FORMAT} version {VERSION}; build it again"
        )
    return header, arrays


def write(path: str | Path, header: Mapping[str, Any], arrays: Mapping[str, Any]) -> None:
    text = json.dumps({"format": FORMAT, "version": VERSION, "lumigrad": __version__, **header})
    with atomic(path) as scratch, scratch.open("wb") as file:
        np.savez_compressed(file, header=np.array(text), **arrays)


def damaged(path: Path) -> InputError:
    return InputError(
        f"{path}: not an emitter file, or a damaged one; make one with `lumigrad emitter build`"
    )


def group(arrays: Arrays, name: str) -> Arrays:
    """The arrays that `grouped` put under a name."""
    return {
        key.removeprefix(f"{name}/"): values
        for key, values in arrays.items()
        if key.startswith(f"{name}/")
    }


def grouped(name: str, arrays: Mapping[str, Any]) -> Arrays:
    return {f"{name}/{key}": np.asarray(values) for key, values in arrays.items()}


def shortened(values: np.ndarray) -> np.ndarray:
    """Rounded to 1 part in 65,000, which leaves a byte of each number for the compression to
    remove.
    """
    return (
        (np.array(values, np.float32).view(np.uint32) + np.uint32(0x80)) & np.uint32(0xFFFFFF00)
    ).view(np.float32)
