"""The process that Geant4 runs in: `python -P worker.py SCRATCH_FOLDER SETTINGS_AS_JSON`.

`session` is its only caller. Each line of standard input is a request: a method of `Water` and its
arguments, as a JSON list. Each answer is pickled to standard output. The first, which comes
unasked, is Geant4's version.

Geant4 keeps state from one event to the next that no reseeding clears. So the process that holds
the physics tables never fires a requested particle: it forks, and the copy answers one request and
ends. An answer then depends on its request alone.
"""

import json
import os
import pickle
import runpy
import sys
from array import array
from pathlib import Path
from typing import Any

import numpy as np

MAX_STEP_MM = 5.0
"""Longer steps hide multiple scattering, and make an electron's ring too sharp."""
PRODUCTION_MEV = 0.2535
"""The Cherenkov threshold of electrons in water.

Softer knock-on electrons count as continuous loss.
"""
GAMMA_PROCESSES = ("conv", "compt", "phot")
POINT = ("x", "y", "z", "time", "beta", "length", "deposit")
"""What is recorded where a charged track starts, with a length of -1, and after each step."""
MUON_ENDS = ("Decay", "muMinusCaptureAtRest")
LEAST_DECAY_MEV = 5.0
"""Softer electrons come from the atom that catches a muon, or make next to no light."""


