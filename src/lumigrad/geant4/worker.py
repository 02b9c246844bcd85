"""The process that Geant4 runs in: `python -P worker.py DATA_FOLDER own|real`.

`session` is its only caller.

Each line of standard input is a request: a method of `Water` and its arguments, as a JSON list.
Each answer, on standard output, is a length and then that many bytes of NumPy arrays.

Geant4 keeps state from one event to the next that no reseeding clears. So the process that holds
the physics tables never fires a requested particle: it forks, and the copy answers one request and
ends. An answer then depends on its request alone.
"""

import io
import json
import os
import runpy
import sys
from array import array
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

MAX_STEP_MM = 5.0
"""Longer steps hide multiple scattering, and make an electron's ring too sharp."""
PRODUCTION_MEV = 0.2535
"""The Cherenkov threshold of electrons in water.

Softer knock-on electrons count as continuous loss.
"""
GAMMA_PROCESSES = ("conv", "compt", "phot")
POINT = ("x", "y", "z", "time", "beta", "length", "deposit")


class Water:
    """Geant4, set up to fire particles along +z from the middle of a 4 km cube of water."""

    def __init__(self, g4: Any, real_data: bool) -> None:
        self.g4, self.points, self.event_starts = g4, array("d"), []  # type: Any, array[float], list[int]
        self.manager = g4.G4RunManagerFactory.CreateRunManager(g4.G4RunManagerType.SerialOnly)
        self._held: list[object] = []  # Geant4 keeps bare pointers, which Python must not collect.
        self.manager.SetUserInitialization(self._world())
        self.manager.SetUserInitialization(self._physics(real_data))
        self._command("/process/em/fluo false", "/process/em/verbose 0", "/run/setCut 0.01 mm")
        self._command(f"/cuts/setLowEdge {PRODUCTION_MEV} MeV")
        self.gun = g4.G4ParticleGun(1)
        self.gun.SetParticleMomentumDirection(g4.G4ThreeVector(0, 0, 1))
        for action in self._actions():
            self.manager.SetUserAction(action)
        self.manager.Initialize()
        self._command("/process/inactivate Decay mu-", "/process/inactivate Decay mu+")
        self.fire("e-", 30.0, 1, seed=1)  # Builds the tables, once for all the forks.

    def fire(
        self, particle: str, energy_mev: float, events: int, seed: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """The number of charged steps in each event, and the steps in the columns of
        `steps.Steps.from_rows`.
        """
        del self.points[:], self.event_starts[:]
        self.g4.HepRandom.setTheSeed(seed)
        self.gun.SetParticleDefinition(
            self.g4.G4ParticleTable.GetParticleTable().FindParticle(particle)
        )
        self.gun.SetParticleEnergy(energy_mev)
        self.manager.BeamOn(events)
        points = np.array(self.points).reshape(-1, len(POINT))
        ends = np.flatnonzero(points[:, 5] >= 0)
        counts = np.diff(np.searchsorted(ends, [*self.event_starts, len(points)]))
        before, after = points[ends - 1], points[ends]
        moved = (
            after[:, :4] - before[:, :4]
        )  # In double precision: a short step far from the origin keeps its aim.
        rows = np.column_stack([before[:, :4], moved, before[:, 4], after[:, 4:]])
        return counts, rows.astype(np.float32)

    def free_paths(self, energies_mev: list[float]) -> tuple[np.ndarray]:
        """A gamma's mean free path in mm, from the cross-sections."""
        rate = self.g4.G4EmCalculator().ComputeCrossSectionPerVolume
        rates = [
            sum(rate(energy, "gamma", name, "G4_WATER") for name in GAMMA_PROCESSES)
            for energy in energies_mev
        ]
        return (1 / np.array(rates),)

    def _command(self, *lines: str) -> None:
        for line in lines:
            if self.g4.G4UImanager.GetUIpointer().ApplyCommand(line):
                raise RuntimeError(f"Geant4 refused {line!r}")

    def _world(self) -> Any:
        g4, held = self.g4, self._held

        class World(g4.G4VUserDetectorConstruction):  # type: ignore[name-defined]
            def Construct(self) -> Any:
                water = g4.G4NistManager.Instance().FindOrBuildMaterial("G4_WATER")
                volume = g4.G4LogicalVolume(g4.G4Box("water", 2e6, 2e6, 2e6), water, "water")
                limits = g4.G4UserLimits(MAX_STEP_MM)
                volume.SetUserLimits(limits)
                held.extend([volume, limits])
                return g4.G4PVPlacement(None, g4.G4ThreeVector(), volume, "water", None, False, 0)

        return World()

    def _physics(self, real_data: bool) -> Any:
        g4 = self.g4

        class Physics(g4.G4VModularPhysicsList):  # type: ignore[name-defined]
            pass

        parts = [g4.G4EmStandardPhysics_option3, g4.G4DecayPhysics, g4.G4StepLimiterPhysics]
        if real_data:
            parts += [
                g4.G4HadronElasticPhysics,
                g4.G4HadronPhysicsFTFP_BERT,
                g4.G4NeutronTrackingCut,
            ]
        physics = Physics()
        for part in parts:
            physics.RegisterPhysics(part())
        return physics

    def _actions(self) -> list[Any]:
        """Record a point where each charged track starts, marked by a negative length, and one
        after each step.
        """
        g4, gun, points, event_starts = self.g4, self.gun, self.points, self.event_starts
        record, charged = points.extend, False
        readers: list[Any] = []

        class Primaries(g4.G4VUserPrimaryGeneratorAction):  # type: ignore[name-defined]
            def GeneratePrimaries(self, event: Any) -> None:
                event_starts.append(len(points) // len(POINT))
                gun.GeneratePrimaryVertex(event)

        class Tracking(g4.G4UserTrackingAction):  # type: ignore[name-defined]
            def PreUserTrackingAction(self, track: Any) -> None:
                nonlocal charged
                charged = track.GetDefinition().GetPDGCharge() != 0
                if charged:
                    at, beta = track.GetPosition(), track.GetVelocity() / g4.c_light
                    record((at.x, at.y, at.z, track.GetGlobalTime(), beta, -1.0, 0.0))

        class Stepping(g4.G4UserSteppingAction):  # type: ignore[name-defined]
            def UserSteppingAction(self, step: Any) -> None:
                if not charged:
                    return
                if not readers:  # Geant4 has one step object, and finding its methods costs more than calling them.
                    end = step.GetPostStepPoint()
                    readers.extend([end.GetPosition, end.GetGlobalTime, end.GetBeta])
                    readers.extend([step.GetStepLength, step.GetTotalEnergyDeposit])
                position, time, beta, length, deposit = readers
                at = position()
                record((at.x, at.y, at.z, time(), beta(), length(), deposit()))

        return [Primaries(), Tracking(), Stepping()]


def _start(folder: Path, real_data: bool) -> Water:
    datafiles = runpy.run_path(
        str(Path(__file__).with_name("datafiles.py"))
    )  # Importing the package would load JAX.
    if not real_data:
        datafiles["prepare"](folder)
    os.environ["GEANT4_DATA_DIR"] = str(folder)  # Without it, the import starts a download.
    import geant4_pybind as g4

    def sandia(z: int, energy_mev: float) -> np.ndarray:
        coefficients = g4.G4doubleVector([0.0] * 4)
        table = g4.G4NistManager.Instance().FindOrBuildMaterial("G4_WATER").GetSandiaTable()
        table.GetSandiaCofPerAtom(z, float(energy_mev), coefficients)
        return np.array(list(coefficients)) / g4.barn

    if not real_data:
        datafiles["write_tables"](folder, sandia)
    return Water(g4, real_data)


def _send(channel: BinaryIO, *arrays: np.ndarray) -> None:
    payload = io.BytesIO()
    for values in arrays:
        np.save(payload, values)
    channel.write(payload.tell().to_bytes(8, "little") + payload.getvalue())
    channel.flush()


def main() -> None:
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # Geant4 prints to standard output.
    water = _start(Path(sys.argv[1]), real_data=sys.argv[2] == "real")
    _send(answers, np.array(water.g4.G4VERSION_NUMBER))
    for line in sys.stdin:
        child = os.fork()
        if child == 0:
            method, *arguments = json.loads(line)
            _send(answers, *getattr(water, method)(*arguments))
            os._exit(0)
        if os.waitpid(child, 0)[1]:
            os._exit(1)
    os._exit(0)


if __name__ == "__main__":
    main()
