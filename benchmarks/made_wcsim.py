"""Write a file in the layout of WCSim's ROOT output, for tests and benchmarks.

Objects are dictionaries. They are packed by a table of classes, which also goes into the file as
its streamer information, so a changed table makes a file of another version.
"""

import math
import struct
from collections.abc import Iterable
from pathlib import Path

import awkward
import numpy as np
import uproot
from uproot.writing._cascade import RawStreamerInfo

CLASSES = {
    "WCSimRootTrigger": "TObject, WCSimRootEventHeader fEvtHdr, float[40] fVtxs, TClonesArray* fTracks, "
    "TClonesArray* fCherenkovHitTimes, TClonesArray* fCherenkovDigiHits, int fTriggerType, "
    "vector<double> fTriggerInfo",
    "WCSimRootEventHeader": "int fEvtNum, int fRun, long fDate",
    "WCSimRootTrack": "TObject, int fIpnu, int fFlag, float fE, float[3] fDir, float[3] fStart, "
    "int fParenttype, double fTime, int fId, vector<int> boundaryTypes",
    "WCSimRootCherenkovHitTime": "TObject, double fTruetime, float[16] fPhotonPath",
    "WCSimRootCherenkovDigiHit": "TObject, float fQ, double fT, int fTubeId, vector<int> fPhotonIds",
    "WCSimRootGeom": "TObject, float fWCPMTRadius, float fWCPMTRadius2, int fWCNumPMT, int fWCNumPMT2, "
    "int fODWCNumPMT, TClonesArray* fPMTArray, TClonesArray* fPMTArray2",
    "WCSimRootPMT": "TObject, int fTubeNo, int fCylLoc, float[3] fOrientation, float[3] fPosition",
    "WCSimRootOptions": "TObject, string DetectorName, double TriggerOffset",
}
EARLY_CLASSES = CLASSES | {
    "WCSimRootTrigger": "TObject, WCSimRootEventHeader fEvtHdr, TClonesArray fTracks, TClonesArray fCherenkovDigiHits",
    "WCSimRootEventHeader": "int fEvtNum, int fRun, int fDate",
    "WCSimRootCherenkovDigiHit": "TObject, float fQ, float fT, int fTubeId, vector<int> fPhotonIds",
    "WCSimRootGeom": "TObject, float fWCPMTRadius, int fWCNumPMT, TClonesArray* fPMTArray",
}
"""The versions with one kind of tube, whose lists are all stored member by member."""
BRANCHES = ("wcsimrootevent", "wcsimrootevent2", "wcsimrootevent_OD")
VERSION = 7

_NUMBERS = {"int": (3, ">i4"), "long": (4, ">i8"), "float": (5, ">f4"), "double": (8, ">f8")}
_CODES = {"BASE": 66, "TClonesArray": 63, "TClonesArray*": 64, "WCSimRootEventHeader": 62}
_ELEMENTS = {
    "fTracks": "WCSimRootTrack",
    "fCherenkovHitTimes": "WCSimRootCherenkovHitTime",
    "fCherenkovDigiHits": "WCSimRootCherenkovDigiHit",
    "fPMTArray": "WCSimRootPMT",
    "fPMTArray2": "WCSimRootPMT",
}


def _counted(content: bytes, version: int) -> bytes:
    return struct.pack(">IH", 0x4000_0002 + len(content), version) + content


def _pointer(name: str, content: bytes) -> bytes:
    content = b"\xff\xff\xff\xff" + name.encode() + b"\0" + content
    return struct.pack(">I", 0x4000_0000 + len(content)) + content


def _tobject(bits: int = 0) -> bytes:
    return struct.pack(">HII", 1, 0, 0x0300_0000 | bits)


def _text(text: str) -> bytes:
    return bytes([len(text)]) + text.encode()


def _object_array(name: str, objects: list[bytes]) -> bytes:
    start = _tobject() + _text("") + struct.pack(">ii", len(objects), 0)
    return _pointer("TObjArray", _counted(start + b"".join(_pointer(name, one) for one in objects), 3))


def _members(description: str) -> list[tuple[str, int, str]]:
    """The type, the length of an array or 0, and the name of each member."""
    pairs = [("BASE", one) if one == "TObject" else one.split() for one in description.split(", ")]
    return [(kind.partition("[")[0], int(kind.partition("[")[2][:-1] or 0), name) for kind, name in pairs]


def _streamer(name: str, description: str) -> RawStreamerInfo:
    def named(text: str) -> bytes:
        return _counted(_tobject() + _text(text) + _text(""), 1)

    elements = []
    for kind, length, member in _members(description):
        code = _NUMBERS[kind][0] if kind in _NUMBERS else _CODES.get(kind, 500)
        sizes = struct.pack(">9i", code, 4, length, bool(length), length, 0, 0, 0, 0)
        elements.append(_counted(_counted(named(member) + sizes + _text(kind), 4), 2))
    content = named(name) + struct.pack(">Ii", 0, VERSION) + _object_array("TStreamerObjectAny", elements)
    return RawStreamerInfo(None, _pointer("TStreamerInfo", _counted(content, 9)) + b"\0", name, VERSION)


