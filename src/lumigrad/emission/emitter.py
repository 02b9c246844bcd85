"""Loading and saving emitters, whether they are tables or networks."""

import functools
from pathlib import Path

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


def load_emitter(name_or_path: str | Path) -> Emitter:
    """A shipped emitter by name, or a file from `lumigrad emitter build` or `train`.

    Networks are turned into tables as they are first loaded.
    """
    return _load(name_or_path)[0]


def load_surrogate(name_or_path: str | Path) -> Surrogate:
    """The networks themselves, of an emitter from `lumigrad emitter train`."""
    surrogate = _load(name_or_path)[1]
    if surrogate is None:
        raise InputError(
            f"{name_or_path} is a table, not a network; "
            f"give {', '.join(_NETWORKS)} or a trained file"
        )
    return surrogate


def made_from(name_or_path: str | Path) -> str:
    """The line in which an emitter's file says where it came from."""
    header, _ = storage.read(locate(name_or_path))
    return str(header.get("made_from", "an unknown source"))


def save_emitter(emitter: Emitter | Surrogate, path: str | Path, origin: str) -> None:
    """Write tables or networks, with a line on where they came from."""
    header = {
        "particle": emitter.particle,
        "density_g_per_cm3": emitter.density_g_per_cm3,
        "made_from": origin,
    }
    arrays = {
        name: getattr(emitter, name) for name in ("range_mev", "floor_mev", "index", "overall")
    }
    if isinstance(emitter, Surrogate):
        arrays |= {"light": emitter.light, "deposit": emitter.deposit, "timing": emitter.timing}
    else:
        large = {"pooled": emitter.pooled, "aligned": emitter.aligned, "modes": emitter.modes}
        arrays |= jax.tree.map(storage.shortened, large)
    storage.write(path, header, arrays)


def locate(name_or_path: str | Path) -> Path:
    """The file of a shipped emitter, or the given path if it is a file."""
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
def _read(path: Path, _modified_ns: int) -> tuple[Emitter, Surrogate | None]:
    """The time is only a part of the cache's key, so that a changed file is read again."""
    header, arrays = storage.read(path)
    try:
        fields = jax.tree.map(floats, arrays)
        fields["kind"] = jnp.asarray(np.int32(EMITTING.index(header["particle"])))
        fields["density_g_per_cm3"] = float(header.get("density_g_per_cm3", 1))
        surrogate = Surrogate(**fields) if "timing" in fields else None
        emitter = Emitter(**fields) if surrogate is None else tabulate(surrogate)
        emitter.check()
    except (KeyError, ValueError, TypeError, AttributeError) as error:
        raise storage.damaged(path) from error
    return emitter, surrogate
