"""From the particles that any generator lists to an `Interaction`."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from lumigrad.errors import InputError
from lumigrad.geometry.frame import Triple
from lumigrad.io.tables.text import shown
from lumigrad.particles import BY_PDG, NEUTRINOS, Particle
from lumigrad.simulation.interactions import Interaction

_FIRST_NUCLEUS = 1_000_000_000
"""Higher codes are nuclei and generators' bookkeeping, none of which makes Cherenkov light."""
_AT_REST_MEV = 1e-3
_OFF_SHELL = 0.95
"""A particle may have this share of its mass as its total energy, and is then at rest."""
_LARGEST = 1e30


class Listed(NamedTuple):
    """A particle as a generator gives it."""

    pdg: int
    total_mev: float
    direction: Sequence[float]
    """Of any length."""
    place: str
    """For a message."""
    position_m: Sequence[float] = (0.0, 0.0, 0.0)
    t0_ns: float = 0.0


def interaction(incoming: Sequence[Listed], outgoing: Sequence[Listed]) -> Interaction:
    """The first neutrino that comes in, and all that goes out but neutrinos and nuclei."""
    beam = [one for one in incoming if one.pdg in NEUTRINOS][:1]
    seen = [one for one in outgoing if one.pdg not in NEUTRINOS and abs(one.pdg) < _FIRST_NUCLEUS]
    first = [*beam, *outgoing, *incoming, Listed(0, 0, (), "")][0]
    return Interaction(
        particles=tuple(_particle(one, first.t0_ns) for one in seen),
        neutrino=_particle(beam[0], first.t0_ns) if beam else None,
        vertex_m=_triple(first.position_m),
    )


def numbers(words: Sequence[str], count: int, place: str) -> list[float]:
    """The first `count` words of a line of text. Fortran's exponents are understood."""
    if len(words) < count:
        raise InputError(
            f"{place}: expected {count} numbers but found {len(words)}; is the line cut short?"
        )
    found = []
    for word in words[:count]:
        try:
            found.append(float(word.lower().replace("d", "e")))
        except ValueError:
            found.append(math.nan)
        if not abs(found[-1]) < _LARGEST:
            raise InputError(f"{place}: {shown(word)} is not a finite number; correct it")
    return found


def _particle(listed: Listed, origin_ns: float) -> Particle:
    pdg, total_mev, direction, place, position_m, t0_ns = listed
    if not all(abs(value) < _LARGEST for value in (total_mev, t0_ns, *direction, *position_m)):
        raise InputError(f"{place}: particle {pdg} has a value that is not finite; correct it")
    species = BY_PDG.get(pdg)
    kind = species.name if species else NEUTRINOS.get(pdg, f"PDG {pdg}")
    mass_mev = species.mass_mev if species else 0.0
    if total_mev < _OFF_SHELL * mass_mev:
        raise InputError(
            f"{place}: a {kind} has {total_mev:g} MeV, which is less than its mass; "
            "give total energies, in the format's own unit"
        )
    energy_mev = max(total_mev - mass_mev, _AT_REST_MEV)
    if not (length := math.hypot(*direction)):
        if species and energy_mev > 0.01 * mass_mev:
            raise InputError(f"{place}: a {kind} moves, but has no direction; give one")
        direction, length = (0, 0, 1), 1
    unit = _triple([part / length for part in direction])
    return Particle(kind, float(energy_mev), _triple(position_m), unit, float(t0_ns - origin_ns))


def _triple(values: Sequence[float]) -> Triple:
    x, y, z = map(float, values)
    return x, y, z
