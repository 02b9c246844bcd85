"""What every event display shows, in the tank's frame: the lit sensors, and the tracks with their
rings.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import null_space

from lumigrad.detector.model import Detector
from lumigrad.detector.readout import is_sound
from lumigrad.optics.spectrum import spectrum_at
from lumigrad.particles import MASS_MEV, Particle
from lumigrad.sensors.hits import Hits, Pulses

TRACK_COLOURS = ("#e6194b", "#0082c8", "#f58231", "#911eb4")


class Lit(NamedTuple):
    """The sensors with a hit: their total charges and first times."""

    row: np.ndarray
    charge_pe: np.ndarray
    time_ns: np.ndarray

    def span_ns(self) -> tuple[float, float]:
        """When the bulk of the charge comes, so that dark noise and late light do not use up a
        colour scale.
        """
        if not len(self.row):
            return 0.0, 1.0
        early, late = np.quantile(
            self.time_ns, [0.02, 0.9], weights=self.charge_pe, method="inverted_cdf"
        )
        return early, max(late, early + 1)


def lit_sensors(detector: Detector, hits: Hits) -> Lit:
    """As recorded: unlike a fit, a display keeps the masked sensors and the time offsets."""
    row = detector.numbering.rows(hits.sensor)
    sound = (row >= 0) & is_sound(hits)
    return Lit(*Pulses(row[sound], hits.charge_pe[sound], hits.time_ns[sound]).merged())


def caption(particle: Particle) -> str:
    return f"{particle.kind}, {particle.energy_mev:.0f} MeV"


def cone(detector: Detector, particle: Particle) -> tuple[np.ndarray, np.ndarray]:
    """The track's start and the point that it aims at, and the ring of the blue light from its
    start.

    Both end on the wall, or in an open array a few modules away. A particle below threshold has no
    ring, and one that starts outside has neither.
    """
    shape, start_m = detector.geometry.shape, detector.frame.point_to_tank(particle.position_m)
    if shape.depth_m(start_m) < 0:
        return np.zeros((0, 3)), np.zeros((0, 3))
    axis = detector.frame.direction_to_tank(particle.direction) / np.linalg.norm(particle.direction)
    index = spectrum_at(detector.medium.cherenkov_index, 400)
    cosine = (particle.energy_mev + MASS_MEV[particle.kind]) / (index * particle.momentum_mev)
    turn = np.linspace(0, 2 * np.pi, 721 if cosine < 1 else 0)
    across = np.column_stack([np.cos(turn), np.sin(turn)]) @ null_space([axis]).T
    directions = np.vstack([axis, cosine * axis + np.sqrt(max(1 - cosine**2, 0)) * across])

    step_m = (
        2 * np.linalg.norm(shape.half_size_m())
        if shape.walled
        else 6 * float(detector.geometry.spacing_m)
    )
    points = np.tile(start_m, (len(directions), 1))
    for _ in range(24):
        step_m /= 2
        further = points + step_m * directions
        points = np.where(shape.depth_m(further)[:, None] >= 0, further, points)
    return np.array([start_m, points[0]]), points[1:]
