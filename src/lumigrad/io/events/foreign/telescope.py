"""What the neutrino telescopes' files share: hits that say where their sensor is, and no geometry.

The hits are matched to the sensors of the user's detector. If that lists no sensors, or there is
none, the sensors are those that have a hit somewhere in the file.
"""

from abc import abstractmethod
from collections.abc import Iterable, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from scipy.spatial import KDTree

from lumigrad.detector.measured import Measured
from lumigrad.detector.overrides import override
from lumigrad.detector.settings import Settings
from lumigrad.errors import InputError, warn
from lumigrad.io import limits
from lumigrad.io.detectors.file import load_detector, load_settings
from lumigrad.io.detectors.sensor_files.checks import checked
from lumigrad.io.events.event_file import BLOCK, NO_HITS, DetectorSource, EventFile
from lumigrad.io.events.foreign.truth import Track, leading_lepton
from lumigrad.optics.telescopes import ICECUBE_DEPTH_M
from lumigrad.particles import Particle
from lumigrad.sensors.hits import Hits

if TYPE_CHECKING:
    from lumigrad.detector.model import Detector

NEAR_M = 0.5
"""The farthest that a hit may be from its sensor."""
_PRESETS = {"ice": "icecube", "sea": "orca-like"}


class PlacedHits(NamedTuple):
    position_m: np.ndarray
    """(hits, 3)"""
    charge_pe: np.ndarray
    time_ns: np.ndarray


