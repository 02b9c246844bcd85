"""Particle steps from Geant4, in a subprocess, and the emitters made from them."""
