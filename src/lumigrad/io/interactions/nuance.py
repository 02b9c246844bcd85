"""NUANCE text: MeV, cm and ns, with one or more vertices between `$ begin` and `$ end`."""

from collections.abc import Iterator
from pathlib import Path

from lumigrad.errors import InputError
from lumigrad.io.interactions.record import Listed, interaction, numbers
from lumigrad.io.tables.text import iter_lines, shown
from lumigrad.particles import BY_PDG
from lumigrad.simulation.interactions import Interaction

_INCOMING, _OUTGOING = -1, 0
_NO_DIRECTION = -999
_NOTES = ("nuance", "info", "headerend")


def read_nuance(path: Path) -> Iterator[Interaction]:
    tracks: list[tuple[float, Listed]] | None = None
    vertex: list[float] = []
    for number, line in enumerate(iter_lines(path), 1):
        keyword, *words = line.partition("#")[0].lower().replace("$", " ", 1).split() or [""]
        place = f"{path}, line {number}"
        if keyword in ("", "stop", *_NOTES):
            continue
        if (keyword == "begin") != (tracks is None):
            wanted = "'$ begin'" if tracks is None else "'$ end'"
            raise InputError(f"{place}: expected {wanted} before {shown(line)}; correct the file")
        if tracks is None:
            tracks, vertex = [], []
        elif keyword == "vertex":
            vertex = numbers([*words, "0"] if len(words) == 3 else words, 4, place)
        elif keyword == "track":
            tracks.append(_track(words, vertex, place))
        elif keyword == "end":
            incoming = [track for status, track in tracks if status == _INCOMING]
            outgoing = [track for status, track in tracks if status == _OUTGOING]
            yield interaction(incoming, [one for one in outgoing if not _is_nucleus(one.pdg)])
            tracks = None
        else:
            raise InputError(f"{place}: {shown(line)} is no line of NUANCE; correct it")
    if tracks is not None:
        raise InputError(f"{path}: its last event has no '$ end'; is the file cut short?")


def _track(words: list[str], vertex: list[float], place: str) -> tuple[float, Listed]:
    """Its status, and the particle."""
    if not vertex:
        raise InputError(f"{place}: this track has no '$ vertex' before it; add one")
    pdg, total_mev, *direction, status = numbers(words, 6, place)
    if _NO_DIRECTION in direction:
        direction = [0, 0, 0]
    position_m = [centimetres / 100 for centimetres in vertex[:3]]
    return status, Listed(int(pdg), total_mev, direction, place, position_m, vertex[3])


def _is_nucleus(code: int) -> bool:
    """NUANCE writes a nucleus as 1000 Z + A, as in 8016."""
    protons, nucleons = divmod(code, 1000)
    return code not in BY_PDG and 0 < protons < nucleons <= 3 * protons
