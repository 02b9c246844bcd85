"""The user's choice, by name, of what is free, what is fixed and what has a prior."""

import re
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Annotated, Any, NamedTuple

import numpy as np
from pydantic import PlainValidator

from lumigrad.calibration.inputs.conditions import (
    DIRECTION,
    POSITION,
    main_axis,
    value_of,
)
from lumigrad.calibration.inputs.parameters import Parameter
from lumigrad.calibration.inputs.runs import Run, source_names
from lumigrad.detector.model import Detector
from lumigrad.detector.parameters import REFLECTION, SCATTERING, SPECTRA
from lumigrad.detector.settings import Section
from lumigrad.errors import InputError, InputWarning, unknown

CLOSED_FORM = ("efficiency", "time_offset_ns", "transit_spread_ns")
"""These are solved for outside the optimiser. They are free unless fixed, and take no prior."""
_USUALLY_FREE = ("rayleigh_m", "absorption_m", "quantum_efficiency", *REFLECTION)
_GROUPS = dict.fromkeys(POSITION, "position_m") | dict.fromkeys(DIRECTION, "direction")
_POINTING_UNIT = 0.05


class Prior(NamedTuple):
    value: float | None
    """By default, the starting value."""
    error: float
    relative: bool


def _prior(given: Any) -> Prior:
    if isinstance(given, Prior):
        return given
    is_table = isinstance(given, Mapping) and set(given) == {"value", "error"}
    value, error = (given["value"], given["error"]) if is_table else (None, given)
    percent = re.fullmatch(r"(\d+\.?\d*) ?%", error) if isinstance(error, str) else None
    error = float(percent[1]) / 100 if percent else error
    numbers = (error, 0 if value is None else value)
    if (
        not all(
            isinstance(x, Real) and not isinstance(x, bool) and abs(float(x)) < 1e30
            for x in numbers
        )
        or error < 1e-30
    ):
        raise ValueError(
            'expected a positive error such as 0.02 or "5%", or {value = ..., error = ...}'
        )
    return Prior(value, error, bool(percent))


class Freedom(Section):
    """The keys of `[fit]`.

    A name stands for all wavelengths and runs, unless narrowed as in `mie_m@405`.
    """

    free: tuple[str, ...] = ()
    fixed: tuple[str, ...] = ()
    prior: dict[str, Annotated[Prior, PlainValidator(_prior)]] = {}  # noqa: RUF012

    def choose(self, detector: Detector, runs: Sequence[Run]) -> list[Parameter]:
        """The free parameters. Where names overlap, the narrower one decides."""
        self.check(detector, runs)
        chosen = []
        for one in _candidates(detector, runs):
            names = _names(one, runs)
            said = next(
                (name for name in names if name in (*self.free, *self.fixed, *self.prior)), None
            )
            if said in self.fixed or (said is None and not _is_usually_free(one, detector)):
                continue
            if not one.can_move():
                cause = f"{one.label} cannot be fitted from a start of {one.start:g}"
                if said:
                    raise InputError(f"fit: {cause}; give it another value in the detector")
                warnings.warn(f"{cause}, and stays fixed", InputWarning, stacklevel=2)
            elif prior := next((self.prior[name] for name in names if name in self.prior), None):
                value = one.start if prior.value is None else prior.value
                if prior.relative and not value:
                    raise InputError(
                        f"fit.prior: a percentage of {one.label}, which is 0, is no width; give a number"
                    )
                chosen.append(
                    replace(one, prior=(value, prior.error * (abs(value) if prior.relative else 1)))
                )
            else:
                chosen.append(one)
        return chosen

    def check(self, detector: Detector, runs: Sequence[Run]) -> None:
        """Refuse a name that means nothing for these runs, or that is both free and fixed."""
        known = dict.fromkeys(
            [
                *(name for one in _candidates(detector, runs) for name in _names(one, runs)),
                *CLOSED_FORM,
            ]
        )
        for key, names in (("free", self.free), ("fixed", self.fixed), ("prior", self.prior)):
            for name in names:
                if name not in known:
                    family = [
                        other for other in known if other.startswith(f"{name.partition('@')[0]}@")
                    ]
                    raise unknown(
                        "parameter",
                        name,
                        family or [k for k in known if "@" not in k],
                        f"fit.{key}",
                    )
                if key != "fixed" and name in self.fixed:
                    raise InputError(
                        f"fit: {name} is under both {key} and fixed; keep it under one"
                    )
                if key == "prior" and name in CLOSED_FORM:
                    raise InputError(f"fit.prior: {name} takes no prior; leave it free, or fix it")


def _is_usually_free(one: Parameter, detector: Detector) -> bool:
    return one.quantity in _USUALLY_FREE and (
        detector.geometry.shape.walled or not one.quantity.startswith("wall")
    )


def _names(one: Parameter, runs: Sequence[Run]) -> list[str]:
    """All that a parameter answers to, narrowest first.

    A source answers to the name of any of its runs.
    """
    families = list(dict.fromkeys([one.quantity, _GROUPS.get(one.quantity, one.quantity)]))
    narrow = (
        [f"{family}@{runs[run].name}" for family in families for run in one.runs]
        if one.source
        else [one.label]
    )
    return [*narrow, *families]


def _candidates(detector: Detector, runs: Sequence[Run]) -> Iterator[Parameter]:
    for quantity in SPECTRA:
        for nm in sorted({run.wavelength_nm for run in runs}):
            lit = tuple(place for place, run in enumerate(runs) if run.wavelength_nm == nm)
            yield Parameter(quantity, lit, value_of(detector, quantity, nm), wavelength_nm=nm)
    for quantity in SCATTERING | REFLECTION:
        yield Parameter(quantity, tuple(range(len(runs))), value_of(detector, quantity, None))
    sources = np.array(source_names(runs))
    for place, run in enumerate(runs):
        yield Parameter("photons", (place,), run.photons, source=run.name)
        shared = tuple(np.flatnonzero(sources == run.name).tolist())
        for axis in range(3 if shared else 0):
            spacing_m = float(detector.geometry.spacing_m)
            yield Parameter(
                POSITION[axis], shared, run.position_m[axis], source=run.name, unit=spacing_m
            )
        for axis in range(3 if shared and run.source == "laser" else 0):
            if axis != main_axis(run):
                yield Parameter(
                    DIRECTION[axis],
                    shared,
                    float(run.pointing()[axis]),
                    source=run.name,
                    unit=_POINTING_UNIT,
                )
