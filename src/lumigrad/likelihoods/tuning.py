"""The likelihood's tuned constants, which come from simulated Geant4 events in water.

They make up for one thing: a real track fluctuates in more ways than a fit has parameters.
"""

import jax
import jax.numpy as jnp
import numpy as np

from lumigrad.emission.profile import ANGLE_LEVELS, Profile

CHARGE_DISPERSION = 6.0
"""Counts of photoelectrons weigh this many times less than independent ones.

A delta ray lights many sensors at once. A tube's own spread of charge adds to this, and is not
multiplied by it.
"""
CHARGE_EXCESS = 0.02
"""Counts have the variance mean + this times mean², for the light that no smooth model predicts."""
OUTLIER_SHARE = 0.02
"""Of hit times, which may fall anywhere in the gate."""
POINT_ALIGNMENT = 0.65
"""How far the light of a short track about its own axis is from the average, towards that of its
slices about theirs. With the average, a fit moves the vertex forward by about 15 cm.
"""

_SHARPENING_RAD = np.radians(2.5)
_SHARPEST = 0.4


def sharpened(profile: Profile) -> Profile:
    """Narrow the core of each slice's ring.

    A table is the mean of many events, a few of which scatter hard, so a typical event's ring is
    sharper than the table's. A fit would answer that by shrinking the ring, which moves the vertex
    forward by about 10 cm.
    """
    angle = profile.angle_rad
    ranks = np.interp(np.linspace(0, 1, 101), ANGLE_LEVELS, np.arange(len(ANGLE_LEVELS)))
    below = np.minimum(ranks.astype(int), len(ANGLE_LEVELS) - 2)
    percentiles = angle[:, below] + (ranks - below)[None] * jnp.diff(angle)[:, below]

    # The core is the densest 30 % of the light, which spans 0.77 standard deviations of a Gaussian.
    spans = percentiles[:, 30:] - percentiles[:, :-30]
    densest = jax.nn.softmax(-100 * jnp.log(spans + 1e-6), axis=1)  # It is smooth in the energy.
    core = jnp.sum(densest * percentiles[:, 15:-15], axis=1, keepdims=True)
    width = jnp.sum(densest * spans, axis=1, keepdims=True) / 0.77 + 1e-6

    shrink = 1 - jnp.sqrt(jnp.maximum(1 - (_SHARPENING_RAD / width) ** 2, _SHARPEST**2))
    nearness = jnp.exp(-0.5 * ((angle - core) / (5 * width)) ** 2)
    return profile._replace(angle_rad=angle - (angle - core) * shrink * nearness)
