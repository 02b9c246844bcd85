"""PhotonSim's ROOT files, which hold each event's photons at birth.

Positions are stored in millimetres. The gun is at the origin and by default fires along +z, but a
macro can aim it at random, or fire several particles at once.
"""

import threading
from collections.abc import Iterable
from contextlib import AbstractContextManager, ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from lumigrad.emission.source import Photons
from lumigrad.errors import InputError, warn
from lumigrad.geometry.vector import axes_along
from lumigrad.io import limits
from lumigrad.io.tables.binary import open_root
from lumigrad.io.tables.damage import damaged
from lumigrad.io.tables.text import container

_EVENT_TREE = "OpticalPhotons"
_CHUNK_TREE = "OpticalPhotonsRaw"
"""Where this tree exists it holds the photons, with several entries for one event."""
_POSITION = ("PhotonPosX", "PhotonPosY", "PhotonPosZ")
_DIRECTION = ("PhotonDirX", "PhotonDirY", "PhotonDirZ")
_TIME = "PhotonTime"
_WAVELENGTH = "PhotonWavelength"
_PARENT = "TrackInfo_ParentTrackID"
_TRACK_DIRECTION = ("TrackInfo_DirX", "TrackInfo_DirY", "TrackInfo_DirZ")
"""Newer files list the tracks of each event, among which a primary has the parent 0."""
_EVENTS_CHECKED = 5


