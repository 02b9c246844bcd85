"""A detector's sensors: their types, their responses, and what differs between channels."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lumigrad.geometry.vector import take
from lumigrad.optics.spectrum import floats, floats_or_none
from lumigrad.sensors.hits import Pulses
from lumigrad.sensors.response import Response
from lumigrad.sensors.several import by_type
from lumigrad.sensors.trigger import Trigger
from lumigrad.sensors.types import SensorType

Answer = TypeVar("Answer")

_OWNERS = {
    field.name: part
    for part, kind in (("type", SensorType), ("response", Response))
    for field in dataclasses.fields(kind)
}
"""For each field of the type or of the response, which of the two has it."""
_NOISE_MARGIN_NS = 2000.0
"""With a trigger, noise is made this long before the first light and after the last."""


class Tube(eqx.Module):
    """One type of sensor with its electronics."""

    type: SensorType
    response: Response


class Responses(NamedTuple):
    """The responses of some sensors, which may be of several types."""

    each: tuple[Response, ...]
    type_of: Any = None

    def ask(self, question: Callable[[Response], Answer]) -> Answer:
        """Every sensor's answer, along a last axis."""
        return by_type(question, self.each, self.type_of)

    def at(self, rows: Any) -> "Responses":
        return self if self.type_of is None else Responses(self.each, self.type_of[rows])


