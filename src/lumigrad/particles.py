"""The one table of the species that lumigrad knows, and a particle at its start."""

import math
from dataclasses import dataclass
from typing import Any

import jax

from lumigrad.errors import unknown
from lumigrad.geometry.frame import Triple


@dataclass(frozen=True)
class Species:
    """All that differs between kinds of particle, apart from the tables of their emitters."""

    name: str
    pdg: int
    mass_mev: float
    geant4_name: str
    spellings: tuple[str, ...] = ()
    """Other names by which tables call it."""
    emitter: str | None = None
    """The species whose emitter makes its light. A hadron has none: only Geant4 follows it."""
    showers: bool = False
    """Whether it makes an electromagnetic shower, rather than one evenly shining track."""
    converts: bool = False
    """Whether it flies some way in the dark before its shower starts."""
    dark_mev: float = 0.0
    """It makes about as much Cherenkov light as an electron with this much less energy."""

    @property
    def is_hadron(self) -> bool:
        return self.emitter is None

    @property
    def decays_to_gammas(self) -> bool:
        """Whether its light is that of two gammas, as a pi0's is."""
        return self.emitter not in (None, self.name)


_TABLE = (
    Species("mu", 13, 105.6583755, "mu-", ("muon",), emitter="mu", dark_mev=110.0),
    Species("e", 11, 0.51099895, "e-", ("electron", "positron"), emitter="e", showers=True),
    Species("gamma", 22, 0.0, "gamma", ("photon",), emitter="gamma", showers=True, converts=True),
    Species("pi0", 111, 134.9768, "pi0", emitter="gamma", showers=True, converts=True),
    Species("pi+", 211, 139.57039, "pi+"),
    Species("pi-", -211, 139.57039, "pi-"),
    Species("kaon+", 321, 493.677, "kaon+"),
    Species("kaon-", -321, 493.677, "kaon-"),
    Species("proton", 2212, 938.272088, "proton"),
    Species("neutron", 2112, 939.565421, "neutron"),
)
SPECIES = {one.name: one for one in _TABLE}

EMITTING = tuple(one.name for one in _TABLE if one.emitter == one.name)
"""The species that have an emitter of their own, and so can be fitted.

`Emitter.kind` is a place in this order.
"""


def species(kind: str) -> Species:
    """The row of the table, or an error that lists the names."""
    if kind not in SPECIES:
        raise unknown("particle", kind, SPECIES)
    return SPECIES[kind]


@dataclass(frozen=True)
class Particle:
    """A particle at its start, in the user's frame and clock.

    It is a pytree of its numbers, so `jax.grad` and `jax.vmap` accept it.
    """

    kind: str
    energy_mev: float
    """Kinetic energy."""
    position_m: Triple
    direction: Triple
    t0_ns: float = 0.0
    """NaN where a truth record does not give it."""

    @property
    def total_energy_mev(self) -> float:
        return self.energy_mev + species(self.kind).mass_mev

    @property
    def momentum_mev(self) -> float:
        mass_mev = species(self.kind).mass_mev
        return math.sqrt(self.energy_mev * (self.energy_mev + 2 * mass_mev))


def _flatten(particle: Particle) -> tuple[Any, str]:
    """Whole numbers, as in a vertex of (0, 0, 0), become floats, which JAX can differentiate."""
    numbers = (particle.energy_mev, particle.position_m, particle.direction, particle.t0_ns)
    holds_axes = isinstance(particle.direction, int | None)  # as the `in_axes` of a `vmap` does
    if not holds_axes:
        numbers = jax.tree.map(
            lambda number: float(number) if isinstance(number, int) else number, numbers
        )
    return numbers, particle.kind


jax.tree_util.register_pytree_node(
    Particle, _flatten, lambda kind, numbers: Particle(kind, *numbers)
)
