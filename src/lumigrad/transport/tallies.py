"""What is kept of the light that expected rays leave on the sensors. Every tally is a sum over deposits."""

from abc import abstractmethod
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtr

from lumigrad.detector.model import Detector
from lumigrad.geometry.vector import take


class Deposits(NamedTuple):
    sensor: Array
    charge_pe: Array
    """Before the sensor's own efficiency, which `Tally.finish` applies. Zero for a ray that met no sensor."""
    time_ns: Array
    """Arrival, before the sensor's offset and transit-time spread."""
    leg: Array
    """0 for light that was neither scattered nor reflected."""


class Tally(eqx.Module):
    @abstractmethod
    def empty(self, detector: Detector) -> Any:
        """A pytree of zeros."""

    @abstractmethod
    def add(self, total: Any, deposits: Deposits, detector: Detector) -> Any: ...

    @abstractmethod
    def finish(self, total: Any, detector: Detector) -> Any: ...


def add_at(total: Array, index: Any, values: Array) -> Array:
    return total.at[index].add(values, mode="promise_in_bounds", wrap_negative_indices=False)


class Charge(Tally):
    """Expected photoelectrons on each sensor, without dark noise."""

    def empty(self, detector: Detector) -> Array:
        return jnp.zeros(len(detector.geometry))

    def add(self, total: Array, deposits: Deposits, detector: Detector) -> Array:
        return add_at(total, deposits.sensor, deposits.charge_pe)

    def finish(self, total: Array, detector: Detector) -> Array:
        return total * detector.sensors.gain()


class ArrivalCounts(NamedTuple):
    """Expected photoelectrons on each sensor: in all, before its given time, and per nanosecond at that time."""

    charge_pe: Array
    earlier_pe: Array
    rate_per_ns: Array


class FirstArrival(Tally):
    """What the likelihood of a first hit at `time_ns`, one time for each sensor, needs."""

    time_ns: Array

    def empty(self, detector: Detector) -> ArrivalCounts:
        return ArrivalCounts(*(jnp.zeros(len(detector.geometry)),) * 3)

    def add(self, total: ArrivalCounts, deposits: Deposits, detector: Detector) -> ArrivalCounts:
        sensors = detector.sensors
        wait_ns = take(self.time_ns - sensors.time_offset_ns, deposits.sensor) - deposits.time_ns
        z = wait_ns / sensors.transit_spread_ns
        kernels = (jnp.ones(()), ndtr(z), jnp.exp(-z * z / 2) / (jnp.sqrt(2 * jnp.pi) * sensors.transit_spread_ns))
        return ArrivalCounts(
            *(add_at(part, deposits.sensor, deposits.charge_pe * k) for part, k in zip(total, kernels, strict=True))
        )

    def finish(self, total: ArrivalCounts, detector: Detector) -> ArrivalCounts:
        return ArrivalCounts(*(part * detector.sensors.gain() for part in total))


class Waveforms(Tally):
    """Expected photoelectrons in each time bin of each sensor, dark noise included.

    Arrivals are shared between the two nearest points of a grid twice as fine as the bins, and then spread by the
    transit time and by a Gaussian pulse of width `pulse_ns`. So the result is differentiable in every time.
    """

    start_ns: float = eqx.field(static=True)
    bin_ns: float = eqx.field(static=True)
    bins: int = eqx.field(static=True)
    pulse_ns: float = eqx.field(static=True, default=0.0)

    def _grid_ns(self) -> Array:
        """It overhangs the bins, for light that arrives outside them and is spread into them."""
        overhang = int(2 * (20 + 4 * self.pulse_ns) / self.bin_ns) + 1
        return self.start_ns + (jnp.arange(-overhang, 2 * self.bins + overhang) + 0.5) * self.bin_ns / 2

    def empty(self, detector: Detector) -> Array:
        return jnp.zeros((len(detector.geometry), len(self._grid_ns())))

    def add(self, total: Array, deposits: Deposits, detector: Detector) -> Array:
        time_ns = deposits.time_ns + take(detector.sensors.time_offset_ns, deposits.sensor)
        place = jnp.clip(2 * (time_ns - self._grid_ns()[0]) / self.bin_ns, 0, total.shape[1] - 1)
        left = jnp.minimum(place.astype(jnp.int32), total.shape[1] - 2)
        total = add_at(total, (deposits.sensor, left), deposits.charge_pe * (left + 1 - place))
        return add_at(total, (deposits.sensor, left + 1), deposits.charge_pe * (place - left))

    def finish(self, total: Array, detector: Detector) -> Array:
        sensors = detector.sensors
        edges_ns = self.start_ns + self.bin_ns * jnp.arange(self.bins + 1)
        width_ns = jnp.sqrt(sensors.transit_spread_ns**2 + self.pulse_ns**2 + 1e-6)
        kernel = jnp.diff(ndtr((edges_ns - self._grid_ns()[:, None]) / width_ns))
        dark_pe = jnp.diff(jnp.clip(edges_ns, *sensors.window_ns)) * sensors.dark_rate_hz * 1e-9
        return (
            jnp.matmul(total, kernel, precision="highest") * sensors.gain()[:, None] + sensors.live[:, None] * dark_pe
        )