class Water:
    """Geant4, set up to fire particles along +z from the middle of a 4 km cube of water."""

    def __init__(self, g4: Any, real_data: bool, decays: bool, bare: bool) -> None:
        self.g4 = g4
        self.limits = g4.G4UserLimits(MAX_STEP_MM)
        self.decays: list[tuple[float, ...]] = []
        self.points = array("d")
        self.event_starts: list[int] = []
        self.manager = g4.G4RunManagerFactory.CreateRunManager(g4.G4RunManagerType.SerialOnly)
        self._held: list[object] = []  # Geant4 keeps bare pointers, which Python must not collect.
        self.manager.SetUserInitialization(self._world())
        has_nuclei = real_data and not bare
        self.manager.SetUserInitialization(self._physics(has_nuclei))
        self._command("/process/em/fluo false", "/process/em/verbose 0", "/run/setCut 0.01 mm")
        self._command(f"/cuts/setLowEdge {PRODUCTION_MEV} MeV")
        self.gun = g4.G4ParticleGun(1)
        self.gun.SetParticleMomentumDirection(g4.G4ThreeVector(0, 0, 1))
        for action in self._actions():
            self.manager.SetUserAction(action)
        self.manager.Initialize()
        stable = ["mu-", "mu+"] * (not decays) + ["pi+"] * bare
        self._command(*(f"/process/inactivate Decay {particle}" for particle in stable))
        if has_nuclei and not decays:
            self._command("/process/inactivate muMinusCaptureAtRest mu-")
        self.fire("e-", 30.0, 1, seed=1)  # Builds the tables, once for all the forks.

    def fire(
        self, particle: str, energy_mev: float, events: int, seed: int, reach_m: float = np.inf
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The number of steps in each event, their rows for `Steps`, and `Followed.decays`."""
        del self.points[:], self.event_starts[:], self.decays[:]
        self.limits.SetUserMaxTrackLength(min(1e3 * reach_m, sys.float_info.max))
        self.g4.HepRandom.setTheSeed(seed)
        particles = self.g4.G4ParticleTable.GetParticleTable()
        self.gun.SetParticleDefinition(particles.FindParticle(particle))
        self.gun.SetParticleEnergy(energy_mev)
        self.manager.BeamOn(events)

        points = np.array(self.points).reshape(-1, len(POINT))
        step_ends = np.flatnonzero(points[:, POINT.index("length")] >= 0)
        counts = np.diff(np.searchsorted(step_ends, [*self.event_starts, len(points)]))
        before, after = points[step_ends - 1], points[step_ends]
        beta = POINT.index("beta")  # The place and the time come before it.
        # In double precision, a short step far from the origin keeps its direction.
        moved = after[:, :beta] - before[:, :beta]
        rows = np.column_stack([before[:, :beta], moved, before[:, beta], after[:, beta:]])
        return counts, rows.astype(np.float32), np.reshape(self.decays, (-1, 8))

    def free_paths_mm(self, energies_mev: list[float]) -> np.ndarray:
        """A gamma's mean free path at each energy, from the cross-sections."""
        rate = self.g4.G4EmCalculator().ComputeCrossSectionPerVolume
        rates_per_mm = [
            sum(rate(energy, "gamma", process, "G4_WATER") for process in GAMMA_PROCESSES)
            for energy in energies_mev
        ]
        return 1 / np.array(rates_per_mm)

    def _command(self, *lines: str) -> None:
        for line in lines:
            if self.g4.G4UImanager.GetUIpointer().ApplyCommand(line):
                raise RuntimeError(f"Geant4 refused {line!r}")

    def _world(self) -> Any:
        g4, held, limits = self.g4, self._held, self.limits

        class World(g4.G4VUserDetectorConstruction):  # type: ignore[name-defined]
            def Construct(self) -> Any:
                water = g4.G4NistManager.Instance().FindOrBuildMaterial("G4_WATER")
                volume = g4.G4LogicalVolume(g4.G4Box("water", 2e6, 2e6, 2e6), water, "water")
                volume.SetUserLimits(limits)
                held.append(volume)
                return g4.G4PVPlacement(None, g4.G4ThreeVector(), volume, "water", None, False, 0)

        return World()

    def _physics(self, has_nuclei: bool) -> Any:
        g4 = self.g4

        class Physics(g4.G4VModularPhysicsList):  # type: ignore[name-defined]
            pass

        parts = [g4.G4EmStandardPhysics_option3, g4.G4DecayPhysics, g4.G4StepLimiterPhysics]
        if has_nuclei:
            parts += [
                g4.G4HadronElasticPhysics,
                g4.G4HadronPhysicsFTFP_BERT,
                g4.G4StoppingPhysics,
                g4.G4IonPhysics,
                g4.G4NeutronTrackingCut,
            ]
        physics = Physics()
        for part in parts:
            physics.RegisterPhysics(part())
        return physics

    def _actions(self) -> list[Any]:
        """The hooks through which Geant4 fires the gun, and has each `POINT` recorded."""
        g4, gun, points, event_starts = self.g4, self.gun, self.points, self.event_starts
        record = points.extend
        charged = False
        readers: list[Any] = []
        muons: set[int] = set()
        decays = self.decays

        def note_decay(track: Any, pdg: int) -> None:
            if abs(pdg) == 13:
                muons.add(track.GetTrackID())
            elif abs(pdg) == 11 and track.GetParentID() in muons:
                energy_mev = track.GetKineticEnergy()
                is_decay = track.GetCreatorProcess().GetProcessName() in MUON_ENDS
                if is_decay and energy_mev > LEAST_DECAY_MEV:
                    at, way = track.GetPosition() / 1e3, track.GetMomentumDirection()
                    time_ns = track.GetGlobalTime()
                    decays.append((at.x, at.y, at.z, time_ns, energy_mev, way.x, way.y, way.z))

        class Primaries(g4.G4VUserPrimaryGeneratorAction):  # type: ignore[name-defined]
            def GeneratePrimaries(self, event: Any) -> None:
                event_starts.append(len(points) // len(POINT))
                muons.clear()
                gun.GeneratePrimaryVertex(event)

        class Tracking(g4.G4UserTrackingAction):  # type: ignore[name-defined]
            def PreUserTrackingAction(self, track: Any) -> None:
                nonlocal charged
                definition = track.GetDefinition()
                charged = definition.GetPDGCharge() != 0
                if charged:
                    note_decay(track, definition.GetPDGEncoding())
                    at = track.GetPosition()
                    beta = track.GetVelocity() / g4.c_light
                    record((at.x, at.y, at.z, track.GetGlobalTime(), beta, -1.0, 0.0))

        class Stepping(g4.G4UserSteppingAction):  # type: ignore[name-defined]
            def UserSteppingAction(self, step: Any) -> None:
                if not charged:
                    return
                # Geant4 has one step object, and finding its methods costs more than calling them.
                if not readers:
                    end = step.GetPostStepPoint()
                    readers.extend([end.GetPosition, end.GetGlobalTime, end.GetBeta])
                    readers.extend([step.GetStepLength, step.GetTotalEnergyDeposit])
                position, time, beta, length, deposit = readers
                at = position()
                record((at.x, at.y, at.z, time(), beta(), length(), deposit()))

        return [Primaries(), Tracking(), Stepping()]


def _start(folder: Path, real_data: bool, decays: bool, bare: bool) -> Water:
    """Set up Geant4 with the data sets of the environment, or with stand-ins in `folder`."""
    # Importing this from the package would load JAX.
    datafiles = runpy.run_path(str(Path(__file__).with_name("datafiles.py")))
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
    return Water(g4, real_data, decays, bare)


def main() -> None:
    channel = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # Geant4 prints to standard output.

    def answer(value: object) -> None:
        pickle.dump(value, channel, pickle.HIGHEST_PROTOCOL)
        channel.flush()

    water = _start(Path(sys.argv[1]), **json.loads(sys.argv[2]))
    version = water.g4.G4VERSION_NUMBER
    answer(f"{version // 100}.{version // 10 % 10}.{version % 10}")
    for line in sys.stdin:
        child = os.fork()
        if child == 0:
            method, *arguments = json.loads(line)
            answer(getattr(water, method)(*arguments))
            os._exit(0)
        if os.waitpid(child, 0)[1]:
            os._exit(1)
    os._exit(0)


if __name__ == "__main__":
    main()
