"""What a detector records of one event."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lumigrad.errors import InputError

_MOST_CHARGE_PE = 1e9


@dataclass(frozen=True, eq=False)
class Hits:
    """One entry per hit, in any order. A sensor may appear more than once."""

    sensor: np.ndarray
    """The user's sensor numbers, counted from 0."""
    charge_pe: np.ndarray
    time_ns: np.ndarray
    """In the user's clock, whose origin is arbitrary: hence double precision."""

    def __post_init__(self) -> None:
        for name, dtype in (
            ("sensor", np.int64),
            ("charge_pe", np.float64),
            ("time_ns", np.float64),
        ):
            object.__setattr__(self, name, np.asarray(getattr(self, name), dtype))
        if (
            self.sensor.ndim != 1
            or not self.sensor.shape == self.charge_pe.shape == self.time_ns.shape
        ):
            raise InputError(
                "hits need one sensor, one charge and one time each: "
                "give three flat arrays of one length"
            )

    def __len__(self) -> int:
        return len(self.sensor)


def is_sound(hits: Hits) -> np.ndarray:
    """Which hits have a time and a charge that a sensor could give."""
    return np.isfinite(hits.time_ns) & (hits.charge_pe > 0) & (hits.charge_pe < _MOST_CHARGE_PE)


class Pulses(NamedTuple):
    """Single photoelectrons or whole hits, by the rows of their sensors."""

    row: np.ndarray
    charge_pe: np.ndarray
    time_ns: np.ndarray

    def merged(self) -> "Pulses":
        """Each sensor once, in order, with its total charge and its earliest time."""
        rows, place = np.unique(self.row, return_inverse=True)
        charge_pe = np.bincount(place, self.charge_pe, len(rows)).astype(float)
        first_ns = np.full(len(rows), np.inf)
        np.minimum.at(first_ns, place, self.time_ns)
        return Pulses(rows, charge_pe, first_ns)
