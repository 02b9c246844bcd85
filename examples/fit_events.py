"""Simulate muons into a file, fit them, score the fits, and draw one. Files go to the working folder."""

import lumigrad as lg

lg.use_cache()  # Later runs then skip compiling.

detector = lg.preset("sk-like", geometry={"radius_m": 5, "height_m": 10, "sensors": 900})

# tracks="geant4" gives tracks that bend and fluctuate, where Geant4 is installed.
simulation = lg.simulate(detector, lg.Gun.single("mu", (400, 600)), events=3, seed=1, tracks="emitter")
lg.write_events("muons.h5", simulation, detector)

with lg.read_events("muons.h5") as file:
    events = list(file)

fits = lg.reconstruct(detector, events, particle="mu", progress=lambda done, total: print(f"fitted {done} of {total}"))
lg.write_fits("fits.csv", enumerate(fits))

scores = lg.evaluate(fits, [event.truth for event in events])
print(f"{scores.vertex_cm:.1f} cm, {scores.direction_deg:.2f} degrees, {scores.momentum_percent:.1f} % in momentum")

lg.event_figure(detector, events[0].hits, [track.particle for track in fits[0].tracks]).savefig("muon.png")
