"""C++ objects in a ROOT branch, decoded by the file's own description of their classes.

uproot finds the bytes and that description, the "streamer information". Its own decoder builds a
Python object for every raw photon, and misreads a `TClonesArray` that is stored member by member.
This one skips what is not wanted, by the byte count that ROOT writes before each object, and
gives a `TClonesArray` as NumPy columns. All numbers in ROOT are big-endian.
"""

import struct
from collections.abc import Mapping
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from lumigrad.errors import InputError
from lumigrad.io.root.branch import Branch
from lumigrad.io.tables.text import shown

Fields = dict[str, Any]
"""The members of an object by name, or the columns of a list of objects."""
_NUMBERS = {
    **{1: "i1", 2: ">i2", 3: ">i4", 4: ">i8", 5: ">f4", 6: ">i4", 8: ">f8", 9: ">f4"},
    **{11: "u1", 12: ">u2", 13: ">u4", 14: ">u8", 15: ">u4", 16: ">i8", 17: ">u8", 18: "u1"},
}
"""NumPy's type for each of ROOT's codes. The code of a fixed array may be 20 higher."""
_VECTORS = {"vector<int>": ">i4", "vector<float>": ">f4", "vector<double>": ">f8"}
_NEVER_NULL = (63, 68)
"""The codes of pointers that are stored as the object itself."""
_HAS_BYTE_COUNT = 0x4000_0000
_NEW_CLASS = 0xFFFF_FFFF
_IS_REFERENCED = 1 << 4
_BYPASSES_STREAMER = 1 << 12
_TOBJECT_BYTES = 10


class Member(NamedTuple):
    """One data member of a class, or one of its bases."""

    name: str
    typename: str
    dtype: np.dtype | None
    """The type of a number or of a fixed array of them, and None for all else."""


class ObjectBranch(Branch):
    """A branch whose entries are objects, which uproot gives as bytes.

    `wanted` names the members to decode in each class. One that only some versions of the class
    have ends in a question mark.
    """

    def __init__(self, path: Path, branch: Any, wanted: Mapping[str, str]) -> None:
        super().__init__(path, branch)
        self.wanted = {name: set(text.replace("?", "").split()) for name, text in wanted.items()}
        self._required = {
            name: [member for member in text.split() if not member.endswith("?")]
            for name, text in wanted.items()
        }
        self._layouts = {
            (name, version): tuple(map(_member, streamer.elements))
            for name in wanted
            for version, streamer in branch.file.streamers.get(name, {}).items()
        }

    def object(self, entry: int, name: str) -> Fields:
        """An entry that is one object of the class `name`. Such an entry states no version."""
        version = max((version for known, version in self._layouts if known == name), default=0)
        data = self[entry]
        return _Decoder(self, data).members(name, version, end=len(data))

    def objects(self, entry: int, name: str) -> list[Fields]:
        """An entry that points to a `TObjArray` of objects of the class `name`."""
        return _Decoder(self, self[entry]).object_array(name)

    def layout(self, name: str, version: int) -> tuple[Member, ...]:
        """The members of a class in the order in which they are stored."""
        if (name, version) not in self._layouts:
            raise self.unreadable(name, version, "the file does not describe it")
        layout = self._layouts[name, version]
        for required in self._required[name]:
            if all(member.name != required for member in layout):
                raise self.unreadable(name, version, f"it has no {required}")
        return layout

    def unreadable(self, name: str, version: int, cause: str) -> InputError:
        return InputError(
            f"{self.path}: version {version} of the class {shown(name)} cannot be read, as "
            f"{cause}; export the events with the software that wrote them"
        )

    def _read(self, basket: int) -> list[memoryview]:
        stored = self._branch.basket(basket)
        data = memoryview(stored.data)
        return [data[start:stop] for start, stop in pairwise(stored.byte_offsets)]


def _member(element: Any) -> Member:
    """A member, from uproot's description of it."""
    code = element.member("fType")
    number = _NUMBERS.get(code - 20 if 20 < code < 40 else code)
    if number is not None and element.typename != "BASE":
        shape = (element.array_length,) if element.array_length else ()
        return Member(element.name, element.typename, np.dtype((number, shape)))
    typename = element.typename.rstrip("*") if code in _NEVER_NULL else element.typename
    return Member(element.name, typename, None)


def _widened(values: np.ndarray) -> np.ndarray:
    """Floats in double precision. Slots that were never filled may hold a NaN that signals."""
    with np.errstate(invalid="ignore"):
        return values.astype(float) if values.dtype.kind == "f" else values


