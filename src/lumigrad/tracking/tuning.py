"""The few numbers that are tuned rather than derived.

All come from simulated Geant4 events in water.

They make up for one thing: a real track fluctuates in more ways than the fit has parameters.
"""

from typing import NamedTuple

import numpy as np

from lumigrad.emission.profile import ANGLE_LEVELS, Profile

CHARGE_DISPERSION = 6.0
"""Delta rays and shower branches light many neighbours at once, so charges say less than
independent ones would.
"""
SHIFT_WEIGHT = 3.0
"""The same lumps mimic a change in the longitudinal profile, whose prior is tightened by this
factor.
"""
HAZE_SPREAD = 0.3
"""The prior uncertainty of the amount of indirect light."""
WALK_SPREAD_NS = 1.0
"""That of the dependence of hit times on charge, beyond the earliest photon's."""
OUTLIER_SHARE = 0.02
"""Of hit times, which may fall anywhere in the gate."""
ENERGY_EXCESS = 0.005
"""Keeps the few sensors that a track passes closely from deciding its energy."""
WORST_GOODNESS = 2.0

_SHARPENING_RAD, _SHARPEST = np.radians(2.5), 0.4


VERTEX_FACTOR = 1.2
"""On the errors that the Fisher matrix gives the vertex and the start time."""


class Unmodelled(NamedTuple):
    """The errors of a fit that its Fisher matrix knows nothing of. With them, coverage is 68 %."""

    along_m: float
    """A track can seem to start earlier or later on its own line."""
    direction_deg: float
    """A particle scatters before it has made much light, and no number of sensors shows where it
    first pointed.
    """
    energy_factor: float


_UNMODELLED = {  # By (is a muon, fluctuates), with the direction's error at some energies in MeV.
    (True, True): (0.04, {200: 1.25, 700: 0.68, 3000: 0.28}, 1.15),
    (True, False): (0.09, {200: 1.85, 700: 1.5, 3000: 0.48}, 1.25),
    (False, True): (0.08, {20: 16, 80: 7.3, 400: 2.35, 2000: 0.43}, 0.95),
    (False, False): (0.18, {20: 19, 80: 6, 400: 3.2, 2000: 0.77}, 1.05),
}


def unmodelled(kind: str, energy_mev: float, fluctuating: bool) -> Unmodelled:
    along_m, degrees, energy_factor = _UNMODELLED[kind == "mu", fluctuating]
    log_degrees = np.interp(
        np.log(energy_mev), np.log(list(degrees)), np.log(list(degrees.values()))
    )
    return Unmodelled(along_m, float(np.exp(log_degrees)), energy_factor)


def ring_penalty(charge_pe: float, share: float = 1.0) -> float:
    """The loss that another ring has to gain, given the event's charge and the faintest ring's
    share of it.

    A shower has branches, and now and then a stray photon with a few per cent of its energy. They
    are no particles.
    """
    return (25 + 0.003 * charge_pe) * max(1.0, 0.06 / max(share, 1e-3)) ** 2


def sharpened(profile: Profile) -> Profile:
    """Narrow the core of each slice's ring.

    A table is the mean of many events, a few of which scatter hard, so a typical event's ring is
    sharper than the table's. A fit would answer that by shrinking the ring, which moves the vertex
    forward by about 10 cm.
    """
    angle, rows = np.asarray(profile.angle_rad, float), np.arange(len(profile.angle_rad))
    even = np.array([np.interp(np.linspace(0, 1, 101), ANGLE_LEVELS, row) for row in angle])
    spans = even[:, 30:] - even[:, :-30]
    densest = spans.argmin(axis=1)
    # The densest 30 % of a Gaussian spans 0.77 standard deviations.
    core, width = even[rows, densest + 15, None], spans[rows, densest, None] / 0.77 + 1e-6
    shrink = 1 - np.sqrt(np.maximum(1 - (_SHARPENING_RAD / width) ** 2, _SHARPEST**2))
    return profile._replace(
        angle_rad=angle
        - (angle - core) * shrink * np.exp(-0.5 * ((angle - core) / (5 * width)) ** 2)
    )
