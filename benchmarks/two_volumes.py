"""A flash in a scintillator with a shell, in water: our photons and rays beside Geant4's photons.

python benchmarks/two_volumes.py 0      # at the centre
python benchmarks/two_volumes.py 3.45   # beyond the critical radius of 3.24 m
"""

import sys

import jax
import numpy as np
from geant4_photons import flat, g4, hold, leave, logical, mirror, put, started
from scipy.spatial import KDTree

import lumigrad as lg
from lumigrad.geometry.patterns import on_sphere
from lumigrad.geometry.shapes import Sphere
from lumigrad.transport.sampled import sample

PHOTONS, BATCHES = 3_000_000, 10
RADII_M = {"inner": 3.6, "shell": 3.72, "tank": 4.6}
MEDIA = {
    "inner": {"index": 1.49, "rayleigh_m": 15.0, "absorption_m": 20.0},
    "shell": {"index": 1.50, "rayleigh_m": 1e6, "absorption_m": 5.0},
    "tank": {"index": 1.34, "rayleigh_m": 100.0, "absorption_m": 40.0},
}
SENSOR_M = 0.2
POSITIONS_M = on_sphere(600, 4.3)


def our_detector():
    media = {name: {**keys, "mie_m": np.inf} for name, keys in MEDIA.items()}
    shell = {"thickness_m": RADII_M["shell"] - RADII_M["inner"], "medium": media["shell"]}
    return lg.preset(
        "sk-like",
        geometry={"shape": "sphere", "radius_m": RADII_M["tank"], "sensors": 100},
        medium=media["tank"],
        inner={"radius_m": RADII_M["inner"], "medium": media["inner"], "shell": shell},
        sensors={"quantum_efficiency": 1.0},
    ).with_geometry(Sphere(RADII_M["tank"]), POSITIONS_M, SENSOR_M)


class Counter(g4.G4VSensitiveDetector):
    def ProcessHits(self, step, _):
        if step.GetTotalEnergyDeposit():
            at = step.GetPostStepPoint().GetPosition()
            arrivals_mm.append((at.x, at.y, at.z))
        return True


class Tank(g4.G4VUserDetectorConstruction):
    def Construct(self):
        known = g4.G4NistManager.Instance().FindOrBuildMaterial

        def ball(name, radius_m, material):
            return logical(g4.G4Orb(name, radius_m * g4.m), material)

        volumes = {}
        for name, base in zip(MEDIA, ("G4_TOLUENE", "G4_PLEXIGLASS", "G4_WATER"), strict=True):
            index, rayleigh_m, absorption_m = MEDIA[name].values()
            optics = flat(RINDEX=index, RAYLEIGH=rayleigh_m * g4.m, ABSLENGTH=absorption_m * g4.m)
            known(base).SetMaterialPropertiesTable(optics)
            volumes[name] = ball(name, RADII_M[name], known(base))
        outside, self.tube = ball("outside", 6, known("G4_Fe")), ball("tube", SENSOR_M, known("G4_Fe"))
        world = put(outside, None)
        hold(g4.G4LogicalBorderSurface("wall", put(volumes["tank"], outside), world, mirror("wall", detector.wall)))
        put(volumes["shell"], volumes["tank"])
        put(volumes["inner"], volumes["shell"])
        hold(g4.G4LogicalSkinSurface("tube", self.tube, mirror("tube", detector.sensors.surface, EFFICIENCY=1.0)))
        for centre_m in POSITIONS_M:
            put(self.tube, volumes["tank"], centre_m)
        return world

    def ConstructSDandField(self):
        counter = hold(Counter("counter"))
        g4.G4SDManager.GetSDMpointer().AddNewDetector(counter)
        self.tube.SetSensitiveDetector(counter)


place_m = tuple(float(sys.argv[1]) * np.array([0.6, 0.0, 0.8]))
detector, arrivals_mm = our_detector(), []
started(Tank(), place_m).BeamOn(PHOTONS // 1000)
rows = KDTree(POSITIONS_M).query(np.array(arrivals_mm) / 1e3)[1]
theirs = np.bincount(rows, minlength=len(POSITIONS_M))

lg.use_cache()
flash, key = lg.Flash(place_m, 405, PHOTONS), jax.random.key(0)
photons = np.bincount(np.concatenate([one.row for one in sample(detector, flash, key)]), minlength=len(theirs))
tracing = lg.suited_tracing(detector, flash, 2 * PHOTONS)
batches = np.array([lg.trace(detector, flash, one, tracing).tally for one in jax.random.split(key, BATCHES)], float)
rays, ray_variance = batches.mean(0), batches.var(0, ddof=1) / BATCHES
print(f"the rays' own variance is {ray_variance.sum() / rays.sum():.2f} of that of Geant4's counts")
for name, ours, variance in (("photons", photons, photons + theirs), ("rays", rays, rays + ray_variance)):
    excess, error = ours.sum() / theirs.sum() - 1, variance.sum() ** 0.5 / theirs.sum()
    chi2 = np.mean((ours - theirs) ** 2 / variance)
    print(f"{name}: total {100 * excess:+.2f} +- {100 * error:.2f} %, chi-square per sensor {chi2:.2f}", flush=True)
leave()
