"""Sensors as a file lists them, before any tank is put round them."""

from dataclasses import dataclass, field

import numpy as np


@dataclass(frozen=True, eq=False)
class Measured:
    """One row for each sensor, in the user's frame. Positions and directions are (n, 3)."""

    position_m: np.ndarray
    numbers: np.ndarray
    """The user's number for each sensor."""
    radius_m: np.ndarray | None = None
    facing: np.ndarray | None = None
    ignored: np.ndarray = field(default_factory=lambda: np.zeros(0, np.int64))
    """Numbers that exist but take no part, such as the tubes of an outer detector."""
    module: np.ndarray | None = None
    """A number for the module of each sensor, or -1 for one on its own."""
    type_of: np.ndarray | None = None
    """Each sensor's type, counted from 0."""
    masked: tuple[int, ...] = ()
    """Numbers of the sensors that the file marks as not working."""
    per_sensor: tuple[str, ...] = ()
    """The keys of [sensors] for which it has columns, which are read only through `per_sensor`."""
    medium: str | None = None
    """Only the formats that list modules in the open, not sensors on a wall, name a medium."""
    likely_radius_m: float | None = None
    """The radius in the detector whose sensors these replace, for a file that gives no size."""
    tubes: "Measured | None" = None
    """The single tubes, if the rows here are whole modules. A detector with domes takes those."""
    source: str = "sensors.file"
    format: str = "positions"
    notes: tuple[str, ...] = ()
    """How the file was read."""
    assumptions: tuple[str, ...] = ()
    """What the file left open or had wrong, and what was made of it."""
