"""WCSim's ROOT files.

Each kind of tube has a branch, numbers its tubes from 1 and triggers on its own. A digit's time is
counted from its own trigger, so the digits of an event are moved onto the clock of its first one.
"""

from collections.abc import Callable
from contextlib import ExitStack
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from lumigrad.errors import InputError
from lumigrad.io import limits
from lumigrad.io.detectors.file import load_detector
from lumigrad.io.detectors.sensor_files import wcsim_root
from lumigrad.io.events.event_file import NO_HITS, EventFile
from lumigrad.io.events.foreign.truth import ELECTRON, MUON, Track, true_particles
from lumigrad.io.root.objects import Fields, ObjectBranch
from lumigrad.io.tables.damage import WrongKind, damaged
from lumigrad.particles import Particle
from lumigrad.sensors.hits import Hits
from lumigrad.simulation.event import Identity

if TYPE_CHECKING:
    from lumigrad.detector.model import Detector

TYPE_1, TYPE_2, OUTER = range(3)
_BRANCHES = [f"wcsimrootevent{suffix}/fEventList" for suffix in ("", "2", "_OD")]
_WANTED = {
    "WCSimRootTrigger": "fEvtHdr fTracks fCherenkovDigiHits fTriggerType? fTriggerInfo?",
    "WCSimRootEventHeader": "fEvtNum fRun fDate",
    "WCSimRootCherenkovDigiHit": "fTubeId fQ fT",
    "WCSimRootTrack": "fIpnu fFlag fId fParenttype fE fStart fStop? fDir fTime",
}
_LEAST_DECAY_MEV = 5.5
"""Of the total energy."""


class Trigger(NamedTuple):
    """One trigger of one kind of tube, on the clock of its event."""

    time_ns: float
    hits: Hits


