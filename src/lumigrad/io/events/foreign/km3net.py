"""KM3NeT's offline ROOT files: the tree `E`, whose hits name a module and a channel in it.

Each tube is a sensor. Raw hits have whole nanoseconds and neither a position nor a charge.
"""

from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.spatial import KDTree

from lumigrad.detector.measured import Measured
from lumigrad.errors import InputError, warn
from lumigrad.io.detectors.sensor_files import detx
from lumigrad.io.detectors.sensor_files.checks import checked
from lumigrad.io.events.event_file import NO_HITS, DetectorSource
from lumigrad.io.events.foreign.telescope import (
    NEAR_M,
    PlacedHits,
    TelescopeEvents,
    distinct_rows,
    placed_hits,
)
from lumigrad.io.events.foreign.truth import Track
from lumigrad.io.root.branch import Branch
from lumigrad.io.tables.damage import WrongKind, damaged
from lumigrad.io.tables.table import read_table
from lumigrad.sensors.hits import Hits
from lumigrad.sensors.tubes import charge_of_tot
from lumigrad.simulation.event import Identity

if TYPE_CHECKING:
    from lumigrad.detector.model import Detector

_TUBE_RADIUS_M = 0.04
_TUBE_NOISE_HZ = 8000
"""Mostly the light of potassium-40: about 10 kHz in ORCA and 6 kHz in ARCA."""
_FRAME_NS = 1e8
_OUTGOING = (0, 1, 1001, -1001, 2001)
"""The status of a track: none in early files, final, and a lepton as it was before its flight."""
_NEEDED = ("hits.dom_id", "hits.channel_id", "hits.t", "hits.tot")


def matches(trees: Mapping[str, Any]) -> bool:
    """Whether the trees of a ROOT file are KM3NeT's."""
    return "hits.dom_id" in trees.get("E", ()) or "KM3NET_EVENT" in trees


