"""The settings `layers` and `field` of [medium], in NumPy."""

from typing import Annotated, Any

import numpy as np
from pydantic import PlainValidator, model_validator

from lumigrad.detector.values import Section, numbers

MOST_LAYERS = 2000
MOST_NODES = 12
_MOST_FACTOR = 1e6

Grid = tuple[tuple[tuple[float, ...], ...], ...]


def _heights(given: Any) -> tuple[float, ...]:
    expected = f"expected from 2 to {MOST_LAYERS} heights in metres, each of them once"
    z_m = numbers(given, 1, expected)
    if not 2 <= len(z_m) <= MOST_LAYERS or np.diff(np.sort(z_m)).min() < 1e-3:
        raise ValueError(expected)
    return tuple(z_m.tolist())


def _factors(given: Any, dimensions: int, expected: str) -> np.ndarray:
    values = numbers(given, dimensions, expected)
    if not np.all((values > 0) & (values <= _MOST_FACTOR)):
        raise ValueError(f"every factor must be above 0, and at most {_MOST_FACTOR:g}")
    return values


def _per_layer(given: Any) -> tuple[float, ...]:
    return tuple(_factors(given, 1, "expected a list of factors").tolist())


def _grid(given: Any) -> Grid:
    expected = f"expected factors in lists by x, by y and by z, with up to {MOST_NODES} in each"
    values = _factors(given, 3, expected)
    if max(values.shape) > MOST_NODES:
        raise ValueError(expected)
    return tuple(tuple(map(tuple, plane)) for plane in values.tolist())


_PerLayer = Annotated[tuple[float, ...], PlainValidator(_per_layer)]


class LayerSettings(Section):
    """Factors on the rates. A layer reaches half way to the next `z_m` on either side."""

    z_m: Annotated[tuple[float, ...], PlainValidator(_heights)]
    absorption: _PerLayer | None = None
    scattering: _PerLayer | None = None
    pure_absorption: _PerLayer | None = None
    """With this, `absorption` applies only to what pure ice leaves unexplained."""

    @model_validator(mode="after")
    def _of_one_length(self) -> "LayerSettings":
        if {len(column) for _, column in self if column} != {len(self.z_m)}:
            raise ValueError("give one factor for each entry of z_m")
        return self

    def evenly_spaced(self) -> dict[str, Any]:
        """The fields of `Layers` in the user's frame. Uneven layers are cut into thinner ones."""
        z_m = np.sort(self.z_m)
        gaps_m = np.diff(z_m)
        is_even = np.ptp(gaps_m) < 1e-3 * gaps_m.min()
        count = len(z_m) if is_even else int(min(8 * np.ptp(z_m) / gaps_m.min() + 1, MOST_LAYERS))
        centres_m, thickness_m = np.linspace(z_m[0], z_m[-1], count, retstep=True)
        nearest = np.argsort(self.z_m)[np.searchsorted(z_m[:-1] + gaps_m / 2, centres_m)]
        given = {
            name: np.take(column, nearest) for name, column in self if column and name != "z_m"
        }
        neutral = dict.fromkeys(("absorption", "scattering"), np.ones(count))
        return neutral | given | {"bottom_m": z_m[0] - thickness_m / 2, "thickness_m": thickness_m}


class FieldSettings(Section):
    """Factors on the rates, on grids whose corners are those of the box about the tank."""

    absorption: Annotated[Grid, PlainValidator(_grid)] = (((1.0,),),)
    scattering: Annotated[Grid, PlainValidator(_grid)] = (((1.0,),),)
