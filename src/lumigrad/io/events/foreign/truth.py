"""True particles from other simulations, which name them by the codes of the Particle Data Group."""

import math
from collections.abc import Iterable

from lumigrad.particles import SPECIES, Particle

_KINDS = {one.pdg: one.name for one in SPECIES.values()} | {-11: "e", -13: "mu"}


def kind_of(pdg: float | None) -> str | None:
    """Our name of a species. There is none for neutrinos, nuclei, taus and the rarer hadrons."""
    return _KINDS.get(pdg)  # type: ignore[arg-type]


def true_particles(
    rows: Iterable[tuple[float, float, Iterable[float], Iterable[float], float]],
) -> tuple[Particle, ...]:
    """Particles from rows of PDG code, kinetic MeV, position in m, direction and time in ns.

    Those of species that we do not know are left out, as are those at rest or with a value missing.
    """
    particles = []
    for pdg, energy_mev, position_m, direction, t0_ns in rows:
        x, y, z = map(float, position_m)
        dx, dy, dz = map(float, direction)
        length = math.hypot(dx, dy, dz)
        kind = kind_of(pdg)
        if kind and energy_mev > 0 and length > 0 and math.isfinite(energy_mev + length + x + y + z):
            unit = (dx / length, dy / length, dz / length)
            particles.append(Particle(kind, float(energy_mev), (x, y, z), unit, float(t0_ns)))
    return tuple(particles)
