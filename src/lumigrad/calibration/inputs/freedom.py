"""The user's choice, by name, of what is free, what is fixed and what has a prior."""

import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Annotated, Any, NamedTuple

import numpy as np
from pydantic import PlainValidator

from lumigrad.calibration.inputs.bodies import KINDS, Bodies, parts_of
from lumigrad.calibration.inputs.conditions import DIRECTION, POSITION, main_axis, value_of
from lumigrad.calibration.inputs.parameters import FreeParameter
from lumigrad.calibration.inputs.runs import Run, source_names
from lumigrad.detector.model import Detector
from lumigrad.detector.parameters import (
    INNER,
    PARAMETERS,
    REFLECTION,
    SCATTERING,
    SPECTRA,
    VARIATION,
    Linear,
    Logarithm,
)
from lumigrad.detector.values import Section
from lumigrad.errors import InputError, unknown, warn
from lumigrad.optics.spectrum import floats
from lumigrad.optics.variation import Field

_CLOSED_FORM = ("efficiency", "time_offset_ns", "transit_spread_ns")
USUALLY_FREE = ("rayleigh_m", "absorption_m", "quantum_efficiency", *REFLECTION)
USUALLY_FREE += ("inner_rayleigh_m", "inner_absorption_m")
FIELDS = ("absorption_field", "scattering_field")
_USUAL_GRID = (4, 4, 4)
_VECTOR_OF = dict.fromkeys(POSITION, "position_m") | dict.fromkeys(DIRECTION, "direction")
_TURN = Linear(0.05)
"""The transform of a component of a laser's direction."""
_SHIFT_PRIOR = 1 / 3
"""The width of the prior on a body's shift unless the user gives one, in the solids' spacing."""


class Menu(NamedTuple):
    """What some kind of data can fit."""

    candidates: list[FreeParameter]
    usual: Sequence[str]
    """The quantities that are free unless they are fixed."""
    apart: Sequence[str]
    """Those that are solved for outside the optimiser, and take no prior."""

    @staticmethod
    def of_counts(detector: Detector, runs: Sequence[Run]) -> "Menu":
        return Menu(
            list(_candidates(with_grids(detector, FIELDS), runs)), USUALLY_FREE, _CLOSED_FORM
        )


class Prior(NamedTuple):
    value: float | None
    """By default, the starting value."""
    error: float
    relative: bool

    def gaussian(self, one: FreeParameter) -> tuple[float, float]:
        """The mean and the width of this prior on a parameter."""
        mean = one.start if self.value is None else self.value
        if self.relative and not mean:
            raise InputError(
                f"fit.prior: a percentage of {one.label}, which is 0, is no width; give a number"
            )
        return mean, self.error * (abs(mean) if self.relative else 1)


def _is_number(given: Any) -> bool:
    return isinstance(given, Real) and not isinstance(given, bool) and abs(float(given)) < 1e30


def _prior(given: Any) -> Prior:
    if isinstance(given, Prior):
        return given
    is_table = isinstance(given, Mapping) and set(given) == {"value", "error"}
    value = given["value"] if is_table else None
    error = given["error"] if is_table else given
    percent = re.fullmatch(r"(\d+\.?\d*) ?%", error) if isinstance(error, str) else None
    error = float(percent[1]) / 100 if percent else error
    if not (_is_number(error) and error >= 1e-30 and (value is None or _is_number(value))):
        raise ValueError(
            'expected a positive error such as 0.02 or "5%", or {value = ..., error = ...}'
        )
    return Prior(value, error, relative=bool(percent))


class Freedom(Section):
    """The keys of `[fit]`.

    A name stands for all wavelengths and runs, unless narrowed as in `mie_m@405`. The names
    `sensor_position_m`, `module_position_m` and `string_position_m` narrow to an axis or to one
    body, as in `string_z_m@3`.
    """

    free: tuple[str, ...] = ()
    fixed: tuple[str, ...] = ()
    prior: dict[str, Annotated[Prior, PlainValidator(_prior)]] = {}  # noqa: RUF012

    def choose(
        self, detector: Detector, runs: Sequence[Run], menu: Menu | None = None
    ) -> list[FreeParameter]:
        """The free parameters, by default for counts. Of two names, the narrower one decides."""
        menu = menu or Menu.of_counts(detector, runs)
        self.check(detector, runs, menu)
        mentioned = {*self.free, *self.fixed, *self.prior}
        chosen = []
        for one in menu.candidates:
            said = [name for name in _names(one, runs) if name in mentioned]
            is_free = said[0] not in self.fixed if said else _is_usually_free(one, menu, detector)
            if is_free and one.can_move():
                priors = (self.prior[name].gaussian(one) for name in said if name in self.prior)
                chosen.append(replace(one, prior=next(priors, None)))
            elif is_free and not one.entry:
                cause = f"{one.label} cannot be fitted from a start of {one.start:g}"
                if said:
                    raise InputError(f"fit: {cause}; give it another value in the detector")
                warn(f"{cause}, and stays fixed")
        return chosen

    def check(self, detector: Detector, runs: Sequence[Run], menu: Menu | None = None) -> None:
        """Refuse a name that means nothing for these runs, or that is both free and fixed."""
        menu = menu or Menu.of_counts(detector, runs)
        fitted = [name for one in menu.candidates for name in _names(one, runs)]
        known = dict.fromkeys([*fitted, *menu.apart, *(f"{kind}_position_m" for kind in KINDS)])
        for key, names in (("free", self.free), ("fixed", self.fixed), ("prior", self.prior)):
            for name in names:
                if name not in known and not parts_of(name):
                    stem = name.partition("@")[0]
                    narrowed = [other for other in known if other.startswith(f"{stem}@")]
                    plain = [other for other in known if not {"@", "["} & set(other)]
                    raise unknown("parameter", name, narrowed or plain, f"fit.{key}")
                if key != "fixed" and name in self.fixed:
                    raise InputError(
                        f"fit: {name} is under both {key} and fixed; keep it under one"
                    )
                if key == "prior" and name in menu.apart:
                    raise InputError(f"fit.prior: {name} takes no prior; leave it free, or fix it")
        if self.frees_positions:
            self.movable(detector)

    @property
    def frees_positions(self) -> bool:
        """Whether sensors, modules or strings may move."""
        return any(map(parts_of, (*self.free, *self.prior)))

    def movable(self, detector: Detector) -> tuple[Bodies, np.ndarray]:
        """Those bodies, and the (bodies, 3) widths of their shifts' priors, 0 for a fixed one."""
        names = [name for name in (*self.free, *self.fixed, *self.prior) if parts_of(name)]
        kind, *others = sorted({parts_of(name)[0] for name in names})
        if others:
            raise InputError(
                f"fit: it names the positions of {kind}s and of {others[0]}s; "
                "fit the larger bodies first, and then the smaller in that detector"
            )
        for name in (*self.free, *self.prior):
            if name.partition("@")[0] in ("position_m", *POSITION):
                raise InputError(
                    f"fit: the sources fix the frame in which the {kind}s are placed, so {name} "
                    "cannot be free as well; leave it out"
                )
        bodies = Bodies.of(detector, kind)
        is_free = np.zeros((len(bodies.numbers), 3), bool)
        width_m = np.full(is_free.shape, _SHIFT_PRIOR * bodies.spacing_m)
        for name in sorted(names, key=lambda name: ("@" in name, "position" not in name)):
            is_free[bodies.named(name)] = name not in self.fixed
            if prior := self.prior.get(name):
                if prior.relative or prior.value is not None:
                    raise InputError(f"fit.prior: give {name} a width in metres, such as 0.5")
                width_m[bodies.named(name)] = prior.error
        if not is_free.any():
            raise InputError(f"fit: every {kind} that is free is also fixed; leave one name out")
        return bodies, width_m * is_free


