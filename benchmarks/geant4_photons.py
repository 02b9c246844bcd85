"""The baseline for transport: how many optical photons Geant4 tracks per CPU second in the `sk-like` tank.

An isotropic flash at the centre, at 405 nm. Nothing is recorded, so no Python runs during tracking.
"""

import os
import tempfile
import time
from pathlib import Path

import numpy as np

from lumigrad.detector.presets import preset
from lumigrad.geant4.datafiles import prepare

scratch = tempfile.TemporaryDirectory()
prepare(Path(scratch.name))
os.environ["GEANT4_DATA_DIR"] = scratch.name  # Without it, the import starts a download.
import geant4_pybind as g4  # noqa: E402

held = []


def hold(thing):
    """Geant4 keeps bare pointers, so Python has to keep the objects."""
    held.append(thing)
    return thing


def flat(**values):
    table = hold(g4.G4MaterialPropertiesTable())
    for name, value in values.items():
        table.AddProperty(name, g4.G4doubleVector([1 * g4.eV, 6 * g4.eV]), g4.G4doubleVector([value] * 2))
    return table


def mirror(name, surface, **more):
    finish = hold(g4.G4OpticalSurface(name, g4.unified, g4.ground, g4.dielectric_metal, 0.0))
    shares = {"SPECULARSPIKECONSTANT": float(surface.specular), "SPECULARLOBECONSTANT": 0, "BACKSCATTERCONSTANT": 0}
    finish.SetMaterialPropertiesTable(flat(REFLECTIVITY=float(surface.reflectivity), **shares, **more))
    return finish


def logical(solid, material):
    return hold(g4.G4LogicalVolume(hold(solid), material, solid.GetName()))


def put(volume, mother, position_m=(0, 0, 0), rotation=None):
    position = g4.G4ThreeVector(*(g4.m * float(part) for part in position_m))
    return hold(g4.G4PVPlacement(hold(rotation), position, volume, volume.GetName(), mother, False, 0))


class Tank(g4.G4VUserDetectorConstruction):
    def Construct(self):
        detector, materials = preset("sk-like"), g4.G4NistManager.Instance()
        water, steel = materials.FindOrBuildMaterial("G4_WATER"), materials.FindOrBuildMaterial("G4_Fe")
        water.SetMaterialPropertiesTable(flat(RINDEX=1.33, RAYLEIGH=186.5 * g4.m, ABSLENGTH=367.7 * g4.m))

        def cylinder(name, inset_m, material):
            return logical(g4.G4Tubs(name, 0, (16.9 - inset_m) * g4.m, (18.1 - inset_m) * g4.m, 0, g4.twopi), material)

        outside, tank = cylinder("outside", -1, steel), cylinder("tank", 0, water)
        world = put(outside, None)
        hold(g4.G4LogicalBorderSurface("wall", put(tank, outside), world, mirror("wall", detector.wall)))
        put(cylinder("core", 0.26, water), tank)  # It saves the navigator from searching the empty middle.

        dome = logical(g4.G4Sphere("dome", 0, 0.25 * g4.m, 0, g4.twopi, 0, g4.halfpi), steel)
        hold(g4.G4LogicalSkinSurface("dome", dome, mirror("dome", detector.sensors.surface)))
        for centre, facing in zip(
            detector.geometry.positions_m(), np.asarray(detector.geometry.facing.rows()), strict=True
        ):
            rotation = g4.G4RotationMatrix()
            rotation.rotateZ(-float(np.arctan2(facing[1], facing[0])))
            rotation.rotateY(-float(np.arccos(facing[2])))
            put(dome, tank, centre + 0.002 * facing, rotation)  # A flat base has to stand clear of the curved wall.
        return world


class Physics(g4.G4VModularPhysicsList):
    pass


def started(tank, position_m=(0, 0, 0)):
    """Geant4's run manager, whose every event is a flash of 1000 photons."""
    manager = g4.G4RunManagerFactory.CreateRunManager(g4.G4RunManagerType.SerialOnly)
    physics = hold(Physics())
    for part in (g4.G4DecayPhysics(), g4.G4OpticalPhysics()):
        physics.RegisterPhysics(hold(part))
    manager.SetUserInitialization(hold(tank))
    manager.SetUserInitialization(physics)
    source = g4.G4GeneralParticleSource()

    class Flash(g4.G4VUserPrimaryGeneratorAction):
        def GeneratePrimaries(self, event):
            source.GeneratePrimaryVertex(event)

    commands = [
        f"/process/optical/processActivation {name} false"
        for name in ("Cerenkov", "Scintillation", "OpMieHG", "OpWLS", "OpWLS2")
    ]
    commands += [
        "/process/optical/boundary/setInvokeSD true",
        "/gps/particle opticalphoton",
        "/gps/energy 3.06 eV",
        "/gps/number 1000",
        "/gps/position {} {} {} m".format(*position_m),
        "/gps/ang/type iso",
        "/gps/polarization 0 0 0",
    ]
    for command in commands:
        if g4.G4UImanager.GetUIpointer().ApplyCommand(command):
            raise SystemExit(f"Geant4 refused {command}")
    manager.SetUserAction(hold(Flash()))
    manager.Initialize()
    return manager


def leave():
    scratch.cleanup()
    os._exit(0)  # Geant4's destructors do not survive the interpreter's shutdown.


if __name__ == "__main__":
    manager = started(Tank())
    manager.BeamOn(10)
    start = time.process_time()
    manager.BeamOn(300)
    print(f"{300_000 / (time.process_time() - start):.0f}", flush=True)
    leave()
