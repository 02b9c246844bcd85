"""A look inside a fit: the light that given tracks predict, and an event's loss as they move."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from lumigrad.detector.model import Detector
from lumigrad.emission.emitter import load_emitter
from lumigrad.errors import InputError, unknown
from lumigrad.inference.gauss_newton import Quadratic
from lumigrad.jax_modes import usual_modes
from lumigrad.likelihoods.hypothesis import Hypothesis, Own, Shared, as_vector
from lumigrad.likelihoods.model import LightModel
from lumigrad.likelihoods.observed import observe
from lumigrad.particles import EMITTING, Particle
from lumigrad.sensors.hits import Hits
from lumigrad.tracking.results.fits import TrackFit
from lumigrad.tracking.stages.stage import Stage, fit_stage

_AT_A_POINT = Stage(steps=1, fluctuating=False)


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
    """An event beside the average tracks of some particles, from the first one's vertex.

    A hadron shines for its whole range, unless it is given as the `TrackFit` that says how far.
    """

    @usual_modes()
    def __init__(
        self, detector: Detector, hits: Hits, particles: Sequence[Particle | TrackFit]
    ) -> None:
        if not particles:
            raise InputError("there is no track to inspect; give at least one particle")
        emitters = {kind: load_emitter(kind).for_medium(detector.medium) for kind in EMITTING}
        self._frame = detector.frame
        self._observed = observe(hits, detector)
        self._model = LightModel(detector, emitters)
        starts = [one.particle if isinstance(one, TrackFit) else one for one in particles]
        whole = Hypothesis.of(starts, emitters, self._frame, self._observed.origin_ns)
        stops_m = [getattr(one, "stops_m", None) or 0.0 for one in particles]
        tracks = zip(whole.tracks, stops_m, strict=True)
        self._hypothesis = whole.with_tracks(*(one.having(stops_m=far_m) for one, far_m in tracks))
        self._indirect = self._model.indirect(self._hypothesis, self._observed)

    @usual_modes()
    def light(self) -> ExpectedLight:
        model, observed = self._model, self._observed
        emissions = model.emissions(self._hypothesis)
        lights = model.direct(self._hypothesis, emissions)
        photons = model.emitted(self._hypothesis, emissions)[0].sum()
        offset_ns = observed.origin_ns + np.asarray(model.detector.sensors.time_offset_ns, float)
        return ExpectedLight(
            cherenkov_pe=np.sum([light.cherenkov_pe for light in lights], axis=0),
            scintillation_pe=np.sum([light.scintillation_pe for light in lights], axis=0),
            other_pe=photons * self._indirect.charge_pe + model.background(observed).charge_pe,
            first_ns=np.min([light.first_ns for light in lights], axis=0) + offset_ns,
        )

    def loss(self, *names: str) -> Callable[[np.ndarray], Quadratic]:
        """The loss, gradient and Fisher matrix as a function of named offsets of the first track.

        They are `x_m`, `y_m`, `z_m`, `along_m`, `across_m`, `t0_ns`, `energy_percent`, `turn_deg`,
        which swings it towards `across_m`, and `tilt_deg`, at right angles to that. All else stays
        fixed, the pattern of the indirect light included.
        """
        start, offered = self._hypothesis, self._moves()
        for name in names:
            if name not in offered:
                raise unknown("offset", name, offered)
        others = [Own()] * (len(start.tracks) - 1)
        moves = np.array([as_vector(*offered[name], *others) for name in names])

        @usual_modes()
        def linearise(offsets: np.ndarray) -> Quadratic:
            moved = start.at(start.vector() + offsets @ moves)
            fit = fit_stage(self._model, self._observed, moved, self._indirect, _AT_A_POINT)
            chain = moves[:, fit.free]
            curvature = chain @ fit.model.curvature @ chain.T
            return Quadratic(fit.loss, chain @ fit.model.gradient, curvature)

        return linearise

    def _moves(self) -> dict[str, tuple[Shared, Own]]:
        """What one unit of each offset adds to the parameters."""
        x, y, z = self._frame.direction_to_tank(np.eye(3))
        along, across, _ = self._hypothesis.tracks[0].axes
        shifts = {"x_m": x, "y_m": y, "z_m": z, "along_m": along, "across_m": across}
        return {name: (Shared(vertex_m=axis), Own()) for name, axis in shifts.items()} | {
            "t0_ns": (Shared(t0_ns=1.0), Own()),
            "turn_deg": (Shared(), Own(turn=np.radians([1, 0]))),
            "tilt_deg": (Shared(), Own(turn=np.radians([0, 1]))),
            "energy_percent": (Shared(), Own(log_energy=0.01)),
        }
