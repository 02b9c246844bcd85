"""GENIE's `gst` and RooTracker trees, which are in GeV and metres, and NEUT's RooTracker."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from lumigrad.errors import InputError
from lumigrad.io import limits
from lumigrad.io.interactions.record import Listed, interaction
from lumigrad.io.tables.binary import open_root
from lumigrad.simulation.interactions import Interaction

_GST = [
    *("neu", "Ev", "pxv", "pyv", "pzv"),
    *("fspl", "El", "pxl", "pyl", "pzl"),
    *("pdgf", "Ef", "pxf", "pyf", "pzf"),
    *("nf", "vtxx", "vtxy", "vtxz"),
]
_ROOTRACKER = ["StdHepN", "StdHepPdg", "StdHepStatus", "StdHepP4", "EvtVtx"]
_INITIAL, _FINAL = 0, 1
_NEUT_TREE = "nRooTracker"
"""Its vertices are in centimetres, as WCSim takes them."""


def read_trees(path: Path) -> Iterator[Interaction]:
    with open_root(path) as trees:
        for name, tree in trees.items():
            if "fspl" in tree:
                yield from (_of_gst(*each) for each in _entries(path, name, tree, _GST))
                return
            if "StdHepPdg" in tree:
                metres = 0.01 if name == _NEUT_TREE else 1.0
                entries = _entries(path, name, tree, _ROOTRACKER)
                yield from (_of_rootracker(*each, metres) for each in entries)
                return
    raise InputError(
        f"{path}: it has no gst or RooTracker tree, only {', '.join(trees) or 'other objects'}; "
        "convert GENIE's own output with: gntpc -f gst"
    )


def _entries(
    path: Path, name: str, tree: Any, wanted: list[str]
) -> Iterator[tuple[dict[str, Any], str]]:
    """Each entry's branches, and its place for a message."""
    if missing := [branch for branch in wanted if branch not in tree]:
        raise InputError(f"{path}: the tree {name} lacks {', '.join(missing)}; keep every branch")
    limits.INTERACTIONS.check(tree.num_entries, path)
    entries = (entry for chunk in tree.iterate(wanted, step_size=2000) for entry in chunk.tolist())
    for number, entry in enumerate(entries):
        yield entry, f"{path}, entry {number}"


def _of_gst(entry: dict[str, Any], place: str) -> Interaction:
    """The arrays of the final state lack the lepton."""
    position_m = entry["vtxx"], entry["vtxy"], entry["vtxz"]

    def listed(pdg: int, total_gev: float, *momentum: float) -> Listed:
        return Listed(int(pdg), 1e3 * total_gev, momentum, place, position_m)

    def branches(code: str, suffix: str) -> list[Any]:
        return [entry[code], *(entry[name + suffix] for name in ("E", "px", "py", "pz"))]

    hadrons = [listed(*each) for each in zip(*branches("pdgf", "f"), strict=True)][: entry["nf"]]
    return interaction([listed(*branches("neu", "v"))], [listed(*branches("fspl", "l")), *hadrons])


def _of_rootracker(entry: dict[str, Any], place: str, metres: float) -> Interaction:
    position_m = [metres * part for part in entry["EvtVtx"][:3]]
    count = entry["StdHepN"]
    momenta = np.reshape(entry["StdHepP4"], (-1, 4))[:count].tolist()
    rows = list(
        zip(entry["StdHepStatus"][:count], entry["StdHepPdg"][:count], momenta, strict=True)
    )

    def having(wanted: int) -> list[Listed]:
        return [
            Listed(int(pdg), 1e3 * momentum[3], momentum[:3], place, position_m)
            for status, pdg, momentum in rows
            if status == wanted
        ]

    return interaction(having(_INITIAL), having(_FINAL))
