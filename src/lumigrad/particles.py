"""The one table of the species that lumigrad knows, and a particle at its start."""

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
    """The species whose emitter has its light, and as which it is fitted."""
    showers: bool = False
    """Whether it makes an electromagnetic shower, rather than one evenly shining track."""
    converts: bool = False
    """Whether it flies some way in the dark before its shower starts."""
    dark_mev: float = 0.0
    """It makes about as much Cherenkov light as an electron with this much less energy."""
    is_hadron: bool = False
    """Whether it interacts with nuclei, which only Geant4 with its data sets can follow."""

    @property
    def decays_to_gammas(self) -> bool:
        """Whether its light is that of two gammas, as a pi0's is."""
        return self.converts and self.emitter != self.name

    @property
    def truth_name(self) -> str:
        """What the truth calls it. A lepton's sign is left out, since its light is the same."""
        is_lepton = not (self.is_hadron or self.converts)
        return self.emitter if is_lepton and self.emitter else self.name


def _hadron(name: str, pdg: int, mass_mev: float, emitter: str | None = None) -> Species:
    return Species(name, pdg, mass_mev, name, emitter=emitter, is_hadron=True)


_TABLE = (
    Species("mu", 13, 105.6583755, "mu-", ("muon",), emitter="mu", dark_mev=110.0),
    Species("e", 11, 0.51099895, "e-", ("electron", "positron"), emitter="e", showers=True),
    Species("gamma", 22, 0.0, "gamma", ("photon",), emitter="gamma", showers=True, converts=True),
    Species("pi0", 111, 134.9768, "pi0", emitter="gamma", showers=True, converts=True),
    Species("pi", 211, 139.57039, "pi+", ("pion",), "pi", dark_mev=145.0, is_hadron=True),
    Species("p", 2212, 938.272088, "proton", (), "p", dark_mev=700.0, is_hadron=True),
    Species("mu+", -13, 105.6583755, "mu+", emitter="mu", dark_mev=110.0),
    Species("e+", -11, 0.51099895, "e+", emitter="e", showers=True),
    _hadron("pi+", 211, 139.57039, "pi"),
    _hadron("pi-", -211, 139.57039, "pi"),
    _hadron("proton", 2212, 938.272088, "p"),
    _hadron("anti_proton", -2212, 938.272088, "p"),
    _hadron("neutron", 2112, 939.565421),
    _hadron("anti_neutron", -2112, 939.565421),
    _hadron("kaon+", 321, 493.677),
    _hadron("kaon-", -321, 493.677),
    _hadron("kaon0", 311, 497.611),
    _hadron("anti_kaon0", -311, 497.611),
    _hadron("kaon0L", 130, 497.611),
    _hadron("kaon0S", 310, 497.611),
    _hadron("eta", 221, 547.862),
    _hadron("lambda", 3122, 1115.683),
    _hadron("anti_lambda", -3122, 1115.683),
    _hadron("sigma+", 3222, 1189.37),
    _hadron("sigma0", 3212, 1192.642),
    _hadron("sigma-", 3112, 1197.449),
    _hadron("xi0", 3322, 1314.86),
    _hadron("xi-", 3312, 1321.71),
)
SPECIES = {one.name: one for one in _TABLE}
BY_PDG = {one.pdg: one for one in _TABLE}
"""Where two share a code, this has the later one, whose name says more."""

EMITTING = tuple(one.name for one in _TABLE if one.emitter == one.name)
"""The species that have an emitter of their own, and so can be fitted.

`Emitter.kind` is a place in this order.
"""

NEUTRINOS = {
    sign * pdg: prefix + name
    for pdg, name in {12: "nu_e", 14: "nu_mu", 16: "nu_tau"}.items()
    for sign, prefix in {1: "", -1: "anti_"}.items()
}
"""Their names by their codes. They make no light, and appear only as `Event.neutrino`."""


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
        return self.energy_mev + self._mass_mev

    @property
    def momentum_mev(self) -> float:
        return (self.energy_mev * (self.energy_mev + 2 * self._mass_mev)) ** 0.5

    @property
    def _mass_mev(self) -> float:
        return 0.0 if self.kind in NEUTRINOS.values() else species(self.kind).mass_mev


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