class TelescopeEvents(EventFile):
    """A telescope's events, whose sensors are numbered as in the detector that is `given`."""

    medium = "sea"
    """`ice` or `sea`, as far as the file tells."""

    def __init__(self, path: Path, count: int, given: DetectorSource, opened: ExitStack) -> None:
        super().__init__(path, count)
        self._given = given
        self._opened = opened.pop_all()

    @abstractmethod
    def _placed_hits(self, number: int) -> PlacedHits:
        """One event's hits, in the file's frame."""

    @abstractmethod
    def _tracks(self, number: int) -> Iterable[Track]:
        """One event's true particles, in the file's frame and on the clock of its hits."""

    def close(self) -> None:
        self._opened.close()

    def hits(self, number: int) -> Hits:
        placed = self._placed_hits(number)
        if not len(placed.time_ns):
            return NO_HITS
        sensor = self._sensors.numbers[self._by_position(number, placed.position_m)]
        return Hits(sensor, placed.charge_pe, placed.time_ns)

    def truth(self, number: int) -> tuple[Particle, ...]:
        return tuple(map(self._in_detector_frame, leading_lepton(self._tracks(number))))

    @cached_property
    def detector(self) -> "Detector | None":
        if not isinstance(self._given, str | Path | None):
            return self._given
        return load_detector(override(self._settings, {"sensors": self._changes}))

    def detector_for(self, given: DetectorSource) -> "Detector | None":
        """The detector that the hits are numbered for. Another one than before renumbers them."""
        is_name = isinstance(given, str | Path)
        is_same = given is self._given or (is_name and str(given) == str(self._given))
        if given is not None and not is_same:
            self._given = given
            for name in list(vars(self)):
                if isinstance(getattr(type(self), name, None), cached_property):
                    delattr(self, name)
        return self.detector

    def check(self, detector: "Detector", numbers: Sequence[int] | None = None) -> None:
        if self._settings.sensors.file is None:
            position_m = detector.positions_m()
            own_m = self._sensors.position_m
            if position_m.shape != own_m.shape or np.abs(position_m - own_m).max() > 0.01:
                raise InputError(
                    f"{self.path}: its hits are on other sensors than the detector's, which are "
                    "those of another file; give -d with the geometry file"
                )
        super().check(detector, numbers)

    @cached_property
    def _settings(self) -> Settings:
        """A sensor file that is given alone has the rest of its settings from this telescope."""
        settings = load_settings(self._preset if self._given is None else self._given)
        listed, name = settings.sensors.file, self._given
        is_alone = listed and isinstance(name, str | Path) and listed.source == str(Path(name))
        if listed and is_alone and self._suits_preset(listed):
            return load_settings(self._preset, sensors={"file": name})
        return settings

    @property
    def _preset(self) -> str:
        return _PRESETS[self.medium]

    def _suits_preset(self, listed: Measured) -> bool:
        return self.medium == "ice" and not listed.format.startswith("lumigrad")

    @cached_property
    def _changes(self) -> dict[str, Any]:
        """What these hits change in the section [sensors] of the settings."""
        return {} if self._sensors is self._settings.sensors.file else {"file": self._sensors}

    @cached_property
    def _sensors(self) -> Measured:
        if self._settings.sensors.file is not None:
            return self._settings.sensors.file
        position_m = distinct_rows(
            self.path, (self._placed_hits(number).position_m for number in range(len(self)))
        )
        return self._lit_sensors(Measured(position_m, np.arange(len(position_m))))

    def _lit_sensors(self, found: Measured) -> Measured:
        """The sensors that were `found` in the hits, with a warning of what they lack."""
        if not len(found.numbers):
            raise InputError(
                f"{self.path}: it has no hits, and so no sensors; give -d with the geometry file"
            )
        physics = "" if self._given else f", in the {self.medium} of {self._preset}"
        warn(
            f"{self.path}: it holds no geometry, so the detector is just the "
            f"{len(found.numbers):,} sensors that have a hit, numbered for this file "
            f"alone{physics}; give -d with the geometry file"
        )
        return checked(replace(found, medium=self.medium, format="file of hits"), self.path)

    @cached_property
    def _search(self) -> KDTree:
        return KDTree(self._sensors.position_m)

    @cached_property
    def _shift_m(self) -> np.ndarray:
        """From the file's frame to the detector's, as the first event with hits shows."""
        shifts_m = np.outer([0, 1, -1], [0, 0, ICECUBE_DEPTH_M])
        if self._given is None or self._settings.sensors.file is None:
            return shifts_m[0]
        events = (self._placed_hits(number).position_m for number in range(len(self)))
        position_m = next(filter(len, events), np.zeros((0, 3)))
        for shift_m in shifts_m:
            if np.all(self._search.query(position_m + shift_m)[0] < NEAR_M):
                if shift_m.any():
                    warn(
                        f"{self.path}: {shift_m[2]:+g} m was added to z to reach the detector's "
                        "frame; for the truth in that frame, run convert --truth with the same -d"
                    )
                return shift_m
        return shifts_m[0]

    def _in_detector_frame(self, particle: Particle) -> Particle:
        x, y, z = np.add(particle.position_m, self._shift_m).tolist()
        return replace(particle, position_m=(x, y, z))

    @cached_property
    def _reach_m(self) -> np.ndarray:
        """How far from each sensor its hits may lie, without being taken for a neighbour's."""
        neighbour_m = self._search.query(self._sensors.position_m, k=[2])[0][:, 0]
        return np.clip(neighbour_m / 3, 0.01, NEAR_M)

    def _by_position(self, number: int, position_m: np.ndarray) -> np.ndarray:
        """The row of the sensor at each position."""
        distance_m, rows = self._search.query(position_m + self._shift_m)
        if np.any(is_stray := distance_m > self._reach_m[rows]):
            x, y, z = position_m[is_stray][0]
            raise InputError(
                f"{self.path}, event {number}: a hit at ({x:g}, {y:g}, {z:g}) m is "
                f"{distance_m[is_stray][0]:.4g} m from the nearest sensor of the detector; give -d "
                "with the geometry that the file was made with, or leave -d out"
            )
        return rows


def placed_hits(
    place: str, position_m: np.ndarray, charge_pe: np.ndarray, time_ns: np.ndarray
) -> PlacedHits:
    """The hits of the event at `place`, if they are not too many and all have a position."""
    limits.HITS_PER_EVENT.check(len(time_ns), place)
    if not np.all(np.abs(position_m) < 1e9):
        raise InputError(f"{place}: a hit's sensor has no finite position; write the file again")
    return PlacedHits(position_m, charge_pe, time_ns)


def distinct_rows(path: Path, tables: Iterable[np.ndarray], keys: int = 3) -> np.ndarray:
    """The first of all rows that agree in the leading `keys` columns, in the order of those."""
    kept: list[np.ndarray] = []
    waiting = 0

    def merged() -> np.ndarray:
        rows = np.concatenate(kept) if kept else np.zeros((0, keys))
        rows = rows[np.lexsort(rows[:, :keys].T[::-1])]
        is_first = np.diff(rows[:, :keys], axis=0, prepend=np.nan).any(axis=1)
        limits.SENSORS.check(int(is_first.sum()), path)
        return rows[is_first]

    for table in tables:
        kept.append(table)
        waiting += len(table) + 10
        if waiting > BLOCK:
            kept = [merged()]
            waiting = 0
    return merged()