class _Decoder:
    """Reads through the bytes of one entry.

    Bytes that contradict the description raise a `ValueError` or a `struct.error`.
    """

    def __init__(self, branch: ObjectBranch, data: memoryview) -> None:
        self._branch = branch
        self._data = data
        self._at = 0

    def object_array(self, name: str) -> list[Fields]:
        self._pointer()
        end, _ = self._header()
        self._tobject()
        self._text()
        count, _lower_bound = self._unpack(">ii")
        self._require_room(4 * count)
        objects = [self._object(name) for _ in range(count) if self._pointer()]
        self._require_end(end, "TObjArray")
        return objects

    def _object(self, name: str) -> Fields:
        end, version = self._header()
        return self.members(name, version, end)

    def members(self, name: str, version: int, end: int) -> Fields:
        found = {}
        for member in self._branch.layout(name, version):
            if member.name not in self._branch.wanted[name]:
                self._skip(member)
            elif (value := self._value(member)) is not None:
                found[member.name] = value
            else:
                raise self._branch.unreadable(name, version, f"{member.name} has an unknown type")
        self._require_end(end, name)
        return found

    def _value(self, member: Member) -> Any:
        """The member that starts here, or None if its type is not known."""
        if member.dtype is not None:
            return self._array(member.dtype, 1)[0]
        if member.typename == "TClonesArray*":
            return self._clones() if self._pointer() else {}
        if member.typename == "TClonesArray":
            return self._clones()
        if member.typename in self._branch.wanted:
            return self._object(member.typename)
        if member.typename == "string":
            self._header()
            return self._text()
        if member.typename in _VECTORS:
            self._header()
            return self._array(np.dtype(_VECTORS[member.typename]), *self._unpack(">i"))
        return None

    def _skip(self, member: Member, count: int = 1) -> None:
        """Pass over one member of `count` objects. Their containers share one byte count."""
        if member.dtype is not None:
            self._at += count * member.dtype.itemsize
        elif member.name == "TObject" and count == 1:
            self._tobject()
        elif member.name == "TObject":
            self._at += count * _TOBJECT_BYTES
        elif member.typename == "TString":
            for _ in range(count):
                self._text()
        else:
            (word,) = self._unpack(">I")  # Without the flag, it is a null or a repeated pointer.
            self._at += word - _HAS_BYTE_COUNT if word & _HAS_BYTE_COUNT else 0

    def _clones(self) -> Fields:
        """A `TClonesArray`, as one column for each wanted member. An empty one has no columns."""
        end, _ = self._header()
        bits = self._tobject()
        self._text()
        name, _, version = self._text().partition(";")
        slots, _lower_bound = self._unpack(">ii")
        if slots == 0:
            self._at = end
            return {}
        self._require_room(slots)
        read = self._member_by_member if bits & _BYPASSES_STREAMER else self._object_by_object
        columns = read(name, int(version), slots)
        self._require_end(end, f"list of {name}")
        for member in self._branch.layout(name, int(version)):
            if member.name in self._branch.wanted[name] and member.name not in columns:
                cause = f"{member.name} is not among its leading numbers"
                raise self._branch.unreadable(name, int(version), cause)
        return columns

    def _member_by_member(self, name: str, version: int, count: int) -> Fields:
        columns = {}
        for member in self._branch.layout(name, version):
            if member.name in self._branch.wanted[name] and member.dtype is not None:
                columns[member.name] = self._array(member.dtype, count)
            else:
                self._skip(member, count)
        return columns

    def _object_by_object(self, name: str, version: int, slots: int) -> Fields:
        """Objects differ in length, so only the numbers before any container are gathered."""
        starts, ends = [], []
        for _ in range(slots):
            if self._unpack("?")[0]:
                end, _ = self._header()
                starts.append(self._at)
                ends.append(end)
                self._at = end
        content = np.frombuffer(self._data, np.uint8)
        at = np.array(starts, np.int64)
        columns = {}
        for member in self._branch.layout(name, version):
            if member.name == "TObject":
                at += _TOBJECT_BYTES
                at += np.where(content[at - 1] & _IS_REFERENCED, 2, 0)
            elif member.dtype is None:
                break
            else:
                if member.name in self._branch.wanted[name]:
                    cells = content[at[:, None] + np.arange(member.dtype.itemsize)]
                    columns[member.name] = _widened(np.frombuffer(cells.tobytes(), member.dtype))
                at += member.dtype.itemsize
        if np.any(at > ends):
            raise ValueError(f"a {name} is shorter than the file's description of it")
        return columns

    def _pointer(self) -> bool:
        """Pass over the name of the class that a pointer leads to. False for a null pointer."""
        if self._unpack(">I") == (0,):
            return False
        if self._unpack(">I") == (_NEW_CLASS,):
            self._at += bytes(self._data[self._at : self._at + 200]).index(0) + 1
        return True

    def _header(self) -> tuple[int, int]:
        """Where the object that starts here ends, and the version of its class."""
        word, version = self._unpack(">IH")
        size = word - _HAS_BYTE_COUNT - 2
        self._require_room(size)
        return self._at + size, version

    def _tobject(self) -> int:
        """Pass over the base of ROOT's classes, and return its flags."""
        _version, _unique_id, bits = self._unpack(">HII")
        self._at += 2 if bits & _IS_REFERENCED else 0
        return bits

    def _text(self) -> str:
        (length,) = self._unpack("B")
        if length == 255:
            (length,) = self._unpack(">I")
        return self._array(np.dtype("u1"), length).tobytes().decode(errors="replace")

    def _array(self, dtype: np.dtype, count: int) -> np.ndarray:
        self._require_room(count * dtype.itemsize)
        values = np.frombuffer(self._data, dtype, count, self._at)
        self._at += values.nbytes
        return _widened(values)

    def _unpack(self, layout: str) -> tuple[Any, ...]:
        values = struct.unpack_from(layout, self._data, self._at)
        self._at += struct.calcsize(layout)
        return values

    def _require_room(self, size: int) -> None:
        if not 0 <= size <= len(self._data) - self._at:
            raise ValueError(f"a length at byte {self._at} of an entry is impossible")

    def _require_end(self, end: int, what: str) -> None:
        if self._at != end:
            raise ValueError(f"a {what} is not as long as the file's description of it")
