"""Which Geant4 events an emitter is made from, and a folder that keeps them."""

import math
import zipfile
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from lumigrad.emission.curves import even_energies_mev
from lumigrad.errors import InputError, unknown
from lumigrad.files import atomic
from lumigrad.geant4.session import Geant4, split, track_seed
from lumigrad.geant4.steps import Steps
from lumigrad.particles import EMITTING, species

BUSIEST_MEV = (150.0, 3000.0)
"""Where most users' tracks are, and so most of the work goes."""
BLOCK_MEV, BLOCK_EVENTS = 25e3, 250
"""One request to Geant4, and one file, holds at most this much energy and this many events."""
_FREE_PATHS, _FREE_PATH_MEV = "gamma-free-paths.npz", np.geomspace(1, 1e5, 201)


@dataclass(frozen=True)
class Recipe:
    """Energies are evenly spaced in log(E - floor), which crowds them where the light sets in."""

    floor_mev: float
    range_mev: tuple[float, float]
    spacing: float
    busy_blocks: int
    other_blocks: int
    stiffness: float
    """How hard shapes are smoothed across energies.

    Showers differ far more from each other than muons do.
    """


def recipe_for(particle: str) -> Recipe:
    """The recipe of a converting shower, of a charged shower, or of a track."""
    if particle not in EMITTING:
        raise unknown("particle", particle, EMITTING)
    if species(particle).converts:
        return Recipe(0.4, (1.0, 1e5), 0.5, 8, 4, 100.0)
    if species(particle).showers:
        return Recipe(0.2, (0.5, 1e5), 0.5, 16, 8, 100.0)
    # The Cherenkov threshold is in proportion to the mass.
    muon_masses = species(particle).mass_mev / species("mu").mass_mev
    return Recipe(45 * muon_masses, (55 * muon_masses, 1e5), 0.34, 18, 10, 1.0)


@dataclass(frozen=True)
class Sample:
    """The events of one particle at a series of energies. Their steps are kept in `folder`."""

    particle: str
    folder: Path
    range_mev: tuple[float, float]
    effort: float = 1.0
    """Scales the number of events. A larger sample contains the smaller one."""
    seed: int = 0

    @staticmethod
    def plan(
        particle: str,
        folder: Path,
        range_mev: tuple[float, float] | None = None,
        effort: float = 1.0,
        seed: int = 0,
    ) -> "Sample":
        least, most = recipe_for(particle).range_mev
        low, high = range_mev or (least, most)
        if not least <= low < high <= most:
            raise InputError(
                f"cannot build a {particle} emitter from {low:g} to {high:g} MeV; "
                f"give a rising range within {least:g} to {most:g} MeV"
            )
        if not 0 < effort < math.inf or seed < 0:
            raise InputError(
                f"effort {effort:g}, seed {seed}: give an effort above 0 and a seed of 0 or more"
            )
        return Sample(particle, folder, (low, high), effort, seed)

    @property
    def floor_mev(self) -> float:
        return recipe_for(self.particle).floor_mev

    @property
    def energies_mev(self) -> np.ndarray:
        low, high = np.subtract(self.range_mev, self.floor_mev)
        count = max(round(math.log(high / low) / recipe_for(self.particle).spacing) + 1, 4)
        return even_energies_mev(self.range_mev, self.floor_mev, count)

    def fill(self, progress: Callable[[int, int], None] | None = None) -> str:
        """Run Geant4 for the events that the folder lacks, and say which Geant4 made the folder's
        events.
        """
        blocks = [
            (energy, *block) for energy in self.energies_mev for block in self._blocks(energy)
        ]
        blocks.sort(key=lambda block: abs(math.log(block[0] / 700)))
        note, free_paths = self.folder / "geant4.txt", self.folder / _FREE_PATHS
        if note.exists() and free_paths.exists() and all(path.exists() for _, path, _, _ in blocks):
            return note.read_text()
        with Geant4() as geant4:
            _claim(note, geant4.description)
            with atomic(free_paths) as scratch:
                np.savez(scratch, free_path_m=geant4.free_paths_m(_FREE_PATH_MEV))
            for done, (energy, path, seed, events) in enumerate(blocks, 1):
                if not path.exists():
                    counts, rows = geant4.fire_rows(self.particle, energy, seed, events)
                    with atomic(path) as scratch:
                        np.savez(scratch, counts=counts, rows=rows)
                if progress:
                    progress(done, len(blocks))
        return geant4.description

    def conversion_m(self, energy_mev: float) -> float:
        """The mean distance to a gamma's first interaction, and 0 for a charged particle."""
        free_path_m = _stored(self.folder / _FREE_PATHS, "free_path_m")[0]
        return (
            float(np.interp(energy_mev, _FREE_PATH_MEV, free_path_m))
            if species(self.particle).converts
            else 0.0
        )

    def events(self, energy_mev: float) -> list[Steps]:
        """The steps of every event at one of `energies_mev`."""
        blocks = (_stored(path, "counts", "rows") for path, _, _ in self._blocks(energy_mev))
        return [steps for block in blocks for steps in split(*block)]

    def _blocks(self, energy_mev: float) -> list[tuple[Path, int, int]]:
        recipe = recipe_for(self.particle)
        blocks = (
            recipe.busy_blocks
            if BUSIEST_MEV[0] <= energy_mev <= BUSIEST_MEV[1]
            else recipe.other_blocks
        )
        events = min(max(round(BLOCK_MEV / energy_mev), 1), BLOCK_EVENTS)
        cheapness = min(BLOCK_MEV / (events * energy_mev), 4.0)
        count = max(round(self.effort * blocks * cheapness), math.ceil(3 / events))
        names = [
            f"{self.particle}-{energy_mev:.6g}MeV-{self.seed}-{block}" for block in range(count)
        ]
        return [
            (self.folder / f"{name}.npz", track_seed(zlib.crc32(name.encode())), events)
            for name in names
        ]


def _claim(note: Path, description: str) -> None:
    if note.exists() and note.read_text() != description:
        raise InputError(
            f"{note.parent}: holds steps from {note.read_text()}, not {description}; use another folder"
        )
    with atomic(note) as scratch:
        scratch.write_text(description)


def _stored(path: Path, *names: str) -> list[np.ndarray]:
    try:
        with np.load(path, allow_pickle=False) as archive:
            return [archive[name] for name in names]
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile) as error:
        raise InputError(
            f"{path}: cannot read it; delete it, and the next build makes it again"
        ) from error
