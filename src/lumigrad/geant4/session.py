"""Geant4 in a process of its own.

It needs one, since it allows one set-up per process, and aborts where Python would raise.
"""

import importlib.util
import json
import math
import os
import pickle
import shutil
import signal
import subprocess
import sys
import tempfile
import weakref
from contextlib import AbstractContextManager, suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from lumigrad.errors import InputError, warn
from lumigrad.geant4.datasets import COMMAND, find_data
from lumigrad.geant4.steps import Steps
from lumigrad.particles import species


class Followed(NamedTuple):
    """What one particle did."""

    steps: Steps
    decays: np.ndarray
    """A row for each muon's decay electron: x, y, z in m, t in ns, its energy and its direction."""


def installed() -> bool:
    """Whether the `geant4` extra is there. This does not import it."""
    return importlib.util.find_spec("geant4_pybind") is not None


def require_particle(kind: str) -> None:
    """Refuse a particle that Geant4 cannot follow on this machine."""
    if species(kind).is_hadron:
        _require_data(f"{kind} is a hadron, which needs")


def _require_data(need: str) -> None:
    folders, fault = find_data()
    if not folders:
        cause = f" (GEANT4_DATA_DIR: {fault})" if fault else ""
        raise InputError(f"{need} Geant4's real data sets{cause}; get them with: {COMMAND}")


class Geant4(AbstractContextManager["Geant4"]):
    """A running Geant4, to use in a `with` block.

    What `fire` returns depends on its arguments alone. With `decays`, muons decay or are captured.
    With `bare`, every particle only loses energy and scatters, as an emitter's does.
    """

    def __init__(self, decays: bool = False, bare: bool = False) -> None:
        if not installed():
            raise InputError("Geant4 is not installed; add it with: pip install 'lumigrad[geant4]'")
        if not hasattr(os, "fork"):
            raise InputError("lumigrad runs Geant4 only on Linux and macOS; on Windows, use WSL")
        if decays:
            _require_data("the decay and capture of muons need")
        folders, fault = find_data()
        if fault:
            warn(f"GEANT4_DATA_DIR is not used: {fault}; get the data sets with: {COMMAND}")
        self._bare = bare
        settings = {"real_data": bool(folders), "decays": decays, "bare": bare}
        # Geant4 prefers a set's own variable to any folder, so none of the user's may reach it.
        inherited = {name: os.environ[name] for name in os.environ if not name.startswith("G4")}
        scratch = tempfile.mkdtemp(prefix="lumigrad-geant4-")
        self._log = Path(scratch, "log")
        worker = Path(__file__).with_name("worker.py")
        with self._log.open("wb") as log:
            self._process = subprocess.Popen(
                [sys.executable, "-P", worker, scratch, json.dumps(settings)],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=log,
                # A process that forks should have one thread.
                env=inherited | folders | {"OPENBLAS_NUM_THREADS": "1"},
                start_new_session=True,
            )
        self._finalizer = weakref.finalize(self, _stop, self._process, scratch)
        names = ", ".join(folder.name for folder in folders.values())
        sets = f"the data sets {names}" if folders else "data files computed by lumigrad"
        self.description = f"Geant4 {self._answer()} with {sets}" + ", muons decay" * decays

    def fire(self, kind: str, energy_mev: float, seed: int, events: int = 1) -> list[Steps]:
        """The steps of each of `events` particles."""
        return split(*self.fire_rows(kind, energy_mev, seed, events))

    def fire_rows(
        self, kind: str, energy_mev: float, seed: int, events: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """The same as two arrays, for storage: the arguments of `split`."""
        return self._fire(kind, energy_mev, seed, events, math.inf)[:2]

    def follow(
        self, kind: str, energy_mev: float, seed: int, reach_m: float = math.inf
    ) -> Followed:
        """One particle. No track is followed further than `reach_m`."""
        _, rows, decays = self._fire(kind, energy_mev, seed, 1, reach_m)
        return Followed(Steps.from_rows(rows), decays)

    def _fire(self, kind: str, energy_mev: float, seed: int, events: int, reach_m: float) -> Any:
        if not self._bare:
            require_particle(kind)
        name = species(kind).geant4_name
        return self._ask("fire", name, float(energy_mev), int(events), int(seed), float(reach_m))

    def free_paths_m(self, energies_mev: np.ndarray) -> np.ndarray:
        """The mean distance to a gamma's first interaction."""
        return self._ask("free_paths_mm", energies_mev.tolist()) / 1e3

    def _ask(self, method: str, *arguments: object) -> Any:
        """What a method of `worker.Water` returns."""
        assert self._process.stdin
        self._process.stdin.write(json.dumps([method, *arguments]).encode() + b"\n")
        self._process.stdin.flush()
        return self._answer()

    def _answer(self) -> Any:
        """The worker's next answer. If it has stopped instead, the error quotes its log."""
        assert self._process.stdout
        with suppress(EOFError, pickle.UnpicklingError):
            return pickle.load(self._process.stdout)
        log = self._log.read_text(errors="replace")
        lines = [line.strip() for line in log.splitlines() if line.strip()]
        self.close()
        if lines and lines[-1].startswith(("ImportError", "OSError")):
            raise InputError(
                f"Geant4 does not load ({lines[-1]}); "
                "it needs the system's libGL, libX11, libXext, libSM and libICE "
                "(on Debian: apt install libgl1 libx11-6 libxext6 libsm6 libice6)"
            )
        raise RuntimeError("Geant4 stopped: " + " | ".join(lines[-8:]))

    def close(self) -> None:
        self._finalizer()

    def __exit__(self, *_: object) -> None:
        self.close()


def _stop(process: subprocess.Popen[bytes], scratch: str) -> None:
    if process.poll() is None:
        os.killpg(process.pid, signal.SIGKILL)  # The worker, and its fork if one is at work.
    process.communicate()
    shutil.rmtree(scratch, ignore_errors=True)


def split(counts: np.ndarray, rows: np.ndarray) -> list[Steps]:
    """One `Steps` per event, from the number of steps in each and all their rows."""
    return [Steps.from_rows(part) for part in np.split(rows, np.cumsum(counts)[:-1])]


def track_seed(*numbers: int) -> int:
    """A seed for Geant4 that depends on all of `numbers`."""
    return int(np.random.SeedSequence(numbers).generate_state(1, np.uint64)[0] >> np.uint64(2)) + 1
