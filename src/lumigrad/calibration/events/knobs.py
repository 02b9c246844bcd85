"""What events can fit, and the differentiable way from the optimiser's point to the detector."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import groupby
from typing import Any

import jax.numpy as jnp
import numpy as np
from scipy.stats import gamma

from lumigrad.calibration.inputs.conditions import value_of
from lumigrad.calibration.inputs.freedom import USUALLY_FREE, Freedom, Menu
from lumigrad.calibration.inputs.parameters import FreeParameter, Parameters
from lumigrad.calibration.inputs.runs import Run
from lumigrad.detector.model import Detector
from lumigrad.detector.parameters import (
    CURVES,
    MAPS,
    PARAMETERS,
    REFLECTION,
    RESPONSE,
    SCALES,
    SCATTERING,
    SPECTRA,
    TINTS,
    Logarithm,
    Parameter,
)
from lumigrad.detector.tube_settings import PER_SENSOR
from lumigrad.errors import InputError
from lumigrad.optics.spectrum import WAVELENGTHS_NM
from lumigrad.sensors.curves import ChargeCurve

GAIN, PHOTONS = "mean_gain", "photons"
"""These two are no field of a detector: they multiply every charge, or the light of one run."""
_DARK_RATE = {"dark_rate_hz": replace(PARAMETERS["dark_rate_hz"], transform=Logarithm())}
"""Flashes measure it to a share of its size, be that a hundred hertz or a hundred thousand."""
_KNOTS_PE = np.array([0.5, 1, 2, 4, 8, 16, 40, 100])
_SPECTRUM_KNOTS_PE = np.array([0, 0.15, 0.3, 0.5, 0.7, 0.9, 1.1, 1.35, 1.6, 2, 2.5, 3.5, 6, 12])
_NEUTRAL: Mapping[str, Any] = {
    "acceptance_map": np.ones((3, 6)),
    "delay_map_ns": np.zeros((2, 4)),
    "wall_reflectivity_by_angle": np.ones(6),
    "sensor_reflectivity_by_angle": np.ones(6),
    "wall_reflectivity_by_wavelength": np.ones(len(WAVELENGTHS_NM)),
    "sensor_reflectivity_by_wavelength": np.ones(len(WAVELENGTHS_NM)),
}
"""Where a map starts if the detector has none."""


def menu(detector: Detector, runs: Sequence[Run]) -> Menu:
    """All that these flashes could fit. With none, it is what tracks alone could."""
    complete = _completed(detector, [*MAPS, *TINTS, *CURVES])
    usual = [*USUALLY_FREE, "transit_spread_ns"] if runs else ["light_scale", "absorption_scale"]
    if not float(detector.sensors.response.transit_spread_ns):
        usual = [name for name in usual if name != "transit_spread_ns"]
    if not detector.geometry.shape.walled:  # An open array is traced without its reflections.
        usual = [name for name in usual if name not in REFLECTION]
    return Menu(list(_candidates(complete, runs)), usual, tuple(PER_SENSOR) if runs else ())


def _candidates(detector: Detector, runs: Sequence[Run]) -> Iterator[FreeParameter]:
    wavelengths_nm = sorted({run.wavelength_nm for run in runs})
    for name, row in (SPECTRA | TINTS).items():
        for nm in wavelengths_nm:
            yield FreeParameter(name, (), value_of(detector, name, nm), row.transform, nm)
    for place, run in enumerate(runs):
        yield FreeParameter(PHOTONS, (place,), run.photons, Logarithm(), source=run.name)
    if runs:
        yield FreeParameter(GAIN, (), 1.0, Logarithm())
    rows = (
        SCALES | SCATTERING | REFLECTION | MAPS | (RESPONSE | _DARK_RATE | CURVES if runs else {})
    )
    for tube in range(len(detector.sensors.tubes)):
        for name, row in rows.items():
            start = row.of_type(tube).value_in(detector) if row.applies_to(tube) else None
            for entry in () if start is None else np.ndindex(np.shape(start)):
                value = float(np.asarray(start)[entry])
                yield FreeParameter(name, (), value, row.transform, tube=tube, entry=entry)


def _completed(detector: Detector, names: Sequence[str]) -> Detector:
    """The detector with a start for each of these maps and curves that it lacks."""
    for number, tube in enumerate(detector.sensors.tubes):
        spread = max(float(tube.response.charge_spread), 0.3)
        density = gamma.pdf(_SPECTRUM_KNOTS_PE + 0.01, spread**-2, scale=spread**2)
        starts = {
            **{name: jnp.asarray(grid, float) for name, grid in _NEUTRAL.items()},
            "charge_spectrum": ChargeCurve(
                _SPECTRUM_KNOTS_PE, density + 0.1 * gamma.pdf(_SPECTRUM_KNOTS_PE, 1)
            ),
            "jitter_ns": ChargeCurve(_KNOTS_PE, np.full(len(_KNOTS_PE), 0.5)),
            "walk_curve_ns": ChargeCurve(_KNOTS_PE, np.zeros(len(_KNOTS_PE))),
        }
        for name in starts.keys() & names:
            if PARAMETERS[name].applies_to(number):
                detector = PARAMETERS[name].of_type(number).started(detector, starts[name])
    return detector


@dataclass(frozen=True)
class Wiring:
    """Which coordinate moves what. It holds no values, so one compiled program serves a fit."""

    free: tuple[tuple[str, int, float | None, tuple[int, ...]], ...]
    """The quantity, type, wavelength and entry of each coordinate."""
    wavelengths_nm: tuple[float, ...]

    def detector_at(self, start: Detector, point: Any) -> Detector:
        """It is differentiable in the point."""
        detector = start
        for (name, tube), members in groupby(enumerate(self.free), lambda pair: pair[1][:2]):
            if name in (GAIN, PHOTONS):
                continue
            row = (PARAMETERS | _DARK_RATE)[name].of_type(tube)
            value = row.value_in(detector)
            coordinates = self._spread(row, np.shape(value), dict(members), point)
            if row.name in SPECTRA | TINTS:
                sign = -1 if row.inverse else 1
                detector = row.with_leaf(
                    detector, row.leaf_of(detector) * jnp.exp(sign * coordinates)
                )
            else:
                detector = row.with_value(detector, row.transform.value(value, coordinates))
        return detector

    def _spread(self, row: Parameter, shape: tuple[int, ...], members: dict, point: Any) -> Any:
        """One quantity's coordinates in the shape of its value. A spectrum's are interpolated."""
        is_spectrum = row.name in SPECTRA | TINTS
        coordinates = jnp.zeros(len(self.wavelengths_nm) if is_spectrum else shape)
        for place, (_, _, nm, entry) in members.items():
            index = self.wavelengths_nm.index(nm) if is_spectrum else entry
            coordinates = coordinates.at[index].set(point[place])
        if not is_spectrum:
            return coordinates
        return jnp.interp(WAVELENGTHS_NM, np.array(self.wavelengths_nm), coordinates)


class Knobs(Parameters):
    """The free parameters of a calibration from events."""

    @staticmethod
    def of(detector: Detector, runs: Sequence[Run], freedom: Freedom) -> "Knobs":
        implied = {"gain_scale": GAIN, "dark_scale": "dark_rate_hz"}
        means = [implied[name] for name in freedom.free if name in implied]
        means = [name for name in means if name not in freedom.fixed]
        offered = menu(detector, runs)
        free = freedom.choose(detector, runs, offered._replace(usual=[*offered.usual, *means]))
        names = {one.quantity for one in free}
        for name in {*freedom.free} & {"charge_spectrum", "threshold_curve"}:
            if not detector.sensors.charge_spread and detector.sensors.charge_spectrum is None:
                raise InputError(f"fit: ideal tubes have no {name}; give them a charge_spread")
        start = _completed(detector, list(names))
        return Knobs(start, runs, [one for one in free if not _is_reference(one, start, names)])

    @cached_property
    def wiring(self) -> Wiring:
        free = tuple((one.quantity, one.tube, one.wavelength_nm, one.entry) for one in self.free)
        return Wiring(free, tuple(self.wavelengths_nm()))

    def detector_at(self, point: np.ndarray) -> Detector:
        return self.wiring.detector_at(self.detector, jnp.asarray(point, float))

    def runs_at(self, point: np.ndarray) -> list[Run]:
        runs = list(self.runs)
        for one, value in zip(self.free, self.values(point), strict=True):
            if one.quantity == PHOTONS:
                runs[one.runs[0]] = runs[one.runs[0]].model_copy(update={"photons": float(value)})
        return runs

    def places(self, *names: str) -> list[int]:
        return [place for place, one in enumerate(self.free) if one.quantity in names]

    def of_light(self, wavelength_nm: float | None = None) -> list[int]:
        """The places of those that rays depend on, at one wavelength or at any."""
        places = self.places(*SPECTRA, *TINTS, *SCALES, *SCATTERING, *REFLECTION, *MAPS)
        if wavelength_nm is None:
            return places
        return [
            place for place in places if self.free[place].wavelength_nm in (None, wavelength_nm)
        ]


def _is_reference(one: FreeParameter, detector: Detector, names: set[str]) -> bool:
    """Whether a number stays as it is, since others that are free would only make up for it."""
    if f"{one.quantity}_by_wavelength" in names and one.tube == 0:
        return True
    if one.quantity == "charge_spread":
        return (
            "charge_spectrum" in names
            or detector.sensors.tubes[one.tube].response.charge_spectrum is not None
        )
    if not one.entry:
        return False
    shape = np.shape(PARAMETERS[one.quantity].of_type(one.tube).value_in(detector))
    is_head_on = one.entry == tuple(size - 1 for size in shape)
    if one.quantity == "acceptance_map":
        return is_head_on and bool(names & {"quantum_efficiency", "light_scale"})
    if one.quantity == "delay_map_ns":
        return is_head_on and one.tube == 0
    return one.quantity == "walk_curve_ns" and one.entry == (0,)