class Km3netEvents(TelescopeEvents):
    """Events whose times include the tubes' offsets, wherever the file or a `.detx` has them."""

    origin = "KM3NeT"

    def __init__(
        self, path: Path, trees: Mapping[str, Any], given: DetectorSource, opened: ExitStack
    ) -> None:
        self._tree: Any = trees.get("E", ())
        if missing := [name for name in _NEEDED if name not in self._tree]:
            raise WrongKind(
                f"{path}: this KM3NeT file has no branch E/{missing[0]}; "
                "give an offline file, as JConvertEvt writes"
            )
        self._branches: dict[str, Branch | None] = {}
        self._warned: set[str] = set()
        super().__init__(path, self._tree.num_entries, given, opened)

    def identity(self, number: int) -> Identity:
        run = int(self._value("run_id", number))
        return Identity(str(self.path), run=run, event_id=int(self._value("id", number)))

    def hits(self, number: int) -> Hits:
        placed = self._placed_hits(number)
        if not len(placed.time_ns):
            return NO_HITS
        if self._tubes is not None:
            rows = self._by_channel(number, placed.position_m)
        else:
            self._require_positions(placed.position_m)
            rows = self._by_position(number, placed.position_m)
        time_ns = placed.time_ns
        if self._is_raw(number, time_ns):
            time_ns = time_ns + self._offsets_ns(rows)
        sensor = self._sensors.numbers[rows] if self._settings.sensors.file else rows
        return Hits(sensor, placed.charge_pe, time_ns)

    @cached_property
    def detector(self) -> "Detector | None":
        if self._given is None and self._tubes is not None and not self._tubes.position_m.any():
            warn(
                f"{self.path}: its hits have no positions, so the tubes that have a hit are "
                "numbered for this file alone; give -d with the run's .detx"
            )
            return None
        return super().detector

    def _placed_hits(self, number: int) -> PlacedHits:
        tot_ns, charge_pe, time_ns, *xyz = self._lists("hits", "tot a t pos.x pos.y pos.z", number)
        is_given = (charge_pe > 0) & (charge_pe < 1e6)
        charge_pe = np.where(is_given, charge_pe, charge_of_tot(tot_ns))
        return placed_hits(f"{self.path}, event {number}", np.column_stack(xyz), charge_pe, time_ns)

    def _tracks(self, number: int) -> list[Track]:
        names = "type E pos.x pos.y pos.z dir.x dir.y dir.z t status"
        table = np.column_stack(self._lists("mc_trks", names, number))
        # The hits count from the start of their frame, and the tracks from their event's `mc_t`.
        frames = max(int(self._value("frame_index", number)) - 1, 0)
        start_ns = float(self._value("mc_t", number)) - frames * _FRAME_NS
        return [
            Track(row[0], 1e3 * row[1], row[2:5], row[5:8], start_ns + row[8])
            for row in table.tolist()
            if row[9] in _OUTGOING
        ]

    def _value(self, name: str, number: int, default: Any = 0) -> Any:
        """One entry of a branch, or the default in a version that lacks the branch."""
        with damaged(f"{self.path}, event {number}", "ROOT"):
            if name not in self._branches:
                has_it = name in self._tree
                self._branches[name] = Branch(self.path, self._tree[name]) if has_it else None
            branch = self._branches[name]
            return default if branch is None else branch[number]

    def _lists(self, prefix: str, names: str, number: int) -> list[np.ndarray]:
        """Members of an event's hits or tracks, as floats. The first one sets their length."""
        first, *others = (f"{prefix}.{name}" for name in names.split())
        with damaged(f"{self.path}, event {number}", "ROOT"):
            lists = [np.asarray(self._value(first, number, ()), float)]
            zeros = np.zeros(len(lists[0]))
            lists += [np.asarray(self._value(name, number, zeros), float) for name in others]
            if any(one.shape != zeros.shape for one in lists):
                raise ValueError(f"its lists of {prefix} differ in length")
        return lists

    def _is_raw(self, number: int, time_ns: np.ndarray) -> bool:
        """Whether the times are still the counts of the tubes' clocks, which early files omit."""
        _, counts_ns = self._lists("hits", "t tdc", number)
        return np.array_equal(time_ns, counts_ns if counts_ns.any() else time_ns.round())

    def _offsets_ns(self, rows: np.ndarray) -> np.ndarray | float:
        if self._has_detx and self._tubes is not None:
            return self._tubes.t0_ns[rows]
        self._warn_once(
            "its times are raw, and lack each tube's offset unless it was simulated with none; "
            "give -d with the run's .detx"
        )
        return 0.0

    @property
    def _preset(self) -> str:
        return "km3net"

    def _suits_preset(self, listed: Measured) -> bool:
        return listed.tubes is not None

    @cached_property
    def _has_detx(self) -> bool:
        """Whether the user gave a `.detx`, alone or in a detector TOML."""
        listed = self._settings.sensors.file
        return listed is not None and listed.format.startswith(detx.FORMAT)

    @cached_property
    def _tubes(self) -> detx.Tubes | None:
        """One row for each of the sensors. None for a detector that names no channels."""
        if (listed := self._settings.sensors.file) is not None:
            return detx.read_tubes(Path(listed.source)) if self._has_detx else _in_table(listed)
        names = "dom_id channel_id pos.x pos.y pos.z dir.x dir.y dir.z"
        events = (np.column_stack(self._lists("hits", names, one)) for one in range(len(self)))
        lit = distinct_rows(self.path, events, keys=2).reshape(-1, 8)
        return detx.Tubes(lit[:, 0], lit[:, 1], lit[:, 2:5], lit[:, 5:8], np.zeros(len(lit)))

    @cached_property
    def _sensors(self) -> Measured:
        listed, tubes = self._settings.sensors.file, self._tubes
        has_domes = self._settings.sensors.dome_radius_m
        if tubes is None or (listed and (has_domes or not self._has_detx)):
            return super()._sensors
        self._require_positions(tubes.position_m)
        count = len(tubes.channel)
        radius_m = np.full(count, _TUBE_RADIUS_M)
        found = Measured(tubes.position_m, np.arange(count), radius_m, tubes.facing, medium="sea")
        if has_domes:
            module = np.unique(tubes.module_id, return_inverse=True)[1]
            found = replace(found, module=module, radius_m=None)
        if listed is None:
            return self._lit_sensors(found)
        found = replace(found, format=listed.format, assumptions=listed.assumptions)
        return checked(found, Path(listed.source))

    @cached_property
    def _changes(self) -> dict[str, Any]:
        sensors = self._settings.sensors
        if self._tubes is None or sensors.angular_response != "isotropic":
            return super()._changes
        dark_rate_hz = sensors.dark_rate_hz or _TUBE_NOISE_HZ
        return super()._changes | {"angular_response": "bulb", "dark_rate_hz": dark_rate_hz}

    @cached_property
    def _shift_m(self) -> np.ndarray:
        return np.zeros(3)

    @cached_property
    def _channel_search(self) -> KDTree:
        assert self._tubes is not None
        return KDTree(np.column_stack([self._tubes.module_id, self._tubes.channel]))

    def _by_channel(self, number: int, position_m: np.ndarray) -> np.ndarray:
        """The row of each hit's tube. Where the hits have positions, they are compared too."""
        assert self._tubes is not None
        labels = np.column_stack(self._lists("hits", "dom_id channel_id", number))
        mismatch, rows = self._channel_search.query(labels)
        if mismatch.any():
            module_id, channel = labels[mismatch.argmax()]
            raise InputError(
                f"{self.path}, event {number}: channel {channel:.0f} of module {module_id:.0f} "
                "is not in the detector; give -d with the .detx of this run"
            )
        apart_m = np.linalg.norm(position_m - self._tubes.position_m[rows], axis=1)
        if position_m.any() and apart_m.max() > NEAR_M:
            self._warn_once(
                f"its hits put some tubes over {NEAR_M:g} m from where the detector has them; "
                "give -d with the .detx that they were calibrated with"
            )
        return rows

    def _require_positions(self, position_m: np.ndarray) -> None:
        if len(position_m) and not position_m.any():
            raise InputError(
                f"{self.path}: its hits are raw, with no positions; give -d with the run's .detx"
            )

    def _warn_once(self, message: str) -> None:
        if message not in self._warned:
            self._warned.add(message)
            warn(f"{self.path}: {message}")


def _in_table(listed: Measured) -> detx.Tubes | None:
    """The tubes of a table of sensors, if it has the columns `sensor`, `dom_id` and `channel`."""
    if "table" not in listed.format:
        return None
    table = read_table(listed.source)
    columns = [table.find("sensor"), table.find("dom_id"), table.find("channel", "channel_id")]
    if len(found := [column.integers() for column in columns if column]) < 3:
        return None
    sensor, module_id, channel = np.array(found)[:, np.argsort(found[0])]
    if not np.array_equal(sensor, listed.numbers):
        return None
    zeros = np.zeros(listed.position_m.shape)
    return detx.Tubes(module_id, channel, listed.position_m, facing=zeros, t0_ns=zeros[:, 0])
