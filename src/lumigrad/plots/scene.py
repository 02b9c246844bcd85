"""What every event display shows: the hits, and the tracks with their rings."""

from collections.abc import Sequence

import numpy as np
from matplotlib.ticker import EngFormatter
from scipy.linalg import null_space

from lumigrad.detector.model import Detector
from lumigrad.emission.spectra import cherenkov_angle_rad
from lumigrad.likelihoods.observed import gate_of, ns_per_m
from lumigrad.particles import Particle, species
from lumigrad.sensors.hits import Hits, Pulses, is_sound

FAINTEST_PE = 0.1
"""Where the colour scale of charge starts."""
_ON_THE_WALL_M = 0.01
_EARLY_NS = 40.0
_TRACK_COLOURS = ("#e6194b", "#0082c8", "#f58231", "#911eb4", "#3cb44b", "#9a6324")


def lit_sensors(detector: Detector, hits: Hits) -> Pulses:
    """The total charge and the first time of each sensor that has a hit.

    They are as recorded: unlike a fit, a display keeps the masked sensors and the time offsets.
    """
    row = detector.numbering.rows(hits.sensor)
    sound = (row >= 0) & is_sound(hits)
    return Pulses.of(row[sound], hits.charge_pe[sound], hits.time_ns[sound]).merged()


def hits_by_flash(detector: Detector, hits: Hits, starts: Sequence[Particle]) -> list[Hits]:
    """Each hit goes to the latest flash whose light could have made it within that one's gate."""
    row = detector.numbering.rows(hits.sensor)
    position_m = detector.positions_m()[row]
    waits_ns = np.array([hits.time_ns - start.t0_ns for start in starts])
    distances_m = [np.linalg.norm(position_m - start.position_m, axis=1) for start in starts]
    is_after = waits_ns > ns_per_m(detector) * np.array(distances_m) - _EARLY_NS
    is_possible = is_after & (waits_ns < gate_of(detector).closes_ns)
    owner = np.where(is_possible, waits_ns, np.inf).argmin(0)
    chosen = (is_possible[number] & (owner == number) for number in range(len(starts)))
    return [Hits(hits.sensor[own], hits.charge_pe[own], hits.time_ns[own]) for own in chosen]


def time_span_ns(lit: Pulses) -> tuple[float, float]:
    """When most of the charge comes, so that noise and late light do not use up a colour scale."""
    if not len(lit.row):
        return 0.0, 1.0
    early, late = np.quantile(
        lit.time_ns, [0.02, 0.9], weights=lit.charge_pe, method="inverted_cdf"
    )
    return early, max(late, early + 1)


def track_colour(number: int) -> str:
    return _TRACK_COLOURS[number % len(_TRACK_COLOURS)]


def caption(particle: Particle) -> str:
    if particle.energy_mev < 1e5:
        return f"{particle.kind}, {particle.energy_mev:.0f} MeV"
    return f"{particle.kind}, {EngFormatter('eV', places=0)(1e6 * particle.energy_mev)}"


def cone(detector: Detector, particle: Particle) -> tuple[np.ndarray, np.ndarray]:
    """A track as its start and the point that it aims at, and the Cherenkov ring from its start.

    Both are (n, 3) points in the tank's frame. They end on the wall, or in an open array a few
    modules away. A particle below threshold has no ring, and one that starts outside has neither.
    In a telescope, a muon is a line through the whole array, and a cascade a short one.
    """
    shape = detector.geometry.shape
    start_m = detector.frame.point_to_tank(particle.position_m)
    if shape.depth_m(start_m) < -_ON_THE_WALL_M:
        return np.zeros((0, 3)), np.zeros((0, 3))
    axis = detector.frame.direction_to_tank(particle.direction) / np.linalg.norm(particle.direction)
    if detector.geometry.is_telescope:
        far_m = np.linalg.norm(np.abs(detector.geometry.positions_m()).max(0))
        ends = (
            (0, 0.2)
            if species(particle.kind).showers
            else np.array([-1, 1]) - start_m @ axis / far_m
        )
        return start_m + far_m * np.outer(ends, axis), np.zeros((0, 3))
    angle = cherenkov_angle_rad(detector.medium, particle.momentum_mev / particle.total_energy_mev)
    azimuth = np.linspace(0, 2 * np.pi, 721 if angle > 0 else 0)
    across = np.column_stack([np.cos(azimuth), np.sin(azimuth)]) @ null_space([axis]).T
    directions = np.vstack([axis, np.cos(angle) * axis + np.sin(angle) * across])

    # Find where each direction leaves the shape by bisection, which works for any shape.
    diagonal_m = 2 * np.linalg.norm(shape.half_size_m())
    reach_m = diagonal_m if shape.walled else 6 * float(detector.geometry.spacing_m)
    ends_m = np.tile(start_m, (len(directions), 1))
    for halvings in range(1, 25):
        further_m = ends_m + reach_m / 2**halvings * directions
        ends_m = np.where(shape.depth_m(further_m)[:, None] >= 0, further_m, ends_m)
    return np.array([start_m, ends_m[0]]), ends_m[1:]
