"""A handful of Geant4 tracks that ship with the package, for where Geant4 is not installed."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from lumigrad.emission.emitter import DATA
from lumigrad.emission.source import Photons
from lumigrad.files import atomic
from lumigrad.geant4.session import Geant4, split, track_seed
from lumigrad.geant4.steps import Steps

_SHOTS = (("mu", 1000.0), ("e", 1000.0), ("mu", 800.0), ("e", 800.0), ("mu", 1200.0))


class Recorded(NamedTuple):
    """What one particle did, fired from the origin along +z at time 0."""

    kind: str
    energy_mev: float
    track: Steps | Photons


def bundled_tracks() -> list[Recorded]:
    """Three muons and two electrons of about 1 GeV, with every step."""
    with np.load(DATA / "tracks.npz") as saved:
        tracks = split(saved["counts"], saved["rows"])
        return list(map(Recorded, saved["kind"].tolist(), saved["energy_mev"].tolist(), tracks))


def write_bundled_tracks(path: str | Path) -> None:
    """Run Geant4 to make the file that `bundled_tracks` reads."""
    with Geant4() as geant4:
        fired = [geant4.fire_rows(*shot, track_seed(n), events=1) for n, shot in enumerate(_SHOTS)]
    with atomic(path) as scratch, scratch.open("wb") as file:
        np.savez_compressed(
            file,
            kind=[kind for kind, _ in _SHOTS],
            energy_mev=[energy_mev for _, energy_mev in _SHOTS],
            counts=np.concatenate([counts for counts, _ in fired]),
            # Columns compress better than rows.
            rows=np.asfortranarray(np.concatenate([rows for _, rows in fired])),
            made_from=geant4.description,
        )
