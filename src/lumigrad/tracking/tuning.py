"""The few numbers that are tuned rather than derived. All come from simulated Geant4 events in `sk-like`.

They make up for one thing: a real track fluctuates in more ways than the fit has parameters.
"""

from typing import NamedTuple

import numpy as np

from lumigrad.emission.profile import ANGLE_LEVELS, Profile

CHARGE_DISPERSION = 6.0
"""Delta rays and shower branches light many neighbours at once, so charges say less than independent ones would."""
SHIFT_WEIGHT = 3.0
"""The same lumps mimic a change in the longitudinal profile, whose prior is tightened by this factor."""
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


class Inflation(NamedTuple):
    """Factors on the errors that the Fisher matrix gives, which bring their coverage to 68 %."""

    vertex: float
    direction: float
    energy: float


def inflation(kind: str, fluctuating: bool) -> Inflation:
    """Measured for fluctuating tracks of 1 GeV. Those for plain tracks are rough guesses."""
    if kind == "mu":
        return Inflation(1.27, 2.2, 1.15) if fluctuating else Inflation(2.5, 4.0, 1.0)
    return Inflation(1.6, 2.4, 0.95) if fluctuating else Inflation(3.0, 4.0, 1.0)


def ring_penalty(charge_pe: float, share: float = 1.0) -> float:
    """The loss that another ring has to gain, given the event's charge and the faintest ring's share of it.

    A shower has branches, and now and then a stray photon with a few per cent of its energy. They are no particles.
    """
    return (25 + 0.003 * charge_pe) * max(1.0, 0.06 / max(share, 1e-3)) ** 2


def sharpened(profile: Profile) -> Profile:
    """Narrow the core of each slice's ring.

    A table is the mean of many events, a few of which scatter hard, so a typical event's ring is sharper than the
    table's. A fit would answer that by shrinking the ring, which moves the vertex forward by about 10 cm.
    """
    angle, rows = np.asarray(profile.angle_rad, float), np.arange(len(profile.angle_rad))
    even = np.array([np.interp(np.linspace(0, 1, 101), ANGLE_LEVELS, row) for row in angle])
    spans = even[:, 30:] - even[:, :-30]
    densest = spans.argmin(axis=1)
    # The densest 30 % of a Gaussian spans 0.77 standard deviations.
    core, width = even[rows, densest + 15, None], spans[rows, densest, None] / 0.77 + 1e-6
    shrink = 1 - np.sqrt(np.maximum(1 - (_SHARPENING_RAD / width) ** 2, _SHARPEST**2))
    return profile._replace(
        angle_rad=angle - (angle - core) * shrink * np.exp(-0.5 * ((angle - core) / (5 * width)) ** 2)
    )
