"""Where CERN's data sets for Geant4 are, which hadrons and the capture of muons need."""

import os
import re
from pathlib import Path
from typing import NamedTuple


class DataSet(NamedTuple):
    name: str
    """Its folder has this name and then the version. CERN's own archives put G4 before it."""
    version: str
    """The one that suits the Geant4 of geant4-pybind."""
    variable: str
    """Through which Geant4 is told of the folder."""
    witness: str
    """A file that a whole copy has."""


DATA_SETS = (
    DataSet("EMLOW", "8.8", "G4LEDATA", "brem_SB/br92"),
    DataSet("ENSDFSTATE", "3.0", "G4ENSDFSTATEDATA", "ENSDFSTATE.dat"),
    DataSet("PARTICLEXS", "4.2", "G4PARTICLEXSDATA", "proton/inel8"),
    DataSet("PhotonEvaporation", "6.1.2", "G4LEVELGAMMADATA", "z8.a16"),
)
_OUR_FOLDER = "~/.lumigrad/geant4"
_IN_CONDA = "share/Geant4/data"
_PACKAGES = " ".join(f"geant4-data-{one.name.lower()}={one.version}" for one in DATA_SETS)
COMMAND = f"micromamba create -y -p {_OUR_FOLDER} -c conda-forge {_PACKAGES}"


class Search(NamedTuple):
    """What looking for the data sets has found."""

    folders: dict[str, Path]
    """Each set's by its variable, or nothing if no place has them all."""
    fault: str = ""
    """What is wrong with the folder that the user named, if there is one."""


def find_data() -> Search:
    """The first place that has every set in the right version."""
    named = os.environ.get("GEANT4_DATA_DIR")
    places = [named, "~/.geant4_pybind", _OUR_FOLDER, os.environ.get("CONDA_PREFIX")]
    searches = [_look_in(Path(place).expanduser().absolute()) for place in places if place]
    folders = next((search.folders for search in searches if search.folders), {})
    return Search(folders, searches[0].fault if named else "")


def _look_in(place: Path) -> Search:
    folders = {}
    for one in DATA_SETS:
        copies = [*place.glob(f"*{one.name}*"), *place.glob(f"{_IN_CONDA}/*{one.name}*")]
        pattern = rf"(G4)?{one.name}{re.escape(one.version)}(\.\d+)?"
        suited = [copy for copy in copies if re.fullmatch(pattern, copy.name)]
        whole = [copy for copy in suited if (copy / one.witness).exists()]
        if not whole:
            others = ", ".join(copy.name for copy in copies)
            found = "an incomplete copy" if suited else others or "none"
            return Search({}, f"{place} needs {one.name}{one.version}, and has {found}")
        folders[one.variable] = max(whole)
    return Search(folders)
