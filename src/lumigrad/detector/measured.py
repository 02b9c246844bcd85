"""Sensors as a file lists them, before any tank is put round them."""

from dataclasses import dataclass, field

import numpy as np


@dataclass(frozen=True, eq=False)
class Measured:
    """One row per sensor, in the user's frame."""

    position_m: np.ndarray
    numbers: np.ndarray
    """The user's number for each sensor."""
    radius_m: np.ndarray | None = None
    facing: np.ndarray | None = None
    ignored: np.ndarray = field(default_factory=lambda: np.zeros(0, np.int64))
    """Numbers that exist but take no part, such as the tubes of an outer detector."""
    medium: str | None = None
    """Given by the formats that list modules in the open, rather than sensors on a wall."""
    likely_radius_m: float | None = None
    """Where the file gives no size, that of the detector whose sensors these replace."""
    source: str = "sensors.file"
    format: str = "positions"
    notes: tuple[str, ...] = ()
    """How the file was read."""
    assumptions: tuple[str, ...] = ()
    """What the file left open or had wrong, and what was made of it."""
