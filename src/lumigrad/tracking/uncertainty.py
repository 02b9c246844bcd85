"""The errors that a track fit reports: those of its Fisher matrix, and those that its model leaves
out.
"""

import math

import numpy as np

from lumigrad.geometry.frame import Frame, Triple
from lumigrad.optics.medium import LIGHT_M_PER_NS
from lumigrad.tracking.results.fits import CONE_68, CONTAINED_SHARE
from lumigrad.tracking.tuning import VERTEX_FACTOR, Unmodelled


def vertex_errors(
    covariance: np.ndarray, direction: np.ndarray, unmodelled: Unmodelled, frame: Frame
) -> tuple[Triple, float]:
    """Along the user's axes, and of the start time.

    `covariance` begins with the tank's x, y and z, and the time.
    """
    axes = np.array(frame.axes)
    variance = [*np.diag(axes.T @ covariance[:3, :3] @ axes), covariance[3, 3]]
    slide = unmodelled.along_m * np.append(direction @ axes, 1 / LIGHT_M_PER_NS)
    x, y, z, t0 = np.hypot(VERTEX_FACTOR * np.sqrt(variance), slide).tolist()
    return (x, y, z), t0


def direction_err_deg(variances_rad2: np.ndarray, unmodelled: Unmodelled) -> float:
    """From the variances of two angles across the track."""
    cone_deg = math.degrees(CONE_68 * math.sqrt(variances_rad2.mean()))
    return min(math.hypot(cone_deg, unmodelled.direction_deg), 180.0)


def relative_energy_err(variance: float, kind: str, inside: float, unmodelled: Unmodelled) -> float:
    """From the relative variance, and the share of the track's light that is made inside the
    detector.
    """
    # What a track does outside the detector is a guess, so all that it is thought to lose there
    # counts as error.
    unseen = max(1 - inside, 0)
    if kind == "mu" and inside < CONTAINED_SHARE:
        # A muon shines alike all the way, so once its end is well outside, nothing says how far it
        # went on.
        unseen = min(10 * unseen, 1.0)
    return math.hypot(unmodelled.energy_factor * math.sqrt(variance), unseen)
