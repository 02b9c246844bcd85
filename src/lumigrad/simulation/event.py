"""One event, simulated or read from a file."""

from dataclasses import dataclass

from lumigrad.particles import Particle
from lumigrad.sensors.hits import Hits


@dataclass(frozen=True, eq=False)
class Event:
    number: int
    """Its position in its file or its simulation, from 0."""
    hits: Hits
    truth: tuple[Particle, ...] = ()
    """Empty where it is not known. Fits are given `hits` alone."""
