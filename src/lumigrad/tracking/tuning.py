"""The track fit's tuned constants, which come from simulated Geant4 events in water.

Like those of the likelihood, they make up for the ways in which a real track fluctuates beyond
the fit's parameters.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lumigrad.particles import species

SHIFT_WEIGHT = 3.0
"""Tightens the prior on the longitudinal profile, since lumps of light mimic a change in it."""
INDIRECT_SPREAD = 0.3
"""The prior uncertainty of the logarithm of the amount of indirect light."""
WALK_SPREAD_NS = 1.0
"""That of the time walk, in each event."""
ENERGY_EXCESS = 0.005
"""Keeps the few sensors that a track passes closely from deciding its energy."""
PATCH_SPREAD = 0.15
"""The relative error that `goodness` allows the charge of each patch of sensors."""
POINT_PATCH_SPREAD = 0.45
"""The same for an electron of a few MeV, whose every scatter moves a part of its ring."""
WORST_GOODNESS = 2.0
LUMPY_GOODNESS = 1.2
"""Above this, some light that the fit lacks is worth a search."""
COMPLETE_GOODNESS, FAINTEST_RING = 1.0, 2.7
"""No further ring is sought below this goodness and this significance of what is left."""
WORST_TIME_GOODNESS = 1.7
STRETCH_ALLOWED = 0.03
"""By this share, sound events may take more or less time to reach the sensors than expected."""
STRETCH_SPREAD = 0.02
"""And by this share it varies from track to track."""
FALSE_ALARM = 1e-4
"""The chance at which a check that counts hits warns of a sound run."""
VERTEX_FACTOR = 1.2
"""On the errors that the Fisher matrix gives the vertex and the start time."""
LEAVING_FACTOR = 1.2
"""On that of the direction, for a track that passes through the wall, close to some sensors."""
LEAKING_FACTOR = 1.6
"""The error of a shower's energy, over the share of it that leaves the detector on average."""
BESIDE_WALL_M = 0.7
"""Or a tenth of the way from the centre to the wall, if that is less."""
STOPPING_PENALTY = 8.0
"""The loss that a muon which ends beside the wall has to gain over one that goes through it."""
INTERACTION_M = 0.8
"""About how far a pion or a proton goes in water before it interacts."""
HADRON_PENALTY = 4.0
"""The loss that a pion or a proton has to gain over a muon, which lacks its freedom to stop."""
STARTING_PENALTY_PER_HIT = 0.015
"""The loss that a muon which starts inside has to gain over one that enters."""
FLASH_PENALTY = 25.0
"""The loss that one more flash has to gain."""


class Unmodelled(NamedTuple):
    """The errors of a fit that its Fisher matrix knows nothing of. With them, coverage is 68 %."""

    along_m: float
    """A track can seem to start earlier or later on its own line."""
    direction_deg: dict[float, float]
    """A particle scatters before it has made much light. This is that error at some energies."""
    energy_factor: float

    def along_m_at(self, energy_mev: float) -> float:
        """A short track leaves less room for that."""
        return self.along_m * min(energy_mev / 800, 1.0) ** 0.5

    def direction_deg_at(self, energy_mev: float) -> float:
        log_energies, log_degrees = np.log(list(self.direction_deg.items())).T
        return float(np.exp(np.interp(np.log(energy_mev), log_energies, log_degrees)))


_FLUCTUATING_TRACK = Unmodelled(0.04, {200: 1.25, 700: 0.68, 3000: 0.28}, 1.15)
_AVERAGE_TRACK = Unmodelled(0.09, {200: 1.85, 700: 1.5, 3000: 0.48}, 1.25)
_FLUCTUATING_SHOWER = Unmodelled(0.08, {20: 16, 80: 7.3, 400: 2.35, 2000: 0.43}, 0.95)
_AVERAGE_SHOWER = Unmodelled(0.18, {20: 19, 80: 6, 400: 3.2, 2000: 0.77}, 1.05)
POINT = Unmodelled(0.1, {5: 29, 10: 22, 20: 15, 50: 9.5}, 1.0)
SCINTILLATION_POINT = Unmodelled(0.0, {1: 180}, 1.13)
POINT_ENERGY_SPREAD = 0.05
"""What the lumps of one small ring add to the relative error of its energy."""
NOISE_LOG_RATIO = 16.0
"""A point-like event has to be this much likelier than noise alone, which seldom reaches it."""
TELESCOPE_PENALTY = 1.0
"""The loss that each parameter more than a passing muon's has to gain."""
TELESCOPE_ERROR_FACTOR, TELESCOPE_FLOOR_DEG, TELESCOPE_ENERGY_SPREAD = 1.3, 0.1, 0.2
TELESCOPE_TEMPERATURE = 3.0
"""A rival minimum with this much more loss counts e times less in the error of the direction."""
TELESCOPE_NOISE_LOG_RATIO = 40.0
"""As `NOISE_LOG_RATIO`. A long readout of a large array has more chances."""
_FAINT_PION, _LONE_GAMMA = 25.0, 20.0
_DISPERSION_POWER = 0.15
"""Tubes with noisier charges resolve less of the scattering at a track's start."""


def unmodelled(kind: str, fluctuating: bool, charge_dispersion: float) -> Unmodelled:
    if species(kind).showers:
        ideal = _FLUCTUATING_SHOWER if fluctuating else _AVERAGE_SHOWER
    else:
        ideal = _FLUCTUATING_TRACK if fluctuating else _AVERAGE_TRACK
    factor = charge_dispersion**_DISPERSION_POWER
    floors_deg = {mev: factor * deg for mev, deg in ideal.direction_deg.items()}
    return ideal._replace(direction_deg=floors_deg)


def kind_penalty(kind: str, hits: int) -> float:
    """The loss that a particle has to gain over a muon.

    A shower's diffuse light forgives whatever no model predicts, which would decide in small tanks.
    """
    if species(kind).is_hadron:
        return HADRON_PENALTY
    return min(0.03 * hits, 6.0) if species(kind).showers else 0.0


def naming_penalty(kinds: Sequence[str]) -> float:
    """What names cost for the rings of one event, brightest first.

    A fainter ring that may be a pion is seldom a shower, though its scatters make it look like one.
    A gamma fits any shower that an electron does, and seldom comes alone.
    """
    first, *others = map(species, kinds)
    penalty = HADRON_PENALTY * first.is_hadron - _FAINT_PION * sum(one.is_hadron for one in others)
    return penalty + _LONE_GAMMA * (sum(one.converts for one in (first, *others)) == 1)


def ring_penalty(charge_pe: float, share: float = 1.0, mass_mev: float = np.inf) -> float:
    """The loss that another ring has to gain, given the event's charge and the faintest's share.

    A shower has branches, and now and then a stray photon with a few per cent of its energy. They
    are no particles, and seldom have a pi0's mass with the nearest ring.
    """
    is_like_pi0 = abs(mass_mev / species("pi0").mass_mev - 1) < 0.35
    usual = 25 + 0.003 * charge_pe
    return (0.78 if is_like_pi0 else 1.0) * usual * max(1.0, 0.035 / max(share, 1e-3)) ** 2
