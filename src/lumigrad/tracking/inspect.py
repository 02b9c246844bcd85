"""A look inside a fit: the light that given tracks predict, and an event's loss as they move."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lumigrad.detector.model import Detector
from lumigrad.errors import InputError, unknown
from lumigrad.inference.gauss_newton import Quadratic
from lumigrad.particles import Particle
from lumigrad.sensors.hits import Hits
from lumigrad.tracking import hypothesis as place
from lumigrad.tracking.fit import dark_light, fit_stage
from lumigrad.tracking.hypothesis import as_hypothesis
from lumigrad.tracking.observed import observe
from lumigrad.tracking.reconstruct import Reconstructor
from lumigrad.tracking.single import EXACT

OFFSETS = (
    "x_m",
    "y_m",
    "z_m",
    "along_m",
    "across_m",
    "t0_ns",
    "turn_deg",
    "tilt_deg",
    "energy_percent",
)
"""Ways to move a track.

`turn_deg` swings it towards `across_m`, and `tilt_deg` at right angles to that.
"""
_AT_A_POINT = replace(EXACT, fluctuating=False, steps=1, tolerance=0.0)


class ExpectedLight(NamedTuple):
    """One entry for each row of the detector."""

    cherenkov_pe: np.ndarray
    scintillation_pe: np.ndarray
    """These two arrive directly."""
    other_pe: np.ndarray
    """Scattered and reflected light, and dark noise."""
    first_ns: np.ndarray
    """When direct light can first arrive, on the user's clock."""

    @property
    def charge_pe(self) -> np.ndarray:
        return self.cherenkov_pe + self.scintillation_pe + self.other_pe


class Inspection:
    """An event beside the average tracks of some particles, fitted or true, which start at the
    first one's vertex.
    """

    def __init__(self, detector: Detector, hits: Hits, particles: Sequence[Particle]) -> None:
        if not particles:
            raise InputError("there is no track to inspect; give at least one particle")
        self._frame, self._observed = detector.frame, observe(hits, detector)
        self._apparatus = Reconstructor(detector, tracks="auto").apparatus
        self._hypothesis = as_hypothesis(
            particles, self._apparatus.emitters, detector.frame, self._observed.origin_ns
        )
        self._indirect = self._apparatus.indirect(self._hypothesis, self._observed)

    def light(self) -> ExpectedLight:
        apparatus, observed = self._apparatus, self._observed
        lights = apparatus.direct(
            self._hypothesis, apparatus.forms(self._hypothesis, fluctuating=False)
        )
        offset_ns = observed.origin_ns + np.asarray(
            apparatus.detector.sensors.time_offset_ns, float
        )
        return ExpectedLight(
            np.sum([light.cherenkov_pe for light in lights], axis=0),
            np.sum([light.scintillation_pe for light in lights], axis=0),
            sum(light.photons for light in lights) * self._indirect.charge_pe
            + dark_light(apparatus.detector, observed).charge_pe,
            np.min([light.first_ns for light in lights], axis=0) + offset_ns,
        )

    def loss(self, *names: str) -> Callable[[np.ndarray], Quadratic]:
        """The loss, gradient and Fisher matrix as a function of the named `OFFSETS` of the first
        track.

        All else stays fixed, the pattern of the indirect light included.
        """
        for name in names:
            if name not in OFFSETS:
                raise unknown("offset", name, OFFSETS)
        moves, start = np.array([self._move(name) for name in names]), self._hypothesis

        def linearise(offsets: np.ndarray) -> Quadratic:
            moved = start.at(start.vector() + offsets @ moves)
            fit = fit_stage(self._apparatus, self._observed, moved, self._indirect, _AT_A_POINT)
            chain = moves[:, fit.free]
            return Quadratic(fit.loss, chain @ fit.gradient, chain @ fit.curvature @ chain.T)

        return linearise

    def _move(self, name: str) -> np.ndarray:
        """What one unit of an offset adds to the vector of parameters.

        Energy moves in its logarithm.
        """
        move = np.zeros_like(self._hypothesis.vector())
        own, which = move[place.SHARED :], OFFSETS.index(name)
        if name.endswith("_m"):
            move[place.VERTEX] = [
                *self._frame.direction_to_tank(np.eye(3)),
                *self._hypothesis.tracks[0].axes,
            ][which]
        elif name.endswith("_deg"):
            own[place.TURN][int(name == "tilt_deg")] = np.radians(1)
        elif name == "t0_ns":
            move[place.T0] = 1
        else:
            own[place.LOG_ENERGY] = 0.01
        return move
