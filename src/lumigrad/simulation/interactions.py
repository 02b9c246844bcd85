"""Neutrino interactions from a generator, as the particles of simulated events."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from lumigrad.detector.model import Detector
from lumigrad.errors import InputError, warn
from lumigrad.geometry.frame import Triple
from lumigrad.particles import SPECIES, Particle
from lumigrad.simulation.gun import Gun, Shot


class Interaction(NamedTuple):
    """Times count from its first vertex."""

    particles: tuple[Particle, ...]
    """Those that come out. One that we do not know is named by its code, as in `PDG 4122`."""
    neutrino: Particle | None
    vertex_m: Triple


@dataclass(frozen=True, eq=False)
class Interactions:
    """Give it to `simulate` in place of a gun. Event k is then interaction k."""

    events: Sequence[Interaction]
    name: str
    vertex: str | Triple = "file"
    """`file`, `random` in the fiducial volume, or one place for all."""
    fiducial: float = 0.7
    t0_ns: float | None = None
    """These two are as for a `Gun`."""
    skip_unknown: bool = False
    """Leave out the particles that cannot be followed, rather than refuse them."""

    def __post_init__(self) -> None:
        if isinstance(self.vertex, str) and self.vertex not in ("file", "random"):
            raise InputError(f"vertex {self.vertex!r}: give file, random, or three numbers")
        self.gun()  # It checks the rest.

    def __len__(self) -> int:
        return len(self.events)

    def gun(self) -> Gun:
        """One that draws the vertex and the start time, with no regard to where the tracks go."""
        position_m = None if isinstance(self.vertex, str) else self.vertex
        return Gun((Shot("e", 1.0),), position_m, self.t0_ns, self.fiducial, contained=False)

    def placed(self, number: int, detector: Detector, rng: np.random.Generator) -> Interaction:
        """One of them, at its vertex and its start time."""
        particles, neutrino, vertex_m = self.events[number]
        (start,) = self.gun().draw(detector, rng)
        new_m = vertex_m if self.vertex == "file" else start.position_m

        def moved(one: Particle) -> Particle:
            x, y, z = (np.subtract(one.position_m, vertex_m) + new_m).tolist()
            return replace(one, position_m=(x, y, z), t0_ns=one.t0_ns + start.t0_ns)

        return Interaction(tuple(map(moved, particles)), neutrino and moved(neutrino), new_m)

    def followed(self, numbers: range, require: Callable[[Particle], None]) -> "Interactions":
        """With only the particles that `require` accepts, in the events that are wanted."""
        if (last := max(numbers[0], numbers[-1])) >= len(self):
            raise InputError(
                f"{self.name}: it has {len(self)} interactions, so there is no event {last}; "
                "ask for fewer"
            )
        skipped: Counter[str] = Counter()

        def is_followed(particle: Particle, number: int) -> bool:
            try:
                if particle.kind not in SPECIES:
                    raise InputError(f"lumigrad cannot follow the particle {particle.kind}")
                require(particle)
            except InputError as error:
                if not self.skip_unknown:
                    raise InputError(
                        f"{self.name}, event {number}: {error}; "
                        "or leave such particles out with --skip-unknown"
                    ) from None
                skipped[particle.kind] += 1
                return False
            return True

        events = list(self.events)
        for number in numbers:
            kept = tuple(one for one in events[number].particles if is_followed(one, number))
            events[number] = events[number]._replace(particles=kept)
        if skipped:
            counts = ", ".join(f"{count} {kind}" for kind, count in skipped.most_common())
            warn(
                f"{self.name}: left out {skipped.total()} particles that we cannot follow: {counts}"
            )
        return replace(self, events=events)

    def warn_if_outside(self, numbers: range, detector: Detector) -> None:
        if self.vertex != "file":
            return
        vertices_m = np.array([self.events[number].vertex_m for number in numbers])
        depth_m = detector.geometry.shape.depth_m(detector.frame.point_to_tank(vertices_m))
        if outside := np.count_nonzero(depth_m <= 0):
            warn(
                f"{self.name}: {outside} of {len(numbers)} vertices are outside the detector; "
                "if the file is for another one, give --vertex random"
            )
