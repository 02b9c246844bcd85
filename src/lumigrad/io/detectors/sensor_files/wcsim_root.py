"""The geometry and the options in WCSim's ROOT file. Sensors are numbered as for its geofile."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from lumigrad.detector.measured import Measured
from lumigrad.errors import InputError
from lumigrad.io import limits
from lumigrad.io.detectors.sensor_files.wcsim import is_veto, modules_of
from lumigrad.io.root.objects import Fields, ObjectBranch
from lumigrad.io.tables import units
from lumigrad.io.tables.binary import open_root

Trees = Mapping[str, Any]

_GEOMETRY = {
    "WCSimRootGeom": "fWCNumPMT fWCPMTRadius fPMTArray fWCNumPMT2? fWCPMTRadius2? fPMTArray2? "
    "fODWCNumPMT?",
    "WCSimRootPMT": "fTubeNo fCylLoc fPosition fOrientation fmPMTNo? fmPMT_PMTNo?",
}
_OPTIONS = {"WCSimRootOptions": "DetectorName? TriggerOffset?"}
_OUTER_LOCATIONS = (3, 4, 5)
_LARGEST_RADIUS_CM = 100
_REMEDY = "give the geofile that WCSim wrote beside it as the detector"


class Options(NamedTuple):
    """The settings of the simulation. The defaults are for files that record none."""

    detector_name: str = ""
    trigger_offset_ns: float = 950.0
    """The time that a digit is given if it comes at the moment of its trigger."""


class TubeCounts(NamedTuple):
    """The three kinds of tube, in the order in which they are numbered on from each other."""

    type_1: int
    type_2: int
    outer: int


def matches(trees: Trees) -> bool:
    """Whether the trees of a ROOT file are WCSim's."""
    return "wcsimT" in trees or "wcsimGeoT" in trees


def nearest_preset(measured: Measured) -> str:
    """The preset that supplies the water, the walls and the tubes' response."""
    assert measured.module is not None and measured.type_of is not None
    in_module = measured.module >= 0
    if in_module.all() and not measured.type_of.any():
        return "wcsim-wcte"
    is_hybrid = in_module.any() and np.array_equal(in_module, measured.type_of == 1)
    is_large = np.ptp(measured.position_m, axis=0).max() > 50 and not measured.type_of.any()
    return "wcsim-hk" if is_hybrid or is_large else "wcsim-sk"


def read(path: Path, unit: str = "cm") -> Measured:
    """The tubes of the inner detector. Those of the outer one are ignored."""
    with open_root(path) as trees:
        return _inner_tubes(path, _geometry(path, trees), options(path, trees), unit)


def options(path: Path, trees: Trees) -> Options:
    if "wcsimRootOptionsT" not in trees:
        return Options()
    branch = ObjectBranch(path, trees["wcsimRootOptionsT"]["wcsimrootoptions"], _OPTIONS)
    found = branch.object(0, "WCSimRootOptions") if len(branch) else {}
    name = "".join(filter(str.isprintable, found.get("DetectorName", "")[:100]))
    return Options(name, float(found.get("TriggerOffset", Options().trigger_offset_ns)))


def tube_counts(path: Path, trees: Trees) -> TubeCounts:
    return _counts(path, _geometry(path, trees))


def _geometry(path: Path, trees: Trees) -> Fields:
    """The members of the file's `WCSimRootGeom`. Merged files hold one from each of their parts."""
    tree = trees.get("wcsimGeoT", {})
    if "wcsimrootgeom" not in tree or not tree.num_entries:
        raise InputError(
            f"{path}: this WCSim file has no geometry (wcsimGeoT), without which its tubes "
            "cannot be numbered; use the whole file that WCSim wrote"
        )
    branch = ObjectBranch(path, tree["wcsimrootgeom"], _GEOMETRY)
    first = branch.object(0, "WCSimRootGeom")
    for entry in range(1, len(branch)):
        if _counts(path, branch.object(entry, "WCSimRootGeom")) != _counts(path, first):
            raise InputError(
                f"{path}: it was merged from files of different detectors; give those files instead"
            )
    return first


def _counts(path: Path, geometry: Fields) -> TubeCounts:
    counts = [int(geometry.get(name, 0)) for name in ("fWCNumPMT", "fWCNumPMT2", "fODWCNumPMT")]
    if min(counts) < 0 or counts[0] == 0:
        raise InputError(f"{path}: its geometry counts {min(counts)} tubes; write the file again")
    limits.SENSORS.check(sum(counts), path)
    return TubeCounts(*counts)


def _inner_tubes(path: Path, geometry: Fields, options: Options, unit: str = "cm") -> Measured:
    """The sensors of a `WCSimRootGeom`: type 1, then type 2, and the outer tubes as ignored."""
    counts = _counts(path, geometry)
    blocks = [_block(path, geometry, "", counts.type_1, first_number=0)]
    notes = ["a sensor's number is its tube number minus 1"]
    if counts.type_2:
        blocks.append(_block(path, geometry, "2", counts.type_2, first_number=counts.type_1))
        notes.append(f"type 2 tubes are numbered on from {counts.type_1}")
    tubes = {name: np.concatenate([block[name] for block in blocks]) for name in blocks[0]}

    # Early versions list the outer tubes among the inner ones, and one series over them.
    inner = ~np.isin(tubes["fCylLoc"], _OUTER_LOCATIONS)
    if counts.outer and not inner.all():
        raise InputError(
            f"{path}: this version of WCSim wrote the outer tubes over the inner ones in its "
            f"geometry; {_REMEDY}"
        )
    inner &= ~is_veto(tubes["fCylLoc"], tubes["fPosition"], tubes["fOrientation"])
    first_outer = counts.type_1 + counts.type_2
    ignored = np.append(tubes["number"][~inner], first_outer + np.arange(counts.outer))
    if len(ignored):
        notes.append(f"{len(ignored):,} tubes of the outer detector take no part")

    alone = np.zeros(len(inner))
    to_m = units.factor(unit, "m")
    name = f", {options.detector_name}" if options.detector_name else ""
    return Measured(
        tubes["fPosition"][inner] * to_m,
        tubes["number"][inner],
        radius_m=(tubes["radius"][inner] * to_m).round(6),
        facing=tubes["fOrientation"][inner],
        ignored=ignored,
        module=modules_of(tubes.get("fmPMTNo", alone), tubes.get("fmPMT_PMTNo", alone))[inner],
        type_of=(tubes["number"] >= counts.type_1).astype(int)[inner],
        format=f"WCSim ROOT file{name}",
        notes=tuple(notes),
    )


def _block(path: Path, geometry: Fields, suffix: str, count: int, first_number: int) -> Fields:
    """The columns of one type of tube. WCSim's array ends in a spare slot that holds garbage."""
    tubes = {name: column[:count] for name, column in geometry[f"fPMTArray{suffix}"].items()}
    if not np.array_equal(np.sort(tubes.get("fTubeNo", [])), np.arange(1, count + 1)):
        raise InputError(
            f"{path}: the tubes of its geometry are not numbered from 1 to {count:,}; {_REMEDY}"
        )
    radius = float(geometry[f"fWCPMTRadius{suffix}"])
    if radius > _LARGEST_RADIUS_CM:  # The first versions gave it in millimetres.
        radius /= 10
    number = tubes["fTubeNo"].astype(np.int64) - 1 + first_number
    return tubes | {"number": number, "radius": np.full(count, radius)}
