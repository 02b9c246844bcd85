"""Settings that depend on wavelength, each given as a number, a table or a named model."""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any, TypeAlias

import numpy as np

from lumigrad.errors import unknown
from lumigrad.optics import media, wcsim
from lumigrad.sensors.tubes import EFFICIENCIES

_WHOLE_RANGE_NM = np.arange(200.0, 801.0)
"""The wavelengths of a detector's spectra. They are stated again here so as not to import JAX."""


@dataclass(frozen=True)
class Table:
    """Values at ascending wavelengths, or factors on another spectrum."""

    wavelength_nm: tuple[float, ...]
    value: tuple[float, ...]
    on: "Spectral | None" = None
    """The spectrum that the values multiply, if they are factors."""


Spectral: TypeAlias = float | str | Table


@dataclass(frozen=True)
class Quantity:
    """One kind of spectrum: what is allowed, and how it is put on a grid."""

    models: Mapping[str, media.Curve]
    low: float
    high: float
    is_length: bool = False
    """A length is given in metres, and evaluates to its inverse: a rate, which may be zero."""
    dark_outside: bool = False
    """Whether a table is zero beyond its ends, rather than constant."""

    def parse(self, given: Any) -> Spectral:
        """Check what a user wrote.

        A table of factors must have been given its base, by `scaled`.
        """
        if isinstance(given, Table):
            if given.on is not None and not self.is_length:
                values = self.evaluate(given)
                self._allowed(values.min())
                self._allowed(values.max())
            return given
        if isinstance(given, str):
            if given not in self.models:
                raise unknown("model", given, self.models)
            return given
        if isinstance(given, Mapping):
            wavelength_nm, value = _columns(given, "value")
            return Table(wavelength_nm, tuple(map(self._allowed, value)))
        if isinstance(given, bool) or not isinstance(given, Real):
            raise ValueError(
                "expected a number, a model's name, "
                "or a table {wavelength_nm = [...], value = [...]}"
            )
        return self._allowed(float(given))

    def evaluate(self, spectrum: Spectral, nm: np.ndarray = _WHOLE_RANGE_NM) -> np.ndarray:
        """The values at the wavelengths `nm`. Those of a length are rates per metre."""
        if isinstance(spectrum, str):
            return self.models[spectrum](nm)
        if not isinstance(spectrum, Table):
            return np.full(nm.shape, 1 / spectrum if self.is_length else spectrum)
        knots_nm = np.array(spectrum.wavelength_nm)
        values = 1 / np.array(spectrum.value) if self.is_length else np.array(spectrum.value)
        curve = _smooth(knots_nm, values, nm, logarithmic=self.is_length)
        if spectrum.on is not None:
            return curve * self.evaluate(spectrum.on, nm)
        outside = (nm < knots_nm[0]) | (nm > knots_nm[-1])
        return np.where(outside & self.dark_outside, 0.0, curve)

    def peak(self, spectrum: Spectral) -> float:
        return float(self.evaluate(spectrum).max())

    def _allowed(self, value: float) -> float:
        if not self.low <= value <= self.high:
            raise ValueError(
                f"found {value:g}, expected a value from {self.low:g} to {self.high:g}"
            )
        return value


def scaled(base: Spectral | None, given: Mapping[str, Any]) -> Table:
    """`base` times `{factor = 0.8}`, or times `{wavelength_nm = [...], factor = [...]}`."""
    if base is None:
        raise ValueError(
            "it follows from index, so there is nothing to scale; give values, not factors"
        )
    if set(given) == {"factor"} and isinstance(given["factor"], Real):
        given = {"wavelength_nm": [400.0], "factor": [given["factor"]]}
    wavelength_nm, factors = _columns(given, "factor")
    if not all(1e-9 <= factor <= 1e9 for factor in factors):
        raise ValueError("every factor must be positive and finite")
    return Table(wavelength_nm, factors, on=base)


def _columns(given: Mapping[str, Any], name: str) -> tuple[tuple[float, ...], tuple[float, ...]]:
    """The wavelengths in ascending order, and the column `name` beside them."""
    if set(given) != {"wavelength_nm", name}:
        raise ValueError(
            f"a table has the keys wavelength_nm and value (or factor); "
            f"found {', '.join(given) or 'none'}"
        )
    try:
        nm, values = (np.asarray(given[key], float) for key in ("wavelength_nm", name))
    except (TypeError, ValueError, OverflowError):
        raise ValueError(f"wavelength_nm and {name} must be lists of numbers") from None
    if nm.ndim != 1 or nm.shape != values.shape or not len(nm):
        raise ValueError(
            f"wavelength_nm and {name} must be lists of one length; "
            f"found {nm.size} and {values.size}"
        )
    order = np.argsort(nm)
    nm, values = nm[order], values[order]
    if not (0 < nm[0] <= 800 and 200 <= nm[-1] < 1e6):
        raise ValueError(
            f"wavelengths run from {nm[0]:g} to {nm[-1]:g}; "
            "give them in nanometres, within 200 to 800"
        )
    if (repeats := np.diff(nm) < 1e-6).any():
        raise ValueError(
            f"wavelength {nm[1:][repeats][0]:g} nm appears twice; keep one value for it"
        )
    return tuple(nm.tolist()), tuple(values.tolist())


def _smooth(
    knots_nm: np.ndarray, values: np.ndarray, nm: np.ndarray, logarithmic: bool
) -> np.ndarray:
    """A cubic through the knots that never overshoots, constant beyond them.

    If it is `logarithmic`, it is drawn in the logarithms of both axes, which keeps power laws.
    """
    from scipy.interpolate import PchipInterpolator

    nm = np.clip(nm, knots_nm[0], knots_nm[-1])
    if len(knots_nm) == 1 or np.isin(nm, knots_nm).all():
        return np.interp(nm, knots_nm, values)
    if logarithmic and values.min() > 0:
        return np.exp(PchipInterpolator(np.log(knots_nm), np.log(values))(np.log(nm)))
    return np.maximum(PchipInterpolator(knots_nm, values)(nm), 0.0)


def _of_media(field: str) -> dict[str, media.Curve]:
    """One curve of each named medium, under the medium's name."""
    return {name: getattr(material, field) for name, material in media.MEDIA.items()}


def _group_index_of(material: media.Material) -> media.Curve:
    return material.group_index or (lambda nm: media.group_index(nm, material.index(nm)))


RAYLEIGH = Quantity(_of_media("rayleigh_per_m"), 1e-6, np.inf, is_length=True)
MIE = Quantity(_of_media("mie_per_m"), 1e-6, np.inf, is_length=True)
ABSORPTION = Quantity(_of_media("absorption_per_m"), 1e-6, np.inf, is_length=True)
INDEX = Quantity(_of_media("index") | {"photonsim": media.photonsim_index}, 1.0, 10.0)
GROUP_INDEX = Quantity(
    {name: _group_index_of(material) for name, material in media.MEDIA.items()}, 1.0, 10.0
)
EFFICIENCY = Quantity(EFFICIENCIES, 0.0, 1.0, dark_outside=True)
FACTOR = Quantity({"black-sheet": wcsim.black_sheet}, 0.0, 100.0)
EMISSION = Quantity(
    {"wbls": media.wbls_emission, "lab": media.lab_emission}, 0.0, 1e30, dark_outside=True
)
REEMISSION = Quantity({"lab": media.lab_reemission}, 0.0, 1.0)
