"""What a detector records of one event."""

from dataclasses import dataclass

import numpy as np

from lumigrad.errors import InputError


@dataclass(frozen=True, eq=False)
class Hits:
    """One entry per hit, in any order. A sensor may appear more than once."""

    sensor: np.ndarray
    """The user's sensor numbers, counted from 0."""
    charge_pe: np.ndarray
    time_ns: np.ndarray
    """In the user's clock, whose origin is arbitrary: hence double precision."""

    def __post_init__(self) -> None:
        for name, dtype in (("sensor", np.int64), ("charge_pe", np.float64), ("time_ns", np.float64)):
            object.__setattr__(self, name, np.asarray(getattr(self, name), dtype))
        if self.sensor.ndim != 1 or not self.sensor.shape == self.charge_pe.shape == self.time_ns.shape:
            raise InputError("hits need one sensor, one charge and one time each: give three flat arrays of one length")

    def __len__(self) -> int:
        return len(self.sensor)
