"""Emitters by name or from a file, whether tables or networks."""

import functools
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from lumigrad.emission import storage
from lumigrad.emission.siren.surrogate import Surrogate
from lumigrad.emission.siren.tabulate import tabulate
from lumigrad.emission.tables import Emitter
from lumigrad.errors import InputError, unknown
from lumigrad.optics.spectrum import floats
from lumigrad.particles import EMITTING

DATA = Path(__file__).with_name("data")
_NETWORKS = [f"{kind}-siren" for kind in EMITTING if (DATA / f"{kind}-siren.npz").exists()]
SHIPPED = (*EMITTING, *_NETWORKS)
_AXES, _GROUPS = ("range_mev", "floor_mev", "index"), ("overall", "pooled", "aligned", "modes")


def load_emitter(name_or_path: str | Path) -> Emitter:
    """A shipped emitter by name, or a file from `lumigrad emitter build` or `train`.

    Networks are tabulated once.
    """
    return _load(name_or_path)[0]


def load_surrogate(name_or_path: str | Path) -> Surrogate:
    """The networks themselves, of an emitter from `lumigrad emitter train`."""
    surrogate = _load(name_or_path)[1]
    if surrogate is None:
        raise InputError(
            f"{name_or_path} is a table, not a network; give mu-siren, e-siren or a trained file"
        )
    return surrogate


def made_from(name_or_path: str | Path) -> str:
    """An emitter's own account of its origin."""
    return str(storage.read(locate(name_or_path))[0].get("made_from", "an unknown source"))


def save_emitter(emitter: Emitter | Surrogate, path: str | Path, origin: str) -> None:
    """Write tables or networks, with a line on where they came from."""
    arrays = {name: np.asarray(getattr(emitter, name)) for name in _AXES}
    arrays |= storage.grouped("overall", emitter.overall)
    if isinstance(emitter, Surrogate):
        arrays |= {"timing": np.asarray(emitter.timing)}
        arrays |= storage.grouped("light", emitter.light) | storage.grouped(
            "deposit", emitter.deposit
        )
    else:
        for name in _GROUPS[1:]:
            arrays |= storage.grouped(name, jax.tree.map(storage.shortened, getattr(emitter, name)))
    header = {
        "particle": EMITTING[int(emitter.kind)],
        "density_g_per_cm3": emitter.density_g_per_cm3,
        "made_from": origin,
    }
    storage.write(path, header, arrays)


def locate(name_or_path: str | Path) -> Path:
    if name_or_path in SHIPPED:
        return DATA / f"{name_or_path}.npz"
    path = Path(name_or_path)
    if path.is_file():
        return path
    if path.suffix or len(path.parts) > 1:
        raise InputError(
            f"{path}: no such emitter file; check the path, or choose from: {', '.join(SHIPPED)}"
        )
    raise unknown("particle or emitter", name_or_path, SHIPPED)


def _load(name_or_path: str | Path) -> tuple[Emitter, Surrogate | None]:
    path = locate(name_or_path)
    with jax.ensure_compile_time_eval():  # What is cached must not belong to a caller's `jit`.
        return _read(path.resolve(), path.stat().st_mtime_ns)


@functools.lru_cache(maxsize=16)
def _read(path: Path, _modified: int) -> tuple[Emitter, Surrogate | None]:
    header, arrays = storage.read(path)

    def curves(*names: str) -> dict[str, Any]:
        return {name: jax.tree.map(floats, storage.group(arrays, name)) for name in names}

    try:
        fields: dict[str, Any] = {name: floats(arrays[name]) for name in _AXES}
        fields["kind"] = jnp.asarray(np.int32(EMITTING.index(header["particle"])))
        fields["density_g_per_cm3"] = float(header.get("density_g_per_cm3", 1))
        if "timing" in arrays:
            surrogate = Surrogate(
                **fields, **curves("overall", "light", "deposit"), timing=floats(arrays["timing"])
            )
            emitter = tabulate(surrogate)
        else:
            surrogate, emitter = None, Emitter(**fields, **curves(*_GROUPS))
        emitter.check()
    except (KeyError, ValueError, TypeError) as error:
        raise storage.damaged(path) from error
    return emitter, surrogate
