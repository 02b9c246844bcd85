"""Geant4 in a process of its own.

It needs one, since it allows one set-up per process, and aborts where Python would raise.
"""

import importlib.util
import json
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
from typing import Any

import numpy as np

from lumigrad.errors import InputError
from lumigrad.geant4.steps import Steps
from lumigrad.particles import SPECIES, species

DATA_SETS = ("G4EMLOW*/brem_SB/br92", "G4ENSDFSTATE*", "PhotonEvaporation*/z8.a16", "G4PARTICLEXS*")


def installed() -> bool:
    """Whether the `geant4` extra is there. This does not import it."""
    return importlib.util.find_spec("geant4_pybind") is not None


def real_data() -> Path | None:
    """The folder of CERN's data sets: GEANT4_DATA_DIR, or where geant4-pybind downloads them to."""
    for folder in (os.environ.get("GEANT4_DATA_DIR"), os.path.expanduser("~/.geant4_pybind")):
        if folder and all(any(Path(folder).glob(pattern)) for pattern in DATA_SETS):
            return Path(folder)
    return None


def require_particle(kind: str) -> None:
    """Refuse a particle that Geant4 cannot follow on this machine."""
    if species(kind).is_hadron and real_data() is None:
        others = [name for name, one in SPECIES.items() if not one.is_hadron]
        raise InputError(
            f"{kind} is a hadron, which needs Geant4's real data sets; "
            f"set GEANT4_DATA_DIR to their folder, or choose from: {', '.join(others)}"
        )


class Geant4(AbstractContextManager["Geant4"]):
    """A running Geant4, to use in a `with` block.

    What `fire` returns depends on its arguments alone.
    """

    def __init__(self) -> None:
        if not installed():
            raise InputError("Geant4 is not installed; add it with: pip install 'lumigrad[geant4]'")
        if not hasattr(os, "fork"):
            raise InputError("lumigrad runs Geant4 only on Linux and macOS; on Windows, use WSL")
        data = real_data()
        scratch = tempfile.mkdtemp(prefix="lumigrad-geant4-")
        self._log = Path(scratch, "log")
        worker = Path(__file__).with_name("worker.py")
        with self._log.open("wb") as log:
            self._process = subprocess.Popen(
                [sys.executable, "-P", worker, data or scratch, "real" if data else "own"],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=log,
                # A process that forks should have one thread.
                env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},
                start_new_session=True,
            )
        self._finalizer = weakref.finalize(self, _stop, self._process, scratch)
        sets = f"the data sets in {data}" if data else "data files computed by lumigrad"
        self.description = f"Geant4 {self._answer()} with {sets}"

    def fire(self, kind: str, energy_mev: float, seed: int, events: int = 1) -> list[Steps]:
        """The steps of each of `events` particles."""
        return split(*self.fire_rows(kind, energy_mev, seed, events))

    def fire_rows(
        self, kind: str, energy_mev: float, seed: int, events: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """The same as two arrays, for storage: the arguments of `split`."""
        require_particle(kind)
        name = species(kind).geant4_name
        return self._ask("fire", name, float(energy_mev), int(events), int(seed))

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
