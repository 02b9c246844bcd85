"""A new species is one row of the table in `particles.py`, and the file of its emitter."""

import subprocess
import sys

import pytest

from lumigrad.geant4 import session

# The row has to be there before the package reads the table, and so this has a process of its own.
ANTIMUON = """
import sys
from pathlib import Path

from lumigrad import particles

particles.SPECIES["mu+"] = particles.Species("mu+", -13, 105.6583755, "mu+", emitter="mu+")
particles.EMITTING += ("mu+",)

import lumigrad as lg
from lumigrad.emission import emitter
from lumigrad.geant4.build import build_emitter
from lumigrad.geant4.sample import Sample

tank = lg.preset("sk-like", geometry={"radius_m": 3, "height_m": 6, "sensors": 400})
folder = emitter.DATA = Path(sys.argv[1])
sample = Sample.plan("mu+", folder, (110, 140), effort=0.02)
origin = sample.fill()
emitter.save_emitter(build_emitter(sample, tank.medium), folder / "mu+.npz", origin)

for tracks in ("geant4", "emitter"):
    events = list(lg.simulate(tank, lg.Gun.single("mu+", 130), 12, tracks=tracks))
    print(sum(event.hits.charge_pe.sum() for event in events))
for kind in ("mu", "e"):
    found = lg.Particle(kind, 130, (0, 0, 0), (0, 0, 1))
    fit = lg.EventFit("ok", (lg.TrackFit(found, 1, (1, 1, 1), 1, 1),))
    print(lg.evaluate([fit], [events[0].truth]).right_particle)
"""


@pytest.mark.skipif(not session.installed(), reason="the geant4 extra is not installed")
@pytest.mark.slow
def test_an_antimuon_is_built_simulated_and_scored(tmp_path):
    done = subprocess.run([sys.executable, "-c", ANTIMUON, tmp_path], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    geant4_pe, emitter_pe, called_muon, called_electron = map(float, done.stdout.split())
    assert geant4_pe > 1000
    assert emitter_pe == pytest.approx(geant4_pe, abs=6 * geant4_pe**0.5)
    assert (called_muon, called_electron) == (1, 0)
