"""A detector's sensors: their type, their response, and what differs between channels."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lumigrad.optics.spectrum import floats
from lumigrad.sensors.hits import Pulses
from lumigrad.sensors.response import Response
from lumigrad.sensors.types import SensorType

_OWNERS = {
    field.name: part
    for part, kind in (("type", SensorType), ("response", Response))
    for field in dataclasses.fields(kind)
}
"""For each field of the type or of the response, which of the two has it."""


class Sensors(eqx.Module):
    """The fields of the `type` and the `response` can be read and replaced as its own.

    So `sensors.dark_rate_hz` is `sensors.response.dark_rate_hz`, also in `dataclasses.replace` and
    `tree_at`.
    """

    type: SensorType
    response: Response
    efficiency: Array
    """Each sensor's factor on the quantum efficiency."""
    time_offset_ns: Array
    """What each sensor adds to the time that it reports."""
    live: Array
    """False for a masked sensor.

    It still blocks and reflects light, but records nothing and enters no fit.
    """

    def __init__(
        self,
        type: SensorType,
        response: Response,
        efficiency: Any,
        time_offset_ns: Any,
        live: Any,
        **changes: Any,
    ) -> None:
        of_type = {name: changes.pop(name) for name in list(changes) if _OWNERS.get(name) == "type"}
        self.type = dataclasses.replace(type, **of_type) if of_type else type
        self.response = dataclasses.replace(response, **changes) if changes else response
        self.efficiency = floats(efficiency)
        self.time_offset_ns = floats(time_offset_ns)
        self.live = jnp.asarray(live)

    def __getattr__(self, name: str) -> Any:
        if name not in _OWNERS:
            raise AttributeError(f"sensors have no {name!r}")
        return getattr(getattr(self, _OWNERS[name]), name)

    def live_efficiency(self) -> Array:
        """Each sensor's efficiency, and zero where it is masked."""
        return jnp.where(self.live, self.efficiency, 0.0)

    def delay_ns(self, charge_pe: Any) -> Any:
        """How much later than its first photoelectron each sensor stamps a hit of that charge."""
        return self.time_offset_ns + self.response.walk_ns(charge_pe)

    def pulses(self, row: np.ndarray, time_ns: np.ndarray, rng: np.random.Generator) -> Pulses:
        """One pulse for each photoelectron made in sensor `row` at `time_ns`, and dark noise."""
        return jax.device_get(self.response).pulses(*self._as_reported(row, time_ns), rng)

    def digitise(self, row: np.ndarray, time_ns: np.ndarray, rng: np.random.Generator) -> Pulses:
        """From the same photoelectrons, one hit for each sensor above threshold."""
        return jax.device_get(self.response).sample(*self._as_reported(row, time_ns), rng)

    def _as_reported(
        self, row: np.ndarray, time_ns: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The rows, the times with each sensor's offset, and the rows of the live sensors."""
        offset_ns = np.asarray(self.time_offset_ns, float)[row]
        return row, time_ns + offset_ns, np.flatnonzero(np.asarray(self.live))
