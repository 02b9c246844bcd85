"""Which Geant4 events an emitter is made from, and a folder that keeps them."""

import math
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from lumigrad.emission.curves import even_energies_mev
from lumigrad.emission.storage import UNREADABLE
from lumigrad.errors import InputError, unknown
from lumigrad.files import atomic
from lumigrad.geant4.session import Geant4, split, track_seed
from lumigrad.geant4.steps import Steps
from lumigrad.particles import EMITTING, species

BLOCK_MEV = 25e3
BLOCK_EVENTS = 250
"""One request to Geant4, and one file, holds at most this much energy and this many events."""
_MOST_HADRON_MEV = 2e4
_FREE_PATHS_FILE = "gamma-free-paths.npz"
_FREE_PATH_MEV = np.geomspace(1, 1e5, 201)


def is_busy(energy_mev: float) -> bool:
    """Whether most users' tracks are near this energy, so that it gets more of the work."""
    return 150 <= energy_mev <= 3000


class Recipe(NamedTuple):
    """Which energies are simulated for a particle, and with how much work."""

    floor_mev: float
    """Energies are evenly spaced in log(E - floor), which crowds them where the light sets in."""
    range_mev: tuple[float, float]
    spacing: float
    """The step in that logarithm."""
    busy_blocks: int
    other_blocks: int
    """The blocks of events at an energy that `is_busy`, and at any other."""
    stiffness: float
    """How hard shapes are smoothed across energies. Showers differ far more than muons do."""


def recipe_for(particle: str) -> Recipe:
    """The recipe of a converting shower, of a charged shower, or of a track."""
    if particle not in EMITTING:
        raise unknown("particle", particle, EMITTING)
    if species(particle).converts:
        return Recipe(0.4, (1.0, 1e5), spacing=0.5, busy_blocks=8, other_blocks=4, stiffness=100)
    if species(particle).showers:
        return Recipe(0.2, (0.5, 1e5), spacing=0.5, busy_blocks=16, other_blocks=8, stiffness=100)
    # The Cherenkov threshold is in proportion to the mass.
    muon_masses = species(particle).mass_mev / species("mu").mass_mev
    range_mev = (55 * muon_masses, _MOST_HADRON_MEV if species(particle).is_hadron else 1e5)
    return Recipe(
        45 * muon_masses, range_mev, spacing=0.34, busy_blocks=18, other_blocks=10, stiffness=1
    )


class _Block(NamedTuple):
    """One request to Geant4, and the file that keeps its answer."""

    energy_mev: float
    events: int
    seed: int
    path: Path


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
        """A sample whose settings have been checked. By default it has the recipe's whole range."""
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

    def fill(self, progress: Callable[[int, int], None] = lambda done, total: None) -> str:
        """Run Geant4 for the events that the folder lacks. Return which Geant4 made its events."""
        blocks = [block for energy in self.energies_mev for block in self._blocks(energy)]
        blocks.sort(key=lambda block: abs(math.log(block.energy_mev / 700)))  # The busiest first.
        note = self.folder / "geant4.txt"
        free_paths = self.folder / _FREE_PATHS_FILE
        if note.exists() and free_paths.exists() and all(block.path.exists() for block in blocks):
            return note.read_text()
        with Geant4(bare=True) as geant4:
            _claim(note, geant4.description)
            _store(free_paths, free_path_m=geant4.free_paths_m(_FREE_PATH_MEV))
            for done, (energy_mev, events, seed, path) in enumerate(blocks, 1):
                if not path.exists():
                    counts, rows = geant4.fire_rows(self.particle, energy_mev, seed, events)
                    _store(path, counts=counts, rows=rows)
                progress(done, len(blocks))
        return geant4.description

    def conversion_m(self, energy_mev: float) -> float:
        """The mean distance to a gamma's first interaction, and 0 for a charged particle."""
        if not species(self.particle).converts:
            return 0.0
        (free_path_m,) = _stored(self.folder / _FREE_PATHS_FILE, "free_path_m")
        return float(np.interp(energy_mev, _FREE_PATH_MEV, free_path_m))

    def events(self, energy_mev: float) -> list[Steps]:
        """The steps of every event at one of `energies_mev`."""
        stored = (_stored(block.path, "counts", "rows") for block in self._blocks(energy_mev))
        return [steps for counts, rows in stored for steps in split(counts, rows)]

    def _blocks(self, energy_mev: float) -> Iterator[_Block]:
        """The blocks at one energy, which have three events or more in all."""
        recipe = recipe_for(self.particle)
        usual = recipe.busy_blocks if is_busy(energy_mev) else recipe.other_blocks
        events = min(max(round(BLOCK_MEV / energy_mev), 1), BLOCK_EVENTS)
        cheapness = min(BLOCK_MEV / (events * energy_mev), 4.0)  # More blocks, if each is little.
        for number in range(max(round(self.effort * usual * cheapness), math.ceil(3 / events))):
            name = f"{self.particle}-{energy_mev:.6g}MeV-{self.seed}-{number}"
            seed = track_seed(zlib.crc32(name.encode()))
            yield _Block(energy_mev, events, seed, self.folder / f"{name}.npz")


def _claim(note: Path, description: str) -> None:
    """Note which Geant4 fills a folder, and refuse to mix its events with another's."""
    if note.exists() and note.read_text() != description:
        raise InputError(
            f"{note.parent}: holds steps from {note.read_text()}, not {description}; "
            "use another folder"
        )
    with atomic(note) as scratch:
        scratch.write_text(description)


def _store(path: Path, **arrays: np.ndarray) -> None:
    with atomic(path) as scratch:
        np.savez(scratch, allow_pickle=False, **arrays)


def _stored(path: Path, *names: str) -> list[np.ndarray]:
    try:
        with np.load(path, allow_pickle=False) as archive:
            return [archive[name] for name in names]
    except UNREADABLE as error:
        raise InputError(
            f"{path}: cannot read it; delete it, and the next build makes it again"
        ) from error
