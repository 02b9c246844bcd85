"""How well fits count rings, name particles and find decay electrons."""

import math
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from lumigrad.particles import Particle, species
from lumigrad.tracking.results.fits import EventFit

TAG_NS = 10.0
LEAST_DECAY_MEV = 15.0
LEAST_DELAY_NS = 100.0
"""Tagging is scored on decay electrons with this much energy and this much delay."""
_SAME_FLASH_NS = 50.0
"""A fitted flash is false if no true decay is as near as this."""
_THRESHOLD = 0.51
"""The kinetic energy over the mass at which a particle starts to shine in water."""
_RING_MEV = 30.0
"""With this much more, it counts as a ring."""


class Tagging(NamedTuple):
    decays: int
    false_flashes: int
    misses_cm: list[float]
    """How far each tagged decay's vertex is off."""


def rings_of(particle: Particle, margin_mev: float = _RING_MEV) -> int:
    """A pi0 has two. Other neutral hadrons have none, whatever they turn into."""
    one = species(particle.kind)
    if one.decays_to_gammas:
        return 2
    is_charged = one.emitter is not None or particle.kind.endswith(("+", "-"))
    return int(is_charged and particle.energy_mev > _THRESHOLD * one.mass_mev + margin_mev)


def visible(truth: Sequence[Particle]) -> list[Particle]:
    """Without the hadrons that make no ring of their own, unless there is nothing else."""
    return [one for one in truth if not species(one.kind).is_hadron or rings_of(one)] or [*truth]


def ring_count(truth: Sequence[Particle]) -> int:
    """A particle that is alone has its ring, however faint."""
    return sum(rings_of(one, _RING_MEV if truth[1:] else 0.0) for one in truth)


def confusion(pairs: Iterable[tuple[Any, Any]]) -> dict[Any, dict[Any, int]]:
    """For each true value, how often each value was fitted."""
    table: dict[Any, dict[Any, int]] = {}
    for (true, fitted), count in sorted(Counter(pairs).items()):
        table.setdefault(true, {})[fitted] = count
    return table


def tagging(fit: EventFit | None, start_ns: float, decays: Sequence[Particle]) -> Tagging:
    """Of one event, whose true particles start at `start_ns`."""
    flashes = [one.tracks[0].particle for one in (fit.subevents if fit else ()) if one.tracks]

    def near(one: Particle, others: Sequence[Particle], within_ns: float) -> list[Particle]:
        return [other for other in others if abs(other.t0_ns - one.t0_ns) < within_ns]

    scored = [
        decay
        for decay in decays
        if decay.energy_mev > LEAST_DECAY_MEV and not decay.t0_ns - start_ns < LEAST_DELAY_NS
    ]
    misses_cm = [
        100 * math.dist(decay.position_m, flash.position_m)
        for decay in scored
        for flash in near(decay, flashes, TAG_NS)[:1]
    ]
    false = sum(not near(flash, decays, _SAME_FLASH_NS) for flash in flashes)
    return Tagging(len(scored), false, misses_cm)