def with_grids(detector: Detector, names: Collection[str]) -> Detector:
    """The detector with a neutral grid for each of these `FIELDS` that it does not have."""
    wanted, medium = [name for name in FIELDS if name in names], detector.medium
    if not wanted or medium.layers or medium.has_own_depth or detector.inner:
        return detector
    uniform = floats(np.ones((1, 1, 1)))
    field = medium.field or Field(floats(detector.geometry.shape.half_size_m()), uniform, uniform)
    detector = replace(detector, medium=replace(medium, field=field))
    for row in map(VARIATION.__getitem__, wanted):
        if (grid := row.leaf_of(detector)).size == 1:
            detector = row.with_leaf(detector, np.full(_USUAL_GRID, grid.item()))
    return detector


def _is_usually_free(one: FreeParameter, menu: Menu, detector: Detector) -> bool:
    if one.tube:
        return one.quantity == "light_scale" or (
            one.quantity == "dark_rate_hz" and "dark_rate_hz" in menu.usual
        )
    exists = detector.geometry.shape.walled or not one.quantity.startswith("wall")
    exists &= not (detector.geometry.is_telescope and one.quantity in REFLECTION)
    return exists and one.quantity in menu.usual


def _names(one: FreeParameter, runs: Sequence[Run]) -> list[str]:
    """All the names that a parameter answers to, narrowest first.

    A source answers to the name of any of its runs.
    """
    stems = dict.fromkeys([one.quantity, _VECTOR_OF.get(one.quantity, one.quantity)])
    by_run = [f"{stem}@{runs[place].name}" for stem in stems for place in one.runs]
    is_of_sensors = one.quantity in PARAMETERS and PARAMETERS[one.quantity].applies_to(1)
    of_type = [f"{one.quantity}@type_{one.tube + 1}"] * (is_of_sensors and not one.wavelength_nm)
    return [*by_run, *stems] if one.source else [one.label, *of_type, *stems]


def _candidates(detector: Detector, runs: Sequence[Run]) -> Iterator[FreeParameter]:
    """All that these runs could fit: the detector's spectra, its other optics, and the sources."""
    of_inner = {name: row for name, row in INNER.items() if row.leaf_of(detector) is not None}
    for name, row in (SPECTRA | of_inner).items():
        for nm in sorted({run.wavelength_nm for run in runs}):
            lit = tuple(place for place, run in enumerate(runs) if run.wavelength_nm == nm)
            yield FreeParameter(name, lit, value_of(detector, name, nm), row.transform, nm)
    every_run = tuple(range(len(runs)))
    for name, row in (SCATTERING | REFLECTION).items():
        yield FreeParameter(name, every_run, value_of(detector, name, None), row.transform)
    for name, row in VARIATION.items():
        factors = row.leaf_of(detector)
        for entry, factor in () if factors is None else np.ndenumerate(np.asarray(factors)):
            yield FreeParameter(name, every_run, float(factor), row.transform, entry=entry)

    sources = np.array(source_names(runs))
    shift = Linear(float(detector.geometry.spacing_m))
    for place, run in enumerate(runs):
        yield FreeParameter("photons", (place,), run.photons, Logarithm(), source=run.name)
        sharing = tuple(np.flatnonzero(sources == run.name).tolist())
        if not sharing:
            continue
        for name, start_m in zip(POSITION, run.position_m, strict=True):
            yield FreeParameter(name, sharing, start_m, shift, source=run.name)
        for axis, start in enumerate(run.pointing().tolist()):
            if run.source == "laser" and axis != main_axis(run):
                yield FreeParameter(DIRECTION[axis], sharing, start, _TURN, source=run.name)