class PhotonFile(AbstractContextManager["PhotonFile"]):
    """An open PhotonSim file.

    `file[n]` reads the photons of event n, in metres, as if its particle had been fired along +z.
    `file.energy_mev[n]` is its kinetic energy.
    """

    def __init__(self, path: str | Path) -> None:
        self.path = Path(path)
        self._lock = threading.Lock()
        if container(path) != "ROOT":
            raise InputError(f"{path}: this is not a ROOT file; give one that PhotonSim wrote")
        with ExitStack() as stack:
            self._index(stack.enter_context(open_root(path)))
            self._stack = stack.pop_all()

    def _index(self, trees: dict[str, Any]) -> None:
        """Find the tree that holds the photons, and the entries of each event in it."""
        if _EVENT_TREE not in trees:
            raise InputError(
                f"{self.path}: found no tree {_EVENT_TREE!r}; give a file that PhotonSim wrote"
            )
        self._events = events = trees[_EVENT_TREE]
        ids = self._read(events, "EventID").tolist()
        self.energy_mev = self._read(events, "PrimaryEnergy").astype(float)
        self._counts = self._read(events, "NOpticalPhotons")
        limits.PHOTONS_PER_EVENT.check(self._counts.max(initial=0), self.path)
        self._tree = trees.get(_CHUNK_TREE, events)
        one_each = [[entry] for entry in range(len(ids))]
        self._entries = self._chunks_of(ids) if _CHUNK_TREE in trees else one_each
        self._require(self._tree, [*_POSITION, *_DIRECTION, _TIME])
        for number, entries in enumerate(self._entries):
            if self._counts[number] and not entries:
                raise self._mismatch(number, 0)
        if _WAVELENGTH not in self._tree:
            warn(
                f"{self.path}: it has no wavelengths, "
                "so they are drawn from a Cherenkov spectrum over 200-700 nm"
            )
        self._has_tracks = all(branch in events for branch in (_PARENT, *_TRACK_DIRECTION))
        if not self._has_tracks:
            self._check_aim()

    def _check_aim(self) -> None:
        """Warn if, in most of the first events, the earliest light does not go along +z."""
        numbers = np.flatnonzero(self._counts >= 30)[:_EVENTS_CHECKED]
        astray = sum(_is_astray(self[number]) for number in numbers)
        if 2 * astray > len(numbers):
            warn(
                f"{self.path}: its first light does not go along +z, and it does not say where the "
                "gun pointed, so the true directions will be wrong; "
                "run PhotonSim with /gun/direction 0 0 1 and /gun/randomDirection false"
            )

    def _gun_axes(self, number: int) -> np.ndarray:
        """The (3, 3) rotation whose rows are two axes across an event's primary, and one along."""
        if not self._has_tracks or not self._counts[number]:
            return np.eye(3)
        is_primary = _entry(self._events, _PARENT, number) == 0
        tracks = np.stack([_entry(self._events, axis, number) for axis in _TRACK_DIRECTION], axis=1)
        primaries = tracks[is_primary].astype(float)
        if len(primaries) <= 1 and not primaries[:, :2].any() and np.all(primaries[:, 2] > 0):
            return np.eye(3)
        if len(primaries) > 1 or not 0 < np.linalg.norm(primaries) < np.inf:
            raise InputError(
                f"{self.path}, event {number}: expected one primary with a direction but found "
                f"{len(primaries)}; have PhotonSim fire one particle in each event"
            )
        return np.roll(axes_along(primaries[0] / np.linalg.norm(primaries)), -1, axis=0)

    def _chunks_of(self, ids: list[int]) -> list[list[int]]:
        """For each of these events, its entries in the tree of chunks, in the photons' order."""
        entries: dict[int, list[int]] = {event: [] for event in ids}
        if len(entries) < len(ids):
            raise InputError(
                f"{self.path}: an EventID repeats, as in merged files; give the files one by one"
            )
        owners = self._read(self._tree, "EventID")
        for entry in np.argsort(self._read(self._tree, "ChunkStartID"), kind="stable").tolist():
            entries.get(int(owners[entry]), []).append(entry)
        return list(entries.values())

    def _require(self, tree: Any, branches: Iterable[str]) -> None:
        if missing := [branch for branch in branches if branch not in tree]:
            raise InputError(
                f"{self.path}: the tree {tree.name!r} has no {missing[0]!r}; "
                "have PhotonSim store individual photons"
            )

    def _read(self, tree: Any, branch: str) -> np.ndarray:
        """A whole branch that has one number per entry."""
        self._require(tree, [branch])
        return np.asarray(tree[branch].array())

    def _mismatch(self, number: int, found: int) -> InputError:
        return InputError(
            f"{self.path}, event {number}: it should have {self._counts[number]} photons "
            f"but has {found}; have PhotonSim store individual photons, and let it finish"
        )

    def _values(self, branch: str, number: int) -> np.ndarray:
        """A branch's value for each photon of one event."""
        parts = (_entry(self._tree, branch, entry) for entry in self._entries[number])
        values = np.concatenate([np.empty(0), *parts])
        if len(values) != self._counts[number]:
            raise self._mismatch(number, len(values))
        if not np.isfinite(values).all():
            raise InputError(
                f"{self.path}, event {number}: {branch} has values that are not finite; "
                "write it again"
            )
        return values

    def _wavelengths_nm(self, number: int) -> np.ndarray:
        """The stored wavelengths, or else Cherenkov light's, which is flat in their inverse."""
        if _WAVELENGTH in self._tree:
            return self._values(_WAVELENGTH, number)
        return 1 / np.random.default_rng(number).uniform(1 / 700, 1 / 200, self._counts[number])

    def __len__(self) -> int:
        return len(self._counts)

    def __getitem__(self, number: int) -> Photons:
        number = range(len(self))[number]
        with self._lock, damaged(self.path, "ROOT"):
            position_mm = np.stack([self._values(axis, number) for axis in _POSITION], axis=1)
            direction = np.stack([self._values(axis, number) for axis in _DIRECTION], axis=1)
            time_ns = self._values(_TIME, number)
            axes = self._gun_axes(number)
            position_m = position_mm @ axes.T / 1000
            return Photons(position_m, direction @ axes.T, time_ns, self._wavelengths_nm(number))

    def close(self) -> None:
        self._stack.close()

    def __exit__(self, *_: object) -> None:
        self.close()


def _entry(tree: Any, branch: str, entry: int) -> np.ndarray:
    return np.asarray(tree[branch].array(entry_start=entry, entry_stop=entry + 1)[0])


def _is_astray(photons: Photons) -> bool:
    """Whether the mean direction of the earliest photons is over 10 degrees from +z, beyond doubt.

    They are born before the particle has scattered, on a cone about its direction.
    """
    earliest = np.argsort(photons.time_ns)[: max(100, len(photons) // 20)]
    x, y, z = photons.direction[earliest].mean(axis=0)
    noise = 2 / np.sqrt(len(earliest))  # Four standard errors, for a cone of 42 degrees.
    return bool(np.hypot(x, y) - np.tan(np.radians(10)) * z > noise or z < -noise)
