"""Source runs: what was fired, from where and how brightly, and the hit times that were recorded."""

from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from typing import Annotated, Any, Literal, NamedTuple, Self

import numpy as np
from pydantic import BeforeValidator, Field, field_validator, model_validator

from lumigrad.detector.model import Detector
from lumigrad.detector.settings import Amount, Number, Section, Triple
from lumigrad.emission.lamps import Flash, Laser
from lumigrad.errors import InputError
from lumigrad.geometry.frame import Frame
from lumigrad.optics.spectrum import WAVELENGTHS_NM, floats, spectrum_at

Map = Callable[[Callable[[Any], Any], Iterable[Any]], Iterable[Any]]
"""Anything that works like `map`, such as the one of a thread pool."""
Progress = Callable[[int, int], None]


class Run(Section):
    """One source at one wavelength, in the user's frame. The fields are the keys of a `[[run]]`."""

    name: str
    source: Literal["laser", "isotropic"]
    position_m: Annotated[
        Triple, BeforeValidator(lambda given: given.tolist() if hasattr(given, "tolist") else given)
    ]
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
        if self.source != "laser" and (
            self.direction or "numerical_aperture" in self.model_fields_set
        ):
            raise ValueError(
                'only a laser has a direction and a numerical_aperture; drop them, or set source = "laser"'
            )
        return self

    def lamp(self, frame: Frame) -> Flash | Laser:
        """The source in the tank's own frame, for `Detector.centred()`."""
        position_m = floats(frame.point_to_tank(self.position_m))
        light = floats(self.wavelength_nm), floats(self.photons)
        if self.source == "isotropic":
            return Flash(position_m, *light)
        return Laser(
            position_m,
            floats(frame.direction_to_tank(self.pointing())),
            *light,
            floats(self.numerical_aperture),
        )

    def pointing(self) -> np.ndarray:
        """A laser's direction as a unit vector."""
        return (
            np.divide(self.direction, np.linalg.norm(self.direction))
            if self.direction
            else np.zeros(3)
        )

    def dark_pe(self, detector: Detector) -> float:
        """The dark counts that one live sensor adds to this run."""
        opens_ns, closes_ns = detector.sensors.window_ns
        return self.flashes * float(detector.sensors.dark_rate_hz) * (closes_ns - opens_ns) * 1e-9


class HitTimes(NamedTuple):
    """One entry for each timed photoelectron."""

    run: np.ndarray
    """Its place among the runs."""
    row: np.ndarray
    """The sensor's row in the detector."""
    time_ns: np.ndarray
    """Since the trigger of its flash, which may lead or lag the light by any fixed time in each
    run.
    """


def source_names(runs: Sequence[Run]) -> list[str]:
    """Runs from one place, pointing one way, share a source.

    It goes by the name of the first of them.
    """
    first: dict[Any, str] = {}
    return [
        first.setdefault((run.position_m, tuple(run.pointing().round(9))), run.name) for run in runs
    ]


def check_runs(detector: Detector, runs: Sequence[Run]) -> None:
    """Refuse runs that this detector cannot see."""
    if not runs:
        raise InputError("there are no runs; add a [[run]]")
    name, count = Counter(run.name for run in runs).most_common(1)[0]
    if count > 1:
        raise InputError(f"{count} runs are called {name!r}; give each a name of its own")
    sensitive_nm = WAVELENGTHS_NM[
        np.broadcast_to(np.asarray(detector.sensors.quantum_efficiency) > 0, WAVELENGTHS_NM.shape)
    ]
    for run in runs:
        detector.require_inside(run.position_m, f"the source of run {run.name!r}")
        if not spectrum_at(detector.sensors.quantum_efficiency, run.wavelength_nm) > 0:
            band = (
                f"from {sensitive_nm[0]:g} to {sensitive_nm[-1]:g} nm"
                if len(sensitive_nm)
                else "nowhere"
            )
            raise InputError(
                f"run {run.name!r}: the sensors have no sensitivity at {run.wavelength_nm:g} nm (they respond {band}); "
                "correct wavelength_nm, or the detector's quantum_efficiency"
            )
