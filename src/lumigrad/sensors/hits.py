"""What a detector records of one event."""

from collections.abc import Iterable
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
    outer_time_ns: np.ndarray | None = None
    """The times of the hits in an outer detector, if there is one. Fits only count them."""

    def __post_init__(self) -> None:
        for name, dtype in (
            ("sensor", np.int64),
            ("charge_pe", np.float64),
            ("time_ns", np.float64),
        ):
            object.__setattr__(self, name, np.asarray(getattr(self, name), dtype))
        if self.outer_time_ns is not None:
            object.__setattr__(self, "outer_time_ns", np.ravel(self.outer_time_ns).astype(float))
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


NOISE = -1
"""In place of the particle that made a hit."""


class Pulses(NamedTuple):
    """Single photoelectrons or whole hits, by the rows of their sensors."""

    row: np.ndarray
    charge_pe: np.ndarray
    time_ns: np.ndarray
    made_by: np.ndarray
    """The place of a particle among those of its event, or `NOISE`."""

    @staticmethod
    def of(row: np.ndarray, charge_pe: np.ndarray, time_ns: np.ndarray) -> "Pulses":
        """For hits of which nobody knows what made them."""
        return Pulses(row, charge_pe, time_ns, np.full(len(row), NOISE))

    @staticmethod
    def ideal(row: np.ndarray, time_ns: np.ndarray, made_by: int = 0) -> "Pulses":
        """Photoelectrons as the cathode makes them, before a tube gives each its own charge."""
        return Pulses(row, np.ones(len(row)), time_ns, np.full(len(row), made_by))

    @staticmethod
    def joined(parts: Iterable["Pulses"]) -> "Pulses":
        return Pulses(*map(np.concatenate, zip(*parts, strict=True)))

    def at(self, chosen: np.ndarray | slice) -> "Pulses":
        return Pulses(*(column[chosen] for column in self))

    def merged(self, integration_ns: float | None = None) -> "Pulses":
        """Hits in the order of the rows, each with its total charge and its earliest time.

        A sensor's first pulse opens a hit, which takes in all that comes within `integration_ns`,
        or ever. A later pulse opens another. A hit is made by whatever gave most of its charge.
        """
        pulses = self.at(np.lexsort((self.time_ns, self.row)))
        opens = _openers(pulses, np.inf if integration_ns is None else integration_ns)
        hit = np.cumsum(opens) - 1
        makers, maker = np.unique(pulses.made_by, return_inverse=True)
        charge_pe = np.zeros((opens.sum(), max(len(makers), 1)))
        np.add.at(charge_pe, (hit, maker), pulses.charge_pe)
        made_by = makers[charge_pe.argmax(1)]
        return Pulses(pulses.row[opens], charge_pe.sum(1), pulses.time_ns[opens], made_by)


def _openers(pulses: Pulses, integration_ns: float) -> np.ndarray:
    """Which pulses, of some in the order of row and time, open a hit."""
    opens = np.zeros(len(pulses.row), bool)
    waiting = np.arange(len(pulses.row))
    while len(waiting):
        _, first, sensor = np.unique(pulses.row[waiting], return_index=True, return_inverse=True)
        opens[waiting[first]] = True
        closes_ns = pulses.time_ns[waiting[first]] + integration_ns
        waiting = waiting[pulses.time_ns[waiting] > closes_ns[sensor]]
    return opens
