"""The errors that a track fit reports: those of its Fisher matrix, and those that it leaves out."""

import math

import numpy as np

from lumigrad.geometry.frame import Frame, Triple
from lumigrad.likelihoods.hypothesis import SHARED_PLACES
from lumigrad.optics.medium import LIGHT_M_PER_NS
from lumigrad.particles import species
from lumigrad.tracking.results.fits import CONE_68, CONTAINED_SHARE
from lumigrad.tracking.tuning import LEAKING_FACTOR, LEAVING_FACTOR, VERTEX_FACTOR, Unmodelled


def vertex_errors(
    covariance: np.ndarray, direction: np.ndarray, along_m: float, frame: Frame
) -> tuple[Triple, float]:
    """Along the user's axes, and of the start time, from the covariance of a hypothesis."""
    vertex, t0 = SHARED_PLACES.vertex_m, SHARED_PLACES.t0_ns
    axes = np.array(frame.axes)
    fitted_m = VERTEX_FACTOR * np.sqrt(np.diag(axes.T @ covariance[vertex, vertex] @ axes))
    fitted_ns = VERTEX_FACTOR * math.sqrt(covariance[t0, t0])
    x, y, z = np.hypot(fitted_m, along_m * direction @ axes).tolist()
    return (x, y, z), math.hypot(fitted_ns, along_m / LIGHT_M_PER_NS)


def direction_err_deg(
    variances_rad2: np.ndarray, energy_mev: float, inside: float, unmodelled: Unmodelled
) -> float:
    """From the variances of two angles across the track, and the share of its light made inside."""
    cone_deg = math.degrees(CONE_68 * math.sqrt(variances_rad2.mean()))
    if inside < CONTAINED_SHARE:
        # Its energy is unknown, so it may scatter as much as a track that stops at the wall.
        energy_mev *= max(inside, 1e-3)
        cone_deg *= LEAVING_FACTOR
    floor_deg = unmodelled.direction_deg_at(energy_mev)
    return min(math.hypot(cone_deg, floor_deg), 180.0)


def relative_energy_err(
    variance: float, kind: str, inside: float, usual_inside: float, unmodelled: Unmodelled
) -> float:
    """From the relative variance, and the share of the light that is made inside the detector.

    That share is given for the fitted track, and for the average one in its place.
    """
    # What a track does outside is a guess, so all that it is thought to lose there counts as error.
    unseen = max(1 - inside, 0)
    if species(kind).showers:
        # A gamma that escapes leaves no trace, however well the rest of the shower is fitted.
        unseen = max(unseen, LEAKING_FACTOR * (1 - usual_inside))
    elif inside < CONTAINED_SHARE:
        # It shines evenly, so once its end is well outside, nothing says how far it went.
        unseen = min(10 * unseen, 1.0)
    return math.hypot(unmodelled.energy_factor * math.sqrt(variance), unseen)
