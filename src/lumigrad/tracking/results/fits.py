"""What a track fit returns.

Everything is in the user's frame and clock, and errors are one standard deviation.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from lumigrad.geometry.frame import Triple
from lumigrad.particles import Particle

CONTAINED_SHARE = 0.98
"""A track counts as contained if this much of its light is made inside the detector."""
CONE_68 = math.sqrt(-2 * math.log(0.32))
"""The radius that holds 68 % of a round Gaussian in two dimensions, in standard deviations."""


@dataclass(frozen=True)
class Kink:
    """A hard scatter."""

    distance_m: float
    """From the vertex."""
    direction: Triple
    """After it."""


@dataclass(frozen=True)
class CalibrationError:
    """What the uncertainty of the calibration adds to a track's errors, in quadrature."""

    energy_mev: float
    position_m: Triple
    direction_deg: float
    t0_ns: float


@dataclass(frozen=True)
class TrackFit:
    particle: Particle
    energy_err_mev: float
    position_err_m: Triple
    direction_err_deg: float
    """Radius of the cone that holds the true direction 68 % of the time."""
    t0_err_ns: float
    contained: bool = True
    """False if the track leaves the detector, so that its energy is little more than a lower limit.
    """
    kink: Kink | None = None
    calibration_err: CalibrationError | None = None
    entering: bool = False
    """Whether it came from outside. Its position, time and energy are then those at the wall."""
    stops_m: float | None = None
    """How far a pion or a proton shines."""
    hard_losses_mev: float | None = None
    """The energy of the showers that were fitted on an entering muon's way."""


@dataclass(frozen=True)
class EventFit:
    status: str
    """`ok`, or a short word for why there are no tracks."""
    tracks: tuple[TrackFit, ...] = ()
    """Brightest first."""
    nll: float = math.nan
    mass_mev: float = math.nan
    """Invariant mass, where there are several tracks."""
    log_ratio_mu_e: float = math.nan
    """ln L(muon) - ln L(electron) of the single-track fits, where both were tried."""
    goodness: float = math.nan
    """Misfit of the charges, over that of events which the model describes: about 1 for those."""
    described: bool = True
    """False if the model does not describe the event's charges, by `goodness`, or its times."""
    dropped_hits: int = 0
    """Hits left out for a time or charge that no sensor gives, or that is a placeholder."""
    history: tuple[tuple[float, Particle], ...] = field(default=(), repr=False, compare=False)
    """The loss and the first track after each step of the fit."""
    evidence: Any = field(default=None, repr=False, compare=False)
    """What the event adds to the checks of its run. It may be passed through JSON."""
    log_ratios: Mapping[str, float] = field(default_factory=dict, hash=False)
    """As `log_ratio_mu_e`, for each other pair that was tried, by names such as `mu_pi`."""
    pi0_mass_mev: float = math.nan
    """The mass of the pi0 hypothesis, if that was tried, whether or not it won."""
    outer_hits: int | None = None
    """Hits of the outer detector at the time of this flash, where the event has them."""
    subevents: tuple["EventFit", ...] = ()
    """The fits of the readout's other flashes in time order, if those were asked for."""
    log_ratio_noise: float = math.nan
    """ln L(event) - ln L(dark noise alone), for an event that was fitted as a point."""
