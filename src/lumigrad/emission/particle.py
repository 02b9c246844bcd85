"""A particle at its start."""

import math
from dataclasses import dataclass

from lumigrad.geometry.frame import Triple

MASS_MEV = {"mu": 105.6583755, "e": 0.51099895, "gamma": 0.0, "pi0": 134.9768}


@dataclass(frozen=True)
class Particle:
    """In the user's frame and clock. `t0_ns` is NaN where a truth record does not give it."""

    kind: str
    energy_mev: float
    """Kinetic energy."""
    position_m: Triple
    direction: Triple
    t0_ns: float = 0.0

    @property
    def momentum_mev(self) -> float:
        return math.sqrt(self.energy_mev * (self.energy_mev + 2 * MASS_MEV[self.kind]))
