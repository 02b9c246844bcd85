"""Emitters by name, and their files."""

import functools
import json
import zipfile
import zlib
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np

from lumigrad.emission.profile import ANGLE_LEVELS, DELAY_COSINES, SHARES, Profile
from lumigrad.emission.tables import PARTICLES, Emitter
from lumigrad.errors import InputError, unknown
from lumigrad.files import atomic
from lumigrad.optics.spectrum import floats
from lumigrad.version import __version__

__all__ = ["ANGLE_LEVELS", "DELAY_COSINES", "SHARES", "Emitter", "Profile", "load_emitter", "save_emitter"]

DATA = Path(__file__).with_name("data")
SHIPPED = PARTICLES
FORMAT, VERSION = "lumigrad-emitter", 1
_GROUPS = ("overall", "pooled", "aligned", "modes")


def load_emitter(name_or_path: str | Path) -> Emitter:
    """A shipped emitter by name, or the file that `lumigrad emitter build` wrote."""
    path = locate(name_or_path)
    return _load(path.resolve(), path.stat().st_mtime_ns)


def locate(name_or_path: str | Path) -> Path:
    if name_or_path in SHIPPED:
        return DATA / f"{name_or_path}.npz"
    path = Path(name_or_path)
    if path.is_file():
        return path
    if path.suffix or len(path.parts) > 1:
        raise InputError(f"{path}: no such emitter file; check the path, or choose from: {', '.join(SHIPPED)}")
    raise unknown("particle or emitter", name_or_path, SHIPPED)


@functools.lru_cache(maxsize=16)
def _load(path: Path, _modified: int) -> Emitter:
    header, arrays = read(path)
    groups = {
        group: {name.split("/")[1]: floats(knots) for name, knots in arrays.items() if name.startswith(f"{group}/")}
        for group in _GROUPS
    }
    kind = jnp.asarray(np.int32(PARTICLES.index(header["particle"])))
    return Emitter(kind, *(floats(arrays[name]) for name in ("range_mev", "floor_mev", "index")), **groups)


def read(path: Path) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The header and the arrays of an emitter file."""
    try:
        with np.load(path, allow_pickle=False) as archive:
            arrays = dict(archive)
        header = json.loads(str(arrays.pop("header")))
        found = header["format"], header["version"]
    except (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(
            f"{path}: not an emitter file, or cut short; make one with `lumigrad emitter build`"
        ) from error
    if found != (FORMAT, VERSION):
        raise InputError(f"{path}: is {found[0]} version {found[1]}, not {FORMAT} version {VERSION}; build it again")
    return header, arrays


def save_emitter(emitter: Emitter, path: str | Path, made_from: str) -> None:
    """Write an emitter, with a line on where it came from."""
    arrays = {name: np.asarray(getattr(emitter, name)) for name in ("range_mev", "floor_mev", "index")}
    for group in _GROUPS:
        arrays |= {f"{group}/{name}": np.asarray(knots) for name, knots in getattr(emitter, group).items()}
    write(path, {"particle": emitter.particle, "made_from": made_from}, arrays)


def write(path: str | Path, header: dict[str, Any], arrays: dict[str, Any]) -> None:
    text = json.dumps({"format": FORMAT, "version": VERSION, "lumigrad": __version__} | header)
    with atomic(path) as scratch, scratch.open("wb") as file:
        np.savez_compressed(file, header=np.array(text), **arrays)