class WcsimEvents(EventFile):
    """Events whose hits are the digits of all triggers of both types of inner tube."""

    def __init__(self, path: Path, trees: wcsim_root.Trees, opened: ExitStack) -> None:
        if "wcsimT" not in trees or _BRANCHES[TYPE_1] not in trees["wcsimT"]:
            raise WrongKind(
                f"{path}: this WCSim file has no events (wcsimT/{_BRANCHES[TYPE_1]}); "
                "use the whole file that WCSim wrote"
            )
        self._options = wcsim_root.options(path, trees)
        self._tubes = wcsim_root.tube_counts(path, trees)
        tree = trees["wcsimT"]
        self._branches = {
            kind: ObjectBranch(path, tree[name], _WANTED)
            for kind, name in enumerate(_BRANCHES)
            if self._tubes[kind] and name in tree
        }
        super().__init__(path, len(self._branches[TYPE_1]))
        if self._tubes.type_2 and len(self._branches.get(TYPE_2, ())) != len(self):
            raise InputError(
                f"{path}: its branch {_BRANCHES[TYPE_2]} lacks events of the type 2 tubes; "
                "use the whole file that WCSim wrote"
            )
        self.origin = f"WCSim {self._options.detector_name}".strip()
        self._decoded: dict[int, tuple[int, list[Fields]]] = {}
        self._opened = opened.pop_all()

    def close(self) -> None:
        self._opened.close()

    @cached_property
    def detector(self) -> "Detector":
        return load_detector(self.path)

    def identity(self, number: int) -> Identity:
        header = self._stored(number, TYPE_1)[0]["fEvtHdr"]
        return Identity(str(self.path), run=int(header["fRun"]), event_id=int(header["fEvtNum"]))

    def hits(self, number: int) -> Hits:
        triggers = self.triggers(number, TYPE_1) + self.triggers(number, TYPE_2)
        parts = [trigger.hits for trigger in triggers] or [NO_HITS]
        limits.HITS_PER_EVENT.check(sum(map(len, parts)), f"{self.path}, event {number}")
        outer_ns = [np.zeros(0), *(one.hits.time_ns for one in self.triggers(number, OUTER))]
        return Hits(
            np.concatenate([part.sensor for part in parts]),
            np.concatenate([part.charge_pe for part in parts]),
            np.concatenate([part.time_ns for part in parts]),
            outer_time_ns=np.concatenate(outer_ns) if OUTER in self._branches else None,
        )

    def triggers(self, number: int, kind: int = TYPE_1) -> list[Trigger]:
        """An event's triggers in the tubes of `TYPE_1`, of `TYPE_2` or of the `OUTER` detector."""
        event_shift_ns = self._event_shift_ns(number)
        return [
            Trigger(
                _trigger_time_ns(stored) + event_shift_ns,
                self._digits(number, kind, stored, event_shift_ns - self._shift_ns(stored)),
            )
            for stored in filter(_has_fired, self._stored(number, kind))
        ]

    def truth(self, number: int) -> tuple[Particle, ...]:
        """The primaries, in the order in which the generator made them."""

        def is_primary(track: Fields) -> np.ndarray:
            return (track["fFlag"] == 0) & (track["fParenttype"] == 0)

        return self._particles(number, is_primary)

    def decays(self, number: int) -> tuple[Particle, ...]:
        """A muon's electrons that start where it stops. Its delta rays start on its way."""
        stored = (one["fTracks"] for one in self._stored(number, TYPE_1))
        stops_cm = [
            stop_cm
            for track in filter(None, stored)
            for stop_cm in track.get("fStop", track["fStart"])[np.abs(track["fIpnu"]) == MUON]
        ]

        def is_decay(track: Fields) -> np.ndarray:
            gaps_cm = np.abs(track["fStart"][:, None] - np.reshape(stops_cm, (1, -1, 3))).max(2)
            is_electron = (np.abs(track["fIpnu"]) == ELECTRON) & (track["fE"] > _LEAST_DECAY_MEV)
            return is_electron & (np.abs(track["fParenttype"]) == MUON) & (gaps_cm < 0.01).any(1)

        return tuple(sorted(self._particles(number, is_decay), key=lambda one: one.t0_ns))

    def _particles(
        self, number: int, chosen: Callable[[Fields], np.ndarray]
    ) -> tuple[Particle, ...]:
        shift_ns = self._event_shift_ns(number)
        rows = {}
        for stored in self._stored(number, TYPE_1):
            if not (track := stored["fTracks"]):
                continue
            # Rows with the id 0 are the beam, the target and copies of other rows.
            for row in np.flatnonzero((track["fId"] > 0) & chosen(track)):
                rows[track["fId"][row]] = Track(
                    track["fIpnu"][row],
                    track["fE"][row],
                    track["fStart"][row] / 100,
                    track["fDir"][row],
                    float(track["fTime"][row]) + shift_ns,
                )
        return true_particles(rows[track_id] for track_id in sorted(rows))

    def _stored(self, number: int, kind: int) -> list[Fields]:
        """An event's `WCSimRootTrigger`s. There is one even where nothing fired."""
        if kind not in self._branches:
            return []
        if self._decoded.get(kind, (None,))[0] != number:
            with damaged(f"{self.path}, event {number}", "ROOT"):
                triggers = self._branches[kind].objects(number, "WCSimRootTrigger")
                if kind == TYPE_1 and not triggers:
                    raise ValueError("its list of triggers is empty")
            self._decoded[kind] = (number, triggers)
        return self._decoded[kind][1]

    def _digits(self, number: int, kind: int, stored: Fields, delay_ns: float) -> Hits:
        if not (digits := stored["fCherenkovDigiHits"]):
            return NO_HITS
        tube = digits["fTubeId"].astype(np.int64)
        if len(strangers := tube[(tube < 1) | (tube > self._tubes[kind])]):
            raise InputError(
                f"{self.path}, event {number}: {_BRANCHES[kind]} has a digit on tube "
                f"{strangers[0]}, but its tubes run from 1 to {self._tubes[kind]}; "
                "write the file again"
            )
        sensor = tube - 1 + sum(self._tubes[:kind])
        return Hits(sensor, digits["fQ"], digits["fT"] + delay_ns)

    def _event_shift_ns(self, number: int) -> float:
        """The event's clock less the simulation's. The first trigger of an inner tube sets it."""
        for kind in (TYPE_1, TYPE_2):
            for stored in filter(_has_fired, self._stored(number, kind)):
                return self._shift_ns(stored)
        return 0.0

    def _shift_ns(self, stored: Fields) -> float:
        """What WCSim added to the simulation's clock for the digits of one trigger."""
        if _keeps_all_digits(stored):
            return 0.0
        return self._options.trigger_offset_ns - _trigger_time_ns(stored)


def _has_fired(stored: Fields) -> bool:
    has_digits = len(stored["fCherenkovDigiHits"].get("fQ", ())) > 0
    return has_digits or stored.get("fTriggerType", -1) >= 0


def _trigger_time_ns(stored: Fields) -> float:
    """On the simulation's clock. Versions without it in `fTriggerInfo` cut it to a whole ns."""
    info = stored.get("fTriggerInfo", ())
    return float(info[2] if len(info) == 3 else stored["fEvtHdr"]["fDate"])


def _keeps_all_digits(stored: Fields) -> bool:
    """Whether this is WCSim's `NoTrigger`, which leaves the times alone.

    Its code is 2 or 3, by version. The code of a failed trigger can be too, but that counts -1.
    """
    has_count = len(info := stored.get("fTriggerInfo", ())) > 0 and info[0] >= 0
    return stored.get("fTriggerType") in (2, 3) and has_count and _trigger_time_ns(stored) == 0