class Sensors(eqx.Module):
    """The fields of the first `type` and its `response` can be read and replaced as its own.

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
    gain_scale: Array | None
    """Each sensor's factor on the charge that it reports. Its threshold is set in proportion."""
    dark_scale: Array | None
    """Each sensor's factor on the dark rate."""
    type_of: Array | None
    """Each sensor's place among the `tubes`, if there are several."""
    type_2: Tube | None
    type_3: Tube | None
    trigger: Trigger | None = eqx.field(static=True)

    def __init__(
        self,
        type: SensorType,
        response: Response,
        efficiency: Any,
        time_offset_ns: Any,
        live: Any,
        gain_scale: Any = None,
        dark_scale: Any = None,
        type_of: Any = None,
        type_2: Tube | None = None,
        type_3: Tube | None = None,
        trigger: Trigger | None = None,
        **changes: Any,
    ) -> None:
        of_type = {name: changes.pop(name) for name in list(changes) if _OWNERS.get(name) == "type"}
        self.type = dataclasses.replace(type, **of_type) if of_type else type
        self.response = dataclasses.replace(response, **changes) if changes else response
        self.efficiency = floats(efficiency)
        self.time_offset_ns = floats(time_offset_ns)
        self.live = jnp.asarray(live)
        self.gain_scale = floats_or_none(gain_scale)
        self.dark_scale = floats_or_none(dark_scale)
        self.type_of = None if type_of is None else jnp.asarray(type_of, jnp.int32)
        self.type_2 = type_2
        self.type_3 = type_3
        self.trigger = trigger

    def __getattr__(self, name: str) -> Any:
        if name not in _OWNERS:
            raise AttributeError(f"sensors have no {name!r}")
        return getattr(getattr(self, _OWNERS[name]), name)

    @property
    def tubes(self) -> tuple[Tube, ...]:
        others = (tube for tube in (self.type_2, self.type_3) if tube is not None)
        return Tube(self.type, self.response), *others

    def all_alike(self) -> "Sensors":
        """With every sensor of the first type, and at its nominal gain and dark rate."""
        return Sensors(
            self.type,
            self.response,
            self.efficiency,
            self.time_offset_ns,
            self.live,
            trigger=self.trigger,
        )

    @property
    def responses(self) -> Responses:
        return Responses(tuple(tube.response for tube in self.tubes), self.type_of)

    def ask(self, question: Callable[[SensorType], Answer], rows: Array) -> Answer:
        """The answer of the type of each of some sensors."""
        return by_type(question, [tube.type for tube in self.tubes], take(self.type_of, rows))

    def best_quantum_efficiency(self) -> Any:
        """The spectrum of the largest that any type has. For NumPy or JAX arrays."""
        best = self.type.quantum_efficiency
        for tube in self.tubes[1:]:
            best = best.__array_namespace__().maximum(best, tube.type.quantum_efficiency)
        return best

    def live_efficiency(self) -> Array:
        """Each sensor's efficiency, and zero where it is masked."""
        return jnp.where(self.live, self.efficiency, 0.0)

    def dark_rates_hz(self) -> Any:
        """Each sensor's dark rate, or one for all. For NumPy or JAX arrays."""
        rate_hz = self.responses.ask(lambda response: response.dark_rate_hz)
        return rate_hz if self.dark_scale is None else rate_hz * self.dark_scale

    def delay_ns(self, charge_pe: Any) -> Any:
        """How much later than its first photoelectron each sensor stamps a hit of that charge."""
        return self.time_offset_ns + self.responses.ask(lambda one: one.walk_ns(charge_pe))

    def at_unit_gain(self, row: np.ndarray, charge_pe: np.ndarray) -> np.ndarray:
        """Reported charges as the response knows them. One at the ceiling stays there."""
        if self.gain_scale is None:
            return charge_pe
        own_pe = charge_pe / np.asarray(self.gain_scale)[row]

        def keeping_ceiling(response: Response) -> np.ndarray:
            return np.where(response.is_saturated(charge_pe), charge_pe, own_pe)

        return self.responses.at(row).ask(keeping_ceiling)

    def pulses(self, made: Pulses, rng: np.random.Generator) -> Pulses:
        """One pulse for each photoelectron that was `made`, and dark noise."""
        return Pulses.joined(
            self._amplified(response.pulses(own, live, rng, dark_scale))
            for response, own, live, dark_scale in self._by_type(made)
        )

    def digitise(self, made: Pulses, rng: np.random.Generator) -> Pulses:
        """From the same photoelectrons, the hits that are read out."""
        parts = []
        for response, own, live, dark_scale in self._by_type(made):
            if self.trigger and len(made.row):
                ends_ns = (
                    made.time_ns.min() - _NOISE_MARGIN_NS,
                    made.time_ns.max() + _NOISE_MARGIN_NS,
                )
                noisy_ns = tuple(np.add(ends_ns, self.response.window_ns).tolist())
                response = dataclasses.replace(response, window_ns=noisy_ns)
            ceiling_pe = np.inf if response.saturation_pe is None else float(response.saturation_pe)
            if self.gain_scale is not None:
                response = dataclasses.replace(response, saturation_pe=None)
            hits = self._amplified(jax.device_get(response).sample(own, live, rng, dark_scale))
            parts.append(hits._replace(charge_pe=np.minimum(hits.charge_pe, ceiling_pe)))
        hits = Pulses.joined(parts)
        return self.trigger.read_out(hits, self.response.window_ns) if self.trigger else hits

    def _by_type(self, made: Pulses) -> Iterator[tuple[Response, Pulses, np.ndarray, Any]]:
        """For each type, its response and the arguments of that response's samplers."""
        sensors = jax.device_get(self)
        made = made._replace(time_ns=made.time_ns + sensors.time_offset_ns.astype(float)[made.row])
        type_of = np.zeros(len(sensors.live), int) if self.type_of is None else sensors.type_of
        for number, response in enumerate(sensors.responses.each):
            live = np.flatnonzero(sensors.live & (type_of == number))
            dark_scale = None if self.dark_scale is None else sensors.dark_scale[live].astype(float)
            yield response, made.at(type_of[made.row] == number), live, dark_scale

    def _amplified(self, pulses: Pulses) -> Pulses:
        if self.gain_scale is None:
            return pulses
        return pulses._replace(charge_pe=pulses.charge_pe * np.asarray(self.gain_scale)[pulses.row])