class _Packer:
    def __init__(self, classes: dict[str, str], member_by_member: bool) -> None:
        self.layouts = {name: _members(description) for name, description in classes.items()}
        self.member_by_member = member_by_member

    def members(self, name: str, values: dict) -> bytes:
        return b"".join(self.column(*member, values.get(member[2]), 1) for member in self.layouts[name])

    def column(self, kind: str, length: int, name: str, value, count: int) -> bytes:
        """One member of `count` objects. Numbers that are not given are zero."""
        if kind == "BASE":
            return _tobject() * count
        if kind in _NUMBERS:
            numbers = np.zeros(count * (length or 1)) if value is None else value
            return np.asarray(numbers).astype(_NUMBERS[kind][1]).tobytes()
        if kind.startswith("vector"):
            items = np.asarray([1] if value is None else value, _NUMBERS[kind[7:-1]][1])
            return _counted((struct.pack(">i", len(items)) + items.tobytes()) * count, 9)
        if kind == "string":
            return _counted(_text(value), 9)
        if kind.startswith("TClonesArray"):
            clones = self.clones(_ELEMENTS[name], value or {})
            return _pointer("TClonesArray", clones) if kind.endswith("*") else clones
        return _counted(self.members(kind, value), VERSION)

    def clones(self, name: str, columns: dict) -> bytes:
        count = len(next(iter(columns.values()), ()))
        bypass = self.member_by_member or name in ("WCSimRootPMT", "WCSimRootCherenkovHitTime")
        start = _tobject(bypass << 12) + _text(f"{name}s") + _text(f"{name};{VERSION}") + struct.pack(">ii", count, 0)
        if bypass:
            parts = [self.column(*member, columns.get(member[2]), count) for member in self.layouts[name]]
        else:
            rows = ({key: column[row] for key, column in columns.items()} for row in range(count))
            parts = [b"\1" + _counted(self.members(name, row), VERSION) for row in rows]
        return _counted(start + b"".join(parts), 4)


def tubes(position_m: np.ndarray, facing: np.ndarray, location: int = 1) -> dict:
    """The columns of one kind of tube, with the spare slot that WCSim leaves at their end."""
    columns = {
        "fTubeNo": np.arange(1, len(position_m) + 1),
        "fCylLoc": np.full(len(position_m), location),
        "fPosition": 100 * position_m,
        "fOrientation": facing,
    }
    return {name: np.concatenate([one, np.full_like(one[:1], -99)]) for name, one in columns.items()}


def trigger(time_ns: float, tube, charge_pe, digit_ns, event: int = 0, **others) -> dict:
    """A `WCSimRootTrigger`. `digit_ns` are the times as they are stored."""
    return {
        "fEvtHdr": {"fEvtNum": event, "fRun": 3, "fDate": math.trunc(time_ns)},
        "fCherenkovDigiHits": {"fTubeId": tube, "fQ": charge_pe, "fT": digit_ns},
        "fTriggerType": 0,
        "fTriggerInfo": [len(tube), 950, time_ns],
    } | others


NO_TRIGGER = trigger(0, [], [], [], fTriggerType=-1, fTriggerInfo=[])


def write_wcsim(
    path: Path,
    geometry: dict,
    events: Iterable[dict[str, list[dict]]],
    options: dict | None = None,
    classes: dict[str, str] = CLASSES,
    member_by_member: bool = False,
    compress: bool = True,
) -> Path:
    """An event gives the triggers of some of the `BRANCHES`. One that repeats is packed once."""
    packer = _Packer(classes, member_by_member)

    def entry(content: bytes) -> awkward.Array:
        return awkward.unflatten(np.frombuffer(content, np.uint8), [len(content)])

    def packed(triggers: list[dict]) -> awkward.Array:
        objects = [_counted(packer.members("WCSimRootTrigger", one), VERSION) for one in triggers]
        return entry(_object_array("WCSimRootTrigger", objects))

    with uproot.recreate(path, compression=uproot.ZLIB(1) if compress else None) as file:
        file.file.update_streamers([_streamer(*pair) for pair in classes.items()])
        singles = [("wcsimGeoT", "wcsimrootgeom", "WCSimRootGeom", geometry)]
        singles += [("wcsimRootOptionsT", "wcsimrootoptions", "WCSimRootOptions", options)] * bool(options)
        for tree, branch, name, values in singles:
            file.mktree(tree, {branch: "var * uint8"}).extend({branch: entry(packer.members(name, values))})
        tree = file.mktree("wcsimT", {f"{name}/fEventList": "var * uint8" for name in BRANCHES})
        last, entries = None, {}
        for event in events:
            if event is not last:
                entries = {f"{name}/fEventList": packed(event.get(name, [NO_TRIGGER])) for name in BRANCHES}
            last = event
            tree.extend(entries)
    return path
