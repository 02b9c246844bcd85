"""Source runs: what was fired, from where and how brightly, and the recorded hit times."""

from collections import Counter
from collections.abc import Callable, Sequence
from typing import Annotated, Any, Literal, NamedTuple, Self

import numpy as np
from pydantic import BeforeValidator, Field, field_validator, model_validator

from lumigrad.detector.model import Detector
from lumigrad.detector.values import Amount, Number, Section, Triple
from lumigrad.emission.lamps import Flash, Laser
from lumigrad.errors import InputError
from lumigrad.geometry.frame import Frame
from lumigrad.optics.spectrum import WAVELENGTHS_NM, floats, spectrum_at

Progress = Callable[[int, int], None]


def _as_list(given: Any) -> Any:
    return given.tolist() if hasattr(given, "tolist") else given


class Run(Section):
    """One source at one wavelength, in the user's frame. The fields are the keys of a `[[run]]`."""

    name: str
    source: Literal["laser", "isotropic"]
    position_m: Annotated[Triple, BeforeValidator(_as_list)]
    wavelength_nm: Annotated[Number, Field(ge=WAVELENGTHS_NM[0], le=WAVELENGTHS_NM[-1])]
    photons: Annotated[float, Field(gt=0, le=1e18, strict=True)]
    """Emitted in the whole run."""
    direction: Triple | None = None
    numerical_aperture: Annotated[Amount, Field(gt=0, lt=1)] = 0.22
    flashes: Annotated[int, Field(ge=1, le=100_000_000)] = 1
    """How many readout windows the run adds up. Each brings its dark noise."""

    @field_validator("name")
    @classmethod
    def _fit_for_a_column(cls, name: str) -> str:
        if not name or name != name.strip() or not name.isprintable() or name.lower() == "sensor":
            raise ValueError(
                f"{name!r:.40} cannot head a column of counts; give a name such as laser_405"
            )
        return name

    @model_validator(mode="after")
    def _pointing(self) -> Self:
        if self.source == "laser" and not np.linalg.norm(self.direction or 0) > 0:
            raise ValueError("a laser needs a direction that is not zero, such as [0, 0, -1]")
        has_beam = self.direction or "numerical_aperture" in self.model_fields_set
        if self.source != "laser" and has_beam:
            raise ValueError(
                "only a laser has a direction and a numerical_aperture; "
                'drop them, or set source = "laser"'
            )
        return self

    def lamp(self, frame: Frame) -> Flash | Laser:
        """The source in the tank's own frame, for `Detector.centred()`."""
        position_m = floats(frame.point_to_tank(self.position_m))
        light = floats(self.wavelength_nm), floats(self.photons)
        if self.source == "isotropic":
            return Flash(position_m, *light)
        direction = floats(frame.direction_to_tank(self.pointing()))
        return Laser(position_m, direction, *light, floats(self.numerical_aperture))

    def pointing(self) -> np.ndarray:
        """A laser's direction as a unit vector, and zero for a flash."""
        if not self.direction:
            return np.zeros(3)
        return np.divide(self.direction, np.linalg.norm(self.direction))

    def dark_pe(self, detector: Detector) -> np.ndarray:
        """The dark counts that each live sensor adds to this run, or one number for all."""
        rate_hz = np.atleast_1d(np.asarray(detector.sensors.dark_rates_hz(), float))
        opens_ns, closes_ns = detector.sensors.response.window_ns
        return self.flashes * rate_hz * (closes_ns - opens_ns) * 1e-9


class HitTimes(NamedTuple):
    """One entry for each timed photoelectron."""

    run: np.ndarray
    """Its place among the runs."""
    row: np.ndarray
    """The sensor's row in the detector."""
    time_ns: np.ndarray
    """Since the trigger of its flash. Each run's light may lead or lag that by any fixed time."""


def source_names(runs: Sequence[Run]) -> list[str]:
    """The name of each run's source.

    Runs from one place, pointing one way, share a source, which has the name of the first of them.
    """
    first: dict[Any, str] = {}
    places = [(run.position_m, tuple(run.pointing().round(9))) for run in runs]
    return [first.setdefault(place, run.name) for place, run in zip(places, runs, strict=True)]


def check_runs(detector: Detector, runs: Sequence[Run]) -> None:
    """Refuse runs that this detector cannot see."""
    if not runs:
        raise InputError("there are no runs; add a [[run]]")
    name, count = Counter(run.name for run in runs).most_common(1)[0]
    if count > 1:
        raise InputError(f"{count} runs are called {name!r}; give each a name of its own")
    efficiency = np.broadcast_to(detector.sensors.type.quantum_efficiency, WAVELENGTHS_NM.shape)
    for run in runs:
        detector.require_inside(run.position_m, f"the source of run {run.name!r}")
        if not spectrum_at(efficiency, run.wavelength_nm) > 0:
            seen_nm = WAVELENGTHS_NM[efficiency > 0]
            band = f"from {seen_nm[0]:g} to {seen_nm[-1]:g} nm" if len(seen_nm) else "nowhere"
            raise InputError(
                f"run {run.name!r}: the sensors have no sensitivity at {run.wavelength_nm:g} nm "
                f"(they respond {band}); "
                "correct wavelength_nm, or the detector's quantum_efficiency"
            )
