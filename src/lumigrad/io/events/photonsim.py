"""PhotonSim's ROOT files: the photons of each event at birth, from a gun at the origin that fires
along +z.
"""

import threading
import warnings
from collections.abc import Iterable
from contextlib import ExitStack
from pathlib import Path
from typing import Any, Self

import numpy as np

from lumigrad.emission.source import Photons
from lumigrad.errors import InputError, InputWarning
from lumigrad.io import limits
from lumigrad.io.tables.table import damaged, open_root
from lumigrad.io.tables.text import container

_EVENTS, _CHUNKS = "OpticalPhotons", "OpticalPhotonsRaw"
_VECTORS = [*(f"Photon{what}{axis}" for what in ("Pos", "Dir") for axis in "XYZ"), "PhotonTime"]
_WAVELENGTH = "PhotonWavelength"
_OLD_BAND_NM = (200.0, 700.0)


class PhotonFile:
    """`file[n]` reads the photons of the nth event, in metres, and `file.energy_mev[n]` is its
    kinetic energy.
    """

    def __init__(self, path: str | Path) -> None:
        self.path, self._lock = Path(path), threading.Lock()
        if container(path) != "ROOT":
            raise InputError(f"{path}: this is not a ROOT file; give one that PhotonSim wrote")
        with ExitStack() as stack:
            self._index(stack.enter_context(open_root(path)))
            self._stack = stack.pop_all()

    def _index(self, trees: dict[str, Any]) -> None:
        if _EVENTS not in trees:
            raise InputError(
                f"{self.path}: found no tree {_EVENTS!r}; give a file that PhotonSim wrote"
            )
        ids, energies, self._counts = self._read(
            trees[_EVENTS], ["EventID", "PrimaryEnergy", "NOpticalPhotons"]
        )
        self.energy_mev = energies.astype(float)
        limits.PHOTONS_PER_EVENT.check(self._counts.max(initial=0), self.path)
        self._tree = trees.get(_CHUNKS, trees[_EVENTS])
        self._entries = [[entry] for entry in range(len(ids))]
        if _CHUNKS in trees:
            entries: dict[int, list[int]] = {event: [] for event in ids.tolist()}
            if len(entries) < len(ids):
                raise InputError(
                    f"{self.path}: an EventID repeats, as in merged files; give the files one by one"
                )
            owners, starts = self._read(self._tree, ["EventID", "ChunkStartID"])
            for entry in np.argsort(starts, kind="stable").tolist():
                entries.get(int(owners[entry]), []).append(entry)
            self._entries = list(entries.values())
        self._branches = [*_VECTORS, _WAVELENGTH] if _WAVELENGTH in self._tree else _VECTORS
        self._require(self._tree, self._branches)
        for number, (count, found) in enumerate(zip(self._counts, self._entries, strict=True)):
            if count and not found:
                raise self._mismatch(number, 0)
        if _WAVELENGTH not in self._branches:
            assumption = (
                "it has no wavelengths, so they are drawn from a Cherenkov spectrum over 200-700 nm"
            )
            warnings.warn(f"{self.path}: {assumption}", InputWarning, stacklevel=3)

    def _require(self, tree: Any, branches: Iterable[str]) -> None:
        for branch in branches:
            if branch not in tree:
                raise InputError(
                    f"{self.path}: the tree {tree.name!r} has no {branch!r}; have PhotonSim store individual photons"
                )

    def _read(self, tree: Any, branches: list[str]) -> list[np.ndarray]:
        self._require(tree, branches)
        return [np.asarray(tree[branch].array()) for branch in branches]

    def _mismatch(self, number: int, found: int) -> InputError:
        return InputError(
            f"{self.path}, event {number}: it should have {self._counts[number]} photons but has {found}; "
            "have PhotonSim store individual photons, and let it finish"
        )

    def _vector(self, branch: str, number: int) -> np.ndarray:
        parts = (
            self._tree[branch].array(entry_start=at, entry_stop=at + 1)[0]
            for at in self._entries[number]
        )
        values = np.concatenate([np.empty(0), *map(np.asarray, parts)])
        if len(values) != self._counts[number]:
            raise self._mismatch(number, len(values))
        if not np.isfinite(values).all():
            raise InputError(
                f"{self.path}, event {number}: {branch} has values that are not finite; write it again"
            )
        return values

    def __len__(self) -> int:
        return len(self._counts)

    def __getitem__(self, number: int) -> Photons:
        number = range(len(self))[number]
        with self._lock, damaged(self.path, "ROOT"):
            x, y, z, u, v, w, time_ns, *stored = (
                self._vector(branch, number) for branch in self._branches
            )
        wavelength_nm = stored[0] if stored else _cherenkov_wavelengths(len(x), seed=number)
        return Photons(
            np.stack([x, y, z], axis=1) / 1000, np.stack([u, v, w], axis=1), time_ns, wavelength_nm
        )

    def close(self) -> None:
        self._stack.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def _cherenkov_wavelengths(count: int, seed: int) -> np.ndarray:
    """Cherenkov light is flat in the inverse of the wavelength."""
    shortest, longest = _OLD_BAND_NM
    return 1 / np.random.default_rng(seed).uniform(1 / longest, 1 / shortest, count)
