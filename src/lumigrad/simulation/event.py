"""One event, simulated or read from a file."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from lumigrad.particles import Particle
from lumigrad.sensors.hits import Hits


class Identity(NamedTuple):
    """Where an event came from, in that file's own numbering. What it does not state is None."""

    file: str | None = None
    run: int | None = None
    subrun: int | None = None
    event_id: int | None = None
    subevent_id: int | None = None
    time_origin_ns: int | None = None
    """What has been taken off its times, where the file's clock has more digits than a float."""


@dataclass(frozen=True, eq=False)
class Event:
    """One readout's hits, with what is known of where they came from."""

    number: int
    """Its position in its file or its simulation, from 0."""
    hits: Hits
    truth: tuple[Particle, ...] = ()
    """Empty where it is not known. Fits are given `hits` alone."""
    identity: Identity = field(default_factory=Identity)
    made_by: np.ndarray | None = None
    """For each simulated hit, the place in `truth` of the particle that made it, or -1 for noise.

    Where several share a hit, it goes to whatever gave most of its charge.
    """
    decays: tuple[Particle, ...] = ()
    """The true electrons of its muons' decays, in time order."""
    neutrino: Particle | None = None
    """The true one whose interaction made the particles."""
